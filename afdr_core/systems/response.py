"""Pass a signal through a discrete system."""

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.support.compilation import compiled
from afdr_core.systems.state_space import System

_WORK_PER_CALL = 10**9  # under a second, so that an interrupted program does not wait long


def respond(system: System, inputs: Array, state: Array | None = None) -> Array:
    """Return the response to `inputs`, of shape (steps, channels), from rest or from `state`, which it updates."""
    columns = np.block([[system.A, system.B], [system.C, system.D]]).T.copy()
    outputs = np.empty((len(inputs), system.outputs))
    given, result = np.zeros(len(columns)), np.zeros(columns.shape[1])
    state = np.zeros(system.states) if state is None else state
    result[: system.states] = state
    stride = _WORK_PER_CALL // columns.size
    for start in range(0, len(inputs), stride):
        stretch = np.array(inputs[start : start + stride], dtype=np.float64, order="C")
        _respond(columns, stretch, outputs[start : start + stride], given, result)
    state[:] = result[: system.states]
    return outputs


@compiled
def _respond(columns: Array, inputs: Array, outputs: Array, given: Array, result: Array) -> None:
    states = len(given) - inputs.shape[1]
    for k in range(len(inputs)):
        for i in range(len(given)):
            given[i] = result[i] if i < states else inputs[k, i - states]
        for j in range(len(result)):
            result[j] = 0.0
        for i in range(len(given)):
            for j in range(len(result)):
                result[j] += columns[i, j] * given[i]
        for j in range(outputs.shape[1]):
            outputs[k, j] = result[states + j]
