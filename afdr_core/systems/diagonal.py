"""Put a large state matrix into its modal basis, with a proven bound on all that this leaves out.

docs/method.md has the proof. The size of a mode's state is its 2-norm, which the mode itself scales by |pole|.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from afdr_core.support import limits
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.systems.balls import EPS, UPWARD, Ball, as_ball, remembered, solve
from afdr_core.systems.lines import is_long

_FEWEST_STATES = 48  # a smaller system is stepped as it is, which gives tighter bounds
_FEW = 16  # states, below which independent parts are taken together


class Diagonal(NamedTuple):
    """Some of A's `states`, which the others do not touch. A complex pair is one mode, with two columns of `basis`."""

    states: Array
    poles: Array
    first: Array  # each mode's first column
    basis: Array
    inverse: Ball
    drift: Array  # (modes, modes): bounds the blocks of basis⁻¹ · A · basis, less the poles' own
    powers: Array  # (modes, modes): bounds the blocks of its powers, summed

    @property
    def margins(self) -> Array:
        return _margins(self.poles)

    def per_mode(self, rows: Array) -> Array:
        """Add up the rows of each mode."""
        return np.add.reduceat(rows, self.first)

    def as_complex(self, rows: Array) -> Array:
        """Return each mode's first row, plus j times its second."""
        return rows[self.first] + 1j * rows[self.first + (self.poles.imag > 0)] * (self.poles.imag > 0)[:, None]


@np.errstate(all="ignore")
def diagonalised(A: Ball) -> list[Diagonal] | None:
    """Return the independent parts of A, which proves it stable. None if that fails, or is not worth trying."""
    if len(A) < _FEWEST_STATES or is_long(A.mid):
        return None
    _, part_of = connected_components(A.size != 0, connection="weak")
    part_of = np.where(np.bincount(part_of)[part_of] < _FEW, -1, part_of)
    parts = []
    for states in (np.flatnonzero(part_of == part) for part in np.unique(part_of)):
        if (found := _diagonal(A[states][:, states].dense())) is None:
            return None
        parts.append(found._replace(states=states))
    return parts


@remembered
@phase("Finding the loop's modes")
def _diagonal(A: Ball) -> Diagonal | None:
    n = len(A)
    try:
        poles, vectors = np.linalg.eig(A.mid)
        if not _margins(poles).min() > limits.STABILITY_MARGIN:
            return None
        poles, vectors = poles[poles.imag >= 0].astype(complex), vectors[:, poles.imag >= 0]
        is_column = np.column_stack([np.ones(len(poles), dtype=bool), poles.imag > 0]).ravel()
        basis = np.stack([vectors.real, vectors.imag], axis=2).reshape(n, -1)[:, is_column]
        inverse = solve(basis, np.eye(n))
    except np.linalg.LinAlgError:
        return None
    first = np.cumsum(is_column)[::2] - 1
    ideal = scipy.linalg.block_diag(*([[p.real, p.imag], [-p.imag, p.real]] for p in poles))[is_column][:, is_column]
    off = inverse.size @ (A @ basis - as_ball(basis) @ ideal).size
    drift = np.add.reduceat(np.add.reduceat(off, first), first, axis=1) * UPWARD

    # The powers add up to at most (I + G + G² + …) / margins, and the terms from G² on are bounded together.
    G = drift / _margins(poles)[:, None]
    if not G.sum(axis=1).max() < 0.49:
        return None
    powers = (np.eye(len(G)) + G + 2 * np.outer(G.sum(axis=1), G.max(axis=0))) / _margins(poles) * UPWARD
    return Diagonal(np.arange(n), poles=poles, first=first, basis=basis, inverse=inverse, drift=drift, powers=powers)


def _margins(poles: Array) -> Array:
    return 1 - np.abs(poles) * (1 + 4 * EPS)
