"""Dask preloads this in the worker processes of a local cluster."""

import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    """Leave Ctrl-C, which a terminal sends to every process of a command, to the client. It stops the workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
