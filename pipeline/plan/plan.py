"""Check a study, and resolve it into the numbers that its runs need."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from afdr_core import (
    Certificate,
    Fixed,
    InputError,
    Interconnection,
    Learner,
    TimeVarying,
    certify,
    largest_delta,
)
from afdr_core.controller.learners.defaults import with_defaults
from afdr_core.controller.learners.protocol import theta_shape
from afdr_core.model import disturbance as disturbances
from afdr_core.model import uncertainty
from afdr_core.simulation.kernel.learners import COMPILED
from afdr_core.simulation.kernel.simulator import Simulator
from afdr_core.simulation.outcome import first_step_from
from afdr_core.simulation.plain_loop import PlainSimulator
from afdr_core.simulation.sampling import Sampler
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_count, check_number, real_array, under
from pipeline.plan.grid import Grid

if TYPE_CHECKING:
    from pipeline.api.study import Study

RUN_LIMIT = 1_000_000_000
CELL_LIMIT = 100_000
_LABEL_LIMIT = 200


@dataclass(frozen=True, eq=False)
class Plan:
    """All that decides the rows of a study, whatever the number of samples. Workers receive this."""

    loop: Interconnection
    sampler: Sampler
    learners: dict[str, Learner]
    grid: Grid
    switch_on: int
    divergence_ratio: float

    @property
    def steps(self) -> int:
        """The length of a run."""
        return len(self.sampler.signal)

    @cached_property
    def certificates(self) -> list[Certificate]:
        """One per δ."""
        time_varying = isinstance(self.sampler.family, TimeVarying)
        return [certify(self.loop, delta, time_varying=time_varying) for delta in self.grid.deltas]

    def simulator(self, learner: Learner) -> Simulator | PlainSimulator:
        """Return the compiled loop for a built-in learner, and the plain one for any other."""
        if type(learner) in COMPILED:  # not isinstance: a subclass may have changed the rule
            return self._compiled
        return PlainSimulator(self.loop, self.switch_on, self.divergence_ratio)

    def prepared(self) -> "Plan":
        """Do the set-up now, so that every worker gets the same numbers and none repeats the work."""
        _ = self._compiled
        return self

    @cached_property
    def _compiled(self) -> Simulator:
        return Simulator(self.loop, self.switch_on, self.divergence_ratio)


def make_plan(study: "Study") -> Plan:
    """Resolve `study`, or raise an InputError whose key is the name of one of its fields."""
    loop = study.loop
    if not isinstance(loop, Interconnection):
        raise InputError(f"got a {type(loop).__name__}; build one with interconnect(plant, controller)", "loop")
    _check_label(study.name, "name")
    if study.output_unit != "":
        _check_label(study.output_unit, "output_unit")
    check_count(study.seed, "seed", least=0, most=2**63 - 1)
    check_count(study.samples, "samples", most=RUN_LIMIT)
    check_number(study.divergence_ratio, "divergence_ratio", above=1)
    steps, switch_on = _timing(study)

    size, extent = (loop.n_q, loop.n_u), (loop.n_d, steps, loop.dt)
    with under("uncertainty"):
        family = uncertainty.fitted(study.uncertainty, size, loop.dt)
    with under("disturbance"):
        disturbance = disturbances.fitted(study.disturbance, *extent)
    learners = _learners(study, partial(disturbances.power_parts, disturbance, *extent))
    deltas = _deltas(study, family)
    grid = Grid(deltas, list(learners), _betas(study, deltas))
    if (cells := math.prod(grid.shape)) > CELL_LIMIT:
        raise InputError(f"makes {cells:,} cells; the limit is {CELL_LIMIT:,}, so use a coarser grid", "beta")
    if (runs := cells * int(study.samples)) > RUN_LIMIT:
        raise InputError(f"makes {runs:,} runs; the limit is {RUN_LIMIT:,}, so ask for fewer", "samples")
    signal = disturbances.repeatable_part(disturbance, *extent)
    sampler = Sampler(family, size, loop.dt, disturbance, signal, int(study.seed))
    return Plan(loop, sampler, learners, grid, switch_on, float(study.divergence_ratio))


def _check_label(label: Any, key: str) -> None:
    if not isinstance(label, str) or not label.strip() or len(label) > _LABEL_LIMIT:
        raise InputError(f"give text of 1 to {_LABEL_LIMIT} characters", key)
    if any(unicodedata.category(each) in ("Cc", "Cs", "Zl", "Zp") for each in label):
        raise InputError(f"got {label!r}; give one line of text, without control characters", key)


def _timing(study: "Study") -> tuple[int, int]:
    dt, most = study.loop.dt, limits.STEPS // study.loop.n_d
    check_number(study.duration, "duration", least=dt)
    if study.duration / dt >= most:
        raise InputError(f"takes {study.duration / dt:.3g} steps; the limit is {most:,}, so shorten it", "duration")
    steps = round(study.duration / dt) + 1
    check_number(study.switch_on, "switch_on", least=0)
    switch_on = first_step_from(min(study.switch_on, study.duration), dt)
    if switch_on >= steps - 1:
        raise InputError(
            f"{study.switch_on:g} s is at or past the end of the run, {study.duration:g} s; "
            "switch on earlier, or raise duration",
            "switch_on",
        )
    return steps, switch_on


def _learners(study: "Study", power_parts: Any) -> dict[str, Learner]:
    several = isinstance(study.learner, Sequence) and not hasattr(study.learner, "start")
    given: Any = study.learner if several else [study.learner]
    if not 1 <= len(given) <= 100:
        raise InputError(f"lists {len(given)} learners; give from 1 to the limit of 100", "learner")
    kinds = [getattr(each, "kind", None) if type(each) in COMPILED else type(each).__name__ for each in given]
    learners: dict[str, Learner] = {}
    for index, (learner, kind) in enumerate(zip(given, kinds, strict=True)):
        with under("learner", *[index] * several):
            theta_shape(learner, study.loop.n_r, study.loop.n_y)
            numbered = f"{kind}-{kinds[: index + 1].count(kind)}" if kinds.count(kind) > 1 else str(kind)
            name = getattr(learner, "name", None) or numbered
            _check_label(name, "name")
            if name in learners:
                raise InputError(f"another learner is called {name!r}; give each its own name", "name")
            learners[name] = with_defaults(learner, study.loop, power_parts)
    return learners


def _deltas(study: "Study", family: uncertainty.Family) -> list[float]:
    if study.delta is not None:
        return _axis(study.delta, "delta").tolist()
    if isinstance(family, Fixed):
        return [family._norm]
    raise InputError("is missing; list the bounds on ‖Δ‖ to try, such as [0, 1e-3]", "delta")


def _betas(study: "Study", deltas: list[float]) -> Array:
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
    stars = np.array([certify(study.loop, delta).beta_star for delta in deltas])
    if not stars.all() or np.isinf(stars).all():
        problem = "infinite at every δ"
        if not stars.all():
            problem = f"0 at δ = {deltas[np.argmin(stars)]:g} (and from {largest_delta(study.loop, 0):.4g} on)"
        raise InputError(f"β* is {problem}, so it has no fractions; list β itself, or change δ", "beta_fractions")
    # Where there is no limit, at δ = 0, the largest finite one stands in.
    return np.outer(np.minimum(stars, stars[np.isfinite(stars)].max()), fractions)


def _axis(values: Any, *key: str | int) -> Array:
    axis = np.atleast_1d(real_array(values, *key)) + 0.0  # the sum turns -0.0 into 0.0
    if axis.ndim != 1 or not 1 <= len(axis) <= CELL_LIMIT:
        raise InputError(f"give a list of 1 to {CELL_LIMIT:,} numbers", *key)
    if axis.min() < 0:
        raise InputError(f"{axis.min():g} is negative; a bound on a norm must be at least 0", *key)
    distinct, counts = np.unique(axis, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"lists {distinct[counts.argmax()]:g} twice; remove one", *key)
    return axis
