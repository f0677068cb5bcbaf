"""One step of the linear parts of the loop: M and T, which the lanes share, and each lane's own Δ."""

from typing import NamedTuple

import numpy as np

from afdr_core.simulation.kernel.arrays import Block, constants, scratch_like
from afdr_core.simulation.kernel.lanes import Lanes, fma
from afdr_core.simulation.kernel.modal import ModalForm
from afdr_core.support.compilation import inlined


class Modal(NamedTuple):
    """A `ModalForm`, laid out for `advance`."""

    pairs: Block  # (pairs, 2, 2)
    dense: Block  # (rest, rest)
    B: Block  # (states, inputs)
    C_T: Block  # (states, outputs)
    D: Block  # (outputs, inputs)


def lay_out(form: ModalForm) -> Modal:
    """Lay out a modal form."""
    system, m = form.system, 2 * form.pairs
    states = np.arange(m).reshape(-1, 2)
    pairs = system.A[states[:, :, None], states[:, None, :]]
    return Modal(
        pairs=constants(pairs),
        dense=constants(system.A[m:, m:]),
        B=constants(system.B),
        C_T=constants(system.C.T),
        D=constants(system.D),
    )


@inlined
def fill(x: Block, value: float) -> None:
    for i in range(len(x)):
        x[i] = value


@inlined
def copy(source: Block, target: Block) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def add_dot(total: Lanes, a: Block, b: Block | tuple[Lanes], offset: int) -> Lanes:
    """Return total + Σᵢ a[offset + i] · b[i]."""
    for i in range(len(b)):
        total = fma(a[offset + i], b[i], total)
    return total


@inlined
def advance(system: Modal, x: Block, inputs: Block | tuple[Lanes], first_input: int, free: Block) -> None:
    """Set x ← A x + B inputs, and then free ← C x, which is the next output but for its feedthrough.

    `inputs` drives the columns of B from `first_input` on. One pass does it all, so x is read once.
    """
    pairs, dense, B, C_T, _ = system
    output = scratch_like(free)
    fill(output, 0.0)
    for p in range(len(pairs)):
        i, j = 2 * p, 2 * p + 1
        x_i = add_dot(fma(pairs[p, 0, 0], x[i], pairs[p, 0, 1] * x[j]), B[i], inputs, first_input)
        x_j = add_dot(fma(pairs[p, 1, 0], x[i], pairs[p, 1, 1] * x[j]), B[j], inputs, first_input)
        x[i], x[j] = x_i, x_j
        for o in range(len(output)):
            output[o] = fma(C_T[j, o], x_j, fma(C_T[i, o], x_i, output[o]))

    first, rest = 2 * len(pairs), scratch_like(dense[0])
    for s in range(len(rest)):
        rest[s] = x[first + s]
    for s in range(len(rest)):
        x_s = add_dot(add_dot(0.0, dense[s], rest, 0), B[first + s], inputs, first_input)
        x[first + s] = x_s
        for o in range(len(output)):
            output[o] = fma(C_T[first + s, o], x_s, output[o])
    copy(output, free)


class Sparse(NamedTuple):
    """The matrix [A B; C 0] of Δ in compressed rows. The lanes share the pattern, and have their own values."""

    starts: Block  # (rows + 1,)
    columns: Block  # (entries,)
    values: Block  # (entries,) of lanes


@inlined
def row_times(matrix: Sparse, row: int, vector: Block) -> Lanes:
    total = 0.0
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        total = fma(matrix.values[entry], vector[matrix.columns[entry]], total)
    return total
