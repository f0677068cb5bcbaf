"""Bring a recording at another rate, or at uneven times, to the study's sample time."""

import math
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np

from afdr_core import InputError
from afdr_core.support import limits
from afdr_core.support.checks import Array

_PASSED, _STOPPED_DB = 0.8, 80  # the filter is flat up to this share of the lower Nyquist frequency, and stops above it
_MARGIN = 64  # samples at the lower rate, which is more than the filter reaches
_LARGEST_FACTOR = 10_000
_GAP = 10  # typical steps
_MOST_GAPS = 0.1  # of the steps of a record that counts as even
_MOST_LATE = 0.01  # of its rows, which may be off the grid, and then count as missing


def resampled(signal: Array, times: Array, dt: float, needed: int | None, path: Path) -> Array:
    """Return `signal`, taken at `times` in seconds from 0, every `dt`. `needed` is None if it is one period."""
    times, signal = _rising(times, signal)
    step = times[-1] / (len(times) - 1)
    if needed is not None:
        rows = max(np.searchsorted(times, needed * dt + _MARGIN * max(dt, step)) + 1, 2)
        times, signal = times[:rows], signal[:rows]
        step = times[-1] / (len(times) - 1)
    if not 1 / _LARGEST_FACTOR <= step / dt <= _LARGEST_FACTOR or not dt <= times[-1] <= limits.STEPS * dt:
        problem = f"spans {times[-1]:.6g} s in steps of {step:.6g} s, which cannot be brought to dt = {dt:.6g} s"
        raise InputError(f"{problem}; check dt, and the unit of its time")
    if np.abs(times - step * np.arange(len(times))).max() > step / 4:  # less is taken for the rounding of printed times
        _warn_of_a_gap(times, dt, path)
        signal, step = _with_gaps_filled(signal, times) or _on_an_even_grid(signal, times, dt, path)
    result = _at_another_rate(signal, step / dt, is_period=needed is None)
    before = signal[: math.ceil(len(result) * dt / step)].var(axis=0)
    if step < dt and (share := _share_lost(before, result.var(axis=0), signal)):
        problem = f"{share:.0%} of its power is near or above the Nyquist frequency, {0.5 / dt:g} Hz, and is removed"
        warnings.warn(f"{path}: {problem}. A sensor with no such filter would see it, aliased", stacklevel=2)
    return result


def _rising(times: Array, signal: Array) -> tuple[Array, Array]:
    """Of the samples at one time, keep the last. A solver with a variable step logs both sides of a jump."""
    steps = np.diff(times)
    for k in np.flatnonzero(steps < 0)[:1]:
        raise InputError(f"its time goes back at sample {k + 2}; give one run, in order")
    if not len(steps) or np.mean(steps == 0) > 0.1:
        raise InputError("has too few different times to resample by; save its time with more digits")
    is_last = np.append(steps > 0, True)
    return times[is_last], signal[is_last]


def _warn_of_a_gap(times: Array, dt: float, path: Path) -> None:
    steps = np.diff(times)
    if steps[k := steps.argmax()] > max(_GAP * np.median(steps), 2 * dt):
        problem = f"has no sample for {steps[k]:.3g} s after {times[k]:.6g} s, and that gap is interpolated"
        warnings.warn(f"{path}: {problem}; if samples were lost, cut the recording there", stacklevel=2)


def _with_gaps_filled(signal: Array, times: Array) -> tuple[Array, float] | None:
    """Keep every sample of a record that is even but for a few gaps, and return it with its step. Any other is None.

    Only the missing rows are interpolated. After a gap, the rest moves by up to half a step, to lie on the same grid.
    """
    steps = np.diff(times)
    is_gap = steps > 1.5 * np.median(steps)
    if is_gap.mean() > _MOST_GAPS:
        return None
    stretch, rows = np.cumsum(np.r_[False, is_gap]), np.arange(len(times))

    def stretch_mean(values: Array) -> Array:
        return (np.bincount(stretch, values) / np.bincount(stretch))[stretch]

    # Fit the times with one step for all stretches, and a start for each.
    from_middle, elapsed = rows - stretch_mean(rows), times - stretch_mean(times)
    step = float(from_middle @ elapsed / (from_middle @ from_middle))
    is_on_time = np.abs(elapsed - step * from_middle) <= step / 4
    if is_on_time.mean() < 1 - _MOST_LATE or times[-1] / step > limits.STEPS:
        return None
    starts = stretch_mean(times) / step - stretch_mean(rows)
    places = (rows + np.round(starts - starts[0]).astype(int))[is_on_time]
    if (np.diff(places) <= 0).any():
        return None
    filled = _joined(places, signal[is_on_time], np.arange(places[-1] + 1))
    filled[places] = signal[is_on_time]
    return filled, step


def _on_an_even_grid(signal: Array, times: Array, dt: float, path: Path) -> tuple[Array, float]:
    """Interpolate at a step that divides dt, and is short enough that nothing aliases. Return that step too."""
    step = dt / min(math.ceil(2 * dt / np.diff(times).mean()), _LARGEST_FACTOR)
    result = _joined(times, signal, step * np.arange(math.floor(times[-1] / step + 1e-6) + 1))
    spans = np.gradient(times)[:, None] / np.gradient(times).sum()  # the share of the time that each sample stands for
    logged = np.sum(spans * (signal - np.sum(spans * signal, axis=0)) ** 2, axis=0)
    if share := _share_lost(logged, result.var(axis=0), signal):
        problem = f"its times are uneven, and {share:.0%} of its power is too fast to interpolate between them"
        warnings.warn(f"{path}: {problem}; log it at an even rate, or a higher one", stacklevel=2)
    return result, step


def _share_lost(before: Array, after: Array, signal: Array) -> float:
    """Compare the variances of each channel. Return the largest share that is lost, or 0 if none is over a tenth."""
    is_lost = before - after > 0.1 * before + 1e-20 * np.abs(signal).max() ** 2
    return float(np.max(1 - after[is_lost] / before[is_lost], initial=0))


def _joined(times: Array, signal: Array, at: Array) -> Array:
    """Interpolate by the cubics of the modified Akima rule, which do not overshoot at a jump as a spline would.

    SciPy's own leaves that rule wherever a slope is far below the record's largest, so one jump changes every piece.
    """
    from scipy.interpolate import CubicHermiteSpline  # slow to import

    chords = np.diff(signal, axis=0) / np.diff(times)[:, None]
    for _ in range(2):  # the slopes go on as a straight line past each end
        chords = np.pad(chords, ((1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    weights = np.abs(np.diff(chords, axis=0)) + np.abs(chords[1:] + chords[:-1]) / 2
    total = weights[2:] + weights[:-2]
    slopes = (weights[2:] * chords[1:-2] + weights[:-2] * chords[2:-1]) / np.where(total > 0, total, 1)
    return CubicHermiteSpline(times, signal, slopes)(at)


def _at_another_rate(signal: Array, ratio: float, is_period: bool) -> Array:
    """Return `ratio` times as many samples. The filter has no delay."""
    from scipy.signal import firwin, kaiserord, resample, resample_poly  # slow to import

    if is_period:
        return resample(signal, max(round(len(signal) * ratio), 1))
    fraction = Fraction(min(ratio, 1 / ratio)).limit_denominator(_LARGEST_FACTOR)
    up, down = (fraction if ratio < 1 else 1 / fraction).as_integer_ratio()
    if up == down:
        return signal
    length, shape = kaiserord(_STOPPED_DB, (1 - _PASSED) / max(up, down))
    taps = firwin(length | 1, (1 + _PASSED) / 2 / max(up, down), window=("kaiser", shape))
    mean = signal.mean(axis=0)  # a large offset would show the filter's ripple
    result = resample_poly(signal - mean, up, down, window=taps, padtype="antireflect" if up > down else "reflect")
    return mean + result[: (len(signal) - 1) * up // down + 1]
