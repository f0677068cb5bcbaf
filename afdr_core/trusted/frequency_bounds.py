"""Bounds on a frequency response that hold at every frequency, and not only on a grid.

See "Between the grid points" in docs/method.md. Between two frequencies, a response strays from the chord by no more
than its poles allow. The true poles are not known, so an approximant takes the system's place: one whose poles are
known exactly, and whose distance from the system is bounded.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from afdr_core.heuristics.bases import Resolvent
from afdr_core.heuristics.delay_lines import has_long_delay_line
from afdr_core.support.checks import Array
from afdr_core.trusted.balls import EPS, UPWARD, Ball, as_ball, solve
from afdr_core.trusted.norms import fft_error, impulse_response, perturbation_bounds
from afdr_core.trusted.state_space import System, balanced, dense_enclosure, state_matrix

_NUMBERS_AT_ONCE = 2**20
_FIRST_CHORD_ERROR = 0.25
_REFINED_ABOVE = 1e-5  # an error, over the response, that is worth a second solve
_MOST_LAGS, _CUT_SHARE = 2**20, 1e-5


class Values(NamedTuple):
    """A computed response, and for each point and row a bound on its distance from the approximant's."""

    response: Array
    error: Array


def approximant_of(system: System) -> "PoleApproximant | FIRApproximant":
    return FIRApproximant(system) if has_long_delay_line(state_matrix(system)) else PoleApproximant(system)


def first_edges(approximants: "Collection[PoleApproximant | FIRApproximant]") -> Array:
    """Return a grid from 0 to π that is fine enough to bound each approximant's peak."""
    edges = np.linspace(0, math.nextafter(math.pi, 4), 65)
    low, high = edges[:-1], edges[1:]
    while len(low):
        is_coarse = np.max([each.chord_error(low, high) for each in approximants], axis=0) > _FIRST_CHORD_ERROR
        middle = (low + high)[is_coarse] / 2
        edges, low, high = np.r_[edges, middle], np.r_[low[is_coarse], middle], np.r_[middle, high[is_coarse]]
    return np.sort(edges)


class FIRApproximant:
    """The impulse response, cut short. It serves for a loop through a long delay line, which has too many poles."""

    def __init__(self, system: System) -> None:
        values, error = impulse_response(system, _MOST_LAGS)
        magnitudes = np.abs(values).sum(axis=1)
        tails = np.cumsum(magnitudes[:, ::-1], axis=1)[:, ::-1]
        self._lags = max(int((tails > _CUT_SHARE * tails[:, :1]).any(axis=0).sum()), 1)
        self._taps = values[..., : self._lags]
        self._rounding = tails[:, 0] * fft_error(self._lags)
        self.distance = (error + magnitudes[:, self._lags :].sum(axis=1)) * UPWARD

    def at(self, angles: Array) -> Values:
        response = finite_response(self._taps, np.exp(1j * angles))
        return Values(response, error=np.tile(self._rounding, (len(angles), 1)))

    def chord_error(self, low: Array, high: Array) -> Array:
        """Bound how far the approximant strays from the chord over each interval, as a share of its own peak.

        Taken about its middle lag, which changes no gain, its second derivative is at most ((lags - 1)/2)² times that
        peak (Bernstein). Over a width h it then strays by at most h²/8 times as much.
        """
        return ((high - low + 8 * EPS) * (self._lags - 1)) ** 2 / 32 * UPWARD


class PoleApproximant:
    """A system with known poles. `distance` bounds how far each row is from it, and is infinite without a proof."""

    def __init__(self, system: System) -> None:
        A, self._B, self._C, self._D = dense_enclosure(balanced(system[:, :]))
        self._poles, self._A = _with_approximant(A)
        distance, self._R = perturbation_bounds(self._A, self._B, self._C)
        self.distance = (distance + self._D.radius.sum(axis=1)) * UPWARD
        self._resolvent = Resolvent(A.mid, self._B.mid)

    def at(self, angles: Array) -> Values:
        """Evaluate at these frequencies, in radians a sample."""
        pieces = [self._at(np.exp(1j * piece)) for piece in self._resolvent.pieces(angles)]
        responses, errors = zip(*pieces, strict=True)
        return Values(response=np.concatenate(responses), error=np.concatenate(errors))

    def chord_error(self, low: Array, high: Array) -> Array:
        """Bound how far the approximant strays from the chord over each interval, as a share of its own peak."""
        pieces = np.array_split(np.stack([low, high]), 1 + len(low) * len(self._poles) // _NUMBERS_AT_ONCE, axis=1)
        return np.concatenate([self._chord_error(*piece) for piece in pieces])

    def _at(self, z: Array) -> Values:
        """Return the response at the points z, with its error.

        The Schur form mixes the states. If they differ much in size, a second solve restores the small ones.
        """
        x = self._resolvent(z)
        values = self._checked(z, x)
        if (values.error > _REFINED_ABOVE * np.abs(values.response).max(axis=(0, 2))).any():
            return self._checked(z, x + self._resolvent(z, self._residual(z, x)))
        return values

    def _residual(self, z: Array, x: Array) -> Array:
        return self._B.mid[:, None] + np.tensordot(self._A.mid, x, 1) - z[:, None] * x

    def _checked(self, z: Array, x: Array) -> Values:
        """Whatever the state x lacks of solving its equation reaches the outputs through R."""
        A, B, C, D, rounding = self._A, self._B, self._C, self._D, (len(self._A) + 8) * EPS
        magnitude, residual = np.abs(x).sum(axis=2), np.abs(self._residual(z, x)).sum(axis=2)
        A_error, B_error, C_error = (each.radius + rounding * np.abs(each.mid) for each in (A, B, C))
        residual += B_error.sum(axis=1, keepdims=True) + A_error @ magnitude + rounding * magnitude
        error = self._R @ residual + C_error @ magnitude + EPS * D.magnitude.sum(axis=1, keepdims=True)
        return Values(response=np.tensordot(C.mid, x, 1).swapaxes(0, 1) + D.mid, error=error.T * UPWARD)

    @np.errstate(all="ignore")
    def _chord_error(self, low: Array, high: Array) -> Array:
        """Bound the response on a disc around the interval, and from that its second derivative (Cauchy)."""
        half = (high - low) / 2 + 4 * EPS
        radius, growth = growth_on_discs((low + high) / 2, self._poles)
        return np.where(radius > half, growth * (half / (radius - half)) ** 2 * UPWARD, np.inf)


def growth_on_discs(angles: Array, poles: Array) -> tuple[Array, Array]:
    """Return a radius around each angle, and a bound on the response at complex angles within it, over its peak."""
    distance = np.abs(np.exp(1j * angles)[:, None] - poles) - 16 * EPS
    depth = 1 - np.abs(poles) ** 2 + 16 * EPS
    # Any radius that keeps clear of the poles would do. This one is near the best.
    radius = np.minimum(1 / (depth / distance**2).sum(axis=1), distance.min(axis=1, initial=2) / 4)
    return radius, np.exp(radius * (depth / (distance - np.expm1(radius)[:, None]) ** 2).sum(axis=1))


def _with_approximant(A: Ball) -> tuple[Array, Ball]:
    """Return some poles, and a wider ball that also holds a matrix with exactly those.

    That matrix is Q T Q⁻¹ for a computed Schur form, taken part by part so that a delay line stays exact.
    """
    poles, radius = [np.empty(0)], A.radius.copy()
    count, part_of = connected_components(A.magnitude != 0, connection="strong")
    for part in range(count):
        block = np.ix_(part_of == part, part_of == part)
        T = A.mid[block]
        if len(T) > 1:
            T, Q = scipy.linalg.schur(T)
            approximant = solve(Q.T, (as_ball(Q) @ T).T).T
            radius[block] = np.maximum(radius[block], (approximant - A.mid[block]).magnitude)
        poles.append(_poles_of_schur_form(T))
    return np.concatenate(poles), Ball(A.mid, radius)


def _poles_of_schur_form(T: Array) -> Array:
    """LAPACK gives each complex pair a block [[a, b], [c, a]] with bc < 0."""
    imaginary = np.sqrt(-np.diag(T, 1) * np.diag(T, -1))
    return np.diag(T) + 1j * (np.r_[imaginary, 0] - np.r_[0, imaginary])


def finite_response(taps: Array, points: Array) -> Array:
    """Evaluate Σₖ taps[:, :, k] · z⁻ᵏ. The lags are laid out in a square, so that most of the work is one product."""
    outputs, inputs, lags = taps.shape
    side = math.isqrt(lags - 1) + 1
    square = np.pad(taps, ((0, 0), (0, 0), (0, side**2 - lags))).reshape(-1, side)
    pieces = []
    for z in np.array_split(points, 1 + len(points) * max(len(square), side) // _NUMBERS_AT_ONCE):
        near = np.vander(1 / z.astype(complex), side + 1, increasing=True).T.copy()
        rows = (square @ near[:side].view(float)).view(complex).reshape(outputs, inputs, side, len(z))
        pieces.append(np.einsum("oiap,pa->poi", rows, np.vander(near[side], side, increasing=True)))
    return np.concatenate(pieces)


def gain_of(response: Array) -> Array:
    """Return the largest singular value of each matrix, which is in the last two axes."""
    if 1 in response.shape[-2:]:
        return np.linalg.norm(response, axis=(-2, -1))
    return np.linalg.svd(response, compute_uv=False)[..., 0]
