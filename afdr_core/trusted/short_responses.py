"""The impulse responses of a small system, by repeated squaring of A. See "Many small loops" in docs/method.md."""

from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.balls import UPWARD, Ball, geometric_series, hstack, vstack
from afdr_core.trusted.state_space import ImpulseResponse, System, balanced, dense_enclosure

SMALL = 128  # states, up to which squaring is worth trying
_MOST_LAGS, _MOST_NUMBERS = 2**16, 2**22  # of one response; and of all together
_ROW_SQUARINGS = 5  # the first squarings lengthen the rows CAⁱ. The others lengthen the columns AʲB
_ROW_LAGS = 2**_ROW_SQUARINGS


class PathResponses(NamedTuple):
    values: Array  # (outputs, inputs, lags)
    errors: Array  # (outputs, inputs): bounds the norm of each one's difference from the whole true response

    def from_inputs(self, inputs: slice) -> ImpulseResponse:
        return ImpulseResponse(self.values[:, inputs], self.errors[:, inputs].sum(axis=1))


@np.errstate(all="ignore")
def short_responses(system: System, negligible: float) -> PathResponses | None:
    """End at the first N with ‖Aᴺ‖∞ ≤ `negligible` ≤ 1/8, which proves every mode stable. None if N would be large."""
    power, columns, rows, D = dense_enclosure(balanced(system))
    outputs, inputs, states = system.outputs, system.inputs, system.states
    # The power rides at the end of the rows, and then of the columns, so that one product doubles both.
    stack = vstack(rows, power)
    for lags in 2 ** np.arange(_ROW_SQUARINGS):
        stack = vstack(stack[: lags * outputs], stack @ stack[lags * outputs :])
    rows, power = stack[: _ROW_LAGS * outputs], stack[_ROW_LAGS * outputs :]
    stack, width = hstack(columns, power), inputs
    while not (G := power.magnitude).sum(axis=1).max(initial=0) <= negligible:
        if 2 * width * len(rows) > min(_MOST_LAGS * outputs * inputs, _MOST_NUMBERS):
            return None
        stack, width = hstack(stack[:, :width], power @ stack), 2 * width
        power = stack[:, width:]
    rows, columns = rows.reshape(_ROW_LAGS, outputs, states), stack[:, :width].reshape(states, width // inputs, inputs)

    # The radius of a product is linear in each factor's sizes, so those can be summed over the lags first.
    row_sums, column_sums = _summed(rows, axis=0), _summed(columns, axis=1)
    # The later lags are rows · (Aᴺ + A²ᴺ + …) · columns.
    tail = row_sums.magnitude @ G @ geometric_series(G) @ column_sums.magnitude
    error = ((row_sums @ column_sums).radius + tail + D.radius) * UPWARD
    values = (columns.mid.T @ rows.mid.transpose(1, 2, 0)[:, None]).reshape(outputs, inputs, -1)
    return PathResponses(np.concatenate([D.mid[:, :, None], values], axis=2), error)


def _summed(ball: Ball, axis: int) -> Ball:
    return Ball(np.abs(ball.mid).sum(axis=axis), ball.radius.sum(axis=axis))
