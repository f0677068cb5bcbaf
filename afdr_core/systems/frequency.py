"""Frequency responses. A response has the shape (points, outputs, inputs)."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array
from afdr_core.systems.state_space import System, balanced

_NUMBERS_AT_ONCE = 2**20


def frequency_response(system: System, points: ArrayLike) -> Array:
    """Evaluate the transfer matrix at a few complex points."""
    system, identity = balanced(system), np.eye(system.states)
    return np.array(
        [system.C @ np.linalg.solve(z * identity - system.A, system.B) + system.D for z in np.ravel(points)]
    )


@one_thread()
def response_on_grid(system: System, points: Array) -> Array:
    """Do the same on many points. It is faster, and a little less accurate."""
    system = balanced(system)
    resolvent = Resolvent(system.A, system.B)
    pieces = [np.tensordot(system.C, resolvent(piece), 1) for piece in resolvent.pieces(points)]
    return np.concatenate(pieces, axis=1).swapaxes(0, 1) + system.D


class Resolvent:
    """Evaluates (zI - A)⁻¹B, with the shape (states, points, inputs), by back-substitution in the Schur form."""

    def __init__(self, A: Array, B: Array) -> None:
        T: Array
        Q: Array
        T, Q = scipy.linalg.rsf2csf(*scipy.linalg.schur(A)) if len(A) else (A, A)
        self._T, self._Q, self._B = T, Q, Q.conj().T @ B

    def __call__(self, points: Array) -> Array:
        T, (states, inputs) = self._T, self._B.shape
        z, x = points.repeat(inputs), np.tile(self._B, len(points)).astype(complex)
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
