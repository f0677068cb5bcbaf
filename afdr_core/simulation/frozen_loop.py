"""Estimate whether the linear loops that remain when Θ is held still are stable. Nothing here is a proof."""

import math

import numpy as np
from scipy.fft import rfft

from afdr_core.controller.basis import DelayLine
from afdr_core.heuristics.poles import spectral_radius
from afdr_core.support.checks import Array
from afdr_core.support.matrices import Matrix, selectors
from afdr_core.trusted.balls import Ball, as_ball, coupling, vstack
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import ImpulseResponse, System, enclosure, state_matrix


def inner_radius(q_to_u: System, delta: System) -> float:
    """Return the spectral radius of the inner loop (r = 0) around Δ. Below one, it is stable."""
    M, (x, x_delta) = enclosure(q_to_u), selectors([q_to_u.states, delta.states])
    q = as_ball(delta.C) @ x_delta
    return _radius(M.A @ x + coupling(M.B, q), _next_state(delta, x_delta, u=M.C @ x + M.D @ q))


@np.errstate(all="ignore")
def frozen_radius(loop: Loop, delta: System, theta: Array, basis: DelayLine) -> float:
    """Return the spectral radius of the loop around Δ with r = Θ · window and no filter; inf if Θ overflowed.

    Only the delay line counts. Any oscillators come from outside the loop.
    """
    if basis.taps:
        theta = theta[:, : basis.width(loop.n_s)]
    else:
        theta, basis = np.zeros((loop.n_r, loop.n_s)), DelayLine(1)
    M, (at_u, at_s), line = enclosure(loop.M), (loop.at(signal) for signal in "us"), basis.system(loop.n_s, loop.dt)
    # Each signal is a matrix that gives its value from the stacked states of the loop, of Δ and of the basis.
    x, x_delta, x_line = selectors([loop.M.states, delta.states, line.states])
    q = as_ball(delta.C) @ x_delta
    s = M.C[at_s] @ x + M.D[at_s, loop.at("q")] @ q
    r = as_ball(theta @ line.C) @ x_line + (theta @ line.D) @ s
    inputs, driven = vstack(q, r), slice(loop.n_q + loop.n_r)
    u = M.C[at_u] @ x + M.D[at_u, driven] @ inputs
    next_x = M.A @ x + coupling(M.B[:, driven], inputs)
    return _radius(next_x, _next_state(delta, x_delta, u), _next_state(line, x_line, s))


def _next_state(system: System, x: Matrix, u: Ball) -> Ball:
    return as_ball(state_matrix(system)) @ x + coupling(as_ball(system.B), u)


def _radius(*rows: Ball) -> float:
    A = vstack(*rows).compact().mid
    return spectral_radius(A) if np.isfinite(abs(A).sum()) else np.inf


def encircles(q_to_u: ImpulseResponse, delta: ImpulseResponse) -> bool:
    """Tell whether the inner loop around one Δ is unstable, by Nyquist's test at as many frequencies as Δ has lags."""
    lags = delta.values.shape[-1]
    loop_gain = np.einsum("uqf,qvf->fuv", rfft(q_to_u.values[..., :lags], lags), rfft(delta.values[0]))
    phase = np.unwrap(np.angle(np.linalg.det(np.eye(loop_gain.shape[1]) - loop_gain)))
    return bool(abs(phase[-1] - phase[0]) > math.pi / 2)
