"""Match the lines above a table of text with its columns."""

import re
from collections.abc import Sequence

from pipeline.formats.cells import PLAIN_NUMBER
from pipeline.formats.layout import Row

_COMMENT_MARKS = "#%*! "
_WORD_WITH_UNIT = re.compile(r"(?:\s*[(\[][^()\[\]]*[)\]]|\s+/\s+|\S)+")
_ENOUGH = 20  # numbers, to show that a program wrote them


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
