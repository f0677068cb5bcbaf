"""A results folder, opened for analysis."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from afdr_core import InputError, Learner
from afdr_core.support.phases import phase
from pipeline.analysis.analysis import Analysis
from pipeline.api.replay import Replay, as_replay
from pipeline.storage.folder import open_folder
from pipeline.storage.parts import RUNS
from pipeline.storage.stores.catalogue import Location, file_at, is_within, store_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """The runs that `folder`, a path or s3://bucket/path, holds at this moment.

    Parts are checked as they are first read. Damaged ones are left out, with a warning.
    """

    def __init__(self, folder: Location) -> None:
        self._adopt(Analysis(open_folder(store_at(folder))))

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r}: {self.samples_done:,} of {self.samples:,} samples)"

    @property
    def samples(self) -> int:
        """The number of samples that the study asks for."""
        return self._analysis.extent.samples

    @property
    def samples_done(self) -> int:
        """The number of samples that are stored."""
        return self._analysis.extent.samples_done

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
    def report(self, out: Location | None = None) -> Any:
        """Write the self-contained report to `out`, by default report.html in the folder.

        Return its `Path`, or its address in S3.
        """
        from pipeline.report.page import page

        own = self._analysis.folder.store
        store, name = (own, "report.html") if out is None else file_at(out)
        if not name.lower().endswith((".html", ".htm")) or is_within(store.location, own.place(RUNS)):
            problem = f"{store.place(name)} cannot be the report; give a .html file outside {own.place(RUNS)}"
            raise InputError(problem, "out")
        findings = self._analysis.findings()
        store.write(name, page(findings, self._analysis.illustrations(findings)))
        return store.place(name)

    def _adopt(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.folder: Any = analysis.folder.store.location  # a Path, or an address in S3
        self.name: str = analysis.folder.manifest.study["name"]


class ResultsOf(Results):
    """`Results` around an analysis that is already open, so that `run` need not check the parts again."""

    def __init__(self, analysis: Analysis) -> None:
        self._adopt(analysis)
