"""The user's cache on disk, which holds compiled code and the proofs of many plants.

An entry is one gzip file. Its checksum covers all of it, and is checked before anything is handed out, so an entry that
is damaged or only half written counts as absent. A cache that cannot be read or written costs only time.
"""

import functools
import gzip
import hashlib
import os
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy

_FAILURES = OSError, RuntimeError  # the second is for a user with no home


class CacheEntry:
    """The bytes that are kept for one `name`, these `details`, and this very source and its libraries."""

    def __init__(self, name: str, *details: Any) -> None:
        versions = source_digest(Path(__file__).parents[1]), sys.version, np.__version__, scipy.__version__
        self._name = f"{name}-{hashlib.sha256(repr((versions, details)).encode()).hexdigest()[:32]}"

    def read(self) -> bytes | None:
        """Return exactly what was written, or None."""
        with suppress(*_FAILURES, EOFError, zlib.error):
            name, _, content = gzip.decompress(self._path().read_bytes()).partition(b"\n")
            return content if name == self._name.encode() else None  # the file may be a copy of another entry's
        return None

    def write(self, content: bytes) -> None:
        with suppress(*_FAILURES):
            self._path().parent.mkdir(parents=True, exist_ok=True)
            self._path().write_bytes(gzip.compress(f"{self._name}\n".encode() + content, compresslevel=1, mtime=0))

    def _path(self) -> Path:
        given = os.environ.get("AFDR_CACHE_DIR")
        folder = Path(given) if given else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "afdr")
        return folder / f"{self._name}.gz"


@functools.cache
def source_digest(package: Path) -> str:
    """Hash the Python source of a package, whatever line ends it was checked out with."""
    texts = (path.read_text(encoding="utf-8") for path in sorted(package.rglob("*.py")))
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:12]
