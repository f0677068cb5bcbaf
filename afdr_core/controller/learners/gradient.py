"""Learners that take one gradient step a sample on ½‖Φₖ ζ + ŵₖ‖²."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from afdr_core.controller.learners.protocol import Update, required
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_count, check_number


@dataclass(frozen=True)
class OGD:
    """Online gradient descent: ζ ← ζ - step_size · Φᵀ(Φζ + ŵ).

    Left out, `step_size` is 0.01 over the mean of ‖Φ‖² (Frobenius) in the nominal loop. `effort` is as
    for `RLS`, and acts here as a leak.
    """

    kind: ClassVar[str] = "ogd"

    taps: int
    _: KW_ONLY
    step_size: float | None = None
    effort: float = 0.0
    name: str | None = None

    def __post_init__(self) -> None:
        check_count(self.taps, "taps", most=limits.COEFFICIENTS)
        check_number(self.effort, "effort", least=0)
        if self.step_size is not None:
            check_number(self.step_size, "step_size", above=0)

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        """Begin a run; see `Learner`."""
        step_size = required(self.step_size, "step_size")
        return _descent(shape, lambda regressors: step_size)


@dataclass(frozen=True)
class NLMS:
    """Normalised least mean squares: ζ ← ζ - step_size · Φᵀ(Φζ + ŵ) / (regularisation + ‖Φ‖²).

    `step_size` has no units. Left out, `regularisation` is a tenth of the mean of ‖Φ‖² (Frobenius)
    in the nominal loop. `effort` is as for `RLS`, and acts here as a leak.
    """

    kind: ClassVar[str] = "nlms"

    taps: int
    _: KW_ONLY
    step_size: float = 0.01
    regularisation: float | None = None
    effort: float = 0.0
    name: str | None = None

    def __post_init__(self) -> None:
        check_count(self.taps, "taps", most=limits.COEFFICIENTS)
        check_number(self.effort, "effort", least=0)
        check_number(self.step_size, "step_size", above=0, below=2)
        if self.regularisation is not None:
            check_number(self.regularisation, "regularisation", above=0)

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        """Begin a run; see `Learner`."""
        floor = required(self.regularisation, "regularisation")
        return _descent(shape, lambda regressors: self.step_size / (floor + np.sum(regressors**2)))


def _descent(shape: tuple[int, int], step: Callable[[Array], float]) -> Update:
    zeta = np.zeros(shape[0] * shape[1])

    def update(regressors: Array, w_hat: Array) -> Array:
        zeta[:] -= step(regressors) * (regressors.T @ (regressors @ zeta + w_hat))
        return zeta.reshape(shape).copy()

    return update
