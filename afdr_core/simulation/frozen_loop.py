"""Eigenvalues of the linear loops that remain when Θ is held still."""

import numpy as np

from afdr_core.model.interconnection import Interconnection, channels
from afdr_core.support.checks import Array
from afdr_core.systems.state_space import System, spectral_radius


def inner_radius(q_to_u: System, delta: System) -> float:
    """Return the spectral radius of the inner loop (r = 0) around Δ. Below one, it is stable."""
    M = q_to_u
    return spectral_radius(np.block([[M.A, M.B @ delta.C], [delta.B @ M.C, delta.A + delta.B @ M.D @ delta.C]]))


def frozen_radius(loop: Interconnection, delta: System, theta: Array) -> float:
    """Return the spectral radius of the loop around Δ with r = Θ · window and no filter; inf if Θ overflowed."""
    M, (at_u, at_w) = loop.M, (channels(loop, signal) for signal in "uw")
    # Each signal is a matrix that gives its value from the stacked state (x, Δ's state, past ŵ).
    sizes = [M.states, delta.states, theta.shape[1] - loop.n_y]
    x, x_delta, past = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    q = delta.C @ x_delta
    window = np.vstack([M.C[at_w] @ x + M.D[at_w, channels(loop, "q")] @ q, past])
    with np.errstate(all="ignore"):
        inputs, driven = np.vstack([q, theta @ window]), slice(loop.n_q + loop.n_r)
        u = M.C[at_u] @ x + M.D[at_u, driven] @ inputs
        A = np.vstack([M.A @ x + M.B[:, driven] @ inputs, delta.A @ x_delta + delta.B @ u, window[: len(past)]])
    return spectral_radius(A) if np.isfinite(A).all() else np.inf
