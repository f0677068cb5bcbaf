"""The error raised for bad input, and the checks that raise it."""

import inspect
import math
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from afdr_core.support import limits
from afdr_core.support.reprs import brief

Array = NDArray[Any]  # float64, unless it is said otherwise
Key = tuple[str | int, ...]


class InputError(ValueError):
    """Input that cannot be used. It is a `ValueError`, whose message says what was received and how to fix it.

    Parameters
    ----------
    problem : str
        What is wrong, and the fix.
    *key : str or int
        The path to the setting at fault, such as ``"learner", 0, "taps"``. It may be empty.
    source : str
        The file and line that the setting came from, if any.

    Examples
    --------
    Each argument is also an attribute:

    >>> from afdr_core import RLS, InputError
    >>> try:
    ...     RLS(taps=8, forgetting=99)
    ... except InputError as error:
    ...     print(error.key, error.problem)
    ('forgetting',) got 99; give a number above 0 and of at most 1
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


def refusal(value: Any, fix: str, *key: str | int) -> InputError:
    """Return the error for a value of the wrong kind."""
    got = f"the class {value.__name__}, not an instance of it" if isinstance(value, type) else brief(value)
    return InputError(f"got {got}; {fix}", *key)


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
        raise refusal(value, "give a finite number", *key)
    number = float(value)
    if not (above < number < below and least <= number <= most):
        bounds = {"above": above, "of at least": least, "below": below, "of at most": most}
        wanted = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if math.isfinite(bound))
        raise InputError(f"got {number:g}; give a number {wanted}", *key)


def check_beta(beta: Any) -> None:
    """Require a bound for the safety filter, or inf for none."""
    if not (isinstance(beta, Real) and beta == math.inf):
        check_number(beta, "beta", least=0)


def check_range(pair: Any, key: str, above: float = -math.inf, **ceiling: float) -> None:
    """Require two numbers in rising order."""
    if np.asarray(pair, dtype=object).shape != (2,):
        raise refusal(pair, "give [lowest, highest]", key)
    check_number(pair[0], key, 0, above=above, **ceiling)
    check_number(pair[1], key, 1, least=pair[0], **ceiling)


def check_count(value: Any, *key: str | int, most: int, least: int = 1) -> None:
    """Require a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise refusal(value, f"give a whole number from {least} to the limit of {most:,}", *key)


def check_choice(value: Any, choices: Sequence[str], *key: str | int) -> None:
    """Require one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise refusal(value, f"choose one of {', '.join(choices)}", *key)


def accepts(function: Any, /, *arguments: Any, **keywords: Any) -> bool:
    """Tell whether a user's function can be called so, without calling it."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*arguments, **keywords)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # compiled code may state no signature
    return True


def number_array(value: Any, *key: str | int) -> Array:
    """Return a float64 or complex128 copy of `value`, which must be rectangular."""
    if value is not None:  # NumPy would read that as NaN
        with suppress(TypeError, ValueError, OverflowError):
            array = np.asarray(value)
            return np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    raise refusal(value, "give an array of numbers, in rows of equal length", *key)


def real_array(value: Any, *key: str | int) -> Array:
    """Return a float64 copy of `value`, which must be rectangular, real and finite."""
    if (array := number_array(value, *key)).dtype.kind == "c":
        raise InputError("holds complex numbers; give real ones", *key)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"holds NaN or infinity at index {where}; give finite numbers", *key)
    return array


def signal_array(value: Any, channels: int, *key: str | int) -> Array:
    """Return a signal with the shape (steps, channels). A vector is one channel."""
    given = real_array(value, *key)
    signal = given[:, None] if given.ndim == 1 else given
    if signal.shape[1:] != (channels,) or not len(signal):
        fix = "transpose it, to give" if given.ndim == 2 and len(given) == channels else "give"
        raise InputError(f"has shape {given.shape}; {fix} a row per step and {channels} column(s)", *key)
    return signal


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
        raise refusal(label, f"give text of 1 to {limits.LABEL} characters", *key)
    if any(unicodedata.category(each) in ("Cc", "Cs", "Zl", "Zp") for each in label):
        raise InputError(f"got {label!r}; give one line of text, without control characters", *key)
