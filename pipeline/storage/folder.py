"""A results folder, opened for reading."""

import hashlib
import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from afdr_core import InputError
from afdr_core.support.checks import check_count
from pipeline.execution.columns import schema_for
from pipeline.storage.manifest import Manifest, read_manifest
from pipeline.storage.parts import Part, Reader, listed, survey
from pipeline.storage.resume import prove_again
from pipeline.storage.stores.store import Store


class Folder:
    """The parts that a store held at one moment. They are checked when they are first read, and not before."""

    def __init__(self, store: Store, manifest: Manifest, parts: list[Part], are_checked: bool = False) -> None:
        self.store, self.manifest, self.grid = store, manifest, manifest.grid()
        self._parts, self._are_checked = parts, are_checked
        self._schema = schema_for(manifest.requirements)

    @property
    def parts(self) -> list[Part]:
        """Those that are intact."""
        if not self._are_checked:
            self.read(None)
        return self._parts

    @property
    def samples(self) -> int:
        """The number that the study asks for. The manifest may lag behind the parts."""
        return max([self.manifest.samples, *(part.samples.stop for part in self.parts[-1:])])

    @property
    def samples_done(self) -> int:
        return sum(len(part.samples) for part in self.parts)

    def read(self, reader: Reader | None, leaving_out: Collection[range] = ()) -> None:
        """Pass on the rows of every intact part. Damaged ones are left out, with a warning."""
        wanted = [part for part in self._parts if part.samples not in leaving_out]
        damaged = self._survey(wanted, reader)
        self._parts, self._are_checked = sorted(set(self._parts) - set(damaged)), True

    def table(self) -> pa.Table:
        """Return all rows, in the order of their ids."""
        self.read(rows := _Rows(self._schema.names))
        return pa.concat_tables([self._schema.empty_table(), *rows.tables])

    def row(self, run_id: int) -> dict[str, Any]:
        """Read only the part that holds one run."""
        cells, samples = len(self.grid.cells), max([self.manifest.samples, *(p.samples.stop for p in self._parts)])
        check_count(run_id, "run_id", least=0, most=samples * cells - 1)
        self._survey(
            [part for part in self._parts if int(run_id) // cells in part.samples], rows := _Rows(self._schema.names)
        )
        if not rows.tables:
            problem = f"is partial, and lacks run {run_id}; run the study to continue"
            raise InputError(problem, source=str(self.store.location))
        (table,) = rows.tables
        return table.slice(run_id - table["run_id"][0].as_py(), 1).to_pylist()[0]

    def _survey(self, parts: list[Part], reader: Reader | None) -> list[Part]:
        if others := survey(self.store, parts, self.manifest.study_id, reader).others:
            warnings.warn(
                f"{len(others)} file(s) are damaged or not part of this study, and are left out "
                f"(the first is {self.store.place(others[0].path)}); run the study again to repair the folder",
                stacklevel=4,
            )
        return others


@dataclass
class _Rows:
    columns: Sequence[str]
    tables: list[pa.Table] = field(default_factory=list)

    def add(self, samples: range, table: pa.Table) -> None:
        self.tables.append(table)


def open_folder(store: Store) -> Folder:
    if (manifest := read_manifest(store)).checksum is None:
        prove_again(store, manifest)
    return Folder(store, manifest, listed(store))


def default_folder(name: str) -> Path:
    """Return results/<name>, with the name cut down to what is safe in a path on any system."""
    safe = re.sub(r"[^\w.+-]+", "-", name).strip(".-")[:60]
    if safe != name or safe == "published":  # results/published holds the project's own figures
        safe = f"{safe or 'study'}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
    return Path("results", safe)
