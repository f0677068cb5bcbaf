"""State-space realisations of polynomials, roots, impulse responses and modes, with their rounding."""

from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, conforming_to, paired_roots, polynomials, real_array
from afdr_core.support.matrices import eye
from afdr_core.trusted.balls import EPS, Ball, hstack, rounded, solve, vstack
from afdr_core.trusted.state_space import (
    System,
    balanced,
    dense_enclosure,
    from_enclosure,
    series,
    static_gain,
)

# Above this order a continuous companion form loses digits in the matrix exponential.
_COMPANION_ORDER = 8
_ROOT_ERROR = 1e-9  # but its roots replace it only if they are proved to be this accurate


def from_polynomials(num: ArrayLike, den: ArrayLike, dt: float) -> System:
    """Realise num/den, both in descending powers of s or z."""
    b, a = polynomials(num, den, dt)
    if len(b) == 0:
        return static_gain(0.0, dt)
    if dt == 0 and len(a) - 1 > _COMPANION_ORDER:
        zeros, poles = np.roots(b), np.roots(a)
        if (error := max(_root_error(b, zeros), _root_error(a, poles))) <= _ROOT_ERROR:
            return from_roots(zeros, poles, b[0] / a[0], dt, error)
    return balanced(_companion(rounded(b), rounded(a), dt))


def from_impulse(response: ArrayLike, dt: float) -> System:
    """Realise the discrete system with this finite impulse response, whose first entry is the feedthrough."""
    taps = np.atleast_1d(real_array(response))
    if taps.ndim != 1 or not len(taps):
        raise InputError(f"has shape {taps.shape}; give one list of numbers, or a `matrix` of impulse responses")
    n = int(np.flatnonzero(taps).max(initial=0))
    if n > limits.TAPS:
        raise InputError(f"has {n:,} samples after the first; the limit is {limits.TAPS:,}, so cut off its tail")
    return from_enclosure(eye(n, n, -1), np.eye(n, 1), rounded(taps[None, 1 : n + 1]), rounded(taps[:1, None]), dt)


def from_sparse(
    rows: Array, columns: Array, values: Array, B: ArrayLike, C: ArrayLike, D: ArrayLike, dt: float
) -> System:
    """Realise the system whose A has these entries, numbered from 0, and zeros elsewhere. B has a row per state."""
    n = len(np.atleast_1d(real_array(B, "B")))
    B, C, D = conforming_to(n, B, C, D)
    if not all(((places >= 0) & (places < n)).all() for places in (rows, columns)):
        raise InputError(f"has an entry outside its {n:,} rows and columns; B has one row for each", "A")
    if len(np.unique(rows * n + columns)) < len(values):
        raise InputError("lists an entry twice; give each once", "A")
    return from_enclosure(
        rounded(csr_array((values, (rows, columns)), shape=(n, n))), rounded(B), rounded(C), rounded(D), dt
    )


def from_descriptor(system: System, E: ArrayLike) -> System:
    """Realise E x' = A x + B u, where `system` has the other matrices."""
    A, B, C, D = dense_enclosure(system)
    E = np.atleast_2d(real_array(E, "E"))
    if E.shape != A.shape:
        raise InputError(f"has shape {E.shape}; give {A.shape}, as for A", "E")
    try:
        return from_enclosure(solve(rounded(E), A), solve(rounded(E), B), C, D, system.dt)
    except np.linalg.LinAlgError:
        fix = "remove the algebraic states first (in MATLAB: ss(sys, 'explicit'))"
        raise InputError(f"is singular, to within its rounding; {fix}", "E") from None


def in_time_unit(system: System, seconds: float) -> System:
    """Restate in seconds a continuous system whose unit of time is so many seconds."""
    A, B, C, D = dense_enclosure(system)
    return from_enclosure(A / rounded(seconds), B / rounded(seconds), C, D, system.dt)


@np.errstate(all="ignore")
def _root_error(polynomial: Array, roots: Array) -> float:
    """Bound the relative error of computed roots. It is infinite unless each can be told from the others.

    p(s) / (p₀ Π(s - rⱼ)) = 1 + Σ Wⱼ/(s - rⱼ), where W holds Weierstrass's corrections. By Rouché's theorem
    there is one true root within 2|Wᵢ| of rᵢ, if on that circle the other terms add up to less than a half.
    """
    polynomial, roots = np.trim_zeros(polynomial, "b"), roots[roots != 0]  # roots at zero are exact
    if len(roots) != len(polynomial) - 1:
        return np.inf
    value, rounding = np.zeros_like(roots), np.zeros(len(roots))
    for coefficient in polynomial:
        value = value * roots + coefficient
        # Each value is charged EPS/2 for its sum and √5/2 EPS for the next product, and each coefficient was rounded.
        rounding = rounding * np.abs(roots) + 2 * EPS * np.abs(value) + EPS * abs(coefficient)
    gaps, others = np.abs(roots[:, None] - roots), ~np.eye(len(roots), dtype=bool)
    slopes = abs(polynomial[0]) * gaps.prod(axis=1, where=others)
    W = 1.01 * (np.abs(value) + rounding) / slopes
    influence = (W / np.maximum(gaps - 2 * W[:, None], 0)).sum(axis=1, where=others)
    is_shown = (influence < 0.5).all() and np.isfinite(slopes).all() and np.isfinite(W).all()
    return float((2 * W / np.abs(roots)).max(initial=EPS)) if is_shown else np.inf


def _companion(b: Ball, a: Ball, dt: float) -> System:
    order = len(a) - 1
    b, a = hstack(np.zeros(len(a) - len(b)), b) / a[0], a / a[0]
    A = vstack(-a[None, 1:], eye(order, order, -1)[1:])[:order]
    return from_enclosure(A, np.eye(order, 1), (b[1:] - b[0] * a[1:])[None], b[:1, None], dt)


def from_roots(zeros: ArrayLike, poles: ArrayLike, gain: float, dt: float, error: float = EPS / 2) -> System:
    """Realise gain · Π(s - zero) / Π(s - pole) as a cascade of sections of order two or less.

    `error` bounds the relative error of the roots.
    """
    z, p = paired_roots(zeros, "zeros"), paired_roots(poles, "poles")
    if len(z) > len(p):
        raise InputError(f"{len(z)} zeros but {len(p)} poles is not causal; add roll-off poles", "zeros")
    sections, overall = [], rounded([[gain]], 3)
    for own_zeros, own_poles in _pair(z, p):
        # Sections of gain near one keep the states of a long cascade at like sizes.
        corner = (np.abs(own_poles).max() or 1.0) if dt == 0 else 1.0
        top, bottom = (np.abs(np.atleast_1d(np.poly(each).real)) for each in (own_zeros, own_poles))
        size = np.polyval(top, corner) / np.polyval(bottom, corner)
        # Coefficients cannot tell two close poles apart, unless they are taken about the poles' own middle.
        middle = own_poles.real.mean()
        shift = middle if len(own_poles) == 2 and abs(own_poles[0] - own_poles[1]) < 0.01 * abs(middle) else 0.0
        A, B, C, D = dense_enclosure(
            _companion(_expanded(own_zeros, shift, error) / size, _expanded(own_poles, shift, error), dt)
        )
        sections.append(from_enclosure(A + shift * np.eye(len(A)), B, C, D, dt))
        overall = overall * size
    last = from_enclosure(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), overall, dt)
    return balanced(reduce(series, [*sections, last]))


def _expanded(roots: Array, shift: float, error: float) -> Ball:
    """Return the coefficients of a real factor with at most two roots, in powers of (s - shift)."""
    moved = roots - shift
    errors = np.pad(error * np.abs(roots) + EPS / 2 * np.abs(moved), (0, 2 - len(roots)))
    # The coefficients are 1, -(a + b) and ab. Each takes the errors of a and b, and then its own rounding.
    sizes = np.pad(np.abs(moved), (0, 2 - len(roots)))
    radii = np.array(
        [0, errors.sum() + EPS / 2 * sizes.sum(), errors @ sizes[::-1] + errors.prod() + EPS * sizes.prod()]
    )
    return Ball(np.atleast_1d(np.poly(moved).real), 1.01 * radii[: len(roots) + 1])


def _pair(zeros: Array, poles: Array) -> list[tuple[Array, Array]]:
    """Give each real factor of the numerator the nearest free factor of the denominator that is large enough.

    scipy's zpk2sos does this for filters, but fails on some real zeros near complex poles.
    """

    def factors(roots: Array) -> list[Array]:
        real = np.sort(roots[roots.imag == 0])
        pairs = [np.array([root, root.conjugate()]) for root in roots[roots.imag > 0]]
        return pairs + [real[i : i + 2] for i in range(0, len(real), 2)]

    free, sections = factors(poles), []
    for top in factors(zeros):  # a single zero comes last, so it cannot take a place that a pair needs
        distances = [abs(bottom[0] - top[0]) if len(bottom) >= len(top) else np.inf for bottom in free]
        sections.append((top, free.pop(int(np.argmin(distances)))))
    return sections + [(zeros[:0], bottom) for bottom in free]


def flexible_mode(omega: float, damping: float, output_shape: Array, input_shape: Array) -> System:
    """Realise output_shape · input_shapeᵀ / (s² + 2·damping·omega·s + omega²). `omega = 0` is a rigid body."""
    scale = omega or 1.0
    A = np.array([[0, scale], [-(omega**2) / scale, -2 * damping * omega]])
    B, C = np.outer([0, 1 / scale], input_shape), np.outer(output_shape, [1, 0])
    return from_enclosure(rounded(A, 10), rounded(B, 10), rounded(C, 10), np.zeros((len(C), B.shape[1])), 0.0)
