"""Read the file that a section of a study names, and warn of the keys beside `file` that it has no use for."""

import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Literal

from pipeline.formats.contents import Contents, Hints
from pipeline.formats.kinds import read_data
from pipeline.study.selection import check_unreadable
from pipeline.study.validation import Section, warn_of_no_effect
from pipeline.study.variables import without


class TableChoices(Section):
    """The keys that may stand beside any `file` that could hold a table."""

    variable: str | None = None
    columns: list[int | str] | None = None
    decimal: Literal[".", ","] | None = None
    heading: bool | None = None


def read_file(
    path: Path, given: TableChoices, channels: int, for_tables: Collection[str] = (), wants_spectrum: bool = False
) -> Contents:
    """Read a table or named arrays. The keys `for_tables` are of no use to the caller unless it gets a table."""
    columns = [each for each in given.columns or () if isinstance(each, str)]
    names = [*filter(None, [given.variable]), *columns, *getattr(given, "variables", {}).values()]
    hints = Hints(
        channels=channels,
        decimal=given.decimal,
        heading=given.heading,
        sheet=given.variable,
        columns_are_chosen=bool(given.columns),
        wants_spectrum=wants_spectrum,
        names=tuple(names) if len(columns) == len(given.columns or ()) else (),  # a position counts all the columns
    )
    contents = read_data(path, hints)
    check_unreadable(contents, names, getattr(given, "ignore", ()), path)

    def warn(keys: Collection[str], reason: str) -> None:
        warn_of_no_effect(sorted(given.model_fields_set.intersection(keys)), reason, path)

    if not contents.is_text:
        warn(["decimal", "heading"], "the file is not a table of text")
    if contents.columns:
        warn(
            ["variables"] if contents.has_sheets else ["variable", "variables"],
            "the file is a table, whose signals are chosen with `columns`",
        )
    else:
        warn(for_tables, "the file holds arrays, and not a table")
    return contents


def require_every_row(contents: Contents) -> None:
    """A recording may have faults after the rows that a run needs, but a table over frequency is used whole."""
    if contents.break_off is not None:
        raise contents.break_off
    for doubt in contents.doubts:
        warnings.warn(doubt.message, stacklevel=2)


def warn_of_idle_ignore(ignore: Iterable[str], names: list[str], path: Path) -> None:
    """Point out the entries of `ignore` that are none of a file's `names`."""
    idle = [f"ignore: [{entry}]" for entry in ignore if without(names, [entry]) == names]
    warn_of_no_effect(idle, "the file has no such name", path)
