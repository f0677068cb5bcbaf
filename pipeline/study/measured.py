"""`measured` in a study file: frequency responses, or time records. docs/measured.md is its reference."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from afdr_core import InputError, Measured
from afdr_core.support import limits
from afdr_core.support.checks import Array, real_array, under
from pipeline.formats.contents import Contents
from pipeline.formats.files import data_path, inside
from pipeline.formats.sample_times import SECONDS
from pipeline.study.data_files import TableChoices, read_file, require_every_row
from pipeline.study.entries import named_entries
from pipeline.study.recordings import Choices, read_recording
from pipeline.study.response_headings import (
    HERTZ,
    FrequencyUnit,
    frequency_units,
    in_hertz,
    names_coherence,
    names_frequency,
    names_result,
)
from pipeline.study.response_tables import Parts, Shape, response_in_table
from pipeline.study.selection import preferred
from pipeline.study.time_records import Estimate, estimated_response
from pipeline.study.validation import check_keys, parse, warn_of_no_effect
from pipeline.study.variables import find, find_one, is_within, last_part, parent
from pipeline.support.display import listing


class _Entry(TableChoices):
    file: Any
    variables: dict[str, str] = Field(default_factory=dict)
    frequency_unit: FrequencyUnit | None = None
    parts: Parts | None = None
    delay: float = Field(0.0, ge=0)
    scale: float = 1.0


class _Records(Choices):
    file: Any
    inputs: list[int | str] = Field(min_length=1, max_length=limits.CHANNELS)
    outputs: list[int | str] = Field(min_length=1, max_length=limits.CHANNELS)
    excitation: list[int | str] | None = None
    period: int | None = Field(None, ge=16)
    segment: int | None = Field(None, ge=16)
    delay: float = Field(0.0, ge=0)
    scale: float = 1.0


_OF_RECORDS = _Records.model_fields.keys() - _Entry.model_fields.keys()


def read_measured(data: Any, shapes: Sequence[Shape], dt: float, folder: Path) -> dict[str, Measured]:
    """Read the responses of a plant. Each has one of these `shapes`, of outputs and inputs."""
    if not isinstance(data, list):
        raise InputError("is not a list; write an entry for each unit, as in `- {name: unit 7, file: frf.npz}`")
    responses = {}
    for place, name, item in named_entries(data, "unit", folder):
        with under(place):
            is_in_time = isinstance(item, dict) and item.keys() & _OF_RECORDS
            responses[name] = (
                _from_records(name, item, dt, folder) if is_in_time else _from_response(item, shapes, dt, folder)
            )
    return responses


def _from_records(name: str, item: Any, dt: float, folder: Path) -> Measured:
    given = parse(_Records, item)
    columns, inputs, outputs = [*given.inputs, *given.outputs], len(given.inputs), len(given.outputs)
    if given.columns is not None:
        raise InputError("does not apply to time records; choose them with `inputs` and `outputs`", "columns")
    if given.period and given.segment:
        raise InputError("does not apply with `period`; remove one of them", "segment")
    if len(given.excitation or given.inputs) != inputs:
        raise InputError(f"lists {len(given.excitation or ())} signals; give one for each input", "excitation")
    if len(set(columns)) < len(columns) or {*(given.excitation or ())} & {*given.outputs}:
        raise InputError("lists a signal twice; give each input and each output its own column", "outputs")
    columns += given.excitation or []
    with under("file"):
        chosen = given.model_copy(update={"columns": columns})
        signals = read_recording(data_path(given.file, folder), len(columns), dt, chosen)
    u, y, d = np.split(signals, [inputs, inputs + outputs], axis=1)
    found = estimated_response(name, u, y, d if given.excitation else None, dt, given.period, given.segment)
    return _corrected(found, given)


def _from_response(item: Any, shapes: Sequence[Shape], dt: float, folder: Path) -> Measured:
    given = parse(_Entry, item)
    with under("variables"):
        check_keys(given.variables, ["frequency", "response"])
    with under("file"), inside(path := data_path(given.file, folder)):
        hz, response, coherence = _read(path, given, _fitting_shape(path, given, shapes, dt), dt)
    if coherence is None or not ((coherence >= 0) & (coherence <= 1.001)).all():
        return _corrected(Measured(hz, response), given)
    return _corrected(Estimate(hz, response, coherence), given)


def _corrected(found: Measured, given: _Entry | _Records) -> Measured:
    """Apply the gain and the latency that the loop has, and the measurement lacks."""
    response, hz = np.asarray(found.response) * given.scale, np.asarray(found.hz)
    if given.delay and response.shape[:1] == hz.shape and response.dtype.kind == "c":  # any other is refused later
        response = (response.T * np.exp(-2j * np.pi * hz * given.delay)).T
    return replace(found, response=response)


def _fitting_shape(path: Path, given: _Entry, shapes: Sequence[Shape], dt: float) -> Shape:
    """Where none fits, the complaint is about the first."""
    for shape in shapes if len(shapes) > 1 else ():
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            if _read(path, given, shape, dt)[1].shape[1:] == shape:
                return shape
    return shapes[0]


def _read(path: Path, given: _Entry, shape: Shape, dt: float) -> tuple[Array, Array, Array | None]:
    """Return the frequencies in Hz, the response, and its coherence if the file has one for each line."""
    contents = read_file(path, given, channels=2, for_tables=("columns", "parts"))
    require_every_row(contents)
    if contents.columns:
        frequency, heading, response, coherence = response_in_table(
            contents.columns, shape, given.columns, given.parts, path
        )
        return in_hertz(frequency.values, frequency.labels, heading, given.frequency_unit, path), response, coherence
    if given.variable is not None and "response" in given.variables:
        warn_of_no_effect(["variable"], "`variables` names the response", path)
    name = _response_name(contents, given, shape)
    values = contents.variables[name]
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iufc" or not values.size:
        raise InputError("holds no array of complex numbers; save the response as one, in a .npz or .mat file", name)
    if parent(name) in contents.objects and last_part(name) == "response":
        warn_of_no_effect(["variables.frequency"] * ("frequency" in given.variables), "an frd has its own", path)
        return *_from_frd(contents.variables, parent(name), given, dt, path), None
    axis = _frequency_name(contents, given, name)
    frequencies = real_array(contents.variables[axis], axis).ravel()
    hz = in_hertz(frequencies, [last_part(axis)], last_part(axis), given.frequency_unit, path)
    return hz, _frequency_first(values, len(hz), shape), _coherence_beside(contents, name, len(hz), shape)


def _coherence_beside(contents: Contents, response: str, count: int, shape: Shape) -> Array | None:
    for name, value in contents.variables.items():
        is_real = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        if is_real and names_coherence(last_part(name)) and parent(name) == parent(response):
            own = value.reshape(-1, 1, 1) if value.size == count else _frequency_first(value, count, shape)
            return own if own.shape in [(count, 1, 1), (count, *shape)] else None
    return None


def _response_name(contents: Contents, given: _Entry, shape: Shape) -> str:
    variables = contents.variables
    if "response" in given.variables:
        return find_one(given.variables["response"], variables, "variables", "response")
    group = "" if given.variable is None else find(given.variable, variables, "variable")
    held = {name: value for name, value in variables.items() if is_within(name, group)}
    responses = [
        name
        for name, value in held.items()
        if isinstance(value, np.ndarray) and (value.dtype.kind == "c" or last_part(name) == "response")
    ]
    fitting = [name for name in responses if held[name].size == max(held[name].shape, default=1) * math.prod(shape)]
    if len(choices := preferred(contents, fitting or responses)) == 1:
        return choices[0]
    if choices:
        raise InputError(f"holds {len(choices)} responses; choose with `variable:` and one of {listing(choices)}")
    raise InputError(f"holds {listing(held)}, but no complex array; save `hz` and a complex `response`")


def _frequency_name(contents: Contents, given: _Entry, response: str) -> str:
    """Look for a vector that could be the response's frequencies, first near it and then anywhere."""
    variables = contents.variables
    if "frequency" in given.variables:
        return find_one(given.variables["frequency"], variables, "variables", "frequency")
    lengths = set(np.shape(variables[response])) - {1}
    vectors = [
        name
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and name != response
        if value.size in lengths and value.size == max(value.shape) and _could_be_frequencies(last_part(name), value)
    ]
    beside = [name for name in vectors if parent(name) == parent(response)]
    if beside and not any(names_frequency(last_part(name)) for name in beside):
        above = [name for name in vectors if is_within(response, parent(name)) and names_frequency(last_part(name))]
        beside = above + beside
    vectors = beside or vectors
    known = {
        name: variables[name].ravel() * HERTZ[unit] for name in vectors for unit in frequency_units(last_part(name))
    }
    if known and all(np.allclose(each, next(iter(known.values())), atol=0) for each in known.values()):
        return next(iter(known))
    if len(vectors) == 1:
        return vectors[0]
    if not vectors:
        raise InputError(f"has no vector of frequencies as long as {response}; save one beside it, called `hz`")
    raise InputError(
        f"has {len(vectors)} vectors as long as {response} ({listing(vectors)}); "
        f"name the frequencies beside `file`, as in `variables: {{frequency: {vectors[0]}}}`"
    )


def _could_be_frequencies(name: str, values: Array) -> bool:
    return names_frequency(name) or not (names_result(name) or (values < 0).any())


def _frequency_first(response: Array, count: int, shape: Shape) -> Array:
    """Put the frequency first. MATLAB and python-control put it last."""
    if response.shape == (*shape, count) and response.shape != (count, *shape):
        return np.moveaxis(response, -1, 0)
    if 1 in shape and response.size == count * math.prod(shape) and count in response.shape:
        return np.moveaxis(response, response.shape.index(count), 0).reshape(count, *shape)
    return response


def _from_frd(variables: dict[str, Any], name: str, given: _Entry, dt: float, path: Path) -> tuple[Array, Array]:
    """Read MATLAB's frd object, with its units and its delays."""
    own = {last_part(key): value for key, value in variables.items() if parent(key) == name and np.size(value)}
    if (time_unit := SECONDS.get(own.get("TimeUnit", "seconds"))) is None:
        raise InputError(f"has its time in {own['TimeUnit']}; convert it to seconds (in MATLAB: chgTimeUnit)", name)
    frequencies = real_array(own["frequency"], name).ravel()
    if "FreqUnits" in own:  # older releases keep the unit with the numbers
        hz = in_hertz(frequencies, [own["FreqUnits"]], own["FreqUnits"], given.frequency_unit, path)
    else:  # newer ones store rad/TimeUnit, whichever unit they show
        hz, shown = frequencies / time_unit * HERTZ["rad_per_s"], own.get("FrequencyUnit", "rad/TimeUnit")
        if given.frequency_unit not in (None, "rad_per_s", *frequency_units(shown)):
            raise InputError(
                f"has its frequencies in {shown}, but frequency_unit is {given.frequency_unit}; remove that key", name
            )

    sample_time = float(own["Ts"].item()) * time_unit
    if sample_time > 0 and not math.isclose(sample_time, dt, rel_tol=1e-6):
        raise InputError(f"has the sample time {sample_time:.9g} s, but dt is {dt:.9g} s; set Ts to 0 or to dt", name)
    delays = own.get("IODelay", 0) + np.ravel(own.get("InputDelay", 0)) + np.reshape(own.get("OutputDelay", 0), (-1, 1))
    seconds = delays * (dt if sample_time else time_unit)
    response = np.moveaxis(np.atleast_3d(own["response"]), -1, 0)
    return hz, response * np.exp(-2j * np.pi * hz[:, None, None] * seconds)
