"""The filter's weight as the C code holds it: W = gain · shape, where `shape` has the feedthrough I.

The filter must find the command r that gives a chosen W r. In this form that is a subtraction. A stored inverse would
be rounded apart from W, and where W spans a wide range, that alone can make the filter unstable.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afdr_core import InputError, System
from afdr_core.support.checks import Array
from afdr_core.trusted.norms import row_norms
from afdr_core.trusted.state_space import inverse, series, static_gain
from pipeline.export.precision import Precision
from pipeline.export.tables import Table, cheapest_table, rounded_table

_ACCURATE = 0.99  # the lower bound on a norm over the upper one


@dataclass(frozen=True, eq=False)
class Weight:
    shape: Table
    gain: Table

    @property
    def tables(self) -> dict[str, Table]:
        return {"SHAPE": self.shape, "GAIN": self.gain}

    @cached_property
    def system(self) -> System:
        return series(self.shape.system, self.gain.system)

    @cached_property
    def noise(self) -> float:
        """Bound the error in W r that comes of rounding r, relative to the peak of W r."""
        (_, forward), (_, backward) = self._norms
        return float((forward @ backward).sum(axis=1).max() * self.gain.roundoff)

    def accuracy(self) -> float:
        """Tell how well the norms of W and W⁻¹ are known in spite of rounding: 1 if exactly, 0 if W is of no use."""
        try:
            if not (np.isfinite(self._norms).all() and self.noise < 1):
                return 0.0
        except np.linalg.LinAlgError:
            return 0.0
        return min(float((lower.sum(axis=1) / upper.sum(axis=1)).min()) for lower, upper in self._norms)

    @cached_property
    def _norms(self) -> list[Array]:
        return [_entry_norms(self.system), _entry_norms(inverse(self.system))]

    def on_each_channel(self, channels: int) -> "Weight":
        return Weight(self.shape.on_each_channel(channels), self.gain.on_each_channel(channels))


def rounded_weight(W: System, precision: Precision) -> Weight:
    """Take the cheapest basis, unless W⁻¹ suffers in it. That often has repeated poles, which suit W's own basis."""
    shape = System(W.A, W.B, np.linalg.solve(W.D, W.C), np.eye(W.inputs), W.dt)
    gain = rounded_table(static_gain(W.D, W.dt), precision)
    best, best_accuracy = None, 0.0
    for table in (cheapest_table, rounded_table):
        weight = Weight(table(shape, precision), gain)
        if (accuracy := weight.accuracy()) > best_accuracy:
            best, best_accuracy = weight, accuracy
        if accuracy > _ACCURATE:
            break
    if best is None:
        problem = f"{precision.name} precision cannot carry the filter's weight"
        reason = "rounding could outweigh the command, or make the filter unstable"
        fix = f"{precision.instead}give a weight whose gain spans a narrower range, such as auto"
        raise InputError(f"{problem}: {reason}; {fix}", "precision")
    return best


def _entry_norms(system: System) -> Array:
    """Return a matrix of lower bounds, and one of upper bounds."""
    return np.stack([row_norms(system[:, [i]], tail_share=1e-4) for i in range(system.inputs)], axis=2)
