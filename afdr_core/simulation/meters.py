"""Meters: the RMS or the peak of a signal, in a band and over a window. Both loops keep them as a run goes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afdr_core.support.checks import Array

_ORDER = 8  # of each edge, which is Butterworth's
_SETTLING = 20  # periods of a band's `resolution_hz`, over which its filter's start dies out


@dataclass(frozen=True, kw_only=True)
class Meter:
    signal: str  # y, z, or u for the plant's input
    is_peak: bool
    is_settled: bool  # whether it covers only the later half of the time from the switch-on
    dt: float
    band_hz: tuple[float, float] = (0.0, math.inf)

    @property
    def edges(self) -> list[float]:
        """The ends of the band that lie between 0 and the Nyquist frequency."""
        return [hz for hz in self.band_hz if 0 < hz < 0.5 / self.dt]

    @property
    def resolution_hz(self) -> float:
        """The narrowest of the band, and of what it leaves out on either side."""
        return float(np.diff([0, *self.edges, 0.5 / self.dt]).min())

    @cached_property
    def sections(self) -> Array:
        """The band's filter, as SciPy's second-order sections."""
        if not self.edges:
            return np.zeros((0, 6))
        from scipy.signal import butter  # slow to import

        kind = "bandpass" if len(self.edges) == 2 else "highpass" if self.band_hz[0] else "lowpass"
        return butter(_ORDER, np.squeeze(self.edges), kind, fs=1 / self.dt, output="sos")

    def steps(self, switch_on: int, halfway: int) -> tuple[int, int]:
        """Return the steps from which the filter runs, and from which its output counts."""
        start = halfway if self.is_settled else switch_on
        settling = math.ceil(_SETTLING / (self.resolution_hz * self.dt)) if self.edges else 0
        return max(start - settling, 0), start

    def of(self, signal: Array, switch_on: int, halfway: int) -> float:
        """Measure a whole signal, of shape (steps, channels)."""
        first, start = self.steps(switch_on, halfway)
        if self.edges:
            from scipy.signal import sosfilt  # slow to import

            signal = np.vstack([signal[:first], sosfilt(self.sections, signal[first:], axis=0)])
        return float(np.abs(signal[start:]).max() if self.is_peak else np.sqrt(np.mean(signal[start:] ** 2)))
