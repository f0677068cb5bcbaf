"""The energy filter in SIMD lanes."""

import math
from typing import NamedTuple

import numpy as np

from afdr_core.controller.filters.energy_filter import ValidatedEnergyFilter
from afdr_core.simulation.kernel.linear import Modal, advance, lay_out_modal
from afdr_core.simulation.kernel.rules.protocol import Start, limit, observe
from afdr_core.simulation.kernel.vectors import add_dot
from afdr_core.support.jit.arrays import Block, constants, scratch_like
from afdr_core.support.jit.compilation import implements, inlined
from afdr_core.support.jit.lanes import Lanes, any_lane, fma, larger, root, where

_EARNED, _SPENT = range(2)


class Budget(NamedTuple):
    """The energy that is left is β²·earned - spent. Kept apart, these hold no β, so that arms can share them.

    A SISO W has a copy for each command, and a square one has a single copy.
    """

    W: Modal
    inverse_D: Block
    x: Block  # (copies, states)
    free: Block  # (copies, outputs): C x
    sums: Block  # (2,)
    fading: float
    orders: float  # each is a reference of amplitude 1


def start(safety_filter: ValidatedEnergyFilter, run: Start) -> Budget:
    W = run.weight.system
    copies = run.n.n_r // W.inputs
    return Budget(
        W=lay_out_modal(run.weight),
        inverse_D=constants(np.linalg.inv(W.D)),
        x=run.arena.take(copies, W.states),
        free=run.arena.take(copies, W.outputs),
        sums=run.arena.take(2),
        fading=safety_filter.fading,
        orders=float(run.n.orders),
    )


@implements(observe)
def _observe(state: Budget, s: Block, w_hat: Block, y: Block, k: int) -> None:
    state.sums[_EARNED] = add_dot(fma(state.fading, state.sums[_EARNED], state.orders), s, s, 0)
    state.sums[_SPENT] *= state.fading


@implements(limit)
def _limit(state: Budget, beta: Lanes, r: Block) -> Lanes:
    """Scale v = W r down to the energy that is left. Return 1 in the lanes where r changed, and 0 elsewhere."""
    is_filtered, v, own = beta < math.inf, scratch_like(state.free), scratch_like(state.free[0])
    wanted, clipped = _weigh(state, r, v), 0.0
    has_failed = is_filtered & (where(wanted < math.inf, 0.0, 1.0) > 0.0)
    if any_lane(has_failed):
        for i in range(len(r)):
            r[i] = where(has_failed, 0.0, r[i])
        wanted, clipped = _weigh(state, r, v), where(has_failed, 1.0, 0.0)

    left = larger(fma(beta * beta, state.sums[_EARNED], -state.sums[_SPENT]), 0.0)
    is_over = is_filtered & (wanted > left)
    if any_lane(is_over):
        scale = root(left / wanted)
        for c in range(len(v)):
            for o in range(len(own)):
                own[o] = fma(scale, v[c, o], -state.free[c, o])
            for i in range(len(own)):
                r[c * len(own) + i] = where(is_over, add_dot(0.0, state.inverse_D[i], own, 0), r[c * len(own) + i])
    state.sums[_SPENT] += where(is_over, left, wanted)

    for c in range(len(v)):
        for i in range(len(own)):
            own[i] = r[c * len(own) + i]
        advance(state.W, state.x[c], own, 0, state.free[c])
    return where(is_over, 1.0, clipped)


@inlined
def _weigh(state: Budget, r: Block, v: Block) -> Lanes:
    """Set v to W's output for the command r, and return its energy."""
    energy, size = 0.0, len(v[0])
    for c in range(len(v)):
        for o in range(size):
            v[c, o] = add_dot(state.free[c, o], r, state.W.D[o], c * size)
        energy = add_dot(energy, v[c], v[c], 0)
    return energy
