"""A table of numbers in text, as spreadsheets, MATLAB and oscilloscopes export it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats import c_array, layout, sample_times
from pipeline.formats.cells import NUMBER, Strings, column_of, comma_readings, matches, split, to_numbers, to_seconds
from pipeline.formats.contents import DATA_LIMIT, Column, Contents, Doubt, Hints
from pipeline.formats.files import read_text
from pipeline.formats.layout import Row

_HEAD = 5000  # lines, which decide the layout
_PIECE = 2**22  # characters, which are cut into lines at a time
_TIDY = {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""}
_EXCEL_ERROR = r"\s*#[A-Z/0]+[!?]?(\W.*)?"
_ZERO = r"[-+]?[0.,]+([eE].*)?"
_MARKS = {".": "point", ",": "comma"}
_COMPLEX = re.compile(r"\d[ij]\)?$")
_NORMALISED = re.compile(r"\b(IR|impulse response) is normali[sz]ed", re.IGNORECASE)
_SPLIT_COMPLEX = "split complex numbers into a real and an imaginary column"


class _Lines(NamedTuple):
    """Lines that are not blank, with their numbers in the file."""

    text: Strings
    numbers: Array

    def take(self, wanted: Array | slice) -> "_Lines":
        text = self.text[wanted] if isinstance(wanted, slice) else self.text.filter(wanted)
        return _Lines(text, self.numbers[wanted])


def read(path: Path, hints: Hints) -> Contents:
    if c_array.is_c(path):
        return c_array.read(path, hints)
    try:
        return read_text_table(read_text(path, DATA_LIMIT).text, path, hints)
    finally:
        pa.default_memory_pool().release_unused()


def read_text_table(text: str, path: Path, hints: Hints, delimiter: str | None = None) -> Contents:
    """Return the columns of numbers, and all that the other lines say about the sample time."""
    lines = _lines(text)
    del text
    stated = list(_statements_in_lines(lines))
    is_comment = matches(lines.text, r"\s*[#%].*") & ~matches(lines.text, _EXCEL_ERROR)
    gaps = _unusual_gaps(lines.numbers)
    # Comments at the top may hold the headings. Later ones are skipped.
    comments = int(np.argmin(np.append(is_comment, False)))  # the number of them at the top
    if is_comment[comments:].any():
        lines = lines.take(~is_comment | (np.arange(len(is_comment)) < comments))
    delimiter = delimiter or layout.find_delimiter(lines.text[comments : comments + _HEAD].to_pylist(), path, hints)
    if (turned := _turned(lines.take(slice(comments, None)), delimiter, hints.channels)) is not None:
        lines, delimiter, comments, gaps = turned, "\t", 0, gaps[:0]

    rows: list[Row] = split(lines.text[: comments + _HEAD].combine_chunks(), delimiter).to_pylist()
    first, doubt = layout.first_data_row(rows, comments)
    if first == len(rows):
        is_complex = any(_COMPLEX.search(cell) for row in rows[-1:] for cell in row)
        fix = _SPLIT_COMPLEX if is_complex else "export one row per sample, with no units inside the cells"
        raise InputError(f"holds no rows of numbers; {fix}")
    doubts = [Doubt(0, f"{path}:{lines.numbers[first - 1]}: {doubt}")] if doubt else []
    if not doubt and first > comments and layout.could_be_a_sample(rows[:first], rows[first]):
        doubt = "this line was read as a heading; if it is the first sample, make it like the others"
        # A time column rules that out if the line's own time does not fit, or if the times below start at 0.
        shows = bool(NUMBER.fullmatch(rows[first - 1][0]) or re.fullmatch(_ZERO, rows[first][0]))
        doubts.append(Doubt(0, f"{path}:{lines.numbers[first - 1]}: {doubt}", shows_in_time=shows))
    if first == comments or hints.heading:
        is_heading, doubt = layout.numbered_heading(rows[first:], hints.heading and first == comments)
        doubts += [Doubt(0, f"{path}:{lines.numbers[first]}: {doubt}")] if doubt else []
        first += is_heading
        if first == len(rows):
            raise InputError("holds no rows of numbers under its heading; if it has no heading, remove `heading: true`")
    header, typical, body = rows[:first], layout.typical_row(rows[first:]), lines.take(slice(first, None))
    heading, fits = layout.heading_rows(lines.text[:first].to_pylist(), header, delimiter, typical)
    has_heading = first > 0 and len(rows[first - 1]) >= len(rows[first])  # and not just a title
    for gap in gaps[gaps > lines.numbers[first - has_heading]][:1]:
        advice = "a blank line was skipped; if it stands for a missing sample, fill it in"
        doubts.append(Doubt(int(np.searchsorted(body.numbers, gap)), f"{path}:{gap}: {advice}"))

    preamble = [line[:10_000] for line in lines.text[:first].to_pylist()]
    cells, break_off = _cut(body, delimiter, typical, path)
    numbers = body.numbers
    del lines, body  # the cells take as much memory again
    columns = _columns(heading, cells, numbers, path, hints.decimal)
    columns = [replace(column, may_be_mislabelled=not fits) for column in columns]
    stated += _statements_under_headings(header)
    return Contents(
        columns=columns,
        sample_times=stated,
        start_times=[each for line in preamble for each in sample_times.starts_from_text(line)],
        is_normalised=any(map(_NORMALISED.search, preamble)),
        doubts=doubts,
        break_off=break_off,
        is_text=True,
    )


def _lines(text: str) -> _Lines:
    pieces, numbers, start, count = [], [], 0, 0
    while start < len(text):
        stop = text.find("\n", start + _PIECE)
        stop = len(text) if stop == -1 else stop
        piece = text[start:stop]
        for odd, plain in _TIDY.items():
            piece = piece.replace(odd, plain)
        lines = pc.split_pattern(pa.array([piece]), "\n").values
        # A line of just "" is not blank: it is how a missing value is written in a single column.
        is_kept = ~matches(lines, r'[\s,;|"]*') | matches(lines, r'\s*""\s*')
        pieces.append(lines.filter(is_kept))
        numbers.append((count + 1 + np.flatnonzero(is_kept)).astype(np.int32))
        start, count = stop + 1, count + len(lines)
    found = _Lines(pa.chunked_array(pieces, pa.string()), np.concatenate([np.empty(0, np.int32), *numbers]))
    end = len(found.numbers)
    while end and found.text[end - 1].as_py().strip() == '""':
        end -= 1
    return found.take(slice(end))


def _unusual_gaps(numbers: Array) -> Array:
    """Return the first line of each run of blank lines. A file that is double-spaced throughout has none."""
    steps = np.diff(numbers)
    return numbers[:-1][steps > steps[len(steps) // 2 :].min(initial=2**30)] + 1


def _turned(lines: _Lines, delimiter: str | None, channels: int) -> _Lines | None:
    """Turn a table whose time runs along its few, long rows."""
    if not 0 < len(lines.numbers) <= channels + 3:  # a title, and the time or a counter
        return None
    rows = split(lines.text.combine_chunks(), delimiter)
    lengths = np.diff(rows.offsets)
    if lengths.max() <= len(rows) + 1:
        return None
    if ((lengths > len(rows) + 1) & (lengths < lengths.max())).any():
        raise InputError("holds signals of different lengths; cut them to one length")
    signals = [rows[int(index)].values for index in np.flatnonzero(lengths == lengths.max())]
    turned = _Lines(pa.chunked_array([pc.binary_join_element_wise(*signals, "\t")]), np.arange(lengths.max()) + 1)
    return turned.take(slice(-1)) if not turned.text[-1].as_py().strip() else turned


def _cut(body: _Lines, delimiter: str | None, typical: Row, path: Path) -> tuple[list[Strings], InputError | None]:
    """Return the cells of each column, up to the first line with too few or too many, and what is wrong with it."""
    least = max(index for index, cell in enumerate(typical) if cell or index == 0) + 1
    columns: list[list[Strings]] = [[] for _ in typical]
    done, break_off = 0, None
    for piece in (each for each in body.text.chunks if len(each)):
        rows = split(piece, delimiter)
        lengths = np.diff(rows.offsets)
        is_ragged = lengths < least
        if lengths.max() > len(typical):  # a remark may follow, but a number means that cells have shifted
            is_ragged |= matches(column_of(rows, len(typical)), r"[-+.]?\d.*")
        good = int(np.argmax(np.append(is_ragged, True)))
        for index, column in enumerate(columns):
            column.append(column_of(rows, index)[:good])
        if good < len(rows):
            problem = f"has {lengths[good]} cells where the other lines have {len(typical)}; complete or remove it"
            break_off = InputError(problem, source=f"{path}:{body.numbers[done + good]}")
            break
        done += good
    return [pa.chunked_array(column, pa.string()) for column in columns], break_off


def _columns(
    heading: Sequence[Row], cells: list[Strings], lines: Array, path: Path, decimal: str | None
) -> list[Column]:
    mark = decimal or _decimal_mark(cells, lines, path)
    columns = []
    for index, column in enumerate(cells):
        labels = [row[index] for row in heading if index < len(row)]
        values, fault = to_numbers(column, mark, is_stated=decimal is not None), ""
        if len(column) and np.isnan(values[0]) and (seconds := to_seconds(column)) is not None and seconds[1:2].any():
            columns.append(Column(labels, seconds, is_clock=True))
            continue
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            cell, fix = column[row].as_py(), f"give a finite number there, with a decimal {_MARKS[mark]}"
            fix = _SPLIT_COMPLEX if _COMPLEX.search(cell) else fix
            fault = f"line {lines[row]} has {cell[:40]!r} in column {index + 1}; {fix}"
        is_empty = len(column) and not pc.max(pc.binary_length(column)).as_py()
        columns.append(Column([] if is_empty and index == 0 else labels, values, fault))
    return columns


def _decimal_mark(cells: Sequence[Strings], lines: Array, path: Path) -> str:
    readings = [comma_readings(column) for column in cells]
    if any((as_decimal & ~as_thousands).any() for as_decimal, as_thousands in readings):
        return ","
    for column, (as_decimal, as_thousands) in zip(cells, readings, strict=True):
        if as_decimal.any() and np.array_equal(as_decimal, as_thousands):  # no number in the column settles it
            row = int(np.argmax(as_decimal))
            raise InputError(
                f"{column[row].as_py()} could have a decimal comma or a thousands separator; "
                'beside `file`, add decimal: "," if the comma is the decimal mark, or decimal: "." if it is not',
                source=f"{path}:{lines[row]}",
            )
    return "."


def _statements_in_lines(lines: _Lines) -> Iterator[sample_times.Statement]:
    for line in lines.text.filter(pc.match_substring_regex(lines.text, sample_times.KEYWORDS))[:_HEAD].to_pylist():
        yield from sample_times.from_text(line[:10_000])


def _statements_under_headings(header: Sequence[Row]) -> Iterator[sample_times.Statement]:
    """Some oscilloscopes write `Increment` in one row, and its value in the next."""
    for upper, lower in pairwise(header):
        for index, (name, value) in enumerate(zip(upper, lower, strict=False)):
            has_value_beside = any(NUMBER.fullmatch(cell) for cell in upper[index + 1 : index + 2])
            if NUMBER.fullmatch(value) and not has_value_beside:
                yield from sample_times.from_text(f"{name}={value}")
