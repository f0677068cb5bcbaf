"""Try designs on the workers, without files."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from afdr_core import Learner
from afdr_core.certification.tolerance_box import WORST_FOUND, loops_at
from afdr_core.model.true_plants import PlantList
from afdr_core.simulation.outcome import BASELINE, Outcomes
from afdr_core.simulation.sampling import Sampler, Samples
from afdr_core.support.jit.lanes import LANES
from pipeline.execution.blocks import batches, split
from pipeline.execution.dispatch import Shared
from pipeline.execution.workers import Workers
from pipeline.plan.plan import Plan
from pipeline.study.requirements import is_relative, values_from

_LARGEST_BLOCK = 512  # samples
_LARGEST_LONG_BLOCK = 64  # since `batches` goes by the study's own length, and a long record takes 2 MB


class Draw(NamedTuple):
    """The first `samples` samples of a seed, over `length` times the study's duration."""

    samples: int
    seed: int
    length: int = 1


class Trials:
    def __init__(self, plan: Plan, workers: Workers) -> None:
        self.plants, self._workers, self._requirements = len(plan.loops), workers, plan.requirements
        self._shared = Shared(workers, _Task(plan))

    def run(self, learner: Learner, delta: float, betas: Sequence[float], draw: Draw) -> Outcomes:
        """Return statistics with a row per sample, and a column per β. The `readings` are the requirements' values."""
        requirements = self._requirements
        is_added = any(map(is_relative, requirements)) and betas[0] != BASELINE
        arms = (BASELINE,) * is_added + tuple(betas)
        runs = Outcomes.empty(draw.samples, len(arms), meters=len(requirements))
        requests = (
            _Request(block=block, draw=draw, learner=learner, delta=delta, betas=arms) for block in self._blocks(draw)
        )
        for request, found in self._shared.map(requests):
            for column, values in zip(runs, found, strict=True):
                column[request.block] = values
        runs = runs._replace(readings=values_from(requirements, runs.readings, runs.readings[:, :1]))
        return Outcomes._make(each[:, int(is_added) :] for each in runs)

    def _blocks(self, draw: Draw) -> Iterator[range]:
        """Split the samples into tasks. Those of one plant can share the lanes, so they stay together."""
        stride = self.plants if draw.samples >= 2 * self.plants else 1
        share = LANES * math.ceil(draw.samples / (self._workers.cores * LANES))
        size = min(share, _LARGEST_BLOCK if draw.length == 1 else _LARGEST_LONG_BLOCK)
        for first in range(stride):
            yield from split(range(first, draw.samples, stride), size)


class _Request(NamedTuple):
    block: range
    draw: Draw
    learner: Learner
    delta: float
    betas: tuple[float, ...]


@dataclass(frozen=True)
class _Task:
    plan: Plan

    def __call__(self, request: _Request) -> Outcomes:
        tables, simulators = [], self.plan.simulators
        for batch in batches(self.plan, request.block):
            samples = _drawn(self.plan.sampler, request.draw, batch)
            outcomes = simulators.sweep(samples, request.learner, [request.delta], np.array([request.betas]))
            tables.append([each[:, 0] for each in outcomes])
        return Outcomes._make(map(np.concatenate, zip(*tables, strict=True)))


@functools.lru_cache(maxsize=4)
def _drawn(sampler: Sampler, draw: Draw, batch: range) -> Samples:
    """Draw a batch of samples. They are cached, since the search tries a hundred designs on the same ones."""
    sampler = replace(sampler, seed=draw.seed)
    return (sampler.lengthened(draw.length) if draw.length > 1 else sampler).draw(batch)


def with_worst_plants(plan: Plan) -> Plan:
    """Put the worst plant that was found in a whole box, at each δ, in front of the study's own."""
    if plan.loops.whole_box is None or (plants := plan.loops.plants) is None:
        return plan
    worst = [each.worst_found for each in plan.certificates if each.worst_found and each.beta_star]
    found = dict.fromkeys(loops_at(plan.loops, each.parameters) for each in worst)
    if not (systems := [each.plants.systems[0] for each in found if each and each.plants]):
        return plan
    plants = PlantList(names=[WORST_FOUND] * len(systems) + plants.names, systems=systems + plants.systems)
    loops, sampler = replace(plan.loops, plants=plants, box=None), replace(plan.sampler, plants=len(plants.names))
    stated = replace(plan.stated, samples=plan.stated.samples + len(systems))
    searched = replace(plan, loops=loops, sampler=sampler, stated=stated)
    searched.simulators.prepare()
    return searched


def whole_rounds(plan: Plan, most: int, needs_every_plant: bool) -> int:
    """Return a number of samples, at most the study's, that gives each plant the same share if they all fit."""
    plants, scenarios = len(plan.loops), len(plan.sampler.scenarios)
    enough = most // plan.pairs * plan.pairs or most // plants * plants or (plants if needs_every_plant else most)
    return min(plan.stated.samples, max(enough, scenarios))
