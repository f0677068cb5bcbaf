"""The window of ŵ and the filtered-x regressors (Appendix A), in SIMD lanes: ŵ filtered by the secondary path T̂."""

import math
from typing import Any, NamedTuple

from afdr_core.simulation.kernel.forms import Form
from afdr_core.simulation.kernel.linear import advance
from afdr_core.support.jit.arrays import Arena, Block, placed, shape_only
from afdr_core.support.jit.compilation import inlined
from afdr_core.support.jit.lanes import fma

_PLACES = 32


class Sliding(NamedTuple):
    """Numbers that all move on by n_y places at each step. It is the view of them that moves, the other way."""

    memory: Block
    like: Block  # only its shape is used, for the view


def start_sliding(shape: tuple[int, ...], n_y: int, arena: Arena) -> Sliding:
    return Sliding(memory=arena.take(math.prod(shape) + (_PLACES - 1) * n_y), like=shape_only(*shape))


@inlined
def slide(sliding: Sliding, k: int, n_y: int) -> Block:
    """Return the view for step k, whose first n_y numbers are yet to be set. It is called at every step."""
    memory, last, place = sliding.memory, (_PLACES - 1) * n_y, k % _PLACES
    if place == 0:
        for j in range(len(memory) - 1, last + n_y - 1, -1):
            memory[j] = memory[j - last - n_y]
    return placed(sliding.like, memory, last - place * n_y)


class Bank(NamedTuple):
    """A copy of a system from each of its inputs, for each channel of ŵ."""

    x: Block  # (inputs, n_y, states)
    free: Block  # (inputs, n_y, outputs): C x


def start_bank(form: Form, n_y: int, arena: Arena) -> Bank:
    outputs, inputs = form.D.shape
    return Bank(x=arena.take(inputs, n_y, form.size), free=arena.take(inputs, n_y, outputs))


@inlined
def filter_in(w_hat: Block, system: Any, bank: Bank, regressors: Block, first_row: int, width: int) -> None:
    """Set the newest tap's regressors, from `first_row` on, to the system's response to ŵ. `width` is the window's.

    The system is time-invariant, so the regressors of the older taps are those of the newest tap, delayed.
    A SISO system on several commands gives each of them the same numbers, in a row of its own.
    """
    n_y, inputs, outputs, commands = len(w_hat), len(bank.x), len(system.D), len(regressors[0]) // width
    for i in range(inputs):
        for copy in range(commands // inputs):
            for o in range(outputs):
                row = regressors[first_row + copy + o]
                for j in range(n_y):
                    for other in range(commands if inputs < commands else 0):
                        row[other * width + j] = 0.0
                    row[(copy + i) * width + j] = fma(system.D[o, i], w_hat[j], bank.free[i, j, o])
        for j in range(n_y):
            advance(system, bank.x[i, j], (w_hat[j],), i, bank.free[i, j])
