"""The error raised for bad input, and the checks that raise it."""

import math
import reprlib
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from afdr_core.support import limits

Array = NDArray[Any]  # float64, unless it is said otherwise
Key = tuple[str | int, ...]


class InputError(ValueError):
    """Input that cannot be used. The message says what was received and how to fix it.

    `key` is the path to the setting at fault, such as `("learner", 0, "taps")`, and `source` is
    the file and line that it came from. Both may be empty.
    """

    def __init__(self, problem: str, *key: str | int, source: str = "") -> None:
        super().__init__(problem)
        self.problem = problem
        self.key: Key = key
        self.source = source

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, dotted(self.key), self.problem) if part)


def dotted(key: Key) -> str:
    """Spell a path as users write it: `learner[0].taps`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).removeprefix(".")


@contextmanager
def under(*key: str | int) -> Iterator[None]:
    """Put `key` in front of the path of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        error.key = (*key, *error.key)
        raise


def check_number(
    value: Any,
    *key: str | int,
    above: float = -math.inf,
    least: float = -math.inf,
    below: float = math.inf,
    most: float = math.inf,
) -> None:
    """Require a finite number within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"got {value!r}; give a finite number", *key)
    number = float(value)
    if not (above < number < below and least <= number <= most):
        bounds = {"above": above, "of at least": least, "below": below, "of at most": most}
        wanted = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if math.isfinite(bound))
        raise InputError(f"got {number:g}; give a number {wanted}", *key)


def check_count(value: Any, *key: str | int, most: int, least: int = 1) -> None:
    """Require a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"got {value!r}; give a whole number from {least} to the limit of {most:,}", *key)


def check_choice(value: Any, choices: Sequence[str], *key: str | int) -> None:
    """Require one of a few words."""
    if value not in choices:
        raise InputError(f"got {value!r}; choose one of {', '.join(choices)}", *key)


def real_array(value: Any, *key: str | int) -> Array:
    """Return a float64 copy of `value`, which must be rectangular, real and finite."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise InputError("holds complex numbers; give real ones", *key)
        array = np.array(array, dtype=np.float64, order="C")
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError("is not an array of numbers; give numbers, in rows of equal length", *key) from None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"holds NaN or infinity at index {where}; give finite numbers", *key)
    return array


def angular_frequency(hz: float | None, rad_per_s: float | None, prefix: str = "") -> float:
    """Return rad/s from a frequency given in exactly one of the two units."""
    if hz is not None and rad_per_s is None:
        check_number(hz, f"{prefix}hz", least=0)
        return 2 * math.pi * hz
    if rad_per_s is not None and hz is None:
        check_number(rad_per_s, f"{prefix}rad_per_s", least=0)
        return float(rad_per_s)
    raise InputError(f"give the frequency once, as either {prefix}hz or {prefix}rad_per_s")


def check_label(label: Any, *key: str | int) -> None:
    """Require one line of text."""
    if not isinstance(label, str) or not label.strip() or len(label) > limits.LABEL:
        raise InputError(f"got {reprlib.repr(label)}; give text of 1 to {limits.LABEL} characters", *key)
    if any(unicodedata.category(each) in ("Cc", "Cs", "Zl", "Zp") for each in label):
        raise InputError(f"got {label!r}; give one line of text, without control characters", *key)
