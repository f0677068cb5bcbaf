"""Eigenvalues of the linear loops that remain when Θ is held still."""

import numpy as np

from afdr_core.model.interconnection import Interconnection, channels
from afdr_core.support.checks import Array
from afdr_core.systems.balls import Ball, as_ball, coupling, vstack
from afdr_core.systems.matrices import Matrix, selectors
from afdr_core.systems.poles import spectral_radius
from afdr_core.systems.state_space import System, lean_balls


def inner_radius(q_to_u: System, delta: System) -> float:
    """Return the spectral radius of the inner loop (r = 0) around Δ. Below one, it is stable."""
    M, (x, x_delta) = lean_balls(q_to_u), selectors([q_to_u.states, delta.states])
    q = as_ball(delta.C) @ x_delta
    return _radius(M.A @ x + coupling(M.B, q), _next_state(delta, x_delta, u=M.C @ x + M.D @ q))


@np.errstate(all="ignore")
def frozen_radius(loop: Interconnection, delta: System, theta: Array) -> float:
    """Return the spectral radius of the loop around Δ with r = Θ · window and no filter; inf if Θ overflowed."""
    M, (at_u, at_w) = lean_balls(loop.M), (channels(loop, signal) for signal in "uw")
    # Each signal is a matrix that gives its value from the stacked state (x, Δ's state, past ŵ).
    x, x_delta, past = selectors([loop.M.states, delta.states, theta.shape[1] - loop.n_y])
    q = as_ball(delta.C) @ x_delta
    window = vstack(M.C[at_w] @ x + M.D[at_w, channels(loop, "q")] @ q, past)
    inputs, driven = vstack(q, theta @ window), slice(loop.n_q + loop.n_r)
    u = M.C[at_u] @ x + M.D[at_u, driven] @ inputs
    return _radius(M.A @ x + coupling(M.B[:, driven], inputs), _next_state(delta, x_delta, u), window[: past.shape[0]])


def _next_state(delta: System, x_delta: Matrix, u: Ball) -> Ball:
    return as_ball(delta.A) @ x_delta + coupling(as_ball(delta.B), u)


def _radius(*rows: Ball) -> float:
    A = vstack(*rows).lean().mid
    return spectral_radius(A) if np.isfinite(abs(A).sum()) else np.inf
