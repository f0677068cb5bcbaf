"""Check a fitted model on data that its numbers were not fitted to.

A fifth of the data is set aside: bins of a time record's DFT, or else lines of the response. The model is fitted again
to the rest, and must then predict the output at what was set aside. Splitting by frequency also works for a step or a
sweep, which cannot be split in time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from afdr_core.heuristics.poles import spectral_radius
from afdr_core.support.checks import Array
from pipeline.identification.least_squares import refined
from pipeline.identification.sections import Sections
from pipeline.identification.units import Unit
from pipeline.signals.response_estimate import Spectra, from_spectra

_ONE_IN = 5
_FAR_MORE = 3.5  # times its RMS, which noise alone reaches in one bin of 200,000
_PASSES = 3
_NEIGHBOURS = 101  # bins


class Unseen(NamedTuple):
    """The RMS of the prediction's error over that of the output, and how much of it the noise explains, if known."""

    error: float
    noise: float


def unseen_error(unit: Unit, model: Sections) -> Unseen:
    if unit.spectra is not None:
        return _on_the_record(unit, unit.spectra, model)
    # A window makes neighbours share their noise, so runs of lines are set aside if there are many.
    is_aside = np.arange(len(unit.hz)) // (3 if len(unit.hz) >= 200 else 1) % _ONE_IN == 2
    again = _fitted_again(model, replace(unit, is_in_band=unit.is_in_band & ~is_aside))
    is_aside &= unit.is_in_band
    data = unit.response[is_aside]
    noise = np.nan if unit.variance is None else unit.variance[is_aside].sum()
    return _relative(again.response(unit.angles[is_aside]) - data, noise, data)


def _on_the_record(unit: Unit, spectra: Spectra, model: Sections) -> Unseen:
    is_aside, (low, high) = spectra.bins % _ONE_IN == 2, unit.hz[unit.is_in_band][[0, -1]]
    rest = from_spectra(spectra.take(~is_aside))
    hz, response, variance = (np.asarray(each) for each in (rest.hz, rest.response, rest.variance))
    is_used = rest.coherence.any(axis=(1, 2)) & (low <= hz) & (hz <= high)
    seen = replace(unit, hz=hz, response=response, coherence=rest.coherence, variance=variance, is_in_band=is_used)
    again = _fitted_again(model, seen) if is_used.sum() > 2 * model.order else model

    in_band = spectra.take((low <= spectra.bins / spectra.seconds) & (spectra.bins / spectra.seconds <= high))
    angles, is_aside = 2 * np.pi * unit.rig.dt * in_band.bins / spectra.seconds, in_band.bins % _ONE_IN == 2
    misses = in_band.Y - np.einsum("fij,fj->fi", again.response(angles), in_band.U)
    at_hz, noise, largest = in_band.bins / spectra.seconds, np.full(len(angles), np.nan), np.full(len(angles), np.inf)
    if is_used.any():
        noise = np.interp(at_hz, hz[is_used], rest.noise[is_used])
        of_response = np.interp(
            at_hz, unit.hz, np.linalg.norm(again.response(unit.angles) - unit.response, axis=(1, 2))
        )
        # A larger miss than the noise and the response's error can explain is a tone in the disturbance.
        usual_u = median_filter(np.linalg.norm(in_band.U, axis=1), _NEIGHBOURS)  # in closed loop, u has the tone too
        largest = _FAR_MORE * np.sqrt(noise + (of_response * usual_u) ** 2)
    if spectra.has_transient:
        misses = _without_transient(misses, again, angles, ~is_aside, largest)
    if (is_aside & (is_explained := np.linalg.norm(misses, axis=1) <= largest)).any():
        is_aside &= is_explained
    return _relative(misses[is_aside], noise[is_aside].sum(), in_band.Y[is_aside])


def _without_transient(misses: Array, model: Sections, angles: Array, is_seen: Array, largest: Array) -> Array:
    """Fit the unknown states at the record's two ends. Each pass gives less weight to the bins that tones fill."""
    lags = np.exp(-1j * np.outer(angles, np.arange(-1, model.delays.max() + 1)))
    free = np.hstack([*model.poles.fractions(angles), lags])
    free, left = free / np.abs(free).max(axis=0), misses
    for _ in range(_PASSES):
        weights = (is_seen / np.maximum(np.linalg.norm(left, axis=1) / (largest + 1e-300), 1))[:, None]
        left = misses - free @ np.linalg.lstsq(weights * free, weights * misses, rcond=None)[0]
    return left


def _fitted_again(model: Sections, unit: Unit) -> Sections:
    return refined(model, unit.lines, stable=spectral_radius(model.poles.A) <= 1, iterations=40)


@np.errstate(all="ignore")
def _relative(misses: Array, noise: float, data: Array) -> Unseen:
    size = np.linalg.norm(data)
    return Unseen(float(np.linalg.norm(misses) / size), float(np.sqrt(noise) / size))
