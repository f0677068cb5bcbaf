"""Matrices that may be dense or sparse. A delay line of n samples must not take n² numbers."""

import functools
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
    return _cycles(A != 0) if is_sparse(A) or is_large(*A.shape) else _cycles_of_small((A != 0).tobytes(), len(A))


@functools.lru_cache(maxsize=64)
def _cycles_of_small(links: bytes, size: int) -> tuple[Array, list[Array]]:
    """True plants share one pattern, and SciPy takes longer to read a small graph than a proof does."""
    return _cycles(np.frombuffer(links, dtype=bool).reshape(size, size))


def _cycles(links: Matrix) -> tuple[Array, list[Array]]:
    _, part_of = connected_components(links, connection="strong")
    part_of.flags.writeable = False
    return part_of, [np.flatnonzero(part_of == part) for part in np.flatnonzero(np.bincount(part_of) > 1)]


def compressed_rows(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return where each row starts, and the columns and values of the entries that are not 0, for compiled code."""
    if is_sparse(matrix):
        matrix = csr_array(matrix)
        return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return starts.astype(np.uint32), columns.astype(np.uint32), matrix[rows, columns]


def block_diagonal(matrices: list[Array]) -> Array:
    """SciPy's `block_diag` does the same, in five times as long."""
    whole = np.zeros((sum(map(len, matrices)), sum(matrix.shape[1] for matrix in matrices)))
    row = column = 0
    for matrix in matrices:
        whole[row : row + len(matrix), column : column + matrix.shape[1]] = matrix
        row, column = row + len(matrix), column + matrix.shape[1]
    return whole


def runs_of(is_marked: Array) -> list[tuple[int, int]]:
    """Return where each stretch of marked entries starts, and where it stops."""
    edges = np.flatnonzero(np.diff(is_marked, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
