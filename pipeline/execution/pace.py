"""Make a large cluster of our own talk less often. Its tasks are long, and a message costs far more than it carries."""

from typing import Any

from distributed import Client

# Each is a pair of times in seconds: for each core of the cluster, and at most.
_BUNDLING = 0.004, 0.25  # how long a message waits for others
_STEALING = 0.005, 2.0  # between rounds of work stealing
_HEARTBEAT = 0.08, 5.0  # well under the 15 s after which `Workers` takes a worker for silent


class Pace:
    """The intervals at which a cluster talks. They grow with its cores, and are never shorter than Dask's own."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler, self._cores = scheduler, 0
        self._answer_heartbeat = scheduler.handlers["heartbeat_worker"]
        scheduler.handlers["heartbeat_worker"] = self._answer_with_our_interval

    def adjust(self, client: Client, cores: int) -> None:
        self._cores = cores
        for stream in (client.scheduler_comm, self._scheduler.client_comms.get(client.id)):
            if stream is not None:
                stream.interval = max(self._seconds(*_BUNDLING), 0.005)
        if stealing := self._scheduler.periodic_callbacks.get("stealing"):
            stealing.callback_time = 1000 * max(self._seconds(*_STEALING), 0.1)

    def _answer_with_our_interval(self, **heartbeat: Any) -> dict[str, Any]:
        answer = self._answer_heartbeat(**heartbeat)
        if "heartbeat-interval" in answer:
            answer["heartbeat-interval"] = max(answer["heartbeat-interval"], self._seconds(*_HEARTBEAT))
        return answer

    def _seconds(self, for_each_core: float, most: float) -> float:
        return min(for_each_core * self._cores, most)
