"""`tune`: search for a design inside the certified range, and confirm it on fresh samples and in the long run."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from afdr_core import InputError, Learner
from afdr_core.certification.certificate import lowest_limit
from afdr_core.controller.learners.rule import is_built_in, rule_of
from afdr_core.model.disturbance import is_random
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_choice, check_count, check_number, refusal
from afdr_core.support.phases import Phase, phase
from pipeline.analysis.order_tracking import tracked, worth_of_orders
from pipeline.analysis.performance import performance
from pipeline.api.study import Study, plan_of
from pipeline.design.allowance import LEAST_DB, MOST_DB, FilterSearch, ample_beta, largest_beta, run_length
from pipeline.design.confirmation import LONG_SAMPLES, LONGER, Confirmation
from pipeline.design.objective import Objective, judged
from pipeline.design.recommendation import Length, Recommendation, StepCost
from pipeline.design.search import Search, betas_up_to
from pipeline.design.shaping import Shaper
from pipeline.design.trials import Draw, Trials, whole_rounds, with_worst_plants
from pipeline.execution.backends import Backend, Cluster
from pipeline.execution.workers import Workers
from pipeline.export.design import design_of
from pipeline.export.needs import Needs, needs_of
from pipeline.export.parts import parts_of
from pipeline.export.precision import PRECISIONS
from pipeline.plan.plan import Plan, signal_powers
from pipeline.report.box_words import box_warning
from pipeline.storage.document import certificate_document
from pipeline.study.settings import RUN_LIMIT
from pipeline.support.display import limit
from pipeline.support.progress import note, showing

# ---- The search ----

_LONGER_FOR_BETA = 10  # times the study's duration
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
    searched: Trials  # with the worst plants of any whole box in front, and no proof for each β
    confirmation: Confirmation
    objective: Objective
    margin: float
    bound_db: float | None  # on the amplification
    most_taps: int | None
    kept: Collection[str]
    search_samples: int
    say: Callable[[str], None]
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
        long_samples = whole_rounds(self.plan, LONG_SAMPLES, self.objective.worst_plant)
        trials = _USUAL_TRIALS * lengths if is_built_in(learner) else 1
        return trials * self.search_samples * run_length(self.plan) + LONGER * long_samples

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
        self.say(f"Tuning {name} at δ = {delta:g}, with β up to {max(search.fine):g}.")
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
        designs = _fallbacks(best, search, self._search(level, _LONGER_FOR_BETA))
        design, observed = self.confirmation.first_that_lasts(blank, designs)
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

        takes_all = length == 1 or self.objective.worst_plant
        samples = self.search_samples if takes_all else min(self.search_samples, LONG_SAMPLES)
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
        say = note if progress else lambda text: None

        def recommend(plan: Plan) -> list[Recommendation]:
            trials, searched = _trials_for(plan, workers)
            confirmation = Confirmation(
                plan=plan, trials=trials, searched=searched, objective=objective, advance=meter.advance, say=say
            )
            return Tuner(
                plan=plan,
                searched=searched,
                confirmation=confirmation,
                objective=objective,
                margin=margin,
                bound_db=max_amplification,
                most_taps=None if "taps" in kept else max_taps,
                kept=kept,
                search_samples=samples,
                say=say,
                meter=meter,
            ).recommend_all()

        if max_amplification is None:
            return recommend(plan)
        meter.left = _FILTER_WORK * _USUAL_TRIALS * samples
        search = FilterSearch(
            plan=plan,
            workers=workers,
            objective=objective,
            bound_db=max_amplification,
            margin=margin,
            kept=kept,
            samples=samples,
            advance=meter.advance,
            say=say,
        )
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
