"""The commands and their options. Each imports what it needs when it runs, so that --help is quick."""

import functools
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from pipeline.support.atomic import check_writable
from pipeline.support.errors import RunError

if TYPE_CHECKING:
    from pipeline.api.study import Study
    from pipeline.execution.backends import Backend

# ---- What several commands share ----

StudyFile = Annotated[Path | None, Argument(metavar="[STUDY]", help="A study file. Left out: the paper's study.")]
Folder = Annotated[str, Argument(metavar="DIR", help="A results folder, or s3://bucket/path.")]
Json = Annotated[bool, Option("--json", help="Print strict JSON.")]
Samples = Annotated[int | None, Option(metavar="N", help="Use this many samples instead of the study's.")]
Threads = Annotated[int | None, Option(metavar="N", help="Run on N local threads. Default: one per core.")]
Cluster = Annotated[Path | None, Option(metavar="FILE", help="Run on the cluster that this file describes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on an existing Dask scheduler.")]
Wait = Annotated[float | None, Option(metavar="SECONDS", help="How long to go without a scheduler or workers.")]


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def load(path: Path | None, changes: dict[str, Any]) -> "Study":
    """Read a study for a command that comes before the export, and warn of what that would refuse."""
    from pipeline.api.study import plan_of, read_study
    from pipeline.export.parts import export_obstacle

    study = read_study(path, changes)
    if obstacle := export_obstacle(plan_of(study)):
        warnings.warn(obstacle, stacklevel=1)
    return study


def backend_of(threads: int | None, file: Path | None, address: str | None, wait: float | None) -> "Backend":
    from afdr_core import InputError
    from pipeline.execution.backends import Backend
    from pipeline.execution.cluster_file import ClusterSettings

    if file is not None and address is not None:
        raise InputError("give either --cluster or --scheduler, not both")
    return Backend(threads, file if address is None else ClusterSettings("scheduler", address=address), wait)


@contextmanager
def naming_options(options: Collection[str]) -> Iterator[None]:
    """Call a bad argument by the name of its option, if it is among a command's `options`."""
    from afdr_core import InputError

    try:
        yield
    except InputError as error:
        if error.key and not error.source:
            name = {"address": "scheduler", "folder": "out"}.get(key := str(error.key[0]), key)
            if name in options:
                error.key = (f"--{name.replace('_', '-')}",)
        raise


@contextmanager
def interruptible(advice: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. {advice}", err=True)
        raise typer.Exit(130) from None


@contextmanager
def writing(option: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.filename is None:
            raise
        raise RunError(
            f"could not write {error.filename}: {error.strerror}. Choose another place with {option}."
        ) from None


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """Add a command that shows its progress, and names its options in errors."""

    @functools.wraps(function)
    def call(**options: Any) -> None:
        from pipeline.support.progress import showing

        with showing(), naming_options(options.keys() - {"run_id"}):  # that one is no option
            function(**options)

    return app.command()(call)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"afdr {version('afdr')}")
        raise typer.Exit


@app.callback()
def _afdr(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Certify an adaptive disturbance-rejection loop, and test it on thousands of uncertain plants."""


# ---- The commands, in the order of the work, which is that of --help ----


@app.command()
def init(file: Annotated[Path, Argument(metavar="FILE", help="The study file to create.")]) -> None:
    """Write a commented study that runs as it is. The schema for your editor goes beside it."""
    from pipeline.cli.new_study import write_new_study
    from pipeline.support.display import quoted

    write_new_study(file)
    print(f"Wrote {file}. Next: afdr run {quoted(file)}")


@_command
def fit(
    study: Annotated[Path, Argument(metavar="STUDY", help="A study file with `measured` and no `plant`.")],
    order: Annotated[int | None, Option(metavar="N", help="The number of states. Default: chosen.")] = None,
    band: Annotated[tuple[float, float] | None, Option(metavar="LOW HIGH", help="Fit only these Hz.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="A file or folder. Default: <STUDY>-fitted.yaml.")] = None,
    json: Json = False,
) -> None:
    """Fit a model to measured responses or time records. It writes a study that is ready to tune."""
    from pipeline.cli.fits import print_fit
    from pipeline.identification.model_fit import fit_model

    with interruptible("Nothing was written."), writing("--out FILE"):
        check_writable(out or Path(f"{study.stem}-fitted.yaml"))
        found = fit_model(study, order=order, band=band, out=out)
    print_fit(found, json)


@_command
def certify(
    study: StudyFile = None,
    beta: Annotated[
        list[float] | None, Option(metavar="B", help="Use this β instead of the study's. Repeatable.")
    ] = None,
    delta: Annotated[
        list[float] | None, Option(metavar="D", help="Use this δ instead of the study's. Repeatable.")
    ] = None,
    json: Json = False,
) -> None:
    """Prove how large β may be at each δ, and δ at each β."""
    from pipeline.api.study import plan_of
    from pipeline.cli.certificates import print_certificates

    changes: dict[str, Any] = {"beta": beta, "beta_fractions": None} if beta else {}
    if delta:
        changes["delta"] = delta
    print_certificates(plan_of(load(study, changes)), json)


@_command
def tune(
    study: StudyFile = None,
    margin: Annotated[float, Option(help="Keep β at or below (1 - margin)·β*.")] = 0.1,
    quantile: Annotated[float | None, Option(metavar="Q", help="Minimise this quantile, not the mean.")] = None,
    worst_plant: Annotated[bool, Option("--worst-plant", help="Minimise the worst true plant's mean.")] = False,
    settled: Annotated[bool, Option("--settled", help="Rank designs by their settled output alone.")] = False,
    max_taps: Annotated[int | None, Option(metavar="N", help="Also search the filter's length, up to N.")] = None,
    max_amplification: Annotated[
        float | None, Option(metavar="DB", help="Prove that the running RMS never rises by more than DB.")
    ] = None,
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
    """Find the best certified β and learner settings at each δ. It also checks that they last."""
    from pipeline.api.study import plan_of
    from pipeline.cli.designs import print_recommendations
    from pipeline.design.objective import Objective
    from pipeline.design.tuned_study import write_tuned_study
    from pipeline.design.tuner import InterruptedTuning, tune_plan
    from pipeline.study.study_file import PAPER_STUDY
    from pipeline.support.progress import note

    backend, source = backend_of(threads, cluster, scheduler, wait), study or PAPER_STUDY
    objective = Objective(quantile=quantile, worst_plant=worst_plant, settled=settled)
    out, is_partial = out or Path(f"{source.stem}-tuned.yaml"), False
    with writing("--out FILE"):
        check_writable(out)
    with interruptible("Nothing was written."):
        try:
            with backend.proving():
                loaded = _to_tune(study, given(samples=samples), replaces_filter=max_amplification is not None)
                found = tune_plan(
                    plan_of(loaded),
                    backend,
                    objective,
                    margin=margin,
                    max_taps=max_taps,
                    max_amplification=max_amplification,
                    keep=keep or (),
                    search_samples=search_samples,
                    progress=True,
                )
        except InterruptedTuning as interrupt:
            found, is_partial = interrupt.recommendations, True
            if not objective.winners(found):
                raise
    written = None
    try:
        with writing("--out FILE"):
            written = write_tuned_study(source, loaded, found, objective, out, is_partial)
    finally:  # a failure to write must not cost the search
        print_recommendations(found, plan_of(loaded), margin, objective, written, json)
    if is_partial:
        note(f"Interrupted. The best designs so far are in {written}.")
        raise typer.Exit(130)


def _to_tune(study: Path | None, changes: dict[str, Any], replaces_filter: bool) -> "Study":
    """Load a study. If its filter is to be replaced, it does not matter that this one cannot prove it."""
    from afdr_core import EnergyFilter
    from afdr_core.controller.filters.peak_filter import BeyondThePeakFilter

    try:
        return load(study, changes)
    except BeyondThePeakFilter:
        if not replaces_filter:
            raise
        return load(study, changes | {"filter": EnergyFilter()})


@_command
def run(
    study: StudyFile = None,
    out: Annotated[
        str | None, Option(metavar="DIR", help="A folder, or s3://bucket/path. Default: results/<name>.")
    ] = None,
    samples: Samples = None,
    threads: Threads = None,
    cluster: Cluster = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
    report: Annotated[bool, Option(help="Write report.html at the end.")] = True,
) -> None:
    """Run a study, or continue one that was cut short."""
    from pipeline.analysis.digest import Digest
    from pipeline.api.results import as_results
    from pipeline.api.runner import continuation, run_plan
    from pipeline.api.study import plan_of
    from pipeline.cli.summaries import print_summary
    from pipeline.storage.folder import default_folder
    from pipeline.storage.stores.catalogue import store_at

    backend = backend_of(threads, cluster, scheduler, wait)
    with backend.proving():
        loaded = load(study, given(samples=samples))
        plan, store = plan_of(loaded), store_at(out or default_folder(loaded.name))
        with interruptible(continuation(store)):
            analysis = run_plan(plan, store, backend, progress=True, digest=Digest(plan.grid, plan.requirements))
    with interruptible(continuation(store)):
        sound = print_summary(analysis)
        if report:
            print(f"Report:  {as_results(analysis).report()}")
    raise typer.Exit(0 if sound else 1)


@_command
def summary(
    folder: Folder,
    json: Json = False,
    details: Annotated[bool, Option("--details", help="Show every cell, with its intervals and quantiles.")] = False,
    brief: Annotated[bool, Option("--brief", help="Show only the overview, which is the default.")] = False,
    risk: Annotated[float, Option(help="The share of plants that may exceed the tolerance bound.")] = 0.05,
    confidence: Annotated[float, Option(help="The level of every interval and bound.")] = 0.95,
) -> None:
    """Print the statistics of a study, finished or not."""
    from pipeline.analysis.analysis import Analysis
    from pipeline.analysis.intervals import samples_needed
    from pipeline.cli.summaries import print_summary, print_summary_json
    from pipeline.storage.folder import open_folder
    from pipeline.storage.stores.catalogue import store_at

    samples_needed(risk, confidence)  # which checks both, before the folder is read
    analysis = Analysis(open_folder(store_at(folder)))
    if json:
        sound = print_summary_json(analysis, risk, confidence)
    else:
        sound = print_summary(analysis, risk, confidence, details=details and not brief)
    raise typer.Exit(0 if sound else 1)


@_command
def check(folder: Folder, json: Json = False) -> None:
    """Judge the best certified design. Exit with 0 if every run meets every requirement, and with 3 if not."""
    from pipeline.analysis.analysis import Analysis
    from pipeline.cli.summaries import print_verdict
    from pipeline.storage.folder import open_folder
    from pipeline.storage.stores.catalogue import store_at

    verdict, findings = Analysis(open_folder(store_at(folder))).checked()
    print_verdict(verdict, findings, json)
    raise typer.Exit(0 if verdict.passed else 3)


@_command
def report(
    folder: Folder,
    out: Annotated[str | None, Option(metavar="FILE", help="Where to write. Default: DIR/report.html.")] = None,
) -> None:
    """Write DIR/report.html, one page that works offline."""
    from pipeline.api.results import Results

    results = Results(folder)
    with writing("--out FILE"):
        print(results.report(out))


@_command
def replay(
    folder: Folder,
    run_id: Annotated[int, Argument(metavar="RUN_ID", help="A value of the run_id column.")],
    out: Annotated[str | None, Option(metavar="FOLDER", help="Where to write. Default: DIR/replay-RUN_ID.")] = None,
) -> None:
    """Make one run again, and write its signals, its Δ and a plot."""
    from pipeline.api.results import Results
    from pipeline.cli.summaries import print_replay
    from pipeline.storage.stores.catalogue import store_at

    replayed = Results(folder).replay(run_id)
    target = store_at(out or store_at(folder).place(f"replay-{run_id}")).location
    with writing("--out FOLDER"):
        replayed.save(target)
    print_replay(replayed, target)
    raise typer.Exit(0 if replayed.matches else 1)


@_command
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
    from pipeline.design.worst_case import search_plan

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
    print_worst_case(found, beta, delta, smallest_delta, plan.can_saturate, json)
    if out is not None:
        with writing("--out FILE"):
            save_system(found.system, out)


@_command
def export(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the C files.")],
    study: StudyFile = None,
    beta: Annotated[float | None, Option(metavar="B", help="The filter's bound. Default: the study's own.")] = None,
    delta: Annotated[float | None, Option(metavar="D", help="Certify at this δ. Default: the study's largest.")] = None,
    learner: Annotated[str | None, Option(metavar="NAME", help="Needed if the study has several.")] = None,
    precision: Annotated[str, Option(metavar="double|single", help="C's double, or its float.")] = "double",
    prefix: Annotated[str, Option(metavar="NAME", help="Begins the names of the files and functions.")] = "afdr",
    allow_uncertified: Annotated[bool, Option("--allow-uncertified", help="Export even without a proof.")] = False,
    no_learner: Annotated[bool, Option("--no-learner", help="Write the filter alone, for your own learner.")] = False,
    fmu: Annotated[bool, Option("--fmu", help="Also write an FMU, for Simulink and other FMI tools.")] = False,
) -> None:
    """Write a certified design as C. It comes with a self-test to run on the target."""
    from pipeline.api.study import load_study, plan_of
    from pipeline.cli.exports import print_export
    from pipeline.export.firmware import check_options, export_c

    check_options(out, precision, prefix, fmu)
    with writing("--out DIR"):
        check_writable(out)
    loaded = load_study(study)
    design: dict[str, Any] = {"delta": delta, "learner": learner, "allow_uncertified": allow_uncertified}
    with writing("--out DIR"):
        written = export_c(
            loaded, beta, out, precision=precision, prefix=prefix, no_learner=no_learner, fmu=fmu, **design
        )
    print_export(written, out, precision, prefix, plan_of(loaded))


@app.command()
def schema() -> None:
    """Print the JSON Schema of a study file. With it, an editor completes and checks one."""
    from pipeline.cli.new_study import schema_text

    print(schema_text())


@_command
def paper_table(records: Annotated[int, Option(metavar="N", help="The number of noise records.")] = 1000) -> None:
    """Compare the paper's published figures with ours, as Markdown."""
    from pipeline.analysis import paper_table

    print(paper_table.paper_table(records))
