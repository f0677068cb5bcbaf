"""Start or reach a Dask cluster. Threads, local processes and job queues all end in one `Client`."""

import functools
import logging
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias
from unittest.mock import patch

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, Worker

from afdr_core import InputError
from afdr_core.certification.many_plants import proving_with
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import check_count, check_number
from pipeline.execution import worker_setup
from pipeline.execution.cluster_file import JOB_QUEUES, LOOPBACK, WAIT, ClusterSettings, read_cluster
from pipeline.execution.dispatch import Shared
from pipeline.execution.fleet import Fleet
from pipeline.execution.job_queues import JobQueue, queue_cluster
from pipeline.execution.workers import Workers
from pipeline.formats.yaml_file import YamlFile
from pipeline.support.errors import RunError
from pipeline.support.progress import note
from pipeline.support.signals import exiting_in_order, uninterrupted

Cluster: TypeAlias = Client | str | os.PathLike[str]
"""A client, or the path of a cluster file."""

# By default every Dask process wakes up about a hundred times a second to watch itself, which takes time from the runs.
QUIET: dict[str, Any] = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.tick.interval": "1s",
    # A few tasks first gather on the worker that holds the study, and only stealing spreads them.
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.worker.memory.monitor-interval": "1s",
}

# One worker in our own process has nothing to balance or report.
_IN_PROCESS = {
    "distributed.admin.system-monitor.interval": "30s",
    "distributed.client.scheduler-info-interval": "30s",
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep for longer
}


class Backend:
    """A checked choice of where to run. Nothing starts until `start`."""

    def __init__(
        self, threads: int | None = None, cluster: Cluster | ClusterSettings | None = None, wait: float | None = None
    ) -> None:
        self._client, self._file = None, None
        self._shared: Callable[[], Workers] | None = None
        if cluster is None:
            threads = CPU_COUNT if threads is None else threads
            check_count(threads, "threads", most=1024)
            self._settings = ClusterSettings("threads", threads=threads)
        elif threads is not None:
            raise InputError("give either threads or a cluster, not both")
        elif isinstance(cluster, Client):
            self._client, self._settings = cluster, ClusterSettings("client", wait=WAIT)
        elif isinstance(cluster, ClusterSettings):
            self._settings = cluster
        elif isinstance(cluster, str | os.PathLike) and "://" not in str(cluster):
            self._file = YamlFile(Path(cluster))
            with self._file.locating():
                self._settings = read_cluster(self._file)
        else:
            problem = f"got a {type(cluster).__name__}; give a distributed.Client, or the path of a cluster file"
            raise InputError(problem, "cluster")
        if wait is not None:
            check_number(wait, "wait", above=0, most=1e8)
            self._settings = replace(self._settings, wait=wait)

    @property
    def is_queue(self) -> bool:
        return self._settings.kind in JOB_QUEUES

    @property
    def lifetime(self) -> float:
        """The seconds after which a worker retires."""
        return self._settings.lifetime or math.inf

    @contextmanager
    def proving(self) -> Iterator[None]:
        """Prove many plants on the workers. They start when they are first needed, and `start` gives the same ones.

        Threads would gain nothing, since a small proof is mostly Python.
        """

        def on_workers(task: Callable[[range], Any], blocks: Sequence[range]) -> Iterator[tuple[range, Any]]:
            with self.start() as workers, closing(Shared(workers, task).map(blocks)) as results:
                yield from results

        if self._shared is not None or self._settings.kind == "threads":
            yield
            return
        with ExitStack() as stack, proving_with(on_workers):
            self._shared = functools.cache(lambda: stack.enter_context(self._started()))
            try:
                yield
            finally:
                self._shared = None

    def start(self) -> AbstractContextManager[Workers]:
        """Give the workers, and then stop whatever was started here. A user's own client is left open."""
        return self._started() if self._shared is None else nullcontext(self._shared())

    @contextmanager
    def _started(self) -> Iterator[Workers]:
        settings = self._settings
        if self._client is not None:
            yield Workers(self._client, settings.wait)
            return
        with ExitStack() as stack:
            stack.enter_context(dask.config.set(QUIET | (_IN_PROCESS if settings.kind == "threads" else {})))
            _silence_dask(stack)
            # Dask passes settings such as OMP_NUM_THREADS to local workers by setting them in this process.
            stack.enter_context(patch.dict(os.environ))
            if settings.kind == "threads":  # Dask does the same for workers in other processes
                stack.enter_context(one_thread())
            if self.is_queue:
                stack.enter_context(exiting_in_order())
            with nullcontext() if self._file is None else self._file.locating():
                if settings.kind == "scheduler":
                    client, fleet, cores = _connect(settings), None, 0
                else:
                    with uninterrupted():  # until the stack knows all that there is to undo
                        cluster, fleet, cores = _launched(settings, stack)
                    client = Client(cluster, set_as_default=False)
            stack.callback(_close, client)
            if settings.kind != "threads":
                note(f"Dashboard: {client.dashboard_link}")
            yield Workers(client, settings.wait, cores, fleet)


def _silence_dask(stack: ExitStack) -> None:
    """Dask logs a traceback for each fault that it recovers from. AFDR_DEBUG=1 lets them through."""
    roots = ("distributed", "dask_jobqueue", "tornado", "asyncio", "bokeh")
    # Dask gives some of its loggers levels of their own.
    children = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] in roots]
    for logger in map(logging.getLogger, {*roots, *children}):
        stack.callback(logger.setLevel, logger.level)
        if not os.environ.get("AFDR_DEBUG"):
            logger.setLevel(logging.CRITICAL + 1)


def _close(resource: Any) -> None:
    # dask-jobqueue leaves the files with its temporary credentials to the garbage collector.
    for name in ("_job_ca_file", "_job_cert", "_job_key"):
        if file := getattr(resource, name, None):
            with suppress(OSError):
                file.close()
    with suppress(OSError, RuntimeError):  # it may be gone already, and the results do not depend on it
        resource.close(timeout=15)


def _security(settings: ClusterSettings) -> Security | None:
    if settings.tls is True:
        try:
            return Security.temporary()
        except ImportError:
            problem = 'needs the cryptography package; in the afdr checkout, run pip install ".[jobqueue]"'
            raise InputError(problem, "tls") from None
    if not isinstance(settings.tls, dict):
        return None
    roles = {
        f"tls_{role}_{kind}": settings.tls[kind]
        for role in ("client", "scheduler", "worker")
        for kind in ("cert", "key")
    }
    return Security(tls_ca_file=settings.tls["ca"], require_encryption=True, **roles)


def _connect(settings: ClusterSettings) -> Client:
    address = settings.address.strip()
    address = address if "://" in address else f"{'tls' if settings.tls else 'tcp'}://{address}"
    if not re.fullmatch(r"(tcp|tls)://([\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}", address):
        raise InputError(f"got {settings.address!r}; give tcp://host:port or tls://host:port", "address")
    # Dask finds these faults only as it connects, and then takes minutes to give up.
    security = _security(settings) or Security()
    is_tls, has_credentials = address.startswith("tls"), security.get_connection_args("client")["ssl_context"]
    if (is_tls and not has_credentials) or (security.require_encryption and not is_tls):
        problem = "a tls:// address goes with `tls: {ca, cert, key}` in a cluster file; give both or neither"
        raise InputError(problem, "address")
    try:
        return Client(address, timeout=settings.wait, security=security, set_as_default=False)
    except OSError as error:
        raise RunError(
            f"could not connect to the scheduler at {address} within {settings.wait:g} s "
            f"({error.__cause__ or error}). Check that it is running and that any TLS credentials are its own, "
            "or allow longer with --wait."
        ) from None


class _ThreadWorker(Worker):
    """A worker whose HTTP port is on loopback, without the dashboard that takes a second to import."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"})

    async def close(self, *arguments: Any, **options: Any) -> Any:
        """After an interrupt, do not wait for a task that may be compiling."""
        return await super().close(*arguments, **options | {"executor_wait": False})


def _local(settings: ClusterSettings) -> Any:
    processes = settings.kind == "local"
    # Threads talk in memory, so that a threaded run opens no port through which code could be run.
    extra: dict[str, Any] = {"protocol": "inproc://", "memory_limit": None, "worker_class": _ThreadWorker}
    if processes:
        extra = {"host": LOOPBACK, "security": _security(settings), "preload": [worker_setup.__name__]}
    if settings.lifetime is not None:
        extra |= {"lifetime": settings.lifetime, "lifetime_stagger": settings.lifetime / 20}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Couldn't detect a suitable IP")
        # Even with no dashboard, each server opens an HTTP port, and by default on every interface.
        return LocalCluster(
            n_workers=0 if processes else 1,
            threads_per_worker=settings.threads,
            processes=processes,
            dashboard_address=f"{LOOPBACK}:{settings.dashboard_port}",
            scheduler_kwargs={"dashboard": processes},
            silence_logs=logging.WARNING if os.environ.get("AFDR_DEBUG") else logging.CRITICAL + 1,
            **extra,
        )


def _launched(settings: ClusterSettings, stack: ExitStack) -> tuple[Any, Fleet | None, int]:
    """Start a cluster. Return it, what keeps it at strength, and the most cores that it may have."""
    is_queue = settings.kind in JOB_QUEUES
    cluster = queue_cluster(settings, _security(settings)) if is_queue else _local(settings)
    stack.callback(_close, cluster)
    if settings.kind == "threads":
        return cluster, None, settings.threads
    queue, cores_each = None, settings.threads
    if is_queue:
        example = cluster.job_cls(cluster.scheduler_address, name="example", **cluster.new_spec["options"])
        queue, cores_each = JobQueue(settings.kind, example), example.worker_cores
    fleet = Fleet(cluster, settings.size, cores_each, queue)
    stack.push(lambda failure, *_: fleet.stop(in_haste=failure is not None))
    return cluster, fleet, settings.size[1] * cores_each
