"""Find the delay lines in a state matrix, whatever form the system came in."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from afdr_core.support.checks import Array
from afdr_core.support.matrices import LARGE, Matrix, cycles, is_sparse

_SHORTEST = 8  # states


def delay_line_states(A: Matrix) -> Array:
    """Mark the states that only hand a signal on. No loop runs through these alone."""
    links = csr_array(A != 0)
    sources, targets = links.sum(axis=1), links.sum(axis=0)
    # A line is either fed at its start and read all along, or fed all along and read at its end.
    in_line = ~links.diagonal() & ((sources <= 1) | (targets <= 1))
    while len(states := np.flatnonzero(in_line)):
        among_them = links[states][:, states]
        _, loops = cycles(among_them)
        if not loops:
            _, line_of = connected_components(among_them, connection="weak")
            in_line[states] = np.bincount(line_of)[line_of] >= _SHORTEST
            break
        for loop in loops:
            in_line[states[loop[(sources + targets)[states[loop]].argmax()]]] = False
    return in_line


def has_long_delay_line(A: Matrix) -> bool:
    """Tell whether a state matrix is large and mostly delay lines. No method for dense matrices may then touch it."""
    return is_sparse(A) and delay_line_states(A).sum() > max(LARGE, A.shape[0] / 2)
