"""Finite impulse responses."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from afdr_core.model.families.family import Distribution, Family, Shapes, in_open_interval, normalised
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_count


@dataclass(frozen=True, eq=False)
class FIR(Family):
    """Delays of 1 to `taps` samples, with coefficients uniform in the ball of the norm, or on its surface."""

    family: ClassVar[str] = "fir"
    taps: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.taps, "taps", most=limits.DELTA_STATES)


class FIRDistribution(Distribution):
    settings: FIR

    @property
    def states(self) -> int:
        return self.size[1] * self.settings.taps

    @property
    def dimension(self) -> int:
        return self.size[0] * (self.states + 1)

    def radii(self, uniform: Array) -> Array:
        return super().radii(uniform) ** (1 / (self.size[0] * self.states))

    def shapes(self, points: Array) -> Shapes:
        # n + 1 Laplace variables over their absolute sum, less the last, are uniform in the ℓ1 ball.
        (outputs, inputs), n, stack = self.size, self.states, (len(points), 1, 1)
        centred = 2 * in_open_interval(points).reshape(len(points), outputs, -1) - 1
        laplace = -np.sign(centred) * np.log1p(-np.abs(centred))
        rows = (laplace / np.abs(laplace).sum(axis=2, keepdims=True))[..., :-1]
        return normalised(np.tile(np.eye(n, k=-inputs), stack), np.tile(np.eye(n, inputs), stack), rows)
