"""The files that hold a study's rows. Each is checked in the same pass that reads it."""

import hashlib
import re
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from afdr_core.support.phases import phase
from pipeline.execution.columns import SCHEMA, upgraded
from pipeline.storage.stores.store import Store

RUNS = "runs"

_NAME = re.compile(r"part-(\d{10})-(\d{10})-[0-9a-f]{16}\.parquet")
_FEW_VALUES = ["delta", "beta", "arm", "learner", "plant", "scenario"]
_READERS, _BYTES_AHEAD = 4, 32 * 2**20


class Part(NamedTuple):
    """A file in `RUNS`. One of ours has all the runs of some consecutive `samples`, in the order of their ids."""

    name: str
    size: int

    @property
    def path(self) -> str:
        return f"{RUNS}/{self.name}"

    @property
    def samples(self) -> range:
        match = _NAME.fullmatch(self.name)
        return range(int(match[1]), int(match[2])) if match else range(0)


class Reader(Protocol):
    """What takes in the rows of intact parts. It gets today's `columns`, whatever a part's format."""

    @property
    def columns(self) -> Sequence[str]: ...

    def add(self, samples: range, table: pa.Table) -> None: ...


class Survey(NamedTuple):
    intact: list[Part]  # in order
    others: list[Part]  # all else that pandas would try to read: damaged, foreign or doubled
    outdated: list[Part]  # those of the intact that lack some of today's columns


def encoded(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=_FEW_VALUES, write_statistics=["run_id", "sample"])
    return sink.getvalue()


def decoded(content: Any, columns: Sequence[str]) -> pa.Table:
    file = pq.ParquetFile(pa.BufferReader(content))
    present = [name for name in columns if name in file.schema_arrow.names]
    return upgraded(file.read(present, use_threads=False), list(columns))


def part_name(samples: range, content: Any, study_id: str) -> str:
    """Name a part by its samples and a checksum, which also ties it to its study."""
    digest = hashlib.sha256(study_id.encode())
    digest.update(f"{samples.start}-{samples.stop}".encode())
    digest.update(content)
    return f"part-{samples.start:010}-{samples.stop:010}-{digest.hexdigest()[:16]}.parquet"


def listed(store: Store) -> list[Part]:
    """Return all that pandas would try to read, in order. Nothing is checked yet."""
    return sorted(Part(name, size) for name, size in store.sizes(RUNS).items() if not name.startswith((".", "_")))


def survey(store: Store, parts: Sequence[Part], study_id: str, reader: Reader | None = None) -> Survey:
    """Read each part once, and pass the rows of those that are intact to `reader`."""

    def load(part: Part) -> tuple[bool, pa.Table | None] | None:
        try:
            content = store.read(part.path) if part.samples else None
        except (FileNotFoundError, IsADirectoryError):
            return None
        if content is None or part_name(part.samples, content, study_id) != part.name:
            return None
        is_outdated = not set(SCHEMA.names) <= set(pq.read_schema(pa.BufferReader(content)).names)
        return is_outdated, None if reader is None else decoded(content, reader.columns)

    found = Survey(intact=[], others=[], outdated=[])
    with phase("Reading the stored runs") as reading, ThreadPoolExecutor(_READERS) as pool:
        for done, (part, loading) in enumerate(_ahead(pool, load, parts)):
            reading.done, loaded = done / len(parts), loading.result()
            if loaded is None or (found.intact and part.samples.start < found.intact[-1].samples.stop):
                found.others.append(part)
                continue
            is_outdated, table = loaded
            found.intact.append(part)
            if is_outdated:
                found.outdated.append(part)
            if reader is not None:
                reader.add(part.samples, table)
    return found


def _ahead(pool: ThreadPoolExecutor, load: Any, parts: Sequence[Part]) -> Iterator[tuple[Part, Future[Any]]]:
    """Start loading the next few parts while the caller works on one."""
    started: deque[tuple[Part, Future[Any]]] = deque()
    for part in parts:
        started.append((part, pool.submit(load, part)))
        while len(started) > 1 and (
            len(started) > 2 * _READERS or sum(each.size for each, _ in started) > _BYTES_AHEAD
        ):
            yield started.popleft()
    yield from started


def gaps(parts: Sequence[Part], samples: int) -> Iterator[range]:
    """Yield the stretches of the first `samples` samples that ordered `parts` do not cover."""
    start = 0
    for taken in [*(part.samples for part in parts), range(samples, samples)]:
        if gap := range(start, min(taken.start, samples)):
            yield gap
        start = taken.stop
