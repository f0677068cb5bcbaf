"""The two number formats of the C code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from afdr_core import InputError
from afdr_core.support.checks import Array


@dataclass(frozen=True, kw_only=True)
class Precision:
    name: str
    c_type: str
    limits: str  # begins its macros in float.h
    suffix: str  # of its literals, and of its functions in math.h
    dtype: Any
    needs_carries: bool  # whether long sums and slow states need care, so as not to stall
    model_tolerance: float  # the error in a system's response that a cheaper basis may cause, over its peak
    test_tolerance: float  # the self-test's error in r, over r, both as root mean squares
    instead: str  # begins the advice on a design that it cannot carry

    @property
    def bytes(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def digits(self) -> int:
        """The bits of the significand."""
        return int(np.finfo(self.dtype).nmant) + 1

    @property
    def most_exponent(self) -> int:
        return int(np.finfo(self.dtype).maxexp)

    @property
    def largest(self) -> float:
        return float(np.finfo(self.dtype).max)

    @property
    def smallest(self) -> float:
        return float(np.finfo(self.dtype).tiny)

    @property
    def roundoff(self) -> float:
        """The largest relative error of one operation."""
        return float(np.finfo(self.dtype).eps) / 2

    @np.errstate(over="ignore")
    def rounded(self, values: ArrayLike) -> Array:
        """Return the nearest numbers of this format, as float64. A subnormal one becomes 0, as it may on a device."""
        nearest = np.asarray(values, dtype=self.dtype).astype(float)
        if not np.isfinite(nearest).all():
            raise InputError(self._does_not_fit(f"the number {np.abs(values).max():.3g}"), "precision")
        return np.where(np.abs(nearest) < self.smallest, 0.0, nearest)

    def rounded_down(self, value: float) -> float:
        nearest = float(self.rounded(value))
        return nearest if nearest <= value else float(np.nextafter(self.dtype(nearest), self.dtype(-np.inf)))

    def setting(self, value: float, key: str) -> float:
        """Round a number that must keep its digits, and whose inverse must too. `key` says what it is."""
        if value and not self.smallest <= value <= 1 / self.smallest:
            raise InputError(self._does_not_fit(f"{key} = {value:.3g}"), "precision")
        return float(self.rounded(value))

    def literal(self, value: float) -> str:
        """Return the shortest text that a compiler reads as the nearest number."""
        return str(self.dtype(self.rounded(value))) + self.suffix

    def _does_not_fit(self, what: str) -> str:
        return (
            f"the design holds {what}, which does not fit {self.name} precision; "
            "write the study in units that bring its signals nearer to 1, such as nm in place of m"
        )


PRECISIONS = {
    "double": Precision(
        name="double",
        c_type="double",
        limits="DBL",
        suffix="",
        dtype=np.float64,
        needs_carries=False,
        model_tolerance=1e-12,
        test_tolerance=1e-9,
        instead="",
    ),
    "single": Precision(
        name="single",
        c_type="float",
        limits="FLT",
        suffix="f",
        dtype=np.float32,
        needs_carries=True,
        model_tolerance=1e-5,
        test_tolerance=0.01,
        instead="use double precision, or ",
    ),
}
