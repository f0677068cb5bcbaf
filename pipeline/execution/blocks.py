"""Cut samples into blocks, by the work that they take. The rows do not depend on where the cuts fall."""

import math
from collections.abc import Iterator, Sequence

from afdr_core import Learner
from afdr_core.controller.learners.catalogue import kind_of
from afdr_core.simulation.kernel.lanes import LANES
from pipeline.plan.plan import Plan

_LONGEST_SECONDS = 2.0  # also the most that one killed worker loses
_SHORTEST_SECONDS = 0.05
_MOST_ROWS = 100_000
_BATCH_BYTES = 8 * 2**20
# Rough rates, which need only be right to within a few times.
_KERNEL_OPERATIONS_PER_SECOND = 2e10
_PLAIN_SECONDS_PER_STEP = 1e-4
_SECONDS_PER_PLANT = 0.01
_FEW_PLANTS = 64


def blocks(plan: Plan, stretches: Sequence[range], cores: int) -> Iterator[range]:
    """Cut `stretches` into tasks: large ones first, and smaller ones at the end, so that all cores finish together."""
    deltas, _, arms = plan.grid.shape
    left = sum(map(len, stretches))
    seconds = deltas * arms * sum(seconds_per_run(plan, learner) for learner in plan.learners.values())
    plants = len(plan.loops)
    if plants > _FEW_PLANTS:  # each sample then has a set-up and a group of lanes to itself
        seconds = seconds * max(LANES / deltas, 1) + _SECONDS_PER_PLANT
    largest = min(_LONGEST_SECONDS / seconds, _MOST_ROWS / len(plan.grid.cells))
    smallest = min(_SHORTEST_SECONDS / seconds, math.ceil(left / cores))
    # An empty lane costs as much as a full one, so fill them all, unless that would leave cores idle.
    is_compiled = all(map(kind_of, plan.learners.values()))
    filling = LANES // math.gcd(LANES, deltas) * (plants if plants <= _FEW_PLANTS else 1)
    unit = min(filling, max(math.ceil(left / cores), LANES // deltas)) if is_compiled else 1
    for stretch in stretches:
        while stretch:
            size = unit * math.ceil(min(max(left / (2 * cores), smallest), largest) / unit)
            block, stretch = stretch[:size], stretch[size:]
            left -= len(block)
            yield block


def seconds_per_run(plan: Plan, learner: Learner) -> float:
    """Estimate the time of one run, from a count of its arithmetic."""
    if (kind := kind_of(learner)) is None:
        return plan.steps * _PLAIN_SECONDS_PER_STEP
    loop = plan.loop
    in_the_loop = loop.M.states * (loop.M.inputs + loop.M.outputs)
    in_the_regressors = loop.T.states * loop.n_r * loop.n_y * (3 + loop.n_y)
    in_the_learner = kind.operations(learner, loop.n_r * loop.n_y * learner.taps, loop.n_y)
    unshared_steps = plan.steps if kind.knows_beta else plan.steps - plan.setup.switch_on
    return unshared_steps * (in_the_loop + in_the_regressors + in_the_learner) / _KERNEL_OPERATIONS_PER_SECOND


def split(indices: range, size: int) -> Iterator[range]:
    """Yield pieces of at most `size` consecutive samples."""
    return (indices[start : start + size] for start in range(0, len(indices), size))


def batches(plan: Plan, block: range) -> Iterator[range]:
    """Split a block so that the signals and matrices that a worker holds at once stay small."""
    sampler = plan.sampler
    numbers = sampler.signal.size + 3 * sampler.family.states**2
    size = max(1, _BATCH_BYTES // (8 * numbers * LANES)) * LANES
    every_plant = LANES * len(plan.loops)  # the samples of one plant share the lanes
    return split(block, size // every_plant * every_plant or min(every_plant, 8 * size))
