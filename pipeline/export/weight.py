"""The filter's weight as the C code holds it: W = gain · shape, where `shape` has the feedthrough I.

The filter must find the command r that gives a chosen W r. In this form that is a subtraction. A stored inverse would
be rounded apart from W, and where W spans a wide range, that alone can make the filter unstable.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afdr_core import InputError, System
from afdr_core.proof.norms import row_norms
from afdr_core.systems.state_space import inverse, series, static_gain
from pipeline.export.precision import Precision
from pipeline.export.tables import Table, cheapest_table, rounded_table

_ACCURATE = 0.99  # the lower bound on a norm over the upper one


@dataclass(frozen=True, eq=False)
class Weight:
    shape: Table
    gain: Table

    @cached_property
    def system(self) -> System:
        return series(self.shape.system, self.gain.system)

    def on_each_channel(self, channels: int) -> "Weight":
        return Weight(self.shape.on_each_channel(channels), self.gain.on_each_channel(channels))


def rounded_weight(W: System, precision: Precision) -> Weight:
    """Take the cheapest basis, unless W⁻¹ suffers in it. That often has repeated poles, which suit W's own basis."""
    shape = System(W.A, W.B, np.linalg.solve(W.D, W.C), np.eye(W.inputs), W.dt)
    gain = rounded_table(static_gain(W.D, W.dt), precision)
    best, best_accuracy = None, 0.0
    for table in (cheapest_table, rounded_table):
        weight = Weight(table(shape, precision), gain)
        if (accuracy := _accuracy(weight.system)) > best_accuracy:
            best, best_accuracy = weight, accuracy
        if accuracy > _ACCURATE:
            break
    if best is None:
        raise InputError(
            f"{precision.name} precision cannot carry the filter's weight, since rounding could make it or its inverse "
            f"unstable; {precision.instead}give a weight whose gain spans a narrower range, such as auto",
            "precision",
        )
    return best


def _accuracy(W: System) -> float:
    """Tell how well the norms of W and W⁻¹ are known in spite of rounding: 1 if exactly, 0 if they may be infinite."""
    try:
        bounds = [row_norms(each, tail_share=1e-4) for each in (W, inverse(W))]
    except np.linalg.LinAlgError:
        return 0.0
    return min(float((each.lower / each.upper).min()) for each in bounds)
