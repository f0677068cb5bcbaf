"""A frequency response in a table: a column of frequencies, and two columns for each entry."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import Column
from pipeline.study import clocks
from pipeline.study.recordings import column_listing, first_fault, pick_column, warn_of_shifted_names
from pipeline.study.response_headings import (
    RATIO,
    check_understood,
    comes_first,
    names_coherence,
    names_frequency,
    nearest,
    own_headings,
    part,
    words,
)

Shape: TypeAlias = tuple[int, int]
"""The plant's outputs and inputs."""
Parts: TypeAlias = Literal["real_imag", "db_deg", "db_rad", "linear_deg", "linear_rad"]

_INPUT = re.compile(r"(?<![a-z])(u|in|input|drive|act|actuator)[ _(#]*(\d+)", re.IGNORECASE)
_OUTPUT = re.compile(r"(?<![a-z])(y|out|output|sensor)[ _(#]*(\d+)", re.IGNORECASE)
_PAIRS = [("real", "imag"), ("db", "deg"), ("db", "rad"), ("linear", "deg"), ("linear", "rad")]


def response_in_table(
    columns: Sequence[Column], shape: Shape, chosen: list[int | str] | None, parts: Parts | None, path: Path
) -> tuple[Column, str, Array, Array | None]:
    """Return the frequencies, their heading, the response as (frequencies, outputs, inputs), and any mean coherence."""
    picked = [columns[pick_column(columns, each, path)] for each in chosen or ()]
    used = picked or _frequency_first([each for each in columns if not _is_aside(each)])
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
    coherences = [each.values[used[0].values != 0, None, None] for each in columns if _is_coherence(each)]
    used = [_without_zero_hz(column, used[0].values) for column in used]
    frequency, pairs = used[0], list(zip(used[1::2], used[2::2], strict=True))
    if not picked and len(pairs) > 1:
        pairs = _row_by_row(pairs, shape)
    entries = [_complex(first, second, parts, path) for first, second in pairs]
    coherence = np.mean(coherences, axis=0) if coherences else None
    return frequency, own_headings(used)[0], np.transpose(entries).reshape(-1, *shape), coherence


def _without_zero_hz(column: Column, frequencies: Array) -> Column:
    """That frequency is never used, and often holds no number."""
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


def _frequency_first(columns: list[Column]) -> list[Column]:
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
