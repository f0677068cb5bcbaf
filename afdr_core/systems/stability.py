"""Prove that a system is stable. Computed eigenvalues only guide the search: near the unit circle they can be far off.

The proof is a finite bound on Σₖ|Aᵏ| that holds for every A within its rounding error. docs/method.md derives it.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from afdr_core.support.checks import Array, InputError
from afdr_core.support.phases import phase
from afdr_core.systems.balls import EPS, UPWARD, Ball, as_ball, solve
from afdr_core.systems.state_space import System, balanced, balls

STABILITY_MARGIN = 1e-9
"""A pole that is computed to be this near the unit circle counts as on it."""

_WHOLE_LIMIT = 512  # states, up to which a cascade is also bounded as one block
_demand = ContextVar("demand", default="proof")


def is_proved_stable(system: System) -> bool:
    return power_sums(balls(balanced(system)).A) is not None


def check_stable(system: System, what: str, fix: str | Callable[[complex], str], *key: str) -> None:
    """Require a proof that a discrete system is stable. The advice may depend on the worst pole."""
    if _demand.get() == "nothing" or is_proved_stable(system):
        return
    pole = max(np.linalg.eigvals(system.A), key=abs)
    place = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
    fix = fix if isinstance(fix, str) else fix(complex(pole))
    problem = f"{what} is unstable: it has a pole at z = {place} (magnitude {abs(pole):.6g}); {fix}"
    if abs(pole) < 1 - STABILITY_MARGIN:
        problem = (
            f"{what} cannot be shown to be stable, and may be unstable. Its slowest pole computes to z = {place}, "
            f"but rounding could move a pole by more than the {1 - abs(pole):.2g} that is left to the unit circle; "
            "give high-order polynomials as modes or as zeros and poles, and in continuous time if you can"
        )
    if _demand.get() == "proof":
        raise InputError(problem, *key)
    warnings.warn(f"DO NOT RELY ON THE STORED CERTIFICATE: {problem}", RuntimeWarning, stacklevel=2)


@contextmanager
def demanding(what: Literal["warning", "nothing"]) -> Iterator[None]:
    """Relax `check_stable` for a stored study: results of an earlier release must open, and a run has its proof."""
    token = _demand.set(what)
    try:
        yield
    finally:
        _demand.reset(token)


@np.errstate(all="ignore")  # an overflow leaves a bound that is not finite, and that bound is not used
def power_sums(A: Ball, thorough: bool = False) -> Array | None:
    """Bound Σₖ|Aᵏ| entry by entry, for every matrix in the ball. None means that stability could not be shown."""
    if not len(A):
        return A.mid
    # Parts without feedback between them are bounded one by one. That is exact for a delay line, but loose
    # for a long cascade of filters, so if that matters, or overflows, the whole is bounded too.
    count, parts = connected_components(A.size != 0, connection="strong")
    with phase("Proving stability"):
        bound = _by_blocks(A, parts)
        if count == 1 or len(A) > _WHOLE_LIMIT or not (thorough or bound is None):
            return bound
        whole = _by_blocks(A, np.zeros_like(parts))
    return whole if bound is None else bound if whole is None else np.minimum(bound, whole)


class _Contraction(NamedTuple):
    """A norm ‖x‖ = ‖V⁻¹x‖₂ in which ‖A x‖ ≤ rate·‖x‖, with |xᵢ| ≤ out_of[i]·‖x‖ and ‖x‖ ≤ Σᵢ into[i]·|xᵢ|."""

    rate: float
    into: Array
    out_of: Array


def _by_blocks(A: Ball, block_of: Array) -> Array | None:
    """Bound Σₖ|Aᵏ| from a contraction for each block of states, given that the blocks form no cycle."""
    members = np.arange(block_of.max() + 1)[:, None] == block_of
    rates, into, out_of = np.empty(len(members)), np.empty(len(A)), np.empty(len(A))
    for index, states in enumerate(members):
        block = A[np.ix_(states, states)]
        if (found := _contraction(block.mid.tobytes(), block.radius.tobytes())) is None:
            return None
        rates[index], into[states], out_of[states] = found
    # gains[b, c] bounds the summed norm of block b's state, over that of block c, which drives it.
    gains = (members * into) @ A.size @ (members * out_of).T / (1 - rates[:, None])
    np.fill_diagonal(gains, 0)
    sums = np.diag(1 / (1 - rates))
    for _ in range(len(members).bit_length()):
        if gains.any():
            sums, gains = sums + gains @ sums, gains @ gains
    bound = out_of[:, None] * sums[np.ix_(block_of, block_of)] * into * UPWARD
    return bound if np.isfinite(bound).all() else None


@functools.lru_cache(maxsize=8)  # M holds the closed loop twice, and each of its paths asks again
def _contraction(mid: bytes, radius: bytes) -> _Contraction | None:
    n = round((len(mid) / 8) ** 0.5)
    A = Ball(np.frombuffer(mid).reshape(n, n), np.frombuffer(radius).reshape(n, n))
    if n == 1:
        rate = A.size.item()
        return _Contraction(rate, np.ones(1), np.ones(1)) if rate < 1 - STABILITY_MARGIN else None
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
    return _Contraction(rate, into * UPWARD, np.linalg.norm(V, axis=1) * UPWARD)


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
