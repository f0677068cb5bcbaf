"""How numbers and paths are shown. Rounding never flatters a result."""

import math
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from decimal import ROUND_FLOOR, Context
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def round_down(value: float, digits: int) -> float:
    """Round towards minus infinity, to a number of significant digits."""
    return float(Context(prec=digits, rounding=ROUND_FLOOR).create_decimal(repr(float(value))))


def round_up(value: float, digits: int) -> float:
    return -round_down(-value, digits)


def bound(value: float, digits: int = 5) -> str:
    """Show a proved upper bound. It is rounded up."""
    return f"{round_up(value, digits):.{digits}g}"


def limit(value: float | None, digits: int = 5) -> str:
    """Show a proved limit. It is rounded down, so that anything below the printed figure is covered."""
    if value is None or math.isnan(value):
        return "-"
    return "no limit" if value == math.inf else f"{round_down(value, digits):.{digits}g}"


def figure(value: float, digits: int = 3) -> str:
    """Show a measured value."""
    if math.isnan(value):
        return "-"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def percent(share: float) -> str:
    """Show a share. Only exactly none or all is shown as 0% or 100%."""
    if math.isnan(share):
        return "-"
    if share in (0, 1):
        return f"{share:.0%}"
    if 0 < share < 0.001:
        return f"{100 * share:.1g}%" if share >= 1e-6 else "<1e-4%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def decibels_between(larger: float, smaller: float) -> float:
    """Return the ratio of two amplitudes in dB. Either may be 0 or inf."""
    with np.errstate(all="ignore"):
        return float(20 * np.log10(np.divide(larger, smaller)))


def count(number: int, noun: str) -> str:
    """Show a number of things."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(names: Iterable[str], most: int = 20) -> str:
    """Show the first few names, and how many more there are."""
    names = list(names)
    return (", ".join(names[:most]) or "nothing") + (f" and {len(names) - most:,} more" if len(names) > most else "")


def quoted(path: object) -> str:
    """Show a path as an argument of a command to copy. cmd.exe would keep single quotes as part of it."""
    if sys.platform != "win32":
        return shlex.quote(str(path))
    return str(path) if re.fullmatch(r"[\w.:/\\+-]+", str(path)) else f'"{path}"'


def spaced(items: Sequence[T], most: int) -> list[T]:
    """Return at most `most` items, evenly spread, with the first and the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]
