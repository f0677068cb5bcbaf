"""State-space realisations of polynomials, roots, impulse responses, modes and matrices of transfer functions."""

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, real_array
from afdr_core.systems.balls import EPS, Ball, hstack, rounded, solve, vstack
from afdr_core.systems.lines import line_states
from afdr_core.systems.matrices import eye
from afdr_core.systems.shared_poles import add_sharing_poles
from afdr_core.systems.state_space import (
    System,
    balanced,
    balls,
    conforming_to,
    enclosed,
    lean_balls,
    series,
    state_matrix,
    static_gain,
)

# Above this order a continuous companion form loses digits in the matrix exponential.
_COMPANION_ORDER = 8
_ROOT_ERROR = 1e-9  # but its roots replace it only if they are proved to be this accurate


def from_polynomials(num: ArrayLike, den: ArrayLike, dt: float) -> System:
    """Realise num/den, both in descending powers of s or z."""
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
    if len(b) == 0:
        return static_gain(0.0, dt)
    _warn_if_fragile(a, dt)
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
    return enclosed(eye(n, n, -1), np.eye(n, 1), rounded(taps[None, 1 : n + 1]), rounded(taps[:1, None]), dt)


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
    return enclosed(rounded(csr_array((values, (rows, columns)), shape=(n, n))), rounded(B), rounded(C), rounded(D), dt)


def check_states(systems: Sequence[System]) -> None:
    """Refuse systems that together are past the limits. Delay lines are cheap, and have their own."""
    if (states := sum(system.states for system in systems)) <= limits.STATES:
        return
    in_lines = sum(line_states(state_matrix(system)).sum() for system in systems if system.dt and system.states)
    if states - in_lines > limits.STATES:
        raise InputError(f"has {states - in_lines:,} states; the limit is {limits.STATES:,}, so reduce the model")
    if in_lines > limits.LINE_STATES:
        raise InputError(f"has {in_lines:,} taps in all; the limit is {limits.LINE_STATES:,}, so shorten its paths")


def from_descriptor(system: System, E: ArrayLike) -> System:
    """Realise E x' = A x + B u, where `system` has the other matrices."""
    A, B, C, D = balls(system)
    E = np.atleast_2d(real_array(E, "E"))
    if E.shape != A.shape:
        raise InputError(f"has shape {E.shape}; give {A.shape}, as for A", "E")
    try:
        return enclosed(solve(rounded(E), A), solve(rounded(E), B), C, D, system.dt)
    except np.linalg.LinAlgError:
        fix = "remove the algebraic states first (in MATLAB: ss(sys, 'explicit'))"
        raise InputError(f"is singular, to within its rounding; {fix}", "E") from None


def in_time_unit(system: System, seconds: float) -> System:
    """Restate in seconds a continuous system whose unit of time is so many seconds."""
    A, B, C, D = balls(system)
    return enclosed(A / rounded(seconds), B / rounded(seconds), C, D, system.dt)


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
    return enclosed(A, np.eye(order, 1), (b[1:] - b[0] * a[1:])[None], b[:1, None], dt)


def from_roots(zeros: ArrayLike, poles: ArrayLike, gain: float, dt: float, error: float = EPS / 2) -> System:
    """Realise gain · Π(s - zero) / Π(s - pole) as a cascade of sections of order two or less.

    `error` bounds the relative error of the roots.
    """
    z, p = _roots(zeros, "zeros"), _roots(poles, "poles")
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
        A, B, C, D = balls(
            _companion(_expanded(own_zeros, shift, error) / size, _expanded(own_poles, shift, error), dt)
        )
        sections.append(enclosed(A + shift * np.eye(len(A)), B, C, D, dt))
        overall = overall * size
    last = enclosed(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), overall, dt)
    return balanced(reduce(series, [*sections, last]))


def _expanded(roots: Array, shift: float, error: float) -> Ball:
    """Return the coefficients of a real factor with at most two roots, in powers of (s - shift)."""
    moved = roots - shift
    errors = np.pad(error * np.abs(roots) + EPS / 2 * np.abs(moved), (0, 2 - len(roots)))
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


def _roots(values: ArrayLike, key: str) -> Any:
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


def flexible_mode(omega: float, damping: float, output_shape: Array, input_shape: Array) -> System:
    """Realise output_shape · input_shapeᵀ / (s² + 2·damping·omega·s + omega²). `omega = 0` is a rigid body."""
    scale = omega or 1.0
    A = np.array([[0, scale], [-(omega**2) / scale, -2 * damping * omega]])
    B, C = np.outer([0, 1 / scale], input_shape), np.outer(output_shape, [1, 0])
    return enclosed(rounded(A, 10), rounded(B, 10), rounded(C, 10), np.zeros((len(C), B.shape[1])), 0.0)


def from_entries(entries: Sequence[Sequence[System]], numerators: Sequence[Sequence[ArrayLike]] = ()) -> System:
    """Assemble a matrix of SISO systems, one row per output. Pass the `numerators` of a matrix of polynomials."""
    rows, columns = len(entries), len(entries[0]) if entries else 0
    flat = [entry for row in entries for entry in row]
    if not flat or any(len(row) != columns for row in entries) or any(e.D.shape != (1, 1) for e in flat):
        raise InputError("give one row per output, each with one SISO system per input")
    check_states(flat)
    terms = []
    for (i, j), entry in zip(np.ndindex(rows, columns), flat, strict=True):
        into, out_of = np.eye(rows)[:, [i]], np.eye(columns)[[j]]
        A, B, C, D = lean_balls(entry)
        terms.append(enclosed(A, B @ out_of, into @ C, into @ D @ out_of, entry.dt))
    return add_sharing_poles(terms, [np.atleast_1d(real_array(each)) for row in numerators for each in row])
