"""The paper's safety filter in SIMD lanes."""

import math
from typing import NamedTuple

from afdr_core.controller.filters.peak_filter import ValidatedPeakFilter
from afdr_core.simulation.kernel.rules.protocol import Start, limit, observe
from afdr_core.support.jit.arrays import Block
from afdr_core.support.jit.compilation import implements
from afdr_core.support.jit.lanes import Lanes, broadcast, larger, where


class Peak(NamedTuple):
    """The largest |s| of the last `taps` steps, at O(1) a step (van Herk's method). Time goes in rounds of `taps`."""

    # (taps + 1,): each |s| of this round so far, and in each later place the last round's largest from there on
    rounds: Block
    since: Block  # (1,): the largest of this round
    largest: Block  # (1,)
    least: float  # 1 with oscillators, which count as references of that amplitude


def start(safety_filter: ValidatedPeakFilter, run: Start) -> Peak:
    taps = run.n.past // run.n.n_s
    return Peak(
        rounds=run.arena.take(taps + 1),
        since=run.arena.take(1),
        largest=run.arena.take(1),
        least=float(run.n.orders > 0),
    )


@implements(observe)
def _observe(state: Peak, s: Block, w_hat: Block, y: Block, k: int) -> None:
    rounds, taps, newest = state.rounds, len(state.rounds) - 1, broadcast(state.least)
    place = k % taps
    if place == 0:
        state.since[0] = 0.0
        for j in range(taps - 2, 0, -1):
            rounds[j] = larger(rounds[j], rounds[j + 1])
    for j in range(len(s)):
        newest = larger(abs(s[j]), newest)
    rounds[place], state.since[0] = newest, larger(newest, state.since[0])
    state.largest[0] = larger(state.since[0], rounds[place + 1])


@implements(limit)
def _limit(state: Peak, beta: Lanes, r: Block) -> Lanes:
    """Clip the command r as in Corollary 1. Return 1 in the lanes that clipped, and 0 elsewhere."""
    r_max, clipped, is_filtered = beta * state.largest[0], 0.0, beta < math.inf
    for i in range(len(r)):
        wanted = r[i]
        safe = larger(-r_max, where(wanted > r_max, r_max, where(wanted == wanted, wanted, 0.0)))
        r[i] = where(is_filtered, safe, wanted)
        clipped = where((safe != wanted) & is_filtered, 1.0, clipped)
    return clipped
