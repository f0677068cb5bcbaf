"""The outer spectral factor of a tall system, in the basis of that system's own states."""

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.support.matrices import Matrix

_CONVERGED = 1e-7  # of the first increment's root
_MOST_STEPS, _CHECKED_EVERY = 200_000, 16


def outer_factor(A: Matrix, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """Return F and G such that V u = G (u + F x) has the gain of (A, B, C, D) on the unit circle, and a stable inverse.

    They solve the Riccati equation of the cost Σ|C x + D u|². This is its square-root Chandrasekhar recursion (Morf and
    Kailath, 1975). It keeps only a thin root L of each step's increment, so it suits a path of thousands of taps, where
    a solver for dense matrices would take hours. D must have full column rank.
    """
    from scipy.linalg.lapack import dgeqrf, dormqr

    inputs, A_T = B.shape[1], A.T
    # The first rows are [G, G F], and the others [L B, L A]. Each step rotates L B into G.
    rows, first = np.asfortranarray(np.hstack([D, C])), None
    for step in range(_MOST_STEPS):
        reflectors, scales, *_ = dgeqrf(rows[:, :inputs])
        rows = dormqr("L", "T", reflectors, scales, rows, lwork=rows.shape[1])[0]
        L = rows[inputs:, inputs:]
        if step % _CHECKED_EVERY == 0:
            first = first or np.abs(L).max(initial=0)
            if not np.abs(L).max(initial=0) > _CONVERGED * first:
                break
        rows[inputs:, :inputs], rows[inputs:, inputs:] = L @ B, (A_T @ L.T).T
    G = rows[:inputs, :inputs]
    return np.linalg.solve(G, rows[:inputs, inputs:]), G.copy()
