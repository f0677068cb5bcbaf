"""One run of a study, made again."""

from __future__ import annotations

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from afdr_core import InputError, System, Trace
from afdr_core.controller.learners.rule import rule_of
from afdr_core.simulation.frozen_loop import frozen_radius, inner_radius
from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.trusted.loop import Loop
from pipeline.api.arguments import check_path
from pipeline.plan.plan import Plan
from pipeline.storage.stores.catalogue import Location, is_within, store_at
from pipeline.study.matrices import matrices
from pipeline.study.settings import Stated

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ADDED_SINCE_FORMAT_1 = ("std_u", "peak_u", "rms", "std_settled", "std_performance", "actuator_saturation")
STATISTICS = ("std_before", "std_after", "peak", "diverged_at", "saturation", *_ADDED_SINCE_FORMAT_1)


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """One run of a study, made again with its signals. `Results.replay` returns it.

    For a time-varying Δ, `uncertainty` and both radii have the signs of the last step.

    Attributes
    ----------
    row : dict
        The stored row, by column.
    trace : Trace
        The signals, the last Θ and the statistics of the new run.
    uncertainty : System
        The run's Δ.
    frozen_radius : float
        Spectral radius of the loop with the last Θ held and no safety filter. It is stable below 1.
    inner_radius : float
        Spectral radius of the loop with r = 0.
    plant : System or None
        The run's plant without Δ: its true plant, or else the model. None for your own M.
    matches : bool
        Whether each statistic equals the stored one, to nine digits.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from pipeline import load_study, run
    >>> study = replace(load_study(), beta=[2.8], delta=[3e-4], samples=8)
    >>> replay = run(study, progress=False).replay(1)
    >>> replay.matches, replay.row["arm"]
    (True, 'filtered')
    >>> list(replay.to_pandas())
    ['t', 'd[0]', 'y[0]', 'u[0]', 'r[0]', 'w_hat[0]', 'q[0]']
    >>> figure = replay.plot()
    >>> replay.save("run-1")
    """

    row: dict[str, Any]
    trace: Trace
    uncertainty: System
    frozen_radius: float
    inner_radius: float
    _loop: Loop
    _stated: Stated
    _signs: Array | None
    _runs: Path | str  # where the stored rows are

    def __repr__(self) -> str:
        row, trace = self.row, self.trace
        end = f"diverged at {trace.diverged_at:g} s" if trace.diverged else f"std_after={trace.std_after:.4g}"
        return f"Replay(run {row['run_id']}: {row['arm']}, beta={row['beta']:g}, delta={row['delta']:g}, {end})"

    @property
    def plant(self) -> System | None:
        """The run's plant, without Δ: its true plant, or else the model. None for a user's own M."""
        return self._loop.plant

    @property
    def matches(self) -> bool:
        """Whether each statistic equals the stored one, to nine digits."""
        names = [name for name in STATISTICS if self.row[name] is not None or name not in _ADDED_SINCE_FORMAT_1]
        stored = np.array([self.row[name] for name in names], dtype=float)
        replayed = np.array([getattr(self.trace, name) for name in names], dtype=float)
        return bool(np.allclose(stored, replayed, rtol=1e-9, atol=0, equal_nan=True))

    def to_pandas(self) -> pd.DataFrame:
        """Return the signals as a table.

        Returns
        -------
        pandas.DataFrame
            A row per step: `t` in seconds, then `d[0]`, `y[0]`, `u[0]`, `r[0]` and so on, a column per channel.
            Here `u` is the plant's input.
        """
        table = replace(self.trace, u=self.trace.plant_input).to_pandas()
        signs = np.empty((0, 0)) if self._signs is None else self._signs.T
        return table.assign(**{f"sign[{channel}]": values for channel, values in enumerate(signs)})

    def plot(self, ax: Sequence[Axes] | None = None) -> Figure:
        """Plot the disturbance, the output, the command and the plant's input against time.

        Parameters
        ----------
        ax : sequence of 4 matplotlib Axes, optional
            Where to draw d, y, r and u. By default they go in a new pyplot figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the axes.
        """
        from pipeline.report.style import in_pyplot  # matplotlib is slow to import

        return in_pyplot(self._figure()) if ax is None else self._figure(ax)

    @phase("Writing the replay")
    def save(self, folder: Location) -> None:
        """Write trace.parquet, delta.json, trace.png and, if there is a plant, plant.json.

        Parameters
        ----------
        folder : str or Path
            A folder, or s3://bucket/path. Files of those names in it are replaced.
        """
        check_path(folder, "folder", "a folder")
        store, picture = store_at(folder), io.BytesIO()
        if (isinstance(store.location, Path) and store.location.is_file()) or is_within(store.location, self._runs):
            raise InputError(f"{store.location} cannot hold a replay; give a folder outside {self._runs}", "folder")
        self._figure().savefig(picture, format="png", dpi=130)
        store.write("trace.parquet", self.to_pandas().to_parquet(index=False))
        store.write("delta.json", json.dumps(matrices(self.uncertainty)))
        if self.plant is not None:
            store.write("plant.json", json.dumps(matrices(self.plant)))
        store.write("trace.png", picture.getvalue())

    def _figure(self, ax: Sequence[Axes] | None = None) -> Figure:
        from pipeline.report.signal_figures import replay_figure

        stated = self._stated
        times = {"switch_on": stated.switch_on, "duration": stated.duration, "diverged_at": self.trace.diverged_at}
        return replay_figure(self.to_pandas(), self.row, self._loop, unit=stated.output_unit, onto=ax, **times)


@phase("Replaying the run")
def replay_row(plan: Plan, row: dict[str, Any], runs: Path | str) -> Replay:
    """Replay a stored row in the same code that made it, so that even a diverging run is the same."""
    samples = plan.sampler.draw(range(row["sample"], row["sample"] + 1))
    loop, learner = plan.loops[samples.plants[0]], plan.learners[row["learner"]]
    beta = BASELINE if row["arm"] == "baseline" else row["beta"]
    trace = plan.simulators.trace(samples, learner, row["delta"], beta)

    delta = samples.shapes.system(0, row["delta"] * samples.radii[0], loop.dt)
    signs = None if samples.signs is None else samples.signs[0, : len(trace.t)]
    if signs is not None:
        delta = System(delta.A, delta.B, signs[-1][:, None] * delta.C, delta.D, delta.dt)
    theta = np.zeros_like(trace.theta) if beta == BASELINE else trace.theta
    radii = frozen_radius(loop, delta, theta, rule_of(learner).basis.line), inner_radius(loop.path("q", "u"), delta)
    return Replay(row, trace, delta, *radii, loop, plan.stated, signs, runs)
