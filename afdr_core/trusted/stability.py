"""Prove that a system is stable. Computed eigenvalues only guide the search: near the unit circle they can be far off.

The proof is a finite P ≥ Σₖ|Aᵏ| that holds for every A within its rounding error. See "Stability" in docs/method.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from afdr_core.heuristics.bases import lyapunov_basis
from afdr_core.heuristics.delay_lines import has_long_delay_line
from afdr_core.support.checks import Array
from afdr_core.support.limits import STABILITY_MARGIN
from afdr_core.support.matrices import Matrix, cycles, is_sparse
from afdr_core.support.memo import remembered
from afdr_core.support.phases import phase
from afdr_core.trusted.balls import EPS, UPWARD, Ball, as_ball, solve
from afdr_core.trusted.delay_lines import NeumannSeries, powers_through_delay_lines
from afdr_core.trusted.state_space import System, balanced, balancing_scale, enclosure

_WHOLE_LIMIT = 512  # states, up to which a cascade is also bounded as one block
_DENSE_LIMIT = 1500  # states, up to which a loop through delay lines may also be treated as any other


def is_proved_stable(system: System) -> bool:
    A = enclosure(balanced(system)).A
    return power_sums(A) is not None


@np.errstate(all="ignore")  # an overflow leaves a bound that is not finite, and that bound is not used
def power_sums(A: Ball, thorough: bool = False) -> Matrix | None:
    """Bound Σₖ|Aᵏ| entry by entry, for every matrix in the ball. None means that stability could not be shown.

    With a long delay line the bound is an operator, of which one can only ask `rows @ bound`.
    """
    if not len(A):
        return A.mid
    # Parts without feedback between them are bounded one by one. That is exact for a delay line, but loose
    # for a long cascade of filters, so if that matters, or overflows, the whole is bounded too.
    part_of, loops = cycles(A.magnitude)
    with phase("Proving stability"):
        if has_long_delay_line(A.mid):
            return _as_operator(A, part_of, _contractions(A, part_of, loops, _contraction_of_any))
        A, one_part = A.dense(), np.zeros_like(part_of)
        bound = _as_matrix(A, part_of, _contractions(A, part_of, loops, _contraction_of_dense))
        if not part_of.any() or len(A) > _WHOLE_LIMIT or not (thorough or bound is None):
            return bound
        whole = _as_matrix(A, one_part, _contractions(A, one_part, [np.arange(len(A))], _contraction_of_dense))
    if bound is None or whole is None:
        return whole if bound is None else bound
    return np.minimum(bound, whole)


class _Contraction(NamedTuple):
    """Within a part, entry (i, j) of Σₖ|Aᵏ| is at most row_factors[i] · column_factors[j] / (1 - rate)."""

    rate: Array | float
    column_factors: Array
    row_factors: Array


def _contractions(
    A: Ball, part_of: Array, loops: list[Array], of_loop: Callable[[Ball], _Contraction | None]
) -> _Contraction | None:
    """Join the contractions of all parts into one, which has a rate for each part. None if a part has none."""
    rates, column_factors, row_factors = np.empty(part_of.max() + 1), np.ones(len(A)), np.ones(len(A))
    rates[part_of] = A.magnitude.diagonal()  # which is right for a part of one state
    if not (rates[np.bincount(part_of) == 1] < 1 - STABILITY_MARGIN).all():
        return None
    for states in loops:
        if (found := of_loop(A[states][:, states])) is None:
            return None
        rates[part_of[states[0]]], column_factors[states], row_factors[states] = found
    return _Contraction(rate=rates, column_factors=column_factors, row_factors=row_factors)


def _gains(A: Ball, members: Matrix, parts: _Contraction) -> Matrix:
    """Entry (b, c) bounds the summed norm of part b's state, over that of part c, which drives it."""
    links = (members * parts.column_factors) @ A.magnitude @ (members * parts.row_factors).T
    gains = links / (1 - np.reshape(parts.rate, (-1, 1)))
    if is_sparse(gains):
        return csr_array(scipy.sparse.tril(gains, -1) + scipy.sparse.triu(gains, 1))
    np.fill_diagonal(gains, 0)
    return gains


def _as_matrix(A: Ball, part_of: Array, parts: _Contraction | None) -> Array | None:
    if parts is None:
        return None
    gains, sums = _gains(A, np.arange(part_of.max() + 1)[:, None] == part_of, parts), np.diag(1 / (1 - parts.rate))
    for _ in range(len(sums).bit_length()):
        if gains.any():
            sums, gains = sums + gains @ sums, gains @ gains
    bound = parts.row_factors[:, None] * sums[np.ix_(part_of, part_of)] * parts.column_factors * UPWARD
    return bound if np.isfinite(bound).all() else None


def _as_operator(A: Ball, part_of: Array, parts: _Contraction | None) -> LinearOperator | None:
    if parts is None:
        return None
    members = csr_array((np.ones(len(A)), (part_of, np.arange(len(A)))))
    backwards = NeumannSeries(_gains(A, members, parts).T)

    def transposed_times(columns: Array) -> Array:
        sums = backwards.times(members @ (parts.row_factors[:, None] * columns.reshape(len(A), -1)) * UPWARD)
        return (sums.T / (1 - parts.rate)).T[part_of] * parts.column_factors[:, None] * UPWARD

    if not np.isfinite(transposed_times(np.ones((len(A), 1)))).all():
        return None
    return LinearOperator(A.shape, matvec=transposed_times, matmat=transposed_times, dtype=float).T


def _contraction_of_any(A: Ball) -> _Contraction | None:
    if has_long_delay_line(A.mid):
        if (found := powers_through_delay_lines(A)) is not None:
            return _Contraction(rate=0.0, column_factors=found.column_factors, row_factors=found.row_factors)
        if len(A) > _DENSE_LIMIT:
            return None
    A = A.dense()
    scale = balancing_scale(A)
    if (scaled := _contraction_of_dense(A * scale / scale[:, None])) is None:
        return None
    return _Contraction(scaled.rate, scaled.column_factors / scale, scaled.row_factors * scale)


@remembered
def _contraction_of_dense(A: Ball) -> _Contraction | None:
    """Show that ‖A x‖ ≤ rate·‖x‖ in a norm ‖x‖ = ‖V⁻¹x‖₂. The factors are the norms of V's rows and V⁻¹'s columns."""
    n = len(A)
    try:
        margin = 1 - np.abs(np.linalg.eigvals(A.mid)).max()
        if not margin > STABILITY_MARGIN:
            return None
        # A slower rate than the poles' own leaves room for repeated poles, and for the n steps of a delay.
        room = min(margin, 1 / n) / 4
        V, rate = lyapunov_basis(A.mid / (1 - room)), 1 - room / 2
        in_basis = solve(V, A @ V)
        _require_positive_definite(as_ball(rate * np.eye(n)) * rate - in_basis.T @ in_basis)
        column_factors = np.linalg.norm(solve(V, np.eye(n)).magnitude, axis=0)
    except np.linalg.LinAlgError:
        return None
    return _Contraction(rate, column_factors * UPWARD, np.linalg.norm(V, axis=1) * UPWARD)


def _require_positive_definite(S: Ball) -> None:
    """Show that S, scaled to a unit diagonal, is F Fᵀ plus a matrix whose diagonal dominates."""
    if not (np.diag(S.mid) > 0).all():
        raise np.linalg.LinAlgError("the diagonal is not positive")
    scale, n = np.diag(S.mid) ** -0.5, len(S)
    S = S * scale * scale[:, None]
    doubt = S.radius + np.abs(S.mid - S.mid.T)
    factor = np.linalg.cholesky(S.mid - np.diag(2 * (doubt.sum(axis=0) + doubt.sum(axis=1)) + 8 * n * n * EPS))
    rest = S - as_ball(factor) @ factor.T
    others = rest.magnitude - np.diag(np.diag(rest.magnitude))
    if not (np.diag(rest.mid - rest.radius) > others.sum(axis=1) * UPWARD).all():
        raise np.linalg.LinAlgError("the remainder is not dominated by its diagonal")
