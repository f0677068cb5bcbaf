"""Name the work that is under way, so that a front end can show progress. Nothing here prints."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass(eq=False)
class Phase:
    """`done` is the share that is finished, where the work can tell."""

    label: str
    done: float | None = None
    started: float = field(default_factory=time.monotonic)


_under_way: list[Phase] = []
_when_idle: list[Callable[[], None]] = []


@contextmanager
def phase(label: str) -> Iterator[Phase]:
    """Mark a stretch of work that may take seconds. It also serves as a decorator."""
    current = Phase(label)
    _under_way.append(current)
    try:
        yield current
    finally:
        _under_way.remove(current)
        for callback in () if _under_way else _when_idle.copy():
            callback()


@contextmanager
def calling_when_idle(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` whenever the last phase ends, which is before any result is printed."""
    _when_idle.append(callback)
    try:
        yield
    finally:
        _when_idle.remove(callback)


def under_way() -> list[Phase]:
    """Return the phases of all threads, the oldest first."""
    return _under_way.copy()
