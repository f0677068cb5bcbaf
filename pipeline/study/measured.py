"""`measured` in a study file: frequency responses in arrays or tables. docs/measured.md is its reference."""

import math
import re
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from afdr_core import InputError, Measured
from afdr_core.support.checks import Array, real_array, under
from pipeline.formats.contents import Contents, Hints, Unreadable
from pipeline.formats.files import data_path, inside
from pipeline.formats.kinds import read_data
from pipeline.formats.sample_times import SECONDS
from pipeline.study.entries import named_entries
from pipeline.study.response_tables import Parts, Shape, response_in_table
from pipeline.study.validation import Section, check_keys, parse
from pipeline.study.variables import find, find_one, is_within, last_part, listing, parent

_HERTZ = {"hz": 1.0, "khz": 1e3, "rad_per_s": 1 / (2 * math.pi)}
_UNIT_NAMES = {
    "hz": r"(?<![a-z])(hz|hertz)(?![a-z])|(?-i:[a-z][a-jln-z]Hz)",  # FreqHz, but not mHz
    "khz": r"khz(?![a-z])",
    "rad_per_s": r"((?<![a-z])r|(?-i:R))ad(ians?)?[ _]?(/|per)?[ _]?s(ec(ond)?)?(?![a-z])",
}
# A setting in a title, and the unit of a spectral density.
_NO_AXIS = re.compile(r"\d\s*k?hz|(per|/|rt|√)[ _]?(sq)?(rt|root)?[ _]?hz", re.IGNORECASE)


class _Entry(Section):
    file: Any
    variable: str | None = None
    variables: dict[str, str] = Field(default_factory=dict)
    columns: list[int | str] | None = None
    decimal: Literal[".", ","] | None = None
    frequency_unit: Literal["hz", "khz", "rad_per_s"] | None = None
    parts: Parts | None = None
    scale: float = 1.0


def read_measured(data: Any, shape: Shape, dt: float, folder: Path) -> dict[str, Measured]:
    """Read the responses of a plant with these outputs and inputs."""
    if not isinstance(data, list):
        raise InputError("is not a list; write an entry for each unit, as in `- {name: unit 7, file: frf.npz}`")
    responses = {}
    for place, name, item in named_entries(data, "unit", folder):
        with under(place):
            given = parse(_Entry, item)
            with under("variables"):
                check_keys(given.variables, ["frequency", "response"])
            with under("file"), inside(path := data_path(given.file, folder)):
                hz, response = _read(path, given, shape, dt)
        responses[name] = Measured(hz, response * given.scale)
    return responses


def _read(path: Path, given: _Entry, shape: Shape, dt: float) -> tuple[Array, Array]:
    contents = read_data(path, Hints(channels=2, decimal=given.decimal, sheet=given.variable))
    if contents.break_off is not None:
        raise contents.break_off
    for doubt in contents.doubts:
        warnings.warn(doubt.message, stacklevel=2)
    if contents.columns:
        frequency, response = response_in_table(contents.columns, shape, given.columns, given.parts, path)
        return _in_hertz(frequency.values, " ".join(frequency.labels), given), response
    name = _response_name(contents, given, shape)
    values = contents.variables[name]
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iufc" or not values.size:
        raise InputError("holds no array of complex numbers; save the response as one, in a .npz or .mat file", name)
    if parent(name) in contents.objects and last_part(name) == "response":
        return _from_frd(contents.variables, parent(name), given, dt)
    axis = _frequency_name(contents, given, name)
    frequencies = real_array(contents.variables[axis], axis).ravel()
    return _in_hertz(frequencies, last_part(axis), given), _by_line(values, len(frequencies), shape)


def _units_in(label: str) -> list[str]:
    label = _NO_AXIS.sub(" ", re.sub(r"(?i)^(f|freq\w*)\s*/", "", label))  # f/Hz is a frequency
    return [unit for unit, pattern in _UNIT_NAMES.items() if re.search(pattern, label, re.IGNORECASE)]


def _in_hertz(frequencies: Array, label: str, given: _Entry) -> Array:
    if not frequencies.size:
        raise InputError("holds no frequencies; save one for each value of the response")
    named = _units_in(label)
    if not (unit := given.frequency_unit or (named[0] if len(named) == 1 else None)):
        raise InputError(
            f"does not say the unit of its frequencies ({label or 'no heading'}: {frequencies.min():.6g} to "
            f"{frequencies.max():.6g}); beside `file`, add `frequency_unit: hz`, or khz, or rad_per_s"
        )
    if named and unit not in named:
        raise InputError(f"calls its frequencies {label!r}, but frequency_unit is {unit}; remove or correct that key")
    return frequencies * _HERTZ[unit]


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
    if len(choices := fitting or responses) == 1:
        return choices[0]
    if choices:
        raise InputError(f"holds {len(choices)} responses; choose with `variable:` and one of {listing(choices)}")
    for name, value in held.items():
        if isinstance(value, Unreadable):
            raise InputError(f"{name} is a MATLAB object that afdr does not read ({value.kind}); save frd(sys) instead")
    raise InputError(f"holds {listing(held)}, but no complex array; save `hz` and a complex `response`")


def _frequency_name(contents: Contents, given: _Entry, response: str) -> str:
    """Look for a real vector that is as long as the response, first beside it and then anywhere."""
    variables = contents.variables
    if "frequency" in given.variables:
        return find_one(given.variables["frequency"], variables, "variables", "frequency")
    lengths = set(np.shape(variables[response])) - {1}
    vectors = [
        name
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and name != response
        if value.size in lengths and value.size == max(value.shape)
    ]
    vectors = [name for name in vectors if parent(name) == parent(response)] or vectors
    in_hertz = {name: variables[name].ravel() * _HERTZ[unit] for name in vectors for unit in _units_in(last_part(name))}
    if in_hertz and all(np.allclose(each, next(iter(in_hertz.values())), atol=0) for each in in_hertz.values()):
        return next(iter(in_hertz))
    if len(vectors) == 1:
        return vectors[0]
    if not vectors:
        raise InputError(f"has no vector of frequencies as long as {response}; save one beside it, called `hz`")
    raise InputError(
        f"has {len(vectors)} vectors as long as {response} ({listing(vectors)}); "
        f"name the frequencies beside `file`, as in `variables: {{frequency: {vectors[0]}}}`"
    )


def _by_line(response: Array, lines: int, shape: Shape) -> Array:
    """Put the frequency first. MATLAB and python-control put it last."""
    if response.shape == (*shape, lines) and response.shape != (lines, *shape):
        return np.moveaxis(response, -1, 0)
    if 1 in shape and response.size == lines * math.prod(shape) and lines in response.shape:
        return np.moveaxis(response, response.shape.index(lines), 0).reshape(lines, *shape)
    return response


def _from_frd(variables: dict[str, Any], name: str, given: _Entry, dt: float) -> tuple[Array, Array]:
    """Read MATLAB's frd object, with its units and its delays."""
    own = {last_part(key): value for key, value in variables.items() if parent(key) == name and np.size(value)}
    if (time_unit := SECONDS.get(own.get("TimeUnit", "seconds"))) is None:
        raise InputError(f"has its time in {own['TimeUnit']}; convert it to seconds (in MATLAB: chgTimeUnit)", name)
    frequencies = real_array(own["frequency"], name).ravel()
    if "FreqUnits" in own:  # older releases keep the unit with the numbers
        hz = _in_hertz(frequencies, own["FreqUnits"], given)
    elif own.get("FrequencyUnit", "rad/TimeUnit") == "rad/TimeUnit":
        hz = _in_hertz(frequencies / time_unit, "rad/s", given)
    else:  # newer ones keep the unit that is shown, which need not be the one that is stored
        hz = _in_hertz(frequencies, "as stored, which may not be as MATLAB shows them", given)

    sample_time = float(own["Ts"].item()) * time_unit
    if sample_time > 0 and not math.isclose(sample_time, dt, rel_tol=1e-6):
        raise InputError(f"has the sample time {sample_time:.9g} s, but dt is {dt:.9g} s; set Ts to 0 or to dt", name)
    delays = own.get("IODelay", 0) + np.ravel(own.get("InputDelay", 0)) + np.reshape(own.get("OutputDelay", 0), (-1, 1))
    seconds = delays * (dt if sample_time else time_unit)
    response = np.moveaxis(np.atleast_3d(own["response"]), -1, 0)
    return hz, response * np.exp(-2j * np.pi * hz[:, None, None] * seconds)
