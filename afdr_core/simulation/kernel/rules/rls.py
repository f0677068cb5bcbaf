"""Recursive least squares in SIMD lanes."""

from typing import NamedTuple

from afdr_core.controller.learners.protocol import required
from afdr_core.controller.learners.rls import RLSRule
from afdr_core.simulation.kernel.rules.protocol import Start, learn
from afdr_core.simulation.kernel.vectors import add_dot, apply, fill
from afdr_core.support.jit.arrays import (
    Block,
    for_each,
    lane_zeros,
    scratch,
    scratch_like,
    scratch_or,
    shape_only,
)
from afdr_core.support.jit.compilation import implements, inlined
from afdr_core.support.jit.lanes import Lanes, fma, where

_PANEL = 4  # columns of U that are updated together, in registers


class Factored(NamedTuple):
    """RLS with P = U D Uᵀ. `U` holds the entries above the diagonal, column after column."""

    U: Block
    D: Block
    spare: Block  # as large as the regressors
    panels: Block  # only its length is used
    growth: float
    ceiling: float


class _Work(NamedTuple):
    """For each output, `gains` builds up Pφ, and `alpha` 1 + φᵀPφ."""

    U: Block
    D: Block
    regressors: Block
    gains: Block
    alpha: Block
    inverse: Block  # of alpha


def start(rule: RLSRule, run: Start) -> Factored:
    learner = rule.settings
    P0, n = float(required(learner.initial_covariance, "initial_covariance")), run.n.size
    return Factored(
        U=run.arena.take(n * (n - 1) // 2),
        D=run.arena.take(n, initial=P0),
        spare=lane_zeros(run.n.rows, n),
        panels=shape_only(-(-n // _PANEL)),
        growth=1 / float(learner.forgetting),
        ceiling=rule.windup_limit * P0,
    )


@implements(learn)
def _learn(state: Factored, regressors: Block, targets: Block, zeta: Block, window: Block, wanted: Block) -> None:
    """Bierman's update, once per output. A few columns of U serve all outputs while they are in the cache."""
    D, n = state.D, len(zeta)
    if state.growth != 1:
        for j in range(n):
            D[j] = where(D[j] * state.growth < state.ceiling, D[j] * state.growth, state.ceiling)
    work = _Work(state.U, D, regressors, scratch_or(state.spare), scratch_like(targets), scratch_like(targets))
    fill(work.alpha, 1.0)
    fill(work.inverse, 1.0)
    error = add_dot(targets[0], regressors[0], zeta, 0)  # first, so that the update of P can hide its latency
    for_each(state.panels, _absorb_panel, work)
    for o in range(len(targets)):
        step = -(add_dot(targets[o], regressors[o], zeta, 0) if o else error) * work.inverse[o]
        for j in range(n):
            zeta[j] = fma(work.gains[o, j], step, zeta[j])
    apply(zeta, window, wanted)


@inlined
def _absorb_panel(panel: int, work: _Work) -> None:
    first, n = panel * _PANEL, len(work.D)
    for o in range(len(work.alpha)):
        if first + _PANEL <= n:
            _absorb(work, o, first, _PANEL)
        else:
            _absorb(work, o, n - n % _PANEL, n % _PANEL)


@inlined
def _absorb(work: _Work, o: int, first: int, count: int) -> None:
    """Update `count` columns of U and D from `first` on, for one output.

    The triangle on the diagonal is gone through as a square, since loops of a fixed length are written out.
    """
    U, D, phi, gain, alpha, inverse = work.U, work.D, work.regressors[o], work.gains[o], work.alpha[o], work.inverse[o]
    f, v, shift = scratch(_PANEL), scratch(_PANEL), scratch(_PANEL)
    for c in range(count):
        f[c] = phi[first + c]
        for i in range(_PANEL):
            if i < c:
                f[c] = fma(U[_place(first + i, first + c)], phi[first + i], f[c])
    for i in range(first):
        for c in range(count):
            f[c] = fma(U[_place(i, first + c)], phi[i], f[c])

    for c in range(count):
        v[c], shift[c] = D[first + c] * f[c], -f[c] * inverse
        before, alpha = alpha, fma(f[c], v[c], alpha)
        inverse = 1.0 / alpha
        D[first + c] *= before * inverse
    work.alpha[o], work.inverse[o] = alpha, inverse

    for i in range(first):
        gain[i] = _update_row(U, i, first, count, gain[i], v, shift)
    for c in range(count):
        gain[first + c] = _update_row(U, first + c, first, count, v[c], v, shift)


@inlined
def _update_row(U: Block, i: int, first: int, count: int, gain: Lanes, v: Block, shift: Block) -> Lanes:
    for c in range(_PANEL):
        if c < count and i < first + c:
            u = U[_place(i, first + c)]
            U[_place(i, first + c)] = fma(gain, shift[c], u)
            gain = fma(u, v[c], gain)
    return gain


@inlined
def _place(row: int, column: int) -> int:
    return (column * (column - 1) >> 1) + row
