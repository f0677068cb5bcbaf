"""The computed responses of a system, in frequency and in time. Their error has no bound, so they prove nothing."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from afdr_core.heuristics.bases import Resolvent
from afdr_core.heuristics.delay_lines import delay_line_states, has_long_delay_line
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array
from afdr_core.support.jit.compilation import compiled
from afdr_core.support.matrices import compressed_rows
from afdr_core.trusted.frequency_bounds import finite_response
from afdr_core.trusted.state_space import System, balanced, dense_enclosure, sparse_matrix, state_matrix

# ---- A small core in a loop with delay lines ----

_ROUNDING = 1e-13


class Tapped(NamedTuple):
    """`core` has the system's inputs and then f, and the system's outputs and then v.

    The lines close that loop: f at step k is the sum over j of taps[:, :, j] · v at step k - 1 - j.
    """

    core: System
    taps: Array


def tapped(system: System) -> Tapped:
    """Take the lines out. Those that carry the same signal become one, and so do the sums that are read off them."""
    A, B, C, D = csr_array(state_matrix(system)), system.B, system.C, system.D
    line = delay_line_states(A)
    core, m = ~line, np.count_nonzero(~line)
    entries, to_v = _factored(np.hstack([A[line][:, core].toarray(), B[line]]))
    sums, from_f = _factored(np.vstack([A[core][:, line].toarray(), C[:, line]]).T)

    along_the_lines, x, taps = A[line][:, line], entries, [sums.T @ entries]
    while (x := along_the_lines @ x).any():
        taps.append(sums.T @ x)
    return Tapped(
        core=System(
            A=A[core][:, core].toarray(),
            B=np.hstack([B[core], from_f.T[:m]]),
            C=np.vstack([C[:, core], to_v[:, :m]]),
            D=np.block([[D, from_f.T[m:]], [to_v[:, m:], np.zeros((len(to_v), len(from_f)))]]),
            dt=system.dt,
        ),
        taps=np.stack(taps, axis=2),
    )


def _factored(matrix: Array) -> tuple[Array, Array]:
    """Return as few of its columns as span it, and the weights that give it from those."""
    used = np.flatnonzero(matrix.any(axis=0))
    if not len(used):
        return matrix[:, :0], matrix[:0]
    # Neither the states' units nor the signals' may decide the rank.
    scaled = matrix[:, used][matrix.any(axis=1)]
    sizes = np.abs(scaled).max(axis=0)
    scaled = scaled / sizes
    scaled /= np.abs(scaled).max(axis=1, keepdims=True)
    norms = np.linalg.norm(scaled, axis=0)
    R, order = scipy.linalg.qr(scaled / norms, mode="r", pivoting=True)
    rank, sizes = np.count_nonzero(np.abs(np.diag(R)) > _ROUNDING), (sizes * norms)[order]
    shares = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank])
    weights = np.zeros((rank, matrix.shape[1]))
    weights[:, used[order]] = np.where(np.abs(shares) > _ROUNDING / 100, shares, 0) * sizes / sizes[:rank, None]
    return matrix[:, used[order[:rank]]], weights


# ---- Frequency responses, of shape (points, outputs, inputs) ----


def frequency_response(system: System, points: ArrayLike) -> Array:
    """Evaluate the transfer matrix at a few complex points."""
    if has_long_delay_line(state_matrix(system)):
        return _through_delay_lines(system, np.ravel(points))
    A, B, C, D = (matrix.mid for matrix in dense_enclosure(balanced(system)))
    responses = [C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D for z in np.ravel(points)]
    return np.reshape(responses, (-1, *D.shape))


@one_thread()
def response_on_grid(system: System, points: Array) -> Array:
    """Do the same on many points. It is faster, and a little less accurate."""
    if has_long_delay_line(state_matrix(system)):
        return _through_delay_lines(system, points)
    system = balanced(system)
    resolvent = Resolvent(system.A, system.B)
    pieces = [np.tensordot(system.C, resolvent(piece), 1) for piece in resolvent.pieces(points)]
    return np.concatenate(pieces, axis=1).swapaxes(0, 1) + system.D


def response_at_hz(system: System, hz: Array) -> Array:
    return response_on_grid(system, np.exp(2j * np.pi * system.dt * hz))


def _through_delay_lines(system: System, points: Array) -> Array:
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
    return np.reshape(responses, (len(points), outputs, inputs))


# ---- Responses in time ----

_WORK_PER_CALL = 5 * 10**8  # under a second, so that an interrupted program does not wait long


def respond(system: System, inputs: Array, state: Array | None = None) -> Array:
    """Return the response to `inputs`, of shape (steps, channels), from rest or from `state`, which it updates."""
    matrix = sparse_matrix(system)
    rows = compressed_rows(matrix)
    outputs = np.empty((len(inputs), system.outputs))
    result, given = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
    state = np.zeros(system.states) if state is None else state
    result[: system.states] = state
    stride = _WORK_PER_CALL // (matrix.nnz + len(given))
    for start in range(0, len(inputs), stride):
        stretch = np.array(inputs[start : start + stride], dtype=np.float64, order="C")
        _respond(rows, stretch, outputs[start : start + stride], given, result)
    state[:] = result[: system.states]
    return outputs


def is_zero(path: System) -> bool:
    """Tell whether nothing links the inputs of a selection to its outputs."""
    return not (path.states or path.D.any())


def delays_of(system: System, share: float = 1e-9) -> Array:
    """Return the steps that any input takes to reach each output with this share of its early peak, or else inf."""
    gains = np.zeros((system.states + 1, system.outputs))
    for channel in range(system.inputs):
        impulse = np.zeros((len(gains), system.inputs))
        impulse[0, channel] = 1
        gains += np.abs(respond(system, impulse))
    is_reached = gains > share * gains.max(axis=0)
    return np.where(is_reached.any(axis=0), is_reached.argmax(axis=0), np.inf)


@compiled
def _respond(rows: tuple[Array, ...], inputs: Array, outputs: Array, given: Array, result: Array) -> None:
    starts, columns, values = rows
    states = len(given) - inputs.shape[1]
    for k in range(len(inputs)):
        for i in range(len(given)):
            given[i] = result[i] if i < states else inputs[k, i - states]
        for i in range(len(result)):
            total = 0.0
            for entry in range(starts[i], starts[i + 1]):
                total += values[entry] * given[columns[entry]]
            result[i] = total
        for j in range(outputs.shape[1]):
            outputs[k, j] = result[states + j]
