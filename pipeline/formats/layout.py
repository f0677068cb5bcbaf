"""Work out from its first lines how a table of text is laid out: its delimiter, and where the numbers start."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from afdr_core import InputError
from pipeline.formats.cells import NUMBER, PLAIN_NUMBER
from pipeline.formats.contents import Hints

Row = list[str]

_DELIMITERS = (";", "\t", "|", ",", " ")
_DAMAGED_SAMPLE = re.compile(
    r"""
    | -+ | \? | nan | n/?a | null | none | [-+]?inf(inity)? | \#[a-z/0]+[!?]?  # nothing, or a word for it
    | (?!\d+[-/:]\d) [-+(]?[.,]?\d[\d.,]*\S*                                   # a number, but not a date
    | \S{1,8}\s?[-+]?\d+[.,]\d{2,}                                             # a number after a stray word
    """,
    re.IGNORECASE | re.VERBOSE,
)


def find_delimiter(lines: Sequence[str], path: Path, hints: Hints) -> str | None:
    """Judge by the second half, which is data however long the preamble. None means a single column."""
    sample = [re.sub(r'"[^"]*"', "text", line[:10_000]) for line in lines[len(lines) // 2 :]]
    for delimiter in _DELIMITERS:
        is_common = 2 * sum(delimiter in line.strip() for line in sample) > len(sample)
        if is_common and (delimiter != "," or _commas_separate(sample, lines, path, hints)):
            return delimiter
    return "\t" if sample and all("\t" in line for line in sample) else None  # after an empty column


def _commas_separate(sample: list[str], lines: Sequence[str], path: Path, hints: Hints) -> bool:
    """Tell whether "0,25" is two whole numbers."""

    def could_be_decimals(line: str) -> bool:
        return all("." not in cell and PLAIN_NUMBER.fullmatch(cell) for cell in line.split())

    headings = [line for line in lines[: len(lines) - len(sample)] if not could_be_decimals(line)]
    has_two_headings = bool(headings) and headings[-1].count(",") == 1
    if hints.decimal == ",":
        return False
    marks = {(line.count(","), line.count(".") > 0 and "," in line) for line in sample[:-1]}
    if len(marks) > 1 and all(NUMBER.fullmatch(line.strip()) for line in sample):
        return False  # one column, of which only some numbers have a separator, as in 917.81 and 1,176.08
    if hints.decimal == "." or 2 * sum(map(could_be_decimals, sample)) <= len(sample):
        return True
    numbers = [line.strip() for line in lines if could_be_decimals(line)]
    # Whole numbers are not written as 0860 or -0, unless all are padded alike.
    is_padded = any(re.match(r"[-+]?0\d", each) for each in numbers)
    if len(numbers[-1].split()) > 1 or (not is_padded and any(re.search(r",0\d|^-0,", each) for each in numbers)):
        return False
    steps = np.diff([float(each.partition(",")[0] or 0) for each in numbers[len(numbers) // 2 :]])
    if hints.channels > 1 or (len(steps) > 1 and steps[0] > 0 and (steps == steps[0]).all()):
        return True
    if has_two_headings:
        doubt = (
            f"{numbers[-1]} could be one number with a decimal comma, or two whole numbers; "
            'beside `file`, add decimal: "," for one or decimal: "." for two'
        )
        if not hints.columns_are_chosen:
            raise InputError(doubt)
        warnings.warn(f"{path}: {doubt}. It is read as two", stacklevel=2)
    return has_two_headings


def typical_row(rows: Sequence[Row]) -> Row:
    """Return a row of data: the one with the most numbers among a few that are well past any preamble."""
    late = rows[(len(rows) - 1) // 2 :]
    widths = [len(row) for row in late]
    usual = max(set(widths), key=widths.count, default=0)
    return max((row for row in late[-50:] if len(row) == usual), key=_count_numbers, default=late[0] if late else [])


def _count_numbers(row: Row) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in row)


def first_data_row(rows: Sequence[Row], comments: int) -> tuple[int, str]:
    """Find where the numbers start, and say what is doubtful about the row before.

    A first sample that is damaged must not pass for a heading.
    """
    typical = typical_row(rows[comments:])
    numeric = [i for i, cell in enumerate(typical) if NUMBER.fullmatch(cell)] or [0]
    if len(numeric) > 1:  # in a short file, settings may stand beside that row
        numeric = [i for i in numeric if sum(i < len(row) and bool(row[i]) for row in rows[-20:]) > 1] or numeric

    def looks_like(pattern: re.Pattern[str], row: Row) -> bool:
        is_pandas_heading = len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]
        fits = len(row) > numeric[-1] and not any(cell[:1].isdigit() for cell in row[len(typical) :])
        return fits and not is_pandas_heading and all(pattern.fullmatch(row[i]) for i in numeric)

    def is_setting(row: Row) -> bool:
        """A name stands where the data have an empty column, and nothing else sets it apart from them."""
        return not any(typical[: numeric[0]]) and numeric[0] == 1 and row[0][:1].isalpha()

    candidates = (i for i in range(comments, len(rows)) if looks_like(NUMBER, rows[i]) and not is_setting(rows[i]))
    first = next(candidates, len(rows))
    while first > comments and looks_like(_DAMAGED_SAMPLE, rows[first - 1]):
        is_dashes = all(re.fullmatch("-+", cell) for cell in rows[first - 1])
        if is_dashes and len(typical) > 1:
            break
        if is_dashes and first > 1 and not looks_like(_DAMAGED_SAMPLE, rows[first - 2]):
            return first, "the dash was read as a unit; if it stands for a missing sample, fill it in"
        first -= 1
    if comments < first < len(rows) and re.fullmatch(rf"{NUMBER.pattern}|\w+ [-+]?\d+[.,]\d+", rows[first - 1][0]):
        return first, "this line was read as a heading; if it is the first sample, make it like the others"
    return first, ""


def numbered_heading(body: Sequence[Row], said: bool | None) -> tuple[bool, str]:
    """Tell whether a first row of 0, 1, … is the heading that pandas writes, and say so if that is open."""
    first, rest = body[0], [cell for row in body[1:] for cell in row]
    if said is not None or first != [str(i) for i in range(len(first))] or not rest:
        return bool(said), ""
    numbers = [cell.replace(",", ".") for cell in rest if PLAIN_NUMBER.fullmatch(cell)]
    decimals = {len(cell.partition(".")[2]) for cell in numbers}
    # A program that writes 0.0, or always the same number of decimals, would not have written a sample as 0.
    has_bare_whole = any(re.fullmatch(r"-?\d+", cell) for cell in numbers)
    is_fixed = len(decimals) == 1 and 0 not in decimals
    if not has_bare_whole and (is_fixed or any(re.fullmatch(r"-?\d+\.0+", cell) for cell in numbers)):
        return True, ""
    largest = max((abs(float(cell.lower().replace("d", "e"))) for cell in numbers), default=0)
    is_heading = len(first) - 1 > 100 * largest
    return is_heading, (
        f"{','.join(first)} could be a heading or a sample, and was read as a {'heading' if is_heading else 'sample'}; "
        "say which with `heading: true` or `heading: false` beside `file`"
    )
