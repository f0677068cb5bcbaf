"""Bound Σₖ|Aᵏ| for a loop through delay lines, in memory that grows only with their length.

docs/method.md has the proof.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve_triangular

from afdr_core.support.checks import Array
from afdr_core.systems.balls import UPWARD, Ball, remembered
from afdr_core.systems.lines import line_states
from afdr_core.systems.matrices import Matrix, cycles
from afdr_core.systems.walk import Walk, next_stride

_WORK_LIMIT = 2e10  # multiplications
_SPENT = 1e-9  # once what is left of an impulse is this share of the errors so far, more steps cannot help
_HOPELESS = 1e9  # an impulse is given up once it is this many times what it was on its first pass through the lines


class Cascade:
    """The sum I + G + G² + …, for a G ≥ 0 that has no cycles."""

    def __init__(self, G: Matrix) -> None:
        self._G, self._order = csr_array(G), np.argsort(cycles(G)[0])
        # Raised a little, so that the solution passes its check in spite of rounding.
        ordered = self._G[self._order][:, self._order] * UPWARD**2
        self._lower = lower = csr_array(scipy.sparse.eye_array(len(self._order)) - ordered)
        lower.indices, lower.indptr = lower.indices.astype(np.intc), lower.indptr.astype(np.intc)  # for SciPy 1.15

    def times(self, columns: Array) -> Array:
        """Bound its product with `columns` ≥ 0. Any x ≥ 0 with x ≥ columns + G x will do, and that is checked."""
        x = np.empty(columns.shape)
        x[self._order] = spsolve_triangular(self._lower, columns[self._order] * UPWARD**2 + 1e-300, unit_diagonal=True)
        return x if (x >= 0).all() and (x >= (columns + self._G @ x) * UPWARD).all() else np.full(x.shape, np.inf)


class RankOne(NamedTuple):
    """Entry (i, j) of Σₖ|Aᵏ| is at most out_of[i] · into[j]."""

    into: Array
    out_of: Array


@remembered
def through_lines(A: Ball) -> RankOne | None:
    """Follow an impulse in each state of the core, until too little is left of it to matter. None if it never is."""
    size = csr_array(A.size)
    core = ~line_states(size)
    to_core, lines = size[core], Cascade(size * ~core[:, None])
    walk = Walk(A, np.flatnonzero(core)[:, None] == np.arange(len(A)))
    along_the_lines = lines.times(core.astype(float))
    steps, first_peak = 0, 0.0
    while steps * walk.work_per_step < _WORK_LIMIT:
        walk.advance(stride := next_stride(steps, walk.work_per_step))
        sums, left = walk.sums.T * (1 + walk.summing_error), np.abs(walk.vectors)
        first_peak = max(first_peak, sums.max()) if steps <= len(A) else first_peak
        if not left.max() < _HOPELESS * first_peak:
            return None
        steps += stride
        # All that the walk has missed comes back to the core, where it must be less than what went in.
        # In docs/method.md, `sums` is X̃, `missed` is Lm, `scale` is s, `passed` is Ls, and `entering` is v.
        missed = lines.times((walk.slips() + left).T * UPWARD)
        scale = sums.sum(axis=1) + along_the_lines
        passed = lines.times(scale)
        entering = to_core @ passed * UPWARD
        if np.isfinite(entering).all() and (to_core @ (missed @ entering) * UPWARD <= entering / 2).all():
            return RankOne(into=UPWARD / scale, out_of=(passed + 2 * (sums + missed) @ entering) * UPWARD)
        if (left.sum(axis=1) <= _SPENT * walk.slips().sum(axis=1)).all():
            break
    return None
