"""Each lane's own Δ."""

from typing import Any, NamedTuple

import numpy as np

from afdr_core.model.families.family import Shapes
from afdr_core.simulation.kernel.vectors import add_dot
from afdr_core.support.checks import Array
from afdr_core.support.jit.arrays import Block, scratch_like
from afdr_core.support.jit.compilation import inlined
from afdr_core.support.jit.lanes import Lanes, fma

_DENSE = 6  # columns, up to which every entry is kept, so that the compiler knows the pattern


class Sparse(NamedTuple):
    """The matrix [A B; C 0] of Δ in compressed rows. The lanes share the pattern, and have their own values."""

    starts: Block  # (rows + 1,)
    columns: Block  # (entries,)
    values: Block  # (entries,) of lanes


def compress(shapes: Shapes) -> tuple[Any, Any, Array]:
    """Return the row starts, the columns and each sample's values of [A B; C 0], where any sample has one."""
    A, B, C = shapes
    matrices = np.block([[A, B], [C, np.zeros((len(A), C.shape[1], B.shape[2]))]])
    rows, columns = np.nonzero(matrices.any(axis=0) | (matrices.shape[2] <= _DENSE))
    return np.searchsorted(rows, np.arange(matrices.shape[1] + 1)), columns, matrices[:, rows, columns]


@inlined
def row_times(matrix: Sparse, row: int, vector: Block) -> Lanes:
    if len(vector) <= _DENSE:
        return add_dot(0.0, matrix.values, vector, row * len(vector))
    total = 0.0
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        total = fma(matrix.values[entry], vector[matrix.columns[entry]], total)
    return total


@inlined
def advance_delta(delta: Sparse, x_and_u: Block, outputs: Block, n_u: int) -> None:
    states, updated = len(x_and_u) - n_u, scratch_like(x_and_u)
    for i in range(n_u):
        x_and_u[states + i] = outputs[i]
    for s in range(states):
        updated[s] = row_times(delta, s, x_and_u)
    for s in range(states):
        x_and_u[s] = updated[s]
