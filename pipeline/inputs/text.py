"""Find a user's file and read it, in whatever encoding it was saved."""

import codecs
import reprlib
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from afdr_core import InputError

MEGABYTE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the contents of an ordinary file of at most `limit` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("is not a file; give the path of one", source=str(path))
        if status.st_size > limit:
            size = f"{status.st_size / MEGABYTE:,.1f} MB; the limit is {limit // MEGABYTE:,} MB"
            raise InputError(f"has {size}. Put large matrices and signals in .npz or .npy files", source=str(path))
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}); check the path", source=str(path)) from None


def read_text(path: Path, limit: int, fallback: str = "utf-8") -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and turn every kind of line end into a newline.

    Nothing marks a legacy code page. Such a file is read as `fallback`, with U+FFFD for what does not fit.
    """
    raw = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode(fallback if encoding == "utf-8" else encoding, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def inside(path: Path) -> Iterator[None]:
    """Fold an error's place in a data file into its message, leaving room for the place that named the file."""
    try:
        yield
    except InputError as error:
        error.source = error.source or str(path)
        raise InputError(str(error)) from None


def data_path(name: Any, folder: Path) -> Path:
    """Resolve a file name in a study, which may have been written on Windows."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"got {reprlib.repr(name)}; give the path of a file, relative to the study")
    return folder / name.strip().replace("\\", "/")
