"""Matrices that carry a bound on their own rounding error (midpoint-radius, or ball, arithmetic).

A `Ball` stands for every matrix within `radius` of `mid`, entry by entry. Each operation computes `mid` as plain
NumPy would, and widens `radius` so that the result still holds the exact answer. The bounds hold for any order
of summation, and so for any BLAS. They leave out only underflow, below 1e-307.

A large ball may be sparse. Sums, products and stacks keep it so; `solve` and `exponential` take dense ones.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from afdr_core.support.checks import Array
from afdr_core.support.matrices import Matrix, block_diagonal, dense, is_large, is_sparse, suits_sparse

EPS = float(np.finfo(float).eps)  # twice the largest relative error of one operation
UPWARD = 1 + 1e-9  # covers the rounding in a bound that is made of sums and products of positive numbers

Operand: TypeAlias = "Ball | Array | float"
"""A plain array or number counts as exact."""


@dataclass(eq=False, slots=True)
class Ball:
    """All matrices within `radius` of `mid`, entry by entry. Both operands of `@` must have two axes."""

    mid: Matrix
    radius: Matrix

    __array_ufunc__ = None  # so that `array @ ball` comes here

    def __len__(self) -> int:
        return self.mid.shape[0]

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.mid[index], self.radius[index])

    def __neg__(self) -> "Ball":
        return Ball(-self.mid, self.radius)

    def __add__(self, other: Operand) -> "Ball":
        other = as_ball(other)
        mid = self.mid + other.mid
        is_rounded = (self.mid != 0) * (other.mid != 0)
        return _widened(mid, self.radius + other.radius + EPS / 2 * abs(mid) * is_rounded)

    def __sub__(self, other: Operand) -> "Ball":
        return self + -as_ball(other)

    def __rsub__(self, other: Operand) -> "Ball":
        return -self + other

    def __mul__(self, other: Operand) -> "Ball":
        other = as_ball(other)
        mid = self.mid * other.mid
        return _widened(mid, self.radius * other.magnitude + np.abs(self.mid) * other.radius + EPS / 2 * np.abs(mid))

    def __truediv__(self, other: Operand) -> "Ball":
        other = as_ball(other)
        mid, least = self.mid / other.mid, np.maximum(np.abs(other.mid) - other.radius, 0)
        return _widened(mid, (self.radius + np.abs(mid) * other.radius) / least + EPS / 2 * np.abs(mid))

    def __matmul__(self, other: Operand) -> "Ball":
        other = as_ball(other)
        if not self.mid.ndim == other.mid.ndim == 2:  # the count of terms below would broadcast wrongly
            raise ValueError(f"got shapes {self.shape} and {other.shape}; both operands of @ must have two axes")
        if is_sparse(self.mid) or is_sparse(other.mid):
            return _sparse_product(self, other)
        # A sum of k products is off by at most k roundings, and products with zero do not count.
        left, right = np.abs(self.mid), np.abs(other.mid)
        terms = np.minimum(np.add.reduce(np.sign(left), 1, keepdims=True), np.add.reduce(np.sign(right), 0))
        radius = terms * (EPS / 2) * left.dot(right)
        if np.count_nonzero(self.radius):
            radius += self.radius.dot(right + other.radius)
        if np.count_nonzero(other.radius):
            radius += left.dot(other.radius)
        return _widened(self.mid @ other.mid, radius)

    def __rmatmul__(self, other: Operand) -> "Ball":
        return as_ball(other) @ self

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def T(self) -> "Ball":
        return Ball(self.mid.T, self.radius.T)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mid.shape

    @property
    def magnitude(self) -> Matrix:
        """A bound on the absolute value of each entry."""
        return (abs(self.mid) + self.radius) * (1 + 2 * EPS)

    def dense(self) -> "Ball":
        return Ball(dense(self.mid), dense(self.radius))

    def sparse(self) -> "Ball":
        return Ball(csr_array(self.mid), csr_array(self.radius))

    def compact(self) -> "Ball":
        """Return it in the form that suits it."""
        return self.sparse() if suits_sparse(self.mid) and suits_sparse(self.radius) else self.dense()

    def reshape(self, *shape: int) -> "Ball":
        return Ball(self.mid.reshape(shape), self.radius.reshape(shape))

    def moved_to(self, mid: Array) -> "Ball":
        """Return a ball around `mid` that holds this one."""
        return _widened(mid, self.radius + np.abs(mid - self.mid))


def _widened(mid: Matrix, radius: Matrix) -> Ball:
    return Ball(mid, radius * UPWARD)


def _sparse_product(left: Ball, right: Ball) -> Ball:
    left, right = left.sparse(), right.sparse()
    terms = (left.mid != 0).astype(float) @ (right.mid != 0).astype(float)
    rounding = terms * (EPS / 2) * (abs(left.mid) @ abs(right.mid))
    product = _widened(left.mid @ right.mid, rounding + left.radius @ right.magnitude + abs(left.mid) @ right.radius)
    return product if is_large(*product.shape) else product.dense()


def coupling(into: Ball, out_of: Ball) -> Ball:
    """Return into @ out_of, where a few signals pass between many states. It is sparse if it is large."""
    return _sparse_product(into, out_of) if is_large(len(into), out_of.shape[1]) else into @ out_of


def as_ball(value: Any) -> Ball:
    """Return a ball as it is, and anything else as exact."""
    if isinstance(value, Ball):
        return value
    if is_sparse(value):
        return Ball(value, csr_array(value.shape))
    mid = np.asarray(value, dtype=float)
    return Ball(mid, np.zeros(mid.shape))


def rounded(value: Any, roundings: float = 1) -> Ball:
    """Return a ball around numbers that were rounded, as any decimal number is when it is read."""
    mid = value if is_sparse(value) else np.asarray(value, dtype=float)
    return _widened(mid, roundings * EPS / 2 * abs(mid))


def _arranged(parts: Sequence[Operand], arrange: Callable[..., Array], arrange_sparse: Callable[..., Matrix]) -> Ball:
    balls = [as_ball(part) for part in parts]
    if any(is_sparse(each.mid) for each in balls):
        balls, arrange = [each.sparse() for each in balls], functools.partial(arrange_sparse, format="csr")
    return Ball(arrange([each.mid for each in balls]), arrange([each.radius for each in balls]))


def hstack(*parts: Operand) -> Ball:
    return _arranged(parts, functools.partial(np.concatenate, axis=-1), scipy.sparse.hstack)


def vstack(*parts: Operand) -> Ball:
    return _arranged(parts, np.concatenate, scipy.sparse.vstack)


def block_diag(*parts: Operand) -> Ball:
    balls = [as_ball(part) for part in parts]
    if is_large(sum(map(len, balls)), sum(each.shape[1] for each in balls)):
        balls[0] = balls[0].sparse()
    return _arranged(balls, block_diagonal, scipy.sparse.block_diag)


def solve(matrix: Operand, right: Operand) -> Ball:
    """Enclose matrix⁻¹ · right. Raise `LinAlgError` unless every matrix in the ball is shown to be regular."""
    matrix, right = as_ball(matrix), as_ball(right)
    solution, inverse = np.linalg.solve(matrix.mid, right.mid), np.linalg.inv(matrix.mid)
    # With G = I - inverse · matrix, the error is (I + G + G² + …) · inverse · residual.
    G = (np.eye(len(matrix)) - inverse @ matrix).magnitude
    first_term = (inverse @ (right - matrix @ solution)).magnitude
    series = 2 * G
    for _ in range(8):
        following = G + G @ series
        if np.isfinite(following).all() and (following <= 0.75 * series).all():  # so series ≥ G + G² + …
            return _widened(solution, first_term + series @ first_term)
        series = 2 * following
    raise np.linalg.LinAlgError("the matrix is singular, to within its rounding")


def exponential(X: Ball) -> Ball:
    """Enclose exp(X), by Taylor's series at X/2ˢ and then s squarings.

    It works with F = exp(X) - I. A slow pole is then a small number with a small error, however stiff X is.
    """
    norm = float(X.magnitude.sum(axis=1).max(initial=0))
    if not math.isfinite(norm):
        return Ball(X.mid * np.nan, X.radius)
    squarings, terms = max(math.ceil(math.log2(norm * 8)), 0) if norm else 0, 11
    X, identity = X * 2.0**-squarings, np.eye(len(X))
    F = X / terms
    for k in range(terms - 1, 0, -1):
        F = (X + X @ F) / k
    F = _widened(F.mid, F.radius + taylor_tail(X.magnitude, terms))
    for _ in range(squarings):
        squared, gain = as_ball(F.mid) @ F.mid + 2 * F.mid, (as_ball(F.mid) + identity).magnitude
        F = _widened(squared.mid, squared.radius + gain @ F.radius + F.radius @ (gain + F.radius))
    return F + identity


def taylor_tail(X: Array, terms: int) -> Array:
    """Bound what the exponential's later terms add, by Xⁿ(I - X)⁻¹/n!, which keeps the zeros of X."""
    return np.linalg.matrix_power(X, terms + 1) @ geometric_series(X) / math.factorial(terms + 1)


def geometric_series(X: Array) -> Array:
    """Bound I + X + X² + … for X ≥ 0 with row sums of at most 1/8. From the 512th on, the terms underflow."""
    total, power = np.eye(len(X)) + X, X
    for _ in range(8):
        power = power @ power
        total += total @ power
    return total * UPWARD
