"""Add systems, and realise only once an integrator or unstable pole that several of them share.

Two entries of a transfer matrix that share an integrator would each bring their own. One combination of
the two is out of any controller's reach, and the closed loop would seem to keep a pole at z = 1.

Dropping a real pole could certify an unstable loop. So computed eigenvalues only suggest what to try. Each term
is split in ball arithmetic, which gives every number a rounding error of its own, however fast the other poles
are. Copies are merged only if they are one pole to within that error, and never into fewer states than a single
term has there. In doubt the copies stay, and the stability test refuses the loop.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise
from operator import add, matmul
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from afdr_core.support.checks import Array
from afdr_core.systems.balls import Ball, as_ball, hstack, solve, vstack
from afdr_core.systems.stability import STABILITY_MARGIN
from afdr_core.systems.state_space import System, balanced, balls, enclosed, parallel

# A number counts as zero within this many times its rounding error, as users' coefficients are often computed ones.
_SLACK = 64
_ACCURACY = 1e-7  # a step whose relative error is larger than this decides nothing
_LARGEST_ORDER = 8


class _Disc(NamedTuple):
    """The poles within `radius` of `centre` or of its conjugate."""

    centre: complex
    radius: float

    def holds(self, poles: Array | complex) -> Array:
        return _distance(poles, self.centre) <= self.radius


def _distance(poles: Any, centre: complex) -> Array:
    return np.hypot(np.real(poles) - centre.real, np.abs(np.imag(poles)) - abs(centre.imag))


def add_sharing_poles(terms: Sequence[System]) -> System:
    """Return the sum of `terms`, which are all continuous or all discrete."""
    whole = parallel(terms)
    rests = [balanced(term) for term in terms]
    poles = [np.linalg.eigvals(term.A) for term in rests]
    waiting = np.concatenate([_undamped(own, whole.dt) for own in poles])
    merged: list[System] = []
    while len(waiting):
        centre, waiting = complex(waiting[0]), waiting[1:]
        for disc in _discs(centre, poles):
            sharing = [index for index, own in enumerate(poles) if disc.holds(own).any()]
            try:
                parts, others = zip(*(_split(rests[index], disc) for index in sharing), strict=True)
                if not _have_one_pole(parts):
                    continue
                smaller = _realised_once(parts)
            except np.linalg.LinAlgError:
                continue
            if smaller is not None:
                merged.append(smaller)
                for index, rest in zip(sharing, others, strict=True):
                    rests[index], poles[index] = rest, np.linalg.eigvals(rest.A)
            waiting = waiting[~disc.holds(waiting)]
            break
    return parallel([*merged, *rests]) if merged else whole


def _undamped(poles: Array, dt: float) -> Array:
    if dt:
        return poles[np.abs(poles) >= 1 - STABILITY_MARGIN]
    return poles[poles.real >= -1e-11 * np.abs(poles).max(initial=0)]


def _discs(centre: complex, poles: Sequence[Array]) -> Iterator[_Disc]:
    """Yield ever smaller discs that hold poles of several terms, and that have a wide gap around them."""
    owners = np.concatenate([np.full(len(own), index) for index, own in enumerate(poles)])
    distances = _distance(np.concatenate(poles), centre)
    for outer, inner in pairwise([np.inf, *np.sort(distances)[::-1]]):
        if outer <= 10 * inner:
            continue
        terms, orders = np.unique(owners[distances <= inner], return_counts=True)
        scale = max(np.abs(poles[term]).max() for term in terms)
        # Rounding scatters a pole of order m by about the m-th root of its own size.
        if len(terms) > 1 and orders.max() <= _LARGEST_ORDER and inner <= scale * 1e-10 ** (1 / orders.max()):
            yield _Disc(centre, outer / 2)


def _split(system: System, disc: _Disc) -> tuple[System, System]:
    """Return the partial fraction of the poles in `disc`, and the rest."""
    A, B, C, D = balls(system)
    _, basis, m = scipy.linalg.schur(A.mid, sort=lambda real, imaginary: bool(disc.holds(complex(real, imaginary))))
    if m == 0:
        raise np.linalg.LinAlgError("the poles are too ill-conditioned to find again")
    if m == len(A):
        return enclosed(A, B, C, np.zeros(D.shape), system.dt), enclosed(A[:0, :0], B[:0], C[:, :0], D, system.dt)
    A, B, C = solve(basis, A @ basis), solve(basis, B), C @ basis
    A11, A12, A21, A22 = A[:m, :m], A[:m, m:], A[m:, :m], A[m:, m:]
    # A21 is zero but for rounding. The states x₂ - P x₁ make it zero exactly, and then x₁ - Q x₂ remove A12.
    P = _small_riccati_solution(A11, A12, A21, A22)
    A11, A22, B2, C1 = A11 + A12 @ P, A22 - P @ A12, B[m:] - P @ B[:m], C[:, :m] + C[:, m:] @ P
    Q = _sylvester(A11, A22, -A12)
    if P.radius.max() > _ACCURACY or Q.radius.max() > _ACCURACY * max(np.abs(Q.mid).max(), 1):
        raise np.linalg.LinAlgError("the poles are too close to separate")
    part = enclosed(A11, B[:m] - Q @ B2, C1, np.zeros(D.shape), system.dt)
    return part, enclosed(A22, B2, C[:, m:] + C1 @ Q, D, system.dt)


def _small_riccati_solution(A11: Ball, A12: Ball, A21: Ball, A22: Ball) -> Ball:
    """Enclose P with A22 P - P (A11 + A12 P) = -A21. A ball that the iteration maps into itself holds one."""
    guess = as_ball(np.zeros(A21.shape))
    for _ in range(5):
        P = _sylvester(A22, A11 + A12 @ guess, -A21)
        if (P.size <= guess.radius).all():
            return P
        guess = Ball(guess.mid, 2 * P.size)
    raise np.linalg.LinAlgError("the poles are too close to separate")


def _sylvester(left: Ball, right: Ball, given: Ball) -> Ball:
    """Enclose X with left · X - X · right = given."""
    rows, columns = (np.eye(size) for size in given.shape)
    from_left = Ball(np.kron(left.mid, columns), np.kron(left.radius, columns))
    from_right = Ball(np.kron(rows, right.mid.T), np.kron(rows, right.radius.T))
    return solve(from_left - from_right, given.reshape(-1, 1)).reshape(*given.shape)


def _realised_once(parts: Sequence[System]) -> System | None:
    """Realise the sum of `parts` from its Hankel matrix (Ho and Kalman). Return None if no copy may be dropped."""
    first, order = parts[0], max(part.states for part in parts)
    shift = np.trace(first.A) / first.states
    expansions = [_expansion(part, shift, 2 * order) for part in parts]
    coefficients = [_without_noise(reduce(add, each)) for each in zip(*expansions, strict=True)]
    hankel = vstack(*(hstack(*coefficients[i : i + order]) for i in range(order)))
    shifted = vstack(*(hstack(*coefficients[i + 1 : i + 1 + order]) for i in range(order)))
    rows, columns = _independent(hankel)
    if not order <= len(rows) < sum(part.states for part in parts):
        return None
    core = hankel[np.ix_(rows, columns)]
    A = solve(core, shifted[np.ix_(rows, columns)]) + shift * np.eye(len(rows))
    B, C = solve(core, hankel[rows, : first.inputs]), hankel[: first.outputs, columns]
    return balanced(enclosed(A, B, C, first.D, first.dt))


def _have_one_pole(parts: Sequence[System]) -> bool:
    """Tell whether all the poles of `parts` are one real pole, or one conjugate pair, to rounding."""
    matrices = [balls(part).A for part in parts]
    real_part = _mean_eigenvalue(matrices[0])
    centred = [A - real_part * np.eye(len(A)) for A in matrices]
    if all(_is_nilpotent(A, len(A)) for A in centred):
        return True
    squared = [A @ A for A in centred]
    square = _mean_eigenvalue(squared[0])  # of the imaginary part, and negative
    return bool(square.mid < 0) and all(
        len(A) % 2 == 0 and _is_nilpotent(A - square * np.eye(len(A)), len(A) // 2) for A in squared
    )


def _mean_eigenvalue(A: Ball) -> Ball:
    return reduce(add, (A[i, i] for i in range(len(A)))) / len(A)


def _is_nilpotent(A: Ball, order: int) -> bool:
    return not _without_noise(reduce(matmul, [A] * order)).mid.any()


def _without_noise(ball: Ball) -> Ball:
    return ball.moved_to(np.where(np.abs(ball.mid) <= _SLACK * ball.radius, 0.0, ball.mid))


def _expansion(part: System, shift: float, count: int) -> Iterator[Ball]:
    """Yield the coefficients of 1/(s - shift), 1/(s - shift)², and so on."""
    A, B, C, _ = balls(part)
    A = A - shift * np.eye(len(A))
    for _ in range(count):
        yield C @ B
        B = A @ B


def _independent(matrix: Ball) -> tuple[list[int], list[int]]:
    """Return rows and columns that span `matrix`, by elimination until all that is left is zero to rounding."""
    weights = _equilibration(matrix.mid)
    rows: list[int] = []
    columns: list[int] = []
    while (significant := np.abs(_without_noise(matrix).mid) * weights).any():
        i, j = divmod(int(np.argmax(significant)), matrix.shape[1])
        rows, columns = [*rows, i], [*columns, j]
        matrix = matrix - matrix[:, [j]] / matrix[i, j] * matrix[[i]]
        weights[i], weights[:, j] = 0, 0
    if (matrix.size * weights).max() > _ACCURACY:
        raise np.linalg.LinAlgError("rounding hides the rank")
    return sorted(rows), sorted(columns)


def _equilibration(matrix: Array) -> Array:
    """Return weights that take out the units of the channels and of time. A row or column of zeros gets none."""
    weights = np.outer(matrix.any(axis=1), matrix.any(axis=0)).astype(float)
    for _ in range(12):
        for axis in (1, 0):
            largest = np.abs(weights * matrix).max(axis=axis, keepdims=True)
            weights /= np.sqrt(np.where(largest > 0, largest, 1))
    return weights
