"""The impulse responses of a small system, by repeated squaring of A. See "Many small loops" in docs/method.md."""

from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.balls import UPWARD, geometric_series, hstack, vstack
from afdr_core.trusted.state_space import ImpulseResponse, System, balanced, dense_enclosure

SMALL = 128  # states, up to which squaring is worth trying
_MOST_LAGS, _MOST_NUMBERS = 2**16, 2**22  # of one response; and of all together
_ROW_SQUARINGS = 5  # the first squarings lengthen the rows CAⁱ. The others lengthen the columns AʲB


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
    for squarings in range(min(_MOST_LAGS, _MOST_NUMBERS // (outputs * inputs)).bit_length() - 1):
        if squarings < _ROW_SQUARINGS:
            rows = vstack(rows, rows @ power)
        else:
            columns = hstack(columns, power @ columns)
        power = power @ power
        if (G := power.magnitude).sum(axis=1).max(initial=0) <= negligible:
            break
    else:
        return None
    # The later lags are rows · (Aᴺ + A²ᴺ + …) · columns.
    row_sums = rows.magnitude.reshape(len(rows) // outputs, outputs, states).sum(axis=0)
    column_sums = columns.magnitude.reshape(states, columns.shape[1] // inputs, inputs).sum(axis=1)
    tail = row_sums @ G @ geometric_series(G) @ column_sums

    terms = (rows @ columns).reshape(len(rows) // outputs, outputs, -1, inputs)
    values = terms.mid.transpose(1, 3, 2, 0).reshape(outputs, inputs, -1)
    error = (terms.radius.sum(axis=0).sum(axis=1) + tail + D.radius) * UPWARD
    return PathResponses(np.concatenate([D.mid[:, :, None], values], axis=2), error)
