"""`measured` in a study file: frequency responses, or time records. docs/measured.md is its reference."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import Field

from afdr_core import InputError, Measured
from afdr_core.support import limits
from afdr_core.support.checks import Array, real_array, under
from pipeline.formats.contents import Column, Contents
from pipeline.formats.files import data_path, inside
from pipeline.formats.sample_times import SECONDS
from pipeline.signals.response_estimate import Estimate, estimated_response, variance_from_coherence
from pipeline.study import clocks
from pipeline.study.data_files import TableChoices, preferred, read_file, require_every_row
from pipeline.study.entries import named_entries
from pipeline.study.recordings import (
    Choices,
    column_listing,
    first_fault,
    pick_column,
    read_recording,
    warn_of_shifted_names,
)
from pipeline.study.response_headings import (
    HERTZ,
    RATIO,
    FrequencyUnit,
    check_understood,
    comes_first,
    frequency_units,
    in_hertz,
    names_coherence,
    names_frequency,
    names_result,
    names_variance,
    nearest,
    own_headings,
    part,
    words,
)
from pipeline.study.validation import File, Holds, check_keys, list_of, named, parse, warn_of_no_effect
from pipeline.study.variables import find, find_one, is_within, last_part, parent
from pipeline.support.display import listing

# ---- A response in a table ----

Shape: TypeAlias = tuple[int, int]
"""The plant's outputs and inputs."""
Parts: TypeAlias = Literal["real_imag", "db_deg", "db_rad", "linear_deg", "linear_rad"]

_INPUT = re.compile(r"(?<![a-z])(u|in|input|drive|act|actuator)[ _(#]*(\d+)", re.IGNORECASE)
_OUTPUT = re.compile(r"(?<![a-z])(y|out|output|sensor)[ _(#]*(\d+)", re.IGNORECASE)
_PAIRS = [("real", "imag"), ("db", "deg"), ("db", "rad"), ("linear", "deg"), ("linear", "rad")]


def response_in_table(
    columns: Sequence[Column], shape: Shape, chosen: list[int | str] | None, parts: Parts | None, path: Path
) -> tuple[Column, str, Array, Array | None]:
    """Return the frequencies, their heading, the response as (frequencies, outputs, inputs), and any coherence."""
    picked = [columns[pick_column(columns, each, path)] for each in chosen or ()]
    used = picked or _frequency_column_first([each for each in columns if not _is_aside(each)])
    if len(used) != (needed := 1 + 2 * math.prod(shape)):
        faults = [each.fault for each in columns if each.fault and not _is_coherence(each)]
        if faults and len(columns) < needed:  # so there is nothing to choose
            raise InputError(faults[0])
        raise InputError(
            f"needs {needed} columns, the frequency and then two for each of the plant's entries, "
            f"but {len(used)} are given; choose with `columns: [name or number, …]` among {column_listing(columns)}"
            + first_fault(columns)
        )
    warn_of_shifted_names([] if chosen else used, path)
    coherences = [replace(each, values=each.values[used[0].values != 0]) for each in columns if _is_coherence(each)]
    used = [_without_zero_hz(column, used[0].values) for column in used]
    frequency, pairs = used[0], list(zip(used[1::2], used[2::2], strict=True))
    if not picked and len(pairs) > 1:
        pairs = _row_by_row(pairs, shape)
    entries = [_complex(first, second, parts, path) for first, second in pairs]
    coherence = _coherence_in(coherences, shape, is_by_heading=not picked) if coherences else None
    return frequency, own_headings(used)[0], np.transpose(entries).reshape(-1, *shape), coherence


def _coherence_in(columns: list[Column], shape: Shape, is_by_heading: bool) -> Array:
    """Give each entry its own, if the headings say which that is. Otherwise all get the lowest."""
    if is_by_heading and len(columns) == math.prod(shape) and all(_place(" ".join(c.labels), shape) for c in columns):
        with suppress(InputError):
            ordered = _row_by_row([(each, each) for each in columns], shape)
            return np.transpose([each.values for each, _ in ordered]).reshape(-1, *shape)
    return np.min([each.values for each in columns], axis=0)[:, None, None]


def _without_zero_hz(column: Column, frequencies: Array) -> Column:
    """Drop the line at 0 Hz, which is never used and often holds no number. Refuse a missing number anywhere else."""
    is_missing = ~np.isfinite(column.values)
    for row in np.flatnonzero(is_missing & (frequencies != 0))[:1]:
        where = f"has no number at the frequency {frequencies[row]:g} in {' '.join(column.labels) or 'a column'}"
        is_first = row == np.argmax(is_missing)
        raise InputError(column.fault if column.fault and is_first else f"{where}; fill it in, or remove the line")
    return replace(column, values=column.values[frequencies != 0])


def _is_coherence(column: Column) -> bool:
    def says_so(label: str) -> bool | None:
        return True if names_coherence(label) else False if names_frequency(label) or part(label) else None

    return bool(nearest(column, says_so))


def _is_aside(column: Column) -> bool:
    return _is_coherence(column) or (clocks.is_aside(column) and not any(map(names_frequency, column.labels)))


def _frequency_column_first(columns: list[Column]) -> list[Column]:
    named = (
        index for row in (-1, -2) for index, each in enumerate(columns) if any(map(names_frequency, each.labels[row:]))
    )
    place = next(named, 0)
    return columns[place : place + 1] + columns[:place] + columns[place + 1 :]


def _row_by_row(pairs: list[tuple[Column, Column]], shape: Shape) -> list[tuple[Column, Column]]:
    """Order the entries by the two numbers in their headings, as in H12 or y1/u2: the output, and then the input."""
    by_place = {}
    for pair in pairs:
        first, second = (_place(" ".join(column.labels), shape) for column in pair)
        by_place[first if second in (first, None) else None] = pair
    if min(shape) == 1 and not any(re.search(r"\d", " ".join(column.labels)) for pair in pairs for column in pair):
        return pairs
    for start in (1, 0):
        places: list[tuple[int, ...]] = [(start + output, start + source) for output, source in np.ndindex(shape)]
        if min(shape) == 1 and all(place is not None and len(place) == 1 for place in by_place):
            places = [(start + index,) for index in range(len(pairs))]
        if set(by_place) == set(places):
            return [by_place[place] for place in places]
    raise InputError(
        "does not say which columns hold which entry. Head each pair with its output and its input, as in `H12 re` and "
        "`H12 im`, or list them in `columns`: the frequency, then the pairs of output 1, then those of output 2"
    )


def _place(heading: str, shape: Shape) -> tuple[int, ...] | None:
    """Return the output and the input, or the one number that a single row or column needs."""
    output, source = _OUTPUT.search(heading), _INPUT.search(heading)
    if output and source:
        return int(output[2]), int(source[2])
    numbers = re.findall(r"\d+", RATIO.sub(" ", heading))
    if len(numbers) == 1 and len(numbers[0]) == 2 and max(shape) < 10:
        numbers = list(numbers[0])
    has_direction = re.search(r"->|→|(?<![a-z])(from|to)(?![a-z])", heading, re.IGNORECASE)
    return tuple(map(int, numbers)) if len(numbers) == 1 or (len(numbers) == 2 and not has_direction) else None


def _complex(first: Column, second: Column, stated: Parts | None, path: Path) -> Array:
    if _are_swapped(first, second):
        first, second = second, first
    said = [nearest(first, part), nearest(second, part)]
    headings = " and ".join(repr(" ".join(each.labels)) for each in (first, second))
    if _are_swapped(first, second):
        raise InputError(f"has {headings} side by side, which are not a pair; list the columns in `columns`")
    if words(headings) & {"lag", "attenuation", "loss"}:
        problem = f"has {headings}, which could be meant with either sign"
        raise InputError(f"{problem}; export gain and phase, with a lag as a negative phase")
    pair = tuple(said) if stated is None else tuple(stated.split("_"))
    if any(own not in (None, wanted) for own, wanted in zip(said, pair, strict=True)):
        raise InputError(f"has the headings {headings}, but `parts` is {stated}; remove or correct that key")
    if pair not in _PAIRS:
        options = ", ".join(map("_".join, _PAIRS))
        problem = f"does not say what the columns {headings} hold, or in which units"
        raise InputError(f"{problem}; beside `file`, add `parts:` with one of {options}")
    for heading, unit in zip(own_headings([first, second]), pair, strict=True):
        check_understood(heading, unit, stated is not None, path)
    if pair[0] == "real":
        return first.values + 1j * second.values
    if pair[0] == "linear" and first.values.min() < 0:
        raise InputError(f"has a negative magnitude, {first.values.min():g}; if it is in dB, say `parts: db_{pair[1]}`")
    magnitude = 10 ** (first.values / 20) if pair[0] == "db" else first.values
    return magnitude * np.exp(1j * (np.radians(second.values) if pair[1] == "deg" else second.values))


def _are_swapped(first: Column, second: Column) -> bool:
    return nearest(first, comes_first) is False or nearest(second, comes_first) is True


# ---- The entries of `measured` ----


class _Entry(TableChoices):
    file: File
    variables: dict[str, str] = Field(default_factory=dict)
    frequency_unit: FrequencyUnit | None = None
    parts: Parts | None = None
    delay: float = Field(0.0, ge=0)
    scale: float = 1.0
    unmeasured_gain: float | None = Field(None, ge=0)


class _Records(Choices):
    file: File
    inputs: list[int | str] = Field(min_length=1, max_length=limits.CHANNELS)
    outputs: list[int | str] = Field(min_length=1, max_length=limits.CHANNELS)
    excitation: list[int | str] | None = None
    period: int | None = Field(None, ge=16)
    segment: int | None = Field(None, ge=16)
    delay: float = Field(0.0, ge=0)
    scale: float = 1.0
    unmeasured_gain: float | None = Field(None, ge=0)


MeasuredData = Annotated[Any, Holds("measured", lambda: list_of(named(_Entry) | named(_Records)))]

_NEARLY_ONE = 1.05  # an analyser's rounding can take a coherence a little past 1
_ONE = 1 - 1e-6  # in single precision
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
        hz, response, coherence, variance = _read(path, given, _fitting_shape(path, given, shapes, dt), dt)
    if coherence is None or (coherence := _checked_coherence(coherence, hz, path)) is None:
        return _corrected(Measured(hz, response, variance=variance), given)
    if variance is None and response.ndim == 3 and len(response) == len(hz):  # any other is refused later
        variance = variance_from_coherence(hz, response, coherence)
    return _corrected(Estimate(hz, response, coherence, variance=variance), given)


def _checked_coherence(coherence: Array, hz: Array, path: Path) -> Array | None:
    """Return it from 0 to 1, also if it is in percent. A value that is missing is taken from its neighbours."""
    is_missing = ~np.isfinite(coherence)
    in_percent = not is_missing.all() and np.median(coherence[~is_missing]) > _NEARLY_ONE
    values = np.where(is_missing, 0, coherence) / (100 if in_percent else 1)
    if (is_wrong := (values < 0) | (values > _NEARLY_ONE)).any() or is_missing.mean() > 0.5:
        row, *_ = place = np.argwhere(is_wrong if is_wrong.any() else is_missing)[0]
        problem = f"the coherence is {coherence[tuple(place)]:g} at {hz[row]:g} Hz, so it is left out"
        warnings.warn(f"{path}: {problem}, and the noise is unknown; give it from 0 to 1, or in percent", stacklevel=2)
        return None
    if values[~is_missing].min() > _ONE:
        problem = "the coherence is 1 at every line, as it is after a single average, so it is left out"
        warnings.warn(f"{path}: {problem}, and the noise is unknown; measure with several averages", stacklevel=2)
        return None
    for column, gaps in zip(values.reshape(len(hz), -1).T, is_missing.reshape(len(hz), -1).T, strict=True):
        if gaps.any() and not gaps.all():
            column[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), column[~gaps])
    return np.minimum(values, 1)


def _corrected(found: Measured, given: _Entry | _Records) -> Measured:
    """Apply the gain and the latency that the loop has, and the measurement lacks."""

    def factors(hz: Array) -> Array:
        return given.scale * np.exp(-2j * np.pi * hz * given.delay)

    response, hz = np.asarray(found.response), np.asarray(found.hz)
    is_usable = response.shape[:1] == hz.shape and response.dtype.kind == "c"  # any other is refused later
    response = (response.T * factors(hz)).T if is_usable and given.delay else response * given.scale
    variance = None if found.variance is None else np.asarray(found.variance) * given.scale**2
    if isinstance(found, Estimate) and (spectra := found.spectra) is not None:
        found = replace(found, spectra=spectra._replace(Y=spectra.Y * factors(spectra.bins / spectra.seconds)[:, None]))
    return replace(found, response=response, variance=variance, unmeasured_gain=given.unmeasured_gain)


def _fitting_shape(path: Path, given: _Entry, shapes: Sequence[Shape], dt: float) -> Shape:
    """Return the one of `shapes` that the file has. If none fits, return the first, for the error message."""
    for shape in shapes if len(shapes) > 1 else ():
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            if _read(path, given, shape, dt)[1].shape[1:] == shape:
                return shape
    return shapes[0]


def _read(path: Path, given: _Entry, shape: Shape, dt: float) -> tuple[Array, Array, Array | None, Array | None]:
    """Return the frequencies in Hz, the response, and any coherence and variance that the file has for each line."""
    contents = read_file(path, given, channels=2, for_tables=("columns", "parts"))
    require_every_row(contents)
    if contents.columns:
        frequency, heading, response, coherence = response_in_table(
            contents.columns, shape, given.columns, given.parts, path
        )
        return (
            in_hertz(frequency.values, frequency.labels, heading, given.frequency_unit, path),
            response,
            coherence,
            None,
        )
    if given.variable is not None and "response" in given.variables:
        warn_of_no_effect(["variable"], "`variables` names the response", path)
    name = _response_name(contents, given, shape)
    values = contents.variables[name]
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iufc" or not values.size:
        raise InputError("holds no array of complex numbers; save the response as one, in a .npz or .mat file", name)
    if parent(name) in contents.objects and last_part(name) == "response":
        warn_of_no_effect(["variables.frequency"] * ("frequency" in given.variables), "an frd has its own", path)
        return *_from_frd(contents.variables, parent(name), given, dt, path), None, None
    axis = _frequency_name(contents, given, name)
    frequencies = real_array(contents.variables[axis], axis).ravel()
    hz = in_hertz(frequencies, [last_part(axis)], last_part(axis), given.frequency_unit, path)
    coherence, variance = (
        _beside(contents, name, len(hz), shape, says_so) for says_so in (names_coherence, names_variance)
    )
    return hz, _frequency_first(values, len(hz), shape), coherence, variance


def _beside(
    contents: Contents, response: str, count: int, shape: Shape, says_so: Callable[[str], bool]
) -> Array | None:
    """Return a real array beside the response whose name says what it is. It has a value for each line or entry."""
    arrays = {
        name: value
        for name, value in contents.variables.items()
        if isinstance(value, np.ndarray) and value.size > 1 and parent(name) == parent(response)
    }
    names = [name for name, value in arrays.items() if value.dtype.kind == "f" and says_so(last_part(name))]
    others = [name for name, value in arrays.items() if value.dtype.kind == "c" and name != response]
    if not names or (name := _belonging_to(response, names, others, says_so)) is None:
        return None
    value = arrays[name]
    own = value.reshape(-1, 1, 1) if value.size == count else _frequency_first(value, count, shape)
    if own.ndim == 3 and len(own) == count:
        return own
    warnings.warn(f"{name} has shape {value.shape}, which is not the response's, so it is left out", stacklevel=2)
    return None


def _belonging_to(response: str, names: list[str], others: list[str], says_so: Callable[[str], bool]) -> str | None:
    """Choose among variances or coherences by the rest of their names: `variance_b` is H_b's, and not H_a's."""

    def tags(name: str) -> set[str]:
        found = re.findall(r"[A-Z]?[a-zä]+|[A-Z]+(?![a-z])|\d+", last_part(name))
        return {each.lower() for each in found if not says_so(each)}

    def is_tagged_for(owner: str, name: str) -> bool:
        return bool(tags(name)) and tags(name) <= tags(owner)

    tagged = [name for name in names if is_tagged_for(response, name)]
    free = [name for name in names if not any(is_tagged_for(other, name) for other in others)]
    if len(choices := [name for name in tagged if all(tags(each) <= tags(name) for each in tagged)] or free) == 1:
        return choices[0]
    problem = f"cannot tell which of {listing(names)} belongs to {response}, so its noise is unknown"
    warnings.warn(f"{problem}; end their names alike, as in H_b and coherence_b", stacklevel=2)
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
    if response.ndim == 3 and response.shape[-1] == count != len(response):  # `fit` may not know the shape yet
        return np.moveaxis(response, -1, 0)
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
