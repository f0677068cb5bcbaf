"""Add systems, and realise only once an integrator or unstable pole that several of them share.

Two entries of a transfer matrix that share an integrator would each bring their own. One combination of
the two is out of any controller's reach, and the closed loop would seem to keep a pole at z = 1.

Dropping a real pole could certify an unstable loop, so only poles that coincide to rounding are
merged, and never into fewer states than a single term has there. In doubt the copies stay, and the
stability test refuses the loop.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from afdr_core.checks import Array
from afdr_core.systems.state_space import STABILITY_MARGIN, System, balanced, parallel

_ROUNDING = 1e-13
_COINCIDENT = 1e-11
_RANK_TOLERANCE = 1e-9

Matrices = tuple[Array, Array, Array]


class _Pole(NamedTuple):
    term: int
    place: complex
    order: int
    scale: float  # of its term's poles, which sets the size of the rounding


def add_sharing_poles(terms: Sequence[System]) -> System:
    """Return the sum of `terms`, which are all continuous or all discrete."""
    whole, terms = parallel(terms), [balanced(term) for term in terms]
    poles = [pole for index, term in enumerate(terms) for pole in _undamped_poles(term, index)]
    merged: list[System] = []
    while poles:
        first = poles[0]
        same = [pole for pole in poles if abs(pole.place - first.place) <= _COINCIDENT * min(pole.scale, first.scale)]
        poles = [pole for pole in poles if pole not in same]
        if len({pole.term for pole in same}) < 2:
            continue
        try:
            parts, rests = zip(*(_take_out(terms[pole.term], pole) for pole in same), strict=True)
        except np.linalg.LinAlgError:
            continue
        A, B, C = _smallest_realisation(parts)
        if max(pole.order for pole in same) <= len(A) < sum(pole.order for pole in same):
            merged.append(_real_system(A + first.place * np.eye(len(A)), B, C, first.place.imag > 0, whole.dt))
            for pole, rest in zip(same, rests, strict=True):
                terms[pole.term] = rest
    return parallel([*merged, *terms]) if merged else whole


def _undamped_poles(system: System, term: int) -> list[_Pole]:
    """Return the poles that are not stable, one of each conjugate pair, with their orders.

    Rounding scatters a pole of order m widely, but leaves their polynomial close to (x - mean)ᵐ.
    """
    left = np.linalg.eigvals(system.A).astype(complex)
    scale, found = float(np.abs(left).max(initial=0)) or 1.0, []
    while len(left):
        left = left[np.argsort(np.abs(left - left[0]))]
        groups = (left[:order] for order in range(min(len(left), 8), 0, -1))
        group = next(each for each in groups if np.abs(np.poly((each - each.mean()) / scale)[1:]).max() <= _ROUNDING)
        left, place = left[len(group) :], complex(group.mean())
        place = complex(place.real) if abs(place.imag) <= _COINCIDENT * scale else place
        is_stable = abs(place) < 1 - STABILITY_MARGIN if system.dt else place.real < -_COINCIDENT * scale
        if place.imag >= 0 and not is_stable:
            found.append(_Pole(term, place, len(group), scale))
    return found


def _take_out(system: System, pole: _Pole) -> tuple[Matrices, System]:
    """Split off the partial fraction at a pole. It comes back shifted to the origin, and without its conjugate."""
    is_pair = pole.place.imag > 0
    part, rest = _split((system.A, system.B, system.C), pole.place, pole.order * (1 + is_pair), "real")
    A, B, C = _split(part, pole.place, pole.order, "complex")[0] if is_pair else part
    shift = pole.place if is_pair else pole.place.real
    return (A - shift * np.eye(len(A)), B, C), System(*rest, system.D, system.dt)


def _split(matrices: Matrices, place: complex, count: int, field: str) -> tuple[Matrices, Matrices]:
    """Decouple the `count` poles nearest to `place` (or, in the real field, to its conjugate) from the others."""
    A, B, C = matrices
    if count == len(A):
        return matrices, (A[:0, :0], B[:0], C[:, :0])

    def distance(real: complex, imaginary: float = 0.0) -> float:
        return abs((complex(real.real, abs(real.imag + imaginary)) if field == "real" else real) - place)

    radius = np.mean(sorted(map(distance, np.linalg.eigvals(A)))[count - 1 : count + 1])
    T, Q, n = scipy.linalg.schur(A, field, sort=lambda real, imaginary=0.0: distance(real, imaginary) < radius)
    if n != count:
        raise np.linalg.LinAlgError("the poles are too close to separate")
    B, C = Q.conj().T @ B, C @ Q
    X = scipy.linalg.solve_sylvester(T[:n, :n], -T[n:, n:], -T[:n, n:])
    return (T[:n, :n], B[:n] - X @ B[n:], C[:, :n]), (T[n:, n:], B[n:], C[:, n:] + C[:, :n] @ X)


def _smallest_realisation(parts: Sequence[Matrices]) -> Matrices:
    """Realise a sum of nilpotent systems from the Hankel matrix of its coefficients (Ho and Kalman)."""
    order, outputs, inputs = max(len(A) for A, _, _ in parts), len(parts[0][2]), parts[0][1].shape[1]
    coefficients = np.zeros((2 * order, outputs, inputs), dtype=np.result_type(*(A for A, _, _ in parts)))
    for A, B, C in parts:
        for k in range(len(A)):
            value = C @ np.linalg.matrix_power(A, k) @ B
            size = np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(B, axis=0)) * np.linalg.norm(A) ** k
            coefficients[k] += np.where(np.abs(value) > _ROUNDING * size, value, 0)
    hankel, shifted = (np.block([list(coefficients[i + s : i + s + order]) for i in range(order)]) for s in (0, 1))
    # Equilibrate, so that the rank does not depend on the units of the channels or of time.
    rows, columns = np.ones((len(hankel), 1)), np.ones((1, hankel.shape[1]))
    for _ in range(12):
        for scales, axis in ((rows, 1), (columns, 0)):
            largest = np.abs(rows * hankel * columns).max(axis=axis, keepdims=True)
            scales /= np.sqrt(np.where(largest > 0, largest, 1))
    U, sizes, V = np.linalg.svd(rows * hankel * columns)
    rank = int(np.sum(sizes > _RANK_TOLERANCE * sizes[0]))
    U, root, V = U[:, :rank], np.sqrt(sizes[:rank]), V[:rank]
    A = U.conj().T @ (rows * shifted * columns) @ V.conj().T / np.outer(root, root)
    return A, (root[:, None] * V / columns)[:, :inputs], (U * root / rows)[:outputs]


def _real_system(A: Array, B: Array, C: Array, with_conjugate: bool, dt: float) -> System:
    if with_conjugate:
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        B, C = np.vstack([B.real, B.imag]), 2 * np.hstack([C.real, -C.imag])
    return System(A.real, B, C, np.zeros(1), dt)
