"""`tune`: search for a design inside the certified range, and confirm it on fresh samples and in the long run."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from afdr_core import InputError, Learner
from afdr_core.certification.certificate import lowest_limit
from afdr_core.certification.tolerance_box import WORST_FOUND
from afdr_core.controller.learners.rule import is_built_in, rule_of
from afdr_core.model.disturbance import is_random
from afdr_core.simulation.outcome import BASELINE, Outcomes
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_choice, check_count, check_number, refusal
from afdr_core.support.phases import Phase, phase
from pipeline.analysis.intervals import Evidence
from pipeline.analysis.order_tracking import tracked, worth_of_orders
from pipeline.analysis.performance import Observed, performance
from pipeline.api.study import Study, plan_of
from pipeline.design.allowance import LEAST_DB, MOST_DB, FilterSearch, ample_beta, largest_beta, run_length
from pipeline.design.objective import Objective, judged, means_by_plant, quantile_of
from pipeline.design.recommendation import Achieved, Length, Recommendation, StepCost
from pipeline.design.search import Search, betas_up_to
from pipeline.design.shaping import Shaper
from pipeline.design.trials import Draw, Trials, with_worst_plants
from pipeline.execution.backends import Backend, Cluster
from pipeline.execution.workers import Workers
from pipeline.export.design import design_of
from pipeline.export.needs import Needs, needs_of
from pipeline.export.parts import parts_of
from pipeline.export.precision import PRECISIONS
from pipeline.plan.plan import Plan, signal_powers
from pipeline.report.box_words import box_warning
from pipeline.storage.document import certificate_document
from pipeline.study.requirements import limit_of, margin_db
from pipeline.study.settings import RUN_LIMIT
from pipeline.support.display import figure, limit
from pipeline.support.progress import note, showing

# ---- The search, and its confirmation ----

_LONG_SAMPLES = 64
_LONGER, _LONGER_FOR_BETA = 100, 10  # times the study's duration
_DECAY, _SETTLED_DECAY = 0.05, 0.4  # how much worse the long run may be
_LONGER_WITH_SEAMS = 3  # which is enough to have the long run's share of the seams of a looped recording
_HEADROOM = 2  # on the smallest β that the search's samples need, since other noise records need more
_RESHAPINGS = 2
_USUAL_TRIALS = 100  # of one learner and length
_FILTER_WORK = 8  # times those, until the amplification filter is chosen and the learners are tuned
_UNCONFIRMED = (
    "tuning was interrupted, and this is the best design so far. It is certified, but has not been confirmed."
)


class InterruptedTuning(KeyboardInterrupt):
    """Ctrl-C, with the `recommendations` so far. The last of them may not have been confirmed."""

    def __init__(self, recommendations: list[Recommendation]) -> None:
        super().__init__()
        self.recommendations = recommendations


@dataclass
class Progress:
    """Moves a phase on, in samples of the study's own length. The work that is left can only be estimated."""

    phase: Phase
    least: float  # that is taken to be left, once the estimate has run out
    left: float = 0.0

    def advance(self, work: float) -> None:
        """Move the progress bar on by `work`. It never goes back, and slows down where the estimate was too low."""
        self.left, done = max(self.left, 1.2 * work, self.least), self.phase.done or 0.0
        self.phase.done = min(done + (1 - done) * work / self.left, 0.99)
        self.left -= work


@dataclass(frozen=True, kw_only=True)
class Tuner:
    plan: Plan
    trials: Trials
    searched: Trials  # the same, but with the worst plants of any whole box in front, and no proof for each β
    objective: Objective
    margin: float
    bound_db: float | None  # on the amplification
    most_taps: int | None
    kept: Collection[str]
    search_samples: int
    progress: bool
    meter: Progress

    def recommend_all(self) -> list[Recommendation]:
        """Return a design for each δ and learner. Ctrl-C raises `InterruptedTuning`."""
        tasks = list(itertools.product(range(len(self.plan.grid.deltas)), self.plan.learners))
        found: list[Recommendation] = []
        try:
            for index, (level, name) in enumerate(tasks):
                self.meter.left = sum(self._usual_work(each) for _, each in tasks[index:])
                found.append(self._recommend(level, name))
        except KeyboardInterrupt as interrupt:
            raise InterruptedTuning(found + getattr(interrupt, "recommendations", [])) from None
        return found

    def _usual_work(self, name: str) -> float:
        learner, lengths = self.plan.learners[name], 1.0
        if self.most_taps is not None:
            lengths = 2 + max(math.log2(self.most_taps / max(learner.taps, 1)), 0)
        long_samples = whole_rounds(self.plan, _LONG_SAMPLES, self.objective.worst_plant)
        trials = _USUAL_TRIALS * lengths if is_built_in(learner) else 1
        return trials * self.search_samples * run_length(self.plan) + _LONGER * long_samples

    def _recommend(self, level: int, name: str) -> Recommendation:
        """Return the design for the δ with this index, and the learner of this name."""
        plan, certificate, learner = self.plan, self.plan.certificates[level], self.plan.learners[name]
        delta, safety_filter = certificate.delta, plan.setup.safety_filter
        blank = Recommendation(delta=delta, beta_star=certificate.beta_star, beta=None, name=name, learner=learner)
        if lowest_limit(certificate) == 0:
            if plan.sampler.family.is_time_varying and delta and safety_filter.guarantee.time_varying_note:
                return replace(blank, advice=safety_filter.guarantee.time_varying_note)
            may_help = not (safety_filter.is_weighted or plan.sampler.family.is_time_varying)
            may_help = may_help and safety_filter.certify(plan.loops, 0.0, False).beta_star > 0
            return replace(blank, advice=safety_filter.next_step if may_help else None)
        search = self._search(level)
        self._say(f"Tuning {name} at δ = {delta:g}, with β up to {max(search.fine):g}.")
        try:
            return self._best(blank, level, search)
        except KeyboardInterrupt:
            if (so_far := search.best_so_far()) is None:
                raise
            raise InterruptedTuning([_unconfirmed(plan, level, name, *so_far)]) from None

    def _best(self, blank: Recommendation, level: int, search: Search) -> Recommendation:
        plan, certificate, best = self.plan, self.plan.certificates[level], blank.learner
        shaper = Shaper(plan.setup.meters, best, plan.loop.dt)
        best = self._shaped(shaper, best, blank.delta, search)
        if self.most_taps is None or not is_built_in(best):
            best = search.best_settings(best)
        else:
            learners = search.lengths(best, self.most_taps)
            lengths = tuple(self._length(each, blank.delta, search) for each in learners)
            costs = tuple(self._step_cost(each, blank.delta) for each in lengths)
            blank = replace(blank, lengths=lengths, step_costs=costs)
            best = search.shortest_good(learners)
        for _ in range(_RESHAPINGS):  # the weight and the other settings depend on each other
            if (shaped := self._shaped(shaper, best, blank.delta, search)) is best:
                break
            best = min(shaped, search.best_settings(shaped), key=search.cost)
        design, observed = self._lasting(blank, _fallbacks(best, search, self._search(level, _LONGER_FOR_BETA)))
        if doubt := box_warning(certificate_document(certificate), [design.beta or 0]):
            warnings.warn(doubt, stacklevel=2)
        bound_db = certificate.amplification_bound_db(observed.beta)
        by_order = tracked(plan, design.learner, design.delta, observed.beta)
        design = replace(design, orders=() if by_order is None else tuple(worth_of_orders(by_order)))
        return replace(design, amplification_bound_db=bound_db, **vars(performance(plan, observed)))

    def _shaped(self, shaper: Shaper, learner: Learner, delta: float, search: Search) -> Learner:
        """Fit the error weight to the requirements on bands, if there are any."""
        if not shaper.bands or not is_built_in(learner) or "error_weight" in self.kept:
            return learner
        draw = Draw(self.search_samples, self.plan.sampler.seed, run_length(self.plan))

        def judge(tried: Learner) -> tuple[float, Array]:
            runs = self.searched.run(tried, delta, search.coarse[-1:], draw)
            self.meter.advance(draw.samples * draw.length)
            return self.objective.costs(runs, self.searched.plants).item(), self.objective.misses_db(runs)[0]

        return shaper.shaped(learner, judge)

    def _search(self, level: int, length: int = 1) -> Search:
        plan, certificate = self.plan, self.plan.certificates[level]
        safety_filter, limit_on_beta = plan.setup.safety_filter, lowest_limit(certificate)
        if "beta" in self.kept:
            coarse = fine = sorted(beta for beta in plan.grid.betas[level].tolist() if beta < limit_on_beta)
            if not fine:
                problem = f"no β of the study is below {limit(limit_on_beta)}, the limit at δ = "
                raise InputError(f"{problem}{certificate.delta:g}; lower it, or let it be tuned", "keep")
        else:
            ceiling = (1 - self.margin) * limit_on_beta
            if self.bound_db is not None:
                ceiling = min(ceiling, largest_beta(self.bound_db, safety_filter.settings.gamma, limit_on_beta))
                ceiling = ceiling if ceiling < math.inf else ample_beta(plan)
            ceiling = ceiling if ceiling < math.inf else plan.grid.betas.max() or 1.0
            coarse, fine = betas_up_to(ceiling, 5), betas_up_to(ceiling, 26)
            if self.bound_db is not None:  # all of the bound is used, to keep far from where rejection collapses
                coarse = fine = fine[-1:]

        samples = (
            self.search_samples
            if length == 1 or self.objective.worst_plant
            else min(self.search_samples, _LONG_SAMPLES)
        )

        length = max(length, run_length(plan))

        def costs(learner: Learner, betas: Sequence[float]) -> Array:
            runs = self.searched.run(learner, certificate.delta, betas, Draw(samples, plan.sampler.seed, length))
            self.meter.advance(samples * length)
            return self.objective.costs(runs, self.searched.plants)

        even_effort = signal_powers(plan.setup, plan.sampler).even_effort()
        headroom = _HEADROOM if any(map(is_random, plan.sampler.disturbances)) else 1
        return Search(costs=costs, coarse=coarse, fine=fine, even_effort=even_effort, kept=self.kept, headroom=headroom)

    def _length(self, learner: Learner, delta: float, search: Search) -> Length:
        beta, plan = search.best_beta(learner), self.plan
        runs = self.searched.run(learner, delta, [beta], Draw(self.search_samples, plan.sampler.seed, run_length(plan)))
        in_double = self._needs(learner, beta, delta, "double")
        after, settled = (float(each.mean()) for each in judged(runs))
        return Length(learner, beta, after, settled, None if in_double is None else in_double.multiply_adds)

    def _step_cost(self, length: Length, delta: float) -> StepCost | None:
        needs = self._needs(length.learner, length.beta, delta, "single")
        return None if needs is None else StepCost(needs.instructions, needs.stack)

    def _needs(self, learner: Learner, beta: float, delta: float, precision: str) -> Needs | None:
        """Return None if the design cannot be exported."""
        try:
            design = design_of(replace(self.plan, learners={"": learner}), beta, delta, None, PRECISIONS[precision])
            return needs_of(design, parts_of(design))
        except InputError:
            return None

    def _lasting(
        self, blank: Recommendation, designs: Iterable[tuple[Learner, float]]
    ) -> tuple[Recommendation, Observed]:
        """Return the first design that does not degrade in the long runs, or else the one that does best in them."""
        tried: list[tuple[Recommendation, Observed]] = []
        for learner, beta in designs:
            design, observed = self._confirmed(replace(blank, learner=learner), beta)
            if tried and len(design.unmet) > len(tried[0][0].unmet):  # caution must not cost a requirement
                break
            if any(_in_the_long_run(design) > (1 + _DECAY) * _in_the_long_run(each) for each, _ in tried):
                break
            if not design.degrades:
                return design, observed
            self._say(
                f"That design does not last: on runs {_LONGER} times as long, its mean is "
                f"{figure(_in_the_long_run(design))}. Trying another."
            )
            tried.append((design, observed))
        return min(tried, key=lambda each: _in_the_long_run(each[0]))

    def _confirmed(self, design: Recommendation, beta: float) -> tuple[Recommendation, Observed]:
        """Fill in the figures, from samples that the search has not seen."""
        plan, plants, count = self.plan, self.plan.loops.plants, len(self.plan.loops)
        short = Draw(plan.stated.samples, seed=confirmation_seed(plan.sampler.seed))
        long = Draw(whole_rounds(plan, _LONG_SAMPLES, self.objective.worst_plant), seed=short.seed, length=_LONGER)
        runs = self.trials.run(design.learner, design.delta, [BASELINE, beta], short)
        with phase(f"Confirming on runs {_LONGER} times as long"):
            long_runs = self.trials.run(design.learner, design.delta, [BASELINE, beta], long)
        self.meter.advance(_LONGER * long.samples)

        (baseline, values), (long_baseline, long_values) = runs.std_after.T, long_runs.std_after.T
        diverged = int(np.isinf(values).sum())
        evidence = Evidence.of(np.arange(short.samples), plants, len(plan.sampler.scenarios))
        survived = np.isfinite(values)
        mean, low, high = (math.inf, math.nan, math.nan) if diverged else evidence.mean(values, survived, 0.95)
        by_plant = means_by_plant(values, count)
        design = replace(
            design,
            beta=beta,
            requirements=tuple(
                Achieved(each.name, worst, float(margin_db(each, worst)), worst <= limit_of(each))
                for each, worst in zip(plan.requirements, runs.readings[:, 1].max(axis=0).tolist(), strict=True)
            ),
            samples=short.samples,
            seed=short.seed,
            diverged=diverged,
            mean_std_after=mean,
            mean_interval=(low, high),
            quantile_std_after=float(quantile_of(values, self.objective.quantile or 0.95)),
            baseline_mean_std_after=float(baseline.mean()),
            worst_plant=None if plants is None else plants.names[int(by_plant.argmax())],
            worst_plant_std_after=math.nan if plants is None else float(by_plant.max()),
            long_duration=_LONGER * plan.stated.duration,
            long_samples=long.samples,
            long_mean_std_after=float(long_values.mean()),
            long_worst_plant_std_after=math.nan if plants is None else means_by_plant(long_values, count).max(),
            decays=self._degrades(self.trials, design, beta, long, runs, long_runs),
            mean_std_settled=float(runs.std_settled[:, 1].mean()),
            long_mean_std_settled=float(long_runs.std_settled[:, 1].mean()),
            mean_std_performance=float(runs.std_performance[:, 1].mean()),
            baseline_mean_std_performance=float(runs.std_performance[:, 0].mean()),
            long_mean_std_performance=float(long_runs.std_performance[:, 1].mean()),
            actuator_saturation=float(runs.actuator_saturation[:, 1].mean()),
            running_amplification_db=float(
                np.fmax.reduce(np.r_[runs.running_amplification_db[:, 1], long_runs.running_amplification_db[:, 1]])
            ),
        )
        design = design if self.searched.plants == self.trials.plants else self._on_the_worst_found(design, short.seed)
        worst = int(values.argmax())
        return design, Observed(
            learner=design.learner,
            delta=design.delta,
            beta=beta,
            beta_limit=lowest_limit(plan.certificates[plan.grid.deltas.index(design.delta)]),
            baseline=float(long_baseline.mean()),
            settled=design.long_mean_std_settled,
            saturation=float(long_runs.saturation[:, 1].mean()),
            actuator_saturation=float(long_runs.actuator_saturation[:, 1].mean()),
            worst=replace(plan.sampler, seed=short.seed).draw(range(worst, worst + 1)),
        )

    def _on_the_worst_found(self, design: Recommendation, seed: int) -> Recommendation:
        """Run the design on the worst plant that the search of the box found.

        It is no random sample, so it stays out of the means. But it may well be the plant that performs worst.
        """
        assert design.beta is not None
        count = self.searched.plants - self.trials.plants
        short, long = (
            self.searched.run(design.learner, design.delta, [BASELINE, design.beta], Draw(count, seed, length))
            for length in (1, _LONGER)
        )
        own, in_the_long_run = (float(each.std_after[:, 1].max()) for each in (short, long))
        return replace(
            design,
            worst_found_std_after=own,
            worst_plant=WORST_FOUND if own > design.worst_plant_std_after else design.worst_plant,
            worst_plant_std_after=max(own, design.worst_plant_std_after),
            long_worst_plant_std_after=max(in_the_long_run, design.long_worst_plant_std_after),
            decays=design.decays or self._degrades(self.searched, design, design.beta, Draw(count, seed), short, long),
        )

    def _degrades(self, trials: Trials, design: Recommendation, beta: float, long: Draw, *runs: Outcomes) -> bool:
        """Tell whether the long `runs` are worse than the short ones, apart from the seams of a looped recording."""
        if not (is_worse := self._are_worse(*runs)) or all(
            each.recording is None for each in self.plan.sampler.disturbances
        ):
            return is_worse
        with_seams = trials.run(
            design.learner, design.delta, [BASELINE, beta], long._replace(length=_LONGER_WITH_SEAMS)
        )
        return self._are_worse(with_seams, runs[1])

    @np.errstate(all="ignore")
    def _are_worse(self, runs: Outcomes, long_runs: Outcomes) -> bool:
        """Tell whether the long runs are worse, both outright and against their baseline, which may differ too.

        The transient of the switch-on can hide a drift from `std_after`, so the settled figures count too.
        """

        def is_worse(settled: bool, allowed: float) -> bool:
            long, short = (judged(each)[settled][: len(long_runs.peak)] for each in (long_runs, runs))
            before, after = (self.objective.over_samples(x[:, 1:], len(self.plan.loops)).item() for x in (short, long))
            scatter = 2 / math.sqrt(len(long) * (self.plan.steps - self.plan.setup.switch_on))
            return bool(after > (1 + allowed + scatter) * before * max(long[:, 0].mean() / short[:, 0].mean(), 1))

        return is_worse(self.objective.settled, _DECAY) or is_worse(True, _SETTLED_DECAY)

    def _say(self, text: str) -> None:
        if self.progress:
            note(text)


def _unconfirmed(plan: Plan, level: int, name: str, learner: Learner, beta: float) -> Recommendation:
    found = plan.certificates[level]
    bound_db = found.amplification_bound_db(beta)
    return Recommendation(
        found.delta, found.beta_star, beta, name, learner, advice=_UNCONFIRMED, amplification_bound_db=bound_db
    )


def _fallbacks(best: Learner, search: Search, on_longer_runs: Search) -> Iterator[tuple[Learner, float]]:
    """Yield the best design, and then those to try if it does not last.

    A short run can live on the energy that the filter saved before the switch-on, so its β may be too small.
    """
    yield best, (first := search.best_beta(best))
    if (beta := on_longer_runs.best_beta(best)) > first:
        yield best, beta
    for learner in search.more_cautious(best):
        yield learner, on_longer_runs.best_beta(learner)


def _in_the_long_run(design: Recommendation) -> float:
    of_z = design.long_mean_std_performance
    return design.long_mean_std_after if math.isnan(of_z) else of_z


def confirmation_seed(seed: int) -> int:
    """Return the seed of the fresh samples, for a study with this one."""
    return (int(seed) + 1) % 2**63


def whole_rounds(plan: Plan, most: int, needs_every_plant: bool) -> int:
    """Return a number of samples, at most the study's, that gives each plant the same share if they all fit."""
    plants, scenarios = len(plan.loops), len(plan.sampler.scenarios)
    enough = most // plan.pairs * plan.pairs or most // plants * plants or (plants if needs_every_plant else most)
    return min(plan.stated.samples, max(enough, scenarios))


# ---- The public function ----

_SEARCH_SAMPLES = 256


def tune(
    study: Study,
    *,
    margin: float = 0.1,
    quantile: float | None = None,
    worst_plant: bool = False,
    settled: bool = False,
    max_taps: int | None = None,
    max_amplification: float | None = None,
    keep: str | Sequence[str] = (),
    search_samples: int | None = None,
    threads: int | None = None,
    cluster: Cluster | None = None,
    wait: float | None = None,
    progress: bool = True,
) -> list[Recommendation]:
    """Find the certified β and learner settings that reject the disturbance best, as `afdr tune` does.

    It searches β, P₀ or the step size, `effort` and `warp`, and `forgetting` if the disturbance may change with time.
    It minimises the product of `std_after` and `std_settled`, of the performance outputs if there are any.
    An actuator's limits are simulated. Each choice is confirmed on `study.samples` fresh samples, and on runs 100
    times as long. One design serves all scenarios. It keeps to any requirements, and shapes `error_weight` for those
    on bands.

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
    settled : bool
        Minimise `std_settled` alone, however large the transient of the switch-on.
    max_taps : int, optional
        Also search the filter's length up to this, and take the shortest that is within 0.5 dB of the best.
    max_amplification : float, optional
        In dB. Use the amplification filter, whatever the study has, and also search its γ and `memory`, for the best
        design whose proved bound is at most this. Each recommendation then has the `filter` to go with it.
    keep : str or list of str
        Settings that stay as the study has them, such as "warp". With "beta", the best of its certified β is taken.
        With `max_amplification`, "memory" can be kept, and "beta" cannot.
    search_samples : int, optional
        How many of the study's samples the search uses. By default at most 256.
    threads, cluster, wait, progress : optional
        As for `run`.

    Returns
    -------
    list of Recommendation
        One for each δ and learner.

    Raises
    ------
    KeyboardInterrupt
        After Ctrl-C during the search, its `recommendations` holds the designs that were finished and the best one so
        far. That one is certified but not confirmed, so it has 0 `samples` and no figures.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from pipeline import load_study, tune
    >>> study = replace(load_study(), delta=[3e-4], duration=2, switch_on=1, samples=8)
    >>> (best,) = tune(study, margin=0.2, progress=False)
    >>> best.beta <= 0.8 * best.beta_star, best.mean_std_after < best.baseline_mean_std_after
    (True, True)
    """
    plan, backend = plan_of(study), Backend(threads, cluster, wait)
    objective = Objective(quantile=quantile, worst_plant=worst_plant, settled=settled)
    with showing(progress):
        return tune_plan(
            plan,
            backend,
            objective,
            margin=margin,
            max_taps=max_taps,
            max_amplification=max_amplification,
            keep=keep,
            search_samples=search_samples,
            progress=progress,
        )


def tune_plan(
    plan: Plan,
    backend: Backend,
    objective: Objective,
    *,
    margin: float,
    max_taps: int | None,
    max_amplification: float | None,
    keep: str | Sequence[str],
    search_samples: int | None,
    progress: bool,
) -> list[Recommendation]:
    """Do as `tune` does, on a backend whose workers may have started already."""
    check_number(margin, "margin", above=0, below=1)
    if objective.quantile is not None:
        check_number(objective.quantile, "quantile", least=0.5, most=1)
        if objective.worst_plant:
            raise InputError("cannot go with a quantile; choose one", "worst_plant")
    if objective.worst_plant and plan.loops.plants is None:
        raise InputError("needs true_plants in the study", "worst_plant")
    if search_samples is not None:
        check_count(search_samples, "search_samples", most=RUN_LIMIT)
    if max_taps is not None:
        _check_max_taps(plan, max_taps)
    if max_amplification is not None:
        check_number(max_amplification, "max_amplification", least=LEAST_DB, most=MOST_DB)
    kept = _kept(plan, keep, is_bounded=max_amplification is not None)
    objective = replace(objective, requirements=plan.requirements, scenarios=len(plan.sampler.scenarios))
    plan.simulators.prepare()

    with backend.proving(), backend.start() as workers, phase("Tuning") as tuning:
        samples = search_samples or whole_rounds(with_worst_plants(plan), _SEARCH_SAMPLES, objective.worst_plant)
        tuning.done, meter = 0.0, Progress(tuning, least=20 * samples)
        shared: dict[str, Any] = {"objective": objective, "margin": margin, "kept": kept, "bound_db": max_amplification}

        def recommend(plan: Plan) -> list[Recommendation]:
            trials, searched = _trials_for(plan, workers)
            most_taps = None if "taps" in kept else max_taps
            return Tuner(
                plan=plan,
                trials=trials,
                searched=searched,
                most_taps=most_taps,
                search_samples=samples,
                progress=progress,
                meter=meter,
                **shared,
            ).recommend_all()

        if max_amplification is None:
            return recommend(plan)
        meter.left = _FILTER_WORK * _USUAL_TRIALS * samples
        say = note if progress else lambda text: None
        search = FilterSearch(plan=plan, workers=workers, samples=samples, advance=meter.advance, say=say, **shared)
        return _within_the_bound(search, recommend)


def _trials_for(plan: Plan, workers: Workers) -> tuple[Trials, Trials]:
    """Return the trials that confirm a design, and those that search for one."""
    searched, rough = with_worst_plants(plan), plan.setup.safety_filter.for_search()
    if rough is not plan.setup.safety_filter:
        searched = searched.with_filter(rough)
    trials = Trials(plan, workers)
    return trials, trials if searched is plan else Trials(searched, workers)


def _within_the_bound(search: FilterSearch, recommend: Callable[[Plan], list[Recommendation]]) -> list[Recommendation]:
    """Choose the filter, tune each learner behind it, and then see what other bounds would give."""
    found: list[Recommendation] = []
    try:
        found = recommend(search.run())
        if search.best is None:
            return found
        allowances = tuple(search.allowances())
    except KeyboardInterrupt as interrupt:
        if (best := search.best) is None:
            raise
        level = search.plan.grid.deltas.index(search.delta)
        found = found or getattr(interrupt, "recommendations", [])
        found = found or [_unconfirmed(search.best_plan(), level, best.name, best.learner, best.beta)]
        raise InterruptedTuning([replace(each, filter=search.chosen()) for each in found]) from None
    chosen = search.delta, search.best.name
    return [
        replace(each, filter=search.chosen(), allowances=allowances * ((each.delta, each.name) == chosen))
        for each in found
    ]


def _check_max_taps(plan: Plan, max_taps: int) -> None:
    check_count(max_taps, "max_taps", most=limits.COEFFICIENTS)
    learner: Any
    for learner in filter(is_built_in, plan.learners.values()):
        try:
            rule_of(replace(learner, taps=max_taps)).theta_shape(plan.loop.n_r, plan.loop.n_s)
        except InputError as error:
            raise InputError(error.problem, "max_taps") from None


def _kept(plan: Plan, keep: str | Sequence[str], is_bounded: bool) -> set[str]:
    """Return the settings that are not searched. Forgetting is one, unless the disturbance changes with time."""
    if not isinstance(keep, str | list | tuple | set):
        raise refusal(keep, "give the names of settings, as in keep=['warp']", "keep")
    names = [keep] if isinstance(keep, str) else list(keep)
    choices = {"memory" if is_bounded else "beta", "taps", "effort", "warp"}
    for learner in filter(is_built_in, plan.learners.values()):
        choices |= vars(learner).keys() - {"name"}
    for name in names:
        check_choice(name, sorted(choices), "keep")
    may_change = any(
        each.chirps
        or each.frequency_steps
        or each.recording is not None
        or (each.rotation and each.rotation.hz is None)
        for each in plan.sampler.disturbances
    )
    return {*names} if may_change else {*names, "forgetting"}
