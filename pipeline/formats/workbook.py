"""Excel and OpenDocument workbooks, through calamine. A sheet is read like the text that it would be saved as."""

import io
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook

from afdr_core import InputError
from pipeline.formats.contents import Contents, Hints, check_unpacked
from pipeline.formats.delimited import read_text_table
from pipeline.formats.sample_times import from_text

_NOTES_ROWS = 100  # a sheet of at most this many rows may hold settings
# What marks a cell as an error, in Excel's XML and in OpenDocument's.
_EXCEL_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt=)["']e["']""")
_OPEN_ERROR = re.compile(rb'(office:string-value=""\s+)?calcext:value-type="error"')


def read(path: Path, hints: Hints) -> Contents:
    with _errors_as_text(path) if zipfile.is_zipfile(path) else path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    tables = [name for name, rows in sheets.items() if _holds_a_table(rows)] or list(sheets)[:1]
    if hints.sheet not in sheets and (hints.sheet is not None or len(tables) > 1):
        raise InputError(f"has the sheets {', '.join(tables)}; choose one, as in `variable: {tables[0]}`")
    chosen = hints.sheet or tables[0]
    contents = read_text_table(_as_text(sheets[chosen], hints.decimal or "."), path, hints, delimiter="\t")
    notes = [rows for name, rows in sheets.items() if name not in (chosen, *tables) and len(rows) <= _NOTES_ROWS]
    stated = [each for rows in notes for line in _as_text(rows).split("\n") for each in from_text(line)]
    return replace(contents, sample_times=contents.sample_times + stated, has_sheets=True)


def _errors_as_text(path: Path) -> io.BytesIO:
    """Return a copy in which a cell such as #N/A is text. calamine would give it as an empty cell."""
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as original, zipfile.ZipFile(copy, "w") as archive:
        check_unpacked(sum(entry.file_size for entry in original.infolist()))
        for name in dict.fromkeys(original.namelist()):
            part = original.read(name)
            if name.endswith(".xml") and re.search(rb"""=["']e(rror)?["']""", part):
                part = _OPEN_ERROR.sub(b"", _EXCEL_ERROR.sub(rb'\1"str"', part))
            archive.writestr(name, part)
    copy.seek(0)
    return copy


def _holds_a_table(rows: list[list[Any]]) -> bool:
    """Tell samples from a list of settings, which has a name before each number."""
    starts = (next((cell for cell in row if cell != ""), "") for row in rows)
    return sum(not isinstance(cell, str) or cell[:1].isdigit() for cell in starts) > 1


def _as_text(rows: list[list[Any]], mark: str = ".") -> str:
    def text(cell: Any) -> str:
        if isinstance(cell, float):  # with an exponent, so that it cannot be taken for thousands
            return f"{cell:.0f}" if cell.is_integer() else f"{cell:.17e}".replace(".", mark)
        return " ".join(str(cell).replace('"', "").split())

    return "\n".join("\t".join(map(text, row)) for row in rows)
