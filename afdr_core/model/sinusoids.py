"""The sinusoids in a disturbance: tones, chirps and frequency steps."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from afdr_core.support.checks import Array, angular_frequency, check_number
from afdr_core.support.frozen import freeze
from afdr_core.support.reprs import settings_repr

PerChannel = float | Sequence[float]


@dataclass(frozen=True)
class Sinusoid:
    """amplitude · sin(angle(t) + phase). `amplitude` and `phase` (radians) are numbers, or one per channel."""

    amplitude: PerChannel
    _: KW_ONLY
    phase: PerChannel = 0.0

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)
        frequencies_of(self)


@dataclass(frozen=True, kw_only=True, repr=False)
class Tone(Sinusoid):
    """A sinusoid in a `Disturbance`: amplitude · sin(ωt + phase), with t in seconds.

    Parameters
    ----------
    amplitude : float, or one per channel
        The peak value, in the units of y.
    phase : float, or one per channel
        The phase at time 0, in radians.
    hz, rad_per_s : float, optional
        The frequency. Give exactly one of the two.

    Examples
    --------
    The built-in study is sampled at 100 Hz, so this tone has eight samples a period:

    >>> from dataclasses import replace
    >>> from afdr_core import Disturbance, Tone
    >>> from pipeline import load_study, run
    >>> disturbance = Disturbance(tones=[Tone(2, hz=12.5)])
    >>> study = replace(load_study(), name="tone", disturbance=disturbance, delta=[0], samples=1)
    >>> d = run(study, progress=False).replay(0).trace.d[:, 0]
    >>> print(d[:4].round(2))
    [0.   1.41 2.   1.41]
    """

    hz: float | None = None
    rad_per_s: float | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Chirp(Sinusoid):
    """A sinusoid in a `Disturbance` whose frequency moves linearly from its start to its end over the whole run.

    It is amplitude · sin(ω₀t + (ω₁ - ω₀) t² / (2 · duration) + phase), with t in seconds.

    Parameters
    ----------
    amplitude : float, or one per channel
        The peak value, in the units of y.
    phase : float, or one per channel
        The phase at time 0, in radians.
    start_hz, end_hz : float, optional
        The first and the last frequency, in Hz.
    start_rad_per_s, end_rad_per_s : float, optional
        The same in rad/s. Give each frequency in one unit only.

    Examples
    --------
    Count the cycles in each half of 20 s. Their mean frequencies are 1.5 and 2.5 Hz:

    >>> import numpy as np
    >>> from dataclasses import replace
    >>> from afdr_core import Chirp, Disturbance
    >>> from pipeline import load_study, run
    >>> disturbance = Disturbance(chirps=[Chirp(1, start_hz=1, end_hz=3, phase=1)])
    >>> study = replace(load_study(), name="chirp", disturbance=disturbance, delta=[0], samples=1)
    >>> d = run(study, progress=False).replay(0).trace.d[:, 0]
    >>> [int((np.diff(np.sign(half)) > 0).sum()) for half in np.array_split(d, 2)]
    [15, 25]
    """

    start_hz: float | None = None
    end_hz: float | None = None
    start_rad_per_s: float | None = None
    end_rad_per_s: float | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class FrequencyStep(Chirp):
    """A sinusoid in a `Disturbance` whose frequency jumps once, with no jump in its phase.

    It is amplitude · sin(ω₀ min(t, at) + ω₁ max(t - at, 0) + phase), with t in seconds.

    Parameters
    ----------
    amplitude : float, or one per channel
        The peak value, in the units of y.
    phase : float, or one per channel
        The phase at time 0, in radians.
    start_hz, end_hz : float, optional
        The first and the last frequency, in Hz.
    start_rad_per_s, end_rad_per_s : float, optional
        The same in rad/s. Give each frequency in one unit only.
    at : float
        The time of the jump in seconds, within the run.

    Examples
    --------
    Count the cycles in each half of 20 s:

    >>> import numpy as np
    >>> from dataclasses import replace
    >>> from afdr_core import Disturbance, FrequencyStep
    >>> from pipeline import load_study, run
    >>> disturbance = Disturbance(frequency_steps=[FrequencyStep(1, start_hz=1, end_hz=3, at=10, phase=1)])
    >>> study = replace(load_study(), name="jump", disturbance=disturbance, delta=[0], samples=1)
    >>> d = run(study, progress=False).replay(0).trace.d[:, 0]
    >>> [int((np.diff(np.sign(half)) > 0).sum()) for half in np.array_split(d, 2)]
    [10, 30]
    """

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
