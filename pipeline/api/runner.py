"""Run a study: compute the samples that its folder lacks."""

from __future__ import annotations

import warnings
from contextlib import closing
from pathlib import Path

from afdr_core.support.phases import phase
from pipeline.analysis.analysis import Analysis
from pipeline.analysis.digest import Digest
from pipeline.api.arguments import check_path
from pipeline.api.results import Results, as_results
from pipeline.api.study import Study, plan_of
from pipeline.execution.backends import Backend, Cluster
from pipeline.execution.blocks import blocks
from pipeline.execution.dispatch import Shared
from pipeline.execution.rows import Rows
from pipeline.plan.plan import Plan
from pipeline.storage.folder import default_folder
from pipeline.storage.stored_study import stored_plan
from pipeline.storage.stores.catalogue import Location, is_within, store_at
from pipeline.storage.stores.store import Store
from pipeline.storage.writer import Writer, open_writer
from pipeline.support.errors import RunError
from pipeline.support.progress import counting_runs, note, showing


def run(
    study: Study,
    out: Location | None = None,
    *,
    threads: int | None = None,
    cluster: Cluster | None = None,
    wait: float | None = None,
    progress: bool = True,
) -> Results:
    """Make a study's Monte Carlo runs and store them, as `afdr run` does. Only what the folder lacks is computed.

    Parameters
    ----------
    study : Study
        What to run.
    out : str or Path, optional
        A folder, or s3://bucket/path. By default results/<name>. One that holds another study is refused.
    threads : int, optional
        Run on this many local threads. By default one per core.
    cluster : distributed.Client, str or Path, optional
        Run on this client, or on the cluster that this file describes.
    wait : float, optional
        How many seconds to go on without a scheduler or workers.
    progress : bool
        Show progress on standard error.

    Returns
    -------
    Results
        The completed folder.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from pipeline import load_study, run
    >>> study = replace(load_study(), beta=[2.8], delta=[3e-4], samples=8)
    >>> run(study, "small", progress=False)
    Results('small': 8 of 8 samples)
    """
    plan, backend = plan_of(study), Backend(threads, cluster, wait)
    out = default_folder(study.name) if out is None else out
    check_path(out, "out", "a folder for the results")
    return as_results(run_plan(plan, store_at(out), backend, progress))


def run_plan(plan: Plan, store: Store, backend: Backend, progress: bool, digest: Digest | None = None) -> Analysis:
    """Complete a folder, and open it. If statistics are to follow, a new `digest` saves reading old parts again."""
    stored, unused = None, len(plan.loops) - plan.stated.samples
    if unused > 0:
        warnings.warn(
            f"{unused:,} of the {len(plan.loops):,} true plants are certified but not simulated; "
            "give at least as many samples as plants",
            stacklevel=3,
        )
    elif plan.stated.samples < plan.pairs:
        problem = f"{plan.stated.samples:,} samples are too few for every plant to meet every scenario"
        warnings.warn(f"{problem}; give a multiple of {plan.pairs:,}", stacklevel=3)
    try:
        with showing(progress), backend.proving(), open_writer(store, plan, digest) as writer:
            if writer.missing:
                stored = _compute(plan, writer, backend, progress)
            elif progress:
                note(f"{store.location} already holds these runs, so nothing was computed.")
    except OSError as error:
        if not _is_about(error, store):
            raise
        problem = f"could not write {error.filename}: {error.strerror}. Make room or fix the permissions."
        raise RunError(f"{problem} {continuation(store)}") from None
    except RunError as error:
        raise RunError(f"{error} {continuation(store)}") from None
    analysis = Analysis(writer.folder(), own_learners=plan.learners, plan=stored, begun=digest)
    if digest is not None:
        with showing(progress):
            analysis.read()  # it checks the contents of the new parts too
    if not (extent := analysis.extent).complete:
        problem = f"{extent.samples - extent.samples_done:,} of {extent.samples:,} samples are missing or damaged"
        raise RunError(f"{problem}, although they were stored. {continuation(store)}")
    return analysis


def continuation(store: Store) -> str:
    """Say how to go on after a study was cut short."""
    return f"Any finished runs are kept in {store.location}; run the same command again to continue."


def _is_about(error: OSError, store: Store) -> bool:
    """Tell whether it is from writing the folder. A user's learner may fail on a file too."""
    if not isinstance(error.filename, str):
        return False
    return is_within(Path(error.filename), store.location) or is_within(store.location, Path(error.filename))


def _compute(asked: Plan, writer: Writer, backend: Backend, progress: bool) -> Plan:
    """Run the stored plan, and return it. It agrees with `asked` to rounding, and is what a replay will see."""
    cells, samples, missing = len(asked.grid.cells), writer.manifest.samples, sum(map(len, writer.missing))
    total, done = samples * cells, (samples - missing) * cells
    if progress and done:
        note(f"Resuming: {done:,} of {total:,} runs are already stored.")
    with phase("Preparing the runs"):
        plan = stored_plan(writer.store, writer.manifest, asked.learners, is_proved=True)
        rows = Rows(plan, proved=asked)
        if backend.is_queue:  # jobs usually share our cache, and their time is the dearer
            rows.compile()
        task = writer.delivery(rows)
    with (
        backend.start() as workers,
        counting_runs(total, done, progress) as advance,
        closing(
            Shared(workers, task).map(blocks(plan, writer.missing, lambda: workers.cores, backend.lifetime))
        ) as receipts,
    ):
        for block, receipt in receipts:
            writer.add(receipt)
            advance(len(block) * cells)
    return plan
