"""One run of a study, made again."""

import io
import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from afdr_core import System, Trace
from afdr_core.support.phases import phase
from pipeline.analysis.replaying import STATISTICS, Replayed
from pipeline.storage.stores.catalogue import Location, store_at
from pipeline.study.matrices import matrices

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    _replayed: Replayed = field(repr=False)

    @property
    def plant(self) -> System | None:
        """The run's plant, without Δ: its true plant, or else the model. None for a user's own M."""
        return self._replayed.plant

    @property
    def matches(self) -> bool:
        """Whether each statistic equals the stored one, to nine digits."""
        # A row of format 1 lacks the newer figures.
        names = [name for name in STATISTICS if self.row["std_u"] is not None or name not in ("std_u", "peak_u", "rms")]
        stored = np.array([self.row[name] for name in names], dtype=float)
        replayed = np.array([getattr(self.trace, name) for name in names], dtype=float)
        return bool(np.allclose(stored, replayed, rtol=1e-9, atol=0, equal_nan=True))

    def to_pandas(self) -> pd.DataFrame:
        """Return the signals: `t`, then `d[0]`, `y[0]`, `u[0]`, `r[0]` and so on. `u` is the plant's input."""
        return self._replayed.signals()

    def plot(self) -> "Figure":
        """Plot the output, the command and the plant's input against time."""
        from pipeline.report.signal_figures import replay_figure  # matplotlib is slow to import

        return replay_figure(self._replayed)

    @phase("Writing the replay")
    def save(self, folder: Location) -> None:
        """Write trace.parquet, delta.json, trace.png and, if there is a plant, plant.json."""
        store, picture = store_at(folder), io.BytesIO()
        self.plot().savefig(picture, format="png", dpi=130)
        store.write("trace.parquet", self.to_pandas().to_parquet(index=False))
        store.write("delta.json", json.dumps(matrices(self.uncertainty)))
        if self.plant is not None:
            store.write("plant.json", json.dumps(matrices(self.plant)))
        store.write("trace.png", picture.getvalue())


def as_replay(replayed: Replayed) -> Replay:
    return Replay(
        row=replayed.row,
        trace=replayed.trace,
        uncertainty=replayed.uncertainty,
        frozen_radius=replayed.frozen_radius,
        inner_radius=replayed.inner_radius,
        _replayed=replayed,
    )
