"""A frequency response in a table: a column of frequencies, and two columns for each entry."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import Column
from pipeline.study import clocks
from pipeline.study.recordings import column_listing, first_fault, pick_column

Shape: TypeAlias = tuple[int, int]
"""The plant's outputs and inputs."""
Parts: TypeAlias = Literal["real_imag", "db_deg", "db_rad", "linear_deg", "linear_rad"]

_FREQUENCY = re.compile(r"freq|omega|hz|rad(ians?)?[ _]?(/|per)[ _]?s|^[fw]$", re.IGNORECASE)
_COHERENCE = re.compile(r"coh|kohär", re.IGNORECASE)
_INPUT = re.compile(r"(?<![a-z])(u|in|input|drive|act|actuator)[ _(#]*(\d+)", re.IGNORECASE)
_OUTPUT = re.compile(r"(?<![a-z])(y|out|output|sensor)[ _(#]*(\d+)", re.IGNORECASE)
_RATIO = re.compile(r"(°|[^\W\d_]+) ?/ ?(?!(db|deg|rad)\b|°)[^\W\d_]+\^?\d?", re.IGNORECASE)  # m/V, but not Phase/deg
# A heading of just "magnitude" or "phase" is in none of these.
_PARTS = {
    "db": {"db"},  # first, for "dB re 1 m/V"
    "real": {"re", "real", "realteil"},
    "imag": {"im", "imag", "imaginary", "imaginärteil"},
    "linear": {"abs", "lin", "linear"},
    "deg": {"deg", "degs", "degree", "degrees", "grad", "°"},
    "rad": {"rad", "radian", "radians"},
}
_PAIRS = [("real", "imag"), ("db", "deg"), ("db", "rad"), ("linear", "deg"), ("linear", "rad")]


def response_in_table(
    columns: Sequence[Column], shape: Shape, chosen: list[int | str] | None, parts: Parts | None, path: Path
) -> tuple[Column, Array]:
    """Return the frequencies, and the response with the shape (frequencies, outputs, inputs)."""
    picked = [columns[pick_column(columns, each, path)] for each in chosen or ()]
    used = picked or _frequency_first([each for each in columns if not _is_aside(each)])
    if len(used) != 1 + 2 * math.prod(shape):
        raise InputError(
            f"needs {1 + 2 * math.prod(shape)} columns, the frequency and then two for each of the plant's entries, "
            f"but {len(used)} are given; choose with `columns: [name or number, …]` among {column_listing(columns)}"
            + first_fault(columns)
        )
    for column in used:
        if column.fault:
            raise InputError(column.fault)
    frequency, pairs = used[0], list(zip(used[1::2], used[2::2], strict=True))
    if not picked and len(pairs) > 1:
        pairs = _row_by_row(pairs, shape)
    entries = [_complex(first, second, parts) for first, second in pairs]
    return frequency, np.transpose(entries).reshape(-1, *shape)


def _is_aside(column: Column) -> bool:
    is_frequency = any(map(_FREQUENCY.search, column.labels))
    return any(map(_COHERENCE.search, column.labels)) or (clocks.is_aside(column) and not is_frequency)


def _frequency_first(columns: list[Column]) -> list[Column]:
    place = next((index for index, each in enumerate(columns) if any(map(_FREQUENCY.search, each.labels[-2:]))), 0)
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
    numbers = re.findall(r"\d+", _RATIO.sub(" ", heading))
    if len(numbers) == 1 and len(numbers[0]) == 2 and max(shape) < 10:
        numbers = list(numbers[0])
    has_direction = re.search(r"->|→|(?<![a-z])(from|to)(?![a-z])", heading, re.IGNORECASE)
    return tuple(map(int, numbers)) if len(numbers) == 1 or (len(numbers) == 2 and not has_direction) else None


def _complex(first: Column, second: Column, stated: Parts | None) -> Array:
    if _comes_first(first) is False or _comes_first(second):
        first, second = second, first
    said = [_part(first), _part(second)]
    headings = " and ".join(repr(" ".join(each.labels)) for each in (first, second))
    if _comes_first(first) is False or _comes_first(second):
        raise InputError(f"has {headings} side by side, which are not a pair; list the columns in `columns`")
    if (_words(first) | _words(second)) & {"lag", "attenuation", "loss"}:
        problem = f"has {headings}, which could be meant with either sign"
        raise InputError(f"{problem}; export gain and phase, with a lag as a negative phase")
    pair = tuple(said) if stated is None else tuple(stated.split("_"))
    if any(own not in (None, part) for own, part in zip(said, pair, strict=True)):
        raise InputError(f"has the headings {headings}, but `parts` is {stated}; remove or correct that key")
    if pair not in _PAIRS:
        options = ", ".join(map("_".join, _PAIRS))
        problem = f"does not say what the columns {headings} hold, or in which units"
        raise InputError(f"{problem}; beside `file`, add `parts:` with one of {options}")
    if pair[0] == "real":
        return first.values + 1j * second.values
    if pair[0] == "linear" and first.values.min() < 0:
        raise InputError(f"has a negative magnitude, {first.values.min():g}; if it is in dB, say `parts: db_{pair[1]}`")
    magnitude = 10 ** (first.values / 20) if pair[0] == "db" else first.values
    return magnitude * np.exp(1j * (np.radians(second.values) if pair[1] == "deg" else second.values))


def _words(column: Column) -> set[str]:
    """Split a heading. A unit such as rad/V belongs to the plant, and is no angle."""
    heading = _RATIO.sub(" ", " ".join(column.labels))
    heading = re.sub(r"dB|(?<=[a-z])[A-Z]", r" \g<0>", heading)  # MagdB, PhaseDeg, ReH
    return set(re.findall(r"°|[a-zä]+", heading.lower()))


def _part(column: Column) -> str | None:
    return next((part for part, names in _PARTS.items() if _words(column) & names), None)


def _comes_first(column: Column) -> bool | None:
    """Tell a real part or a magnitude from an imaginary part or a phase, if the heading does."""
    if _words(column) & {"mag", "magnitude", "gain", "amp", "ampl", "amplitude", "betrag"}:
        return True
    if _words(column) & {"ph", "phase", "angle", "arg"}:
        return False
    return None if (part := _part(column)) is None else part in ("real", "db", "linear")
