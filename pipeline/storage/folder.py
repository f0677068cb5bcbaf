"""Read a results folder: its manifest, and the parts that hold its rows."""

import hashlib
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel, ConfigDict, ValidationError

from afdr_core import InputError
from afdr_core.support.checks import check_count
from afdr_core.support.phases import phase
from pipeline.execution.columns import SCHEMA
from pipeline.plan.grid import Grid
from pipeline.storage.migration import upgraded

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
RUNS = "runs"

_PART = re.compile(r"part-(\d{10})-(\d{10})-([0-9a-f]{16})\.parquet")


class Manifest(BaseModel):
    """`manifest.json`. Its progress is a recent snapshot; the parts themselves are the record."""

    model_config = ConfigDict(extra="allow")

    format_version: int
    study_id: str
    created: str
    progress: dict[str, Any]
    packages: dict[str, str]
    resumed_with: list[dict[str, str]]
    certificates: list[dict[str, Any]]
    recording_sha256: str | None
    plants_sha256: str | None = None
    measured: dict[str, Any] | None = None
    study: dict[str, Any]

    @property
    def samples(self) -> int:
        """The number of samples that the study is to have."""
        return int(self.study["sweep"]["samples"])

    def grid(self) -> Grid:
        """Return the study's cells."""
        sweep, names = self.study["sweep"], [learner["name"] for learner in self.study["learner"]]
        betas = np.array(sweep["beta"], dtype=float, ndmin=2)
        return Grid(sweep["delta"], names, np.broadcast_to(betas, (len(sweep["delta"]), betas.shape[1])))


def read_manifest(folder: Path) -> Manifest:
    """Return the manifest of a results folder of this or any earlier format."""
    path = folder / MANIFEST
    if not path.is_file():
        problem = f"has no {MANIFEST}, so it holds no results" if folder.is_dir() else "there is no such folder"
        problem = "is a file" if folder.is_file() else problem
        raise InputError(
            f"{problem}; give the folder that `afdr run` wrote, such as results/<name>", source=str(folder)
        )
    try:
        data = json.loads(path.read_text(encoding="utf-8-sig"))
        if (version := data["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"has format version {version}, which is newer than the {FORMAT_VERSION} that this afdr reads; "
                "upgrade afdr",
                source=str(path),
            )
        manifest = Manifest.model_validate(data)
        _ = manifest.grid(), manifest.samples
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RecursionError, ValidationError):
        problem = "is damaged, or was not written by afdr; restore it from a copy, or run into another folder"
        raise InputError(problem, source=str(path)) from None
    return manifest


def part_name(samples: range, content: Any, study_id: str) -> str:
    """Name a part by its samples and a checksum, which also ties it to its study."""
    digest = hashlib.sha256(study_id.encode())
    digest.update(f"{samples.start}-{samples.stop}".encode())
    digest.update(content)
    return f"part-{samples.start:010}-{samples.stop:010}-{digest.hexdigest()[:16]}.parquet"


@dataclass(frozen=True)
class Part:
    """A file with all the runs of some consecutive samples, in the order of their ids."""

    path: Path
    samples: range

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        """Return its rows, with today's columns whatever its format."""
        wanted = list(columns or SCHEMA.names)
        with pq.ParquetFile(self.path) as file:
            present = [name for name in wanted if name in file.schema_arrow.names]
            return upgraded(file.read(present, use_threads=False), wanted)

    @property
    def is_outdated(self) -> bool:
        return pq.read_schema(self.path).names != SCHEMA.names


@phase("Checking the stored runs")
def scan(folder: Path, study_id: str) -> tuple[list[Part], list[Path]]:
    """Return the intact parts in order, and all else that pandas would try to read: damaged, foreign or doubled."""
    parts: list[Part] = []
    others = []
    for path in sorted((folder / RUNS).glob("[!._]*")):
        match = _PART.fullmatch(path.name)
        samples = range(int(match[1]), int(match[2])) if match and path.is_file() else range(0)
        is_new = samples and (not parts or parts[-1].samples.stop <= samples.start)
        if is_new and part_name(samples, path.read_bytes(), study_id) == path.name:
            parts.append(Part(path, samples))
        else:
            others.append(path)
    return parts, others


@dataclass(frozen=True, eq=False)
class Folder:
    """A results folder at one moment, with its intact parts."""

    path: Path
    manifest: Manifest
    grid: Grid
    parts: list[Part]

    @property
    def samples(self) -> int:
        """The number that the study asks for. The manifest may lag behind the parts."""
        return max(self.manifest.samples, self.parts[-1].samples.stop if self.parts else 0)

    @property
    def samples_done(self) -> int:
        return sum(len(part.samples) for part in self.parts)

    def table(self) -> pa.Table:
        """Return all rows, in the order of their ids."""
        return pa.concat_tables([SCHEMA.empty_table(), *(part.read() for part in self.parts)])

    def row(self, run_id: int) -> dict[str, Any]:
        cells = len(self.grid.cells)
        check_count(run_id, "run_id", least=0, most=self.samples * cells - 1)
        for part in self.parts:
            if int(run_id) // cells in part.samples:
                return part.read().slice(run_id - part.samples.start * cells, 1).to_pylist()[0]
        raise InputError(f"is partial, and lacks run {run_id}; run the study to continue", source=str(self.path))


def open_folder(path: Path) -> Folder:
    """Open a results folder for reading. Damaged parts are left out, with a warning."""
    manifest = read_manifest(path)
    parts, others = scan(path, manifest.study_id)
    if others:
        warnings.warn(
            f"{len(others)} file(s) are damaged or not part of this study, and are left out "
            f"(the first is {others[0]}); run the study again to repair the folder",
            stacklevel=3,
        )
    return Folder(path=path, manifest=manifest, grid=manifest.grid(), parts=parts)


def gaps(parts: Sequence[Part], samples: int) -> Iterator[range]:
    """Yield the stretches of the first `samples` samples that ordered `parts` do not cover."""
    start = 0
    for taken in [*(part.samples for part in parts), range(samples, samples)]:
        if gap := range(start, min(taken.start, samples)):
            yield gap
        start = taken.stop


def default_folder(name: str) -> Path:
    """Return results/<name>, with the name cut down to what is safe in a path on any system."""
    safe = re.sub(r"[^\w.+-]+", "-", name).strip(".-")[:60]
    if safe != name or safe == "published":  # results/published holds the project's own figures
        safe = f"{safe or 'study'}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
    return Path("results", safe)
