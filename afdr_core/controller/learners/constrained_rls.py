"""Least squares inside the safe set ‖Θ‖∞ ≤ β, which the paper leaves as future work."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from afdr_core.controller.learners.protocol import Update, required
from afdr_core.controller.learners.rls import WINDUP_LIMIT, LeastSquares
from afdr_core.support.checks import Array, check_count

# Θ is kept a hair inside the safe set, so that rounding never makes the filter clip.
INSIDE = 1 - 1e-12


@dataclass(frozen=True)
class ConstrainedRLS(LeastSquares):
    """Tracks the minimiser of RLS's cost over the Θ whose rows each have ℓ1 norm at most β.

    The cost is ζᵀRζ + 2gᵀζ, and R and g are updated exactly. Each step then takes `iterations`
    accelerated projected-gradient steps from the last Θ. Every iterate is inside the set, and more
    iterations bring it closer to the minimiser.
    """

    kind: ClassVar[str] = "constrained_rls"

    _: KW_ONLY
    iterations: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.iterations, "iterations", most=10_000)

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        """Begin a run; see `Learner`."""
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


def project_rows(theta: Array, radius: float) -> Array:
    """Move each row to the nearest point of the ℓ1 ball, by shrinking its entries by one threshold."""
    sums = np.cumsum(-np.sort(-np.abs(theta), axis=1), axis=1)
    threshold = ((sums - radius) / np.arange(1, theta.shape[1] + 1)).max(axis=1, keepdims=True)
    return np.sign(theta) * np.maximum(np.abs(theta) - np.maximum(threshold, 0), 0)
