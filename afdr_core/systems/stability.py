"""Prove that a system is stable. Computed eigenvalues only guide the search: near the unit circle they can be far off.

The proof is a finite bound on Σₖ|Aᵏ| that holds for every A within its rounding error. docs/method.md derives it.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from afdr_core.support.checks import Array, InputError
from afdr_core.support.limits import STABILITY_MARGIN
from afdr_core.support.phases import phase
from afdr_core.systems.balls import EPS, UPWARD, Ball, as_ball, remembered, solve
from afdr_core.systems.diagonal import diagonalised
from afdr_core.systems.line_powers import Cascade, through_lines
from afdr_core.systems.lines import is_long
from afdr_core.systems.matrices import Matrix, cycles, dense, is_sparse
from afdr_core.systems.poles import poles_of, spectral_radius
from afdr_core.systems.state_space import System, balanced, balancing_scale, lean_balls, state_matrix

_WHOLE_LIMIT = 512  # states, up to which a cascade is also bounded as one block
_DENSE_LIMIT = 1500  # states, up to which a loop through delay lines may also be treated as any other
_demand = ContextVar("demand", default="proof")


def is_proved_stable(system: System) -> bool:
    A = lean_balls(balanced(system)).A
    return diagonalised(A) is not None or power_sums(A) is not None


def check_stable(system: System, what: str, fix: str | Callable[[complex], str], *key: str) -> None:
    """Require a proof that a discrete system is stable. The advice may depend on the worst pole."""
    if _demand.get() == "nothing" or is_proved_stable(system):
        return
    problem = f"{what} {_fault(state_matrix(system), fix)}"
    if _demand.get() == "proof":
        raise InputError(problem, *key)
    warnings.warn(f"DO NOT RELY ON THE STORED CERTIFICATE: {problem}", RuntimeWarning, stacklevel=2)


def _fault(A: Matrix, fix: str | Callable[[complex], str]) -> str:
    A = dense(A) if A.shape[0] <= _DENSE_LIMIT else A
    pole = complex(max(poles_of(A), key=abs, default=0))
    place = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
    fix = fix if isinstance(fix, str) else fix(pole)
    if abs(pole) >= 1 - STABILITY_MARGIN:
        return f"is unstable: it has a pole at z = {place} (magnitude {abs(pole):.6g}); {fix}"
    if is_sparse(A):
        return (
            f"cannot be shown to be stable. Its response changes by a factor of about {spectral_radius(A):.6g} a step, "
            f"so it grows, or dies out too slowly to follow through so long a path; {fix}"
        )
    return (
        f"cannot be shown to be stable, and may be unstable. Its slowest pole computes to z = {place}, "
        f"but rounding could move a pole by more than the {1 - abs(pole):.2g} that is left to the unit circle; "
        "give high-order polynomials as modes or as zeros and poles, and in continuous time if you can"
    )


@contextmanager
def demanding(what: Literal["warning", "nothing"]) -> Iterator[None]:
    """Relax `check_stable` for a stored study: results of an earlier release must open, and a run has its proof."""
    token = _demand.set(what)
    try:
        yield
    finally:
        _demand.reset(token)


@np.errstate(all="ignore")  # an overflow leaves a bound that is not finite, and that bound is not used
def power_sums(A: Ball, thorough: bool = False) -> Matrix | None:
    """Bound Σₖ|Aᵏ| entry by entry, for every matrix in the ball. None means that stability could not be shown.

    For a long A the bound is an operator, of which one can only ask `rows @ bound`.
    """
    if not len(A):
        return A.mid
    # Parts without feedback between them are bounded one by one. That is exact for a delay line, but loose
    # for a long cascade of filters, so if that matters, or overflows, the whole is bounded too.
    part_of, loops = cycles(A.size)
    with phase("Proving stability"):
        if is_long(A.mid):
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
    """Within a part, entry (i, j) of Σₖ|Aᵏ| is at most out_of[i] · into[j] / (1 - rate)."""

    rate: Array | float
    into: Array
    out_of: Array


def _contractions(
    A: Ball, part_of: Array, loops: list[Array], of_loop: Callable[[Ball], _Contraction | None]
) -> _Contraction | None:
    """Join the contractions of all parts into one, which has a rate for each part. None if a part has none."""
    rates, into, out_of = np.empty(part_of.max() + 1), np.ones(len(A)), np.ones(len(A))
    rates[part_of] = A.size.diagonal()  # which is right for a part of one state
    if not (rates[np.bincount(part_of) == 1] < 1 - STABILITY_MARGIN).all():
        return None
    for states in loops:
        if (found := of_loop(A[states][:, states])) is None:
            return None
        rates[part_of[states[0]]], into[states], out_of[states] = found
    return _Contraction(rate=rates, into=into, out_of=out_of)


def _gains(A: Ball, members: Matrix, parts: _Contraction) -> Matrix:
    """Entry (b, c) bounds the summed size of part b's state, over that of part c, which drives it."""
    gains = (members * parts.into) @ A.size @ (members * parts.out_of).T / (1 - np.reshape(parts.rate, (-1, 1)))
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
    bound = parts.out_of[:, None] * sums[np.ix_(part_of, part_of)] * parts.into * UPWARD
    return bound if np.isfinite(bound).all() else None


def _as_operator(A: Ball, part_of: Array, parts: _Contraction | None) -> LinearOperator | None:
    if parts is None:
        return None
    members = csr_array((np.ones(len(A)), (part_of, np.arange(len(A)))))
    backwards = Cascade(_gains(A, members, parts).T)

    def transposed_times(columns: Array) -> Array:
        sums = backwards.times(members @ (parts.out_of[:, None] * columns.reshape(len(A), -1)) * UPWARD)
        return (sums.T / (1 - parts.rate)).T[part_of] * parts.into[:, None] * UPWARD

    if not np.isfinite(transposed_times(np.ones((len(A), 1)))).all():
        return None
    return LinearOperator(A.shape, matvec=transposed_times, matmat=transposed_times, dtype=float).T


def _contraction_of_any(A: Ball) -> _Contraction | None:
    if is_long(A.mid):
        if (found := through_lines(A)) is not None:
            return _Contraction(rate=0.0, into=found.into, out_of=found.out_of)
        if len(A) > _DENSE_LIMIT:
            return None
    A = A.dense()
    scale = balancing_scale(A)
    if (scaled := _contraction_of_dense(A * scale / scale[:, None])) is None:
        return None
    return _Contraction(rate=scaled.rate, into=scaled.into / scale, out_of=scaled.out_of * scale)


@remembered
def _contraction_of_dense(A: Ball) -> _Contraction | None:
    """Find a norm ‖x‖ = ‖V⁻¹x‖₂ in which ‖A x‖ ≤ rate·‖x‖. Then |xᵢ| ≤ out_of[i]·‖x‖ and ‖x‖ ≤ Σᵢ into[i]·|xᵢ|."""
    n = len(A)
    try:
        margin = 1 - np.abs(np.linalg.eigvals(A.mid)).max()
        if not margin > STABILITY_MARGIN:
            return None
        # A slower rate than the poles' own leaves room for repeated poles, and for the n steps of a delay.
        room = min(margin, 1 / n) / 4
        V, rate = _lyapunov_basis(A.mid / (1 - room)), 1 - room / 2
        in_basis = solve(V, A @ V)
        _require_positive_definite(as_ball(rate * np.eye(n)) * rate - in_basis.T @ in_basis)
        into = np.linalg.norm(solve(V, np.eye(n)).size, axis=0)
    except np.linalg.LinAlgError:
        return None
    return _Contraction(rate=rate, into=into * UPWARD, out_of=np.linalg.norm(V, axis=1) * UPWARD)


def _lyapunov_basis(A: Array) -> Array:
    """Look for V such that ‖V⁻¹x‖² = Σₖ‖Aᵏx‖², doubling the number of terms at each pass.

    The power of A is kept in the basis found so far. In its own basis, rounding would swamp it.
    """
    V = identity = np.eye(len(A))
    for _ in range(48):
        gram = A.T @ A
        if not np.isfinite(gram).all():
            break
        if np.trace(gram) < 1e-3:
            return V
        factor = np.linalg.cholesky(identity + gram, upper=True)
        inverse = scipy.linalg.solve_triangular(factor, identity)
        V, A = V @ inverse, (factor @ A) @ (A @ inverse)
    raise np.linalg.LinAlgError("the powers do not die out")


def _require_positive_definite(S: Ball) -> None:
    """Show that S, scaled to a unit diagonal, is F Fᵀ plus a matrix whose diagonal dominates."""
    if not (np.diag(S.mid) > 0).all():
        raise np.linalg.LinAlgError("the diagonal is not positive")
    scale, n = np.diag(S.mid) ** -0.5, len(S)
    S = S * scale * scale[:, None]
    doubt = S.radius + np.abs(S.mid - S.mid.T)
    factor = np.linalg.cholesky(S.mid - np.diag(2 * (doubt.sum(axis=0) + doubt.sum(axis=1)) + 8 * n * n * EPS))
    rest = S - as_ball(factor) @ factor.T
    others = rest.size - np.diag(np.diag(rest.size))
    if not (np.diag(rest.mid - rest.radius) > others.sum(axis=1) * UPWARD).all():
        raise np.linalg.LinAlgError("the remainder is not dominated by its diagonal")
