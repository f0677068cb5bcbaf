"""Read a table of numbers as spreadsheets, MATLAB and oscilloscopes export it."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afdr_core import InputError
from afdr_core.checks import Array
from pipeline.inputs.array_files import DATA_LIMIT
from pipeline.inputs.text import read_text

_DELIMITERS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})?")
_NO_VALUE = re.compile(r"|-+|\?|nan|n/?a|null|none|[-+]?inf(inity)?|#[a-z/0]+[!?]?|[-+]?[.,]?\d[\d.,]*\S*", re.I)
_TIDY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})

Row = tuple[int, list[str]]


class Column(NamedTuple):
    """`labels` are the cells above the numbers. A cell that is not a number is NaN, and `fault` says where."""

    labels: list[str]
    values: Array
    fault: str = ""


def read_table(path: Path, decimal: str | None, single_column: bool) -> list[Column]:
    """Return the columns of numbers. `single_column` says that one column of them would be enough."""
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path, DATA_LIMIT, any_code_page=True).translate(_TIDY).split("\n"), 1)
        if line.strip(' \t,;|"')
    ]
    # A comment among the numbers is skipped. Excel's #N/A is not a comment, and one above them may be a header.
    start = next((i for i, (_, line) in enumerate(lines) if not line.lstrip().startswith(("#", "%"))), len(lines))
    lines[start:] = [(n, line) for n, line in lines[start:] if not re.match(r"\s*(%|#(?![A-Z/0]+[!?]?(\W|$)))", line)]
    rows = list(_split(lines, _delimiter([line for _, line in lines], decimal, single_column), path))
    first = _first_data_row(rows)
    header, body = rows[:first], rows[first:]
    if not body:
        raise InputError("holds no rows of numbers; export one row per sample, with no units inside the cells")
    width = len(body[0][1])
    for number, cells in body:
        if len(cells) != width:
            problem = f"has {len(cells)} cells where line {body[0][0]} has {width}; complete or remove it"
            raise InputError(problem, source=f"{path}:{number}")
    labels = [cells for _, cells in header if len(cells) == width][-3:]
    comma = _has_decimal_commas(body, decimal, path)
    return [_column([cells[i].lstrip("#% ") for cells in labels], body, i, comma) for i in range(width)]


def _delimiter(lines: list[str], decimal: str | None, single_column: bool) -> str | None:
    """Judge by the second half, which is data however long the preamble. None means a single column."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines[len(lines) // 2 :][:200]]
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line for line in sample) <= len(sample):
            continue
        if delimiter != ",":
            return delimiter
        # "0,25" is one number, or two whole ones. A header decides; so does a first column that counts.
        cells = [line.split() for line in sample]
        if decimal == "," or (decimal is None and all(_is_comma_decimal(cell) for row in cells for cell in row)):
            above = [line for line in lines[:200] if not all(map(_is_comma_decimal, line.split()))]
            wholes = np.array([float(row[0].partition(",")[0]) for row in cells] if decimal is None else [])
            counts = len(wholes) > 2 and (np.diff(wholes) == np.diff(wholes)[0]).all() and wholes[1] > wholes[0]
            two_columns = counts or not single_column or (above and above[-1].count(",") == 1)
            if decimal == "," or len(cells[0]) > 1 or not two_columns:
                continue
        return delimiter
    return None


def _is_comma_decimal(cell: str) -> bool:
    return "." not in cell and bool(_NUMBER.fullmatch(cell))


def _split(lines: list[tuple[int, str]], delimiter: str | None, path: Path) -> Iterator[Row]:
    for number, line in lines:
        if delimiter == " ":
            cells = [cell.strip('"') for cell in line.lstrip("#% ").split()]
        elif '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=delimiter or "\x1f", skipinitialspace=True))
            except csv.Error as error:
                raise InputError(
                    f"is not text in columns ({error}); export it as CSV", source=f"{path}:{number}"
                ) from None
        else:
            cells = line.split(delimiter) if delimiter else [line]
        yield number, [cell.strip() for cell in cells]


def _first_data_row(rows: list[Row]) -> int:
    """Find where the numbers start. A first sample that is damaged must not pass for a heading."""
    if not rows:
        return 0
    typical = rows[(len(rows) - 1) * 3 // 4][1]
    numeric = [i for i, cell in enumerate(typical) if _NUMBER.fullmatch(cell)] or [0]
    for index, (_, cells) in enumerate(rows):
        if len(cells) != len(typical):
            continue
        if cells == ["", *map(str, range(len(cells) - 1))]:  # pandas' header for unnamed columns
            continue
        wanted = [cells[i] for i in numeric]
        if any(wanted) and all(_NO_VALUE.fullmatch(cell) and not re.match(r"\d+[-/:]\d", cell) for cell in wanted):
            return index
    return len(rows)


def _has_decimal_commas(body: list[Row], decimal: str | None, path: Path) -> bool:
    if decimal is not None:
        return decimal == ","
    with_comma = [(number, cell) for number, cells in body for cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
    if with_comma and all(_GROUPED.fullmatch(cell) for _, cell in with_comma):
        number, cell = with_comma[0]
        raise InputError(
            f'{cell} could have a decimal comma or a thousands separator; add decimal: "," beside `file`, '
            "or export the numbers without separators",
            source=f"{path}:{number}",
        )
    return bool(with_comma)


def _column(labels: list[str], body: list[Row], index: int, comma: bool) -> Column:
    values, fault, foreign = np.full(len(body), np.nan), "", "." if comma else ","
    for row, (number, cells) in enumerate(body):
        cell = cells[index]
        if _NUMBER.fullmatch(cell) and foreign not in cell:
            values[row] = float(cell.replace(",", "."))
        elif not fault:
            kind = "a number with a decimal comma, like the others" if comma else "a finite number"
            fault = f"line {number} has {cell[:40]!r} in column {index + 1}, which is not {kind}; correct that cell"
    return Column(labels, values, fault)
