"""The options that several commands share, and what they do with them. Heavy imports wait until they are needed."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from pipeline.support.errors import RunError

if TYPE_CHECKING:
    from pipeline.api.study import Study
    from pipeline.execution.backends import Backend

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
    from pipeline.export.obstacles import export_obstacle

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
