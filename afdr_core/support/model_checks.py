"""Check the numbers of a linear model as a user gave them, and bring them into shape."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, real_array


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
