"""A table of numbers in text, as spreadsheets, MATLAB and oscilloscopes export it."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats import c_array, sample_times
from pipeline.formats.contents import DATA_LIMIT, Column, Contents, Doubt, Hints
from pipeline.formats.files import read_text
from pipeline.formats.sample_times import from_text

# ---- Cells and numbers, a whole column at a time ----

Strings: TypeAlias = Any  # an array of them, in pyarrow

_SEPARATOR = "\x1f"
_EXPONENT = r"([eEdD][-+]?\d+)?"
_CLOCK = r"(^|[ T])(?P<hours>\d{1,2}):(?P<minutes>\d\d):(?P<seconds>\d\d([.,]\d+)?)"


def _plain(mark: str) -> str:
    return rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"


def _grouped(separator: str, mark: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+([{mark}]\d*)?"


_SPACED = _grouped(" '’", ".,")
NUMBER = re.compile("|".join([_plain(".,"), _grouped(",", "."), _grouped(".", ","), _SPACED]), re.ASCII)
PLAIN_NUMBER = re.compile(_plain(".,"), re.ASCII)


def matches(strings: Strings, pattern: str) -> Array:
    """Mark the strings that are `pattern` from start to end."""
    return np.asarray(pc.match_substring_regex(strings, f"^({pattern})$"))


def split(lines: Strings, delimiter: str | None) -> Any:
    """Return a list of cells for each line, without quotes or padding. With no delimiter, a line is one cell."""
    if delimiter == " ":
        lines = pc.replace_substring_regex(pc.utf8_ltrim(pc.utf8_trim_whitespace(lines), "#% "), r"\s+", " ")
    if delimiter and pc.any(pc.match_substring(lines, '"')).as_py():
        ended = pc.binary_join_element_wise(lines, "", delimiter)
        cell = rf'( *"[^"]*" *?|[^{delimiter}]*)[{delimiter}]'
        lines = pc.utf8_slice_codeunits(pc.replace_substring_regex(ended, cell, rf"\1{_SEPARATOR}"), 0, -1)
        delimiter = _SEPARATOR
    rows = pc.split_pattern(lines, delimiter or _SEPARATOR)
    return pa.ListArray.from_arrays(rows.offsets, pc.ascii_trim(rows.values, ' \t"'))


def column_of(rows: Any, index: int) -> Strings:
    """Return one cell of each row. It is empty in a row that is too short."""
    starts = rows.offsets.to_numpy()
    return rows.values.take(pa.array(starts[:-1] + index, mask=np.diff(starts) <= index)).fill_null("")


def comma_readings(cells: Strings) -> tuple[Array, Array]:
    """Mark the numbers whose comma can be a decimal mark, and those whose commas can separate thousands.

    0,25 and 1.234,5 are only the first, 1,234.5 is only the second, and 1,234 is both.
    """
    if not pc.any(pc.match_substring(cells, ",")).as_py():
        return np.zeros(len(cells), bool), np.zeros(len(cells), bool)
    as_decimal = matches(cells, "|".join([_plain(","), _grouped(". '’", ",")])) & matches(cells, ".*,.*")
    return as_decimal, matches(cells, _grouped(",", "."))


def to_numbers(cells: Strings, mark: str, is_stated: bool) -> Array:
    """Return NaN for a cell that is not a number with this decimal mark.

    The other mark may separate thousands, if some cell proves that or if the user has stated the decimal mark.
    """
    with suppress(pa.ArrowInvalid):
        if mark == ".":
            return np.asarray(pc.cast(cells, pa.float64()))
    other = "," if mark == "." else "."
    is_number = matches(cells, _plain(mark))
    if not is_number.all():
        is_number |= matches(cells, _grouped(" '’", mark))
        is_grouped = matches(cells, _grouped(other, mark))
        if is_stated or (is_grouped & matches(cells, ".*[.,].*[.,].*")).any():
            is_number |= is_grouped
        cells = pc.if_else(is_number, cells, None)
    return np.concatenate([np.empty(0), *(_converted(piece, other) for piece in cells.chunks)])


def _converted(numbers: Strings, separator: str) -> Array:
    for theirs, ours in [(separator, ""), (" ", ""), ("'", ""), ("’", ""), (",", "."), ("D", "e"), ("d", "e")]:
        numbers = pc.replace_substring(numbers, theirs, ours)
    return np.asarray(pc.cast(numbers, pa.float64()))


def to_seconds(cells: Strings) -> Array | None:
    """Return times of day as seconds since the first, or None if the cells are something else."""
    if not re.search(_CLOCK, cells[0].as_py()):
        return None
    parts = pc.extract_regex(cells, re.sub(r"\((?!\?)", "(?:", _CLOCK))
    hours, minutes, seconds = (
        np.asarray(pc.cast(pc.replace_substring(pc.struct_field(parts, name), ",", "."), pa.float64()))
        for name in ("hours", "minutes", "seconds")
    )
    time = 3600 * hours + 60 * minutes + seconds
    return np.unwrap(time - time[0], period=86400)


# ---- The delimiter and the heading, from the first lines ----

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
        """Tell whether a row is a named setting and not data: it has a name where the data have an empty column."""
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
        """Tell whether a row has enough names to be the heading.

        A spare name after a delimiter is that of an empty column, but a spare word could be anywhere.
        """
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


# ---- The table ----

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
    delimiter = delimiter or find_delimiter(lines.text[comments : comments + _HEAD].to_pylist(), path, hints)
    if (turned := _turned(lines.take(slice(comments, None)), delimiter, hints.channels)) is not None:
        lines, delimiter, comments, gaps = turned, "\t", 0, gaps[:0]

    rows: list[Row] = split(lines.text[: comments + _HEAD].combine_chunks(), delimiter).to_pylist()
    first, doubt = first_data_row(rows, comments)
    if first == len(rows):
        is_complex = any(_COMPLEX.search(cell) for row in rows[-1:] for cell in row)
        fix = _SPLIT_COMPLEX if is_complex else "export one row per sample, with no units inside the cells"
        raise InputError(f"holds no rows of numbers; {fix}")
    doubts = [Doubt(0, f"{path}:{lines.numbers[first - 1]}: {doubt}")] if doubt else []
    if not doubt and first > comments and could_be_a_sample(rows[:first], rows[first]):
        doubt = "this line was read as a heading; if it is the first sample, make it like the others"
        # A time column rules that out if the line's own time does not fit, or if the times below start at 0.
        shows = bool(NUMBER.fullmatch(rows[first - 1][0]) or re.fullmatch(_ZERO, rows[first][0]))
        doubts.append(Doubt(0, f"{path}:{lines.numbers[first - 1]}: {doubt}", shows_in_time=shows))
    if first == comments or hints.heading:
        is_heading, doubt = numbered_heading(rows[first:], hints.heading and first == comments)
        doubts += [Doubt(0, f"{path}:{lines.numbers[first]}: {doubt}")] if doubt else []
        first += is_heading
        if first == len(rows):
            raise InputError("holds no rows of numbers under its heading; if it has no heading, remove `heading: true`")
    header, typical, body = rows[:first], typical_row(rows[first:]), lines.take(slice(first, None))
    heading, fits = heading_rows(lines.text[:first].to_pylist(), header, delimiter, typical)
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
    """Find sample times whose name is in one row and whose value is in the next, as some oscilloscopes write them."""
    for upper, lower in pairwise(header):
        for index, (name, value) in enumerate(zip(upper, lower, strict=False)):
            has_value_beside = any(NUMBER.fullmatch(cell) for cell in upper[index + 1 : index + 2])
            if NUMBER.fullmatch(value) and not has_value_beside:
                yield from sample_times.from_text(f"{name}={value}")
