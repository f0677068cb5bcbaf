"""Repeated poles in O(n) a step: as a chain of all-pass sections, whose states are an orthonormal basis for them."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from afdr_core.simulation.kernel.modal import ModalForm, Probe
from afdr_core.support.checks import Array
from afdr_core.trusted.state_space import System, parallel

_FEWEST_STATES = 24  # below which a dense block is as quick


class ChainedForm(NamedTuple):
    """The sum of a modal form and, for each input, a copy of the chain."""

    modal: ModalForm
    sections: Array  # (sections, 3, 3): each [A B; C D], whose output drives the next
    C: Array  # (inputs, outputs, states of one chain)

    @property
    def D(self) -> Array:
        return self.modal.D

    @property
    def size(self) -> int:
        return self.modal.size + len(self.C) * 2 * len(self.sections)


def chained(form: ModalForm) -> ModalForm | ChainedForm:
    """Replace a large dense block, if that leaves the frequency response as it was."""
    system, m = form.system, 2 * form.pairs
    if system.states - m < max(_FEWEST_STATES, 4 * system.inputs):
        return form
    poles = np.linalg.eigvals(A := system.A[m:, m:])
    if not np.abs(poles).max() < 1:
        return form
    sections = _sections(poles)
    chain_A, chain_B = _whole(sections)
    C = system.C[:, m:] @ _cross_gramians(A, system.B[m:], chain_A, chain_B)
    if not np.isfinite(C).all():
        return form
    modal = System(system.A[:m, :m], system.B[:m], system.C[:, :m], system.D, system.dt)
    no_D, inputs = np.zeros(system.D.shape), np.eye(len(C))
    copies = [System(chain_A, np.outer(chain_B, own), C[i], no_D, system.dt) for i, own in enumerate(inputs)]
    with suppress(np.linalg.LinAlgError):  # another of its poles may be on the circle
        if Probe(system, poles).agrees_with(parallel([modal, *copies])):
            return ChainedForm(ModalForm(modal, form.pairs), sections, C)
    return form


def _sections(poles: Array) -> Array:
    """Return a normalised lattice for each two poles. Its matrix is orthogonal."""
    real, upper = np.sort(poles[poles.imag == 0].real), poles[poles.imag > 0]
    real = np.pad(real, (0, len(real) % 2)).reshape(-1, 2)
    a1, k2 = np.r_[-2 * upper.real, -real.sum(axis=1)], np.r_[np.abs(upper) ** 2, real.prod(axis=1)]
    k1 = a1 / (1 + k2)
    c1, c2 = np.sqrt(1 - k1**2), np.sqrt(1 - k2**2)
    return np.array([[-k1, -c1 * k2, c1 * c2], [c1, -k1 * k2, k1 * c2], [0 * k1, c2, k2]]).transpose(2, 0, 1)


def _whole(sections: Array) -> tuple[Array, Array]:
    """Return the chain's A and B."""
    # Each signal is a row that gives its value from the states and the input.
    *states, signal = np.eye(2 * len(sections) + 1)
    updates = []
    for section, first, second in zip(sections, states[::2], states[1::2], strict=True):
        *own, signal = section @ [first, second, signal]
        updates += own
    return np.array(updates)[:, :-1], np.array(updates)[:, -1]


@np.errstate(all="ignore")
def _cross_gramians(A: Array, B: Array, chain_A: Array, chain_B: Array) -> Array:
    """Return, for each input, the matrix that gives the system's state from the chain's. A pass doubles its terms."""
    gramians = B.T[:, :, None] * chain_B
    for _ in range(40):
        if not np.abs(chain_A).max() > 1e-20:
            break
        gramians = gramians + A @ gramians @ chain_A.T
        A, chain_A = (np.where(np.abs(each) < 1e-100, 0, each) for each in (A @ A, chain_A @ chain_A))
    return gramians
