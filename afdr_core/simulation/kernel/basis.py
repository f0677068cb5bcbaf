"""The window of s and the filtered-x regressors (Appendix A), in SIMD lanes: s filtered by the secondary path T̂."""

import math
from typing import Any, NamedTuple

from afdr_core.controller.basis import DelayLine
from afdr_core.simulation.kernel.forms import Form
from afdr_core.simulation.kernel.linear import advance
from afdr_core.support.jit.arrays import Arena, Block, placed, shape_only
from afdr_core.support.jit.compilation import inlined
from afdr_core.support.jit.lanes import fma

_PLACES = 32


class Sliding(NamedTuple):
    """Delay lines, one after the other, with n_s numbers a tap. A step is `slide`, new first taps, and `finish_warp`.

    Plain delays cost nothing: it is the view of the numbers that moves, the other way. Warped ones are computed in
    place, as x_h[k] = (x_{h-1}[k-1] + a·x_h[k-1]) - a·x_{h-1}[k]. `slide` does the bracket.
    """

    memory: Block
    like: Block  # only its shape is used, for the view
    warp: float


def start_sliding(line: DelayLine, shape: tuple[int, ...], n_s: int, arena: Arena) -> Sliding:
    return Sliding(memory=arena.take(math.prod(shape) + (_PLACES - 1) * n_s), like=shape_only(*shape), warp=line.warp)


@inlined
def slide(sliding: Sliding, k: int, n_s: int) -> Block:
    """Return the view for step k, whose first taps are yet to be set. It is called at every step."""
    memory, last, place = sliding.memory, (_PLACES - 1) * n_s, k % _PLACES
    if sliding.warp != 0:
        for j in range(len(memory) - last - 1, n_s - 1, -1):
            memory[j] = fma(sliding.warp, memory[j], memory[j - n_s])
        return placed(sliding.like, memory, 0)
    if place == 0:
        for j in range(len(memory) - 1, last + n_s - 1, -1):
            memory[j] = memory[j - last - n_s]
    return placed(sliding.like, memory, last - place * n_s)


@inlined
def finish_warp(sliding: Sliding, width: int, n_s: int) -> None:
    """Pass the new first taps down warped lines of `width` numbers. The lines advance together, to hide the latency."""
    memory = sliding.memory
    for j in range(n_s, width if sliding.warp != 0 else 0):
        for first in range(0, len(memory) - (_PLACES - 1) * n_s, width):
            memory[first + j] = fma(-sliding.warp, memory[first + j - n_s], memory[first + j])


class Bank(NamedTuple):
    """A copy of a system from each of its inputs, for each channel of s."""

    x: Block  # (inputs, n_s, states)
    free: Block  # (inputs, n_s, outputs): C x


def start_bank(form: Form, n_s: int, arena: Arena) -> Bank:
    outputs, inputs = form.D.shape
    return Bank(x=arena.take(inputs, n_s, form.size), free=arena.take(inputs, n_s, outputs))


@inlined
def filter_in(s: Block, system: Any, bank: Bank, regressors: Block, first_row: int, width: int, place: int) -> None:
    """Set the newest tap's regressors, from `first_row` on, to the system's response to s.

    `width` is the window's, and s is at `place` in it. The oscillators go in like s, as a line of one tap.

    The system is time-invariant, so the regressors of the older taps are the newest ones, down the delay line.
    A SISO system on several commands gives each of them the same numbers, in a row of its own.
    """
    n_s, inputs, outputs, commands = len(s), len(bank.x), len(system.D), len(regressors[0]) // width
    for i in range(inputs):
        for copy in range(commands // inputs):
            for o in range(outputs):
                row = regressors[first_row + copy + o]
                for j in range(n_s):
                    for other in range(commands if inputs < commands else 0):
                        row[other * width + place + j] = 0.0
                    row[(copy + i) * width + place + j] = fma(system.D[o, i], s[j], bank.free[i, j, o])
        for j in range(n_s):
            advance(system, bank.x[i, j], (s[j],), i, bank.free[i, j])


@inlined
def weigh(signal: Block, weight: Any, bank: Bank) -> None:
    """Pass each channel through a SISO system, in place. One without inputs leaves them as they are."""
    for i in range(len(bank.x)):
        for j in range(len(signal)):
            given = signal[j]
            signal[j] = fma(weight.D[0, 0], given, bank.free[i, j, 0])
            advance(weight, bank.x[i, j], (given,), 0, bank.free[i, j])
