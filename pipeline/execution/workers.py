"""The workers behind a client: how many there are, and which of them have gone quiet."""

import math
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client

from pipeline.execution.fleet import Fleet
from pipeline.support.errors import RunError
from pipeline.support.progress import note

_COUNT_INTERVAL = 2.0
_SILENCE = 15.0  # seconds without a heartbeat, and one more for every hundred workers, which beat more slowly
_LONGEST_SILENCE = 300.0  # seconds between our own notes, while there are no workers


class Workers:
    """`expected_cores` counts those that are still to come. `present` has the threads of each worker that answers."""

    def __init__(self, client: Client, wait: float, expected_cores: int = 0, fleet: Fleet | None = None) -> None:
        self.client, self._wait, self._expected, self._fleet = client, wait, expected_cores, fleet
        self.present: dict[str, int] = {}
        self.silent: set[str] = set()
        self.cores_present = 0
        self._next_count, self._seen_at = -math.inf, time.monotonic()
        self._said, self._said_at = "", self._seen_at
        self.watch()

    @property
    def cores(self) -> int:
        """The number of tasks that can run at once, now or soon."""
        return max(self.cores_present, self._expected, 1)

    def watch(self, demand: int = 0) -> None:
        """Count the workers now and then, and give up if there have been none for too long."""
        if self._fleet is not None:
            self._fleet.demand = demand
            if self._fleet.failure is not None:
                raise self._fleet.failure
        if time.monotonic() < self._next_count:
            return
        self._count(listening=bool(self.silent))
        now = time.monotonic()
        self._next_count = now + _COUNT_INTERVAL / (1 if self.cores_present >= self.cores else 8)
        if self.present:
            self._seen_at = now
        elif now - self._seen_at > self._wait:
            jobs = "" if self._fleet is None else self._fleet.status()
            problem = f"no workers have been connected for {self._wait:g} s. {jobs}".strip()
            raise RunError(
                f"{problem} Check the queue and the workers' logs, or allow longer with --wait. "
                "AFDR_DEBUG=1 shows Dask's own messages."
            )
        self._say(now)

    def count_result(self) -> None:
        """Note that a task has finished, and so that workers live long enough."""
        if self._fleet is not None:
            self._fleet.count_result()

    def holders(self) -> dict[str, str]:
        """Return the worker that has each task, by its key, and find out which workers are silent."""
        self._count(listening=True)
        return {key: address for address, keys in self._ask(self.client.processing).items() for key in keys}

    def lost(self) -> RunError:
        """Return the error for a scheduler that has gone."""
        return RunError("the connection to the scheduler was lost. Check that it is still running.")

    def _count(self, listening: bool) -> None:
        if listening:
            workers = self._ask(self.client.scheduler_info, n_workers=-1)["workers"]
            since = max((each["last_seen"] for each in workers.values()), default=0) - _SILENCE - len(workers) / 100
            self.silent = {address for address, each in workers.items() if each["last_seen"] < since}
        threads = self._ask(self.client.nthreads, callback_timeout=max(self._wait, 30))
        self.present = {address: count for address, count in threads.items() if address not in self.silent}
        self.cores_present = sum(self.present.values())
        if self._fleet is not None:
            self._fleet.pace.adjust(self.client, self.cores_present)

    def _ask(self, question: Callable[..., Any], **arguments: Any) -> Any:
        try:
            if self.client.status != "running":
                raise OSError
            return question(**arguments)
        except (OSError, CancelledError, AttributeError):
            raise self.lost() from None

    def _say(self, now: float) -> None:
        """Report the jobs when their numbers change, and go on reporting while there are no workers."""
        jobs, waited = "" if self._fleet is None else self._fleet.status(), now - self._seen_at
        is_waiting = waited > (1 if self._fleet is None else 2 if jobs else 10)
        words = f"Waiting up to {self._wait:g} s for workers. {jobs}".strip() if is_waiting else jobs
        is_news = words != self._said and now - self._said_at > (2 if is_waiting else 10)
        if words and (is_news or (is_waiting and now - self._said_at > min(max(waited / 2, 15), _LONGEST_SILENCE))):
            self._said, self._said_at = words, now
            note(words)
