"""Checks for the mistakes that are easy to make in Python, and impossible on the command line."""

import os
from pathlib import Path
from typing import Any

from afdr_core import InputError
from afdr_core.support.checks import refusal


def check_path(given: Any, key: str, wanted: str) -> None:
    """Require a path. `wanted` says what it should lead to."""
    if not isinstance(given, str | os.PathLike):
        raise refusal(given, f"give the path of {wanted}", key)


def local_path(given: Any, key: str, wanted: str) -> Path:
    """Require a place on this machine to write to."""
    check_path(given, key, wanted)
    if "://" in str(given):
        raise InputError(f"{given} is an address; give the local path of {wanted}", key)
    if file := next((each for each in Path(given).parents if each.is_file()), None):
        raise InputError(f"{file} is a file, so nothing can lie under it; give the path of {wanted}", key)
    return Path(given)
