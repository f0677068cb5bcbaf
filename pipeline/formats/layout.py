"""Work out from its first lines how a table of text is laid out: its delimiter, its heading and its numbers."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from afdr_core import InputError
from pipeline.formats.cells import NUMBER, PLAIN_NUMBER, to_seconds
from pipeline.formats.contents import Hints
from pipeline.formats.sample_times import from_text

Row = list[str]

_DELIMITERS = (";", "\t", "|", ",", " ")
_COMMENT_MARKS = "#%*! "
_WORD_WITH_UNIT = re.compile(r"(?:\s*[(\[][^()\[\]]*[)\]]|\s+/\s+|\S)+")
_ENOUGH = 20  # numbers, to show that a program wrote them
_DAMAGED_SAMPLE = re.compile(
    r"""
    | -+ | \? | nan | n/?a | null | none | [-+]?inf(inity)? | \#[a-z/0]+[!?]?  # nothing, or a word for it
    | ovld | ovfl? | over[ ]?(load|flow|range) | [-+]?∞                        # a value past the instrument's range
    | (?!\d+[-/:]\d) [~≈<>]?[-+(]?[.,]?\d[\d.,]*\S*                            # a number, but not a date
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
    while first > comments and (
        looks_like(_DAMAGED_SAMPLE, rows[first - 1]) or _leads_into(rows[first - 1 : first + 4])
    ):
        is_dashes = all(re.fullmatch("-+", cell) for cell in rows[first - 1])
        if is_dashes and len(typical) > 1:
            break
        if is_dashes and first > 1 and not looks_like(_DAMAGED_SAMPLE, rows[first - 2]):
            return first, "the dash was read as a unit; if it stands for a missing sample, fill it in"
        first -= 1
    return first, ""


def could_be_a_sample(header: Sequence[Row], data: Row) -> bool:
    """Tell whether the last line of a header has numbers as the first row of `data` has.

    Settings have numbers too, but no heading above them, and seldom as many decimals.
    """
    row = header[-1]
    if re.fullmatch(rf"{NUMBER.pattern}|\w+ [-+]?\d+[.,]\d+", row[0]):
        return True
    pairs = [
        (own, below) for own, below in zip(row, data, strict=False) if NUMBER.fullmatch(own) and NUMBER.fullmatch(below)
    ]
    if not pairs or any(from_text(";".join(row))):
        return False
    is_under_heading = any(len(each) == len(row) and all(each) and not _count_numbers(each) for each in header[-2:-1])
    return is_under_heading or any(_decimals(own) == _decimals(below) > 3 for own, below in pairs)


def _decimals(number: str) -> int:
    return len(re.sub(r"^[^.,]*.?", "", number))


def _leads_into(rows: Sequence[Row]) -> bool:
    """Tell whether the first row has the time, count or frequency that comes one step before those of the others."""
    for index, cells in enumerate(zip(*rows, strict=False) if len(rows) > 2 else ()):
        numbers = [re.sub("[dD]", "e", cell).replace(",", ".") for cell in cells if PLAIN_NUMBER.fullmatch(cell)]
        values = np.array(numbers, dtype=float) if len(numbers) == len(cells) else to_seconds(pa.array(cells))
        if values is not None and np.isfinite(values).all():
            # Times may be rounded coarsely. But past the first column, a smooth signal must not pass for one.
            steps, tolerance = np.diff(values), 0.02 if index else 0.5
            if steps.min() > 0 and np.ptp(steps) <= tolerance * steps.max():
                return True
    return False


def heading_rows(lines: Sequence[str], rows: Sequence[Row], delimiter: str | None, data: Row) -> tuple[list[Row], bool]:
    """Return the rows that head the columns, and whether each has a cell for every column of the row `data`."""
    filled = max((index + 1 for index, cell in enumerate(data) if cell), default=1)
    if delimiter == " ":
        rows = [_spaced_heading(line, row, filled) for line, row in zip(lines, rows, strict=True)]

    def fits(row: Row) -> bool:
        """A spare name after a delimiter is that of an empty column, but a spare word could be anywhere."""
        return len(row) == filled if delimiter == " " else len(row) >= filled

    upper = [row for row in rows[:-1] if fits(row) and len(row) >= len(data)]
    last = [row for row in rows[-1:] if len(row) >= min(len(data), 2)]
    heading = [[cell.lstrip(_COMMENT_MARKS) for cell in row] for row in [*upper, *last][-3:]]
    return heading, all(map(fits, heading))


def _spaced_heading(line: str, words: Row, columns: int) -> Row:
    """Cut a line such as `Time (s) tip tilt`, where not every space ends a name."""
    line = re.sub(r"^\s*([#%*!;]+|//)", "", line[:10_000]).strip()
    if words and not re.search(r"\w", words[0]) and len(words) != columns:  # a comment mark
        words = words[1:]
    at_wide_gaps = re.split(r"\s*[,;\t]\s*(?![^(\[]*[)\]])|\s{2,}", line)
    with_units = [each.strip() for each in _WORD_WITH_UNIT.findall(line)]
    return next((cut for cut in (words, at_wide_gaps, with_units) if len(cut) == columns), words)


def numbered_heading(body: Sequence[Row], said: bool | None) -> tuple[bool, str]:
    """Tell whether a first row of whole numbers is a heading, and say so if that is open.

    Instruments head columns with the numbers of their channels, and pandas with 0, 1, …
    """
    first = [cell for cell in body[0] if cell]
    rest = [cell.replace(",", ".").lower() for row in body[1:] for cell in row if PLAIN_NUMBER.fullmatch(cell)]
    are_names = all(re.fullmatch("[0-9]{1,9}", cell) for cell in first) and len(set(first)) == len(first)
    if said is not None or not (first and rest and are_names):
        return bool(said), ""
    is_as_pandas = body[0] == [str(index) for index in range(len(body[0]))]
    # A program that writes 0.0 or 0.50 would not have written a sample as 0.
    is_formatted = (
        len(rest) >= _ENOUGH
        and not any(re.fullmatch(r"-?\d+", cell) for cell in rest)
        and any(re.search(r"\.\d*0([ed]|$)", cell) for cell in rest)
    )
    is_far_out = max(map(int, first)) > 100 * max(abs(float(cell.replace("d", "e"))) for cell in rest) > 0
    if is_as_pandas and is_formatted:
        return True, ""
    if not (is_as_pandas or is_formatted or is_far_out):
        return False, ""
    is_heading = is_far_out and (is_as_pandas or is_formatted)
    return is_heading, (
        f"{','.join(first)} could be a heading or a sample, and was read as a {'heading' if is_heading else 'sample'}; "
        "say which with `heading: true` or `heading: false` beside `file`"
    )
