"""The `Plan`: a study, checked and resolved into all the numbers that decide its rows. Workers receive this."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from afdr_core import Certificate, Fixed, InputError, Learner
from afdr_core.certification.certificate import lowest_limit
from afdr_core.controller.filters import catalogue as filters
from afdr_core.controller.filters.safety_filter import FilterContext, SafetyFilter
from afdr_core.controller.learners.rule import rule_of
from afdr_core.controller.learners.signal_powers import SignalPowers
from afdr_core.model import actuator as actuators
from afdr_core.model import disturbance as disturbances
from afdr_core.model import true_plants
from afdr_core.model import uncertainty as families
from afdr_core.model.interconnection import loop_of
from afdr_core.model.jitter import with_jitter
from afdr_core.model.measured import MeasuredError, measured_errors
from afdr_core.model.sensor import with_sensor
from afdr_core.model.true_plants import LoopSet
from afdr_core.model.uncertainty import Distribution
from afdr_core.simulation.outcome import BASELINE, Setup, first_step_from, output_scale, simulated
from afdr_core.simulation.sampling import Sampler, Scenario
from afdr_core.simulation.simulators import Simulators
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_label, check_number, real_array, under
from afdr_core.support.keys import checked
from afdr_core.trusted.loop import Loop
from pipeline.plan.scenarios import check_orders, scenarios_of
from pipeline.study.requirements import Requirement, meters_for
from pipeline.study.settings import CELL_LIMIT, RUN_LIMIT, Settings, Stated

# ---- The cells, and the numbering of the runs ----


class Cell(NamedTuple):
    """One combination of δ, learner and arm, as it is stored: β is 0 for the baseline and inf if unfiltered."""

    delta: float
    learner: str
    arm: str
    beta: float


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells run through δ, then learner, then arm: the baseline, each β as listed, and the unfiltered loop.

    A run's id is sample · len(cells) + the index of its cell, so it stays the same as samples are added.
    """

    deltas: Sequence[float]
    learners: Sequence[str]
    betas: Array  # a row per δ

    @cached_property
    def arms(self) -> Array:
        """Each δ's β values as the simulators take them, between `BASELINE` and infinity."""
        return np.pad(self.betas, ((0, 0), (1, 1)), constant_values=(BASELINE, math.inf))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of δ values, learners and arms."""
        return len(self.deltas), len(self.learners), self.arms.shape[1]

    @cached_property
    def cells(self) -> list[Cell]:
        """All cells, in the order of their runs."""
        names = ["baseline", *["filtered"] * self.betas.shape[1], "unfiltered"]
        return [
            Cell(delta=delta, learner=learner, arm=arm, beta=max(beta, 0.0))
            for delta, row in zip(self.deltas, self.arms.tolist(), strict=True)
            for learner in self.learners
            for arm, beta in zip(names, row, strict=True)
        ]

    def baseline_of(self, cell: int) -> int:
        """Return the index of the cell that has the same δ and learner, and no adaptation."""
        return cell - cell % self.arms.shape[1]

    def run_id(self, sample: Any, cell: Any) -> Any:
        return sample * len(self.cells) + cell


# ---- The plan ----


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    stated: Stated
    setup: Setup
    loops: LoopSet
    sampler: Sampler
    learners: dict[str, Learner]
    grid: Grid
    betas_are_fractions: bool
    measured: list[MeasuredError]
    requirements: Sequence[Requirement]
    has_scenarios: bool  # as against one `disturbance`

    @property
    def loop(self) -> Loop:
        """The nominal loop that is proved. The one in `setup`, which is simulated, may also have the input e."""
        return self.loops.nominal

    @property
    def proved_loops(self) -> LoopSet:
        """The loops in which s is what the safety filter goes by, which need not be the learner's input."""
        return self.setup.safety_filter.proved_loops(self.loops)

    @property
    def can_saturate(self) -> bool:
        """Whether the actuator has limits, which no proof covers."""
        return self.setup.actuator is not None and self.setup.actuator.has_limits

    @property
    def is_quantised(self) -> bool:
        """Whether a sensor or the actuator rounds to a `step`."""
        return self.loops.quantiser is not None or self.loops.sensor_step is not None

    @property
    def pairs(self) -> int:
        """The number of samples after which every plant has met every scenario."""
        return len(self.loops) * len(self.sampler.scenarios)

    @property
    def steps(self) -> int:
        """The length of a run."""
        return self.sampler.shape[0]

    @cached_property
    def certificates(self) -> list[Certificate]:
        """One per δ."""
        is_time_varying = self.sampler.family.is_time_varying
        certify = self.setup.safety_filter.certify_and_search
        return [certify(self.loops, delta, is_time_varying) for delta in self.grid.deltas]

    @cached_property
    def simulators(self) -> Simulators:
        return Simulators(self.setup, self.loops)

    def with_filter(self, safety_filter: SafetyFilter) -> "Plan":
        """Return the plan with another filter. The two share the set-up of their loops."""
        plan = replace(self, setup=replace(self.setup, safety_filter=safety_filter))
        vars(plan)["simulators"] = self.simulators.with_setup(plan.setup)
        return plan

    def prepared(self) -> "Plan":
        """Do the set-up now, so that every worker gets the same numbers and none repeats the work."""
        self.simulators.prepare()
        for beta in np.unique(self.grid.betas).tolist():
            self.setup.safety_filter.prepare(beta)
        return self


# ---- From a study to its plan ----

_LEARNER_LIMIT = 100
_STRETCH = 2**16  # steps


def make_plan(study: Settings) -> Plan:
    """Resolve `study`, or raise an InputError whose key is the name of one of its fields."""
    loop = loop_of(study.loop)
    stated = checked(Stated, study)
    steps = _steps(stated, loop)

    has_delta = isinstance(study.uncertainty, Fixed) if study.delta is None else bool(_axis(study.delta, "delta").any())
    with under("uncertainty"):
        family = families.validated(study.uncertainty, (loop.n_q, loop.n_u), loop.dt, is_used=has_delta)
    scenarios, loop = scenarios_of(study, loop, steps)
    with under("requirements"):
        meters = meters_for(study.requirements, loop, stated.duration - stated.switch_on)
    with under("true_plants"):
        loops = true_plants.validated(study.true_plants, loop, stated.seed)
    with under("box"):
        loops = true_plants.with_box_to_search(loops, study.box)
    with under("measured"):
        measured = measured_errors(study.measured, loop)
    with under("actuator"):
        actuator = actuators.validated(study.actuator, loops)
    loops = with_jitter(with_sensor(actuators.with_quantiser(loops, actuator), study.sensor), stated.jitter)
    deltas = _deltas(study, family)
    safety_filter = filters.validated(study.filter, FilterContext(loops, deltas, measured))
    sampler = Sampler(family=family, scenarios=scenarios, seed=stated.seed, plants=len(loops))
    setup = Setup(
        simulated(loops, actuator).nominal,
        safety_filter,
        stated,
        output_scale=max(output_scale(loop, _one_record(each)) for each in scenarios),
        actuator=actuator,
        sensor_step=loops.sensor_step,
        meters=meters,
    )
    learners = _learners(study, signal_powers(setup, sampler), scenarios)
    betas = _betas(study, safety_filter, loops, deltas, family.is_time_varying)
    grid = Grid(deltas=deltas, learners=list(learners), betas=betas)
    if (cells := math.prod(grid.shape)) > CELL_LIMIT:
        raise InputError(f"makes {cells:,} cells; the limit is {CELL_LIMIT:,}, so use a coarser grid", "beta")
    if (runs := cells * stated.samples) > RUN_LIMIT:
        raise InputError(f"makes {runs:,} runs; the limit is {RUN_LIMIT:,}, so ask for fewer", "samples")

    return Plan(
        stated=stated,
        setup=setup,
        loops=loops,
        sampler=sampler,
        learners=learners,
        grid=grid,
        betas_are_fractions=study.beta_fractions is not None,
        measured=measured,
        requirements=list(study.requirements),
        has_scenarios=study.scenarios is not None,
    )


def signal_powers(setup: Setup, sampler: Sampler) -> SignalPowers:
    """Return the powers of the nominal loop's signals, as a mean over the scenarios."""
    (steps, channels), share = sampler.shape, 1 / math.sqrt(len(sampler.scenarios))

    def parts() -> Iterator[Array]:
        for each in sampler.disturbances:
            yield from (share * part for part in disturbances.power_parts(each, channels, steps, setup.loop.dt))

    return SignalPowers(
        setup.loop, setup.safety_filter, parts, lambda: [each.turns(slice(None)) for each in sampler.scenarios]
    )


def _one_record(scenario: Scenario) -> Iterator[Array]:
    """Yield the stretches of a disturbance that is the same for every seed."""
    return (each[0] for each in scenario.records(0, [0], _STRETCH))


def _steps(stated: Stated, loop: Loop) -> int:
    """Return the length of a run, which must go on after the switch-on."""
    dt, most = loop.dt, limits.STEPS // loop.n_d
    check_number(stated.duration, "duration", least=dt)
    if stated.duration / dt >= most:
        raise InputError(f"takes {stated.duration / dt:.3g} steps; the limit is {most:,}, so shorten it", "duration")
    steps = round(stated.duration / dt) + 1
    if first_step_from(min(stated.switch_on, stated.duration), dt) >= steps - 1:
        raise InputError(
            f"{stated.switch_on:g} s is at or past the end of the run, {stated.duration:g} s; "
            "switch on earlier, or raise duration",
            "switch_on",
        )
    return steps


def _learners(study: Settings, powers: SignalPowers, scenarios: Sequence[Scenario]) -> dict[str, Learner]:
    several = isinstance(study.learner, Sequence) and not hasattr(study.learner, "start")
    given: Any = study.learner if several else [study.learner]
    if not 1 <= len(given) <= _LEARNER_LIMIT:
        raise InputError(f"lists {len(given)} learners; give from 1 to the limit of {_LEARNER_LIMIT}", "learner")
    kinds = [rule_of(each).kind for each in given]
    learners: dict[str, Learner] = {}
    for index, (learner, kind) in enumerate(zip(given, kinds, strict=True)):
        with under("learner", index) if several else under("learner"):
            rule_of(learner).theta_shape(powers.loop.n_r, powers.loop.n_s)
            check_orders(rule_of(learner).basis.orders, scenarios)
            numbered = f"{kind}-{kinds[: index + 1].count(kind)}" if kinds.count(kind) > 1 else str(kind)
            name = getattr(learner, "name", None) or numbered
            check_label(name, "name")
            if name in learners:
                raise InputError(f"another learner is called {name!r}; give each its own name", "name")
            learners[name] = rule_of(learner).with_defaults(powers)
    return learners


def _deltas(study: Settings, family: Distribution) -> list[float]:
    if study.delta is not None:
        return _axis(study.delta, "delta").tolist()
    if family.own_norm is not None:
        return [family.own_norm]
    if study.true_plants is not None or study.measured is not None:
        return [0.0]
    raise InputError("is missing; list the bounds on ‖Δ‖ to try, such as [0, 1e-3]", "delta")


def _betas(
    study: Settings, safety_filter: SafetyFilter, loops: LoopSet, deltas: list[float], time_varying: bool
) -> Array:
    if (study.beta is None) == (study.beta_fractions is None):
        raise InputError("give either beta or beta_fractions", "beta")
    if study.beta is not None:
        rows = real_array(study.beta, "beta")
        if rows.ndim < 2:
            return np.broadcast_to(_axis(rows, "beta"), (len(deltas), rows.size))
        if len(rows) != len(deltas):
            raise InputError(f"has {len(rows)} rows; give one list, or one per δ ({len(deltas)})", "beta")
        return np.array([_axis(row, "beta", index) for index, row in enumerate(rows)])
    fractions = _axis(study.beta_fractions, "beta_fractions")
    certificates = [safety_filter.certify(loops, delta, time_varying) for delta in deltas]
    if unstable := [each.name for each in certificates[0].measured if not each.beta_limit]:
        problem = f"the limit on the measured {unstable[0]!r} is 0, so fractions of it cannot be used"
        raise InputError(f"{problem}; check that unit and the controller, or leave the unit out", "beta_fractions")
    stars = np.array([lowest_limit(each) for each in certificates])
    if not stars.all() or np.isinf(stars).all():
        problem = "infinite at every δ"
        if not stars.all():
            edge = safety_filter.largest_delta(loops, 0, time_varying, lti=False)
            problem = f"0 at δ = {deltas[np.argmin(stars)]:g}"
            problem += ", under this jitter" if edge is None else f" (nothing is certified from δ = {edge:.4g} on)"
        advice = "list the values of β themselves, or change δ"
        raise InputError(f"β* is {problem}, so fractions of it cannot be used; {advice}", "beta_fractions")
    # Where there is no limit, at δ = 0, the largest finite one stands in.
    return np.outer(np.minimum(stars, stars[np.isfinite(stars)].max()), fractions)


def _axis(values: ArrayLike | None, *key: str | int) -> Array:
    axis = np.atleast_1d(real_array(values, *key)) + 0.0  # the sum turns -0.0 into 0.0
    if axis.ndim != 1 or not 1 <= len(axis) <= CELL_LIMIT:
        raise InputError(f"give a list of 1 to {CELL_LIMIT:,} numbers", *key)
    if axis.min() < 0:
        raise InputError(f"{axis.min():g} is negative; a bound on a norm must be at least 0", *key)
    distinct, counts = np.unique(axis, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"lists {distinct[counts.argmax()]:g} twice; remove one", *key)
    return axis
