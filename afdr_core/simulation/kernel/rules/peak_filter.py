"""The paper's safety filter in SIMD lanes."""

import math
from typing import NamedTuple

from afdr_core.controller.filters.peak_filter import ValidatedPeakFilter
from afdr_core.simulation.kernel.rules.start import Start
from afdr_core.support.jit.arrays import Block
from afdr_core.support.jit.compilation import inlined
from afdr_core.support.jit.lanes import Lanes, broadcast, larger, where


class Peak(NamedTuple):
    """The largest |ŵ| in the window, at O(1) a step. The window is gone through only once in every `taps` steps."""

    until: Block  # (taps,): the largest from the newest tap until each older one, as they were then
    since: Block  # (1,): the largest that has come in since
    largest: Block  # (1,)


def start(safety_filter: ValidatedPeakFilter, run: Start) -> Peak:
    return Peak(until=run.arena.take(run.shape[1] // run.n_y), since=run.arena.take(1), largest=run.arena.take(1))


@inlined
def observe(state: Peak, w_hat: Block, window: Block, k: int) -> None:
    taps, n_y = len(state.until), len(w_hat)
    if k % taps == 0:
        state.since[0] = largest = broadcast(0.0)
        for tap in range(taps):
            for j in range(n_y):
                largest = larger(abs(window[tap * n_y + j]), largest)
            state.until[tap] = largest
    for j in range(n_y):
        state.since[0] = larger(abs(w_hat[j]), state.since[0])
    state.largest[0] = larger(state.since[0], state.until[taps - 1 - k % taps])


@inlined
def limit(state: Peak, beta: Lanes, r: Block) -> Lanes:
    """Clip the command r as in Corollary 1. Return 1 in the lanes that clipped, and 0 elsewhere."""
    r_max, clipped, is_filtered = beta * state.largest[0], 0.0, beta < math.inf
    for i in range(len(r)):
        wanted = r[i]
        safe = larger(-r_max, where(wanted > r_max, r_max, where(wanted == wanted, wanted, 0.0)))
        r[i] = where(is_filtered, safe, wanted)
        clipped = where((safe != wanted) & is_filtered, 1.0, clipped)
    return clipped
