"""The paper's safety filter in SIMD lanes."""

import math
from typing import NamedTuple

from afdr_core.controller.filters.peak_filter import FittedPeakFilter
from afdr_core.simulation.kernel.arrays import Block
from afdr_core.simulation.kernel.lanes import Lanes, larger, where
from afdr_core.simulation.kernel.rules.start import Start
from afdr_core.support.compilation import inlined


class Peak(NamedTuple):
    """This filter has no memory beyond the window."""


def start(fitted: FittedPeakFilter, run: Start) -> Peak:
    return Peak()


@inlined
def observe(state: Peak, w_hat: Block) -> None:
    pass


@inlined
def limit(state: Peak, window: Block, beta: Lanes, r: Block) -> Lanes:
    """Clip the command r as in Corollary 1. Return 1 in the lanes that clipped, and 0 elsewhere."""
    largest, clipped, is_filtered = 0.0, 0.0, beta < math.inf
    for j in range(len(window)):
        largest = larger(abs(window[j]), largest)
    r_max = beta * largest
    for i in range(len(r)):
        wanted = r[i]
        safe = larger(-r_max, where(wanted > r_max, r_max, where(wanted == wanted, wanted, 0.0)))
        r[i] = where(is_filtered, safe, wanted)
        clipped = where((safe != wanted) & is_filtered, 1.0, clipped)
    return clipped
