"""The disturbance d: tones, chirps, frequency steps, a shaft's orders and a recording, plus noise."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.model import rotation as rotations
from afdr_core.model import spectrum as spectra
from afdr_core.model.rotation import Order, Rotation, from_map, turns_of
from afdr_core.model.spectrum import Spectrum
from afdr_core.support import limits
from afdr_core.support.checks import (
    Array,
    InputError,
    angular_frequency,
    check_number,
    dotted,
    real_array,
    refusal,
    signal_array,
    under,
)
from afdr_core.support.frozen import freeze
from afdr_core.support.reprs import settings_repr
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.responses import respond
from afdr_core.systems.stability import check_stable
from afdr_core.trusted.state_space import System, on_each_channel

# ---- Sinusoids ----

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


# ---- The disturbance ----

_STRETCH = 2**16  # steps, which keeps the temporary arrays of a long run small


@dataclass(frozen=True, eq=False, kw_only=True)
class Disturbance:
    """The disturbance d of a study: the sum of sinusoids, a recording and Gaussian noise.

    It is added to the sensors, in the units of y, unless `Channels` lets it enter at the plant's inputs.

    Parameters
    ----------
    tones : list of Tone
        Sinusoids of constant frequency.
    chirps : list of Chirp
        Sinusoids whose frequency sweeps.
    frequency_steps : list of FrequencyStep
        Sinusoids whose frequency jumps.
    recording : array_like of shape (steps, n_d), optional
        A signal at the loop's sample time, at least as long as the run. A vector will do for one channel.
    repeat : bool
        Whether the recording is one period, which starts again as often as the run needs.
    noise_std : float, or one per channel
        The standard deviation of white noise, before any `noise_filter`.
    noise_filter : system, optional
        A stable shaping filter for the noise, n_d × n_d, or SISO for every channel.
    spectrum : Spectrum, optional
        Further noise, stated by its power spectral density.
    shared_noise : bool
        Whether all Monte Carlo samples have the same noise. Otherwise each draws its own.
    closed_loop : bool, optional
        True if the whole disturbance is the error that was logged with K running. It is then the baseline's output on
        every plant, and does not pass through S; u, and any limit on it, is the change from that run. False if it is
        what the sensors read with the loop open. Left out it is False, with a warning for a recording or a spectrum.
    rotation : Rotation, optional
        A shaft's angle. The next two follow it, and a learner with `orders` reads it.
    orders : list of Order
        Sinusoids of that angle.
    per_turn : array_like of shape (points, n_d), optional
        A map of one turn, at even angles from 0. It is interpolated linearly.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from afdr_core import Disturbance
    >>> from pipeline import load_study, run
    >>> disturbance = Disturbance(recording=[1, 0, -1], repeat=True, noise_std=0.02, closed_loop=False)
    >>> study = replace(load_study(), name="periodic", disturbance=disturbance, delta=[0], samples=1)
    >>> d = run(study, progress=False).replay(0).trace.d[:, 0]
    >>> print(d[:6].round(2))
    [ 0.97 -0.02 -1.    1.01 -0.01 -0.98]
    """

    tones: Sequence[Tone] = ()
    chirps: Sequence[Chirp] = ()
    frequency_steps: Sequence[FrequencyStep] = ()
    recording: ArrayLike | None = None
    repeat: bool = False
    noise_std: PerChannel = 0.0
    noise_filter: SystemLike | None = None
    spectrum: Spectrum | None = None
    shared_noise: bool = False
    closed_loop: bool | None = None
    rotation: Rotation | None = None
    orders: Sequence[Order] = ()
    per_turn: ArrayLike | None = None

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)
        for name in ("repeat", "shared_noise", "closed_loop"):
            if isinstance(value := getattr(self, name), str):  # "no" would count as true
                raise refusal(value, "give True or False", name)


TERMS = {"tones": Tone, "chirps": Chirp, "frequency_steps": FrequencyStep}


def _sinusoids(disturbance: Disturbance) -> list[tuple[tuple[str, int], Sinusoid]]:
    found = []
    for name, kind in TERMS.items():
        terms = getattr(disturbance, name)
        if not isinstance(terms, Sequence) or not all(type(term) is kind for term in terms):
            raise refusal(terms, f"give a list of {kind.__name__}, as in {name}=[{kind.__name__}(…)]", name)
        if len(terms) > limits.TONES:
            raise InputError(f"lists {len(terms):,}; the limit is {limits.TONES:,}, so use a recording", name)
        found += [((name, index), term) for index, term in enumerate(terms)]
    return found


def validated(disturbance: Disturbance, channels: int, steps: int, dt: float) -> Disturbance:
    """Check that `disturbance` suits a run. Return it with its filter sampled, and its recording cut to length."""
    if not isinstance(disturbance, Disturbance):
        raise refusal(disturbance, "give a Disturbance, as in Disturbance(tones=[…]) or Disturbance(recording=array)")
    levels = [per_channel(disturbance.noise_std, channels, "noise_std")]
    check_number(levels[0].min(), "noise_std", least=0)
    for key, term in _sinusoids(disturbance):
        levels.append(per_channel(term.amplitude, channels, *key, "amplitude"))
        per_channel(term.phase, channels, *key, "phase")
        if isinstance(term, FrequencyStep):
            check_number(term.at, *key, "at", most=(steps - 1) * dt)
        if (hz := max(frequencies_of(term)) / (2 * math.pi)) * dt > 0.5 - 1e-12:
            warnings.warn(
                f"{dotted(('disturbance', *key))}: {hz:g} Hz is not below the Nyquist frequency of "
                f"{0.5 / dt:g} Hz, so it aliases to {abs(hz - round(hz * dt) / dt):g} Hz",
                stacklevel=2,
            )
    if disturbance.rotation is not None or disturbance.orders or disturbance.per_turn is not None:
        disturbance = _with_its_shaft(disturbance, channels, steps, dt)
        levels += [np.asarray(each.amplitude) for each in disturbance.orders]
        levels += [] if disturbance.per_turn is None else [np.asarray(disturbance.per_turn)]
    if disturbance.recording is not None:
        with under("recording"):
            levels.append(_cut(disturbance, channels, steps, dt))
        disturbance = replace(disturbance, recording=levels[-1])
    elif disturbance.repeat:
        raise InputError("has no recording to repeat; give one, or remove it", "repeat")
    if disturbance.noise_filter is not None:
        with under("noise_filter"):
            shaping = on_each_channel(as_system(disturbance.noise_filter, dt), channels)
            if shaping.D.shape != (channels, channels):
                raise InputError(f"has shape {shaping.D.shape}; give a SISO or a {channels}×{channels} filter")
            if not levels[0].any():
                raise InputError("has no noise to filter; set noise_std")
            check_stable(shaping, "the filter", "move its poles inside the unit circle")
        disturbance = replace(disturbance, noise_filter=shaping)
    if disturbance.spectrum is not None:
        with under("spectrum"):
            disturbance = replace(disturbance, spectrum=spectra.validated(disturbance.spectrum, channels, dt))
    elif not any(level.any() for level in levels):
        raise InputError("is zero, so there is nothing to reject; give tones, noise_std, a spectrum or a recording")
    return disturbance


def _with_its_shaft(disturbance: Disturbance, channels: int, steps: int, dt: float) -> Disturbance:
    if disturbance.rotation is None:
        raise InputError("is missing, and `orders` and `per_turn` need it; add it, as in `{hz: 50}`", "rotation")
    if not isinstance(disturbance.rotation, Rotation):
        raise refusal(disturbance.rotation, "give a Rotation, as in Rotation(hz=50)", "rotation")
    orders, per_turn = disturbance.orders, disturbance.per_turn
    if (
        not isinstance(orders, Sequence)
        or len(orders) > limits.TONES
        or not all(type(each) is Order for each in orders)
    ):
        raise refusal(orders, f"give a list of at most {limits.TONES:,} Order, as in [Order(7, amplitude=1)]", "orders")
    for index, each in enumerate(orders):
        per_channel(each.amplitude, channels, "orders", index, "amplitude")
        per_channel(each.phase, channels, "orders", index, "phase")
    with under("rotation"):
        rotation = rotations.validated(disturbance.rotation, steps, dt)
    with under("per_turn"):
        per_turn = None if per_turn is None else signal_array(per_turn, channels)
    return replace(disturbance, rotation=rotation, per_turn=per_turn)


def per_channel(value: PerChannel, channels: int, *key: str | int, per: str = "channel of the disturbance") -> Array:
    """Spread a number over the channels, or check a list that has one for each."""
    array = real_array(value, *key)
    if array.shape not in ((), (channels,)):
        raise InputError(f"has {array.size} values; give one number, or {channels}, one per {per}", *key)
    return np.broadcast_to(array, channels)


def _cut(disturbance: Disturbance, channels: int, steps: int, dt: float) -> Array:
    signal = signal_array(disturbance.recording, channels)
    if disturbance.repeat:
        return np.resize(signal, (steps, channels))
    if len(signal) < steps:
        raise InputError(
            f"is too short: it has {len(signal):,} samples and the run needs {steps:,}; "
            f"record more, lower duration to {(len(signal) - 1) * dt:g} s, or say `repeat: true` if it is one period"
        )
    return signal[:steps]


@dataclass(frozen=True, eq=False)
class RepeatablePart:
    """A validated disturbance without its noise. It reads like an array, but computes only the rows that are sliced."""

    disturbance: Disturbance
    shape: tuple[int, int]  # steps and channels
    dt: float

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, rows: slice) -> Array:
        steps = np.arange(*rows.indices(len(self)))
        signal = np.zeros((len(steps), self.shape[1]))
        for _, term in _sinusoids(self.disturbance):
            angle = angle_of(term, steps * self.dt, (len(self) - 1) * self.dt)[:, None] + np.asarray(term.phase)
            signal += np.asarray(term.amplitude) * np.sin(angle)
        if self.disturbance.recording is not None:
            recording = np.asarray(self.disturbance.recording)
            signal += recording[steps % len(recording)]
        if self.disturbance.rotation is not None:
            turns = self.turns(rows)
            for each in self.disturbance.orders:
                signal += np.asarray(each.amplitude) * np.sin(
                    math.tau * each.order * turns[:, None] + np.asarray(each.phase)
                )
            if self.disturbance.per_turn is not None:
                signal += from_map(np.asarray(self.disturbance.per_turn), turns)
        return signal

    def turns(self, rows: slice) -> Array:
        """Return the shaft's angle, which stays 0 if there is no rotation."""
        steps, given = np.arange(*rows.indices(len(self))), self.disturbance
        if given.rotation is None:
            return np.zeros(len(steps))
        return turns_of(given.rotation, steps, self.dt, len(self), restarts=given.recording is not None)


def repeatable_part(disturbance: Disturbance, channels: int, steps: int, dt: float) -> Array:
    """Return the whole of a `RepeatablePart`."""
    part, signal = RepeatablePart(disturbance, (steps, channels), dt), np.empty((steps, channels))
    for start in range(0, steps, _STRETCH):
        signal[start : start + _STRETCH] = part[start : start + _STRETCH]
    return signal


def is_random(disturbance: Disturbance) -> bool:
    """Tell whether the next stretch of the real disturbance will differ from the one that a run has."""
    is_recorded = disturbance.recording is not None and not disturbance.repeat
    return is_recorded or disturbance.spectrum is not None or bool(np.any(disturbance.noise_std))


def coloured(disturbance: Disturbance, white: Array, filter_state: Array | None = None) -> Array:
    """Turn white noise of unit variance into a validated disturbance's noise."""
    noise = white * np.asarray(disturbance.noise_std)
    shaping = disturbance.noise_filter
    return respond(shaping, noise, filter_state) if isinstance(shaping, System) else noise


def power_parts(disturbance: Disturbance, channels: int, steps: int, dt: float) -> Iterator[Array]:
    """Yield signals whose mean squares, after any linear system, add up to the disturbance's expected one.

    An impulse of height √steps has the mean square of unit white noise, and so has its response.
    """
    yield repeatable_part(disturbance, channels, steps, dt)
    for channel in range(channels) if np.any(disturbance.noise_std) else ():
        impulse = np.zeros((steps, channels))
        impulse[0, channel] = math.sqrt(steps)
        yield coloured(disturbance, impulse)
    if disturbance.spectrum is not None:
        taps = spectra.shaping_taps(disturbance.spectrum, steps, dt)
        yield from (math.sqrt(len(taps)) * taps * own for own in np.eye(channels))
