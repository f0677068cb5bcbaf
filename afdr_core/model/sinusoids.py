"""The sinusoids in a disturbance: tones, chirps and frequency steps."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from afdr_core.support.checks import Array, angular_frequency, check_number

PerChannel = float | Sequence[float]


@dataclass(frozen=True)
class Sinusoid:
    """amplitude · sin(angle(t) + phase). `amplitude` and `phase` (radians) are numbers, or one per channel."""

    amplitude: PerChannel
    _: KW_ONLY
    phase: PerChannel = 0.0

    def __post_init__(self) -> None:
        frequencies_of(self)


@dataclass(frozen=True, kw_only=True)
class Tone(Sinusoid):
    """amplitude · sin(ω t + phase), with t in seconds and ω given as `hz` or as `rad_per_s`."""

    hz: float | None = None
    rad_per_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class Chirp(Sinusoid):
    """A sinusoid whose frequency moves linearly from its start to its end value over the whole run."""

    start_hz: float | None = None
    end_hz: float | None = None
    start_rad_per_s: float | None = None
    end_rad_per_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class FrequencyStep(Chirp):
    """A sinusoid whose frequency jumps from its start to its end value `at` seconds in, keeping its phase."""

    at: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.at, "at", least=0)


def frequencies_of(term: Sinusoid) -> tuple[float, float]:
    """Return the frequency at the start and at the end, in rad/s."""
    if isinstance(term, Chirp):
        start = angular_frequency(term.start_hz, term.start_rad_per_s, "start_")
        return start, angular_frequency(term.end_hz, term.end_rad_per_s, "end_")
    assert isinstance(term, Tone)
    omega = angular_frequency(term.hz, term.rad_per_s)
    return omega, omega


def angle_of(term: Sinusoid, t: Array, duration: float) -> Array:
    """Return the angle at the times `t`, without the phase."""
    start, end = frequencies_of(term)
    if isinstance(term, FrequencyStep):
        return start * np.minimum(t, term.at) + end * np.maximum(t - term.at, 0)
    return (start + (end - start) * t / (2 * duration)) * t
