"""Confirm a design on samples that the search has not seen, and on far longer runs."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from afdr_core import Learner
from afdr_core.certification.certificate import lowest_limit
from afdr_core.certification.tolerance_box import WORST_FOUND
from afdr_core.simulation.outcome import BASELINE, Outcomes
from afdr_core.support.phases import phase
from pipeline.analysis.intervals import Evidence
from pipeline.analysis.performance import Observed
from pipeline.design.objective import Objective, judged, means_by_plant, quantile_of
from pipeline.design.recommendation import Achieved, Recommendation
from pipeline.design.trials import Draw, Trials, whole_rounds
from pipeline.plan.plan import Plan
from pipeline.study.requirements import limit_of, margin_db
from pipeline.support.display import figure

LONGER, LONG_SAMPLES = 100, 64  # a long run over the study's duration, and the number of such runs
_DECAY, _SETTLED_DECAY = 0.05, 0.4  # how much worse the long run may be
_LONGER_WITH_SEAMS = 3  # which is enough to have the long run's share of the seams of a looped recording


@dataclass(frozen=True, kw_only=True)
class Confirmation:
    plan: Plan
    trials: Trials
    searched: Trials  # those of the search, which also have the worst plants of any whole box
    objective: Objective
    advance: Callable[[float], None]  # told of the work done, in samples of the study's own length
    say: Callable[[str], None]

    def first_that_lasts(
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
            self.say(
                f"That design does not last: on runs {LONGER} times as long, its mean is "
                f"{figure(_in_the_long_run(design))}. Trying another."
            )
            tried.append((design, observed))
        return min(tried, key=lambda each: _in_the_long_run(each[0]))

    def _confirmed(self, design: Recommendation, beta: float) -> tuple[Recommendation, Observed]:
        """Fill in the figures, from samples that the search has not seen."""
        plan, plants, count = self.plan, self.plan.loops.plants, len(self.plan.loops)
        short = Draw(plan.stated.samples, seed=confirmation_seed(plan.sampler.seed))
        long = Draw(whole_rounds(plan, LONG_SAMPLES, self.objective.worst_plant), seed=short.seed, length=LONGER)
        runs = self.trials.run(design.learner, design.delta, [BASELINE, beta], short)
        with phase(f"Confirming on runs {LONGER} times as long"):
            long_runs = self.trials.run(design.learner, design.delta, [BASELINE, beta], long)
        self.advance(LONGER * long.samples)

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
            long_duration=LONGER * plan.stated.duration,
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
            for length in (1, LONGER)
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


def _in_the_long_run(design: Recommendation) -> float:
    of_z = design.long_mean_std_performance
    return design.long_mean_std_after if math.isnan(of_z) else of_z


def confirmation_seed(seed: int) -> int:
    """Return the seed of the fresh samples, for a study with this one."""
    return (int(seed) + 1) % 2**63
