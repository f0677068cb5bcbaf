"""Cut samples into blocks, by the work that they take. The rows do not depend on where the cuts fall."""

import math
from collections.abc import Callable, Iterator, Sequence

from afdr_core import Learner
from afdr_core.controller.learners.rule import built_in_rule, is_built_in
from afdr_core.support.jit.lanes import LANES
from pipeline.plan.plan import Plan

# How long a task is meant to take. A worker that is killed loses that much work.
_FEW_CORES_SECONDS = 2.0
_SECONDS_PER_CORE = 0.01  # on a large cluster
_LONGEST_SECONDS = 60.0
_SHORTEST_SECONDS = 0.05
# A task returns at most so many rows for each second that it is meant to take, and so many in all.
_ROWS_PER_SECOND, _MOST_ROWS = 50_000, 1_000_000
_BATCH_BYTES = 8 * 2**20
# Rough rates, which need only be right to within a few times.
_KERNEL_OPERATIONS_PER_SECOND = 2e10
_PLAIN_SECONDS_PER_STEP = 1e-4
_SECONDS_PER_PLANT = 0.01
_FEW_PLANTS = 64
_LONGEST_ROUND = 10.0  # seconds, of a task that fills the lanes on each of many plants


def blocks(
    plan: Plan, stretches: Sequence[range], count_cores: Callable[[], int], lifetime: float = math.inf
) -> Iterator[range]:
    """Cut `stretches` into tasks: large ones first, and smaller ones at the end, so that all cores finish together.

    Tasks lengthen as the cluster grows, so that the scheduler sees at most one or two hundred a second. They stay
    well within a worker's `lifetime`, since the one that is under way when it retires is lost.
    """
    deltas, _, arms = plan.grid.shape
    left = sum(map(len, stretches))
    seconds = deltas * arms * sum(seconds_per_run(plan, learner) for learner in plan.learners.values())
    # An empty lane costs as much as a full one, so fill them all, unless that would leave cores idle.
    is_compiled = all(map(is_built_in, plan.learners.values()))
    plants, filling, total = len(plan.loops), LANES // math.gcd(LANES, deltas), left
    if plants <= _FEW_PLANTS:
        filling *= plants
    elif plants * (filling * seconds + _SECONDS_PER_PLANT) <= min(_LONGEST_ROUND, lifetime / 20):
        seconds, filling = seconds + _SECONDS_PER_PLANT / filling, filling * plants
    else:  # each sample has a set-up and a group of lanes to itself
        seconds = seconds * max(LANES / deltas, 1) + _SECONDS_PER_PLANT
    for stretch in stretches:
        while stretch:
            cores = count_cores()
            longest, share = min(task_seconds(cores), lifetime / 20), math.ceil(total / cores)
            shortest = max(_SHORTEST_SECONDS, min(_SECONDS_PER_CORE * cores, longest) / 2)
            largest = min(longest / seconds, min(_ROWS_PER_SECOND * longest, _MOST_ROWS) / len(plan.grid.cells))
            size = min(max(left / (2 * cores), min(shortest / seconds, share)), largest)
            unit = min(filling, max(share, LANES // deltas)) if is_compiled else 1
            block = stretch[: unit * math.ceil(size / unit)]
            stretch, left = stretch[len(block) :], left - len(block)
            yield block


def task_seconds(cores: int) -> float:
    """Return how long a task is meant to take on a cluster of this size."""
    return min(max(_FEW_CORES_SECONDS, _SECONDS_PER_CORE * cores), _LONGEST_SECONDS)


def seconds_per_run(plan: Plan, learner: Learner) -> float:
    """Estimate the time of one run, from a count of its arithmetic."""
    if not is_built_in(learner):
        return plan.steps * _PLAIN_SECONDS_PER_STEP
    loop, rule = plan.loop, built_in_rule(learner)
    in_the_loop = loop.M.states * (loop.M.inputs + loop.M.outputs)
    in_the_regressors = loop.T.states * loop.n_r * loop.n_s * (3 + loop.n_y)
    in_the_learner = rule.operations(rule.sizes(loop)).multiplications
    unshared_steps = plan.steps if rule.knows_beta else plan.steps - plan.setup.switch_on
    return unshared_steps * (in_the_loop + in_the_regressors + in_the_learner) / _KERNEL_OPERATIONS_PER_SECOND


def split(indices: range, size: int) -> Iterator[range]:
    """Yield pieces of at most `size` consecutive samples."""
    return (indices[start : start + size] for start in range(0, len(indices), size))


def batches(plan: Plan, block: range) -> Iterator[range]:
    """Split a block so that the signals and matrices that a worker holds at once stay small."""
    sampler = plan.sampler
    numbers = math.prod(sampler.shape) + 3 * sampler.family.states**2
    size = max(1, _BATCH_BYTES // (8 * numbers * LANES)) * LANES
    every_plant = LANES * len(plan.loops)  # the samples of one plant share the lanes
    return split(block, size // every_plant * every_plant or min(every_plant, 8 * size))
