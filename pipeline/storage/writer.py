"""The one owner of a results folder: it starts a study there, or continues the same one."""

import copy
import math
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from typing import NamedTuple

import pyarrow as pa

from afdr_core import InputError
from afdr_core.support.phases import phase
from pipeline.execution.columns import SCHEMA
from pipeline.plan.plan import Plan
from pipeline.storage.document import PLANTS
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import BACKUP, FORMAT_VERSION, MANIFEST
from pipeline.storage.parts import RUNS, Part, Reader, decoded, encoded, gaps, listed, part_name, survey
from pipeline.storage.resume import data_files, manifest_for, new_manifest
from pipeline.storage.stores.store import Store
from pipeline.support.atomic import UNFINISHED
from pipeline.support.errors import RunError

# ---- From a worker into the folder ----
# A worker that can see the folder writes its part into a staging area, and returns a receipt. Only the client moves a
# part from there into runs/, once for each block. So neither a second attempt at a block nor a worker that is left over
# from a dead run can add a row.

STAGING = ".staging"
_RETRY_AFTER = 30.0  # seconds, for a worker that could not write


class Receipt(NamedTuple):
    """A part is either `staged` under that name, or comes as `content`."""

    part: Part
    staged: str | None = None
    content: bytes | None = None


@dataclass(eq=False)
class Delivery:
    """The workers' task. `marker` names a file that only this run's folder has, and only while the run lasts."""

    rows: Callable[[range], pa.Table]
    store: Store
    study_id: str
    marker: str
    _failed_at: float | None = None

    def __call__(self, samples: range) -> Receipt:
        content = encoded(self.rows(samples))
        part = Part(part_name(samples, content, self.study_id), content.size)
        if self._failed_at is None or time.monotonic() - self._failed_at > _RETRY_AFTER:
            try:
                self.store.read(self.marker)
                self.store.write(staged := f"{self.marker}-{uuid.uuid4().hex}", content)
                return Receipt(part, staged=staged)
            except (OSError, RunError, InputError):
                self._failed_at = time.monotonic()
        return Receipt(part, content=content.to_pybytes())


# ---- The writer ----

_MANIFEST_INTERVAL = 2.0  # seconds, and at least a hundred times as long as it takes to write
_SET_ASIDE = "damaged"
_MOVES_AT_ONCE = 32  # since each may wait for a far-away store


class Writer:
    """Adds parts to a folder that it owns. `missing` lists the samples that it lacked when it was opened.

    The parts that were there are checked, and `reader` gets their rows on the way.
    """

    def __init__(self, store: Store, plan: Plan, reader: Reader | None) -> None:
        # The copy keeps the lock's guard, so that a move which outlasts the lock is refused.
        self._unguarded, self.store, self._cells = store, copy.copy(store), math.prod(plan.grid.shape)
        recording, plants = data_files(plan)
        asked = new_manifest(plan, recording, plants)
        self.manifest = manifest_for(store, asked, plan)

        found = survey(store, listed(store), self.manifest.study_id, reader)
        self._parts = set(found.intact)
        stored_samples = found.intact[-1].samples.stop if found.intact else 0
        self.manifest.study["sweep"]["samples"] = max(plan.stated.samples, stored_samples)
        self.missing = list(gaps(found.intact, self.manifest.samples))
        if self.missing and asked.packages not in [self.manifest.packages, *self.manifest.resumed_with]:
            warnings.warn(
                f"{store.location} was begun with other package versions, which may change the last digits of the new "
                f"runs; {MANIFEST} lists both sets of versions",
                stacklevel=2,
            )
            self.manifest.resumed_with.append(asked.packages)

        self._save_progress()
        store.make_folder(RUNS)
        if recording is not None:
            store.write(self.manifest.recording_file, recording)
        if plants is not None and asked.plants_sha256 == self.manifest.plants_sha256:
            store.write(PLANTS, plants)
        self._clear_leftovers()
        for part in found.others:
            self._set_aside(part)
        if self.missing and (found.outdated or self.manifest.format_version < FORMAT_VERSION):
            self._upgrade(found.outdated)
        store.write(BACKUP, self.manifest.model_copy(update={"progress": {}}).as_json())
        self._movers, self._moves = ThreadPoolExecutor(_MOVES_AT_ONCE), deque[tuple[Part, Future[None]]]()

    def delivery(self, rows: Callable[[range], pa.Table]) -> Delivery:
        """Return the workers' task, whose receipts go to `add`."""
        self.store.write(marker := f"{STAGING}/{uuid.uuid4().hex}", b"afdr")
        return Delivery(rows=rows, store=self.store.for_workers(), study_id=self.manifest.study_id, marker=marker)

    def add(self, receipt: Receipt) -> None:
        """Store the rows of some samples."""
        if receipt.staged is None:
            move = self._movers.submit(self.store.write, receipt.part.path, receipt.content)
        else:
            move = self._movers.submit(self.store.move, receipt.staged, receipt.part.path)
        self._moves.append((receipt.part, move))
        # Rows that came to the client wait in its memory, so few of those may be under way.
        self._count_moves(leave=2 if receipt.staged is None else 2 * _MOVES_AT_ONCE)
        if time.monotonic() > self._next_save:
            with suppress(PermissionError):  # Windows refuses while a reader has it open, and it is only a snapshot
                self._save_progress()

    def close(self) -> None:
        """Wait for the last parts, and bring the manifest up to date. Only a part that the store lists counts."""
        try:
            self._count_moves(leave=0)
            self._parts &= set(listed(self.store))
        finally:
            self._movers.shutdown(wait=False, cancel_futures=True)
            with suppress(PermissionError):
                self._save_progress()
        self._clear_leftovers()

    def folder(self) -> Folder:
        """Return what is stored, for reading."""
        return Folder(self._unguarded, self.manifest, sorted(self._parts), are_checked=True)

    def _count_moves(self, leave: int) -> None:
        while self._moves and (len(self._moves) > leave or self._moves[0][1].done()):
            part, move = self._moves.popleft()
            move.result()
            self._parts.add(part)

    def _save_progress(self) -> None:
        samples, started = self.manifest.samples, time.monotonic()
        done = sum(len(part.samples) for part in self._parts)
        self.manifest.progress = {
            "complete": done == samples,
            "samples": samples,
            "samples_done": done,
            "runs": samples * self._cells,
            "runs_done": done * self._cells,
        }
        self.store.write(MANIFEST, self.manifest.as_json())
        self._next_save = started + max(_MANIFEST_INTERVAL, 100 * min(time.monotonic() - started, 1))

    def _clear_leftovers(self) -> None:
        """Remove the markers, which have the shortest names, first: any worker that is left then stops writing."""
        for name in sorted(self.store.sizes(STAGING), key=len):
            self.store.delete(f"{STAGING}/{name}")
        for folder in ("", RUNS):
            for name in self.store.sizes(folder):
                if fnmatch(name, UNFINISHED):
                    self.store.delete(f"{folder}/{name}".lstrip("/"))

    @phase("Upgrading the stored runs")
    def _upgrade(self, parts: list[Part]) -> None:
        """Give old parts today's columns, since pandas takes the columns of a folder from its first file.

        An old part goes only once the new one is there. After a crash, the next run goes on from where this one was.
        """
        for old in parts:
            content = encoded(decoded(self.store.read(old.path), SCHEMA.names))
            new = Part(part_name(old.samples, content, self.manifest.study_id), content.size)
            self.store.write(new.path, content)
            self.store.delete(old.path)
            self._parts.remove(old)
            self._parts.add(new)
        self.manifest.format_version = FORMAT_VERSION
        self._save_progress()

    def _set_aside(self, part: Part) -> None:
        self.store.move(part.path, f"{_SET_ASIDE}/{time.time_ns()}-{part.name}")
        warnings.warn(
            f"{self.store.place(part.path)} is damaged or not part of this study; it was moved to "
            f"{self.store.place(_SET_ASIDE)}, and any runs that it held are computed again",
            stacklevel=2,
        )


@contextmanager
def open_writer(store: Store, plan: Plan, reader: Reader | None = None) -> Iterator[Writer]:
    """Own `store` for `plan`."""
    with store.owning():
        with phase("Opening the results folder"):
            writer = Writer(store, plan, reader)
        try:
            yield writer
        except BaseException:
            with suppress(OSError, RunError):  # a full disk must not hide the first error
                writer.close()
            raise
        writer.close()
