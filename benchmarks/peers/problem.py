"""The plain arrays that the peers start from. They are handed these, and the samples, free of charge."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afdr_core import RLS, System
from afdr_core.model.interconnection import channels
from afdr_core.simulation.kernel.modal import modal_form
from afdr_core.simulation.sampling import Samples
from afdr_core.support.checks import Array
from pipeline.plan.plan import Plan


@dataclass(frozen=True, eq=False)
class Problem:
    """M in two halves, (q, d) and r to (u, ŵ, y), in block-diagonal form, and an RLS without forgetting."""

    inner: System
    outer: System
    n_u: int
    n_y: int
    taps: int
    P0: float
    switch_on: int


class Cases(NamedTuple):
    """One row per sample and δ."""

    A: Array
    B: Array
    C: Array
    d: Array
    threshold: Array


def problem_of(plan: Plan) -> Problem:
    loop, (learner,) = plan.loop, plan.learners.values()
    if not isinstance(learner, RLS) or learner.forgetting != 1 or learner.initial_covariance is None:
        raise ValueError("the peers implement RLS without forgetting only")
    inner = modal_form(loop.M[:, np.r_[channels(loop, "q"), channels(loop, "d")]]).system
    outer = modal_form(loop.M[:, channels(loop, "r")]).system
    return Problem(inner, outer, loop.n_u, loop.n_y, learner.taps, learner.initial_covariance, plan.setup.switch_on)


def cases_of(plan: Plan, samples: Samples) -> Cases:
    sample, level = np.divmod(np.arange(len(samples) * len(plan.grid.deltas)), len(plan.grid.deltas))
    gains = samples.radii[sample] * np.array(plan.grid.deltas)[level]
    A, B, C = (matrix[sample] for matrix in samples.shapes)
    threshold = plan.setup.divergence_ratio * samples.peaks()[sample]
    return Cases(A, B, gains[:, None, None] * C, samples.d[sample % len(samples.d)], threshold)
