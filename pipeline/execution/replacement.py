"""Keep a cluster at strength as its workers reach their lifetime, and its jobs their wall time."""

import time
from typing import Any

from distributed import Adaptive

_GRACE_SECONDS = 10.0  # long enough for a nanny to restart a worker by itself


class Replacing(Adaptive):
    """Dask's adaptive scaling goes on counting a job whose workers have left. This drops it, so that a new one starts.

    A job that has never connected is left alone: it may still be in the queue.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._last_seen: dict[Any, float] = {}
        super().__init__(*arguments, **options)

    async def adapt(self) -> None:
        now, present = time.monotonic(), set(map(str, self.observed))
        for name, job in list(self.cluster.worker_spec.items()):
            if any(f"{name}{suffix}" in present for suffix in job.get("group", [""])):
                self._last_seen[name] = now
            elif now - self._last_seen.get(name, now) > _GRACE_SECONDS:
                del self._last_seen[name]
                await self.cluster.scale_down([name])
        await super().adapt()
