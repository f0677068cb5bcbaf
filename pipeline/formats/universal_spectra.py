"""Turn the PSDs and auto spectra of a universal file into power spectral densities."""

from typing import Any, NamedTuple

import numpy as np

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.densities import measure_of

PSD, AUTO_SPECTRUM = 9, 2  # function types
# The codes of data set 1858, which qualifies the function after it.
_BANDWIDTHS = {1: 1.5, 2: 1.5}  # Hann's window lets noise into each line from this many lines
_TO_MEAN_SQUARE = {1: 2.0, 2: 0.5, 3: 1.0}  # from a half peak, a peak and an RMS value, each squared
_SQUARED, _PER_HERTZ, _ENERGY = 1, 2, 3


class Density(NamedTuple):
    values: Array  # in units² per Hz, unless `is_per_line`
    is_per_line: bool = False  # so that it is still to be divided by the spacing of the lines in Hz
    assumption: str = ""


def density(function: dict[str, Any]) -> Density:
    """`function` is a data set 58, with the fields of its data set 1858 if it has one."""
    unit, below = (function[f"{side}_axis_units_lab"].strip() for side in ("ordinate", "orddenom"))
    values, method = function["data"], function.get("normalization_method")
    if np.abs(values.imag).max() > 1e-6 * np.abs(values).max():
        raise InputError("is complex, so it is no auto spectrum; export the PSD")
    if function.get("octave_format") or function.get("weighting_type") or method == _ENERGY:
        raise InputError("is weighted, in octave bands or an energy density; export a plain, linear PSD")
    is_whole = below.lower() in ("", "none") or "hz" in unit.lower()
    measure = measure_of(unit if is_whole else f"{unit}/{below}")
    scale = _TO_MEAN_SQUARE.get(function.get("amplitude_units", 0))
    power = values.real * (scale or 1.0)
    if measure == "asd":
        return Density(power * np.abs(values))
    if function["func_type"] == PSD or method == _PER_HERTZ or measure in ("psd", "per_hz"):
        return Density(power)
    if not function["abscissa_spacing"]:
        raise InputError("is an auto spectrum on uneven lines, which gives no density; export the PSD")
    is_squared = method == _SQUARED or measure == "power"
    if not is_squared and measure != "none":
        raise InputError(f"is an auto spectrum in {unit}, which could be an amplitude or its square; export the PSD")
    if (window := function.get("window_type", 0)) and window not in _BANDWIDTHS:
        raise InputError("is an auto spectrum whose window has no known bandwidth; export the PSD")
    assumed = ["squared RMS values"] * (not scale or not is_squared) + ["a Hann window"] * (not window)
    return Density(power / _BANDWIDTHS[window or 1], is_per_line=True, assumption=" and ".join(assumed))
