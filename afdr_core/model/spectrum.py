"""Gaussian noise with a given power spectral density: white noise through an FIR filter that has that density."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, real_array, refusal
from afdr_core.support.frozen import freeze
from afdr_core.support.reprs import settings_repr

_FEWEST_TAPS, _MOST_TAPS = 2**8, 2**17
_FEWEST_LINES_OF_AN_FFT = 10


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Stationary Gaussian noise, stated by its power spectral density. Its channels are independent.

    Ten or more evenly spaced lines, as from an FFT, are joined straight, which keeps the power of each.
    Any others are joined on log-log axes, as a specification is. There is no power outside them.

    Parameters
    ----------
    hz : array_like of shape (frequencies,)
        Rising frequencies in Hz.
    psd : array_like of shape (frequencies,) or (frequencies, n_d)
        The one-sided density, in the square of the disturbance's unit per Hz. A vector serves every channel.

    Examples
    --------
    A density of 0.01 over 25 Hz has a standard deviation of 0.5:

    >>> from dataclasses import replace
    >>> from afdr_core import Disturbance, Spectrum
    >>> from pipeline import load_study, run
    >>> noise = Disturbance(spectrum=Spectrum(hz=[5, 30], psd=[0.01, 0.01]), closed_loop=True)
    >>> study = replace(load_study(), name="floor", disturbance=noise, delta=[0], samples=20)
    >>> print(run(study, progress=False).to_pandas().query("arm == 'baseline'").std_after.mean().round(1))
    0.5
    """

    hz: ArrayLike
    psd: ArrayLike

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)


def validated(spectrum: Spectrum, channels: int, dt: float) -> Spectrum:
    """Return `spectrum` as arrays, with a column for each channel."""
    if not isinstance(spectrum, Spectrum):
        raise refusal(spectrum, "give a Spectrum(hz, psd)")
    hz, psd = real_array(spectrum.hz, "hz"), real_array(spectrum.psd, "psd")
    if hz.ndim != 1 or not 2 <= len(hz) <= limits.SPECTRUM_LINES or hz[0] < 0 or (np.diff(hz) <= 0).any():
        fix = f"give 2 to {limits.SPECTRUM_LINES:,} that rise, from 0 or above: one side of the spectrum"
        raise InputError(f"has frequencies that cannot be used; {fix}")
    if psd.shape not in [hz.shape, (len(hz), 1), (len(hz), channels)]:
        raise InputError(f"has shape {psd.shape}; give {hz.shape}, or {(len(hz), channels)} for each channel", "psd")
    if psd.min() < 0:
        raise InputError(f"has a negative density, {psd.min():g}; give it on a linear scale, not in dB")
    spectrum = Spectrum(hz, np.array(np.broadcast_to(psd.reshape(len(hz), -1), (len(hz), channels))))
    below, above = _powers_between(spectrum, np.array([0, 0.5 / dt, max(hz[-1], 1 / dt)]))
    if not below.any():
        raise InputError(f"has no power below the Nyquist frequency, {0.5 / dt:g} Hz; check its numbers and units")
    if (share := np.max(above / np.maximum(below + above, np.finfo(float).tiny))) > 0.01:
        problem = f"{share:.0%} of its power is above the Nyquist frequency, {0.5 / dt:g} Hz, and is left out"
        warnings.warn(f"disturbance.spectrum: {problem}. A sensor with no filter would see it, aliased", stacklevel=2)
    return spectrum


def shaping_taps(spectrum: Spectrum, steps: int, dt: float) -> Array:
    """Return the filter, as (taps, channels). It is long enough to show all that a run of `steps` can resolve."""
    length = int(np.clip(2 ** math.ceil(math.log2(4 * steps)), _FEWEST_TAPS, _MOST_TAPS))
    edges = np.clip(np.arange(length // 2 + 2) - 0.5, 0, length / 2) / (length * dt)
    powers = _powers_between(spectrum, edges)
    centred = np.fft.fftshift(np.fft.irfft(np.sqrt(powers / np.diff(edges)[:, None]), axis=0), axes=0)
    taps = centred * np.sin(np.pi * np.arange(length) / length)[:, None] ** 2  # without a window, a peak would leak
    return taps * np.sqrt(powers.sum(axis=0) / np.maximum(np.sum(taps**2, axis=0), np.finfo(float).tiny))


def _powers_between(spectrum: Spectrum, edges: Array) -> Array:
    """Integrate a validated spectrum from each edge to the next, exactly."""
    hz, psd = np.asarray(spectrum.hz), np.asarray(spectrum.psd)
    points = np.union1d(hz, np.clip(edges, hz[0], hz[-1]))
    low, high, line = points[:-1, None], points[1:, None], np.searchsorted(hz, points[:-1], side="right") - 1
    f0, f1, p0, p1 = hz[line, None], hz[line + 1, None], psd[line], psd[line + 1]
    areas = (high - low) * (p0 + (p1 - p0) * ((low + high) / 2 - f0) / (f1 - f0))
    if len(hz) < _FEWEST_LINES_OF_AN_FFT or np.diff(hz).max() > 2 * np.diff(hz).min():
        from scipy.special import exprel  # slow to import

        with np.errstate(all="ignore"):  # a power law cannot reach 0, on either axis
            slope, span = np.log(p1 / p0) / np.log(f1 / f0), np.log(high / low)
            curved = p0 * (low / f0) ** slope * low * span * exprel((slope + 1) * span)
        areas = np.where(np.isfinite(curved) & (f0 * p0 * p1 > 0), curved, areas)
    powers = np.zeros((len(edges) + 1, psd.shape[1]))
    np.add.at(powers, np.searchsorted(edges, points[:-1], side="right"), areas)
    return powers[1:-1]


class ShapedNoise:
    """One endless record, by overlap-save. Its blocks are fixed, so the numbers do not depend on how it is read."""

    def __init__(self, transform: Array, generator: np.random.Generator) -> None:
        """`transform` is the real FFT of the taps, at twice their length."""
        self._transform, self._generator = transform, generator
        self._white = generator.standard_normal((len(transform) - 1, transform.shape[1]))  # so it starts stationary
        self._unread = self._white[:0]

    def read(self, steps: int) -> Array:
        while len(self._unread) < steps:
            both = np.concatenate([self._white, self._generator.standard_normal(self._white.shape)])
            self._white = both[len(self._white) :]
            block = np.fft.irfft(self._transform * np.fft.rfft(both, axis=0), axis=0)[len(self._white) :]
            self._unread = np.concatenate([self._unread, block])
        piece, self._unread = self._unread[:steps], self._unread[steps:]
        return piece
