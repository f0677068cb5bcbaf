"""Write a file so that it is either whole or absent, even after a crash or on a full disk."""

import os
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

UNFINISHED = ".afdr-*.tmp"  # the dot hides it from pandas


def write_atomically(path: Path, content: Any) -> None:
    """Write bytes, or text as UTF-8, in place of `path`."""
    temporary = path.with_name(UNFINISHED.replace("*", uuid.uuid4().hex))
    try:
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        retrying(lambda: temporary.replace(path))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):  # it is gone if all went well, and a read-only disk refuses even to look
            temporary.unlink()


def retrying(action: Callable[[], T]) -> T:
    """Windows refuses to touch a file that a reader or a virus scanner has open, which is seldom for long."""
    for pause in (0.01, 0.1, 0.5):
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()
