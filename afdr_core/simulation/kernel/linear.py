"""One step of a linear system that the lanes share. The type of its layout chooses the code, at compile time."""

from typing import Any, NamedTuple

import numpy as np

from afdr_core.simulation.kernel.forms import STRIDE, ChainedForm, Form, ModalForm, TappedForm
from afdr_core.simulation.kernel.vectors import add_dot, copy, fill
from afdr_core.support.jit.arrays import Block, by_lane, constants, scratch, scratch_like, shape_only
from afdr_core.support.jit.compilation import by_type, implements, inlined
from afdr_core.support.jit.lanes import Lanes, any_lane, fma, where


class Modal(NamedTuple):
    """A `ModalForm`, laid out."""

    pairs: Block  # (pairs, 2, 2)
    dense: Block  # (rest, rest)
    B: Block  # (states, inputs)
    C_T: Block  # (states, outputs)
    D: Block  # (outputs, inputs)


class Chained(NamedTuple):
    """A `ChainedForm`, laid out. Its state is the modal part's, and then each chain's."""

    modal: Modal
    sections: Block
    C_T: Block  # (inputs, states of one chain, outputs)
    D: Block


class DelayLines(NamedTuple):
    """A `TappedForm`, laid out. Its state is the core's, and then the pieces that start at the places below."""

    core: Any
    D: Block
    core_outputs: Block  # only its length is used
    taps: Block  # (paths, lags), with `STRIDE` zeros at the end
    paths: Block  # (paths, 4): its f, its v, and the lags from which and up to which it has taps
    f: int
    free_v: int
    was_excited: int  # 1 for each v that has ever been other than 0
    clock: int  # the steps taken, modulo `ring`
    ahead: int  # for each path, what older samples add to its f in each step of this stride
    past: int  # for each v, a ring of its last values
    ring: int  # a power of two


def lay_out(form: Form) -> Modal | Chained | DelayLines:
    if isinstance(form, TappedForm):
        paths = form.paths
        return DelayLines(
            core=lay_out(form.core),
            D=constants(form.D),
            core_outputs=shape_only(len(form.core.D)),
            taps=constants(np.pad(form.taps[paths[:, 0], paths[:, 1]], ((0, 0), (0, form.ring - form.taps.shape[2])))),
            paths=constants(paths, np.int64),
            ring=form.ring,
            **form.places,
        )
    if isinstance(form, ChainedForm):
        C_T = form.C.swapaxes(1, 2)
        return Chained(lay_out_modal(form.modal), constants(form.sections), C_T=constants(C_T), D=constants(form.D))
    return lay_out_modal(form)


def lay_out_modal(form: ModalForm) -> Modal:
    system, m = form.system, 2 * form.pairs
    A, states = system.A, np.arange(m).reshape(-1, 2)
    return Modal(
        pairs=constants(A[states[:, :, None], states[:, None, :]]),
        dense=constants(A[m:, m:]),
        B=constants(system.B),
        C_T=constants(system.C.T),
        D=constants(system.D),
    )


@by_type
def advance(system: Any, x: Block, inputs: Block | tuple[Lanes], first_input: int, free: Block) -> None:
    """Set x ← A x + B inputs, and then free ← C x, which is the next output but for its feedthrough.

    `inputs` drives the columns of B from `first_input` on.
    """


@implements(advance)
def _advance_modal(system: Modal, x: Block, inputs: Block | tuple[Lanes], first_input: int, free: Block) -> None:
    """Step x, and set `free` to the new C x. Both are done in one pass, so that x is read once."""
    pairs, dense, B, C_T, _ = system
    output = scratch_like(free)
    fill(output, 0.0)
    for p in range(len(pairs)):
        i, j = 2 * p, 2 * p + 1
        x_i = add_dot(fma(pairs[p, 0, 0], x[i], pairs[p, 0, 1] * x[j]), B[i], inputs, first_input)
        x_j = add_dot(fma(pairs[p, 1, 0], x[i], pairs[p, 1, 1] * x[j]), B[j], inputs, first_input)
        x[i], x[j] = x_i, x_j
        for o in range(len(output)):
            output[o] = fma(C_T[j, o], x_j, fma(C_T[i, o], x_i, output[o]))

    first, rest = 2 * len(pairs), scratch_like(dense[0])
    for s in range(len(rest)):
        rest[s] = x[first + s]
    for s in range(len(rest)):
        x_s = add_dot(add_dot(0.0, dense[s], rest, 0), B[first + s], inputs, first_input)
        x[first + s] = x_s
        for o in range(len(output)):
            output[o] = fma(C_T[first + s, o], x_s, output[o])
    copy(output, free)


@implements(advance)
def _advance_chained(system: Chained, x: Block, inputs: Block | tuple[Lanes], first_input: int, free: Block) -> None:
    output = scratch_like(free)
    advance(system.modal, x, inputs, first_input, output)
    for i in range(len(inputs)):
        signal, C_T = inputs[i], system.C_T[first_input + i]
        first = len(system.modal.B) + (first_input + i) * len(C_T)
        for s in range(len(system.sections)):
            S, one, two = system.sections[s], x[first + 2 * s], x[first + 2 * s + 1]
            for row in range(2):
                new = fma(S[row, 2], signal, fma(S[row, 0], one, S[row, 1] * two))
                x[first + 2 * s + row] = new
                for o in range(len(output)):
                    output[o] = fma(C_T[2 * s + row, o], new, output[o])
            signal = fma(S[2, 2], signal, S[2, 1] * two)
    copy(output, free)


@implements(advance)
def _advance_delay_lines(
    system: DelayLines, x: Block, inputs: Block | tuple[Lanes], first_input: int, free: Block
) -> None:
    D, own_inputs, clock = system.core.D, len(system.D[0]), int(by_lane(x)[system.clock, 0])
    driving, output = scratch_like(D[0]), scratch_like(system.core_outputs)
    fill(driving, 0.0)
    for i in range(len(inputs)):
        driving[first_input + i] = inputs[i]
    for v in range(len(output) - len(free)):
        entering = add_dot(x[system.free_v + v], D[len(free) + v], driving, 0)
        x[system.past + v * system.ring + clock] = entering
        x[system.was_excited + v] = where(entering != 0.0, 1.0, x[system.was_excited + v])
    for f in range(len(driving) - own_inputs):
        driving[own_inputs + f], x[system.f + f] = x[system.f + f], 0.0
    advance(system.core, x, driving, 0, output)

    _convolve(system, x, clock)
    x[system.clock] = (clock + 1) & (system.ring - 1)
    for o in range(len(free)):
        for f in range(len(driving) - own_inputs):
            output[o] = fma(D[o, own_inputs + f], x[system.f + f], output[o])
        free[o] = output[o]
    for v in range(len(output) - len(free)):
        x[system.free_v + v] = output[len(free) + v]


@inlined
def _convolve(system: DelayLines, x: Block, clock: int) -> None:
    """Add up the next step's f. Older samples are read once a stride, for all of its steps together."""
    into_stride, mask = clock % STRIDE, system.ring - 1
    for p in range(len(system.paths)):
        f, v, start, stop = system.paths[p, 0], system.paths[p, 1], system.paths[p, 2], system.paths[p, 3]
        taps, past, ahead = system.taps[p], system.past + v * system.ring, system.ahead + p * STRIDE
        if into_stride == 0 and any_lane(x[system.was_excited + v] > 0.0):
            sums = scratch(STRIDE)
            fill(sums, 0.0)
            for lag in range(max(start - STRIDE + 1, 0), stop):
                sample = x[past + ((clock - lag) & mask)]
                for step in range(STRIDE):
                    sums[step] = fma(taps[lag + step], sample, sums[step])
            for step in range(STRIDE):
                x[ahead + step] = sums[step]
        total = x[system.f + f] + x[ahead + into_stride]
        for lag in range(into_stride):
            total = fma(taps[lag], x[past + clock - lag], total)
        x[system.f + f] = total
