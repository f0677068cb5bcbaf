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


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("afdr-cp1252", _as_cp1252)


def read_bytes(path: Path, limit: int, first: int = -1) -> bytes:
    """Return the contents of an ordinary file of at most `limit` bytes, or just its `first` bytes."""
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= limit:
            with path.open("rb") as file:
                return file.read(first)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        fix = "check its permissions" if isinstance(error, PermissionError) else "check the path"
        raise InputError(f"cannot be read ({reason}); {fix}", source=str(path)) from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError(
            "is a folder or a device; give the path of a file, such as the study's .yaml", source=str(path)
        )
    size = f"{status.st_size / MEGABYTE:,.1f} MB; the limit is {limit // MEGABYTE:,} MB"
    advice = "Keep only what the study needs, and put large matrices and signals in .npz or .npy files"
    raise InputError(f"has {size}. {advice}", source=str(path))


def encoding_of(raw: bytes) -> str:
    """Tell UTF-16 and UTF-32 by their mark or their zeros. Anything else is first tried as UTF-8."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked or raw[:200].count(0) <= len(raw[:200]) // 4:
        return marked or "utf-8"
    return "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"


def read_text(path: Path, limit: int) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and turn every kind of line end into a newline.

    Nothing marks a legacy code page. Bytes that are not UTF-8 are read as Windows-1252.
    """
    raw = read_bytes(path, limit)
    encoding = encoding_of(raw)
    encoding = "utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else encoding
    text = raw.decode(encoding, errors="afdr-cp1252" if encoding.startswith("utf-8") else "replace")
    del raw
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def is_legacy(path: Path, limit: int) -> bool:
    """Tell whether `read_text` had to guess the code page."""
    raw = read_bytes(path, limit)
    return encoding_of(raw) == "utf-8" and raw.decode(errors="ignore").encode() != raw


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
