"""The functions in a universal file (UFF data set 58), through pyuff.

Frequency responses are given as one matrix, `response`, with outputs and inputs in the order of their nodes and
directions. If there are several, each is also given alone, as `set1.response` and so on. Time records are `record1` and
so on. Spectra are given as a table, to a caller that asks for them.
"""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pyuff

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import Column, Contents, Doubt, Hints, Unreadable
from pipeline.formats.densities import measure_of
from pipeline.formats.files import decoded
from pipeline.formats.sample_times import seconds_in

# ---- Spectra as densities ----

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


# ---- The file ----

Function = dict[str, Any]

# The format's codes: for data sets, for kinds of function, and for what an axis holds.
_FUNCTION, _QUALIFIERS = 58, 1858
_GENERAL, _TIME_RECORD, _FREQUENCY_RESPONSE, _COHERENCE = 0, 1, 4, 6
_SPECTRA = (PSD, AUTO_SPECTRUM)
_TIME, _FREQUENCY = 17, 18
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
# pyuff takes blanks after a line's last number for one more, and misses a -1 between data sets that has only a few.
_PADDING = re.compile(rb"(\d{4}[Ee][-+]\d{2,3}|^    -1)[ \t]+(?=\r?$)", re.MULTILINE)
_HEADER = re.compile(rb"^    58.*\n(.*\n){11}", re.MULTILINE)  # the lines of text before a function's numbers


def read(path: Path, hints: Hints) -> Contents:
    contents = Contents()
    functions = _functions(path, contents)
    spectra = [each for each in functions if each["func_type"] in _SPECTRA]
    if hints.wants_spectrum:
        table = _spectra(spectra, hints, path)
        table.doubts.extend(Doubt(0, f"{path}: {name} {each.problem}") for name, each in contents.variables.items())
        return table
    responses, coherences = (
        [each for each in functions if each["func_type"] == kind] for kind in (_FREQUENCY_RESPONSE, _COHERENCE)
    )
    _add_responses(responses, coherences, contents)
    _add_records([each for each in functions if _is_record(each)], contents)
    if spectra and not contents.variables:
        raise InputError("holds only spectra; give one as `spectrum: {file: …, kind: psd}` in `disturbance`")
    if not contents.variables:
        raise InputError(
            "holds no time record, frequency response, PSD or auto spectrum "
            "(data set 58, function types 1, 4, 9 and 2), which is all that afdr reads of UFF"
        )
    return contents


def _functions(path: Path, contents: Contents) -> list[Function]:
    """Read the file's functions.

    A function whose numbers cannot be read has only its header. Those without even that are noted in `contents`.
    """
    text = _HEADER.sub(_in_utf_8, _PADDING.sub(rb"\1", path.read_bytes()))
    functions: list[Function] = []
    with TemporaryDirectory() as folder:
        (unpadded := Path(folder, path.name)).write_bytes(text)
        file = pyuff.UFF(str(unpadded))
        kinds = list(file.get_set_types())
        for index in (index for index, kind in enumerate(kinds) if kind == _FUNCTION):
            with contents.part(f"data set {index + 1}"):
                header = file.read_sets(index, header_only=True)
                is_qualified = header["func_type"] in _SPECTRA and kinds[index - 1 : index] == [_QUALIFIERS]
                functions.append((file.read_sets(index - 1) if is_qualified else {}) | header)
                with suppress(Exception):  # pyuff raises nothing more exact
                    functions[-1] |= file.read_sets(index)
    if kinds and not text.rstrip(b" \t\r\n\0\x1a").endswith(b"    -1"):
        contents.variables["the last data set"] = Unreadable("has no end; save the file again")
    return functions


def _in_utf_8(header: re.Match[bytes]) -> bytes:
    """pyuff reads nothing else, and would lose the ² of a unit."""
    return header[0] if header[0].isascii() else decoded(header[0]).text.encode()


def _complete(function: Function) -> Function:
    count, held = function["num_pts"], function["data"]
    if held is None:
        raise InputError("has a line that is not numbers in their columns; save it again")
    if len(held) < count:
        raise InputError(f"has only {len(held):,} of its {count:,} values; save it again")
    return function | {name: function[name][:count] for name in ("x", "data")}  # the last line may be padded


def _add_responses(functions: list[Function], coherences: list[Function], contents: Contents) -> None:
    whole, variables = [], contents.variables
    before = set(variables)
    for number, function in enumerate(functions, 1):
        with contents.part(f"set{number}"):
            whole.append(each := _complete(function))
            if len(functions) > 1:
                variables |= {f"set{number}.{_axis_name(each)}": each["x"], f"set{number}.response": each["data"]}
    if whole and len(whole) == len(functions):
        variables |= (matrix := _as_matrix(whole))
        if matrix and coherences:
            with contents.part("coherence"):
                variables["coherence"] = _coherence_for(whole, list(map(_complete, coherences)))
    contents.fallbacks.update(variables.keys() - before)


def _coherence_for(responses: list[Function], coherences: list[Function]) -> Any:
    """Return one for each entry. Unless each response has its own, all get the lowest."""
    if not all(np.array_equal(each["x"], responses[0]["x"]) for each in coherences):
        raise InputError("is not at the response's frequencies; save both from one measurement")
    unsigned = [each | {name: abs(each[name]) for name in ("rsp_dir", "ref_dir")} for each in coherences]
    if len(coherences) == len(responses) and (matrix := _as_matrix(unsigned)):
        return matrix["response"].real.astype(float)
    return np.min([each["data"].real for each in coherences], axis=0).astype(float)


def _is_record(function: Function) -> bool:
    kind = function["func_type"]
    return kind == _TIME_RECORD or (kind == _GENERAL and function["abscissa_spec_data_type"] == _TIME)


def _add_records(functions: list[Function], contents: Contents) -> None:
    for number, (function, title) in enumerate(zip(functions, _titles(functions), strict=True), 1):
        contents.titles[name := f"record{number}"] = [title]
        contents.aliases[name] = list(filter(None, _names(function)))
        with contents.part(name):
            each, unit = _complete(function), seconds_in(_label(function["abscissa_axis_units_lab"]))
            contents.add_signal(name, each["data"], [title], "time", each["x"] * unit)


def _spectra(functions: list[Function], hints: Hints, path: Path) -> Contents:
    """Return a table: the frequencies, and the power spectral densities that `hints` names, or else all."""
    if not functions:
        raise InputError("holds no PSD or auto spectrum (data set 58, function type 9 or 2); export one")
    columns: list[Column] = []
    titles, doubts = _titles(functions), []
    titled = list(zip(titles, functions, strict=True))
    for title, function in [each for each in titled if {each[0], *_names(each[1])} & {*hints.names}] or titled:
        try:
            found = density(each := _complete(function))
        except InputError as error:
            advice = f", or choose another of {', '.join(titles)} with `columns`" if len(titles) > 1 else ""
            raise InputError(f"{title} {error.problem}{advice}") from None
        axis = Column([_axis_name(each)], each["x"])
        columns = columns or [axis]
        if axis.labels != columns[0].labels or not np.array_equal(axis.values, columns[0].values):
            raise InputError(f"has spectra at different frequencies; choose among {', '.join(titles)} with `columns`")
        named = Column(["PSD (units²/Hz)"], found.values, name=title, aliases=_names(each))
        columns.append(replace(named, is_per_line=found.is_per_line))
        if found.assumption:
            doubt = f"{title} is an auto spectrum, and is turned into a density by assuming {found.assumption}"
            doubts.append(Doubt(0, f"{path}: {doubt}; if that is wrong, export the PSD"))
    return Contents(columns=columns, doubts=doubts)


def _names(function: Function) -> list[str]:
    """Return its first line, its entity, and its node and direction, as in 12+Z. The first two may be empty."""
    place = f"{function['rsp_node']}{_direction(function['rsp_dir'])}"
    return [_label(function["id1"]), _label(function["rsp_ent_name"]), place]


def _titles(functions: list[Function]) -> list[str]:
    """Name functions by the first kind of their `_names` that tells them apart."""
    for titles in zip(*map(_names, functions), strict=True):
        if all(titles) and len(set(titles)) == len(titles):
            return list(titles)
    return [f"function{number}" for number in range(1, len(functions) + 1)]


def _direction(code: int) -> str:
    return f"{'+' if code > 0 else '-'}{_DIRECTIONS[abs(code)]}" if 0 < abs(code) < len(_DIRECTIONS) else ""


def _label(text: str) -> str:
    return "" if text.strip().lower() == "none" else text.strip()


def _axis_name(function: Function) -> str:
    """Name the axis by its unit. A frequency is in Hz unless its label says otherwise."""
    if not (label := _label(function["abscissa_axis_units_lab"])):
        label = "Hz" if function["abscissa_spec_data_type"] == _FREQUENCY else ""
    return f"frequency {label.replace('.', '')}".strip()


def _as_matrix(functions: list[Function]) -> dict[str, Any]:
    """Return nothing unless there is exactly one function for each entry, and all have the same frequencies."""
    by_place = {
        ((each["rsp_node"], abs(each["rsp_dir"])), (each["ref_node"], abs(each["ref_dir"]))): each for each in functions
    }
    outputs, inputs = (sorted(set(side)) for side in zip(*by_place, strict=True))
    first = functions[0]
    is_alike = all(
        _axis_name(each) == _axis_name(first) and np.array_equal(each["x"], first["x"]) for each in functions
    )
    if not (is_alike and len(functions) == len(by_place) == len(outputs) * len(inputs)):
        return {}

    def entry(output: tuple[int, int], source: tuple[int, int]) -> Any:
        """Return one entry of the response, with its sign.

        A negative direction is the opposite one. Each channel points as it does in the first row or column.
        """
        own, in_row, in_column = by_place[output, source], by_place[output, inputs[0]], by_place[outputs[0], source]
        flips = (own["rsp_dir"] != in_row["rsp_dir"]) + (own["ref_dir"] != in_column["ref_dir"])
        return (-1) ** flips * own["data"]

    response = np.array([[entry(output, source) for source in inputs] for output in outputs])
    return {_axis_name(first): first["x"], "response": np.moveaxis(response, -1, 0)}
