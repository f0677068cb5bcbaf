"""Realisations with fewer states and the same response, so that the device does no work twice."""

from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack, vstack
from scipy.sparse.csgraph import connected_components

from afdr_core import System
from afdr_core.support.checks import Array
from afdr_core.trusted.state_space import from_enclosure, state_matrix

_WORST_CONDITION = 30  # of a change of a mode's basis


class Matrices(NamedTuple):
    """A state-space system in sparse matrices."""

    A: csr_array
    B: csr_array
    C: csr_array
    D: csr_array

    @classmethod
    def of(cls, system: System) -> "Matrices":
        return cls._make(map(csr_array, (state_matrix(system), system.B, system.C, system.D)))


def merged(system: Matrices) -> Matrices:
    """Keep one of any states that always hold the same value, such as those of two delay lines with one input."""
    A, B, C, D = system
    n, rows = A.shape[0], hstack([A, B], format="csr")
    rows.eliminate_zeros()
    _, component = connected_components(rows[:, :n], connection="strong")
    is_in_no_loop = (np.bincount(component)[component] == 1) & (A.diagonal() == 0)
    entries = {i: slice(rows.indptr[i], rows.indptr[i + 1]) for i in np.flatnonzero(is_in_no_loop).tolist()}
    sources = {i: rows.indices[own].tolist() for i, own in entries.items()}

    stands_for, first_with = list(range(rows.shape[1])), dict[tuple[tuple[int, float], ...], int]()
    for i in TopologicalSorter(sources).static_order():
        if i in entries:
            terms = zip((stands_for[j] for j in sources[i]), rows.data[entries[i]].tolist(), strict=True)
            stands_for[i] = first_with.setdefault(tuple(sorted(terms)), i)
    kept, place = np.unique(np.array(stands_for[:n], dtype=int), return_inverse=True)
    spread = csr_array((np.ones(n), (np.arange(n), place)), shape=(n, len(kept)))
    return Matrices(A[kept] @ spread, B[kept], C @ spread, D)


def through_each_input(system: System) -> Matrices:
    """Return the system that feeds one signal to each input in turn. Output o from input i is at o · inputs + i.

    That is how filtered-x regressors are made. A mode needs only one copy for all the inputs.
    """
    A, B, C, D = Matrices.of(system)
    is_shared, drive, readouts = _shared_modes(A, system.B, system.C)
    own = ~is_shared
    rest = from_enclosure(A[own][:, own], B[own], C[:, own], D, system.dt)
    copies = [Matrices.of(rest[:, [i]]) for i in range(system.inputs)]
    by_input = hstack(
        [csr_array(np.concatenate(readouts)[:, is_shared]), block_diag([each.C for each in copies])], "csr"
    )
    by_output = np.arange(system.D.size).reshape(system.inputs, system.outputs).T.ravel()
    return Matrices(
        A=csr_array(block_diag([A[is_shared][:, is_shared], *(each.A for each in copies)])),
        B=vstack([csr_array(drive[is_shared, None]), *(each.B for each in copies)], format="csr"),
        C=by_input[by_output],
        D=csr_array(system.D.reshape(-1, 1)),
    )


def _shared_modes(A: csr_array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Return which states are shared, the one input's column, and for each of the system's inputs a C.

    If M commutes with a mode's A and M b = bᵢ, then input i gives M times the state that b gives.
    """
    is_shared, drive, readouts = np.zeros(len(B), dtype=bool), np.zeros(len(B)), np.zeros((B.shape[1], *C.shape))
    _, mode_of = connected_components(A != 0, connection="weak")
    for mode in np.flatnonzero(np.bincount(mode_of) <= 2):
        states = np.flatnonzero(mode_of == mode)
        block, columns = A[states][:, states].toarray(), B[states].T
        turn = block - np.trace(block) / len(states) * np.eye(len(states))  # it commutes with the block
        turn /= np.abs(turn).max() or 1
        bases = np.stack([columns, columns @ turn.T], axis=2)[:, :, : len(states)]
        strongest = np.linalg.norm(columns, axis=1).argmax()
        if np.linalg.cond(bases[strongest]) < _WORST_CONDITION:
            is_shared[states], drive[states] = True, columns[strongest]
            readouts[:, :, states] = C[:, states] @ bases @ np.linalg.inv(bases[strongest])
    return is_shared, drive, readouts
