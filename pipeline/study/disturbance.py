"""`disturbance` in a study file. docs/study-file.md is its reference."""

import re
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from afdr_core import Chirp, Disturbance, FrequencyStep, InputError, Order, Rotation, Spectrum, Tone
from afdr_core.model.disturbance import TERMS, per_channel, validated
from afdr_core.model.rotation import unwrapped
from afdr_core.support.checks import Array, under
from pipeline.formats.contents import Column
from pipeline.formats.densities import measure_of
from pipeline.formats.files import data_path, inside
from pipeline.study import clocks
from pipeline.study.data_files import TableChoices, read_file, require_every_row
from pipeline.study.entries import named_entries
from pipeline.study.recordings import (
    Choices,
    as_table,
    column_listing,
    first_fault,
    pick_column,
    read_recording,
    warn_of_shifted_names,
)
from pipeline.study.response_headings import FrequencyUnit, in_hertz, names_frequency_axis, own_headings, words
from pipeline.study.systems import SystemData, read_system
from pipeline.study.validation import (
    File,
    Holds,
    Numbers,
    Section,
    build,
    check_keys,
    list_of,
    mapping,
    named,
    parse,
    read_each,
    section_for,
    warn_of_no_effect,
)

# ---- A spectrum ----

_UNIT = re.compile(r"[(\[]([kmµμun]?(V|m|g|Pa|N|rad|A))(?![^\W\d²]|-)")  # as against a name in brackets


class _Points(Section):
    hz: list[float]
    psd: Numbers


class _SpectrumFile(TableChoices):
    file: File
    kind: Literal["asd", "psd"] | None = None
    frequency_unit: FrequencyUnit | None = None
    scale: float | list[float] = 1.0


def read_spectrum(data: Any, channels: int, folder: Path) -> Spectrum:
    if mapping(data, ", as in `{file: floor.csv, kind: asd}`").keys() & _Points.model_fields.keys():
        return Spectrum(**dict(parse(_Points, data)))
    given = parse(_SpectrumFile, data)
    if given.kind is None:
        raise InputError("is missing; write asd for a density in units per √Hz, or psd for units² per Hz", "kind")
    with under("file"), inside(path := data_path(given.file, folder)):
        hz, density = _densities_in(path, given, channels)
    power = density**2 if given.kind == "asd" else density
    return Spectrum(hz, power * per_channel(given.scale, channels, "scale") ** 2)


def _densities_in(path: Path, given: _SpectrumFile, channels: int) -> tuple[Array, Array]:
    contents = read_file(path, given, channels + 1, wants_spectrum=True)
    require_every_row(contents)
    columns = contents.columns or as_table(contents, given.variable, channels).columns
    used = _frequency_first(columns, given, channels, path)
    if len({len(column.values) for column in used}) > 1:
        raise InputError("holds arrays of different lengths; give a density for each frequency, and choose `columns`")
    (frequency, *densities), (axis, *headings) = used, own_headings(used)
    for column in used:
        if not np.isfinite(column.values).all():
            raise InputError(column.fault or f"has NaN or infinity in {column.origin or 'a column'}; give numbers")
    for column, heading in zip(densities, headings, strict=True):
        _check_density(column, heading, given, path)
    hz = in_hertz(frequency.values, frequency.labels, axis, given.frequency_unit, path)
    order = np.argsort(hz, kind="stable")
    spacing = np.ptp(hz) / max(len(hz) - 1, 1)
    return hz[order], np.column_stack([each.values / (spacing if each.is_per_line else 1) for each in densities])[order]


def _frequency_first(columns: list[Column], given: _SpectrumFile, channels: int, path: Path) -> list[Column]:
    """Return the frequencies, and then one density or one for each channel. `columns` need not list the first."""
    axes = [each for each in columns if any(map(names_frequency_axis, each.labels[-2:]))]
    usable = [each for each in columns if not clocks.is_aside(each)]
    axis = next(iter(axes + usable), columns[0])
    chosen = [columns[pick_column(columns, each, path)] for each in given.columns or ()]
    if len(chosen) == channels + 1:
        return chosen
    densities = [each for each in chosen or usable if each is not axis]
    if len(densities) not in (1, channels):
        raise InputError(
            f"needs the frequency, and one density for all channels or one for each of the {channels}; "
            f"choose with `columns: [name or number, …]` among {column_listing(columns)}{first_fault(columns)}"
        )
    warn_of_shifted_names([] if chosen else [axis, *densities], path)
    return [axis, *densities]


def _check_density(column: Column, heading: str, given: _SpectrumFile, path: Path) -> None:
    """Check that a column is the kind of density that the study says.

    Only a unit tells which density it is: ASD also stands for acceleration spectral density, in g²/Hz.
    """
    if column.values.min() < 0:
        raise InputError(f"has a density that is negative or in dB ({heading or 'no heading'}); give it as linear")
    try:
        measure = measure_of(heading)
    except InputError as error:
        raise InputError(f"has a density that {error.problem}") from None
    said = measure if measure in ("asd", "psd") else "psd" if "psd" in words(heading) else given.kind
    if said != given.kind:
        raise InputError(f"has the heading {heading!r}, but kind is {given.kind}; write `kind: {said}`, or correct it")
    has_unit = _UNIT.search(heading) and measure in ("power", "amplitude")
    if (has_unit and not words(heading) & {"asd", "psd", "density"}) or (measure, said) == ("per_hz", "asd"):
        unit = "per √Hz" if said == "asd" else "squared and per Hz"
        doubt = f"the unit in {heading!r} is not {unit}, but the numbers are read so, as kind is {said}"
        warnings.warn(f"{path}: {doubt}; correct the heading, or export the density", stacklevel=2)


# ---- The disturbance ----

_FEWEST_FOR_A_TREND = 8  # samples
_RAMP = 20  # times the variance of the rest, from which a straight line is pointed out


class _Disturbance(Choices):
    documented_by = Disturbance

    tones: list[Annotated[Any, Holds("tone", lambda: section_for(Tone))]] = Field(default_factory=list)
    chirps: list[Annotated[Any, Holds("chirp", lambda: section_for(Chirp))]] = Field(default_factory=list)
    frequency_steps: list[Annotated[Any, Holds("step", lambda: section_for(FrequencyStep))]] = Field(
        default_factory=list
    )
    noise_std: float | list[float] = 0.0
    noise_filter: SystemData = None
    spectrum: Annotated[Any, Holds("spectrum", lambda: _Points | _SpectrumFile)] = None
    shared_noise: bool = False
    file: str | None = Field(None, description="A recording, with a column for each output.")
    scale: float | list[float] | None = None
    resample: bool = False
    detrend: bool | None = None
    repeat: bool = False
    closed_loop: bool | None = None
    rotation: Annotated[Any, Holds("rotation", lambda: _Speed | _Angle)] = None
    orders: list[Annotated[Any, Holds("order", lambda: section_for(Order))]] = Field(default_factory=list)
    per_turn: Annotated[Any, Holds("map", lambda: _Map)] = None


DisturbanceData = Annotated[Any, Holds("disturbance", lambda: _Disturbance)]
ScenariosData = Annotated[Any, Holds("scenarios", lambda: list_of(named(_Scenario)))]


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
    with under("orders"):
        parts["orders"] = read_each(given.orders, partial(build, Order))
    with under("rotation"):
        parts["rotation"] = None if given.rotation is None else _rotation(given.rotation, steps, dt, folder)
    with under("per_turn"):
        parts["per_turn"] = None if given.per_turn is None else _map(given.per_turn, channels, dt, folder)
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


# ---- A shaft ----


class _Speed(Section):
    hz: float | None = None
    start_hz: float | None = None
    end_hz: float | None = None


class _Angle(Choices):
    file: str
    scale: float = 1.0
    resample: bool = False


class _Map(Choices):
    file: str
    scale: float | list[float] = 1.0


def _rotation(data: Any, steps: int, dt: float, folder: Path) -> Rotation:
    if "file" not in mapping(data, ", as in `{hz: 50}`"):
        check_keys(data, [*_Speed.model_fields, "file"])
        return Rotation(**dict(parse(_Speed, data)))
    given, mean_speed = parse(_Angle, data), 0.0

    def prepare(signal: Array, times: Array, rows: int) -> Array:
        """A resampler would ring at the ends of a ramp, so it gets only what is left beside the mean speed."""
        nonlocal mean_speed
        turns = unwrapped(given.scale * signal.ravel())
        mean_speed = (turns[-1] - turns[0]) / np.ptp(times) if given.resample and np.ptp(times) else 0.0
        return (turns - mean_speed * (times - times[0]))[:, None]

    with under("file"):
        rest = read_recording(
            data_path(given.file, folder), 1, dt, given, steps, resample=given.resample, prepare=prepare
        )
        if len(rest) < steps:
            raise InputError(f"{given.file} has {len(rest):,} samples and the run needs {steps:,}; lower `duration`")
    return Rotation(angle=rest.ravel() + mean_speed * dt * np.arange(len(rest)))


def _map(data: Any, channels: int, dt: float, folder: Path) -> Array:
    given = parse(_Map, mapping(data, ", as in `{file: map.npy}`"))
    with under("file"):
        values = read_recording(data_path(given.file, folder), channels, dt, given, is_one_turn=True)
    return values * per_channel(given.scale, channels, "scale")


# ---- Scenarios ----


class _Scenario(Section):
    disturbance: DisturbanceData


def read_scenarios(data: Any, channels: int, steps: int, dt: float, folder: Path) -> dict[str, Disturbance]:
    """Return the disturbances by name. Each is checked here, so that an error gets its entry's place in the file."""
    if not isinstance(data, list) or not data:
        raise InputError("must list at least one, as in `[{name: idle, disturbance: {noise_std: 0.02}}]`")
    found = {}
    for place, name, entry in named_entries(data, "scenario", folder):
        with under(place):
            check_keys(entry, ["name", "disturbance"])
            given = parse(_Scenario, entry).disturbance
            with under("disturbance"):
                found[name] = read_disturbance(given, channels, steps, dt, folder)
                try:
                    with warnings.catch_warnings(action="ignore"):  # the plan gives them
                        validated(found[name], channels, steps, dt)
                except InputError as error:
                    if error.key[:1] == ("recording",):
                        error.key, error.problem = ("file",), f"{given['file']} {error.problem}"
                    raise
    return found
