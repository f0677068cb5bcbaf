"""The one writer of a results folder: it starts a study there, or continues the same one."""

import hashlib
import json
import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from afdr_core import InputError
from afdr_core.support.phases import phase
from pipeline.formats.plant_archive import plants_as_bytes, read_plants
from pipeline.plan.plan import Plan
from pipeline.storage.comparing import differences, plant_differences
from pipeline.storage.document import (
    PLANTS,
    RECORDING,
    certificate_document,
    measured_document,
    recording_bytes,
    to_document,
)
from pipeline.storage.folder import FORMAT_VERSION, MANIFEST, RUNS, Manifest, Part, gaps, part_name, read_manifest, scan
from pipeline.storage.stored_study import check_file
from pipeline.support.atomic import UNFINISHED, write_atomically
from pipeline.support.versions import installed_versions

_MANIFEST_INTERVAL = 2.0
_SET_ASIDE = "damaged"
_FEW_VALUES = ["delta", "beta", "arm", "learner", "plant"]


class Writer:
    """Adds parts to a locked folder. `missing` lists the samples that it lacked when it was opened."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self._cells = folder, math.prod(plan.grid.shape)
        recording = recording_bytes(plan)
        plants = None if plan.loops.plants is None else plants_as_bytes(plan.loops.plants)
        asked = _new_manifest(plan, recording, plants)
        if (folder / MANIFEST).exists():
            self.manifest = _continued(read_manifest(folder), asked, plan, folder)
        elif any((folder / RUNS).glob("[!.]*")) or (folder / RECORDING).exists() or (folder / PLANTS).exists():
            problem = f"holds files but no {MANIFEST}, and they will not be overwritten; choose another folder"
            raise InputError(problem, source=str(folder))
        else:
            self.manifest = asked

        parts, others = scan(folder, self.manifest.study_id)
        self.missing = list(gaps(parts, plan.stated.samples))
        self._done = sum(len(part.samples) for part in parts)
        self.manifest.study["sweep"]["samples"] = max([plan.stated.samples, *(p.samples.stop for p in parts[-1:])])
        known = [self.manifest.packages, *self.manifest.resumed_with]
        if self.missing and asked.packages not in known:
            warnings.warn(f"{folder} was begun with other package versions; the manifest lists both", stacklevel=2)
            self.manifest.resumed_with.append(asked.packages)
        needs_upgrade = self.missing and self.manifest.format_version < FORMAT_VERSION
        self.save_progress()
        if recording is not None:
            write_atomically(folder / RECORDING, recording)
        if plants is not None and asked.plants_sha256 == self.manifest.plants_sha256:
            write_atomically(folder / PLANTS, plants)
        (folder / RUNS).mkdir(exist_ok=True)
        for path in [*folder.glob(UNFINISHED), *(folder / RUNS).glob(UNFINISHED)]:
            path.unlink(missing_ok=True)
        for path in others:
            self._set_aside(path)
        if needs_upgrade:
            self._upgrade(parts)

    def add(self, samples: range, table: pa.Table) -> None:
        """Store the rows of some samples."""
        self._write(samples, table)
        self._done += len(samples)
        if time.monotonic() - self._saved_at > _MANIFEST_INTERVAL:
            self.save_progress()

    def save_progress(self) -> None:
        """Write the manifest."""
        samples = self.manifest.samples
        self.manifest.progress = {
            "complete": self._done == samples,
            "samples": samples,
            "samples_done": self._done,
            "runs": samples * self._cells,
            "runs_done": self._done * self._cells,
        }
        write_atomically(self.folder / MANIFEST, self.manifest.model_dump_json(indent=1))
        self._saved_at = time.monotonic()

    def _write(self, samples: range, table: pa.Table) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, use_dictionary=_FEW_VALUES, write_statistics=["run_id", "sample"])
        content = sink.getvalue()
        write_atomically(self.folder / RUNS / part_name(samples, content, self.manifest.study_id), content)

    def _upgrade(self, parts: list[Part]) -> None:
        """Give old parts today's columns, since pandas takes the columns of a folder from its first file.

        An old part goes only once the new one is there. After a crash, the next run goes on from where this one was.
        """
        with phase("Upgrading the stored runs"):
            for part in parts:
                if part.is_outdated:
                    self._write(part.samples, part.read())
                    part.path.unlink()
        self.manifest.format_version = FORMAT_VERSION
        self.save_progress()

    def _set_aside(self, path: Path) -> None:
        target = self.folder / _SET_ASIDE / f"{time.time_ns()}-{path.name}"
        target.parent.mkdir(exist_ok=True)
        path.rename(target)
        warnings.warn(
            f"{path} is damaged or not part of this study; it was moved to {target.parent}, "
            "and any runs that it held are computed again",
            stacklevel=2,
        )


@contextmanager
def open_writer(folder: Path, plan: Plan) -> Iterator[Writer]:
    """Lock `folder` for `plan`. The operating system holds the lock, so it ends with its process."""
    if folder.exists() and not folder.is_dir():
        raise InputError("is a file; give a folder for the results", source=str(folder))
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        problem = "another afdr run is writing here; wait for it to end, or choose another folder"
        raise InputError(problem, source=str(folder)) from None
    try:
        with phase("Opening the results folder"):
            writer = Writer(folder, plan)
        try:
            yield writer
        except BaseException:
            with suppress(OSError):  # a full disk must not hide the first error
                writer.save_progress()
            raise
        writer.save_progress()
    finally:
        lock.release()


def _new_manifest(plan: Plan, recording: bytes | None, plants: bytes | None) -> Manifest:
    document = to_document(plan)
    identity = json.dumps([_essence(document), _checksum(recording), _checksum(plants)], sort_keys=True)
    return Manifest(
        format_version=FORMAT_VERSION,
        study_id=hashlib.sha256(identity.encode()).hexdigest()[:16],
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        progress={},
        packages=installed_versions(),
        resumed_with=[],
        certificates=[certificate_document(each) for each in plan.certificates],
        recording_sha256=_checksum(recording),
        plants_sha256=_checksum(plants),
        measured=measured_document(plan),
        study=document,
    )


def _checksum(content: bytes | None) -> str | None:
    return None if content is None else hashlib.sha256(content).hexdigest()


def _essence(document: dict[str, Any]) -> dict[str, Any]:
    """Leave out what may change while the study stays the same."""
    return document | {"output_unit": "", "sweep": document["sweep"] | {"samples": 0}}


def _continued(stored: Manifest, asked: Manifest, plan: Plan, folder: Path) -> Manifest:
    # Fractions of β* move with the allowance for rounding in the proof, which differs from release to release.
    before, now = (np.array(each.study["sweep"]["beta"]) for each in (stored, asked))
    if plan.stated.betas_are_fractions and before.shape == now.shape and np.allclose(before, now, rtol=1e-6, atol=0):
        asked.study["sweep"]["beta"] = stored.study["sweep"]["beta"]
    changes = list(differences(_essence(stored.study), _essence(asked.study)))
    if stored.recording_sha256 != asked.recording_sha256:
        changes.insert(0, "disturbance.file holds another recording")
    if plan.loops.plants is not None and stored.plants_sha256 not in (None, asked.plants_sha256):
        check_file(folder / PLANTS, stored.plants_sha256)
        changes += plant_differences(read_plants(folder / PLANTS), plan.loops.plants)
    if changes:
        listed = "; ".join(changes[:6]) + (f"; and {len(changes) - 6} more" if len(changes) > 6 else "")
        raise InputError(
            f"holds a different study ({listed}). Nothing was changed. "
            "Give this study another name, or another folder (--out, or out= in Python)",
            source=str(folder),
        )
    stored.study["output_unit"], stored.measured = asked.study["output_unit"], asked.measured
    return stored
