"""Feed tasks to Dask through a bounded window, and run those that are overdue elsewhere too."""

import asyncio
import functools
import itertools
import pickle
import queue
import socket
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import cloudpickle
from distributed import KilledWorker, get_worker

from afdr_core import InputError
from pipeline.execution.workers import Workers
from pipeline.support.display import count
from pipeline.support.errors import RunError
from pipeline.support.progress import note
from pipeline.support.versions import installed_versions

Item = TypeVar("Item")
Result = TypeVar("Result")

# Dask gives a task up after three workers die under it, even if the task is not the cause.
_RESUBMISSIONS = 5
# A task is overdue after this many seconds if its worker is silent, and otherwise after several times the usual.
_OVERDUE_AFTER, _TIMES_THE_USUAL, _LOOK_INTERVAL = 20.0, 4, 5.0
_MOST_ATTEMPTS = 3  # at a time
_SMALL_RESULT = 1024  # bytes


@dataclass(eq=False)
class _Task:
    item: Any
    attempts: list[Any] = field(default_factory=list)  # Dask's futures
    started: float = 0.0  # when the latest attempt began
    deaths: int = 0


class Shared(Generic[Item, Result]):
    """A function that the workers hold. It goes to the cluster once, with all its data."""

    def __init__(self, workers: Workers, function: Callable[[Item], Result]) -> None:
        self._workers, self._order, self._name = workers, itertools.count(), uuid.uuid4().hex[:8]
        self._pickled = cloudpickle.dumps(function)
        self._send_function()
        self._tasks: dict[Any, _Task] = {}  # by attempt
        self._ended = queue.SimpleQueue[tuple[Any, Future[Any]]]()
        self._announced: dict[str, bytes] = {}  # small results, by key
        self._durations, self._looked_at = deque[float](maxlen=64), time.monotonic()

    def map(self, items: Iterable[Item]) -> Generator[tuple[Item, Result], None, None]:
        """Yield each item with its result, once, in the order of completion. Few are under way at a time."""
        workers, waiting, ready, under_way = self._workers, iter(items), deque[Item](), 0
        self._durations.clear()  # these items may be of another size than the last
        workers.client.subscribe_topic(self._name, lambda event: self._announced.update([event[1]]))
        try:
            while True:
                ready.extend(itertools.islice(waiting, max(2 * workers.cores + 1 - under_way - len(ready), 0)))
                if not ready and not under_way:
                    return
                workers.watch(demand=under_way + len(ready))
                # Several tasks in one message cost the scheduler little more than one does.
                room = 2 * max(workers.cores_present, 1) + 1 - under_way
                if ready and room > workers.cores_present // 4:
                    batch = [_Task(ready.popleft()) for _ in range(min(room, len(ready)))]
                    self._start(batch)
                    under_way += len(batch)
                self._repeat_the_overdue()
                if (done := self._next_result()) is not None:
                    under_way -= 1
                    workers.count_result()
                    yield done
        finally:
            for task in set(self._tasks.values()):
                self._forget(task)
            self._announced.clear()
            with suppress(Exception):  # Dask raises a bare one once the client is closed
                workers.client.unsubscribe_topic(self._name)

    def _next_result(self) -> tuple[Item, Result] | None:
        try:
            attempt, fetch = self._ended.get(timeout=0.25)
        except queue.Empty:
            return None
        if (task := self._tasks.get(attempt)) is None:  # another attempt came first
            return None
        try:
            result = self._outcome(attempt, fetch)
        except KilledWorker:
            self._forget(task)
            task.deaths += 1
            if task.deaths > _RESUBMISSIONS:
                problem = "workers keep dying while they run the same block of samples"
                raise RunError(f"{problem}. Give them more memory, or a longer wall time.") from None
            self._start([task])
            return None
        self._forget(task)
        self._durations.append(time.monotonic() - task.started)
        return task.item, result

    def _repeat_the_overdue(self) -> None:
        workers, now = self._workers, time.monotonic()
        if now - self._looked_at < _LOOK_INTERVAL:
            return
        self._looked_at, tasks = now, set(self._tasks.values())
        if not workers.present:  # time in the queue does not count
            for task in tasks:
                task.started = now
        if not (late := [each for each in tasks if now - each.started > _OVERDUE_AFTER]):
            return
        holders = workers.holders()
        if workers.silent - self._silent_when_sent:
            self._send_function()  # a silent worker may have the only copy
        usual, repeated = max(self._durations, default=float("inf")), 0
        for task in late:
            holder = holders.get(task.attempts[-1].key)
            # Behind a silent worker, a task may also be waiting for the function, or its result for the client.
            is_stuck = workers.silent and (holder in (None, *workers.silent) or task.started < self._sent_at)
            elsewhere = workers.present.keys() - {holder} or (workers.present if is_stuck else ())
            # An attempt that is merely slow is never given up, since the task may just be a long one.
            is_slow = now - task.started > _TIMES_THE_USUAL * usual and len(task.attempts) < _MOST_ATTEMPTS
            if (is_stuck or is_slow) and elsewhere:
                if len(task.attempts) == _MOST_ATTEMPTS:
                    self._release(task.attempts.pop())
                self._start([task], list(elsewhere))
                repeated += 1
        if repeated:
            silent = f" No word from {', '.join(sorted(workers.silent)[:3])}." if workers.silent else ""
            note(f"Running {count(repeated, 'overdue block')} elsewhere too.{silent}")

    def _send_function(self) -> None:
        self._sent_at, self._silent_when_sent = time.monotonic(), self._workers.silent
        # As a task, not scattered data, it outlives any worker. As bytes, it is opened only after the version check.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            anywhere = bool(self._workers.silent and self._workers.present)
            (self._function,) = self._submit(_bytes, [_Box(self._pickled)], None, allow_other_workers=anywhere)

    def _start(self, tasks: list[_Task], addresses: list[str] | None = None) -> None:
        boxed = [_Box(task.item) for task in tasks]
        attempts = self._submit(
            _call, boxed, addresses, topic=self._name, expected=_Box(installed_versions()), function=self._function
        )
        for task, attempt in zip(tasks, attempts, strict=True):
            self._tasks[attempt], task.started = task, time.monotonic()
            task.attempts.append(attempt)
            attempt.add_done_callback(self._fetch)

    def _submit(self, work: Callable[..., Any], items: list[Any], addresses: list[str] | None, **more: Any) -> Any:
        workers = self._workers
        if workers.client.status != "running":
            raise workers.lost()
        if addresses is None and workers.silent:
            addresses = list(workers.present) or None
        # Dask spreads a large group of tasks at once if all that they depend on is a small group of another name.
        keys = [f"afdr_{work.__name__.strip('_')}_{self._name}-{uuid.uuid4().hex}" for _ in items]
        # In order, or a large early block may be left until last, and run alone.
        return workers.client.map(work, items, key=keys, priority=-next(self._order), workers=addresses, **more)

    def _fetch(self, attempt: Any) -> None:
        """Get a result in the client's own thread, so that a worker that never answers holds up no other."""
        client = self._workers.client

        async def gather() -> Any:
            return await client.gather(attempt, asynchronous=True)

        if (announced := self._announced.pop(attempt.key, None)) is not None:
            fetch = Future[Any]()
            fetch.set_result(pickle.loads(announced))  # made by `_call`, like any result
        elif attempt in self._tasks and client.status == "running":
            fetch = asyncio.run_coroutine_threadsafe(gather(), client.loop.asyncio_loop)
        else:
            return
        fetch.add_done_callback(lambda _: self._ended.put((attempt, fetch)))

    def _outcome(self, attempt: Any, fetch: Future[Result]) -> Result:
        try:
            return fetch.result()
        except (KilledWorker, RunError, InputError):
            raise
        except (CancelledError, OSError):
            if attempt.status == "error":
                raise
            raise self._workers.lost() from None
        except (ImportError, RuntimeError) as error:
            if not isinstance(error, ImportError) and "deserializ" not in str(error):
                raise
            raise RunError(
                f"the cluster could not load the task ({str(error).splitlines()[0]}). Install the same afdr, and "
                "any module that holds your own learner, for the scheduler and for every worker."
            ) from None

    def _forget(self, task: _Task) -> None:
        while task.attempts:
            self._release(task.attempts.pop())

    def _release(self, attempt: Any) -> None:
        del self._tasks[attempt]
        with suppress(OSError):
            attempt.release()


class _Box:
    """Keeps Dask from looking inside a value for keys and futures."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __dask_tokenize__(self) -> int:
        """Dask would hash the content, and bytes by way of their repr, which is slow. Our keys are unique."""
        return id(self)


def _bytes(box: _Box) -> bytes:
    return bytes(box.content)


def _call(item: _Box, topic: str, expected: _Box, function: bytes) -> Any:
    """Run one task. The check is part of it, so it covers every worker, however late it joined."""
    own = installed_versions()
    if wrong := [
        f"{name} {own.get(name)}, not {version}"
        for name, version in expected.content.items()
        if own.get(name) != version
    ]:
        raise RunError(
            f"a worker on {socket.gethostname()} has {'; '.join(wrong)}. "
            "Install the same versions there as on the client."
        )
    result = _load(function)(item.content)
    # A small result also goes ahead as an event. Fetching it would cost the client as much as all the rest of a task.
    if len(pickled := pickle.dumps(result)) <= _SMALL_RESULT:
        worker = get_worker()
        worker.log_event(topic, (worker.get_current_task(), pickled))
    return result


@functools.lru_cache(maxsize=2)
def _load(payload: bytes) -> Any:
    return pickle.loads(payload)  # made by `Shared` on the client, never read from a file
