"""Random poles and zeros."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from afdr_core.model.families.family import Distribution, Family, Shapes, coordinates, from_sections, normal
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_count, check_number


@dataclass(frozen=True, eq=False)
class Rational(Family):
    """Each entry is a sum of second-order sections with random poles within `pole_radius`."""

    family: ClassVar[str] = "rational"
    order: int = 2
    _: KW_ONLY
    pole_radius: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.order, "order", most=limits.DELTA_STATES)
        check_number(self.pole_radius, "pole_radius", least=0, most=0.99999)


class RationalDistribution(Distribution):
    settings: Rational

    @property
    def states(self) -> int:
        return math.prod(self.size) * self.settings.order

    @property
    def dimension(self) -> int:
        return math.prod(self.size) * 5 * math.ceil(self.settings.order / 2)

    def shapes(self, points: Array) -> Shapes:
        order, largest = self.settings.order, self.settings.pole_radius
        kind, first, second, b1, b2 = coordinates(points, self.size, 5)
        are_real = kind < 0.5
        p1, p2 = largest * (2 * first - 1), largest * (2 * second - 1)
        radius, angle = largest * np.sqrt(first), np.pi * second
        a1 = np.where(are_real, -(p1 + p2), -2 * radius * np.cos(angle))
        a2 = np.where(are_real, p1 * p2, radius * radius)
        if order % 2:
            a1[..., -1] = -p1[..., -1]
        return from_sections(normal(b1), normal(b2), a1, a2, order)
