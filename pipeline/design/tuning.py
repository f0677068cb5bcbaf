"""Choose β, the learner's main setting and its `effort`, inside the certified range, so that the result lasts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from afdr_core import Certificate, InputError, Learner
from afdr_core.certification.certificate import lowest_limit
from afdr_core.controller.learners.catalogue import kind_of
from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array, check_count, check_number
from afdr_core.support.phases import phase
from pipeline.analysis.intervals import Evidence
from pipeline.api.study import Study, plan_of
from pipeline.design.recommendation import Recommendation
from pipeline.design.search import designs
from pipeline.design.trials import Draw, Trials
from pipeline.execution.backends import Backend, Cluster
from pipeline.plan.plan import Plan
from pipeline.plan.resolving import signal_powers
from pipeline.study.settings import RUN_LIMIT
from pipeline.support.display import figure, round_down
from pipeline.support.progress import note, showing

_SEARCH_SAMPLES, _LONG_SAMPLES = 256, 64
_LONGER = 100  # times the study's duration
_DECAY = 0.05  # how much worse the long run may be
_MUCH_WORSE = 1.3  # times what the model allows without a filter


def tune(
    study: Study,
    *,
    margin: float = 0.1,
    quantile: float | None = None,
    worst_plant: bool = False,
    search_samples: int | None = None,
    threads: int | None = None,
    cluster: Cluster | None = None,
    wait: float | None = None,
    progress: bool = True,
) -> list[Recommendation]:
    """Find the certified β and learner settings that minimise `std_after`, as `afdr tune` does.

    Each choice is confirmed on `study.samples` fresh samples, and on runs 100 times as long.

    Parameters
    ----------
    study : Study
        Its own β matters only at a δ with no limit, where the search goes up to the largest.
    margin : float
        Between 0 and 1. β stays at or below (1 - margin) times β*, and times any measured limit.
    quantile : float, optional
        From 0.5 to 1. Minimise this quantile in place of the mean.
    worst_plant : bool
        Minimise the mean of the worst true plant.
    search_samples : int, optional
        How many of the study's samples the search uses. By default at most 256.
    threads, cluster, wait, progress : optional
        As for `run`.

    Returns
    -------
    list of Recommendation
        One for each δ and learner.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from pipeline import load_study, tune
    >>> study = replace(load_study(), delta=[3e-4], duration=2, switch_on=1, samples=8)
    >>> (best,) = tune(study, margin=0.2, progress=False)
    >>> best.beta <= 0.8 * best.beta_star, best.mean_std_after < best.baseline_mean_std_after
    (True, True)
    """
    with showing(progress):
        plan = plan_of(study).prepared()
    check_number(margin, "margin", above=0, below=1)
    if quantile is not None:
        check_number(quantile, "quantile", least=0.5, most=1)
    if worst_plant and (quantile is not None or plan.loops.plants is None):
        fix = "needs true_plants in the study" if quantile is None else "cannot go with a quantile; choose one"
        raise InputError(fix, "worst_plant")
    if search_samples is None:
        search_samples = _whole_rounds(plan, _SEARCH_SAMPLES, worst_plant)
    check_count(search_samples, "search_samples", most=RUN_LIMIT)

    with Backend(threads, cluster, wait).start() as workers, showing(progress), phase("Tuning"):
        objective = Objective(quantile=quantile, worst_plant=worst_plant)
        tuner = _Tuner(
            plan=plan,
            trials=Trials(plan, workers),
            objective=objective,
            margin=margin,
            search_samples=search_samples,
            progress=progress,
        )
        return [tuner.recommend(certificate, name) for certificate in plan.certificates for name in plan.learners]


@dataclass(frozen=True)
class Objective:
    """What is minimised: a quantile, the worst plant's mean, or else the mean."""

    quantile: float | None
    worst_plant: bool

    @property
    def name(self) -> str:
        return "worst_plant" if self.worst_plant else "mean" if self.quantile is None else "quantile"

    def costs(self, values: Array, plants: int) -> Array:
        """Reduce a row per sample to a cost for each column."""
        if self.worst_plant:
            return np.array([_by_plant(column, plants).max() for column in values.T])
        return values.mean(axis=0) if self.quantile is None else _quantile(values, self.quantile)

    def winners(self, found: Sequence[Recommendation]) -> list[Recommendation]:
        """Return the best learner's design at each δ that has one."""
        by_delta = itertools.groupby((each for each in found if each.beta is not None), attrgetter("delta"))
        return [min(group, key=attrgetter(f"{self.name}_std_after")) for _, group in by_delta]


@dataclass(frozen=True)
class _Tuner:
    plan: Plan
    trials: Trials
    objective: Objective
    margin: float
    search_samples: int
    progress: bool

    def recommend(self, certificate: Certificate, name: str) -> Recommendation:
        """Take the first design that lasts. If caution stops helping before one does, take the best in the long run."""
        plan, delta, learner = self.plan, certificate.delta, self.plan.learners[name]
        blank = Recommendation(delta=delta, beta_star=certificate.beta_star, beta=None, name=name, learner=learner)
        if (limit := lowest_limit(certificate)) == 0:
            return replace(blank, advice=self._advice(blank))
        ceiling = (1 - self.margin) * limit if limit < math.inf else plan.grid.betas.max() or 1.0
        self._say(f"Tuning {name} at δ = {delta:g}, with β up to {round_down(ceiling, 3):g}.")

        def costs(candidate: Learner, betas: Sequence[float]) -> Array:
            values = self.trials.std_after(candidate, delta, betas, Draw(self.search_samples, plan.sampler.seed))
            return self.objective.costs(values, len(plan.loops))

        even_effort = signal_powers(plan.setup, plan.sampler.disturbance, plan.steps).even_effort()
        tried: list[Recommendation] = []
        for candidate, beta in designs(costs, learner, ceiling, even_effort):
            found = self._confirmed(replace(blank, learner=candidate), beta)
            if any(found.long_mean_std_after > (1 + _DECAY) * each.long_mean_std_after for each in tried):
                break
            if not found.degrades:
                return replace(found, advice=self._advice(found))
            self._say(
                f"That design does not last: on runs {_LONGER} times as long, its mean std_after is "
                f"{figure(found.long_mean_std_after)}. Trying a more cautious one."
            )
            tried.append(found)
        best = min(tried, key=attrgetter("long_mean_std_after"))
        return replace(best, advice=self._advice(best))

    def _confirmed(self, design: Recommendation, beta: float) -> Recommendation:
        """Fill in the figures, from samples that the search has not seen."""
        plan, plants = self.plan, self.plan.loops.plants
        short = Draw(plan.stated.samples, seed=(plan.sampler.seed + 1) % 2**63)
        long = Draw(_whole_rounds(plan, _LONG_SAMPLES, self.objective.worst_plant), seed=short.seed, length=_LONGER)
        baseline, values = self.trials.std_after(design.learner, design.delta, [BASELINE, beta], short).T
        with phase(f"Confirming on runs {_LONGER} times as long"):
            long_baseline, long_values = self.trials.std_after(design.learner, design.delta, [BASELINE, beta], long).T

        diverged = int(np.isinf(values).sum())
        evidence = Evidence.of(np.arange(short.samples), plants)
        survived = np.isfinite(values)
        mean, low, high = (math.inf, math.nan, math.nan) if diverged else evidence.mean(values, survived, 0.95)
        by_plant = _by_plant(values, len(plan.loops))
        # Each run is set against its baseline, in case the disturbance itself changes. Few, short runs scatter more.
        allowed = 1 + _DECAY + 2 / math.sqrt(long.samples * (plan.steps - plan.setup.switch_on))
        with np.errstate(all="ignore"):
            short_share, long_share = [
                self.objective.costs((own / reference.mean())[: long.samples, None], len(plan.loops)).item()
                for own, reference in ((values, baseline[: long.samples]), (long_values, long_baseline))
            ]
        return replace(
            design,
            beta=beta,
            samples=short.samples,
            seed=short.seed,
            diverged=diverged,
            mean_std_after=mean,
            mean_interval=(low, high),
            quantile_std_after=float(_quantile(values, self.objective.quantile or 0.95)),
            baseline_mean_std_after=float(baseline.mean()),
            worst_plant=None if plants is None else plants.names[int(by_plant.argmax())],
            worst_plant_std_after=math.nan if plants is None else float(by_plant.max()),
            long_duration=_LONGER * plan.stated.duration,
            long_samples=long.samples,
            long_mean_std_after=float(long_values.mean()),
            long_worst_plant_std_after=math.nan if plants is None else _by_plant(long_values, len(plan.loops)).max(),
            decays=bool(long_share > allowed * short_share),
        )

    def _advice(self, design: Recommendation) -> str | None:
        """Compare a design with what the study's learner achieves on the model itself, with no filter."""
        plan, next_step = self.plan, self.plan.setup.safety_filter.next_step
        if next_step is None or plan.sampler.family.is_time_varying:
            return None
        if design.beta is None:
            return next_step if plan.setup.safety_filter.certify(plan.loops, 0.0, False).beta_star else None
        learner, kind = plan.learners[design.name], kind_of(design.learner)
        learner = learner if kind is None else replace(kind.settled(design.learner), effort=0.0)
        samples = plan.sampler.draw(range(1 if kind is None else 8))
        ideal = (
            plan.simulators.on(None, learner).sweep(samples, learner, [0.0], np.array([[math.inf]])).std_after.mean()
        )
        if design.mean_std_after <= _MUCH_WORSE * ideal:
            return None
        return f"On the model itself, with no filter, this learner reaches a std_after of {figure(ideal)}. {next_step}"

    def _say(self, text: str) -> None:
        if self.progress:
            note(text)


def _whole_rounds(plan: Plan, most: int, needs_every_plant: bool) -> int:
    """Return a number of samples, at most the study's, that gives each plant the same share if they all fit."""
    plants = len(plan.loops)
    return min(plan.stated.samples, most // plants * plants or (plants if needs_every_plant else most))


def _by_plant(values: Array, plants: int) -> Array:
    plant_of = np.arange(len(values)) % plants
    return np.bincount(plant_of, values) / np.bincount(plant_of)


def _quantile(values: Array, level: float) -> Array:
    return np.quantile(values, level, axis=0, method="inverted_cdf")
