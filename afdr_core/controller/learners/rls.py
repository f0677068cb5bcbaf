"""Recursive least squares, the paper's learner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from afdr_core.controller.device import Field, Operations, Sizes
from afdr_core.controller.learners.error_weight import ErrorWeight
from afdr_core.controller.learners.protocol import Learner, Update, required
from afdr_core.controller.learners.rule import BuiltInRule, Rate, Rounding
from afdr_core.controller.learners.signal_powers import SignalPowers
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_number
from afdr_core.support.frozen import freeze

# With forgetting, P grows without end in any direction that the data does not excite. Its factor D is
# held to this multiple of P₀. Until that happens, the estimate is the exact least-squares one.
WINDUP_LIMIT = 1e8


@dataclass(frozen=True)
class LeastSquares:
    """The settings of the cost Σⱼ λ^(k-j) ‖Φⱼ ζ + ŵⱼ‖² + λ^(k+1) ‖ζ‖² / P₀."""

    taps: int
    _: KW_ONLY
    initial_covariance: float | None = None
    forgetting: float = 1.0
    effort: float = 0.0
    warp: float = 0.0
    orders: Sequence[float] = ()
    error_weight: ErrorWeight = None
    name: str | None = None

    def __post_init__(self) -> None:
        freeze(self)
        RLSRule(self).check_common_settings()
        check_number(self.forgetting, "forgetting", above=0, most=1)
        if self.initial_covariance is not None:
            check_number(self.initial_covariance, "initial_covariance", above=0)


@dataclass(frozen=True)
class RLS(LeastSquares):
    """Filtered-x recursive least squares, the paper's learner.

    At each step k it minimises Σⱼ λ^(k-j) ‖Φⱼ ζ + ŵⱼ‖² + λ^(k+1) ‖ζ‖² / P₀, in the symbols of `Learner`.
    The covariance is kept as P = U D Uᵀ (Bierman), which rounding cannot make indefinite.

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

    Examples
    --------
    Two taps cancel one tone:

    >>> import control
    >>> import numpy as np
    >>> from afdr_core import RLS, interconnect, simulate
    >>> loop = interconnect(control.tf([900], [1, 900]), 0, dt=1e-3, injection="input")
    >>> d = np.sin(2 * np.pi * 35 * loop.dt * np.arange(400))
    >>> simulate(loop, RLS(taps=2, initial_covariance=100), d, beta=10, switch_on=0.2)
    Trace(steps=400, std_before=0.707, std_after=0.000506, peak=1)

    One update with P₀ = 1 goes half of the way to the Θ = -1 that cancels ŵ:

    >>> update = RLS(taps=1, initial_covariance=1).start((1, 1), beta=10)
    >>> update(np.ones((1, 1)), np.ones(1))
    array([[-0.5]])
    """

    kind: ClassVar[str] = "rls"

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        """Begin a run from Θ = 0. `simulate` and `SafeController` call this for you.

        Parameters
        ----------
        shape : (int, int)
            The shape of Θ: (n_r, n_s · taps).
        beta : float
            The safety filter's bound, which this learner does not use.

        Returns
        -------
        callable
            ``update(regressors, w_hat) -> theta``, as `Learner.start` describes.
        """
        P0, size = required(self.initial_covariance, "initial_covariance"), shape[0] * shape[1]
        zeta, U, D = np.zeros(size), np.eye(size), np.full(size, float(P0))
        ceiling = RLSRule(self).windup_limit * P0

        def update(regressors: Array, w_hat: Array) -> Array:
            D[:] = np.minimum(D / self.forgetting, ceiling)
            for phi, target in zip(regressors, w_hat, strict=True):
                zeta[:] -= _absorb(U, D, phi) * (phi @ zeta + target)
            return zeta.reshape(shape).copy()

        return update


class RLSRule(BuiltInRule, of=RLS):
    module = "rls"
    most_coefficients = limits.LEAST_SQUARES_COEFFICIENTS
    rate = Rate("initial_covariance")
    with_units = "initial_covariance"

    @property
    def windup_limit(self) -> float:
        """A shaft may stand still for hours, and then excites almost nothing. So with orders, D stays within P₀."""
        return 1.0 if self.basis.orders else WINDUP_LIMIT

    def default(self, powers: SignalPowers) -> float:
        if self.basis.orders:
            return self.sizes(powers.loop).size / powers.regressor_power(self.basis, effort=0)
        return 1 / powers.estimate_power()

    def settled(self) -> Learner:
        """Return RLS with a larger P₀, which learns as fast as this one would in a run 1,000 times as long."""
        if self.basis.orders and self.settings.forgetting < 1:  # P₀ then never fades
            return self.settings
        return replace(self.settings, initial_covariance=float(f"{1000 * self.settings.initial_covariance:.12g}"))

    def operations(self, n: Sizes) -> Operations:
        to_forget = Operations(1, instructions=18) if self.settings.forgetting < 1 else Operations()
        for_a_row = (
            self._held_of_U(n) * Operations(3, instructions=21 if self.at_a_time(n) == 1 else 19)
            + n.size * Operations(4, divisions=2, instructions=60 if self.at_a_time(n) == 1 else 80)
            + Operations(divisions=1, instructions=30 + 20 * n.n_r)
        )
        return n.rows * for_a_row + n.size * to_forget

    def constants(self, rounding: Rounding) -> dict[str, float]:
        first = 1 / rounding.of(self.settings.initial_covariance, "initial_covariance")
        forgets = {
            "FORGOTTEN": 1 - self.settings.forgetting,
            "LEAST_INVERSE_D": max(first / self.windup_limit, rounding.smallest),
        }
        return {"FIRST_INVERSE_D": first} | (forgets if self.settings.forgetting < 1 else {})

    def fields(self, n: Sizes) -> list[Field]:
        in_U, padded = max(self._held_of_U(n), 1), n.size + -n.size % self.at_a_time(n)
        return [
            Field("U", (in_U,), "of P = U D U': what is above the diagonal, by column", is_sum=True),
            Field("inverse_D", (n.size,), "one over D's diagonal", initial="FIRST_INVERSE_D", is_sum=True),
            Field("phi", (padded,), "within a step: one row of the regressors"),
            Field("gain", (padded,), "within a step: P phi"),
        ]

    def at_a_time(self, n: Sizes) -> int:
        """Return how many entries of a column of U the C code takes together. Short ones are not worth padding."""
        return 4 if n.size >= 32 else 1

    def _held_of_U(self, n: Sizes) -> int:
        return sum(length + -length % self.at_a_time(n) for length in range(n.size))


def _absorb(U: Array, D: Array, phi: Array) -> Array:
    """Turn U and D into the factors of P - PφφᵀP / (1 + φᵀPφ), and return the gain Pφ / (1 + φᵀPφ)."""
    f = phi @ U
    v = D * f
    alpha = np.cumsum(np.concatenate([[1.0], f * v]))
    partial_gains = np.cumsum(U * v, axis=1)
    D *= alpha[:-1] / alpha[1:]
    U[:, 1:] -= partial_gains[:, :-1] * (f / alpha[:-1])[1:]
    return partial_gains[:, -1] / alpha[-1]
