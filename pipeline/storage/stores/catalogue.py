"""Find the store that a user's path or address names."""

import os
import re
from pathlib import Path
from typing import TypeAlias

from afdr_core import InputError
from pipeline.storage.stores.local import LocalStore
from pipeline.storage.stores.s3 import S3Store
from pipeline.storage.stores.store import Store

Location: TypeAlias = str | os.PathLike[str]
"""A path, or s3://bucket/path."""


def store_at(location: Location) -> Store:
    text = os.fspath(location)
    # A Path has already folded the two slashes into one.
    if not (address := re.fullmatch(r"(s3(?=:/)|[a-z][a-z0-9+]+(?=://)):/+(.*)", text, re.IGNORECASE | re.DOTALL)):
        return LocalStore(Path(location))
    if address[1].lower() != "s3":
        raise InputError(f"{address[1]}:// cannot hold results; give a folder, or s3://bucket/path")
    bucket, *path = re.split("/+", address[2].rstrip("/"))
    # The address is not repeated here, since it may hold a key.
    if not re.fullmatch(r"[\w.-]+", bucket) or {".", ".."} & set(path) or not text.isprintable():
        raise InputError("an S3 address is s3://bucket/path, with no . or ..; credentials go in the environment")
    return S3Store(bucket, "/".join(path))


def file_at(location: Location) -> tuple[Store, str]:
    """Return the store of the folder that holds a file, and the file's name there."""
    whole = store_at(location).location
    folder, name = (whole.parent, whole.name) if isinstance(whole, Path) else whole.rsplit("/", 1)
    return store_at(folder), name


def is_within(inner: Path | str, outer: Path | str) -> bool:
    """Tell whether one place is another, or lies inside it."""
    if isinstance(inner, Path) and isinstance(outer, Path):
        return inner.resolve().is_relative_to(outer.resolve())
    return f"{inner}/".startswith(f"{outer}/")
