"""The amplification filter in SIMD lanes. All lanes have one β, since V depends on it."""

import math
from typing import Any, NamedTuple

import numpy as np

from afdr_core.controller.filters.amplification_filter import ValidatedAmplificationFilter
from afdr_core.simulation.kernel.forms import form_of
from afdr_core.simulation.kernel.linear import advance, lay_out
from afdr_core.simulation.kernel.rules.protocol import Start, limit, observe
from afdr_core.simulation.kernel.vectors import add_dot, copy
from afdr_core.support.jit.arrays import Block, constants, scratch_like, shape_only
from afdr_core.support.jit.compilation import implements, inlined
from afdr_core.support.jit.lanes import Lanes, any_lane, fma, larger, root, where
from afdr_core.support.memo import kept_with

_LEFT, _COMING = range(2)


class Budget(NamedTuple):
    """`system` leads from r to V r. With an actuator it also gives m = T̂r, which is otherwise y - ŵ."""

    system: Any
    G: Block
    inverse_G: Block
    T_D: Block  # T̂'s feedthrough. It has no rows if that is 0
    own_m: Block  # only its length is used: that of m, if `system` gives it
    x: Block
    free: Block  # C x
    w_hat: Block
    m: Block
    missed: Block  # y - ŵ - m
    energy: Block  # (2,): what is left, and income that waits for the next step because it depended on r
    fading: float
    a: float
    share: float


def start(safety_filter: ValidatedAmplificationFilter, run: Start) -> Budget:
    factor, n_y, n_r = safety_filter.factor(run.beta), run.n.n_y, run.n.n_r
    watched, own_m = factor.watched, n_y * run.has_actuator
    rows = np.r_[n_y : n_y + n_r, :own_m]
    form = kept_with(factor, own_m, lambda: form_of(watched, rows))
    return Budget(
        system=lay_out(form),
        G=constants(factor.G),
        inverse_G=constants(np.linalg.inv(factor.G)),
        T_D=constants(watched.D[: n_y * watched.D[:n_y].any()]),
        own_m=shape_only(own_m),
        x=run.arena.take(form.size),
        free=run.arena.take(len(rows)),
        w_hat=run.arena.take(n_y),
        m=run.arena.take(n_y),
        missed=run.arena.take(own_m),
        energy=run.arena.take(2),
        fading=safety_filter.fading,
        a=factor.a,
        share=factor.share,
    )


@implements(observe)
def _observe(state: Budget, s: Block, w_hat: Block, y: Block, k: int) -> None:
    copy(w_hat, state.w_hat)
    for o in range(len(y)):
        state.m[o] = y[o] - w_hat[o]
    for o in range(len(state.own_m)):
        state.missed[o], state.m[o] = state.m[o] - state.free[len(state.G) + o], state.free[len(state.G) + o]
    if len(state.T_D):
        state.energy[_LEFT] = state.fading * (state.energy[_LEFT] + state.energy[_COMING])
        state.energy[_COMING] = _income(state)
    else:
        state.energy[_LEFT] = fma(state.fading, state.energy[_LEFT], _income(state))


@implements(limit)
def _limit(state: Budget, beta: Lanes, r: Block) -> Lanes:
    """Scale v = V r down to the energy that is left. Return 1 in the lanes where r changed, and 0 elsewhere."""
    is_filtered, v = beta < math.inf, scratch_like(r)
    wanted, clipped = _weigh(state, r, v), 0.0
    has_failed = is_filtered & (where(wanted < math.inf, 0.0, 1.0) > 0.0)
    if any_lane(has_failed):
        for i in range(len(r)):
            r[i] = where(has_failed, 0.0, r[i])
        wanted, clipped = _weigh(state, r, v), where(has_failed, 1.0, 0.0)

    left = larger(state.energy[_LEFT], 0.0)
    is_over = is_filtered & (wanted > left)
    if any_lane(is_over):
        scale = root(left / wanted)
        for i in range(len(r)):
            v[i] = fma(scale, v[i], -state.free[i])
        for i in range(len(r)):
            r[i] = where(is_over, add_dot(0.0, state.inverse_G[i], v, 0), r[i])
    state.energy[_LEFT] -= where(is_over, left, wanted)

    if len(state.T_D):
        for o in range(len(state.T_D)):
            state.m[o] = add_dot(state.m[o], state.T_D[o], r, 0)
        state.energy[_COMING] = _income(state)
    advance(state.system, state.x, r, 0, state.free)
    return where(is_over, 1.0, clipped)


@inlined
def _income(state: Budget) -> Lanes:
    total = 0.0
    for o in range(len(state.m)):
        gap = fma(state.a, state.w_hat[o], state.m[o] * (-1.0 / state.a))
        total = fma(gap, gap, total)
    for o in range(len(state.own_m)):
        total = fma(-state.missed[o], fma(2.0, state.w_hat[o] + state.m[o], state.missed[o]), total)
    return state.share * total


@inlined
def _weigh(state: Budget, r: Block, v: Block) -> Lanes:
    """Set v to V's output for the command r, and return its energy."""
    for o in range(len(v)):
        v[o] = add_dot(state.free[o], state.G[o], r, 0)
    return add_dot(0.0, v, v, 0)
