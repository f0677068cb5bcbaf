"""Constrained least squares in SIMD lanes."""

from typing import NamedTuple

import numpy as np

from afdr_core.controller.learners.constrained_rls import INSIDE
from afdr_core.controller.learners.protocol import required
from afdr_core.controller.learners.rls import WINDUP_LIMIT
from afdr_core.controller.learners.rule import BuiltInRule
from afdr_core.simulation.kernel.rules.protocol import Start, learn
from afdr_core.simulation.kernel.vectors import add_dot, apply, copy
from afdr_core.support.jit.arrays import Block, scratch_like
from afdr_core.support.jit.compilation import implements, inlined
from afdr_core.support.jit.lanes import any_lane, broadcast, fma, larger, where


class Projected(NamedTuple):
    """Constrained least squares on the cost ζᵀRζ + 2gᵀζ. `g` has the shape of Θ."""

    R: Block
    g: Block
    forgetting: float
    floor: float
    radius: float
    iterations: int


def start(rule: BuiltInRule, run: Start) -> Projected:
    learner = rule.settings
    P0, n = float(required(learner.initial_covariance, "initial_covariance")), run.n.size
    return Projected(
        R=run.arena.take(n, n, initial=np.eye(n) / P0),
        g=run.arena.take(run.n.n_r, run.n.width),
        forgetting=float(learner.forgetting),
        floor=1 / (WINDUP_LIMIT * P0),
        radius=INSIDE * run.beta,
        iterations=int(learner.iterations),
    )


@implements(learn)
def _learn(state: Projected, regressors: Block, targets: Block, zeta: Block, window: Block, wanted: Block) -> None:
    R, g, forgetting, floor, radius, iterations = state
    width, curvature = len(g[0]), floor
    for i in range(len(zeta)):
        row_sum = 0.0
        for j in range(len(zeta)):
            entry = forgetting * R[i, j]
            for o in range(len(targets)):
                entry = fma(regressors[o, i], regressors[o, j], entry)
            R[i, j] = entry
            row_sum += abs(entry)
        curvature = larger(row_sum, curvature)
        entry = forgetting * g[i // width, i % width]
        for o in range(len(targets)):
            entry = fma(regressors[o, i], targets[o], entry)
        g[i // width, i % width] = entry

    step = -1.0 / curvature
    previous, ahead, row = scratch_like(zeta), scratch_like(zeta), scratch_like(g[0])
    copy(zeta, previous)
    for iteration in range(iterations):
        for i in range(len(zeta)):
            ahead[i] = fma(iteration / (iteration + 3), zeta[i] - previous[i], zeta[i])
            previous[i] = zeta[i]
        for r in range(len(g)):
            for j in range(width):
                row[j] = fma(step, add_dot(g[r, j], R[r * width + j], ahead, 0), ahead[r * width + j])
            _project(row, radius)
            for j in range(width):
                zeta[r * width + j] = row[j]
    apply(zeta, window, wanted)


@inlined
def _project(row: Block, radius: float) -> None:
    """Project on the ℓ1 ball by Michelot's iteration, which needs no sort and ends within len(row) passes."""
    threshold = broadcast(0.0)
    while True:
        total = count = broadcast(0.0)
        for j in range(len(row)):
            total += where(abs(row[j]) > threshold, abs(row[j]), 0.0)
            count += where(abs(row[j]) > threshold, 1.0, 0.0)
        candidate = (total - radius) / count
        if not any_lane(candidate > threshold):
            break
        threshold = larger(candidate, threshold)
    for j in range(len(row)):
        row[j] = larger(row[j] - threshold, 0.0) - larger(-row[j] - threshold, 0.0)
