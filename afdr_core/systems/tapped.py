"""A system as a small core, in a loop with finite impulse responses. It is not exact, so no proof rests on it."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from afdr_core.heuristics.delay_lines import delay_line_states
from afdr_core.support.checks import Array
from afdr_core.trusted.state_space import System, state_matrix

_ROUNDING = 1e-13


class Tapped(NamedTuple):
    """`core` has the system's inputs and then f, and the system's outputs and then v.

    The lines close that loop: f at step k is the sum over j of taps[:, :, j] · v at step k - 1 - j.
    """

    core: System
    taps: Array


def tapped(system: System) -> Tapped:
    """Take the lines out. Those that carry the same signal become one, and so do the sums that are read off them."""
    A, B, C, D = csr_array(state_matrix(system)), system.B, system.C, system.D
    line = delay_line_states(A)
    core, m = ~line, np.count_nonzero(~line)
    entries, to_v = _factored(np.hstack([A[line][:, core].toarray(), B[line]]))
    sums, from_f = _factored(np.vstack([A[core][:, line].toarray(), C[:, line]]).T)

    along_the_lines, x, taps = A[line][:, line], entries, [sums.T @ entries]
    while (x := along_the_lines @ x).any():
        taps.append(sums.T @ x)
    return Tapped(
        core=System(
            A=A[core][:, core].toarray(),
            B=np.hstack([B[core], from_f.T[:m]]),
            C=np.vstack([C[:, core], to_v[:, :m]]),
            D=np.block([[D, from_f.T[m:]], [to_v[:, m:], np.zeros((len(to_v), len(from_f)))]]),
            dt=system.dt,
        ),
        taps=np.stack(taps, axis=2),
    )


def _factored(matrix: Array) -> tuple[Array, Array]:
    """Return as few of its columns as span it, and the weights that give it from those."""
    used = np.flatnonzero(matrix.any(axis=0))
    if not len(used):
        return matrix[:, :0], matrix[:0]
    # Neither the states' units nor the signals' may decide the rank.
    scaled = matrix[:, used][matrix.any(axis=1)]
    sizes = np.abs(scaled).max(axis=0)
    scaled = scaled / sizes
    scaled /= np.abs(scaled).max(axis=1, keepdims=True)
    norms = np.linalg.norm(scaled, axis=0)
    R, order = scipy.linalg.qr(scaled / norms, mode="r", pivoting=True)
    rank, sizes = np.count_nonzero(np.abs(np.diag(R)) > _ROUNDING), (sizes * norms)[order]
    shares = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank])
    weights = np.zeros((rank, matrix.shape[1]))
    weights[:, used[order]] = np.where(np.abs(shares) > _ROUNDING / 100, shares, 0) * sizes / sizes[:rank, None]
    return matrix[:, used[order[:rank]]], weights
