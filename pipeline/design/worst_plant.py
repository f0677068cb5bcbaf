"""Search the ball ‖Δ‖ ≤ δ for the plant on which a design does worst."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from afdr_core import Rational, System
from afdr_core.model.families.catalogue import validated
from afdr_core.model.true_plants import NOMINAL
from afdr_core.support.checks import check_beta, check_choice, check_count, check_number
from pipeline.api.study import Study, plan_of
from pipeline.design.evolution import SMALLEST_POPULATION, Trial, evolve
from pipeline.execution.backends import Backend, Cluster
from pipeline.plan.plan import Plan
from pipeline.study.settings import RUN_LIMIT
from pipeline.support.progress import showing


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
            record=plan.sampler.records(range(1)),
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
