"""A results folder, opened for analysis."""

import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from afdr_core import InputError, Learner
from afdr_core.support.checks import check_count
from pipeline.analysis import replaying, statistics
from pipeline.analysis.digest import Digest, read_digest
from pipeline.api.study import Study
from pipeline.execution.columns import SCHEMA
from pipeline.storage.folder import RUNS, read_manifest, scan
from pipeline.storage.stored_study import stored_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """The runs that `folder` holds at this moment. Damaged parts are left out, with a warning.

    `samples` is the number that the study asks for, and `samples_done` the number stored.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._manifest = read_manifest(self.folder)
        self._grid = self._manifest.grid()
        self._parts, others = scan(self.folder, self._manifest.study_id)
        self._own_learners: dict[str, Learner] = {}
        self.name: str = self._manifest.study["name"]
        self.samples = max([self._manifest.samples, *(part.samples.stop for part in self._parts[-1:])])
        self.samples_done = sum(len(part.samples) for part in self._parts)
        if others:
            warnings.warn(
                f"{len(others)} file(s) are damaged or not part of this study, and are left out "
                f"(the first is {others[0]}); run the study again to repair the folder",
                stacklevel=2,
            )

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r}: {self.samples_done:,} of {self.samples:,} samples)"

    @property
    def complete(self) -> bool:
        """Whether every run is stored."""
        return self.samples_done == self.samples

    def to_pandas(self) -> pd.DataFrame:
        """Return one row per run, in the order of `run_id`."""
        return pa.concat_tables([SCHEMA.empty_table(), *(part.read() for part in self._parts)]).to_pandas()

    def statistics(self, *, risk: float = 0.05, confidence: float = 0.95) -> pd.DataFrame:
        """Return one row per cell. Intervals are at `confidence`; `risk` is the share above `tolerance_bound`."""
        table = statistics.cell_statistics(self._digest, risk, confidence)
        if violations := table["bound_violations"].sum():
            warnings.warn(
                f"{violations} CERTIFIED RUNS EXCEED THEIR PEAK BOUND; do not use these results", stacklevel=2
            )
        return table

    def stability_map(self) -> pd.DataFrame:
        """Return one row per δ and learner, with the certified β* beside the observed edge of divergence."""
        return statistics.stability_map(self._digest, self._manifest.certificates)

    def worst_runs(self) -> pd.DataFrame:
        """Return the worst run of each cell: the first to diverge, or else the one with the largest `std_after`."""
        return statistics.worst_runs(self._digest)

    def replay(self, run_id: int, *, learner: Learner | None = None) -> replaying.Replay:
        """Make a run again, with its signals. Pass `learner` if the run used one of your own."""
        row = self._row(run_id)
        if learner is None:
            return replaying.replay(self._study, row)
        return replaying.replay(stored_study(self.folder, self._manifest, {row["learner"]: learner}), row)

    def figures(self) -> "dict[str, Figure]":
        """Return the report's plots by name."""
        from pipeline.analysis.findings import Findings
        from pipeline.report.page import figures

        return figures(Findings(self))

    def report(self, out: str | os.PathLike[str] | None = None) -> Path:
        """Write the self-contained report to `out`, by default report.html in the folder, and return its path."""
        from pipeline.report.page import write_report

        path = self.folder / "report.html" if out is None else Path(out)
        if path.suffix.lower() not in (".html", ".htm") or path.resolve().is_relative_to(
            (self.folder / RUNS).resolve()
        ):
            raise InputError(f"{path} cannot be the report; give a .html file outside {self.folder / RUNS}", "out")
        write_report(self, path)
        return path

    @cached_property
    def _digest(self) -> Digest:
        if not self._parts:
            problem = f"is partial, with none of its {self.samples:,} samples finished; run the study to continue"
            raise InputError(problem, source=str(self.folder))
        return read_digest(self._parts, self._grid)

    @cached_property
    def _study(self) -> Study:
        return stored_study(self.folder, self._manifest, self._own_learners)

    def _row(self, run_id: int) -> dict[str, Any]:
        cells = len(self._grid.cells)
        check_count(run_id, "run_id", least=0, most=self.samples * cells - 1)
        for part in self._parts:
            if int(run_id) // cells in part.samples:
                return part.read().slice(run_id - part.samples.start * cells, 1).to_pylist()[0]
        raise InputError(f"is partial, and lacks run {run_id}; run the study to continue", source=str(self.folder))
