"""Estimate a frequency response and its coherence from time records. docs/measured.md gives the method."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdr_core import InputError, Measured
from afdr_core.support.checks import Array

_FEWEST_LINES, _SHORTEST_SEGMENT, _LONGEST_SEGMENT = 8, 64, 2**16
_SEGMENTS = 4  # for each input, that fit end to end in the shortest record
_COHERENT = 0.5
_FAINT, _SILENT = 1e-3, 1e-12  # of the strongest line of an excitation, in power
_TOGETHER = 1e-2  # the smallest eigenvalue of the excitations' coherency matrix, which is 1 if they are unrelated


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Measured):
    """A response with its squared coherence, in a shape that broadcasts to (frequencies, outputs, inputs)."""

    coherence: Array


def estimated_response(
    name: str, u: Array, y: Array, excitation: Array | None, dt: float, period: int | None, segment: int | None
) -> Estimate:
    """Return G = S_yd · S_ud⁻¹, where d is the excitation, or else u. Each signal is (samples, channels)."""
    key, d = ("inputs", u) if excitation is None else ("excitation", excitation)
    for role, signal in {key: d, "inputs": u, "outputs": y}.items():
        for channel in np.flatnonzero(np.ptp(signal, axis=0) == 0)[:1]:
            problem = "is constant, so there is no excitation" if role != "outputs" else "is constant"
            raise InputError(f"{problem}; check that it is the right column, and the wiring", role, int(channel))
    m, signals = u.shape[1], np.hstack([d, u, y])
    scales = signals.std(axis=0)
    length = period or segment or _segment_for(len(u), m)
    spectra = _by_periods(signals / scales, length, m) if period else _by_welch(signals / scales, length, m)
    lines = np.arange(len(spectra))
    powers = np.einsum("fii->fi", spectra).real
    is_excited = (powers[:, :m] > _SILENT * powers[1:, :m].max(axis=0)).all(axis=1) & (lines >= (1 if period else 2))
    if not period:
        is_excited &= (powers[:, :m] > 10 * _leakage(powers[:, :m])).all(axis=1)
    is_faint = (powers[:, :m] < _FAINT * powers[1:, :m].max(axis=0)).any(axis=1)
    _require_lines(is_excited, key)
    is_excited &= _are_apart(spectra[:, :m, :m], is_excited, key)

    spectra, powers, lines, is_faint = (each[is_excited] for each in (spectra, powers, lines, is_faint))
    S_dd, with_d = spectra[:, :m, :m], spectra[:, m:, :m]
    explained = np.einsum("fij,fij->fi", with_d @ np.linalg.inv(S_dd), with_d.conj()).real
    coherent = np.clip(explained / np.maximum(powers[:, m:], np.finfo(float).tiny), 0, 1)
    coherence = coherent[:, m:] * coherent[:, :m].min(axis=1, keepdims=True)
    response = with_d[:, m:] @ np.linalg.pinv(with_d[:, :m]) * scales[2 * m :, None] / scales[m : 2 * m]
    # A poor coherence alone does not drop a line, since a resonance has one too.
    is_kept = ~is_faint | ((coherence.max(axis=1) > _COHERENT) & (not period))
    _require_lines(is_kept, key)
    _check_coherence(name, coherence[is_kept])
    return Estimate(lines[is_kept] / (length * dt), response[is_kept], coherence[is_kept, :, None])


def _segment_for(samples: int, inputs: int) -> int:
    """Return the length of Welch's segments.

    Both the resolution and the number of averages grow with the record, so that bias and scatter both fall.
    """
    wanted = min(2 * samples ** (2 / 3), samples / (2 * _SEGMENTS * inputs), _LONGEST_SEGMENT)
    return max(2 ** int(np.log2(max(wanted, 1))), _SHORTEST_SEGMENT)


def _by_welch(signals: Array, length: int, inputs: int) -> Array:
    """Return the cross-spectra by Welch's method.

    The Hann windows overlap by three quarters. Their squares then add up to a constant, which a sweep needs.
    """
    if len(signals) < (least := _SEGMENTS * inputs * length):
        fix = "record for longer" + ", or shorten `segment`" * (length > _SHORTEST_SEGMENT)
        raise InputError(f"is too short: it has {len(signals):,} samples, and averaging needs {least:,}; {fix}", "file")
    segments = sliding_window_view(signals, length, axis=0)[:: length // 4]
    return _cross_spectra(segments, np.sin(np.pi * np.arange(length) / length) ** 2)


def _by_periods(signals: Array, period: int, inputs: int) -> Array:
    """Return the cross-spectra over whole periods. The first is left out, since it holds the transient."""
    if (count := len(signals) // period - 1) <= inputs:
        problem = f"is too short: it has {len(signals):,} samples, and needs {inputs + 2} periods of {period:,}"
        raise InputError(f"{problem}; record for longer, or correct `period`", "file")
    periods = signals[-count * period :].reshape(count, period, -1).swapaxes(1, 2)
    if inputs == 1 and np.mean(np.diff(periods[:, 0], axis=0) ** 2) > 0.5:  # it is 2 for unrelated periods
        raise InputError(f"the excitation does not repeat every {period:,} samples; correct or remove it", "period")
    return _cross_spectra(periods, np.ones(period))


def _cross_spectra(segments: Array, window: Array) -> Array:
    """Sum X Xᴴ over segments of shape (segments, channels, samples), and return (lines, channels, channels)."""
    total = np.zeros((len(window) // 2 + 1, segments.shape[1], segments.shape[1]), complex)
    for part in np.array_split(segments, -(-segments.size // 2**22)):
        X = np.fft.rfft((part - part.mean(axis=2, keepdims=True)) * window).transpose(2, 1, 0)
        total += X @ X.conj().mT
    return total


def _leakage(powers: Array) -> Array:
    """Return the power that the side lobes of the Hann window carry to each line from the others."""
    distance = np.abs(np.arange(-200, 201)) - 0.5
    lobes = np.where(distance > 2, 1 / (np.pi * distance * (distance**2 - 1)) ** 2, 0)
    return np.column_stack([np.convolve(column, lobes)[200:-200] for column in powers.T])


def _require_lines(is_excited: Array, key: str) -> None:
    if is_excited.sum() < _FEWEST_LINES:
        raise InputError(
            f"excites too few frequencies ({is_excited.sum()}); use noise, a sweep or a multisine, "
            "with every input at every frequency",
            key,
        )


def _are_apart(S_dd: Array, is_excited: Array, key: str) -> Array:
    """Mark the lines at which the excitations are independent enough to tell the inputs' effects apart."""
    levels = np.sqrt(np.maximum(np.einsum("fii->fi", S_dd).real, np.finfo(float).tiny))
    is_apart = np.linalg.eigvalsh(S_dd / levels[:, :, None] / levels[:, None, :])[:, 0] > _TOGETHER
    if is_apart[is_excited].mean() < 0.5:
        raise InputError(
            "these move together, so their effects cannot be told apart; drive each with its own noise. "
            "With `period`, their phases must differ from one period to another",
            key,
        )
    return is_apart


def _check_coherence(name: str, coherence: Array) -> None:
    fix = "raise the excitation, and check the columns and that they were logged together"
    for output, own in enumerate(coherence.T):
        # A few lines pass by chance in a short record.
        if np.sum(own > _COHERENT) < _FEWEST_LINES or np.sum(own > _COHERENT) < 0.25 * np.sum(own > _COHERENT / 2):
            problem = f"has a poor coherence with the excitation, typically {np.median(own):.2f}"
            raise InputError(f"{problem}, so no response can be told from the noise; {fix}", "outputs", output)
    if (share := np.mean(coherence < _COHERENT, axis=0).max()) > 0.5:
        problem = f"the coherence is under {_COHERENT} at {share:.0%} of the lines, where noise may set the limit on β"
        warnings.warn(f"{name}: {problem}; record for longer, or {fix}", stacklevel=2)
