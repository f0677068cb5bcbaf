"""The linear systems of a loop, in the forms that the kernel steps through."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from afdr_core.model.interconnection import Interconnection, channels, wiring_of
from afdr_core.simulation.kernel.modal import ModalForm, modal_form
from afdr_core.systems.state_space import System

_DENSE_STEP = 8  # dense blocks grow in steps of this many states, so that few sizes are compiled


class Forms(NamedTuple):
    """`inner` and `outer` have the outputs (u, ŵ, y), and then the plant's input if that is not u."""

    inner: ModalForm  # from (q, d)
    outer: ModalForm  # from r
    T: ModalForm


def forms_of(loop: Interconnection) -> Forms:
    """Split M by input, because each half has only half the states."""
    wiring = wiring_of(loop)
    M = loop.M if wiring is None else wiring.M(with_plant_input=True)
    inner = modal_form(M[:, np.r_[channels(loop, "q"), channels(loop, "d")]])
    outer = modal_form(M[:, channels(loop, "r")])
    if loop.T_hat is not None:
        return Forms(inner, outer, T=modal_form(loop.T))
    return Forms(inner, outer, T=_part(outer, channels(loop, "y"), slice(None)))


def forms_around(loop: Interconnection, plant: System, T_hat: ModalForm, most_states: int) -> Forms:
    """Return the forms of `loop` around a true plant, padded to one size for all loops of up to `most_states`."""
    wiring = wiring_of(loop)
    assert wiring is not None
    closed = modal_form(
        replace(wiring, plant=plant).weighted_loop()
    )  # its outputs are (u, y), and perhaps the plant's input
    u, y = np.arange(loop.n_u), loop.n_u + np.arange(loop.n_y)
    rows = np.r_[u, y, y, y[-1] + 1 : closed.system.outputs]
    inner = _part(closed, rows, np.r_[channels(loop, "q"), channels(loop, "d")])

    model, to_w = T_hat.system, np.eye(len(rows))[:, channels(loop, "w")]
    minus_model = ModalForm(System(model.A, model.B, -to_w @ model.C, -to_w @ model.D, model.dt), T_hat.pairs)
    pairs = most_states // 2 + 1
    outer = _joined([_part(closed, rows, channels(loop, "r")), minus_model], pairs + model.states // 2 + 1)
    return Forms(_joined([inner], pairs), outer, T_hat)


def _part(form: ModalForm, rows: np.ndarray | slice, columns: np.ndarray | slice) -> ModalForm:
    """Select outputs and inputs, and keep every state in its place."""
    system = form.system
    return form._replace(
        system=System(system.A, system.B[:, columns], system.C[rows], system.D[rows][:, columns], system.dt)
    )


def _joined(forms: list[ModalForm], pairs: int) -> ModalForm:
    """Add systems, with all their pairs first and all their dense blocks last. Idle states fill the rest."""
    systems = [form.system for form in forms]
    idle = sum(system.states for system in systems)  # the index of a state that nothing drives
    in_pairs: list[int] = []
    in_dense: list[int] = []
    start = 0
    for form, system in zip(forms, systems, strict=True):
        states = list(range(start, start + system.states))
        paired, rest = states[: 2 * form.pairs], states[2 * form.pairs :]
        in_pairs += paired + ([*rest, idle][:2] if 0 < len(rest) <= 2 else [])
        in_dense += rest if len(rest) > 2 else []
        start += system.states
    order = in_pairs + [idle] * (2 * pairs - len(in_pairs)) + in_dense + [idle] * (-len(in_dense) % _DENSE_STEP)
    A = scipy.linalg.block_diag(*(system.A for system in systems), 0)
    B = np.vstack([*(system.B for system in systems), np.zeros(systems[0].inputs)])
    C = np.column_stack([*(system.C for system in systems), np.zeros(systems[0].outputs)])
    D = np.sum([system.D for system in systems], axis=0)
    return ModalForm(System(A[np.ix_(order, order)], B[order], C[:, order], D, systems[0].dt), pairs)
