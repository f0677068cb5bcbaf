"""The commands that lead from measurements to C code. Each imports what it needs when it runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from pipeline.cli.options import (
    Cluster,
    Json,
    Scheduler,
    StudyFile,
    Threads,
    Wait,
    backend_of,
    given,
    interruptible,
    load,
    writing,
)
from pipeline.support.atomic import check_writable


def fit(
    study: Annotated[Path, Argument(metavar="STUDY", help="A study file with `measured` and no `plant`.")],
    order: Annotated[int | None, Option(metavar="N", help="The number of states. Default: chosen.")] = None,
    band: Annotated[tuple[float, float] | None, Option(metavar="LOW HIGH", help="Fit only these Hz.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="A file or folder. Default: <STUDY>-fitted.yaml.")] = None,
    json: Json = False,
) -> None:
    """Fit a model to measured responses or time records, and write a study that is ready to tune."""
    from pipeline.cli.fits import print_fit
    from pipeline.identification.fitting import fit_model

    with interruptible("Nothing was written."), writing("--out FILE"):
        check_writable(out or Path(f"{study.stem}-fitted.yaml"))
        found = fit_model(study, order=order, band=band, out=out)
    print_fit(found, json)


def tune(
    study: StudyFile = None,
    margin: Annotated[float, Option(help="Keep β at or below (1 - margin)·β*.")] = 0.1,
    quantile: Annotated[float | None, Option(metavar="Q", help="Minimise this quantile, not the mean.")] = None,
    worst_plant: Annotated[bool, Option("--worst-plant", help="Minimise the worst true plant's mean.")] = False,
    settled: Annotated[bool, Option("--settled", help="Rank designs by their settled output alone.")] = False,
    max_taps: Annotated[int | None, Option(metavar="N", help="Also search the filter's length, up to N.")] = None,
    keep: Annotated[list[str] | None, Option(metavar="NAME", help="Leave this setting as it is. Repeatable.")] = None,
    samples: Annotated[int | None, Option(metavar="N", help="Confirm on N samples. Default: the study's.")] = None,
    search_samples: Annotated[int | None, Option(metavar="N", help="Search on N samples. Default: up to 256.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="A file or folder. Default: <STUDY>-tuned.yaml.")] = None,
    json: Json = False,
    threads: Threads = None,
    cluster: Cluster = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
) -> None:
    """Find the best certified β and learner settings at each δ, and check that they last."""
    from pipeline.api.study import plan_of
    from pipeline.cli.designs import print_recommendations
    from pipeline.design.objective import Objective
    from pipeline.design.tuned_file import write_tuned_study
    from pipeline.design.tuner import InterruptedTuning
    from pipeline.design.tuning import tune_plan
    from pipeline.study.study_file import PAPER_STUDY
    from pipeline.support.progress import note

    backend, source = backend_of(threads, cluster, scheduler, wait), study or PAPER_STUDY
    objective = Objective(quantile=quantile, worst_plant=worst_plant, settled=settled)
    search: dict[str, Any] = {"max_taps": max_taps, "keep": keep or (), "search_samples": search_samples}
    out, is_partial = out or Path(f"{source.stem}-tuned.yaml"), False
    with writing("--out FILE"):
        check_writable(out)
    with interruptible("Nothing was written."):
        try:
            with backend.proving():
                loaded = load(study, given(samples=samples))
                found = tune_plan(plan_of(loaded), backend, objective, margin=margin, progress=True, **search)
        except InterruptedTuning as interrupt:
            found, is_partial = interrupt.recommendations, True
            if not objective.winners(found):
                raise
    written, disturbance = None, loaded.disturbance
    recorded = None if disturbance.recording is None or disturbance.repeat else loaded.duration
    try:
        with writing("--out FILE"):
            written = write_tuned_study(source, loaded, found, objective, out, is_partial)
    finally:  # a failure to write must not cost the search
        print_recommendations(found, margin, objective, written, json, recorded)
    if is_partial:
        note(f"Interrupted. The best designs so far are in {written}.")
        raise Exit(130)


def worst_case(
    beta: Annotated[float, Option(metavar="B", help="The filter's bound; inf for no filter.")],
    delta: Annotated[float, Option(metavar="D", help="Search among the Δ with norm at most D.")],
    study: StudyFile = None,
    budget: Annotated[int, Option(metavar="RUNS", help="The most simulations to spend.")] = 5000,
    smallest_delta: Annotated[bool, Option("--smallest-delta", help="Find the smallest Δ that diverges.")] = False,
    learner: Annotated[str | None, Option(metavar="NAME", help="Default: the study's first.")] = None,
    order: Annotated[int, Option(help="The order of each entry of Δ.")] = 2,
    pole_radius: Annotated[float, Option(help="The largest magnitude of a pole of Δ.")] = 0.99,
    seed: Annotated[int | None, Option(help="Seeds the noise record and the search. Default: the study's.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write Δ to this .json file.")] = None,
    json: Json = False,
    threads: Threads = None,
    cluster: Cluster = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
) -> None:
    """Search for the plant on which a design does worst."""
    from afdr_core import InputError
    from pipeline.api.study import plan_of
    from pipeline.cli.designs import print_worst_case, save_system
    from pipeline.design.worst_plant import search_plan

    if out is not None and (out.exists() or out.suffix != ".json"):
        fault = "exists already, and will not be overwritten" if out.exists() else "does not end in .json"
        raise InputError(f"{out} {fault}; choose another name", "--out")
    if out is not None:
        with writing("--out FILE"):
            check_writable(out)
    backend = backend_of(threads, cluster, scheduler, wait)
    search: dict[str, Any] = {"budget": budget, "learner": learner, "order": order, "pole_radius": pole_radius}
    with interruptible("Nothing was written."), backend.proving():
        plan = plan_of(load(study, given(seed=seed)))
        found = search_plan(
            plan, backend, beta=beta, delta=delta, smallest_delta=smallest_delta, progress=True, **search
        )
    print_worst_case(found, beta, delta, smallest_delta, plan.setup.actuator is not None, json)
    if out is not None:
        with writing("--out FILE"):
            save_system(found.system, out)


def export(
    beta: Annotated[float, Option(metavar="B", help="The filter's bound. It must be below β*.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the C files.")],
    study: StudyFile = None,
    delta: Annotated[float | None, Option(metavar="D", help="Certify at this δ. Default: the study's largest.")] = None,
    learner: Annotated[str | None, Option(metavar="NAME", help="Needed if the study has several.")] = None,
    precision: Annotated[str, Option(metavar="double|single", help="C's double, or its float.")] = "double",
    prefix: Annotated[str, Option(metavar="NAME", help="Begins the names of the files and functions.")] = "afdr",
    allow_uncertified: Annotated[bool, Option("--allow-uncertified", help="Export even without a proof.")] = False,
) -> None:
    """Write a certified design as C, with a self-test to run on the target."""
    from pipeline.api.study import load_study
    from pipeline.cli.exports import print_export
    from pipeline.export.exporting import check_options, export_c

    check_options(out, precision, prefix)
    with writing("--out DIR"):
        check_writable(out)
    loaded = load_study(study)
    design: dict[str, Any] = {"delta": delta, "learner": learner, "allow_uncertified": allow_uncertified}
    with writing("--out DIR"):
        written = export_c(loaded, beta, out, precision=precision, prefix=prefix, **design)
    print_export(written, out, precision, prefix, saturates=loaded.actuator is not None)
