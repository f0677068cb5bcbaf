"""What a learner must offer."""

from collections.abc import Callable
from typing import Protocol

from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, check_count

Update = Callable[[Array, Array], Array]


class Learner(Protocol):
    """Settings from which any number of independent runs can start. An optional `name` labels the results."""

    @property
    def taps(self) -> int:
        """H, the length of the FIR filter."""
        ...

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        """Begin a run, in which Θ has the given shape and the filter's bound is `beta`.

        Return `update(regressors, w_hat) -> theta`, which is called once a step with Φₖ and ŵₖ.
        The aim is to make Φₖ · theta.ravel() + ŵₖ small.
        """
        ...


def theta_shape(learner: Learner, n_r: int, n_w: int) -> tuple[int, int]:
    """Check that `learner` is one, and return the shape of its Θ."""
    if not callable(getattr(learner, "start", None)) or not hasattr(learner, "taps"):
        raise InputError(f"got {learner!r}; a learner has `taps` and a method `start(shape, beta)`")
    most = getattr(learner, "_most_coefficients", limits.COEFFICIENTS)
    check_count(learner.taps, "taps", most=most)
    if (size := n_r * n_w * learner.taps) > most:
        raise InputError(f"gives {size:,} coefficients; the limit is {most:,}, so use fewer taps", "taps")
    return n_r, n_w * learner.taps


def required(value: float | None, key: str) -> float:
    """Return a setting whose default depends on the signals, and so exists only in a simulation."""
    if value is None:
        raise InputError("has no default outside a simulation, where the signals' size is unknown; set it", key)
    return value
