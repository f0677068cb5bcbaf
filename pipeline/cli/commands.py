"""The commands and their options. Each imports what it needs when it runs, so that --help is quick."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from pipeline.cli import designing
from pipeline.cli.options import (
    Cluster,
    Folder,
    Json,
    Samples,
    Scheduler,
    StudyFile,
    Threads,
    Wait,
    backend_of,
    given,
    interruptible,
    load,
    naming_options,
    writing,
)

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


@app.command()
def init(file: Annotated[Path, Argument(metavar="FILE", help="The study file to create.")]) -> None:
    """Write a commented study that runs as it is."""
    from afdr_core import InputError
    from pipeline.study.study_file import TEMPLATE
    from pipeline.support.display import quoted

    if file.exists():
        raise InputError("exists already, and will not be overwritten; choose another name", source=str(file))
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("xb") as target:
        target.write(TEMPLATE.read_bytes())
    print(f"Wrote {file}. Next: afdr run {quoted(file)}")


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
    from pipeline.api.running import continuation, run_plan
    from pipeline.api.study import plan_of
    from pipeline.cli.summaries import print_summary
    from pipeline.storage.folder import default_folder
    from pipeline.storage.stores.catalogue import store_at

    backend = backend_of(threads, cluster, scheduler, wait)
    with backend.proving():
        loaded = load(study, given(samples=samples))
        plan, store = plan_of(loaded), store_at(out or default_folder(loaded.name))
        with interruptible(continuation(store)):
            analysis = run_plan(plan, store, backend, progress=True, digest=Digest(plan.grid))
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


for _each in (designing.fit, designing.tune, designing.worst_case, designing.export):
    _command(_each)


@_command
def paper_table(records: Annotated[int, Option(metavar="N", help="The number of noise records.")] = 1000) -> None:
    """Compare the paper's published figures with ours, as Markdown."""
    from pipeline.analysis import paper_table

    print(paper_table.paper_table(records))
