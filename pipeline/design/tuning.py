"""The public way to a tuned design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from afdr_core import InputError
from afdr_core.controller.learners.catalogue import kind_of
from afdr_core.controller.learners.protocol import theta_shape
from afdr_core.support import limits
from afdr_core.support.checks import check_choice, check_count, check_number, refusal
from afdr_core.support.phases import phase
from pipeline.api.study import Study, plan_of
from pipeline.design.objective import Objective
from pipeline.design.recommendation import Recommendation
from pipeline.design.trials import Trials
from pipeline.design.tuner import Progress, Tuner, whole_rounds, with_worst_plants
from pipeline.execution.backends import Backend, Cluster
from pipeline.plan.plan import Plan
from pipeline.study.settings import RUN_LIMIT
from pipeline.support.progress import showing

_SEARCH_SAMPLES = 256


def tune(
    study: Study,
    *,
    margin: float = 0.1,
    quantile: float | None = None,
    worst_plant: bool = False,
    settled: bool = False,
    max_taps: int | None = None,
    keep: str | Sequence[str] = (),
    search_samples: int | None = None,
    threads: int | None = None,
    cluster: Cluster | None = None,
    wait: float | None = None,
    progress: bool = True,
) -> list[Recommendation]:
    """Find the certified β and learner settings that reject the disturbance best, as `afdr tune` does.

    It searches β, P₀ or the step size, `effort` and `warp`, and `forgetting` if the disturbance may change with time.
    It minimises the product of `std_after` and `std_settled`, of the performance outputs if there are any.
    An actuator's limits are simulated. Each choice is confirmed on `study.samples` fresh samples, and on runs 100
    times as long.

    Parameters
    ----------
    study : Study
        Its own β matters only at a δ with no limit, where the search goes up to the largest.
    margin : float
        Between 0 and 1. β stays at or below (1 - margin) times β*, and times any measured limit.
    quantile : float, optional
        From 0.5 to 1. Minimise this quantile in place of the mean.
    worst_plant : bool
        Minimise the mean of the worst true plant.
    settled : bool
        Minimise `std_settled` alone, however large the transient of the switch-on.
    max_taps : int, optional
        Also search the filter's length up to this, and take the shortest that is within 0.5 dB of the best.
    keep : str or list of str
        Settings that stay as the study has them, such as "warp". With "beta", the best of its certified β is taken.
    search_samples : int, optional
        How many of the study's samples the search uses. By default at most 256.
    threads, cluster, wait, progress : optional
        As for `run`.

    Returns
    -------
    list of Recommendation
        One for each δ and learner.

    Raises
    ------
    KeyboardInterrupt
        After Ctrl-C during the search, its `recommendations` holds the designs that were finished and the best one so
        far. That one is certified but not confirmed, so it has 0 `samples` and no figures.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from pipeline import load_study, tune
    >>> study = replace(load_study(), delta=[3e-4], duration=2, switch_on=1, samples=8)
    >>> (best,) = tune(study, margin=0.2, progress=False)
    >>> best.beta <= 0.8 * best.beta_star, best.mean_std_after < best.baseline_mean_std_after
    (True, True)
    """
    plan, backend = plan_of(study), Backend(threads, cluster, wait)
    objective = Objective(quantile=quantile, worst_plant=worst_plant, settled=settled)
    with showing(progress):
        return tune_plan(
            plan,
            backend,
            objective,
            margin=margin,
            max_taps=max_taps,
            keep=keep,
            search_samples=search_samples,
            progress=progress,
        )


def tune_plan(
    plan: Plan,
    backend: Backend,
    objective: Objective,
    *,
    margin: float,
    max_taps: int | None,
    keep: str | Sequence[str],
    search_samples: int | None,
    progress: bool,
) -> list[Recommendation]:
    """Do as `tune` does, on a backend whose workers may have started already."""
    check_number(margin, "margin", above=0, below=1)
    if objective.quantile is not None:
        check_number(objective.quantile, "quantile", least=0.5, most=1)
        if objective.worst_plant:
            raise InputError("cannot go with a quantile; choose one", "worst_plant")
    if objective.worst_plant and plan.loops.plants is None:
        raise InputError("needs true_plants in the study", "worst_plant")
    if search_samples is not None:
        check_count(search_samples, "search_samples", most=RUN_LIMIT)
    if max_taps is not None:
        _check_max_taps(plan, max_taps)
    kept, plan = _kept(plan, keep), plan.prepared()

    with backend.proving(), backend.start() as workers, phase("Tuning") as tuning:
        searched = with_worst_plants(plan)
        search_samples = search_samples or whole_rounds(searched, _SEARCH_SAMPLES, objective.worst_plant)
        tuning.done = 0.0
        tuner = Tuner(
            plan=plan,
            trials=(trials := Trials(plan, workers)),
            searched=trials if searched is plan else Trials(searched, workers),
            objective=objective,
            margin=margin,
            most_taps=None if "taps" in kept else max_taps,
            kept=kept,
            search_samples=search_samples,
            progress=progress,
            meter=Progress(tuning, least=20 * search_samples),
        )
        return tuner.recommend_all()


def _check_max_taps(plan: Plan, max_taps: int) -> None:
    check_count(max_taps, "max_taps", most=limits.COEFFICIENTS)
    learner: Any
    for learner in filter(kind_of, plan.learners.values()):
        try:
            theta_shape(replace(learner, taps=max_taps), plan.loop.n_r, plan.loop.n_s)
        except InputError as error:
            raise InputError(error.problem, "max_taps") from None


def _kept(plan: Plan, keep: str | Sequence[str]) -> set[str]:
    """Return the settings that are not searched. Forgetting is one, unless the disturbance changes with time."""
    if not isinstance(keep, str | list | tuple | set):
        raise refusal(keep, "give the names of settings, as in keep=['warp']", "keep")
    names = [keep] if isinstance(keep, str) else list(keep)
    choices = {"beta", "taps", "effort", "warp"}
    for kind in filter(None, map(kind_of, plan.learners.values())):
        choices |= {each.name for each in fields(kind.settings)} - {"name"}
    for name in names:
        check_choice(name, sorted(choices), "keep")
    disturbance = plan.sampler.disturbance
    may_change = disturbance.chirps or disturbance.frequency_steps or disturbance.recording is not None
    return {*names} if may_change else {*names, "forgetting"}
