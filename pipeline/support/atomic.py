"""Write files so that they are either whole or absent, even after a crash or on a full disk."""

import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar

from pipeline.support.signals import uninterrupted

T = TypeVar("T")

UNFINISHED = ".afdr-*.tmp"  # the dot hides it from pandas


def write_atomically(path: Path, content: Any) -> None:
    """Write bytes, or text as UTF-8, in place of `path`."""
    with _draft(path, content) as draft:
        retrying(lambda: draft.replace(path))


def write_together(files: Mapping[Path, Any]) -> None:
    """Write several files, so that after an error or an interrupt they are all new or all as they were.

    Should even putting an old file back fail, it stays beside its place, under a name that ends in .old.
    """
    with ExitStack() as cleanup:
        drafts = {path: cleanup.enter_context(_draft(path, content)) for path, content in files.items()}
        olds = {path: path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.old") for path in files if path.exists()}
        with uninterrupted():
            with ExitStack() as undo:
                for path, draft in drafts.items():
                    if path in olds:
                        retrying(partial(path.replace, olds[path]))
                        undo.callback(retrying, partial(olds[path].replace, path))
                    else:
                        undo.callback(path.unlink, missing_ok=True)
                    retrying(partial(draft.replace, path))
                undo.pop_all()
            for old in olds.values():
                with suppress(OSError):
                    old.unlink()


def check_writable(path: Path) -> None:
    """Raise the OSError that writing a file or a folder here would, before the work for it is done."""
    nearest = next(each for each in (path, *path.absolute().parents) if each.exists())
    try:
        TemporaryFile(dir=nearest.parent if nearest == path and path.is_file() else nearest).close()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextmanager
def _draft(path: Path, content: Any) -> Iterator[Path]:
    """Yield a hidden file beside `path`, whose content is already on the disk."""
    with _temporary_beside(path) as draft:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        yield draft


@contextmanager
def _temporary_beside(path: Path) -> Iterator[Path]:
    """Yield a free name, and remove its file afterwards. An error about it names `path` instead."""
    temporary = path.with_name(UNFINISHED.replace("*", uuid.uuid4().hex))
    try:
        yield temporary
    except OSError as error:
        is_its_own = error.filename is None or str(error.filename) == str(temporary)
        raise (OSError(error.errno, error.strerror, str(path)) if is_its_own else error) from None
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
