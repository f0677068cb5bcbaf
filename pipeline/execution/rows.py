"""The task that workers run: a block of samples, across the whole grid, into an Arrow table."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from afdr_core.controller.filters.amplification_filter import ValidatedAmplificationFilter
from afdr_core.controller.learners.rule import is_built_in, rule_of
from afdr_core.simulation.outcome import Outcomes
from afdr_core.simulation.sampling import Samples
from afdr_core.support.checks import Array
from pipeline.execution.blocks import batches
from pipeline.execution.columns import schema_for
from pipeline.execution.sample_proofs import AmplificationBounds, Limits
from pipeline.plan.plan import Plan
from pipeline.study.requirements import column_of, limit_of, values_from


class Rows:
    """Call it with a range of sample indices. It draws those samples itself, and reads no file.

    `proved` is the same plan as its user gave it, if `plan` was read back from a folder. Only that one knows how far
    its matrices are from the user's model, so the certificates come from it.
    """

    def __init__(self, plan: Plan, proved: Plan | None = None) -> None:
        self._plan, proved = plan.prepared(), proved or plan
        grid = plan.grid
        certificates = dict(zip(grid.deltas, proved.certificates, strict=True))
        self._peak_gains = np.array([certificates[cell.delta].peak_gain(cell.beta) for cell in grid.cells])
        self._rms_gains = np.array([certificates[cell.delta].rms_gain(cell.beta) for cell in grid.cells])
        self._rounding = np.array([certificates[cell.delta].quantisation_bound(cell.beta) for cell in grid.cells])
        orders = {name: len(rule_of(each).basis.orders) for name, each in plan.learners.items()}
        self._of_orders = np.array(
            [certificates[cell.delta].orders_bound(cell.beta, orders[cell.learner]) for cell in grid.cells]
        )
        self._cells = pa.Table.from_pylist([cell._asdict() for cell in grid.cells])
        self._limits, self._plants = Limits(proved), pa.array(plan.loops.names)
        self._scenarios = pa.array([each.name for each in plan.sampler.scenarios])
        self._bounds = None
        if isinstance(safety_filter := proved.setup.safety_filter, ValidatedAmplificationFilter):
            self._bounds = AmplificationBounds(proved, safety_filter)

    def __call__(self, indices: range) -> pa.Table:
        return pa.concat_tables(self._table(batch) for batch in batches(self._plan, indices))

    def compile(self) -> None:
        """Put the compiled code in the cache, by taking the first steps of one sample."""
        plan, grid = self._plan, self._plan.grid
        samples = replace(plan.sampler.draw(range(1)), signals=next(plan.sampler.stretches([0], 2)))
        self._limits(samples)
        for learner in filter(is_built_in, plan.learners.values()):
            with np.errstate(invalid="ignore"):  # a run that ends before the switch-on has no statistics
                plan.simulators.sweep(samples, learner, grid.deltas, grid.arms)

    def _table(self, indices: range) -> pa.Table:
        plan, grid, cells = self._plan, self._plan.grid, len(self._cells)
        samples = plan.sampler.draw(indices, with_delta=any(grid.deltas))
        by_learner = [
            plan.simulators.sweep(samples, learner, grid.deltas, grid.arms) for learner in plan.learners.values()
        ]
        outcomes = Outcomes._make(np.stack(each, axis=2) for each in zip(*by_learner, strict=True))
        values = values_from(plan.requirements, outcomes.readings, outcomes.readings[:, :, :, :1])
        outcomes = outcomes._replace(readings=values).reshaped(-1)
        had_excess = np.maximum(outcomes.had_excess, plan.setup.sensor_step is not None).astype(int)
        delta_norms = np.outer(samples.radii, grid.deltas)
        beta_limit, inner = (each.repeat(cells // len(grid.deltas)) for each in self._limits(samples))
        certified = np.isfinite(self._peak_gains) | np.isfinite(self._rms_gains)
        diverged, is_linear = outcomes.diverged_step >= 0, had_excess == 0
        rounding = np.choose(had_excess, [0.0, np.tile(self._rounding, len(indices)), np.inf])
        of_orders = np.tile(self._of_orders, len(indices))
        steps_taken = np.where(diverged, outcomes.diverged_step + 1, plan.steps)
        labels = self._cells.take(np.tile(np.arange(cells), len(indices)))
        columns = {
            "run_id": np.arange(indices.start * cells, indices.stop * cells),
            "sample": np.arange(indices.start, indices.stop).repeat(cells),
            **{name: labels[name] for name in labels.column_names},
            "delta_norm": delta_norms.repeat(cells // len(grid.deltas)),
            "std_before": pa.array(outcomes.std_before, from_pandas=True),
            "std_after": outcomes.std_after,
            "peak": outcomes.peak,
            "diverged": diverged,
            "diverged_at": pa.array(outcomes.diverged_step * plan.loop.dt, mask=~diverged),
            "saturation": outcomes.saturation,
            "certified": np.tile(certified, len(indices)),
            "peak_bound": np.outer(samples.peaks(), self._peak_gains).ravel() + rounding + of_orders,
            "inner_unstable": pa.array(inner == 1, mask=np.isnan(inner)),
            "plant": self._plants.take(samples.plants.repeat(cells)),
            "beta_limit": pa.array(beta_limit, from_pandas=True),
            "std_u": outcomes.std_u,
            "peak_u": outcomes.peak_u,
            "rms": outcomes.rms,
            "rms_bound": self._rms_bounds(samples, steps_taken) + rounding + of_orders / np.sqrt(plan.loop.n_y),
            "std_settled": outcomes.std_settled,
            "std_performance": pa.array(outcomes.std_performance, from_pandas=True),
            "actuator_saturation": outcomes.actuator_saturation,
            "running_amplification_db": pa.array(outcomes.running_amplification_db, from_pandas=True),
            "amplification_bound_db": self._amplification_bounds(samples, is_linear),
            "scenario": self._scenarios.take(plan.sampler.scenario_of(np.array(indices)).repeat(cells)),
            **self._compliance(outcomes.readings),
        }
        return pa.table(columns, schema=schema_for(plan.requirements))

    def _compliance(self, values: Array) -> dict[str, Array | pa.Array]:
        if not (requirements := self._plan.requirements):
            return {"passed": pa.nulls(len(values), pa.bool_())}
        passed = (values <= list(map(limit_of, requirements))).all(axis=1)
        return {"passed": passed} | dict(zip(map(column_of, requirements), values.T, strict=True))

    def _amplification_bounds(self, samples: Samples, is_linear: Array) -> Array | pa.Array:
        if self._bounds is None:
            return pa.nulls(len(is_linear), pa.float64())
        is_linear = is_linear.reshape(len(samples), *self._plan.grid.shape)
        # The proof compares with the linear loop's baseline, so the actuator must have followed in that run too.
        return np.where(is_linear & is_linear[..., :1], self._bounds(samples)[:, :, None], np.inf).ravel()

    def _rms_bounds(self, samples: Samples, steps_taken: Array) -> Array:
        if np.isinf(self._rms_gains).all():
            return np.full(len(steps_taken), np.inf)
        bounds_on_norm = np.outer(np.sqrt(samples.energies()), self._rms_gains).ravel()
        return bounds_on_norm / np.sqrt(steps_taken * self._plan.loop.n_y)
