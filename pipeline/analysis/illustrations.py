"""What the report's figures need beyond the findings. It takes seconds, so a summary does without."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from afdr_core.support.checks import Array
from afdr_core.trusted.loop import Loop
from pipeline.analysis.coverage import Coverage
from pipeline.analysis.digest import Digest
from pipeline.analysis.example_runs import ExampleRuns
from pipeline.analysis.findings import Findings, Performance, best_of
from pipeline.analysis.margins import Margins
from pipeline.analysis.order_tracking import Tracked
from pipeline.analysis.statistics import Responses
from pipeline.support.display import spaced

MOST_LEARNERS = 8
_MOST_DELTAS, _POINTS = 5, 400


class Distribution(NamedTuple):
    """The `share` of all of a cell's runs that is at or below each of `values`. Both are empty if all diverged."""

    cell: pd.Series
    values: Array
    share: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Illustrations:
    distributions: list[list[list[Distribution]]]
    loop: Loop
    performance: Performance | None
    runs: ExampleRuns | None  # None if the featured design needs a user's learner that is not at hand
    responses: Responses | None  # of the true plants
    by_order: Tracked | None
    margins: list[Margins]
    drivers: pd.DataFrame | None  # the correlation of each result with each parameter
    coverage: Coverage | None  # by the filter's weight


def distributions(findings: Findings, digest: Digest) -> list[list[list[Distribution]]]:
    """Return, by learner and then by δ, those of the baseline, the best filtered arm and the unfiltered one."""

    def of_cell(cell: pd.Series) -> Distribution:
        if not cell.survived:
            return Distribution(cell, values=np.empty(0), share=np.empty(0))
        ordered, ranks = np.sort(digest.std_after(cell.name)), np.array(spaced(range(cell.survived), _POINTS))
        return Distribution(cell, values=ordered[[0, *ranks]], share=np.array([0, *(ranks + 1)]) / cell.runs)

    def of_arms(arms: pd.DataFrame) -> list[Distribution]:
        return [of_cell(cell) for cell in (arms.iloc[0], best_of(arms), arms.iloc[-1])]

    deltas = spaced(list(findings.beta_stars), _MOST_DELTAS)
    return [[of_arms(findings.arms(delta, name)) for delta in deltas] for name in findings.learners[:MOST_LEARNERS]]
