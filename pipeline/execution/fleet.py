"""Keep a cluster at strength: launch its jobs or local workers, and replace those that end.

Dask's own adaptive scaling counts workers and not jobs. It cancels jobs that are still queued, and goes on counting
those that have left. So we launch the members ourselves, and use the cluster object only for its scheduler.
"""

import asyncio
import itertools
import math
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from distributed import Status

from pipeline.execution.job_queues import JobQueue, job_number
from pipeline.execution.pace import Pace
from pipeline.support.display import count
from pipeline.support.errors import RunError
from pipeline.support.progress import note

_TICK = 0.25
_GRACE = 10.0  # seconds, long enough for a nanny to restart a worker by itself
_SURPLUS_AFTER = 60.0  # seconds of lower demand
_RESUBMIT_AFTER = 30.0  # seconds since a refusal
_SPARE_ATTEMPTS = 2
_LAUNCHES_AT_ONCE = 16


@dataclass(eq=False)
class _Member:
    """One job, or one local worker process. `handle` is Dask's object for it."""

    name: str
    handle: Any
    launched_at: float = field(default_factory=time.monotonic)
    seen_at: float | None = None  # when the scheduler last had one of its workers
    state: str | None = None  # as the queue last listed it


class Fleet:
    """The jobs or local workers of one cluster, looked after in the scheduler's thread.

    The client sets `demand`, in cores, and reads `failure` and `status()`.
    """

    def __init__(self, cluster: Any, size: tuple[int, int], cores_each: int, queue: JobQueue | None) -> None:
        self.demand, self.pace = 0, Pace(cluster.scheduler)
        self.failure: Exception | None = None
        self._cluster, self._size, self._cores_each, self._queue = cluster, size, cores_each, queue
        self._members: list[_Member] = []
        self._names = (f"afdr{uuid.uuid4().hex[:8]}n{number}" for number in itertools.count())
        self._wanted, self._wanted_at = size[0], 0.0
        self._listed_at = self._refused_at = -math.inf
        self._early_deaths, self._last_words, self._has_launched, self._is_stopping = 0, "", False, False
        self._work = asyncio.run_coroutine_threadsafe(self._keep_up(), cluster.loop.asyncio_loop)

    def status(self) -> str:
        """Say how many jobs are pending and running. Local workers have no such states."""
        if self._queue is None or not self._has_launched:
            return ""
        running = [each.seen_at is not None or each.state == "running" for each in self._members.copy()]
        return f"Jobs: {running.count(False):,} pending, {running.count(True):,} running."

    def stop(self) -> None:
        """End every member. A launch that is under way finishes first, so that its job can be cancelled."""
        self._is_stopping = True
        with suppress(TimeoutError):
            self._work.result(timeout=30)

    async def _keep_up(self) -> None:
        try:
            while not self._is_stopping:
                await self._drop_the_ended()
                await self._resize()
                await asyncio.sleep(_TICK)
        except Exception as error:
            self.failure = error
        await self._end(self._members)

    async def _drop_the_ended(self) -> None:
        now, present = time.monotonic(), self._workers_by_member()
        for member in self._members:
            if member.name in present:
                if member.seen_at is None:  # one that connects shows that jobs can work
                    self._early_deaths = 0
                member.seen_at = now
        absent = [member for member in self._members if member.name not in present]
        await self._ask_the_queue(absent)
        ended = [
            member
            for member in absent
            if member.state == "ended"
            or member.handle.status == Status.closed
            or now - (member.seen_at or now) > _GRACE
        ]
        for member in ended:
            if member.seen_at is None and self._queue is not None:
                number = job_number(member.handle.job_id)
                self._count_failure(f"job {number} ended before it connected", self._queue.log_of(number))
        await self._end(ended)

    async def _ask_the_queue(self, absent: list[_Member]) -> None:
        """Ask less often the longer they have been waiting, since a busy queue's listing is costly."""
        now = time.monotonic()
        waited = min((now - (member.seen_at or member.launched_at) for member in absent), default=0)
        if self._queue is None or not absent or now - self._listed_at < min(2 + waited / 10, 60):
            return
        states, self._listed_at = await self._queue.states(), time.monotonic()
        if states is None:
            return
        for member in absent:
            if_unlisted = "ended" if member.state or self._queue.lists_every_job else None
            member.state = states.get(job_number(member.handle.job_id), if_unlisted)

    async def _resize(self) -> None:
        now, (least, most) = time.monotonic(), self._size
        needed = min(max(math.ceil(self.demand / self._cores_each), least), most)
        if needed >= self._wanted or now - self._wanted_at > _SURPLUS_AFTER:
            self._wanted, self._wanted_at = needed, now
        lacking = self._wanted - len(self._members)
        if lacking < 0:
            await self._end(self._idle()[:-lacking])
        elif self._early_deaths >= self._wanted + _SPARE_ATTEMPTS:
            if not self._members:
                # The line break sets what the caller adds apart from the quoted log.
                raise RunError(f"{count(self._early_deaths, 'job')} in a row failed. The last: {self._last_words}\n")
        elif lacking and now - self._refused_at > _RESUBMIT_AFTER:
            # The first job goes alone, so that a mistake in the options is reported once, and at once.
            at_once = lacking if self._queue is None else _LAUNCHES_AT_ONCE if self._has_launched else 1
            await asyncio.gather(*(self._launch() for _ in range(min(lacking, at_once))))

    async def _launch(self) -> None:
        spec, scheduler, name = self._cluster.new_spec, self._cluster.scheduler, next(self._names)
        handle = spec["cls"](scheduler.contact_address or scheduler.address, **spec["options"] | {"name": name})
        try:
            await handle
        except Exception as error:
            # dask-jobqueue wraps the command's own words.
            words = " ".join(str(error).rpartition("stdout:")[2].replace("stderr:", "").split()) or repr(error)
            problem = f"{self._queue.command} refused the job" if self._queue else "a worker could not start"
            if not self._has_launched:
                raise RunError(f"{problem}: {words.rstrip('.')}.") from None
            if time.monotonic() - self._refused_at > _RESUBMIT_AFTER:
                self._refused_at = time.monotonic()
                # While other jobs are alive, a refusal may only be the queue's limit on their number.
                self._count_failure(problem, words, counts=not self._members)
        else:
            self._members.append(_Member(name, handle))
            self._has_launched = True

    def _count_failure(self, problem: str, details: str, counts: bool = True) -> None:
        if not self._early_deaths and not self._last_words.startswith(problem):
            note(f"warning: {problem}; trying again. {details}")
        self._early_deaths, self._last_words = self._early_deaths + counts, f"{problem}. {details}"

    def _workers_by_member(self) -> dict[str, list[Any]]:
        """A job with several processes numbers them after a dash."""
        found: dict[str, list[Any]] = {}
        for worker in self._cluster.scheduler.workers.values():
            found.setdefault(str(worker.name).partition("-")[0], []).append(worker)
        return found

    def _idle(self) -> list[_Member]:
        """Return the members that hold no task and no result, the newest first."""
        workers = self._workers_by_member()
        busy = {name for name, own in workers.items() if any(each.processing or len(each.has_what) > 1 for each in own)}
        return [member for member in reversed(self._members) if member.name not in busy]

    async def _end(self, members: list[_Member]) -> None:
        self._members = [member for member in self._members if member not in members]
        await asyncio.gather(*(member.handle.close() for member in members), return_exceptions=True)
