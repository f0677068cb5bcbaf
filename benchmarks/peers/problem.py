"""The plain arrays that the peers start from. They are handed these, and the samples, free of charge."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from afdr_core import EnergyFilter, System
from afdr_core.heuristics.delay_lines import has_long_delay_line
from afdr_core.simulation.kernel.forms import modal_form
from afdr_core.simulation.sampling import Samples
from afdr_core.support.checks import Array
from afdr_core.trusted.state_space import state_matrix
from pipeline.plan.plan import Plan


@dataclass(frozen=True, eq=False)
class Problem:
    """One plant's `loop`, from (q, r, d) to (u, y), and the model's `T`. Both are block diagonal, or a delay line."""

    loop: System
    T: System
    learner: Any
    weight: System | None  # the energy filter's; None for the peak filter
    fading: float
    switch_on: int
    betas: tuple[float, ...]  # of the arms, of which the first may be the baseline
    is_exact: bool  # the plant is the model and there is no Δ, so all arms have the same ŵ
    from_d: System | None  # to (y, x), in feedforward


class Cases(NamedTuple):
    """One row per sample and δ. At δ = 0, Δ has no states."""

    A: Array
    B: Array
    C: Array
    d: Array
    threshold: Array

    def take(self, rows: slice) -> "Cases":
        return Cases(*(each[rows] for each in self))


class Job(NamedTuple):
    """Cases that can run in one batch. `places` are their sample and their δ."""

    problem: Problem
    cases: Cases
    places: tuple[Array, Array]

    def share(self, fraction: float) -> "Job":
        first = slice(max(round(fraction * len(self.cases.d)), 1))
        return Job(self.problem, self.cases.take(first), (self.places[0][first], self.places[1][first]))


def jobs_of(plan: Plan, samples: Samples, arms: Array) -> list[Job]:
    """Make a job for each plant without Δ, and another for it with Δ."""
    if (arms != arms[0]).any():
        raise ValueError("the peers need the same β values at every δ")
    (learner,), safety_filter, deltas = plan.learners.values(), plan.setup.safety_filter, np.array(plan.grid.deltas)
    is_energy = isinstance(safety_filter.settings, EnergyFilter)
    common = Problem(
        loop=plan.loop.T,
        T=_cheap(plan.loop.T),
        learner=learner,
        weight=_cheap(safety_filter.weight) if is_energy else None,
        fading=getattr(safety_filter, "fading", 1.0),
        switch_on=plan.setup.switch_on,
        betas=tuple(arms[0].tolist()),
        is_exact=False,
        from_d=plan.loop.path("d", "measured") if plan.loop.n_x else None,
    )
    jobs = []
    for plant, has_delta in np.ndindex(len(plan.loops), 2):
        sample, level = np.nonzero((samples.plants == plant)[:, None] & ((deltas > 0) == has_delta))
        if len(sample):
            loop = _cheap(plan.loops[plant].without_estimator())
            problem = replace(common, loop=loop, is_exact=plan.loops.plants is None and not has_delta)
            A, B, C = samples.shapes.take(sample)
            states, gains = slice(None if has_delta else 0), samples.radii[sample] * deltas[level]
            cases = Cases(
                A=A[:, states, states],
                B=B[:, states],
                C=gains[:, None, None] * C[:, :, states],
                d=samples.d[sample % len(samples.d)],
                threshold=plan.setup.threshold(samples.peaks())[sample],
            )
            jobs.append(Job(problem, cases, (sample, level)))
    return jobs


def _cheap(system: System) -> System:
    return system if has_long_delay_line(state_matrix(system)) else modal_form(system).system
