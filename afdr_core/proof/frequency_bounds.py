"""Bounds on a frequency response that hold at every frequency, and not only on a grid. docs/method.md has the proof.

Between two frequencies, a response strays from the straight line by no more than its poles allow. The true poles are
not known, so a stand-in takes the system's place: one whose poles are known exactly, and whose distance is bounded.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from afdr_core.proof.norms import impulse_response, sensitivity, transform_error
from afdr_core.support.checks import Array
from afdr_core.systems.balls import EPS, UPWARD, Ball, as_ball, solve
from afdr_core.systems.frequency import Resolvent, finite_response
from afdr_core.systems.lines import is_long
from afdr_core.systems.state_space import System, balanced, balls, state_matrix

_NUMBERS_AT_ONCE = 2**20
_ROUGH = 1e-5  # an error, over the response, that is worth a second solve
_MOST_LAGS, _CUT_SHARE = 2**20, 1e-5


class Values(NamedTuple):
    """A computed response, and for each point and row a bound on its distance from the stand-in's."""

    response: Array
    error: Array


def bounded_response(system: System) -> "ByPoles | ByTaps":
    return ByTaps(system) if is_long(state_matrix(system)) else ByPoles(system)


class ByTaps:
    """A loop through a long delay line has too many poles to find. Its stand-in is its impulse response, cut short."""

    def __init__(self, system: System) -> None:
        values, error = impulse_response(system, _MOST_LAGS)
        sizes = np.abs(values).sum(axis=1)
        tails = np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1]
        self._lags = max(int((tails > _CUT_SHARE * tails[:, :1]).any(axis=0).sum()), 1)
        self._taps = values[..., : self._lags]
        self._rounding = tails[:, 0] * transform_error(self._lags)
        self.spread = (error + sizes[:, self._lags :].sum(axis=1)) * UPWARD

    def at(self, angles: Array) -> Values:
        response = finite_response(self._taps, np.exp(1j * angles))
        return Values(response, error=np.tile(self._rounding, (len(angles), 1)))

    def bend(self, low: Array, high: Array) -> Array:
        """Bound how far the stand-in strays from the chord over each interval, as a share of its own peak.

        Taken about its middle lag, which changes no gain, its second derivative is at most ((lags - 1)/2)² times that
        peak (Bernstein). Over a width h it then strays by at most h²/8 times as much.
        """
        return ((high - low + 8 * EPS) * (self._lags - 1)) ** 2 / 32 * UPWARD


class ByPoles:
    """`spread` bounds each row's distance from the stand-in, at all frequencies. It is infinite without a proof."""

    def __init__(self, system: System) -> None:
        A, self._B, self._C, self._D = balls(balanced(system[:, :]))
        self._poles, self._A = _with_stand_in(A)
        spread, self._reach = sensitivity(self._A, self._B, self._C)
        self.spread = (spread + self._D.radius.sum(axis=1)) * UPWARD
        self._resolvent = Resolvent(A.mid, self._B.mid)

    def at(self, angles: Array) -> Values:
        """Evaluate at these frequencies, in radians a sample."""
        pieces = [self._at(np.exp(1j * piece)) for piece in self._resolvent.pieces(angles)]
        responses, errors = zip(*pieces, strict=True)
        return Values(response=np.concatenate(responses), error=np.concatenate(errors))

    def bend(self, low: Array, high: Array) -> Array:
        """Bound how far the stand-in strays from the chord over each interval, as a share of its own peak."""
        pieces = np.array_split(np.stack([low, high]), 1 + len(low) * len(self._poles) // _NUMBERS_AT_ONCE, axis=1)
        return np.concatenate([self._bend(*piece) for piece in pieces])

    def _at(self, z: Array) -> Values:
        """The Schur form mixes the states. If they differ much in size, a second solve restores the small ones."""
        x = self._resolvent(z)
        values = self._checked(z, x)
        if (values.error > _ROUGH * np.abs(values.response).max(axis=(0, 2))).any():
            return self._checked(z, x + self._resolvent(z, self._residual(z, x)))
        return values

    def _residual(self, z: Array, x: Array) -> Array:
        return self._B.mid[:, None] + np.tensordot(self._A.mid, x, 1) - z[:, None] * x

    def _checked(self, z: Array, x: Array) -> Values:
        """Whatever the state x lacks of solving its equation reaches the outputs through `reach`."""
        A, B, C, D, rounding = self._A, self._B, self._C, self._D, (len(self._A) + 8) * EPS
        size, residual = np.abs(x).sum(axis=2), np.abs(self._residual(z, x)).sum(axis=2)
        residual += _slack(B, rounding).sum(axis=1, keepdims=True) + _slack(A, rounding) @ size + rounding * size
        error = self._reach @ residual + _slack(C, rounding) @ size + EPS * D.size.sum(axis=1, keepdims=True)
        return Values(response=np.tensordot(C.mid, x, 1).swapaxes(0, 1) + D.mid, error=error.T * UPWARD)

    @np.errstate(all="ignore")
    def _bend(self, low: Array, high: Array) -> Array:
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


def _slack(matrix: Ball, rounding: float) -> Array:
    return matrix.radius + rounding * np.abs(matrix.mid)


def _with_stand_in(A: Ball) -> tuple[Array, Ball]:
    """Return some poles, and a wider ball that also holds a matrix with exactly those.

    That matrix is Q T Q⁻¹ for a computed Schur form, taken part by part so that a delay line stays exact.
    """
    poles, radius = [np.empty(0)], A.radius.copy()
    count, part_of = connected_components(A.size != 0, connection="strong")
    for part in range(count):
        block = np.ix_(part_of == part, part_of == part)
        T = A.mid[block]
        if len(T) > 1:
            T, Q = scipy.linalg.schur(T)
            stand_in = solve(Q.T, (as_ball(Q) @ T).T).T
            radius[block] = np.maximum(radius[block], (stand_in - A.mid[block]).size)
        poles.append(_poles_of_schur_form(T))
    return np.concatenate(poles), Ball(A.mid, radius)


def _poles_of_schur_form(T: Array) -> Array:
    """LAPACK gives each complex pair a block [[a, b], [c, a]] with bc < 0."""
    imaginary = np.sqrt(-np.diag(T, 1) * np.diag(T, -1))
    return np.diag(T) + 1j * (np.r_[imaginary, 0] - np.r_[0, imaginary])
