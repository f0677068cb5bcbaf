"""Differential evolution over the Δ of one order, towards the one on which a design does worst."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution

from afdr_core import Learner
from afdr_core.model.families.family import coordinates, from_sections
from afdr_core.simulation.outcome import Outcomes
from afdr_core.simulation.sampling import Samples, Signals
from afdr_core.support.checks import Array
from pipeline.execution.blocks import batches
from pipeline.execution.dispatch import Shared
from pipeline.execution.workers import Workers
from pipeline.plan.plan import Plan
from pipeline.support.progress import counting_runs

SMALLEST_POPULATION = 8
_DECADES = 4  # below δ, in the search for the smallest δ


@dataclass(frozen=True, eq=False)
class Trial:
    """The workers' task: the cost of each of some points of the cube [-1, 1]ⁿ. Lower is worse for the loop."""

    plan: Plan
    plant: int
    learner: Learner
    beta: float
    delta: float
    order: int
    pole_radius: float
    smallest_delta: bool
    record: Array

    @property
    def dimension(self) -> int:
        return 1 + 4 * math.prod(self.plan.sampler.family.size) * math.ceil(self.order / 2)

    def samples(self, points: Array) -> Samples:
        """The first coordinate sets the norm. Reflection coefficients then cover every stable pair of poles."""
        k1, k2, b1, b2 = coordinates(points[:, 1:], self.plan.sampler.family.size, 4)
        if self.order % 2:
            k2[..., -1] = 0
        shapes = from_sections(b1, b2, self.pole_radius * k1 * (1 + k2), self.pole_radius**2 * k2, self.order)
        # The worst Δ is usually on the boundary, so half of the range maps there.
        shortfall = np.minimum(points[:, 0], 0)
        radii = 10 ** (_DECADES * shortfall) if self.smallest_delta else 1 + shortfall
        return Samples(shapes, radii, Signals(self.record), plants=np.full(len(points), self.plant))

    def __call__(self, piece: tuple[int, Array]) -> Array:
        _, points = piece  # its number only puts the results back in order
        simulator, costs = self.plan.simulators, []
        for batch in batches(self.plan, range(len(points))):
            samples = self.samples(points[batch.start : batch.stop])
            outcomes = simulator.sweep(samples, self.learner, [self.delta], np.array([[self.beta]]))
            costs.append(self._costs(Outcomes._make(map(np.ravel, outcomes)), samples))
        return np.concatenate(costs)

    def _costs(self, outcomes: Outcomes, samples: Samples) -> Array:
        """A run that survives stays under the threshold, so costs from -1 to 0. One that diverges costs less."""
        threshold = self.plan.setup.threshold(samples.peaks())
        # Of two runs that diverge at the same step, the one that overshoots the threshold more was the earlier.
        moment = outcomes.diverged_step + threshold / np.maximum(outcomes.peak, threshold)
        rank = samples.radii if self.smallest_delta else moment / self.plan.steps
        return np.where(outcomes.diverged_step >= 0, rank - 3, -outcomes.std_after / threshold)


def evolve(trial: Trial, workers: Workers, budget: int, progress: bool) -> tuple[Samples, int]:
    """Return the worst sample that is found within a `budget` of runs, and how many were spent."""
    population = max(SMALLEST_POPULATION, min(round(math.sqrt(budget) / 8) * 8, 1024))
    generations, rng = budget // population, np.random.default_rng(trial.plan.sampler.seed)
    shared, runs = Shared(workers, trial), 0

    def costs(columns: Array) -> Array:
        nonlocal runs
        points = columns.T
        pieces = enumerate(np.array_split(points, min(workers.cores, math.ceil(len(points) / 8))))
        done = sorted(shared.map(pieces), key=lambda pair: pair[0][0])
        runs += len(points)
        advance(len(points))
        return np.concatenate([values for _, values in done])

    with counting_runs(generations * population, 0, progress) as advance:
        best = differential_evolution(
            costs,
            [(-1, 1)] * trial.dimension,
            init=rng.uniform(-1, 1, (population, trial.dimension)),
            strategy="randtobest1bin",
            maxiter=generations - 1,
            recombination=0.9,
            tol=0,
            atol=-1,  # spend the whole budget
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        )
    return trial.samples(best.x[None]), runs
