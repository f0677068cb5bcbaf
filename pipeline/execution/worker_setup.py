"""Dask preloads this in the worker processes of a local cluster."""

import logging
import os
import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    """Leave Ctrl-C, which a terminal sends to every process of a command, to the client. It stops the workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if not os.environ.get("AFDR_DEBUG"):
        logging.getLogger("tornado").setLevel(logging.CRITICAL)  # it logs a traceback when a worker retires
