"""Search the ball ‖Δ‖ ≤ δ for the plant on which a design does worst."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import differential_evolution

from afdr_core import Learner, Rational, System
from afdr_core.model.true_plants import NOMINAL
from afdr_core.model.uncertainty import coordinates, from_sections, validated
from afdr_core.simulation.outcome import Outcomes
from afdr_core.simulation.sampling import Samples, Signals
from afdr_core.support.checks import Array, check_beta, check_choice, check_count, check_number
from pipeline.api.study import Study, plan_of
from pipeline.execution.backends import Backend, Cluster
from pipeline.execution.blocks import batches
from pipeline.execution.dispatch import Shared
from pipeline.execution.workers import Workers
from pipeline.plan.plan import Plan
from pipeline.study.settings import RUN_LIMIT
from pipeline.support.progress import counting_runs, showing

# ---- Differential evolution ----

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
    record: Signals

    @property
    def dimension(self) -> int:
        return 1 + 4 * math.prod(self.plan.sampler.family.size) * math.ceil(self.order / 2)

    def samples(self, points: Array) -> Samples:
        """Turn points of the search space into samples.

        The first coordinate sets the norm. Reflection coefficients then cover every stable pair of poles.
        """
        k1, k2, b1, b2 = coordinates(points[:, 1:], self.plan.sampler.family.size, 4)
        if self.order % 2:
            k2[..., -1] = 0
        shapes = from_sections(b1, b2, self.pole_radius * k1 * (1 + k2), self.pole_radius**2 * k2, self.order)
        # The worst Δ is usually on the boundary, so half of the range maps there.
        shortfall = np.minimum(points[:, 0], 0)
        radii = 10 ** (_DECADES * shortfall) if self.smallest_delta else 1 + shortfall
        return Samples(shapes, radii, self.record, plants=np.full(len(points), self.plant))

    def __call__(self, piece: tuple[int, Array]) -> Array:
        _, points = piece  # its number only puts the results back in order
        simulator, costs = self.plan.simulators, []
        for batch in batches(self.plan, range(len(points))):
            samples = self.samples(points[batch.start : batch.stop])
            outcomes = simulator.sweep(samples, self.learner, [self.delta], np.array([[self.beta]]))
            costs.append(self._costs(outcomes.reshaped(-1), samples))
        return np.concatenate(costs)

    def _costs(self, outcomes: Outcomes, samples: Samples) -> Array:
        """Return what the search minimises, for each run.

        A run that survives stays under the threshold, so costs from -1 to 0. One that diverges costs less.
        """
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


# ---- The public function ----


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase:
    """The worst Δ that `worst_case` found. It is a lower bound: a worse one may exist.

    Attributes
    ----------
    system : System
        That Δ.
    delta_norm : float
        Its induced ℓ∞ norm.
    std_after, peak : float
        The output's standard deviation after the switch-on, and its peak, in the output's units.
    diverged : bool
        Whether the loop diverged with it.
    diverged_at : float or None
        If so when, in seconds.
    certified : bool
        Whether the certificate covers the design at the δ that was searched, for the study's own family of Δ.
    runs : int
        The number of simulations that were spent.
    learner : str
        The learner's name.
    plant : str
        The plant that Δ is on top of: the true plant with the lowest β*, or else the nominal one.
    nominal_std_after : float
        `std_after` of that plant without Δ, on the same noise record.

    Examples
    --------
    Make a study of the Δ that was found:

    >>> from dataclasses import replace
    >>> from afdr_core import Fixed
    >>> from pipeline import load_study, worst_case
    >>> study = load_study()
    >>> worst = worst_case(study, beta=2.8, delta=3e-4, budget=64, progress=False)
    >>> on_worst = replace(study, name="worst", uncertainty=Fixed(worst.system), delta=None)
    >>> on_worst.certify()[0].certifies(2.8)
    True
    """

    system: System
    delta_norm: float
    std_after: float
    peak: float
    diverged_at: float | None
    certified: bool
    runs: int
    learner: str
    nominal_std_after: float
    plant: str = NOMINAL

    def __repr__(self) -> str:
        end = f"diverged at {self.diverged_at:g} s" if self.diverged else f"std_after={self.std_after:.4g}"
        return f"WorstCase(delta_norm={self.delta_norm:.4g}, {end}, certified={self.certified}, runs={self.runs})"

    @property
    def diverged(self) -> bool:
        """Whether the loop diverged with this Δ."""
        return self.diverged_at is not None


def worst_case(
    study: Study,
    *,
    beta: float,
    delta: float,
    budget: int = 5000,
    smallest_delta: bool = False,
    learner: str | None = None,
    order: int = 2,
    pole_radius: float = 0.99,
    threads: int | None = None,
    cluster: Cluster | None = None,
    wait: float | None = None,
    progress: bool = True,
) -> WorstCase:
    """Search for the Δ with the earliest divergence or, failing that, the largest `std_after`.

    This is `afdr worst-case`. Δ is time-invariant, whatever the study's family.

    Parameters
    ----------
    study : Study
        All runs have the disturbance of its sample 0. Its seed also seeds the search.
    beta : float
        The safety filter's bound, or inf for no filter.
    delta : float
        Search among the Δ whose induced ℓ∞ norm is at most this.
    budget : int
        The most simulations to spend.
    smallest_delta : bool
        Look for the smallest Δ that makes the loop diverge.
    learner : str, optional
        The name of one of the study's learners. By default its first.
    order : int
        The order of each entry of Δ.
    pole_radius : float
        The largest magnitude of a pole of Δ, below 1.
    threads, cluster, wait, progress : optional
        As for `run`.

    Returns
    -------
    WorstCase
        The worst Δ that was found, and what it does.

    Examples
    --------
    >>> from pipeline import load_study, worst_case
    >>> worst = worst_case(load_study(), beta=2.8, delta=3e-4, budget=64, progress=False)
    >>> worst.certified, worst.diverged
    (True, False)
    """
    plan, backend = plan_of(study), Backend(threads, cluster, wait)
    with showing(progress):
        return search_plan(
            plan,
            backend,
            beta=beta,
            delta=delta,
            budget=budget,
            smallest_delta=smallest_delta,
            learner=learner,
            order=order,
            pole_radius=pole_radius,
            progress=progress,
        )


def search_plan(
    plan: Plan,
    backend: Backend,
    *,
    beta: float,
    delta: float,
    budget: int,
    smallest_delta: bool,
    learner: str | None,
    order: int,
    pole_radius: float,
    progress: bool,
) -> WorstCase:
    """Do as `worst_case` does, on a backend whose workers may have started already."""
    check_beta(beta)
    check_number(delta, "delta", above=0)
    check_count(budget, "budget", least=2 * SMALLEST_POPULATION, most=RUN_LIMIT)
    name = next(iter(plan.learners)) if learner is None else learner
    check_choice(name, list(plan.learners), "learner")
    validated(Rational(order, pole_radius=pole_radius), plan.sampler.family.size, plan.loop.dt)  # checks both

    with backend.proving():
        certify = partial(plan.setup.safety_filter.certify, plan.loops)
        certificate = certify(delta, False)
        limits = (certificate if certificate.beta_star else certify(0.0, False)).plants
        if plan.sampler.family.is_time_varying:  # the verdict is for the study's Δ, as that of `afdr certify` is
            certificate = certify(delta, True)
        trial = Trial(
            plan=plan.prepared(),
            plant=int(np.argmin(list(limits.values()) or [0])),
            learner=plan.learners[name],
            beta=float(beta),
            delta=float(delta),
            order=order,
            pole_radius=pole_radius,
            smallest_delta=smallest_delta,
            record=next(plan.sampler.stretches([0], plan.steps))._replace(signs=None),
        )
        with backend.start() as workers:
            samples, runs = evolve(trial, workers, budget, progress)

    run = plan.simulators.trace(samples, trial.learner, trial.delta, trial.beta)
    nominal = plan.simulators.trace(samples, trial.learner, 0.0, trial.beta)
    delta_norm = float(delta * samples.radii[0])
    return WorstCase(
        system=samples.shapes.system(0, delta_norm, plan.loop.dt),
        delta_norm=delta_norm,
        std_after=run.std_after,
        peak=run.peak,
        diverged_at=run.diverged_at,
        certified=certificate.certifies(beta),
        runs=runs,
        learner=name,
        nominal_std_after=nominal.std_after,
        plant=plan.loops.names[trial.plant],
    )
