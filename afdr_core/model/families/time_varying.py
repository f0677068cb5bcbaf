"""A Δ whose sign flips at random."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from afdr_core.model.families.family import Size
from afdr_core.model.families.rational import Rational, RationalDistribution
from afdr_core.support.checks import Array, check_number


@dataclass(frozen=True, eq=False)
class TimeVarying(Rational):
    """A `Rational` Δ whose outputs each change sign at random, on average every `dwell` seconds.

    Left out, `dwell` is 100 samples. The signs leave the norm as it is.
    """

    family: ClassVar[str] = "time_varying"
    _: KW_ONLY
    dwell: float | None = None


class TimeVaryingDistribution(RationalDistribution):
    is_time_varying = True

    def __init__(self, settings: TimeVarying, size: Size, dt: float) -> None:
        super().__init__(settings, size, dt)
        if settings.dwell is not None:
            check_number(settings.dwell, "dwell", least=dt)
        self._chance = 0.01 if settings.dwell is None else dt / settings.dwell

    def signs(self, rng: np.random.Generator, steps: int) -> Array:
        flips = rng.random((steps, self.size[0])) < self._chance
        return np.cumprod(np.where(flips, -1.0, 1.0), axis=0)
