"""What `tune` finds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from afdr_core import AmplificationFilter, Learner
from pipeline.analysis.order_tracking import OrderWorth
from pipeline.support.display import decibels_between, limit


class Length(NamedTuple):
    """The best design of one length, with its means on the samples of the search."""

    learner: Learner
    beta: float
    mean_std_after: float
    mean_std_settled: float
    multiply_adds: int | None  # of one step in the exported C code, if there is such code


class StepCost(NamedTuple):
    """What to allow for one step of the exported C code in single precision, on a Cortex-M4."""

    instructions: int
    stack_bytes: int


class Allowance(NamedTuple):
    """The best design within one bound on the amplification, with its means on the samples of the search."""

    amplification_bound_db: float
    gamma: float
    beta: float
    learner: Learner
    mean_std_after: float
    mean_std_settled: float


class Achieved(NamedTuple):
    """The worst value of one requirement, on the fresh samples."""

    name: str
    worst: float
    margin_db: float
    passed: bool


@dataclass(frozen=True, repr=False)
class Recommendation:
    """The best certified design that `tune` found for one δ and learner.

    Its figures are observed on fresh Monte Carlo samples that the search never saw, and are in the output's units.
    A run that diverged counts as inf in them.

    Attributes
    ----------
    delta : float
        The bound on ‖Δ‖.
    beta_star : float
        The certified limit on β at this δ.
    beta : float or None
        The recommended β. None if no β is certified, and then there are no figures.
    name : str
        The learner's name in the study.
    learner : Learner
        That learner, with the recommended settings.
    samples, seed : int
        The number of fresh samples, and the seed that draws them.
    diverged : int
        How many of their runs passed the divergence threshold.
    mean_std_after : float
        The mean, over those runs, of the output's standard deviation after the switch-on.
    mean_interval : (float, float)
        Its 95% confidence interval. NaN for listed plants, which are no random sample.
    quantile_std_after : float
        The `quantile` that was minimised, or else the 95% one.
    baseline_mean_std_after : float
        The mean without adaptation.
    worst_plant : str or None
        The true plant with the largest mean, if there are true plants.
    worst_plant_std_after : float
        That plant's mean.
    long_duration : float
        The length of the long runs, in seconds.
    long_samples : int
        How many of the samples had a long run.
    long_mean_std_after, long_worst_plant_std_after : float
        The mean of the long runs, and the largest mean of any true plant in them.
    degrades, decays : bool
        Whether rejection is worse in the long runs, and no more cautious setting did better. The two are the same.
    advice : str or None
        What to try, if there is a `cause`, or if another safety filter may certify this δ.
    mean_std_settled, long_mean_std_settled : float
        The mean standard deviation over the later half of the time after the switch-on, in the short and the long runs.
    attenuation_db : float
        How far `mean_std_after` is below the baseline's, in dB.
    floor_std : float
        An estimate of Harris's minimum-variance bound: the part of the baseline's output that cannot be predicted
        across the model's delay. No linear controller does better.
    amplification_db, amplification_hz : float
        The most by which adaptation raises the settled spectrum of the worst run, in dB, and at what frequency.
    cause : {"taps", "weight", "beta", "structure", "delay", "learner", "actuator", "error_weight"} or None
        What most likely holds the design back, if `long_mean_std_settled` is over 3 dB above the floor.
    lengths : tuple
        With `max_taps`, the best design of each length that was tried: a named tuple of `learner`, `beta`,
        `mean_std_after`, `mean_std_settled`, and the `multiply_adds` of one step in C.
    step_costs : tuple
        For each of `lengths`, what to allow for a step in single precision on a Cortex-M4: a named tuple of
        `instructions` and `stack_bytes`, or None if there is no such code.
    mean_std_performance, baseline_mean_std_performance, long_mean_std_performance : float
        The like means for the performance outputs z, in their units, or NaN if there are none. The search then
        minimises these, and `lengths` has z's figures.
    performance_ratios : tuple of float
        For each z, its standard deviation over the one without adaptation, in the worst run.
    actuator_saturation : float
        The mean share of the steps after the switch-on at which an actuator was at a limit.
    worst_found_std_after : float
        With `whole_box`, the figure for the box's worst plant. That plant takes part in the search and may be the
        `worst_plant`, as "worst found", but is in none of the means.
    amplification_bound_db : float or None
        With the amplification filter, the proved bound on the running RMS over that without adaptation, in dB.
    running_amplification_db : float
        The largest such ratio that was observed, in the short and the long runs.
    filter : AmplificationFilter or None
        With `max_amplification`, the filter that goes with this design. It is the same for every δ and learner, and
        its weight is given as numbers.
    allowances : tuple
        With `max_amplification`, what other bounds would give, for the design by which the filter was chosen: a named
        tuple of `amplification_bound_db`, `gamma`, `beta`, `learner`, `mean_std_after` and `mean_std_settled`.
    requirements : tuple
        For each of the study's: a named tuple of `name`, `worst` value, `margin_db` and `passed`.
    orders : tuple
        With a rotation, the orders that are learnt and those that should be: a named tuple of `order`, `is_learnt` and
        `gain_db`, which is what it gains or would gain at the speed where that is most.
    unmet : list of str
        The names of those that no design was found to meet along with the others, the furthest first.

    Examples
    --------
    Put a recommendation into the study, to run, save or export it:

    >>> from dataclasses import replace
    >>> from pipeline import load_study, tune
    >>> study = replace(load_study(), delta=[3e-4], duration=2, switch_on=1, samples=8)
    >>> (best,) = tune(study, progress=False)
    >>> tuned = replace(study, name="tuned", learner=best.learner, beta=[best.beta])
    >>> tuned.certify()[0].certifies(best.beta)
    True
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
    long_duration: float = math.nan
    long_samples: int = 0
    long_mean_std_after: float = math.nan
    long_worst_plant_std_after: float = math.nan
    decays: bool = False
    advice: str | None = None
    mean_std_settled: float = math.nan
    long_mean_std_settled: float = math.nan
    floor_std: float = math.nan
    amplification_db: float = math.nan
    amplification_hz: float = math.nan
    cause: str | None = None
    lengths: tuple[Length, ...] = ()
    mean_std_performance: float = math.nan
    baseline_mean_std_performance: float = math.nan
    long_mean_std_performance: float = math.nan
    performance_ratios: tuple[float, ...] = ()
    actuator_saturation: float = 0.0
    worst_found_std_after: float = math.nan
    amplification_bound_db: float | None = None
    running_amplification_db: float = math.nan
    filter: AmplificationFilter | None = None
    allowances: tuple[Allowance, ...] = ()
    requirements: tuple[Achieved, ...] = ()
    orders: tuple[OrderWorth, ...] = ()
    step_costs: tuple[StepCost | None, ...] = ()

    def __repr__(self) -> str:
        limits = f"delta={self.delta:g}, beta_star={limit(self.beta_star)}, beta={self.beta}"
        figures = f"mean_std_after={self.mean_std_after:.4g}, degrades={self.degrades}"
        return f"Recommendation({limits}, learner={self.learner!r}, {figures})"

    @property
    def attenuation_db(self) -> float:
        """How far `mean_std_after` is below the baseline's, in dB."""
        return decibels_between(self.baseline_mean_std_after, self.mean_std_after)

    @property
    def unmet(self) -> list[str]:
        """The names of the requirements that stand in the way."""
        return [each.name for each in sorted(self.requirements, key=lambda each: each.margin_db) if not each.passed]

    @property
    def degrades(self) -> bool:
        """Whether rejection is worse in the long runs. `decays` is the same, although it sounds like good news."""
        return self.decays
