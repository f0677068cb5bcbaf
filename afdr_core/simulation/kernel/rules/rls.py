"""Recursive least squares in SIMD lanes."""

from typing import NamedTuple

from afdr_core.controller.learners.protocol import required
from afdr_core.controller.learners.rls import RLS, WINDUP_LIMIT
from afdr_core.simulation.kernel.arrays import Block, lane_zeros, scratch, scratch_like, scratch_or
from afdr_core.simulation.kernel.lanes import Lanes, fma, where
from afdr_core.simulation.kernel.linear import add_dot, fill
from afdr_core.simulation.kernel.rules.start import Start
from afdr_core.support.compilation import inlined

_PANEL = 4  # columns of U that are updated together, in registers


class Factored(NamedTuple):
    """RLS with P = U D Uᵀ. `U` holds the entries above the diagonal, column after column."""

    U: Block
    D: Block
    spare: Block  # as large as the regressors
    growth: float
    ceiling: float


def start(learner: RLS, run: Start) -> Factored:
    P0, n = float(required(learner.initial_covariance, "initial_covariance")), run.coefficients
    return Factored(
        U=run.arena.take(n * (n - 1) // 2),
        D=run.arena.take(n, initial=P0),
        spare=lane_zeros(run.rows, n),
        growth=1 / float(learner.forgetting),
        ceiling=WINDUP_LIMIT * P0,
    )


@inlined
def update(state: Factored, regressors: Block, w_hat: Block, zeta: Block) -> None:
    """Bierman's update, once per output. A few columns of U serve all outputs while they are in the cache."""
    D, n = state.D, len(zeta)
    if state.growth != 1:
        for j in range(n):
            D[j] = where(D[j] * state.growth < state.ceiling, D[j] * state.growth, state.ceiling)
    gains, alpha, inverse = scratch_or(state.spare), scratch_like(w_hat), scratch_like(w_hat)
    fill(alpha, 1.0)
    fill(inverse, 1.0)
    for first in range(0, n - n % _PANEL, _PANEL):
        for o in range(len(w_hat)):
            alpha[o], inverse[o] = _absorb(state, first, _PANEL, regressors[o], gains[o], alpha[o], inverse[o])
    for o in range(len(w_hat)):
        _, inverse[o] = _absorb(state, n - n % _PANEL, n % _PANEL, regressors[o], gains[o], alpha[o], inverse[o])
        step = -add_dot(w_hat[o], regressors[o], zeta, 0) * inverse[o]
        for j in range(n):
            zeta[j] = fma(gains[o, j], step, zeta[j])


@inlined
def _absorb(
    state: Factored, first: int, count: int, phi: Block, gain: Block, alpha: Lanes, inverse: Lanes
) -> tuple[Lanes, Lanes]:
    """Update `count` columns of U and D from `first` on. `gain` builds up Pφ, and `alpha` 1 + φᵀPφ."""
    U, D = state.U, state.D
    f, v, shift = scratch(_PANEL), scratch(_PANEL), scratch(_PANEL)
    for c in range(count):
        f[c] = phi[first + c]
        for i in range(c):
            f[c] = fma(U[_place(first + i, first + c)], phi[first + i], f[c])
    for i in range(first):
        for c in range(count):
            f[c] = fma(U[_place(i, first + c)], phi[i], f[c])

    for c in range(count):
        v[c], shift[c] = D[first + c] * f[c], -f[c] * inverse
        before, alpha = alpha, fma(f[c], v[c], alpha)
        inverse = 1.0 / alpha
        D[first + c] *= before * inverse

    for i in range(first):
        gain[i] = _update_row(U, i, first, 0, count, gain[i], v, shift)
    for c in range(count):
        gain[first + c] = _update_row(U, first + c, first, c + 1, count, v[c], v, shift)
    return alpha, inverse


@inlined
def _update_row(U: Block, i: int, first: int, start: int, stop: int, gain: Lanes, v: Block, shift: Block) -> Lanes:
    for c in range(start, stop):
        u = U[_place(i, first + c)]
        U[_place(i, first + c)] = fma(gain, shift[c], u)
        gain = fma(u, v[c], gain)
    return gain


@inlined
def _place(row: int, column: int) -> int:
    return (column * (column - 1) >> 1) + row
