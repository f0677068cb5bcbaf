"""How the runs fare against the requirements, and in each scenario. docs/requirements.md defines each column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afdr_core.simulation.sampling import scenario_of
from afdr_core.support.checks import Array
from pipeline.analysis.digest import Digest
from pipeline.analysis.intervals import Evidence
from pipeline.study.requirements import limit_of, margin_db

_BY_REQUIREMENT = (
    "cell", "delta", "learner", "arm", "beta", "name", "limit", "passed", "passed_low", "passed_high",
    "worst", "margin_db", "worst_run_id", "worst_plant", "worst_scenario",
)  # fmt: skip


@dataclass(frozen=True)
class Envelope:
    """The names of the plants and of the scenarios that the samples go through."""

    plants: Sequence[str]
    scenarios: Sequence[str]

    def scenario_of(self, samples: Array) -> Array:
        return scenario_of(samples, len(self.plants), len(self.scenarios))

    def names_for(self, sample: int) -> tuple[str, str]:
        return self.plants[sample % len(self.plants)], self.scenarios[int(self.scenario_of(np.array(sample)))]

    def pairs_missed(self, samples: Array) -> int:
        """Count the pairs of a plant and a scenario that none of these samples has."""
        pairs = len(self.plants) * len(self.scenarios)
        return pairs - len(np.unique(samples % pairs))


def by_requirement(digest: Digest, evidence: Evidence, envelope: Envelope, confidence: float) -> pd.DataFrame:
    """Return a row for each cell and requirement."""
    rows = []
    for index, cell in enumerate(digest.grid.cells):
        for place, requirement in enumerate(digest.requirements):
            values, limit = digest.requirement(index, place), limit_of(requirement)
            worst, sample = float(values.max()), int(digest.samples[values.argmax()])
            share = evidence.probability(values <= limit, confidence)
            where = digest.grid.run_id(sample, index), *envelope.names_for(sample)
            margin = float(margin_db(requirement, worst))
            rows.append((index, *cell, requirement.name, limit, *share, worst, margin, *where))
    return pd.DataFrame(rows, columns=_BY_REQUIREMENT)


def by_scenario(digest: Digest, envelope: Envelope, cells: Sequence[int]) -> pd.DataFrame:
    """Return a row for each of `cells` and each scenario that has been run."""
    tables, names = [], np.array(envelope.scenarios, dtype=object)
    for index in cells:
        std_after, baseline = (digest.std_after(each) for each in (index, digest.grid.baseline_of(index)))
        runs = pd.DataFrame({"after": std_after, "baseline": baseline}).replace(np.inf, np.nan)
        runs = runs.assign(diverged=np.isinf(std_after), failed=digest.has_failed(index))
        table = runs.groupby(envelope.scenario_of(digest.samples)).agg(
            runs=("diverged", "size"),
            diverged=("diverged", "sum"),
            failed=("failed", "sum"),
            mean_std_after=("after", "mean"),
            baseline_mean_std_after=("baseline", "mean"),
        )
        labels = pd.DataFrame({**digest.grid.cells[index]._asdict(), "scenario": names[table.index]})
        tables.append(labels.join(table.reset_index(drop=True)))
    return pd.concat(tables, ignore_index=True)
