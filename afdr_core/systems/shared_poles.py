"""Merge the copies of an unstable pole that realising a system piece by piece leaves behind.

Two entries of a transfer matrix that share an integrator each get their own. One combination of the
two is then out of the controller's reach, and the closed loop would seem to keep a pole at z = 1.
"""

import numpy as np
import scipy.linalg

from afdr_core.checks import Array
from afdr_core.systems.state_space import System, balanced, frequency_response, parallel

# Rounding splits a triple integrator by about 1e-5, and all its parts must be caught.
_NEAR_CIRCLE = 1 - 1e-4
_RANK_TOLERANCE = 1e-10


def merge_shared_poles(system: System) -> System:
    """Return a discrete system with the same transfer matrix and no hidden poles on or outside the circle.

    The result is checked against the original. If they differ, the original is returned, and the
    stability test then refuses it: a real unstable pole is never dropped.
    """
    if system.states == 0:
        return system
    whole = balanced(system)
    T, Q, n = scipy.linalg.schur(whole.A, sort=lambda re, im: np.hypot(re, im) >= _NEAR_CIRCLE)
    if n < 2:
        return system
    B, C = Q.T @ whole.B, whole.C @ Q
    X = scipy.linalg.solve_sylvester(T[:n, :n], -T[n:, n:], -T[:n, n:]) if n < len(T) else T[:n, n:]
    stable = System(T[n:, n:], B[n:], C[:, n:] + C[:, :n] @ X, whole.D, whole.dt)
    A_u, B_u, C_u = T[:n, :n], B[:n] - X @ B[n:], C[:, :n]
    V = _reachable_basis(A_u, B_u, np.linalg.norm(B, axis=0))
    A_u, B_u, C_u = V.T @ A_u @ V, V.T @ B_u, C_u @ V
    V = _reachable_basis(A_u.T, C_u.T, np.linalg.norm(C, axis=1))
    if V.shape[1] == n:
        return system
    merged = parallel([System(V.T @ A_u @ V, V.T @ B_u, C_u @ V, np.zeros_like(whole.D), whole.dt), stable])
    points = np.outer(np.linalg.eigvals(T[:n, :n]), 1 + np.array([1e-3, 1e-2, 0.3]) * (1 + 1j))
    before, after = frequency_response(system, points), frequency_response(merged, points)
    floor = 1e-11 * np.abs(before).max(axis=(1, 2), keepdims=True)
    return merged if (np.abs(after - before) <= 1e-6 * np.abs(before) + floor).all() else system


def _reachable_basis(A: Array, B: Array, scales: Array) -> Array:
    """Return an orthonormal basis of span(B, AB, A²B, …), built block by block."""
    basis, block = np.zeros((len(A), 0)), B / np.where(scales > 0, scales, 1)
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):  # one pass of Gram-Schmidt is not orthogonal to working precision
            block = block - basis @ (basis.T @ block)
        directions, sizes, _ = np.linalg.svd(block, full_matrices=False)
        found = directions[:, sizes > _RANK_TOLERANCE]
        basis, block = np.hstack([basis, found]), A @ found
    return basis
