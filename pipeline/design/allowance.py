"""Choose the amplification filter for a bound in dB: its `memory`, and how the bound is shared between γ and β.

The bound is Γ = γ/√(1 - (β/β*)²). So for one `memory`, which fixes the weight and β*, each β has its own γ, and the
search is one over β again. Where β is too small for what the learner wants, rejection collapses, so `effort` is
searched with it.
"""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from afdr_core import AmplificationFilter, InputError, Learner
from afdr_core.certification.certificate import lowest_limit
from afdr_core.controller.filters import catalogue as filters
from afdr_core.controller.filters.amplification_filter import ValidatedAmplificationFilter
from afdr_core.controller.filters.safety_filter import MEMORY_STEPS, FilterContext
from afdr_core.controller.learners.rule import built_in_rule, is_built_in
from afdr_core.support.checks import Array
from pipeline.design.objective import Objective, judged
from pipeline.design.recommendation import Allowance
from pipeline.design.search import ENOUGH_DB, Search
from pipeline.design.trials import Draw, Trials, with_worst_plants
from pipeline.execution.workers import Workers
from pipeline.plan.plan import Plan, signal_powers
from pipeline.support.display import decibels_between, round_down

LEAST_DB, MOST_DB = 0.1, 60
_SHOWN_DB = (1.0, 2.0, 3.0, 4.0, 6.0, 9.0)
_COARSE, _FINE = (0.3, 0.5, 0.7, 0.85, 0.95), np.linspace(0.15, 0.975, 12)  # of the β at which γ would be 1
_FOR_ROUNDING = 0.995  # of β*, since an export's own is a little lower
_LONGER = 4  # the factor between one `memory` and the next
_MOST_RAISES = 2  # of `memory`, to improve the rejection
_MOST_ATTEMPTS = 6  # at a `memory` that is long enough for the slowest pole
_MEMORIES_IN_A_RUN = 5
_TIE, _AMPLE = 0.005, 20


def largest_beta(bound_db: float, gamma: float, limit: float) -> float:
    """Return the β at which a filter with this γ reaches the bound, where `limit` is β*."""
    return limit if limit == math.inf else _FOR_ROUNDING * limit * math.sqrt(1 - (gamma / 10 ** (bound_db / 20)) ** 2)


def largest_gamma(bound_db: float, limit: float, beta: float) -> float:
    """Invert `largest_beta`."""
    gamma = 10 ** (bound_db / 20) * math.sqrt(max(1 - (beta / (_FOR_ROUNDING * limit)) ** 2, 0)) * (1 - 1e-6)
    return round(1 + max(round_down(gamma - 1, 3), 1e-6), 12)


def ample_beta(plan: Plan) -> float:
    """Return a β for a model without error, at which the weight is a small part of a command's cost."""
    even_effort = signal_powers(plan.setup, plan.sampler).even_effort()
    return round_down(_AMPLE / even_effort, 3)


def run_length(plan: Plan) -> int:
    """Return the multiple of the duration that a search must run, to use up the budget saved before the switch-on."""
    if (safety_filter := plan.setup.safety_filter).gamma is None:
        return 1
    return math.ceil(
        (plan.setup.switch_on + _MEMORIES_IN_A_RUN * safety_filter.settings.memory / plan.loop.dt) / plan.steps
    )


class Candidate(NamedTuple):
    """A design at the bound. The filter in `plan` has its weight and `memory`, but not yet its γ."""

    plan: Plan
    limit: float
    name: str
    learner: Learner
    beta: float
    cost: float


@dataclass(kw_only=True)
class FilterSearch:
    """Searches for the amplification filter's γ and `memory`. One filter serves every δ, so it takes the largest."""

    plan: Plan
    workers: Workers
    objective: Objective
    bound_db: float
    margin: float
    kept: Collection[str]
    samples: int
    advance: Callable[[float], None]  # told of the work done, in samples of the study's own length
    say: Callable[[str], None]
    best: Candidate | None = None  # so far
    delta: float = field(init=False)

    def run(self) -> Plan:
        """Return the study's plan with the best filter. If nothing can be certified, its β* is 0 at every δ."""
        plan, memory = self._with_shortest_memory()
        if not (deltas := [each.delta for each in plan.certificates if lowest_limit(each)]):
            return plan
        self.delta = max(deltas)
        self.say(f"Choosing γ and `memory` for {self.bound_db:g} dB at δ = {self.delta:g}.")
        for name, learner in plan.learners.items():
            self._consider(self._tuned(plan, name, learner, self.bound_db, run_length(plan), self.kept))
        for raises in range(1, 0 if "memory" in self.kept else _MOST_RAISES + 1):
            # A longer memory never rejects worse, but it lets a burst be larger. So it has to earn its place.
            if not self._gains_from(self._plan_with(memory * _LONGER**raises)):
                break
        return self.best_plan()

    def best_plan(self) -> Plan:
        """Return the plan with the best filter so far. It shares the proofs, since those hold for every γ."""
        plan, safety_filter = self._best.plan, self._best.plan.setup.safety_filter
        assert isinstance(safety_filter, ValidatedAmplificationFilter)
        return plan.with_filter(safety_filter.with_gamma(self.chosen().gamma))

    def chosen(self) -> AmplificationFilter:
        """Return the best filter so far. Its weight is given as numbers, since a new fit could move the bound."""
        gamma = largest_gamma(self.bound_db, self._best.limit, self._best.beta)
        return replace(self._best.plan.setup.safety_filter.settings, gamma=gamma)

    def allowances(self) -> Iterator[Allowance]:
        """Yield the best design for each of some bounds. Only γ, β and `effort` differ from the chosen design's."""
        best = self._best
        draw = Draw(self.samples, best.plan.sampler.seed, run_length(best.plan))
        lowest, design = math.inf, None
        for bound_db in sorted({*_SHOWN_DB, self.bound_db}):
            found = best if bound_db == self.bound_db else self._retuned(best.plan, bound_db, draw.length)
            if design is None or found.cost < lowest or found is best:  # or else a smaller bound's design serves
                runs = self._trials(best.plan, bound_db).run(found.learner, self.delta, [found.beta], draw)
                means = [float(each.mean()) for each in judged(runs)]
                design = largest_gamma(bound_db, best.limit, found.beta), found.beta, found.learner, *means
                lowest = found.cost
            yield Allowance._make([bound_db, *design])

    @property
    def _best(self) -> Candidate:
        assert self.best is not None
        return self.best

    def _consider(self, candidate: Candidate) -> None:
        if self.best is None or candidate.cost < self.best.cost:
            self.best = candidate

    def _with_shortest_memory(self) -> tuple[Plan, float]:
        """Begin with the study's `memory`, and lengthen it for as long as a pole is too slow."""
        first = getattr(self.plan.setup.safety_filter.settings, "memory", MEMORY_STEPS * self.plan.loop.dt)
        memories = [first * _LONGER**attempt for attempt in range(1 if "memory" in self.kept else _MOST_ATTEMPTS)]
        for memory in memories[:-1]:
            try:
                with warnings.catch_warnings(action="ignore"):
                    plan = self._plan_with(memory)
                    if any(each.beta_star for each in plan.certificates):
                        return plan, memory
            except InputError as error:
                if error.key != ("filter", "memory"):
                    raise
        return self._plan_with(memories[-1]), memories[-1]

    def _plan_with(self, memory: float) -> Plan:
        """Give the study this filter, with its weight as the study states it."""
        own = self.plan.setup.safety_filter
        weight: Any = own.weight_fit or (own.weight if own.is_weighted else "auto")
        settings = AmplificationFilter(10 ** (self.bound_db / 20), weight, float(f"{memory:.6g}"))
        context = FilterContext(self.plan.loops, self.plan.grid.deltas, self.plan.measured)
        return self.plan.with_filter(filters.validated(settings, context))

    def _gains_from(self, plan: Plan) -> bool:
        """Try a plan with a longer memory, and keep it if it does clearly better on runs of the same length."""
        best, length = self._best, run_length(plan)
        draw = Draw(self.samples, plan.sampler.seed, length)
        (before,) = self._costs(self._trials(best.plan, self.bound_db), draw, best.learner, [best.beta])
        found = self._retuned(plan, self.bound_db, length)
        if is_better := decibels_between(before, found.cost) > ENOUGH_DB:
            self.best = found
        return is_better

    def _retuned(self, plan: Plan, bound_db: float, length: int) -> Candidate:
        best = self._best
        kept = {*self.kept, *(vars(best.learner).keys() - {"effort"} if is_built_in(best.learner) else ())}
        return self._tuned(plan, best.name, best.learner, bound_db, length, kept)

    def _tuned(
        self, plan: Plan, name: str, learner: Learner, bound_db: float, length: int, kept: Collection[str]
    ) -> Candidate:
        limit, draw = self._limit(plan), Draw(self.samples, plan.sampler.seed, length)
        costs = partial(self._costs, self._trials(plan, bound_db), draw)
        coarse, fine = (self._betas(plan, bound_db, shares) for shares in (_COARSE, _FINE))
        even_effort = signal_powers(plan.setup, plan.sampler).even_effort()
        search = Search(costs=costs, coarse=coarse, fine=fine, even_effort=even_effort, kept=kept)
        try:
            learner = search.best_settings(learner)
        except KeyboardInterrupt:
            if self.best is None and (so_far := search.best_so_far()):
                self.best = Candidate(plan, limit, name, *so_far, cost=math.inf)
            raise
        if is_built_in(learner) and (rule := built_in_rule(learner)).rate.name not in kept:
            learner = rule.settled()  # the filter must also suit what the learner wants in the long run
        # Where the filter does not act, all β tie. The middle one is the furthest from a collapse on either side.
        found = costs(learner, fine)
        ties = np.flatnonzero(~(found > (1 + _TIE) * found.min()))
        return Candidate(plan, limit, name, learner, fine[middle := ties[len(ties) // 2]], float(found[middle]))

    def _limit(self, plan: Plan) -> float:
        return lowest_limit(plan.certificates[plan.grid.deltas.index(self.delta)])

    def _betas(self, plan: Plan, bound_db: float, shares: Sequence[float] | Array) -> list[float]:
        if (limit := self._limit(plan)) == math.inf:  # γ then has the whole bound, and a larger β is never worse
            return [ample_beta(plan)]
        most = min(largest_beta(bound_db, 1.0, limit), (1 - self.margin) * limit)
        return [round_down(share * most, 3) for share in shares]

    def _trials(self, plan: Plan, bound_db: float) -> Trials:
        at_the_bound = plan.setup.safety_filter.for_search(partial(largest_gamma, bound_db, self._limit(plan)))
        return Trials(with_worst_plants(plan).with_filter(at_the_bound), self.workers)

    def _costs(self, trials: Trials, draw: Draw, learner: Learner, betas: Sequence[float]) -> Array:
        runs = trials.run(learner, self.delta, betas, draw)
        self.advance(draw.samples * draw.length)
        return self.objective.costs(runs, trials.plants)
