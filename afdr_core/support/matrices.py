"""Matrices that may be dense or sparse. A delay line of n samples must not take n² numbers."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from afdr_core.support.checks import Array

Matrix: TypeAlias = Any
"""An array, or a `csr_array`."""

LARGE = 200
"""A matrix with no more rows or columns than this is always dense."""

_DENSITY = 0.1


def is_sparse(matrix: Matrix) -> bool:
    return isinstance(matrix, scipy.sparse.sparray)


def is_large(rows: int, columns: int) -> bool:
    return min(rows, columns) > LARGE


def suits_sparse(matrix: Matrix) -> bool:
    """Tell whether a matrix is large, and mostly zeros."""
    rows, columns = matrix.shape
    return is_large(rows, columns) and (matrix != 0).sum() < _DENSITY * rows * columns


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


def compact(matrix: Matrix) -> Matrix:
    """Return a matrix in the form that suits it."""
    return csr_array(matrix) if suits_sparse(matrix) else dense(matrix)


def eye(rows: int, columns: int, k: int = 0) -> Matrix:
    """Return ones on the k-th diagonal."""
    if is_large(rows, columns):
        return scipy.sparse.eye_array(rows, columns, k=k, format="csr")
    return np.eye(rows, columns, k)


def selectors(sizes: list[int]) -> list[Matrix]:
    """Return the matrices that each pick one part out of a stack of vectors of these sizes."""
    return [eye(size, sum(sizes), sum(sizes[:place])) for place, size in enumerate(sizes)]


def zeros(rows: int, columns: int) -> Matrix:
    return csr_array((rows, columns)) if is_large(rows, columns) else np.zeros((rows, columns))


def cycles(A: Matrix) -> tuple[Array, list[Array]]:
    """Number the parts that have no feedback between them, and list the states of each that has more than one.

    A part comes after all those that drive it.
    """
    _, part_of = connected_components(A != 0, connection="strong")
    return part_of, [np.flatnonzero(part_of == part) for part in np.flatnonzero(np.bincount(part_of) > 1)]


def block_diagonal(matrices: list[Array]) -> Array:
    """SciPy's `block_diag` does the same, in five times as long."""
    whole = np.zeros(np.sum([matrix.shape for matrix in matrices], axis=0))
    row = column = 0
    for matrix in matrices:
        whole[row : row + len(matrix), column : column + matrix.shape[1]] = matrix
        row, column = row + len(matrix), column + matrix.shape[1]
    return whole
