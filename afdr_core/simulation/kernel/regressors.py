"""The window of ŵ and Appendix A's regressors, in SIMD lanes."""

from typing import NamedTuple

from afdr_core.simulation.kernel.arrays import Arena, Block
from afdr_core.simulation.kernel.lanes import fma
from afdr_core.simulation.kernel.linear import Modal, advance, copy
from afdr_core.support.compilation import inlined
from afdr_core.systems.state_space import System


class Bank(NamedTuple):
    """A copy of a system from each of its inputs, for each channel of ŵ."""

    x: Block  # (inputs, n_y, states)
    free: Block  # (inputs, n_y, outputs): C x


def start_bank(system: System, n_y: int, arena: Arena) -> Bank:
    return Bank(x=arena.take(system.inputs, n_y, system.states), free=arena.take(system.inputs, n_y, system.outputs))


@inlined
def shift_in(w_hat: Block, window: Block) -> None:
    for j in range(len(window) - 1, len(w_hat) - 1, -1):
        window[j] = window[j - len(w_hat)]
    copy(w_hat, window)


@inlined
def filter_in(w_hat: Block, system: Modal, bank: Bank, regressors: Block, first_row: int, width: int) -> None:
    """Shift the system's response to ŵ into the regressors, from `first_row` on. `width` is that of the window.

    The system is time-invariant, so the regressors of the older taps are those of the newest tap, delayed.
    A SISO system on several commands gives each of them the same numbers, in a row of its own.
    """
    n_y, inputs, outputs = len(w_hat), len(bank.x), len(system.D)
    for i in range(inputs):
        for command in range(i, len(regressors[0]) // width, inputs):
            first = command * width
            for o in range(outputs):
                row = regressors[first_row + command - i + o]
                for j in range(first + width - 1, first + n_y - 1, -1):
                    row[j] = row[j - n_y]
                for j in range(n_y):
                    row[first + j] = fma(system.D[o, i], w_hat[j], bank.free[i, j, o])
        for j in range(n_y):
            advance(system, bank.x[i, j], (w_hat[j],), i, bank.free[i, j])
