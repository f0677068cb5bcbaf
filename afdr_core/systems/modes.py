"""A basis that gives each well-separated pole states of its own."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from afdr_core.support.checks import Array
from afdr_core.systems.balls import solve
from afdr_core.systems.state_space import System, balanced, balls, enclosed

_CONDITION_LIMIT = 1e6


class Modes(NamedTuple):
    """Eigenvalues, with their left and right eigenvectors as columns."""

    poles: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, A: Array) -> "Modes":
        return cls(*scipy.linalg.eig(A, left=True))

    def simple(self, condition_limit: float) -> "Modes":
        """Leave out the poles that are repeated, or nearly so."""
        alignment = np.abs(np.sum(self.left.conj() * self.right, axis=0))  # one over each pole's condition number
        kept = alignment * condition_limit > 1
        return Modes(self.poles[kept], self.left[:, kept], self.right[:, kept])

    def basis(self) -> tuple[Array, Array]:
        """Return real columns for these poles, two at a time, and orthonormal columns for all other poles."""
        upper, real = self.poles.imag > 0, np.flatnonzero(self.poles.imag == 0)
        real = real[: len(real) // 2 * 2]  # an odd one joins the others

        def real_basis(vectors: Array) -> Array:
            parts = np.stack([vectors[:, upper].real, vectors[:, upper].imag], axis=2)
            return np.hstack([parts.reshape(len(vectors), -1), vectors[:, real].real])

        separated = real_basis(self.right)
        m = separated.shape[1]
        return separated, scipy.linalg.svd(real_basis(self.left))[0][:, m:] if m else np.eye(len(separated))


def decoupled(system: System) -> System:
    """Return the same system in a basis where its poles barely interact. Raise `LinAlgError` if there is none."""
    A, B, C, D = balls(system)
    separated, others = Modes.of(A.mid).simple(_CONDITION_LIMIT).basis()
    if others.size:
        others = others @ scipy.linalg.schur(others.T @ A.mid @ others)[1]
    basis = np.hstack([separated, others])
    return balanced(enclosed(solve(basis, A @ basis), solve(basis, B), C @ basis, D, system.dt))
