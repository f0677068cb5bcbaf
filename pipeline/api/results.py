"""A results folder, opened for analysis."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from afdr_core import InputError, Learner
from afdr_core.support.checks import check_choice, refusal
from afdr_core.support.phases import phase
from pipeline.analysis.analysis import Analysis
from pipeline.analysis.verdict import Verdict
from pipeline.api.arguments import check_path
from pipeline.api.replay import Replay, replay_row
from pipeline.storage.folder import open_folder
from pipeline.storage.parts import RUNS
from pipeline.storage.stored_study import has_own_learner
from pipeline.storage.stores.catalogue import Location, file_at, is_within, store_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results:
    """The Monte Carlo runs that a results folder holds at this moment. `run` returns one too.

    A cell is one combination of δ, learner and arm: no adaptation, the safety filter at one β, or no filter.
    docs/results.md defines the columns of every table. Damaged files are left out, with a warning.

    Parameters
    ----------
    folder : str or Path
        The folder that `run` or `afdr run` wrote, or s3://bucket/path.

    Attributes
    ----------
    name : str
        The study's name.
    folder : Path or str
        The folder, or its address in S3.
    samples, samples_done : int
        How many samples the study asks for, and how many are stored.
    complete : bool
        Whether every run is stored.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from pipeline import Results, load_study, run
    >>> study = replace(load_study(), beta=[2.8], delta=[3e-4], samples=8)
    >>> _ = run(study, "small", progress=False)
    >>> results = Results("small")
    >>> len(results.to_pandas())
    24
    >>> list(results.statistics().arm)
    ['baseline', 'filtered', 'unfiltered']
    >>> print(results.stability_map().beta_star[0])
    4.766...
    >>> len(results.by_plant()), len(results.parameters())  # this study has only the nominal plant
    (3, 0)
    >>> len(results.by_scenario()), len(results.requirements())  # one scenario, and nothing for results.check()
    (3, 0)
    >>> results.replay(results.worst_runs().run_id.iloc[1]).matches
    True
    >>> list(results.figures())
    ['maps', 'arms', 'std_against_beta', 'distributions', 'traces', 'spectra', 'cumulative']
    >>> figure = results.plot("spectra")
    >>> results.report().name
    'report.html'
    """

    def __init__(self, folder: Location) -> None:
        check_path(folder, "folder", "a results folder, or call run(study), which returns its Results")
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
        """Read all the runs.

        Returns
        -------
        pandas.DataFrame
            A row per run, in the order of `run_id`.
        """
        return self._analysis.folder.table().to_pandas()

    def statistics(self, *, risk: float = 0.05, confidence: float = 0.95) -> pd.DataFrame:
        """Summarise each cell, as `afdr summary --details` does.

        Parameters
        ----------
        risk : float
            The share of plants, between 0 and 1, that may exceed `tolerance_bound`.
        confidence : float
            The level of every interval and bound, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row per cell, with the probability of divergence and the mean and quantiles of `std_after`.
        """
        return self._analysis.statistics(risk, confidence)

    def stability_map(self, *, risk: float = 0.05, confidence: float = 0.95) -> pd.DataFrame:
        """Set the proved limit on β beside the observed ones.

        Parameters
        ----------
        risk : float
            The share of plants, between 0 and 1, whose own limit may be below `beta_at_risk`.
        confidence : float
            The level of that bound, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row per δ and learner: the certified β*, `beta_at_risk`, and the observed edge of divergence.
        """
        return self._analysis.stability_map(risk, confidence)

    def by_plant(self) -> pd.DataFrame:
        """Summarise each true plant apart.

        Returns
        -------
        pandas.DataFrame
            A row per cell and true plant.
        """
        return self._analysis.by_plant()

    def by_scenario(self) -> pd.DataFrame:
        """Summarise each scenario apart.

        Returns
        -------
        pandas.DataFrame
            A row per cell and scenario, with its mean `std_after` beside the baseline's, and its runs that `failed`.
        """
        return self._analysis.by_scenario()

    def requirements(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """Tell how each cell fares against each of the study's requirements.

        Parameters
        ----------
        confidence : float
            The level of the intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row per cell and requirement, with the share of runs that `passed`, and the `worst` value and its run.
        """
        return self._analysis.compliance(confidence).drop(columns="cell")

    def check(self) -> Verdict:
        """Judge the best certified design against the study's requirements, as `afdr check` does.

        Returns
        -------
        Verdict
            Whether it passed, and a table with a line for each requirement and bound.
        """
        return self._analysis.checked()[0]

    def parameters(self) -> pd.DataFrame:
        """List the parameters of the true plants that `Draws` or `Corners` made.

        Returns
        -------
        pandas.DataFrame
            A column per parameter, indexed by the plant's name, to join with the `plant` column of the runs.
        """
        return self._analysis.parameters()

    def worst_runs(self) -> pd.DataFrame:
        """Find the worst run of each cell: the first to diverge, or else the one with the largest `std_after`.

        Returns
        -------
        pandas.DataFrame
            A row per cell, with the `run_id` to replay.
        """
        return self._analysis.worst_runs()

    def replay(self, run_id: int, *, learner: Learner | None = None) -> Replay:
        """Make a run again, with its signals.

        Parameters
        ----------
        run_id : int
            A value of the `run_id` column.
        learner : Learner, optional
            The run's learner, if it is one of your own, since a folder holds no code.

        Returns
        -------
        Replay
            The signals, the run's Δ, and whether the statistics match the stored ones.
        """
        if isinstance(learner, type):
            raise refusal(learner, f"call it to make one, as in {learner.__name__}(…)", "learner")
        folder = self._analysis.folder
        row = folder.row(run_id)
        if learner is not None and not has_own_learner(folder.manifest, row["learner"]):
            warnings.warn(f"`learner` has no effect, since run {run_id} used a built-in one; remove it", stacklevel=2)
        return replay_row(self._analysis.plan_with(row["learner"], learner), row, folder.store.place(RUNS))

    def plot(self, name: str = "maps", ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Draw one of the report's figures.

        Parameters
        ----------
        name : str
            "maps", "arms", "std_against_beta", "distributions", "traces", "spectra" or "cumulative". With true plants
            there is also "plants", with their tolerances "parameters", and with the energy filter "weight". With a
            rotation there is "orders".
        ax : matplotlib Axes or a sequence of them, optional
            One for each panel, row by row. By default the panels go in a new pyplot figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the axes.
        """
        from pipeline.report.style import in_pyplot  # matplotlib is slow to import

        drawings = self._drawings()
        check_choice(name, list(drawings), "name")
        return in_pyplot(drawings[name]()) if ax is None else drawings[name](onto=ax)

    def figures(self) -> dict[str, Figure]:
        """Draw all of the report's figures.

        Returns
        -------
        dict of str to matplotlib.figure.Figure
            New pyplot figures, by the names that `plot` takes.
        """
        from pipeline.report.style import in_pyplot

        return {name: in_pyplot(draw()) for name, draw in self._drawings().items()}

    @phase("Writing the report")
    def report(self, out: Location | None = None) -> Any:
        """Write the report, one HTML page that works offline. It needs no display, and leaves pyplot alone.

        Parameters
        ----------
        out : str or Path, optional
            A .html file, here or in S3. By default it is report.html in the results folder.

        Returns
        -------
        Path or str
            The file, or its address in S3.
        """
        from pipeline.report.page import page

        own = self._analysis.folder.store
        check_path("" if out is None else out, "out", "a .html file")
        store, name = (own, "report.html") if out is None else file_at(out)
        if not name.lower().endswith((".html", ".htm")) or is_within(store.location, own.place(RUNS)):
            problem = f"{store.place(name)} cannot be the report; give a .html file outside {own.place(RUNS)}"
            raise InputError(problem, "out")
        findings = self._analysis.findings()
        store.write(name, page(findings, self._analysis.illustrations(findings)))
        return store.place(name)

    def _drawings(self) -> dict[str, Callable[..., Figure]]:
        from pipeline.report.page import drawings

        findings = self._analysis.findings()
        return drawings(findings, self._analysis.illustrations(findings))

    def _adopt(self, analysis: Analysis) -> Results:
        self._analysis = analysis
        self.folder: Any = analysis.folder.store.location  # a Path, or an address in S3
        self.name: str = analysis.folder.manifest.study["name"]
        return self


def as_results(analysis: Analysis) -> Results:
    """Return the public form of an analysis that is already open, so that its parts are not checked again."""
    return object.__new__(Results)._adopt(analysis)  # noqa: SLF001
