"""Reduce the rows to what the statistics need, one part at a time and in any order."""

import tempfile
import threading
import weakref
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from afdr_core.support.checks import Array
from pipeline.plan.plan import Grid
from pipeline.study.requirements import Requirement, column_of, limit_of
from pipeline.support.errors import RunError

# ---- A table that may not fit in memory ----

_NUMBERS_HELD = 2**22


class Spill:
    def __init__(self, rows: int) -> None:
        self._held: Array = np.empty((rows, max(_NUMBERS_HELD // rows, 1)))
        self._used, self._spilt = 0, 0  # columns of `_held`, and times that it has been written out
        self._lock = threading.Lock()

    def add(self, columns: Array) -> None:
        while columns.shape[1]:
            if self._used == self._held.shape[1]:
                self._write_out()
            count = min(columns.shape[1], self._held.shape[1] - self._used)
            self._held[:, self._used : self._used + count], columns = columns[:, :count], columns[:, count:]
            self._used += count

    def row(self, index: int) -> Array:
        width = self._held.shape[1]
        row = np.empty(self._spilt * width + self._used)
        with self._lock:
            for piece in range(self._spilt):
                self._file.seek(piece * self._held.nbytes + index * self._held[0].nbytes)
                self._file.readinto(row[piece * width : (piece + 1) * width].data)
        row[self._spilt * width :] = self._held[index, : self._used]
        return row

    def _write_out(self) -> None:
        try:
            if not self._spilt:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
                weakref.finalize(self, self._file.close)
            self._file.seek(self._spilt * self._held.nbytes)
            self._file.write(self._held.data)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"could not write a temporary file in {tempfile.gettempdir()} ({error.strerror}). The statistics need "
                "about 10 bytes there for each run. Make room, or set TMPDIR to another folder."
            ) from None
        self._used, self._spilt = 0, self._spilt + 1


# ---- The digest ----


class Digest:
    """Totals for each cell. The order statistics need every value, so those are spilt, to be read a cell at a time.

    A run diverged exactly if its `std_after` is infinite.
    """

    columns: Sequence[str] = (
        "std_after", "peak", "peak_bound", "certified", "saturation", "diverged_at", "inner_unstable",
        "beta_limit", "std_u", "peak_u", "rms", "rms_bound", "std_settled", "std_performance", "actuator_saturation",
        "running_amplification_db", "amplification_bound_db",
    )  # fmt: skip

    def __init__(self, grid: Grid, requirements: Sequence[Requirement] = ()) -> None:
        cells, deltas = len(grid.cells), len(grid.deltas)
        self.grid, self.requirements = grid, requirements
        self.columns = [*self.columns, *map(column_of, requirements)]
        self.blocks: list[range] = []  # the samples that have been added
        self.inner_unstable = np.zeros(deltas, dtype=int)  # samples; one that is unknown does not count
        self.diverged_if_stable = np.zeros(cells, dtype=int)  # runs whose inner loop is stable
        averaged = ("std_u", "std_settled", "std_performance", "actuator_saturation")
        self._sums = {name: np.zeros((2, cells)) for name in averaged}  # and the number of terms
        self.largest = {
            name: np.full(cells, np.nan) for name in ("peak_u", "running_amplification_db", "amplification_bound_db")
        }
        self.certified = np.zeros(cells, dtype=bool)
        self.saturation = np.zeros(cells)  # summed
        self.violations = np.zeros(cells, dtype=int)  # certified runs above their bound
        self.unbounded = np.zeros(cells, dtype=int)  # certified runs without a bound, since the actuator saturated
        # The worst run is the first to diverge, or else the one with the largest `std_after`.
        self.worst_diverged_at, self.worst_std_after = np.full(cells, np.inf), np.full(cells, -np.inf)
        self.worst_sample = np.zeros(cells, dtype=int)
        self._values = Spill(cells + deltas + cells * len(requirements))

    def add(self, samples: range, table: pa.Table) -> None:
        """Take in the rows of some whole samples."""
        cells = len(self.certified)
        per_delta = cells // len(self.inner_unstable)

        def by_cell(name: str, if_null: Any = None) -> Array:
            column = table[name] if if_null is None else table[name].fill_null(if_null)
            return column.to_numpy().reshape(-1, cells).T

        std_after, certified = by_cell("std_after"), by_cell("certified")
        is_unstable = by_cell("inner_unstable", False)
        is_within = (by_cell("peak") <= by_cell("peak_bound")) & (by_cell("rms", 0) <= by_cell("rms_bound"))
        is_within &= by_cell("running_amplification_db", 0) <= by_cell("amplification_bound_db", np.inf)
        self.inner_unstable += is_unstable[::per_delta].sum(axis=1)
        self.diverged_if_stable += (np.isinf(std_after) & ~is_unstable).sum(axis=1)
        for name, sums in self._sums.items():
            values = by_cell(name)
            sums += [values.sum(axis=1, where=np.isfinite(values)), np.isfinite(values).sum(axis=1)]
        for name, largest in self.largest.items():
            np.fmax(largest, np.fmax.reduce(by_cell(name), axis=1), out=largest)
        self.certified = certified[:, 0].copy()
        self.saturation += by_cell("saturation").sum(axis=1)
        self.violations += (certified & ~is_within).sum(axis=1)
        has_bound = np.isfinite(by_cell("peak_bound")) | np.isfinite(by_cell("rms_bound", np.inf))
        self.unbounded += (certified & ~has_bound).sum(axis=1)
        self._keep_the_worst(samples, by_cell("diverged_at", np.inf), std_after)
        measured = map(by_cell, map(column_of, self.requirements))
        self._values.add(np.vstack([std_after, by_cell("beta_limit")[::per_delta], *measured]))
        self.blocks.append(samples)

    def mean(self, column: str, cell: int) -> float:
        """Return the mean of a column's finite values, or NaN if there are none."""
        total, terms = self._sums[column][:, cell]
        return total / terms if terms else np.nan

    @cached_property
    def samples(self) -> Array:
        """The index of each sample, in rising order. Like the two below, it is for when all have been added."""
        return np.sort(self._as_added())

    def std_after(self, cell: int) -> Array:
        return self._values.row(cell)[self._order]

    def beta_limit(self, level: int) -> Array:
        """Return each sample's limit on β at the δ with this index, or NaN where it is unknown."""
        return self._values.row(len(self.certified) + level)[self._order]

    def requirement(self, cell: int, index: int) -> Array:
        return self._values.row((1 + index) * len(self.certified) + len(self.inner_unstable) + cell)[self._order]

    def has_failed(self, cell: int) -> Array:
        """Tell for each sample whether its run misses any requirement."""
        misses = (self.requirement(cell, index) > limit_of(each) for index, each in enumerate(self.requirements))
        return reduce(np.logical_or, misses, np.zeros(len(self.samples), bool))

    @cached_property
    def _order(self) -> Array | slice:
        starts = [block.start for block in self.blocks]
        return slice(None) if starts == sorted(starts) else np.argsort(self._as_added())

    def _as_added(self) -> Array:
        return np.concatenate([np.arange(block.start, block.stop) for block in self.blocks])

    def _keep_the_worst(self, samples: range, diverged_at: Array, std_after: Array) -> None:
        at, largest = diverged_at.min(axis=1), std_after.max(axis=1)
        sample = samples.start + np.where(at < np.inf, diverged_at.argmin(axis=1), std_after.argmax(axis=1))
        is_tie = (at == self.worst_diverged_at) & (largest == self.worst_std_after)
        is_worse = (at < self.worst_diverged_at) | (largest > self.worst_std_after)
        self.worst_sample = np.where(is_worse | (is_tie & (sample < self.worst_sample)), sample, self.worst_sample)
        self.worst_diverged_at = np.minimum(self.worst_diverged_at, at)
        self.worst_std_after = np.maximum(self.worst_std_after, largest)
