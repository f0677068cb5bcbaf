"""Lightly damped modes that the model lacks."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from afdr_core.model.families.family import Distribution, Family, Shapes, Size, coordinates, from_sections, normal
from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, check_count, check_range


@dataclass(frozen=True, eq=False)
class Resonant(Family):
    """Random lightly damped modes that the model lacks, as the Δ of a Monte Carlo study.

    A mode's impulse response is exp(-ζωt) times a sinusoid of random amplitude and phase, one sample late.
    Δ is then scaled in its induced ℓ∞ norm, the peak-to-peak gain.

    Parameters
    ----------
    band_hz : (float, float), optional
        Natural frequencies are uniform in this band, in Hz. The default is 0.1 to 0.9 of the Nyquist frequency.
    modes : int
        The number of modes in each entry of Δ.
    damping : (float, float)
        Damping ratios ζ are log-uniform in this range, within 0 and 1.
    placement : {"interior", "boundary"}
        With "boundary" every Δ has the norm δ. With "interior" the norm is uniform between 0 and δ.

    Examples
    --------
    >>> import numpy as np
    >>> from dataclasses import replace
    >>> from afdr_core import Resonant
    >>> from pipeline import load_study, run
    >>> study = replace(load_study(), name="resonant", delta=[1e-3], samples=1)
    >>> study = replace(study, uncertainty=Resonant(band_hz=(20, 25)))
    >>> delta = run(study, progress=False).replay(0).uncertainty
    >>> pole = np.linalg.eigvals(delta.A)[0]
    >>> print(f"{abs(np.log(pole)) / (2 * np.pi * delta.dt):.1f} Hz")
    24.7 Hz
    """

    family: ClassVar[str] = "resonant"
    band_hz: tuple[float, float] | None = None
    _: KW_ONLY
    modes: int = 1
    damping: tuple[float, float] = (0.005, 0.05)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.modes, "modes", most=limits.DELTA_STATES // 2)
        check_range(self.damping, "damping", above=0, below=1)


class ResonantDistribution(Distribution):
    settings: Resonant

    def __init__(self, settings: Resonant, size: Size, dt: float) -> None:
        self.states = math.prod(size) * 2 * settings.modes
        self.dimension = 2 * self.states
        super().__init__(settings, size, dt)
        self._band = (0.05 / dt, 0.45 / dt) if settings.band_hz is None else settings.band_hz
        check_range(self._band, "band_hz", above=0, most=0.5 / dt)
        if 2 * math.pi * self._band[0] * settings.damping[0] * dt < 1e-6:
            raise InputError(
                f"{settings.damping[0]:g} at {self._band[0]:g} Hz lets a mode ring for over a million samples; "
                "raise the lowest damping, or the low end of band_hz",
                "damping",
            )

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
