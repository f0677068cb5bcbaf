"""Split some poles off a system, exactly, in ball arithmetic. Where that fails, `LinAlgError` is raised."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from afdr_core.heuristics.poles import Disc, Undamped
from afdr_core.trusted.balls import Ball, as_ball, solve
from afdr_core.trusted.state_space import System, dense_enclosure, from_enclosure

_SEPARATION = 1e-4  # a pole must be known to this share of its distance from the others


def split(system: System, disc: Disc | Undamped) -> tuple[System, System]:
    """Return the partial fraction of the poles in `disc`, and the rest."""
    A, B, C, D = dense_enclosure(system)
    _, basis, m = scipy.linalg.schur(A.mid, sort=lambda real, imaginary: bool(disc.holds(complex(real, imaginary))))
    if m == 0:
        raise np.linalg.LinAlgError("the poles are too ill-conditioned to find again")
    if m == len(A):
        return from_enclosure(A, B, C, np.zeros(D.shape), system.dt), from_enclosure(
            A[:0, :0], B[:0], C[:, :0], D, system.dt
        )
    A, B, C = solve(basis, A @ basis), solve(basis, B), C @ basis
    A11, A12, A21, A22 = A[:m, :m], A[:m, m:], A[m:, :m], A[m:, m:]
    # A21 is zero but for rounding. The states x₂ - P x₁ make it zero exactly, and then x₁ - Q x₂ remove A12.
    P = _small_riccati_solution(A11, A12, A21, A22)
    A11, A22, B2, C1 = A11 + A12 @ P, A22 - P @ A12, B[m:] - P @ B[:m], C[:, :m] + C[:, m:] @ P
    Q = _sylvester(A11, A22, -A12)
    if isinstance(disc, Disc) and not np.diag(A11.radius).max() <= _SEPARATION * disc.radius:
        raise np.linalg.LinAlgError("the poles are too close to separate")
    part = from_enclosure(A11, B[:m] - Q @ B2, C1, np.zeros(D.shape), system.dt)
    return part, from_enclosure(A22, B2, C[:, m:] + C1 @ Q, D, system.dt)


def stages(system: System, disc: Disc) -> Iterator[System]:
    """Yield the partial fractions of a cascade's stages. Their poles are better known there than in the whole."""
    A, B, C, D = dense_enclosure(system)
    count, stage_of = connected_components(A.magnitude != 0, connection="strong")
    for states in np.arange(count)[:, None] == stage_of if count > 1 else ():
        stage = from_enclosure(A[np.ix_(states, states)], B[states], C[:, states], D, system.dt)
        if disc.holds(np.linalg.eigvals(stage.A)).any():
            yield split(stage, disc)[0]


def _small_riccati_solution(A11: Ball, A12: Ball, A21: Ball, A22: Ball) -> Ball:
    """Enclose P with A22 P - P (A11 + A12 P) = -A21. A ball that the iteration maps into itself holds one."""
    guess = as_ball(np.zeros(A21.shape))
    for _ in range(5):
        P = _sylvester(A22, A11 + A12 @ guess, -A21)
        if (P.magnitude <= guess.radius).all():
            return P
        guess = Ball(guess.mid, 2 * P.magnitude)
    raise np.linalg.LinAlgError("the poles are too close to separate")


def _sylvester(left: Ball, right: Ball, given: Ball) -> Ball:
    """Enclose X with left · X - X · right = given."""
    rows, columns = (np.eye(size) for size in given.shape)
    from_left = Ball(np.kron(left.mid, columns), np.kron(left.radius, columns))
    from_right = Ball(np.kron(rows, right.mid.T), np.kron(rows, right.radius.T))
    return solve(from_left - from_right, given.reshape(-1, 1)).reshape(*given.shape)
