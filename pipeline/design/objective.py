"""What `tune` minimises."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from afdr_core.simulation.outcome import Outcomes
from afdr_core.simulation.sampling import scenario_of
from afdr_core.support.checks import Array
from pipeline.design.recommendation import Recommendation
from pipeline.study.requirements import Requirement, margin_db

_PENALTY, _WORST_MISS_DB = 4, 200
_HEADROOM_DB = 0.5  # for the samples that the search does not see


@dataclass(frozen=True, kw_only=True)
class Objective:
    """Over the samples it takes a quantile, the worst plant's mean, or else the mean.

    Each scenario's mean counts in dB, so that a loud one cannot drown the others.

    Unless it is `settled`, it is the mean in dB of that figure for `std_after`, which the transient of the switch-on
    can dominate, and for `std_settled`. Both are of z if there is one, and else of y. Each dB by which the worst run
    comes within `_HEADROOM_DB` of a requirement's limit, or passes it, costs several dB.
    """

    quantile: float | None = None
    worst_plant: bool = False
    settled: bool = False
    requirements: Sequence[Requirement] = ()
    scenarios: int = 1

    @property
    def name(self) -> str:
        return "worst_plant" if self.worst_plant else "mean" if self.quantile is None else "quantile"

    def costs(self, runs: Outcomes, plants: int) -> Array:
        """Reduce a row per sample to a cost for each column."""
        after, settled = (self.over_samples(each, plants) for each in judged(runs))
        penalty_db = _PENALTY * np.clip(self.misses_db(runs), 0, _WORST_MISS_DB).sum(axis=1)
        return (settled if self.settled else np.sqrt(after * settled)) * 10 ** (np.minimum(penalty_db, 4000) / 20)

    def misses_db(self, runs: Outcomes) -> Array:
        """Return how far the worst run is above what is aimed at, as (columns, requirements)."""
        worst = runs.readings.max(axis=0)
        margins = [margin_db(each, values) for each, values in zip(self.requirements, worst.T, strict=True)]
        return _HEADROOM_DB - np.reshape(margins, worst.T.shape).T

    def over_samples(self, values: Array, plants: int) -> Array:
        if self.worst_plant:
            return np.array([means_by_plant(column, plants).max() for column in values.T])
        if self.quantile is not None:
            return quantile_of(values, self.quantile)
        which = scenario_of(np.arange(len(values)), plants, self.scenarios)
        means = np.array([values[which == each].mean(axis=0) for each in np.unique(which)])
        return np.prod(means ** (1 / len(means)), axis=0)

    def winners(self, found: Sequence[Recommendation]) -> list[Recommendation]:
        """Return the best learner's design at each δ that has one."""

        def cost(design: Recommendation) -> float:
            if not math.isnan(design.mean_std_performance):
                start = design.long_mean_std_performance if self.settled else design.mean_std_performance
                return math.sqrt(start * design.long_mean_std_performance)
            start = design.mean_std_settled if self.settled else getattr(design, f"{self.name}_std_after")
            return math.sqrt(start * design.mean_std_settled)

        by_delta = itertools.groupby((each for each in found if each.beta is not None), attrgetter("delta"))
        return [min(group, key=lambda each: (len(each.unmet), cost(each))) for _, group in by_delta]


def judged(runs: Outcomes) -> tuple[Array, Array]:
    """Return `std_after` and `std_settled` of the output that matters."""
    has_z = not np.isnan(runs.std_performance).all()
    return (runs.std_performance, runs.settled_performance) if has_z else (runs.std_after, runs.std_settled)


def means_by_plant(values: Array, plants: int) -> Array:
    plant_of = np.arange(len(values)) % plants
    return np.bincount(plant_of, values) / np.bincount(plant_of)


def quantile_of(values: Array, level: float) -> Array:
    return np.quantile(values, level, axis=0, method="inverted_cdf")
