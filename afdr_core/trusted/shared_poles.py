"""Add systems, and realise only once an integrator or unstable pole that several of them share.

Two entries of a transfer matrix that share an integrator would each bring their own. One combination of
the two is out of any controller's reach, and the closed loop would seem to keep a pole at z = 1.

Dropping a real pole could certify an unstable loop. So computed eigenvalues only suggest what to try. Each term
is split in ball arithmetic, which gives every number a rounding error of its own, however fast the other poles
are. Copies are merged only if they are one pole to within that error, and if each shows in its own term's response.
In doubt the copies stay, and the stability test refuses the loop.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add, matmul

import numpy as np

from afdr_core.heuristics.poles import discs_around, poles_of, undamped_poles
from afdr_core.support.checks import Array
from afdr_core.trusted.balls import EPS, Ball, hstack, solve, vstack
from afdr_core.trusted.partial_fractions import split, stages
from afdr_core.trusted.state_space import (
    System,
    balanced,
    dense_enclosure,
    enclosure,
    from_enclosure,
    parallel,
    state_matrix,
)

# A number counts as zero within this many times its rounding error, as users' coefficients are often computed ones.
_SLACK = 64
_ACCURACY = 1e-7  # a rank is not decided by numbers that are less accurate than this


def transfer_matrix(entries: Sequence[System], shape: tuple[int, int], numerators: Sequence[Array]) -> System:
    """Assemble SISO systems, which are listed row by row."""
    terms = []
    for (i, j), entry in zip(np.ndindex(shape), entries, strict=True):
        to_output, from_input = np.eye(shape[0])[:, [i]], np.eye(shape[1])[[j]]
        A, B, C, D = enclosure(entry)
        terms.append(from_enclosure(A, B @ from_input, to_output @ C, to_output @ D @ from_input, entry.dt))
    return add_sharing_poles(terms, numerators)


def add_sharing_poles(terms: Sequence[System], numerators: Sequence[Array] = ()) -> System:
    """Return the sum of `terms`, which are all continuous or all discrete.

    Over a common denominator, an entry's numerator cancels the poles that the entry lacks. If the terms are
    such entries, pass their `numerators`, so that this is not taken for a hidden pole.
    """
    whole = parallel(terms)
    poles = [poles_of(state_matrix(term)) for term in terms]
    undamped = [undamped_poles(own, whole.dt) for own in poles]
    if sum(len(own) > 0 for own in undamped) < 2:
        return whole
    terms = [balanced(term) for term in terms]
    rests, waiting = list(terms), np.concatenate(undamped)
    poles_left = list(poles)
    merged: list[System] = []
    while len(waiting):
        centre, waiting = complex(waiting[0]), waiting[1:]
        for disc in discs_around(centre, poles):
            sharing = [index for index, own in enumerate(poles_left) if disc.holds(own).any()]
            if len(sharing) < 2:
                continue
            try:
                parts, others = zip(*(split(rests[index], disc) for index in sharing), strict=True)
                in_stages = [stage for index in sharing for stage in stages(terms[index], disc)]
                if not _have_one_pole([*in_stages, *parts]):
                    continue
                pole = _the_pole(parts[0])
                cancelled = [_order_of_zero(numerators[index], pole) if numerators else 0 for index in sharing]
                smaller = _realised_once(parts, cancelled)
            except np.linalg.LinAlgError:
                continue
            if smaller is not None:
                merged.append(smaller)
                for index, rest in zip(sharing, others, strict=True):
                    rests[index], poles_left[index] = rest, np.linalg.eigvals(rest.A)
            waiting = waiting[~disc.holds(waiting)]
            break
    return parallel([*merged, *rests]) if merged else whole


def _realised_once(parts: Sequence[System], cancelled: Sequence[int]) -> System | None:
    """Realise the sum of `parts` from its Hankel matrix (Ho and Kalman). Return None if no copy may be dropped.

    Each part must show all its states in its own response, but for as many as its numerator has `cancelled`.
    """
    first, order = parts[0], max(part.states for part in parts)
    shift = np.trace(first.A) / first.states
    expansions = [list(_expansion(part, shift, 2 * order)) for part in parts]
    for part, expansion, lacking in zip(parts, expansions, cancelled, strict=True):
        if len(_independent(_hankel(expansion[:-1]))[0]) < part.states - lacking:
            return None
    coefficients = [reduce(add, each) for each in zip(*expansions, strict=True)]
    hankel, shifted = _hankel(coefficients[:-1]), _hankel(coefficients[1:])
    rows, columns = _independent(hankel)
    if not order <= len(rows) < sum(part.states for part in parts):
        return None
    core = hankel[np.ix_(rows, columns)]
    A = solve(core, shifted[np.ix_(rows, columns)]) + shift * np.eye(len(rows))
    B, C = solve(core, hankel[rows, : first.inputs]), hankel[: first.outputs, columns]
    return balanced(from_enclosure(A, B, C, first.D, first.dt))


def _hankel(coefficients: Sequence[Ball]) -> Ball:
    order = (len(coefficients) + 1) // 2
    return _without_noise(vstack(*(hstack(*coefficients[i : i + order]) for i in range(order))))


def _the_pole(part: System) -> complex:
    """Return the one pole of a part, or the upper one of its pair."""
    A = dense_enclosure(part).A
    real_part = _without_noise(_mean_eigenvalue(A))
    centred = A - real_part * np.eye(len(A))
    square = _without_noise(_mean_eigenvalue(centred @ centred))
    return complex(real_part.mid, np.sqrt(np.maximum(-square.mid, 0)))


def _order_of_zero(polynomial: Array, point: complex) -> int:
    """Count the roots of a polynomial that are at `point` or its conjugate, to the rounding of its coefficients."""
    sizes, order = np.abs(polynomial), 0
    while polynomial.any() and abs(np.polyval(polynomial, point)) <= _SLACK * EPS * np.polyval(sizes, abs(point)):
        polynomial, sizes, order = np.polyder(polynomial), np.polyder(sizes), order + 1
    return order * (2 if point.imag else 1)


def _have_one_pole(parts: Sequence[System]) -> bool:
    """Tell whether all the poles of `parts` are one real pole, or one conjugate pair, to rounding."""
    matrices = [dense_enclosure(part).A for part in parts]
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
    A, B, C, _ = dense_enclosure(part)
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
    if (matrix.magnitude * weights).max() > _ACCURACY:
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
