"""Feed tasks to Dask through a bounded window, and watch over the workers."""

import functools
import itertools
import pickle
import queue
import socket
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, Generic, TypeVar

import cloudpickle
from distributed import Client, KilledWorker

from afdr_core import InputError
from pipeline.support.errors import RunError
from pipeline.support.progress import note
from pipeline.support.versions import installed_versions

Item = TypeVar("Item")
Result = TypeVar("Result")

_CENSUS_INTERVAL = 2.0
_FETCH_TIMEOUT = 30.0
# Dask gives a task up after three workers die under it, even if the task is innocent.
_RESUBMISSIONS = 5


class Workers:
    """The workers behind a client. `expected_cores` counts those that are still to come."""

    def __init__(self, client: Client, wait: float, expected_cores: int = 0) -> None:
        self.client, self._wait, self._expected = client, wait, expected_cores
        self._present, self._counted_at, self._seen_at = 0, -_CENSUS_INTERVAL, time.monotonic()
        self._announced = False
        self.watch()

    @property
    def cores(self) -> int:
        """The number of tasks that can run at once, now or soon."""
        return max(self._present, self._expected, 1)

    def share(self, function: Callable[[Item], Result]) -> "Shared[Item, Result]":
        """Send `function`, with all the data that it holds, to the cluster once."""
        return Shared(self, function)

    def watch(self) -> None:
        """Count the workers now and then, and give up if there have been none for too long."""
        if time.monotonic() - self._counted_at < _CENSUS_INTERVAL:
            return
        try:
            if self.client.status != "running":
                raise OSError
            self._present = sum(self.client.nthreads(callback_timeout=max(self._wait, 30)).values())
        except (OSError, CancelledError, AttributeError):
            raise self.lost() from None
        self._counted_at = time.monotonic()
        if self._present:
            self._seen_at = self._counted_at
        elif self._counted_at - self._seen_at > self._wait:
            raise RunError(
                f"no workers have been connected for {self._wait:g} s. Check the queue and the workers' logs, "
                "or allow longer with --wait. AFDR_DEBUG=1 shows Dask's own messages."
            )
        elif not self._announced and self._counted_at - self._seen_at > 1:
            self._announced = True
            note(f"Waiting up to {self._wait:g} s for workers.")

    def lost(self) -> RunError:
        """Return the error for a scheduler that has gone."""
        return RunError("the connection to the scheduler was lost.")


class Shared(Generic[Item, Result]):
    """A function that the workers hold."""

    def __init__(self, workers: Workers, function: Callable[[Item], Result]) -> None:
        self._workers, self._count = workers, itertools.count()
        # As a task, not scattered data, it outlives any worker. As bytes, it is opened only after the version check.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._payload = self._submit(bytes, cloudpickle.dumps(function))

    def map(self, items: Iterable[Item]) -> Generator[tuple[Item, Result], None, None]:
        """Yield each item with its result, once, in the order of completion. Few are under way at a time."""
        waiting, finished = iter(items), queue.SimpleQueue[Any]()
        running: dict[Any, tuple[Item, int]] = {}

        def start(item: Item, attempt: int) -> None:
            future = self._submit(_call, installed_versions(), self._payload, [item])
            running[future] = item, attempt
            future.add_done_callback(finished.put)

        try:
            while True:
                for item in itertools.islice(waiting, max(2 * self._workers.cores + 1 - len(running), 0)):
                    start(item, 0)
                if not running:
                    return
                self._workers.watch()
                try:
                    future = finished.get(timeout=0.5)
                except queue.Empty:
                    continue
                item, attempt = running.pop(future)
                try:
                    result = self._fetch(future)
                except (KilledWorker, TimeoutError):
                    if attempt == _RESUBMISSIONS:
                        raise RunError("workers keep dying on one block. Give them more memory or time.") from None
                    start(item, attempt + 1)
                else:
                    yield item, result
                finally:
                    future.release()
        finally:
            for future in running:
                with suppress(OSError):
                    future.release()

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._workers.client.status != "running":
            raise self._workers.lost()
        # In order, or a large early block may be left until last, and run alone.
        key, priority = f"afdr-{uuid.uuid4().hex}", -next(self._count)
        return self._workers.client.submit(function, *arguments, key=key, priority=priority)

    def _fetch(self, future: Any) -> Result:
        try:
            return future.result(timeout=_FETCH_TIMEOUT)
        except (KilledWorker, TimeoutError, RunError, InputError):
            raise
        except (CancelledError, OSError):
            if future.status == "error":
                raise
            raise self._workers.lost() from None
        except (ImportError, RuntimeError) as error:
            if not isinstance(error, ImportError) and "deserializ" not in str(error):
                raise
            raise RunError(
                f"the cluster could not load the task ({str(error).splitlines()[0]}). Install the same afdr, and "
                "any module that holds your own learner, for the scheduler and for every worker."
            ) from None


def _call(expected: dict[str, str], payload: bytes, boxed: list[Any]) -> Any:
    """Run one task. The check is part of it, so it covers every worker, however late it joined."""
    own = installed_versions()
    if wrong := [
        f"{name} {own.get(name)}, not {version}" for name, version in expected.items() if own.get(name) != version
    ]:
        raise RunError(
            f"a worker on {socket.gethostname()} has {'; '.join(wrong)}. "
            "Install the same versions there as on the client."
        )
    return _load(payload)(boxed[0])


@functools.lru_cache(maxsize=2)
def _load(payload: bytes) -> Any:
    return pickle.loads(payload)  # made by `Shared` on the client, never read from a file
