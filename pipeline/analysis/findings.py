"""What a study shows, as plain values. The summary, the report and the figures all read these."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from afdr_core import MeasuredLimit
from afdr_core.controller.filters.safety_filter import Guarantee
from afdr_core.support.checks import Array
from pipeline.storage.document import disturbances_in
from pipeline.storage.manifest import Manifest

if TYPE_CHECKING:  # it is slow to import, and the commands that only prove do without it
    import pandas as pd

    from pipeline.analysis.compliance import Envelope


@dataclass(frozen=True, kw_only=True)
class Extent:
    """How much of a study is stored."""

    name: str
    samples: int
    samples_done: int
    cells: int

    @property
    def complete(self) -> bool:
        return self.samples_done == self.samples


@dataclass(frozen=True, kw_only=True)
class Performance:
    """How good one design is. `Recommendation` documents the fields."""

    floor_std: float
    amplification_db: float
    amplification_hz: float
    cause: str | None
    advice: str | None
    performance_ratios: tuple[float, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class PlantFindings:
    """`limits` has each true plant's β* at each δ. `table` has its rows of `Results.by_plant` for the featured cell."""

    limits: pd.DataFrame
    table: pd.DataFrame
    parameters: dict[str, Array]
    is_random: bool

    @property
    def limiting(self) -> str:
        return str(self.table.plant[self.table.beta_star.idxmin()])

    @property
    def worst(self) -> str:
        """The plant that diverged most often or, failing that, has the largest mean `std_after`."""
        run = self.table[self.table.runs > 0]
        ranked = run.assign(share=run.diverged / run.runs).sort_values(["share", "mean_std_after"], ascending=False)
        return str(ranked.plant.iloc[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """The tables are those of `Results`. `study` is the manifest's document."""

    extent: Extent
    study: dict[str, Any]
    manifest: Manifest
    risk: float
    confidence: float
    samples_needed: int
    beta_stars: dict[float, float]  # by δ, in rising order of δ
    learners: list[str]
    cells: pd.DataFrame
    stability_map: pd.DataFrame
    worst_runs: pd.DataFrame
    independent_samples: int
    weight_fits_the_draws: bool  # so that there is no β at risk
    guarantee: Guarantee
    is_time_varying: bool  # whether Δ is
    measured: list[MeasuredLimit]
    envelope: Envelope
    pairs_missed: int  # of a plant and a scenario
    compliance: pd.DataFrame  # as `Results.requirements`, with the index of each `cell`
    unbounded_runs: list[int]  # for each cell: the certified runs without a bound, since the actuator saturated
    plants: PlantFindings | None = None
    scenarios: pd.DataFrame | None = None  # the rows of `Results.by_scenario` for the featured cell

    @property
    def whole_box(self) -> bool:
        return bool(self.study.get("true_plants", {}).get("whole_box"))

    @property
    def has_actuator(self) -> bool:
        """Whether the study states limits of the actuator."""
        return bool(self.study.get("actuator", {}).keys() - {"step"})

    @property
    def is_quantised(self) -> bool:
        """Whether a sensor or the actuator rounds to a `step`."""
        return "sensor" in self.study or "step" in self.study.get("actuator", {})

    @property
    def is_logged_in_closed_loop(self) -> bool:
        return bool(self.disturbances[0].get("closed_loop"))

    @property
    def disturbances(self) -> list[dict[str, Any]]:
        return disturbances_in(self.study)

    @property
    def has_controller(self) -> bool:
        """Whether there is an inner controller other than 0."""
        K = self.study.get("controller", {}).get("discrete")
        return bool(K and (K["A"] or np.any(K["D"])))

    @property
    def bound_violations(self) -> int:
        return int(self.cells.bound_violations.sum())

    def arms(self, delta: float, learner: str) -> pd.DataFrame:
        """Return the cells of one δ and learner: the baseline, then β rising, then the unfiltered arm."""
        cells = self.cells
        return cells[(cells.delta == delta) & (cells.learner == learner)].sort_values("beta", kind="stable")

    @property
    def baseline(self) -> float:
        """The mean `std_after` without adaptation, at the featured δ."""
        return float(self.baseline_cell.mean_std_after)

    @property
    def baseline_cell(self) -> pd.Series:
        return self.arms(self.featured.delta, self.featured.learner).iloc[0]

    @cached_property
    def featured(self) -> pd.Series:
        """The best cell at the largest δ where a certified design keeps half of the best certified improvement.

        If no design is certified, it is the best at the smallest δ. Requirements must hold for all the model's error
        that was stated, so with any it is the best at the largest δ that has a certified design.
        """
        cells = self.cells
        certified = cells[cells.certified & (cells.arm == "filtered")]
        useful = certified[certified.improvement_over_baseline >= certified.improvement_over_baseline.max() / 2]
        candidates = useful if len(useful) and self.compliance.empty else certified
        delta = candidates.delta.max() if len(candidates) else cells.delta.min()
        with_all_failures = cells.assign(failed=cells.failed + self.failed_at_smaller_delta)
        return cells.loc[best_of(with_all_failures[cells.delta == delta]).name]

    @cached_property
    def failed_at_smaller_delta(self) -> pd.Series:
        """For each cell, the runs of the same design that missed a requirement with a smaller Δ. It is within δ too."""
        cells = self.cells.sort_values("delta", kind="stable")
        so_far = cells.groupby(["learner", "arm", "beta"], dropna=False, observed=True).failed.cumsum()
        return (so_far - cells.failed).sort_index() * (not self.compliance.empty)


def best_of(cells: pd.DataFrame) -> pd.Series:
    """Return the best filtered cell: certified if any is, then least divergent or failing, then quietest."""
    filtered = cells[cells.arm == "filtered"]
    order = {"certified": False, "diverged": True, "failed": True, "mean_std_performance": True, "mean_std_after": True}
    return filtered.sort_values(list(order), ascending=list(order.values())).iloc[0]
