"""The model and the weight as the device holds them: rounded coefficients, in the cheapest basis that serves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from afdr_core import InputError, System
from afdr_core.controller.filters.amplification_filter import (
    Factor,
    ValidatedAmplificationFilter,
    both_paths,
    charged_gain,
    factorised,
)
from afdr_core.heuristics.delay_lines import has_long_delay_line
from afdr_core.heuristics.poles import poles_of
from afdr_core.simulation.kernel.forms import modal_form
from afdr_core.support.checks import Array
from afdr_core.systems.responses import frequency_response
from afdr_core.trusted.balls import Ball, hstack
from afdr_core.trusted.norms import row_norms
from afdr_core.trusted.state_space import (
    enclosure,
    from_enclosure,
    inverse,
    series,
    sparse_matrix,
    state_matrix,
    static_gain,
)
from pipeline.export.precision import Precision

# ---- A linear system ----

_SLOW = 0.9  # a diagonal entry of A above this is near enough to 1 to lose digits that matter
_CONDITION_LIMITS = (1e6, 1e3, 30)
_NOISE = 1e-12
_AFTER_AN_OUTPUT = 2  # operations, in forming ŵ or the command


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """Entries at the same place add up. `roundoff` is that of the device's arithmetic."""

    states: int
    inputs: int
    outputs: int
    rows: Array
    columns: Array
    values: Array
    dt: float
    roundoff: float

    @property
    def starts(self) -> Array:
        return np.searchsorted(self.rows, np.arange(self.states + self.outputs + 1))

    @cached_property
    def system(self) -> System:
        """What is certified: these numbers, each with an allowance for the rounding in a step's arithmetic.

        That rounding acts like a small change of each number. The errors of k operations add up to about √k of one.
        """
        n, places = self.states, (self.rows, self.columns)
        radii = np.sqrt(self._operations()) * self.roundoff * np.abs(self.values)
        whole = Ball(*(csr_array((each, places), (n + self.outputs, n + self.inputs)) for each in (self.values, radii)))
        return from_enclosure(whole[:n][:, :n], whole[:n][:, n:], whole[n:][:, :n], whole[n:][:, n:], self.dt)

    def _operations(self) -> Array:
        """Count the operations that each entry goes through: its product, and the rest of its row's sum."""
        starts, place = self.starts, np.arange(len(self.values))
        sums = starts[self.rows + 1] - np.maximum(place, starts[self.rows] + 1)
        return (self.values != 1) + sums + _AFTER_AN_OUTPUT * (self.rows >= self.states)

    def split(self, inputs: int) -> tuple["Table", "Table"]:
        """Return the system of the first `inputs`, and the gain from the others to its states. D must be 0."""

        def part(is_kept: Array, shift: int, **sizes: int) -> Table:
            entries = {
                "rows": self.rows[is_kept],
                "columns": self.columns[is_kept] - shift,
                "values": self.values[is_kept],
            }
            return replace(self, **entries, **sizes)  # type: ignore[arg-type]

        end = self.states + inputs
        first = part(self.columns < end, 0, inputs=inputs)
        return first, part(self.columns >= end, end, states=0, inputs=self.inputs - inputs, outputs=self.states)

    def on_each_channel(self, channels: int) -> "Table":
        """Repeat a SISO system. Any other is returned as it is."""
        if self.inputs == channels:
            return self
        n, copy = self.states, np.arange(channels)[:, None]
        rows, columns = (np.where(i < n, copy * n + i, channels * n + copy).ravel() for i in (self.rows, self.columns))
        order = np.argsort(rows, kind="stable")
        return replace(
            self,
            states=channels * n,
            inputs=channels,
            outputs=channels,
            rows=rows[order],
            columns=columns[order],
            values=np.tile(self.values, channels)[order],
        )


def cheapest_table(system: System, precision: Precision) -> Table:
    """Round a stable system, in the basis with the fewest entries among those that rounding harms least."""
    if not system.states or has_long_delay_line(state_matrix(system)):
        return rounded_table(system, precision)
    bases = [system, *(_modal(system, limit, precision) for limit in _CONDITION_LIMITS)]
    tables, poles = [rounded_table(each, precision) for each in bases], poles_of(state_matrix(system))
    # An error in a pole shows most at that pole's own frequency.
    points = np.exp(1j * np.r_[np.abs(np.angle(poles[np.argsort(-np.abs(poles))[:16]])), np.linspace(0, np.pi, 8)])
    exact = frequency_response(system, points)
    errors = [_error(each, points, exact) for each in tables]
    allowed = max(precision.model_tolerance, 4 * min(errors))
    accurate = [table for table, error in zip(tables, errors, strict=True) if error <= allowed]
    return min(accurate, key=lambda table: len(table.values))


def _modal(system: System, condition_limit: float, precision: Precision) -> System:
    """Give each mode's states the size of the input, and leave out what rounding has left between two real poles."""
    modal = modal_form(system, [condition_limit], precision.roundoff).system
    A = modal.A * (np.abs(modal.A) > _NOISE)
    _, mode_of = connected_components(A != 0, connection="weak")
    drive = np.sqrt(np.bincount(mode_of, (modal.B**2).sum(axis=1)))[mode_of]
    scale = np.where(drive > 0, drive, 1)
    return System(A, modal.B / scale[:, None], modal.C * scale, modal.D, modal.dt)


def _error(table: Table, points: Array, exact: Array) -> float:
    try:
        errors, gains = (
            np.abs(each).max(axis=(0, 1)) for each in (frequency_response(table.system, points) - exact, exact)
        )
        return float((errors[gains > 0] / gains[gains > 0]).max(initial=0))  # each input has units of its own
    except np.linalg.LinAlgError:  # rounding has put a pole on the circle
        return np.inf


def rounded_table(system: System, precision: Precision) -> Table:
    """Keep the basis. In single precision, a slow state's own coefficient becomes its distance from 1, and then 1."""
    whole = sparse_matrix(system).tocoo()
    rows, columns = whole.coords
    is_slow = (rows == columns) & (rows < system.states) & (abs(whole.data - 1) < 1 - _SLOW) & precision.needs_carries
    values = np.r_[precision.rounded(whole.data - is_slow), np.ones(is_slow.sum())]
    rows, columns = np.r_[rows, rows[is_slow]], np.r_[columns, columns[is_slow]]
    order = np.argsort(rows, kind="stable")
    order = order[values[order] != 0]
    return Table(
        states=system.states,
        inputs=system.inputs,
        outputs=system.outputs,
        rows=rows[order],
        columns=columns[order],
        values=values[order],
        dt=system.dt,
        roundoff=precision.roundoff,
    )


# ---- The filter's weight ----
# The filter must find the command r that gives a chosen W r. In this form that is a subtraction. A stored inverse would
# be rounded apart from W, and where W spans a wide range, that alone can make the filter unstable.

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


# ---- The amplification filter's factor ----


@dataclass(frozen=True, eq=False)
class RoundedFactor:
    """V r = G (r + F x), where x has the estimator's states and then the weight's. So V has no states of its own."""

    tables: dict[str, Table]  # F in two parts, and G. A part that is 0 is left out
    exact: Factor  # the same numbers, for the Python controller
    root_of_share: float


def rounded_factor(
    estimator: Table,
    n_y: int,
    weight: Weight,
    beta: float,
    safety_filter: ValidatedAmplificationFilter,
    precision: Precision,
) -> RoundedFactor:
    """Factorise in the device's own basis, round the result, and prove its gain for those numbers."""
    gamma, (A, B, C, D) = safety_filter.settings.gamma, enclosure(estimator.system)
    a = precision.rounded_down(math.sqrt((gamma - 1) * (gamma + 1)))  # so γ is at most the one that was proved
    paths = both_paths(from_enclosure(A, B, C[:n_y], D[:n_y], estimator.dt), weight.system)
    F, G = factorised(paths, beta / a, safety_filter.growth)
    parts = {"FROM_MODEL": F[:, : estimator.states], "FROM_WEIGHT": F[:, estimator.states :], "FACTOR": G}
    tables = {name: rounded_table(static_gain(part, paths.dt), precision) for name, part in parts.items() if part.size}
    *of_F, of_G = (enclosure(table.system).D for table in tables.values())
    F_ball = hstack(np.zeros((len(G), 0)), *of_F)
    gain = charged_gain(paths, F_ball, of_G, beta, a, safety_filter.growth)
    root = precision.rounded_down(beta / (gamma * gain))
    tables = {name: table for name, table in tables.items() if len(table.values)}
    return RoundedFactor(tables, Factor(paths, F_ball.mid, of_G.mid, a, share=root**2), root)
