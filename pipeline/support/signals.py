"""The signals that ask a run to stop. Each must leave time to cancel the jobs and remove their credentials."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

HANG_UP = getattr(signal, "SIGHUP", None)  # Windows has none
STOPPING = [number for number in (signal.SIGINT, signal.SIGTERM, HANG_UP) if number is not None]


def exiting_in_order() -> AbstractContextManager[None]:
    """Turn a signal that would end the process on the spot into `SystemExit`. A program's own handlers stay."""
    fatal = [number for number in STOPPING if signal.getsignal(number) == signal.SIG_DFL]
    return _handling(fatal, lambda number, frame: sys.exit(128 + number))


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off the signals until some short work is done."""
    received: list[int] = []
    heeded = [number for number in STOPPING if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    try:
        with _handling(heeded, lambda number, frame: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, Any], object]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()  # no other may set handlers, or is interrupted
    before = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)
