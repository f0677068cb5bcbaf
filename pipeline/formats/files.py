"""Find a user's file and read it, in whatever encoding it was saved."""

import math
import reprlib
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from charset_normalizer import from_bytes

from afdr_core import InputError

MEGABYTE = 2**20

# Left to choose among all code pages, the library garbles "µm". The last two take any bytes, so that a comment in
# Chinese or Russian does no harm.
_LEGACY = ("cp1252", "latin_1", "cp437")
_ENCODINGS = ["ascii", "utf_8", *(f"utf_{bits}{order}" for bits in (16, 32) for order in ("", "_le", "_be")), *_LEGACY]


class Decoded(NamedTuple):
    text: str
    is_legacy: bool  # so that only its ASCII characters are certain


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


def decoded(raw: bytes) -> Decoded:
    """Decode text in any of `_ENCODINGS`."""
    readings = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    # It ranks them by how much they look like prose, which a table does not. But valid UTF-8 is no accident.
    is_utf_8 = any(each.encoding == "utf_8" for each in readings)
    best = next(each for each in readings if not (is_utf_8 and each.encoding in _LEGACY))
    return Decoded(str(best), best.encoding in _LEGACY)


def read_text(path: Path, limit: int) -> Decoded:
    """Return a file's text with newlines for line ends, and without the padding that DOS and some loggers add."""
    text, is_legacy = decoded(read_bytes(path, limit))
    text = text.lstrip("\ufeff").removeprefix("ï»¿")  # the mark of UTF-8, also in a file that has a legacy byte
    return Decoded(text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n"), is_legacy)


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
