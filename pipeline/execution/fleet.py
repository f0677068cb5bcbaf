"""Keep a cluster at strength: launch its jobs or local workers, and replace those that end.

Dask's own adaptive scaling counts workers and not jobs. It cancels jobs that are still queued, and goes on counting
those that have left. So we launch the members ourselves, and use the cluster object only for its scheduler.
"""

import asyncio
import itertools
import math
import re
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, Status

from afdr_core.support.phases import phase
from pipeline.execution.job_queues import JobQueue, Listed
from pipeline.support.display import count
from pipeline.support.errors import RunError
from pipeline.support.progress import note
from pipeline.support.signals import uninterrupted

# ---- How often a large cluster talks ----

# Each is a pair of times in seconds: for each core of the cluster, and at most.
_BUNDLING = 0.004, 0.25  # how long a message waits for others
_STEALING = 0.005, 2.0  # between rounds of work stealing
_HEARTBEAT = 0.08, 5.0  # well under the 15 s after which `Workers` takes a worker for silent


class Pace:
    """The intervals at which a cluster talks. They grow with its cores, and are never shorter than Dask's own.

    Dask has no settings for these, so they are set on its objects. If those change, Dask's own intervals stay.
    """

    def __init__(self, scheduler: Any) -> None:
        self._scheduler, self._cores = scheduler, 0
        with suppress(AttributeError, KeyError):
            self._answer_heartbeat = scheduler.handlers["heartbeat_worker"]
            scheduler.handlers["heartbeat_worker"] = self._answer_with_our_interval

    def adjust(self, client: Client, cores: int) -> None:
        self._cores = cores
        with suppress(AttributeError):
            for stream in filter(None, (client.scheduler_comm, self._scheduler.client_comms.get(client.id))):
                stream.interval = max(self._seconds(*_BUNDLING), 0.005)
        with suppress(AttributeError, KeyError):
            self._scheduler.periodic_callbacks["stealing"].callback_time = 1000 * max(self._seconds(*_STEALING), 0.1)

    def _answer_with_our_interval(self, **heartbeat: Any) -> dict[str, Any]:
        answer = self._answer_heartbeat(**heartbeat)
        if "heartbeat-interval" in answer:
            answer["heartbeat-interval"] = max(answer["heartbeat-interval"], self._seconds(*_HEARTBEAT))
        return answer

    def _seconds(self, for_each_core: float, most: float) -> float:
        return min(for_each_core * self._cores, most)


# ---- The fleet ----

_TICK = 0.25
_GRACE = 10.0  # seconds, long enough for a nanny to restart a worker by itself
_TO_CLOSE, _TO_CLOSE_IN_HASTE = 5.0, 0.25  # seconds, after which a local worker is killed
_SURPLUS_AFTER = 60.0  # seconds of lower demand
_RESUBMIT_AFTER = 30.0  # seconds since a refusal
_SPARE_ATTEMPTS = 2
_LAUNCHES_AT_ONCE = 16
# The reasons for which a job stays pending until someone acts.
_LASTING = re.compile(r"Partition(Config|\w+Limit)|PerJob|Invalid|BadConstraints|NeverSatisfied|[Hh]eld")


@dataclass(eq=False)
class _Member:
    """One job, or one local worker process. `handle` is the queue's `Job`, or Dask's nanny."""

    name: str
    handle: Any
    launched_at: float = field(default_factory=time.monotonic)
    joined_at: float = math.inf
    seen_at: float | None = None  # when the scheduler last had one of its workers
    listed: Listed | None = None  # what the queue last said

    def is_listed_as(self, state: str) -> bool:
        return self.listed is not None and self.listed.state == state


class Fleet:
    """The jobs or local workers of one cluster, looked after in the scheduler's thread.

    The client sets `demand`, in cores, calls `count_result()`, and reads `failure` and `status()`.
    """

    def __init__(self, cluster: Any, size: tuple[int, int], cores_each: int, queue: JobQueue | None) -> None:
        self.demand, self.pace = 0, Pace(cluster.scheduler)
        self.failure: Exception | None = None
        self._cluster, self._size, self._cores_each, self._queue = cluster, size, cores_each, queue
        self._members: list[_Member] = []
        self._names = (f"afdr{uuid.uuid4().hex[:8]}n{number}" for number in itertools.count())
        self._wanted, self._wanted_at = size[0], 0.0
        self._listed_at = self._refused_at = -math.inf
        self._failed_starts, self._last_failure, self._has_launched, self._is_stopping = 0, "", False, False
        self._result_at, self._ends_without_result, self._time_to_close = -math.inf, 0, _TO_CLOSE
        self._work = asyncio.run_coroutine_threadsafe(self._keep_up(), cluster.loop.asyncio_loop)

    def status(self) -> str:
        """Say how many jobs are pending and running, and why. Local workers have no such states."""
        if self._queue is None or not self._has_launched:
            return ""
        members = self._members.copy()
        pending = [each for each in members if each.seen_at is None and not each.is_listed_as("running")]
        words = f"Jobs: {len(pending):,} pending, {len(members) - len(pending):,} running."
        if reasons := "; ".join(sorted({each.listed.reason for each in pending if each.listed} - {""})[:3]):
            words += f" The queue's reason: {reasons}."
        if _LASTING.search(reasons):
            words += " That will not pass by waiting; check the cluster file's options."
        return words

    def count_result(self) -> None:
        self._result_at, self._ends_without_result = time.monotonic(), 0

    def stop(self, in_haste: bool) -> None:
        """End every member. A launch that is under way finishes first, so that its job can be cancelled.

        `in_haste`, a local worker gets no time to finish its task. One that is still starting ends by itself.
        """
        self._is_stopping, self._time_to_close = True, _TO_CLOSE_IN_HASTE if in_haste else _TO_CLOSE
        if self._queue is None:
            with suppress(TimeoutError):
                self._work.result(timeout=1 if in_haste else 30)
            return
        with uninterrupted(), phase("Cancelling the jobs"):
            self._work.result()  # each of the queue's commands has a time limit

    async def _keep_up(self) -> None:
        try:
            while not self._is_stopping:
                await self._drop_the_ended()
                await self._resize()
                await asyncio.sleep(_TICK)
        except Exception as error:
            self.failure = error
        await (self._end(self._members) if self._queue is None else self._queue.close())

    async def _drop_the_ended(self) -> None:
        now, present = time.monotonic(), self._workers_by_member()
        for member in self._members:
            if member.name in present:
                if member.seen_at is None:  # one that connects shows that jobs can work
                    self._failed_starts, member.joined_at = 0, now
                member.seen_at = now
        absent = [member for member in self._members if member.name not in present]
        await self._ask_the_queue(absent)
        ended = [
            member
            for member in absent
            if member.is_listed_as("ended")
            or (self._queue is None and member.handle.status == Status.closed)
            or now - (member.seen_at or now) > _GRACE
        ]
        await self._end(ended)
        for member in ended:
            if member.seen_at is None and self._queue is not None:
                job = member.handle
                self._count_failure(f"job {job.number} ended before it connected", self._queue.log_of(job))
            elif member.seen_at is not None and self.demand and self._result_at < member.joined_at:
                self._count_end_without_result()

    async def _ask_the_queue(self, absent: list[_Member]) -> None:
        """Ask less often the longer they have been waiting, since a busy queue's listing is costly."""
        now = time.monotonic()
        waited = min((now - (member.seen_at or member.launched_at) for member in absent), default=0)
        if self._queue is None or not absent or now - self._listed_at < min(2 + waited / 10, 60):
            return
        listed, self._listed_at = await self._queue.listed([member.handle for member in absent]), time.monotonic()
        for member in absent:
            if member.handle in listed:
                if_unlisted = Listed("ended") if member.listed or self._queue.lists_every_job else None
                member.listed = listed[member.handle] or if_unlisted

    async def _resize(self) -> None:
        now, (least, most) = time.monotonic(), self._size
        needed = min(max(math.ceil(self.demand / self._cores_each), least), most)
        if needed >= self._wanted or now - self._wanted_at > _SURPLUS_AFTER:
            self._wanted, self._wanted_at = needed, now
        lacking = self._wanted - len(self._members)
        if lacking < 0:
            await self._end(self._idle()[:-lacking])
        elif self._failed_starts >= self._wanted + _SPARE_ATTEMPTS:
            if not self._members:
                # The line break sets what the caller adds apart from the quoted log.
                raise RunError(f"{count(self._failed_starts, 'job')} in a row failed. The last: {self._last_failure}\n")
        elif lacking and not self._is_stopping and now - self._refused_at > _RESUBMIT_AFTER:
            # The first job goes alone, so that a mistake in the options is reported once, and at once.
            at_once = lacking if self._queue is None else _LAUNCHES_AT_ONCE if self._has_launched else 1
            launches = (self._launch() for _ in range(min(lacking, at_once)))
            # All finish before one's error is raised, so that no job is submitted after the rest are cancelled.
            for error in filter(None, await asyncio.gather(*launches, return_exceptions=True)):
                raise error

    async def _launch(self) -> None:
        spec, scheduler, name = self._cluster.new_spec, self._cluster.scheduler, next(self._names)
        template = spec["cls"](scheduler.contact_address or scheduler.address, **spec["options"] | {"name": name})
        try:
            handle = await (template if self._queue is None else self._queue.submit(template))
        except RunError:
            raise
        except Exception as error:
            words = " ".join(str(error).split()) or repr(error)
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
        if not self._failed_starts and not self._last_failure.startswith(problem):
            note(f"warning: {problem}; trying again. {details}")
        self._failed_starts, self._last_failure = self._failed_starts + counts, f"{problem}. {details}"

    def _count_end_without_result(self) -> None:
        """No task finished, anywhere, in all the time that a member was connected."""
        self._ends_without_result += 1
        if self._ends_without_result >= self._wanted + _SPARE_ATTEMPTS:
            ended = count(self._ends_without_result, "worker" if self._queue is None else "job")
            advice = "Raise `lifetime`"
            if self._queue is not None:
                advice += ", and keep the wall time (options.walltime) above it. The jobs' logs say why they ended"
            raise RunError(f"{ended} in a row ended before any block of samples was finished. {advice}.")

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
        if self._queue is None:
            closing = (member.handle.close(timeout=self._time_to_close) for member in members)
            await asyncio.gather(*closing, return_exceptions=True)
        else:
            await self._queue.cancel([member.handle for member in members])
