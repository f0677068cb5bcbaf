"""Bound Σₖ|Aᵏ| for a loop through delay lines, in memory that grows only with their length.

See "Long delay lines" in docs/method.md, whose symbols these are.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve_triangular

from afdr_core.heuristics.delay_lines import delay_line_states
from afdr_core.support.checks import Array
from afdr_core.support.matrices import Matrix, cycles
from afdr_core.support.memo import remembered
from afdr_core.trusted.balls import UPWARD, Ball
from afdr_core.trusted.recursion import Recursion, next_stride

_WORK_LIMIT = 2e10  # multiplications
_DECAYED = 1e-9  # once what is left of an impulse is this share of the errors so far, more steps cannot help
_DIVERGED = 1e9  # an impulse is given up at this many times what it was on its first pass through the delay lines


class NeumannSeries:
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
    """Entry (i, j) of Σₖ|Aᵏ| is at most row_factors[i] · column_factors[j]."""

    column_factors: Array
    row_factors: Array


@remembered
def powers_through_delay_lines(A: Ball) -> RankOne | None:
    """Follow an impulse in each state of the dynamics until what is left cannot matter. None if it never dies out."""
    magnitude = csr_array(A.magnitude)
    dynamics = ~delay_line_states(magnitude)
    H, L = magnitude[dynamics], NeumannSeries(magnitude * ~dynamics[:, None])
    impulses = Recursion(A, np.flatnonzero(dynamics)[:, None] == np.arange(len(A)))
    from_the_dynamics = L.times(dynamics.astype(float))
    steps, first_peak = 0, 0.0
    while steps * impulses.work_per_step < _WORK_LIMIT:
        impulses.advance(stride := next_stride(steps, impulses.work_per_step))
        X, remaining_state = impulses.sums.T * (1 + impulses.summing_error), np.abs(impulses.vectors)
        first_peak = max(first_peak, X.max()) if steps <= len(A) else first_peak
        if not remaining_state.max() < _DIVERGED * first_peak:
            return None
        steps += stride
        # All that the steps have missed comes back to the dynamics, where it must be less than what went in.
        Lm = L.times((impulses.rounding_errors() + remaining_state).T * UPWARD)
        s = X.sum(axis=1) + from_the_dynamics
        Ls = L.times(s)
        v = H @ Ls * UPWARD
        if np.isfinite(v).all() and (H @ (Lm @ v) * UPWARD <= v / 2).all():
            return RankOne(column_factors=UPWARD / s, row_factors=(Ls + 2 * (X + Lm) @ v) * UPWARD)
        if (remaining_state.sum(axis=1) <= _DECAYED * impulses.rounding_errors().sum(axis=1)).all():
            break
    return None
