"""Continue a recording past its end, for a run that is longer than the record.

To play it again and again would break the phase of every tone at each seam, and a learner would be scored on that. So
the steady tones are found and go on as tones. Only the rest is looped, with a fade at the seam.
"""

import math
from dataclasses import replace

import numpy as np

from afdr_core.model.disturbance import Disturbance, Tone, repeatable_part
from afdr_core.support import limits
from afdr_core.support.checks import Array

_SHORTEST_FADED = 12  # samples
_MOST_SEARCHED = 2**17  # samples of all channels together, in which the tones are sought
_MOST_TONES, _PASSES = 32, 3
_PROMINENCE, _SURROUNDINGS = 100, 41  # a tone has this many times the median power of so many lines around it
_ROUNDING = 1e-16  # of the strongest line's power
_PADDING = 4


def continued(disturbance: Disturbance, dt: float) -> Disturbance:
    """Return a validated disturbance that is like this one, and whose recording may repeat without end."""
    if disturbance.recording is None or len(recording := np.asarray(disturbance.recording)) < _SHORTEST_FADED:
        return disturbance
    if disturbance.rotation is not None and disturbance.rotation.hz is None:  # it must stay in step with that angle
        return disturbance
    if disturbance.repeat and (period := _period(recording)):
        return replace(disturbance, recording=recording[:period])
    searched = recording[: _MOST_SEARCHED // recording.shape[1]]
    tones = _steady_tones(searched, dt, min(_MOST_TONES, limits.TONES - len(disturbance.tones)))
    rest = recording - repeatable_part(Disturbance(tones=tones), recording.shape[1], len(recording), dt)
    offset = rest.mean(axis=0)
    return replace(disturbance, tones=[*disturbance.tones, *tones], recording=offset + _looped(rest - offset))


def _period(recording: Array) -> int | None:
    """Find the period of a recording that has been repeated to a run's length, unless the run was the shorter."""
    for shift in np.flatnonzero((recording[1:] == recording[0]).all(axis=1)) + 1:
        if all(np.array_equal(recording[shift:][:rows], recording[:-shift][:rows]) for rows in (256, None)):
            return int(shift)
    return None


def _steady_tones(recording: Array, dt: float, most: int) -> list[Tone]:
    """Take off the most prominent sinusoid until none is left, and then fit each again without the others (RELAX)."""
    steps = np.arange(len(recording))
    window = np.sin(np.pi * (steps + 0.5) / len(steps))[:, None] ** 2
    # The channels may differ in their units.
    levels = np.where(np.ptp(recording, axis=0) > 0, recording.std(axis=0), 1 + np.abs(recording[0]))
    rest = (recording - np.average(recording, axis=0, weights=window[:, 0])) / levels
    found: list[tuple[float, Array]] = []  # each tone's angle a step, and its complex amplitudes

    def signal_of(angle: float, amplitudes: Array) -> Array:
        return np.outer(np.exp(1j * angle * steps), amplitudes).real

    while len(found) < most and (angle := _strongest_line(rest * window, [each for each, _ in found])):
        found.append(_sinusoid_near(angle, rest, window))
        rest -= signal_of(*found[-1])
    for index in _PASSES * list(range(len(found))):
        rest += signal_of(*found[index])
        found[index] = _sinusoid_near(found[index][0], rest, window)
        rest -= signal_of(*found[index])
    return [
        Tone((np.abs(each) * levels).tolist(), rad_per_s=angle / dt, phase=(np.angle(each) + math.pi / 2).tolist())
        for angle, each in found
    ]


def _strongest_line(windowed: Array, taken: list[float]) -> float | None:
    """Return the angle a step of the strongest line that stands out from its surroundings, if any does.

    Within two lines of an angle that is `taken`, of 0 or of the Nyquist frequency, it could not be told from that.
    """
    from scipy.ndimage import median_filter  # slow to import

    power = np.sum(np.abs(np.fft.rfft(windowed, _PADDING * len(windowed), axis=0)) ** 2, axis=1)
    around = np.repeat(median_filter(power[::_PADDING], _SURROUNDINGS, mode="mirror"), _PADDING)[: len(power)]
    is_tone = power > np.maximum(_PROMINENCE * around, _ROUNDING * len(windowed) ** 2)
    is_tone &= (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
    line = 2 * math.pi / len(windowed)
    angles = np.arange(len(power)) * line / _PADDING
    for angle in (0, math.pi, *taken):
        is_tone &= np.abs(angles - angle) > 2 * line
    return float(angles[np.argmax(power * is_tone)]) if is_tone.any() else None


def _sinusoid_near(angle: float, signal: Array, window: Array) -> tuple[float, Array]:
    """Fit one by weighted least squares, with a few steps of Gauss and Newton on its frequency."""
    steps, line = np.arange(len(signal)), 2 * math.pi / len(signal)
    for is_last in (False, False, False, True):
        basis = np.column_stack([np.cos(angle * steps), -np.sin(angle * steps)])

        def fitted(values: Array, basis: Array = basis) -> Array:
            return np.linalg.lstsq(basis.T @ (window * basis), basis.T @ (window * values))[0]

        real, imaginary = parts = fitted(signal)
        if not is_last:
            slope = steps[:, None] * (basis @ np.array([-imaginary, real]))
            slope -= basis @ fitted(slope)
            change = np.sum(window * slope * (signal - basis @ parts)) / max(np.sum(window * slope**2), 1e-300)
            angle = float(np.clip(angle + np.clip(change, -line / 4, line / 4), line, math.pi - line))
    return angle, real + 1j * imaginary


def _looped(recording: Array) -> Array:
    """Fade the end of a recording into its start, so that it can repeat without a jump.

    The fade begins where the two are most alike. Narrow bands then add in phase and noise does not, so their
    correlation decides the gain that keeps the power.
    """
    overlap, alike = len(recording) // 6, recording / np.maximum(np.linalg.norm(recording, axis=0), 1e-300)
    start, end = alike[:overlap], alike[-2 * overlap :]
    products = np.fft.rfft(end, axis=0) * np.fft.rfft(start, len(end), axis=0).conj()
    shift = int(np.fft.irfft(products.sum(axis=1), len(end))[: overlap + 1].argmax())
    end, length = end[shift:][:overlap], len(recording) - 2 * overlap + shift
    correlation = max(2 * np.sum(start * end) / max(np.sum(start**2 + end**2), 1e-300), 0)
    period, turn = recording[:length].copy(), np.linspace(0, math.pi / 2, overlap)[:, None]
    faded = np.sin(turn) * period[:overlap] + np.cos(turn) * recording[length:][:overlap]
    period[:overlap] = faded / np.sqrt(1 + correlation * np.sin(2 * turn))
    return period
