"""Lightly damped modes that the model lacks."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from afdr_core.model.families.family import Distribution, Family, Shapes, Size, coordinates, from_sections, normal
from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, check_count, check_number


@dataclass(frozen=True, eq=False)
class Resonant(Family):
    """Each entry is a sum of `modes` lightly damped modes in `band_hz`, with damping ratios in `damping`.

    Left out, the band runs from a tenth to nine tenths of the Nyquist frequency.
    """

    family: ClassVar[str] = "resonant"
    band_hz: tuple[float, float] | None = None
    _: KW_ONLY
    modes: int = 1
    damping: tuple[float, float] = (0.005, 0.05)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.modes, "modes", most=limits.DELTA_STATES // 2)
        _check_range(self.damping, "damping", below=1)


class ResonantDistribution(Distribution):
    settings: Resonant

    def __init__(self, settings: Resonant, size: Size, dt: float) -> None:
        super().__init__(settings, size, dt)
        self._band = (0.05 / dt, 0.45 / dt) if settings.band_hz is None else settings.band_hz
        _check_range(self._band, "band_hz", most=0.5 / dt)
        if 2 * math.pi * self._band[0] * settings.damping[0] * dt < 1e-6:
            raise InputError(
                f"{settings.damping[0]:g} at {self._band[0]:g} Hz lets a mode ring for over a million samples; "
                "raise the lowest damping, or the low end of band_hz",
                "damping",
            )

    @property
    def states(self) -> int:
        return math.prod(self.size) * 2 * self.settings.modes

    @property
    def dimension(self) -> int:
        return 2 * self.states

    def shapes(self, points: Array) -> Shapes:
        frequency, damping, cosine, sine = coordinates(points, self.size, 4)
        (low, high), (lightest, heaviest) = self._band, self.settings.damping
        natural = 2 * np.pi * self.dt * (low + (high - low) * frequency)
        zeta = lightest * (heaviest / lightest) ** damping
        radius, angle = np.exp(-zeta * natural), natural * np.sqrt(1 - zeta * zeta)
        # The impulse response is radiusᵏ (a cos(k·angle) + b sin(k·angle)), one sample late.
        a, b = normal(cosine), normal(sine)
        b2 = radius * (b * np.sin(angle) - a * np.cos(angle))
        return from_sections(a, b2, -2 * radius * np.cos(angle), radius * radius, 2 * self.settings.modes)


def _check_range(pair: Any, key: str, **ceiling: float) -> None:
    if np.shape(pair) != (2,):
        raise InputError(f"got {pair!r}; give [lowest, highest]", key)
    check_number(pair[0], key, 0, above=0, **ceiling)
    check_number(pair[1], key, 1, least=pair[0], **ceiling)
