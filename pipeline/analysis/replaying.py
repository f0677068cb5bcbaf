"""Run one row again, and keep its signals."""

import io
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from afdr_core import System, Trace
from afdr_core.model.interconnection import to_plant_input
from afdr_core.simulation.frozen_loop import frozen_radius, inner_radius
from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.systems.response import respond
from pipeline.api.study import Study
from pipeline.plan.grid import Cell
from pipeline.storage.document import matrices
from pipeline.support.atomic import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATISTICS = ("std_before", "std_after", "peak", "diverged_at", "saturation")


@dataclass(frozen=True, eq=False)
class Replay:
    """One run of a study, made again.

    `row` is the stored row, and `matches` tells whether the replay has the same statistics. `uncertainty`
    is the run's Δ. `frozen_radius` is the spectral radius of the loop with the last Θ held and no filter;
    `inner_radius` is that with r = 0. For a time-varying Δ, all three have the signs of the last step.
    """

    row: dict[str, Any]
    trace: Trace
    uncertainty: System
    frozen_radius: float
    inner_radius: float
    _study: Study = field(repr=False)
    _signs: Array | None = field(repr=False)

    @property
    def matches(self) -> bool:
        """Whether each statistic equals the stored one, to nine digits."""
        pairs = np.array([(self.row[name], getattr(self.trace, name)) for name in STATISTICS], dtype=float)
        return bool(np.allclose(pairs[:, 0], pairs[:, 1], rtol=1e-9, atol=0, equal_nan=True))

    def to_pandas(self) -> pd.DataFrame:
        """Return the signals: `t`, then `d[0]`, `y[0]`, `u[0]`, `r[0]` and so on. `u` is the plant's input."""
        trace = self.trace
        u = respond(to_plant_input(self._study.loop), np.hstack([trace.q, trace.r, trace.d]))
        signals = {"d": trace.d, "y": trace.y, "u": u, "r": trace.r, "w_hat": trace.w_hat, "q": trace.q}
        if self._signs is not None:
            signals["sign"] = self._signs
        columns = {f"{name}[{i}]": column for name, signal in signals.items() for i, column in enumerate(signal.T)}
        return pd.DataFrame({"t": trace.t, **columns})

    def plot(self) -> "Figure":
        """Plot the output, the command and the plant's input against time."""
        from pipeline.report.signal_figures import replay_figure

        return replay_figure(self)

    @phase("Writing the replay")
    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write trace.parquet, delta.json and trace.png."""
        folder, picture = Path(folder), io.BytesIO()
        self.plot().savefig(picture, format="png", dpi=130)
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / "trace.parquet", self.to_pandas().to_parquet(index=False))
        write_atomically(folder / "delta.json", json.dumps(matrices(self.uncertainty)))
        write_atomically(folder / "trace.png", picture.getvalue())


@phase("Replaying the run")
def replay(study: Study, row: dict[str, Any]) -> Replay:
    """Replay a stored row of `study` in the same code that made it, so that even a diverging run is the same."""
    plan, cell = study._plan, Cell(*(row[name] for name in Cell._fields))
    samples, learner = plan.sampler.draw(range(row["sample"], row["sample"] + 1)), plan.learners[cell.learner]
    beta = BASELINE if cell.arm == "baseline" else cell.beta
    trace = plan.simulator(learner).trace(samples, learner, cell.delta, beta)
    delta = samples.shapes.system(0, cell.delta * samples.radii[0], plan.loop.dt)
    signs = None if samples.signs is None else samples.signs[0, : len(trace.t)]
    if signs is not None:
        delta = System(delta.A, delta.B, signs[-1][:, None] * delta.C, delta.D, delta.dt)
    theta = np.zeros_like(trace.theta) if beta == BASELINE else trace.theta
    radii = frozen_radius(plan.loop, delta, theta), inner_radius(plan.loop.path("q", "u"), delta)
    return Replay(row, trace, delta, *radii, study, signs)
