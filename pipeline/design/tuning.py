"""Choose β and the learner's main setting, inside the certified range."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from afdr_core import Certificate, Learner
from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array, check_count, check_number
from afdr_core.support.phases import phase
from pipeline.analysis.intervals import Evidence
from pipeline.api.study import Study, plan_of
from pipeline.design.search import best_design
from pipeline.execution.backends import Backend, Cluster
from pipeline.execution.blocks import batches, split
from pipeline.plan.plan import Plan
from pipeline.study.settings import RUN_LIMIT
from pipeline.support.display import round_down
from pipeline.support.progress import note, showing

_SEARCH_SAMPLES = 256


@dataclass(frozen=True)
class Recommendation:
    """The best certified design found for one δ and learner. `beta` is None where no β is certified.

    The figures come from `samples` fresh samples, drawn with `seed`, that the search never saw. A
    diverged run counts as inf in them. `mean_interval` is at 95%, and NaN for listed plants. With true plants,
    `worst_plant` is the one with the largest mean.
    """

    delta: float
    beta_star: float
    beta: float | None
    name: str
    learner: Learner
    samples: int = 0
    seed: int = 0
    diverged: int = 0
    mean_std_after: float = math.nan
    mean_interval: tuple[float, float] = (math.nan, math.nan)
    quantile_std_after: float = math.nan
    baseline_mean_std_after: float = math.nan
    worst_plant: str | None = None
    worst_plant_std_after: float = math.nan


def tune(
    study: Study,
    *,
    margin: float = 0.1,
    quantile: float | None = None,
    search_samples: int | None = None,
    threads: int | None = None,
    cluster: Cluster | None = None,
    wait: float | None = None,
    progress: bool = True,
) -> list[Recommendation]:
    """Minimise the mean of `std_after`, or its `quantile`, for each δ and learner, with β ≤ (1 - margin)·β*.

    The search uses the first `search_samples` samples, by default at most 256. The choice is confirmed on
    `study.samples` others, and `quantile_std_after` is the 95% one unless `quantile` is given. At a δ
    with no limit, β goes up to the study's largest. The other arguments are those of `run`.
    """
    with showing(progress):
        plan = plan_of(study).prepared()
    check_number(margin, "margin", above=0, below=1)
    if quantile is not None:
        check_number(quantile, "quantile", least=0.5, most=1)
    if search_samples is None:  # a whole number of rounds of the plants, if they fit
        most = _SEARCH_SAMPLES // len(plan.loops) * len(plan.loops) or _SEARCH_SAMPLES
        search_samples = min(study.samples, most)
    check_count(search_samples, "search_samples", most=RUN_LIMIT)
    fresh_seed = (int(study.seed) + 1) % 2**63
    plants, plant_of = plan.loops.plants, np.arange(study.samples) % len(plan.loops)
    evidence = Evidence.of(np.arange(study.samples), plants)

    with Backend(threads, cluster, wait).start() as workers, showing(progress), phase("Tuning"):
        shared = workers.share(_Trial(plan))

        def simulate(learner: Learner, delta: float, betas: Sequence[float], samples: int, seed: int) -> Array:
            blocks = split(range(samples), min(math.ceil(samples / workers.cores), 512))
            tables = shared.map(_Request(block, seed, learner, delta, tuple(betas)) for block in blocks)
            return np.vstack([table for _, table in sorted(tables, key=lambda done: done[0].block.start)])

        def recommend(certificate: Certificate, name: str, learner: Learner) -> Recommendation:
            delta, beta_star = certificate.delta, certificate.beta_star
            ceiling = (1 - margin) * beta_star if beta_star < math.inf else plan.grid.betas.max() or 1.0
            if beta_star == 0:
                return Recommendation(delta=delta, beta_star=beta_star, beta=None, name=name, learner=learner)
            if progress:
                note(f"Tuning {name} at δ = {delta:g}, with β up to {round_down(ceiling, 3):g}.")

            def costs(candidate: Learner, betas: Sequence[float]) -> Array:
                values = simulate(candidate, delta, betas, search_samples, study.seed)
                return values.mean(axis=0) if quantile is None else _quantile(values, quantile)

            learner, beta = best_design(costs, learner, ceiling)
            baseline, values = simulate(learner, delta, [BASELINE, beta], study.samples, fresh_seed).T
            diverged = int(np.isinf(values).sum())
            mean, low, high = (math.inf, math.nan, math.nan) if diverged else evidence.mean(values, values >= 0, 0.95)
            by_plant = np.bincount(plant_of, values) / np.bincount(plant_of)
            return Recommendation(
                delta=delta,
                beta_star=beta_star,
                beta=beta,
                name=name,
                learner=learner,
                samples=study.samples,
                seed=fresh_seed,
                diverged=diverged,
                mean_std_after=mean,
                mean_interval=(low, high),
                quantile_std_after=float(_quantile(values, quantile or 0.95)),
                baseline_mean_std_after=float(baseline.mean()),
                worst_plant=None if plants is None else plants.names[int(by_plant.argmax())],
                worst_plant_std_after=math.nan if plants is None else float(by_plant.max()),
            )

        return [recommend(each, name, learner) for each in plan.certificates for name, learner in plan.learners.items()]


def winners(found: Sequence[Recommendation], quantile: float | None) -> list[Recommendation]:
    """Return the best learner's design at each δ that has one."""
    by_delta = itertools.groupby((each for each in found if each.beta is not None), attrgetter("delta"))
    objective = attrgetter("mean_std_after" if quantile is None else "quantile_std_after")
    return [min(designs, key=objective) for _, designs in by_delta]


def _quantile(values: Array, level: float) -> Array:
    return np.quantile(values, level, axis=0, method="inverted_cdf")


class _Request(NamedTuple):
    block: range
    seed: int
    learner: Learner
    delta: float
    betas: tuple[float, ...]


@dataclass(frozen=True)
class _Trial:
    """The workers' task: `std_after` for a block of samples, with a column per β."""

    plan: Plan

    def __call__(self, request: _Request) -> Array:
        sampler, simulator = replace(self.plan.sampler, seed=request.seed), self.plan.simulators
        tables = []
        for batch in batches(self.plan, request.block):
            outcomes = simulator.sweep(sampler.draw(batch), request.learner, [request.delta], np.array([request.betas]))
            tables.append(outcomes.std_after[:, 0])
        return np.vstack(tables)
