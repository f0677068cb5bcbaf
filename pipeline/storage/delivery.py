"""How a block's rows get from a worker into the folder.

A worker that can see the folder writes its part into a staging area, and returns a receipt. Only the client moves a
part from there into runs/, once for each block. So neither a second attempt at a block nor a worker that is left over
from a dead run can add a row.
"""

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from afdr_core import InputError
from pipeline.storage.parts import Part, encoded, part_name
from pipeline.storage.stores.store import Store
from pipeline.support.errors import RunError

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
