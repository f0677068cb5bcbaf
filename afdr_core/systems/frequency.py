"""Frequency responses. A response has the shape (points, outputs, inputs)."""

import math

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array
from afdr_core.systems.lines import is_long
from afdr_core.systems.state_space import System, balanced, balls, state_matrix
from afdr_core.systems.tapped import tapped

_NUMBERS_AT_ONCE = 2**20


def frequency_response(system: System, points: ArrayLike) -> Array:
    """Evaluate the transfer matrix at a few complex points."""
    if is_long(state_matrix(system)):
        return _through_lines(system, np.ravel(points))
    A, B, C, D = (matrix.mid for matrix in balls(balanced(system)))
    return np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D for z in np.ravel(points)])


@one_thread()
def response_on_grid(system: System, points: Array) -> Array:
    """Do the same on many points. It is faster, and a little less accurate."""
    if is_long(state_matrix(system)):
        return _through_lines(system, points)
    system = balanced(system)
    resolvent = Resolvent(system.A, system.B)
    pieces = [np.tensordot(system.C, resolvent(piece), 1) for piece in resolvent.pieces(points)]
    return np.concatenate(pieces, axis=1).swapaxes(0, 1) + system.D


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


def _through_lines(system: System, points: Array) -> Array:
    """At each point the lines are a gain. Solve for the core's state and the lines' outputs f together."""
    core, taps = tapped(system)
    core, m, inputs, outputs = balanced(core), core.states, system.inputs, system.outputs
    # Each matrix acts on (x, f).
    to_state, to_outputs = np.hstack([core.A, core.B[:, inputs:]]), np.hstack([core.C, core.D[:, inputs:]])
    identity, responses = np.eye(m + len(taps)), []
    for z, lines in zip(points, finite_response(taps, points), strict=True):
        left = z * (1 + 1e-15) * identity - np.vstack([to_state, lines @ to_outputs[outputs:]])  # off any integrator
        right = np.vstack([core.B[:, :inputs], lines @ core.D[outputs:, :inputs]])
        responses.append(to_outputs[:outputs] @ np.linalg.solve(left, right) + system.D)
    return np.array(responses)


class Resolvent:
    """Evaluates (zI - A)⁻¹B, with the shape (states, points, inputs), by back-substitution in the Schur form."""

    def __init__(self, A: Array, B: Array) -> None:
        T: Array
        Q: Array
        T, Q = scipy.linalg.rsf2csf(*scipy.linalg.schur(A)) if len(A) else (A, A)
        self._T, self._Q, self._B = T, Q, Q.conj().T @ B

    def __call__(self, points: Array, forcing: Array | None = None) -> Array:
        """`forcing`, in the shape of the result, takes the place of B."""
        T, (states, inputs) = self._T, self._B.shape
        z, x = points.repeat(inputs), np.tile(self._B, len(points)).astype(complex)
        if forcing is not None:
            x = self._Q.conj().T @ forcing.reshape(x.shape)
        for i in reversed(range(states)):
            x[i] = (x[i] + T[i, i + 1 :] @ x[i + 1 :]) / (z - T[i, i])
        return (self._Q @ x).reshape(states, len(points), inputs)

    def pieces(self, points: Array) -> list[Array]:
        """Split `points` so that the result for each piece stays small."""
        return np.array_split(points, 1 + len(points) * self._B.size // _NUMBERS_AT_ONCE)


def gain_of(response: Array) -> Array:
    """Return the largest singular value of each matrix, which is in the last two axes."""
    if 1 in response.shape[-2:]:
        return np.linalg.norm(response, axis=(-2, -1))
    return np.linalg.svd(response, compute_uv=False)[..., 0]
