"""The error raised for bad input, and the checks that raise it."""

import inspect
import math
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from afdr_core.support import limits
from afdr_core.support.reprs import brief

# ---- Numbers, arrays and names ----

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


# ---- The numbers of a linear model ----


def state_space_matrices(A: Any, B: Any, C: Any, D: Any) -> tuple[Array, Array, Array, Array]:
    A, B, C, D = (real_array(value, name) for name, value in zip("ABCD", (A, B, C, D), strict=True))
    if A.size == 0:
        D = np.atleast_2d(D)
        if D.ndim != 2 or B.size or C.size:
            raise InputError("is empty, so B and C must be empty and D must be a matrix", "A")
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    A = np.atleast_2d(A)
    if A.shape != (len(A), len(A)):
        raise InputError(f"has shape {A.shape}; give a square matrix", "A")
    return A, *conforming_to(len(A), B, C, D)


def conforming_to(n: int, B: Any, C: Any, D: Any) -> tuple[Array, Array, Array]:
    """Return the other matrices of a system of n states, in their proper shapes."""
    B, C, D = real_array(B, "B"), np.atleast_2d(real_array(C, "C")), real_array(D, "D")
    B = B.reshape(1 if n == 1 else -1, -1 if n == 1 else 1) if B.ndim < 2 else B
    if B.ndim != 2 or len(B) != n:
        raise InputError(f"has shape {B.shape}; give {n} rows, one per state", "B")
    if C.ndim != 2 or C.shape[1] != n:
        raise InputError(f"has shape {C.shape}; give {n} columns, one per state", "C")
    shape = (len(C), B.shape[1])
    if D.size <= 1 and not D.any():
        D = np.zeros(shape)
    elif D.ndim < 2 and 1 in shape and D.size == max(shape):
        D = D.reshape(shape)
    if D.shape != shape:
        raise InputError(f"has shape {D.shape}; give {shape}, outputs by inputs", "D")
    return B, C, D


def polynomials(num: ArrayLike, den: ArrayLike, dt: float) -> tuple[Array, Array]:
    """Return those of a causal transfer function, without leading zeros."""
    most = limits.TAPS if dt else limits.POLYNOMIAL_DEGREE  # poles at z = 0 are a delay line
    b, a = _polynomial(num, "num", most), _polynomial(den, "den", most)
    if (degree := len(np.trim_zeros(a)) - 1) > limits.POLYNOMIAL_DEGREE:
        raise InputError(f"has degree {degree}; the limit is {limits.POLYNOMIAL_DEGREE}", "den")
    if len(a) == 0:
        raise InputError("is zero; give at least one non-zero coefficient", "den")
    if len(b) > len(a):
        raise InputError(
            f"has degree {len(b) - 1}, above the degree {len(a) - 1} of den, so the system is not causal; "
            "give a derivative a roll-off pole, and for coefficients of 1/z say `powers: z^-1`",
            "num",
        )
    if len(b):
        _warn_if_fragile(a, dt)
    return b, a


def _polynomial(coefficients: ArrayLike, key: str, most: int) -> Array:
    array = np.atleast_1d(real_array(coefficients, key))
    if array.ndim != 1:
        raise InputError(f"has shape {array.shape}; give one list of coefficients", key)
    if len(array) - 1 > most:
        raise InputError(f"has degree {len(array) - 1}; the limit is {most:,}", key)
    return np.trim_zeros(array, "f")


def _warn_if_fragile(a: Array, dt: float) -> None:
    """Warn if the last bit of the coefficients changes the response at a resonance by 0.01% or more."""
    poles = np.roots(a)
    damped = np.abs(poles) < 1 - 1e-7 if dt else poles.real < -1e-7 * np.abs(poles)
    poles = poles[damped & (poles.imag > 1e-3 * np.abs(poles))]
    points = poles / np.abs(poles) if dt else 1j * poles.imag
    with np.errstate(all="ignore"):
        error = np.finfo(float).eps * np.polyval(np.abs(a), np.abs(points)) / np.abs(np.polyval(a, points))
    if (error >= 1e-4).any():
        warnings.warn(
            f"a denominator of degree {len(a) - 1} cannot hold its poles in float64, so the model may be wrong; "
            "give it as modes, as zeros and poles, or in state space",
            stacklevel=2,
        )


def paired_roots(values: ArrayLike, key: str) -> Any:
    """Return roots that are real or in conjugate pairs."""
    roots = np.atleast_1d(np.asarray(values, dtype=complex))
    real_array(np.abs(roots), key)
    if len(roots) > limits.POLYNOMIAL_DEGREE:
        raise InputError(f"lists {len(roots)} roots; the limit is {limits.POLYNOMIAL_DEGREE}", key)
    roots = np.where(np.abs(roots.imag) <= 1e-12 * np.abs(roots), roots.real, roots)
    for root in roots[roots.imag != 0]:
        near = 1e-12 * abs(root)
        if np.sum(np.abs(roots - root) <= near) != np.sum(np.abs(roots - root.conjugate()) <= near):
            raise InputError(f"{root:.6g} has no conjugate; list {root.conjugate():.6g} too", key)
    return roots
