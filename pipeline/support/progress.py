"""Progress on standard error: one line that is redrawn in a terminal or notebook, and otherwise an occasional line."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from tqdm import tqdm

from afdr_core.support import phases
from afdr_core.support.phases import Phase

_TICK = 0.2
_REDRAWN_AFTER, _LOGGED_AFTER = 0.5, 1.8  # seconds into a phase
_SHORTEST_SILENCE, _LONGEST_SILENCE = 3.0, 300.0

_showing = threading.Lock()


def note(message: str) -> None:
    """Tell the user something that is not a result. A closed terminal must not end the study."""
    with suppress(OSError), _Line.external_write_mode(sys.stderr):
        print(message, file=sys.stderr, flush=True)


@contextmanager
def showing(wanted: bool = True) -> Iterator[None]:
    """Show every phase of work that takes long, in whichever thread it runs."""
    if not wanted or not _showing.acquire(blocking=False):
        yield
        return
    display = _Display()
    ticker = threading.Thread(target=display.run, daemon=True)
    ticker.start()
    try:
        with phases.calling_when_idle(display.clear):
            yield
    finally:
        display.stopped.set()
        _showing.release()


@contextmanager
def counting_runs(total: int, done: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of runs that have just finished."""
    first: tuple[float, int] | None = None  # the rate is taken from here, after the compilation

    def advance(runs: int) -> None:
        nonlocal done, first
        done, now = done + runs, time.monotonic()
        first = first or (now, done)
        since, done_then = first
        running.label, running.done = f"{done:,} of {total:,} runs", done / total
        if done > done_then:
            left = (now - since) * (total - done) / (done - done_then)
            running.label += f", about {timedelta(seconds=round(left))} left"

    with showing(show), phases.phase(f"{done:,} of {total:,} runs") as running:
        running.done = done / total
        yield advance
    if show and not _can_redraw():
        note(f"{done:,} of {total:,} runs (100%), in {time.monotonic() - running.started:.1f} s")


class _Line(tqdm):
    """The line that is redrawn. It needs neither tqdm's own thread nor its lock between processes."""

    monitor_interval = 0


_Line.set_lock(threading.RLock())


def _can_redraw() -> bool:
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


class _Display:
    def __init__(self) -> None:
        self.stopped = threading.Event()
        self._lock, self._logged_at = threading.Lock(), -_LONGEST_SILENCE
        self._line: _Line | None = None

    def run(self) -> None:
        while not self.stopped.wait(_TICK):
            with self._lock:
                if under_way := phases.under_way():
                    show = self._draw if _can_redraw() else self._log
                    show(under_way, time.monotonic() - under_way[0].started)

    def clear(self) -> None:
        with self._lock:
            if self._line is not None:
                self._line.close()
            self._line = None

    def _draw(self, under_way: list[Phase], elapsed: float) -> None:
        if elapsed >= _REDRAWN_AFTER:
            if self._line is None:
                self._line = _Line(total=1, bar_format="{desc}", leave=False, dynamic_ncols=True)
            done = under_way[0].done
            self._line.n, self._line.bar_format = done or 0, "{desc}" if done is None else "[{bar:20}] {desc}"
            self._line.set_description_str(_described(under_way, elapsed))

    def _log(self, under_way: list[Phase], elapsed: float) -> None:
        """Lines come ever more rarely, so that a night's run leaves a short log."""
        silence = min(max(elapsed / 10, _SHORTEST_SILENCE), _LONGEST_SILENCE)
        if elapsed >= _LOGGED_AFTER and time.monotonic() - self._logged_at >= min(silence, elapsed):
            self._logged_at = time.monotonic()
            note(_described(under_way, elapsed))


def _described(under_way: list[Phase], elapsed: float) -> str:
    """Name the outermost phase, and within it the first that knows how far it is, or else the newest."""
    within = next((each for each in under_way[1:] if each.done is not None), under_way[-1])
    ends = dict.fromkeys([under_way[0], within])
    parts = [each.label + ("" if each.done is None else f" ({each.done:.0%})") for each in ends]
    return f"{'. '.join(parts)}. {elapsed:.0f} s so far"
