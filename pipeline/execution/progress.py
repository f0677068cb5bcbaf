"""Progress on standard error: a bar in a terminal or notebook, and otherwise an occasional line."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

_FIRST_LINE_AFTER = 5.0
_LONGEST_SILENCE = 300.0


def note(message: str) -> None:
    """Tell the user something that is not a result. A closed terminal must not end the study."""
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(total: int, done: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of runs that have just finished."""
    console = Console(stderr=True)
    if not show:
        yield lambda runs: None
    elif console.is_terminal or console.is_jupyter:
        counts = TextColumn("{task.completed:,} of {task.total:,} runs,")
        columns = BarColumn(20), counts, TimeRemainingColumn(), TextColumn("left {task.description}")
        with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task("(a new problem size compiles first)", total=total, completed=done)
            yield lambda runs: bar.update(task, advance=runs, description="")
    else:
        yield _Log(total, done).advance


class _Log:
    """Lines come ever more rarely, so that a night's run leaves a short log."""

    def __init__(self, total: int, done: int) -> None:
        self._total, self._done = total, done
        self._started, self._next_line = time.monotonic(), _FIRST_LINE_AFTER
        self._first: tuple[float, int] | None = None  # the rate is taken from here, after the compilation

    def advance(self, runs: int) -> None:
        self._done += runs
        elapsed, counts = time.monotonic() - self._started, f"{self._done:,} of {self._total:,} runs"
        since, done_then = self._first = self._first or (elapsed, self._done)
        if self._done == self._total:
            note(f"{counts} (100%), in {elapsed:.1f} s")
        elif elapsed >= max(self._next_line, since + 1):
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE)
            left = (elapsed - since) * (self._total - self._done) / (self._done - done_then)
            note(f"{counts} ({self._done / self._total:.0%}), about {timedelta(seconds=round(left))} left")
