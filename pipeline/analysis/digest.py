"""Boil the rows down to what the statistics need, one part at a time: about ten bytes a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from pipeline.plan.grid import Grid
from pipeline.storage.folder import Part

_COLUMNS = (
    "std_after", "peak", "peak_bound", "certified", "saturation", "diverged_at", "inner_unstable",
    "beta_limit", "std_u", "peak_u", "rms", "rms_bound",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Digest:
    """Arrays over cells, or over (cells, samples). A run diverged exactly if its `std_after` is infinite."""

    grid: Grid
    samples: Any  # the index of each sample that is stored
    std_after: Array
    inner_unstable: Any  # (δ values, samples); false also where it is unknown
    beta_limit: Array  # (δ values, samples); NaN where it is unknown
    std_u: Array  # summed over the `measured_u` runs that survived and have it
    measured_u: Any
    peak_u: Array
    certified: Any
    saturation: Array  # summed over samples
    violations: Any  # certified runs above their bound
    first_divergence: Array  # its time, or inf
    first_diverged_sample: Any


@phase("Reading the runs")
def read_digest(parts: Sequence[Part], grid: Grid) -> Digest:
    """Read `parts`, which hold whole samples of `grid`."""
    cells, per_delta = len(grid.cells), len(grid.cells) // len(grid.deltas)
    count = sum(len(part.samples) for part in parts)
    digest = Digest(
        grid,
        samples=np.empty(count, dtype=np.int64),
        std_after=np.empty((cells, count)),
        inner_unstable=np.empty((len(grid.deltas), count), dtype=bool),
        beta_limit=np.empty((len(grid.deltas), count)),
        std_u=np.zeros(cells),
        measured_u=np.zeros(cells, dtype=np.int64),
        peak_u=np.full(cells, np.nan),
        certified=np.zeros(cells, dtype=bool),
        saturation=np.zeros(cells),
        violations=np.zeros(cells, dtype=np.int64),
        first_divergence=np.full(cells, np.inf),
        first_diverged_sample=np.zeros(cells, dtype=np.int64),
    )
    start = 0
    for part in parts:
        table = part.read(_COLUMNS)
        std_after, certified = _by_cell(table["std_after"], cells), _by_cell(table["certified"], cells)
        is_over = ~(_by_cell(table["peak"], cells) <= _by_cell(table["peak_bound"], cells))
        is_over |= ~(_by_cell(table["rms"].fill_null(0), cells) <= _by_cell(table["rms_bound"], cells))
        saturation = _by_cell(table["saturation"], cells)
        diverged_at = _by_cell(table["diverged_at"].fill_null(np.inf), cells)
        inner_unstable = _by_cell(table["inner_unstable"].fill_null(False), cells)
        here, start = slice(start, start + len(part.samples)), start + len(part.samples)
        digest.samples[here] = part.samples
        digest.std_after[:, here] = std_after
        digest.inner_unstable[:, here] = inner_unstable[::per_delta]
        digest.beta_limit[:, here] = _by_cell(table["beta_limit"], cells)[::per_delta]
        std_u = _by_cell(table["std_u"], cells)
        digest.std_u[:] += std_u.sum(axis=1, where=np.isfinite(std_u))
        digest.measured_u[:] += np.isfinite(std_u).sum(axis=1)
        digest.peak_u[:] = np.fmax(digest.peak_u, np.fmax.reduce(_by_cell(table["peak_u"], cells), axis=1))
        digest.certified[:] = certified[:, 0]
        digest.saturation[:] += saturation.sum(axis=1)
        digest.violations[:] += (certified & is_over).sum(axis=1)
        earlier = diverged_at.min(axis=1) < digest.first_divergence
        digest.first_divergence[earlier] = diverged_at.min(axis=1)[earlier]
        digest.first_diverged_sample[earlier] = part.samples.start + diverged_at.argmin(axis=1)[earlier]
    return digest


def _by_cell(column: Any, cells: int) -> Array:
    """Return a column with a row per cell, and a column per sample."""
    return column.to_numpy().reshape(-1, cells).T
