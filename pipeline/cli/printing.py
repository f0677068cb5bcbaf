"""Tables, paragraphs and JSON on standard output."""

import json
from typing import Any

import rich.table
from rich.console import Console

from pipeline.cli.streams import as_printed
from pipeline.report.tables import Table


def _console(**settings: Any) -> Console:
    return Console(markup=False, highlight=False, emoji=False, **settings)  # users' names stay text


def terminal_width() -> int:
    """Return the number of columns to fit."""
    return _console().width


def print_text(text: str, style: str | None = None) -> None:
    """Print a paragraph, wrapped."""
    _console(width=min(terminal_width(), 100)).print(as_printed(text), style=style)


def table_width(table: Table) -> int:
    """Return the number of columns that `print_table` would use at the least."""
    return (
        sum(max(len(as_printed(cell)) for cell in column) + 1 for column in zip(table.header, *table.rows, strict=True))
        - 1
    )


def print_table(table: Table) -> None:
    """Print a table in full. One that is too wide runs over the edge, since a number must not be cut."""
    gap = 2 if table_width(table) + len(table.header) <= terminal_width() else 1
    grid = rich.table.Table(box=None, padding=(0, 0, 0, gap), pad_edge=False)
    for index, name in enumerate(table.header):
        grid.add_column(as_printed(name), justify="right" if index else "left", no_wrap=True)
    for row in table.rows:
        grid.add_row(*map(as_printed, row))
    console = _console(width=max(terminal_width(), table_width(table) + 2 * len(table.header)))
    console.print()
    console.print(table.title, style="bold")
    console.print(grid)


def print_json(data: Any) -> None:
    """Print strict JSON, in which NaN and infinity become null."""
    print(json.dumps(json.loads(json.dumps(data), parse_constant=lambda _: None), indent=1))
