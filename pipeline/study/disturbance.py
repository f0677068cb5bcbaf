"""`disturbance` in a study file. docs/study-file.md is its reference."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from afdr_core import Disturbance, InputError
from afdr_core.model.disturbance import TERMS, per_channel
from afdr_core.support.checks import Array, under
from pipeline.formats.files import data_path
from pipeline.study.recordings import Choices, read_recording
from pipeline.study.spectra import read_spectrum
from pipeline.study.systems import read_system
from pipeline.study.validation import build, parse, read_each, warn_of_no_effect

_FEWEST_FOR_A_TREND = 8  # samples
_RAMP = 20  # times the variance of the rest, from which a straight line is pointed out


class _Disturbance(Choices):
    tones: list[Any] = Field(default_factory=list)
    chirps: list[Any] = Field(default_factory=list)
    frequency_steps: list[Any] = Field(default_factory=list)
    noise_std: float | list[float] = 0.0
    noise_filter: Any = None
    spectrum: Any = None
    shared_noise: bool = False
    file: str | None = None
    scale: float | list[float] | None = None
    resample: bool = False
    detrend: bool | None = None
    repeat: bool = False
    closed_loop: bool | None = None


def read_disturbance(data: Any, channels: int, steps: int, dt: float, folder: Path) -> Disturbance:
    given, parts = parse(_Disturbance, data), dict[str, Any]()
    for name, term in TERMS.items():
        with under(name):
            parts[name] = read_each(getattr(given, name), partial(build, term))
    if given.file is not None:
        with under("file"):
            path, needed = data_path(given.file, folder), None if given.repeat else steps
            prepare = partial(_detrended, detrend=given.detrend, path=path)
            recording = read_recording(path, channels, dt, given, needed, resample=given.resample, prepare=prepare)
        parts["recording"] = recording * per_channel(1 if given.scale is None else given.scale, channels, "scale")
    elif stray := given.model_fields_set & {*Choices.model_fields, "scale", "resample", "detrend"}:
        raise InputError(f"is missing, but `{min(stray)}` applies to a recording; add `file`, or remove that", "file")
    if given.noise_filter is not None:
        with under("noise_filter"):
            parts["noise_filter"] = read_system(given.noise_filter, dt, folder)
    if given.spectrum is not None:
        with under("spectrum"):
            parts["spectrum"] = read_spectrum(given.spectrum, channels, folder)
    elif given.shared_noise and not np.any(given.noise_std):
        warn_of_no_effect(["disturbance.shared_noise"], "there is no noise", fix="set `noise_std`")
    return Disturbance(**parts, **given.model_dump(include={"repeat", "noise_std", "shared_noise", "closed_loop"}))


def _detrended(signal: Array, times: Array, rows: int, detrend: bool | None, path: Path) -> Array:
    """Take off the straight line that best fits the first `rows`. If `detrend` is left open, only warn of a ramp."""
    if detrend is False or rows < _FEWEST_FOR_A_TREND or not (times[:rows] > times[0]).any():
        return signal
    elapsed, mean = times - times[:rows].mean(), signal[:rows].mean(axis=0)
    slopes = elapsed[:rows] @ (signal[:rows] - mean) / (elapsed[:rows] @ elapsed[:rows])
    if detrend:
        return signal - mean - np.outer(elapsed, slopes)
    of_line = slopes**2 * elapsed[:rows].var()
    for channel in np.flatnonzero(of_line > _RAMP * np.abs(signal[:rows].var(axis=0) - of_line))[:1]:
        warnings.warn(
            f"{path}: signal {channel + 1} ramps by {slopes[channel]:.3g} a second, like a position and not "
            "like an error. Beside `file`, add `detrend: true` to take that off, or `detrend: false` to keep it",
            stacklevel=2,
        )
    return signal
