"""Least squares inside the safe set ‖Θ‖∞ ≤ β, which the paper leaves as future work."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from afdr_core.controller.device import Operations, Sizes
from afdr_core.controller.learners.protocol import Update, required
from afdr_core.controller.learners.rls import WINDUP_LIMIT, LeastSquares, RLSRule
from afdr_core.support.checks import Array, check_count

# Θ is kept a hair inside the safe set, so that rounding never makes the filter clip.
INSIDE = 1 - 1e-12


@dataclass(frozen=True)
class ConstrainedRLS(LeastSquares):
    """Filtered-x least squares over the Θ that the peak filter never clips: each row has ℓ1 norm at most β.

    The cost is that of `RLS`, written ζᵀRζ + 2gᵀζ, and R and g are updated exactly. Each step then takes accelerated
    projected-gradient steps from the last Θ. Every iterate is inside the set. With a `warp` the filter may still
    clip, since a warped tap can be larger than any recent ŵ.

    Parameters
    ----------
    taps : int
        H, the length of the FIR filter for each pair of a command and an output.
    initial_covariance : float, optional
        P₀, in 1/output². A larger one learns faster at first. In a simulation the default is one over the mean square
        of the nominal ŵ, or of ŵ filtered by T̂ if the energy filter acts on a command at the plant's input.
    forgetting : float
        λ, above 0 and at most 1. The memory is about 1/(1 - λ) samples.
    effort : float
        Adds effort²·‖W r‖² to the cost of each step, where W is the safety filter's weight. In output per unit of W r.
    warp : float
        Between -1 and 1. Each delay of the FIR filter becomes the all-pass (z⁻¹ - warp)/(1 - warp·z⁻¹). Towards 1, the
        same taps span a longer time at low frequencies.
    orders : list of float
        The orders of a shaft to cancel. The cosine and sine of each one's angle are further inputs, and `taps` may then
        be 0. The angle is the disturbance's `rotation` or, on a device, the last entry of y.
    error_weight : system or "a", optional
        A stable SISO filter, or "a" for A-weighting. The learner minimises the output as seen through it, and so works
        hardest where its gain is high. It changes no proof.
    name : str, optional
        Labels this learner in the results.
    iterations : int
        Gradient steps for each sample. More of them bring Θ closer to the minimiser.

    Examples
    --------
    At a small β the filter clips the command of `RLS`, and never that of this learner:

    >>> import control
    >>> import numpy as np
    >>> from afdr_core import RLS, ConstrainedRLS, interconnect, simulate
    >>> loop = interconnect(control.tf([900], [1, 900]), 0, dt=1e-3, injection="input")
    >>> d = np.sin(2 * np.pi * 35 * loop.dt * np.arange(400))
    >>> [round(simulate(loop, each, d, beta=0.8).saturation, 2) for each in (RLS(4), ConstrainedRLS(4))]
    [0.57, 0.0]

    One update, which without the constraint would give -0.5:

    >>> update = ConstrainedRLS(taps=1, initial_covariance=1).start((1, 1), beta=0.2)
    >>> update(np.ones((1, 1)), np.ones(1))
    array([[-0.2]])
    """

    kind: ClassVar[str] = "constrained_rls"

    _: KW_ONLY
    iterations: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.iterations, "iterations", most=10_000)

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        """Begin a run from Θ = 0. `simulate` and `SafeController` call this for you.

        Parameters
        ----------
        shape : (int, int)
            The shape of Θ: (n_r, n_s · taps).
        beta : float
            The bound on the ℓ1 norm of each row of Θ.

        Returns
        -------
        callable
            ``update(regressors, w_hat) -> theta``, as `Learner.start` describes.
        """
        P0, size = required(self.initial_covariance, "initial_covariance"), shape[0] * shape[1]
        zeta, R, g = np.zeros(size), np.eye(size) / P0, np.zeros(size)

        def update(regressors: Array, w_hat: Array) -> Array:
            R[:] = self.forgetting * R + regressors.T @ regressors
            g[:] = self.forgetting * g + regressors.T @ w_hat
            # The largest row sum bounds R's eigenvalues. The floor is for an R that has been forgotten.
            step = 1 / max(np.abs(R).sum(axis=1).max(), 1 / (WINDUP_LIMIT * P0))
            previous = zeta.copy()
            for i in range(self.iterations):
                ahead = zeta + i / (i + 3) * (zeta - previous)
                previous[:] = zeta
                rows = (ahead - step * (R @ ahead + g)).reshape(shape)
                zeta[:] = project_rows(rows, INSIDE * beta).ravel()
            return zeta.reshape(shape).copy()

        return update


class ConstrainedRLSRule(RLSRule, of=ConstrainedRLS):
    module = "constrained_rls"
    has_c_code = False
    knows_beta = True

    def operations(self, n: Sizes) -> Operations:
        return Operations(super().operations(n).multiplications + self.settings.iterations * n.size * (n.size + 20))


def project_rows(theta: Array, radius: float) -> Array:
    """Move each row to the nearest point of the ℓ1 ball, by shrinking its entries by one threshold."""
    sums = np.cumsum(-np.sort(-np.abs(theta), axis=1), axis=1)
    threshold = ((sums - radius) / np.arange(1, theta.shape[1] + 1)).max(axis=1, keepdims=True)
    return np.sign(theta) * np.maximum(np.abs(theta) - np.maximum(threshold, 0), 0)
