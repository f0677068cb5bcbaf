"""Run a study: compute the samples that its folder lacks."""

import os
from contextlib import closing
from pathlib import Path
from typing import Any

from afdr_core.support.phases import phase
from pipeline.api.results import Results
from pipeline.api.study import Study, plan_of
from pipeline.execution.backends import Backend
from pipeline.execution.blocks import blocks
from pipeline.execution.rows import Rows
from pipeline.plan.plan import Plan
from pipeline.storage.folder import default_folder
from pipeline.storage.stored_study import stored_study
from pipeline.storage.writer import Writer, open_writer
from pipeline.support import progress as reporting
from pipeline.support.errors import RunError


def run(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    *,
    threads: int | None = None,
    cluster: Any = None,
    wait: float | None = None,
    progress: bool = True,
) -> Results:
    """Run `study` into the folder `out`, by default results/<name>. Only what is missing there is computed.

    It runs on `threads` local threads, by default one per core, or on `cluster`: a `distributed.Client`,
    or the path of a cluster file. `wait` is how many seconds it may go without a scheduler or workers.
    """
    learners, backend = plan_of(study).learners, Backend(threads, cluster, wait)
    folder = default_folder(study.name) if out is None else Path(out)
    stored = None
    try:
        with reporting.showing(progress), open_writer(folder, study) as writer:
            if writer.missing:
                # The two studies agree to rounding. The stored one is what a resume and a replay will see.
                with phase("Preparing the runs"):
                    stored = stored_study(folder, writer.manifest, learners, is_proved=True)
                    rows = Rows(stored._plan, proved=study._plan)
                _compute(stored._plan, rows, study.samples, writer, backend, progress)
            elif progress:
                reporting.note(f"{folder} already holds these runs, so nothing was computed.")
    except OSError as error:
        if error.filename is None:
            raise
        raise RunError(
            f"could not write {error.filename}: {error.strerror}. Make room or fix the permissions. "
            + continuation(folder)
        ) from None
    except RunError as error:
        raise RunError(f"{error} {continuation(folder)}") from None
    results = Results(folder)
    results._own_learners = learners
    if stored is not None:
        results._study = stored  # it has done its set-up, which the report would otherwise repeat
    return results


def continuation(folder: Path) -> str:
    """Say how to go on after a study was cut short."""
    return f"Any finished runs are kept in {folder}; run the same command again to continue."


def _compute(plan: Plan, rows: Rows, samples: int, writer: Writer, backend: Backend, show_progress: bool) -> None:
    cells, missing = len(plan.grid.cells), sum(map(len, writer.missing))
    if show_progress and missing < samples:
        reporting.note(f"Resuming: {(samples - missing) * cells:,} of {samples * cells:,} runs are already stored.")
    with (
        backend.start() as workers,
        reporting.progress(samples * cells, (samples - missing) * cells, show_progress) as advance,
        closing(workers.share(rows).map(blocks(plan, writer.missing, workers.cores))) as tables,
    ):
        for block, table in tables:
            writer.add(block, table)
            advance(len(table))
