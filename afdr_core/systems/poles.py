"""Computed poles. They guide searches and describe loops, and prove nothing."""

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.systems.lines import is_long
from afdr_core.systems.matrices import Matrix, cycles, dense, is_sparse

_PASSES, _FEWEST_STEPS, _STRIDE = 8, 20_000, 32


def poles_of(A: Matrix) -> Array:
    """Return the eigenvalues, but for the thousands that a loop through a long delay line has."""
    return _by_parts(A)[0]


def spectral_radius(A: Matrix) -> float:
    """Return the largest magnitude of a pole. For a loop through a long delay line it is an estimate."""
    poles, long_loops = _by_parts(A)
    return float(max([np.abs(poles).max(initial=0), *map(_growth, long_loops)]))


def _by_parts(A: Matrix) -> tuple[Array, list[Matrix]]:
    if not is_sparse(A):
        return np.linalg.eigvals(A), []
    part_of, loops = cycles(A)
    poles, long_loops = [A.diagonal()[np.bincount(part_of)[part_of] == 1]], []
    for block in (A[states][:, states] for states in loops):
        if is_long(block):
            long_loops.append(block)
        else:
            poles.append(np.linalg.eigvals(dense(block)))
    return np.concatenate(poles), long_loops


def _growth(A: Matrix) -> float:
    """Return the factor by which a state grows at each step, once the faster modes have died out."""
    x, sizes = np.random.default_rng(0).standard_normal(A.shape[0]), [0.0]
    for _ in range(max(_PASSES * len(x), _FEWEST_STEPS) // _STRIDE):
        for _ in range(_STRIDE):
            x = A @ x
        if not 0 < (size := np.abs(x).max()) < np.inf:
            return 0.0 if size == 0 else np.inf
        x /= size
        sizes.append(sizes[-1] + np.log(size))
    later = sizes[len(sizes) // 2 :]
    return float(np.exp(np.polyfit(_STRIDE * np.arange(len(later)), later, 1)[0]))
