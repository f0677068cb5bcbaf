"""The `afdr` command. docs/commands.md lists its exit statuses."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from contextlib import suppress
from typing import Any

from pipeline.cli import streams
from pipeline.cli.commands import app
from pipeline.support.errors import RunError
from pipeline.support.signals import HANG_UP, STOPPING


def main() -> None:
    """Run the command line, and turn the failures that users can act on into one-line messages."""
    warnings.showwarning = _show_warning
    warnings.simplefilter("ignore", DeprecationWarning)
    if not os.environ.get("AFDR_DEBUG"):
        logging.disable()  # Dask may log a lost connection after the run has ended
    streams.prepare()
    # pyarrow's own allocator reserves a gigabyte of address space, which batch systems count.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # All are handled like Ctrl-C. A shell may have started us with SIGINT ignored, but nohup means what it says.
    for number in STOPPING:
        if number != HANG_UP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    # The imports make many objects that all live on, and scanning them again and again slows each start.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="afdr")
    except (RunError, OSError, MemoryError) as error:
        _fail(str(error) or "out of memory; use fewer threads, or a shorter run", 1)
    except ImportError as error:
        _fail(str(error), 1)
    except ValueError as error:
        from afdr_core import InputError

        if not isinstance(error, InputError):
            raise
        _fail(str(error), 2)
    except SystemExit as ending:
        if ending.code == 130:
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(130)  # a normal exit would wait for compiled code, which cannot be interrupted
        raise


def _interrupt(number: int, frame: Any) -> None:
    if HANG_UP is not None:  # it comes twice, from the shell and from the terminal
        signal.signal(HANG_UP, signal.SIG_IGN)
    try:
        os.write(2, b"\nStopping...\n")  # at once, since a cluster takes seconds to close
    except OSError:  # the terminal has gone, and every later message would fail too
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    raise KeyboardInterrupt


def _fail(message: str, status: int) -> None:
    """Bad input is one line. A failure may quote a job's log."""
    printable = "".join(
        each if each.isprintable() or (each == "\n" and status == 1) else repr(each)[1:-1] for each in message
    )
    print(f"error: {printable}", file=sys.stderr)
    sys.exit(status)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    from pipeline.support.progress import note

    note(f"warning: {message}")
