"""A results folder, opened for analysis."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from afdr_core import InputError, Learner
from afdr_core.support.phases import phase
from pipeline.analysis.analysis import Analysis
from pipeline.api.replay import Replay, as_replay
from pipeline.storage.folder import RUNS, open_folder
from pipeline.support.atomic import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """The runs that `folder` holds at this moment. Damaged parts are left out, with a warning.

    `samples` is the number that the study asks for, and `samples_done` the number stored.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._adopt(Analysis(open_folder(Path(folder))))

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r}: {self.samples_done:,} of {self.samples:,} samples)"

    @property
    def complete(self) -> bool:
        """Whether every run is stored."""
        return self._analysis.extent.complete

    def to_pandas(self) -> pd.DataFrame:
        """Return one row per run, in the order of `run_id`."""
        return self._analysis.folder.table().to_pandas()

    def statistics(self, *, risk: float = 0.05, confidence: float = 0.95) -> pd.DataFrame:
        """Return one row per cell. Intervals are at `confidence`; `risk` is the share above `tolerance_bound`."""
        return self._analysis.statistics(risk, confidence)

    def stability_map(self, *, risk: float = 0.05, confidence: float = 0.95) -> pd.DataFrame:
        """Return one row per δ and learner: the certified β*, `beta_at_risk`, and the observed edge of divergence."""
        return self._analysis.stability_map(risk, confidence)

    def by_plant(self) -> pd.DataFrame:
        """Return one row per cell and true plant."""
        return self._analysis.by_plant()

    def parameters(self) -> pd.DataFrame:
        """Return each true plant's parameters, indexed by its name, to join with the `plant` column."""
        return self._analysis.parameters()

    def worst_runs(self) -> pd.DataFrame:
        """Return the worst run of each cell: the first to diverge, or else the one with the largest `std_after`."""
        return self._analysis.worst_runs()

    def replay(self, run_id: int, *, learner: Learner | None = None) -> Replay:
        """Make a run again, with its signals. Pass `learner` if the run used one of your own."""
        return as_replay(self._analysis.replay(run_id, learner))

    def figures(self) -> "dict[str, Figure]":
        """Return the report's plots by name."""
        from pipeline.report.page import figures  # matplotlib is slow to import

        findings = self._analysis.findings()
        return figures(findings, self._analysis.illustrations(findings))

    @phase("Writing the report")
    def report(self, out: str | os.PathLike[str] | None = None) -> Path:
        """Write the self-contained report to `out`, by default report.html in the folder, and return its path."""
        from pipeline.report.page import page

        path, runs = self.folder / "report.html" if out is None else Path(out), self.folder / RUNS
        if path.suffix.lower() not in (".html", ".htm") or path.resolve().is_relative_to(runs.resolve()):
            raise InputError(f"{path} cannot be the report; give a .html file outside {runs}", "out")
        findings = self._analysis.findings()
        html = page(findings, self._analysis.illustrations(findings))
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, html)
        return path

    def _adopt(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.folder: Path = analysis.folder.path
        self.name: str = analysis.extent.name
        self.samples: int = analysis.extent.samples
        self.samples_done: int = analysis.extent.samples_done


class ResultsOf(Results):
    """The front of an analysis that is already open."""

    def __init__(self, analysis: Analysis) -> None:
        self._adopt(analysis)
