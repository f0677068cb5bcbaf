"""Read a table of numbers as spreadsheets, MATLAB and oscilloscopes export it."""

import csv
import re
from collections.abc import Iterator
from itertools import pairwise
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
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]?(\W|$)))")  # but not Excel's #N/A or #DIV/0!
_DAMAGED_SAMPLE = re.compile(
    r"""
    | -+ | \? | nan | n/?a | null | none | [-+]?inf(inity)? | \#[a-z/0]+[!?]?  # nothing, or a word for it
    | (?!\d+[-/:]\d) [-+(]?[.,]?\d[\d.,]*\S*                                   # a number, but not a date
    | \S{1,8}\s?[-+]?\d+[.,]\d{2,}                                             # a number after a stray word
    """,
    re.IGNORECASE | re.VERBOSE,
)
_TIDY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})

Line = tuple[int, str]
Row = tuple[int, list[str]]


class Column(NamedTuple):
    """`labels` are the cells above the numbers. A cell that is not a number is NaN, and `fault` says where."""

    labels: list[str]
    values: Array
    fault: str = ""


def read_table(path: Path, decimal: str | None, single_column: bool) -> tuple[list[Column], int | None]:
    """Return the columns of numbers, and the first blank line that might stand for a missing sample.

    `single_column` says that one column of numbers would be enough.
    """
    text = read_text(path, DATA_LIMIT, "cp1252").translate(_TIDY).split("\n")
    # A line of just "" is not blank: it is how a missing value is written in a single column.
    lines = [(number, line) for number, line in enumerate(text, 1) if line.strip(' \t,;|"') or line.strip() == '""']
    while lines and lines[-1][1].strip() == '""':
        lines.pop()
    # Comments at the top may hold the headings. Later ones are skipped.
    start = next((i for i, (_, line) in enumerate(lines) if not _COMMENT.match(line)), len(lines))
    lines[start:] = [(number, line) for number, line in lines[start:] if not _COMMENT.match(line)]
    rows = list(_split(lines, _delimiter([line for _, line in lines], decimal, single_column), path))
    first = _first_data_row(rows, start)
    header, body = rows[:first], rows[first:]
    if not body:
        raise InputError("holds no rows of numbers; export one row per sample, with no units inside the cells")
    width = len(body[0][1])
    for number, cells in body:
        if len(cells) != width:
            problem = f"has {len(cells)} cells where line {body[0][0]} has {width}; complete or remove it"
            raise InputError(problem, source=f"{path}:{number}")

    labels = [cells for _, cells in header if len(cells) >= width][-3:]
    comma = _has_decimal_commas(body, decimal, path)
    columns = [_column([cells[i].lstrip("#% ") for cells in labels], body, i, comma) for i in range(width)]
    steps = [(a, b - a) for (a, _), (b, _) in pairwise([*header[-1:], *body])]
    spacing = min((step for _, step in steps), default=1)
    return columns, next((a + 1 for a, step in steps if step > spacing and not _COMMENT.match(text[a])), None)


def _delimiter(lines: list[str], decimal: str | None, single_column: bool) -> str | None:
    """Judge by the second half, which is data however long the preamble. None means a single column."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines[len(lines) // 2 :][:200]]
    for delimiter in _DELIMITERS:
        is_common = 2 * sum(delimiter in line for line in sample) > len(sample)
        if is_common and (delimiter != "," or _commas_separate(sample, lines[:200], decimal, single_column)):
            return delimiter
    return None


def _commas_separate(sample: list[str], top: list[str], decimal: str | None, single_column: bool) -> bool:
    """Tell whether "0,25" is two whole numbers. Two headings say so, as does a first column that counts."""

    def could_be_decimals(line: str) -> bool:
        return all("." not in cell and _NUMBER.fullmatch(cell) for cell in line.split())

    if decimal is not None or not all(map(could_be_decimals, sample)):
        return decimal != ","
    if len(sample[0].split()) > 1:
        return False
    headings = [line for line in top if not could_be_decimals(line)]
    steps = np.diff([float(line.partition(",")[0] or 0) for line in sample])
    counts = len(steps) > 1 and steps[0] > 0 and (steps == steps[0]).all()
    return bool(counts or not single_column or (headings and headings[-1].count(",") == 1))


def _split(lines: list[Line], delimiter: str | None, path: Path) -> Iterator[Row]:
    for number, line in lines:
        if delimiter == " ":
            cells = [cell.strip('"') for cell in line.lstrip("#% ").split()]
        elif '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=delimiter or "\x1f", skipinitialspace=True))
            except csv.Error as error:
                problem = f"is not text in columns ({error}); export it as CSV"
                raise InputError(problem, source=f"{path}:{number}") from None
        else:
            cells = line.split(delimiter) if delimiter else [line]
        yield number, [cell.strip() for cell in cells]


def _first_data_row(rows: list[Row], comments: int) -> int:
    """Find where the numbers start. A first sample that is damaged must not pass for a heading."""
    typical = rows[(len(rows) - 1) * 3 // 4][1] if rows else []
    numeric = [i for i, cell in enumerate(typical) if _NUMBER.fullmatch(cell)] or [0]

    def looks_like(pattern: re.Pattern[str], cells: list[str]) -> bool:
        is_heading = len(cells) > 1 and (set(cells) == {"-"} or cells == ["", *map(str, range(len(cells) - 1))])
        return len(cells) == len(typical) and not is_heading and all(pattern.fullmatch(cells[i]) for i in numeric)

    first = next((i for i in range(comments, len(rows)) if looks_like(_NUMBER, rows[i][1])), len(rows))
    while first > comments and looks_like(_DAMAGED_SAMPLE, rows[first - 1][1]):
        first -= 1
    return first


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
            fault = (
                f"line {number} has {cell[:40]!r} in column {index + 1}; give a finite number there, "
                f"with a decimal {'comma' if comma else 'point'} and no thousands separators"
            )
    return Column(labels, values, fault)
