"""Start or reach a Dask cluster. Threads, local processes and job queues all end in one `Client`."""

import logging
import os
import re
import shlex
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, Worker

from afdr_core import InputError
from afdr_core.support.checks import check_count, check_number
from pipeline.execution import worker_setup
from pipeline.execution.cluster_file import JOB_QUEUES, WAIT, ClusterSettings, read_cluster
from pipeline.execution.dispatch import Workers
from pipeline.execution.replacement import Replacing
from pipeline.formats.yaml_file import YamlFile
from pipeline.support.errors import RunError
from pipeline.support.progress import note

Cluster: TypeAlias = Client | str | os.PathLike[str]
"""A client, or the path of a cluster file."""

_LOOPBACK = "127.0.0.1"
# By default every Dask process wakes up about a hundred times a second to watch itself, which takes time from the runs.
_QUIET: dict[str, Any] = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.tick.interval": "1s",
    # Tasks first gather on the worker that holds the study, and only stealing spreads them.
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.worker.memory.monitor-interval": "1s",
}

# One worker in our own process has nothing to balance or report.
_ASLEEP = {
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
        elif isinstance(cluster, str | os.PathLike):
            self._file = YamlFile(Path(cluster))
            with self._file.locating():
                self._settings = read_cluster(self._file)
        else:
            problem = f"got a {type(cluster).__name__}; give a distributed.Client, or the path of a cluster file"
            raise InputError(problem, "cluster")
        if wait is not None:
            check_number(wait, "wait", above=0, most=1e8)
            self._settings = replace(self._settings, wait=wait)

    @contextmanager
    def start(self) -> Iterator[Workers]:
        """Yield the workers, and then stop whatever was started here. A user's own client is left open."""
        settings = self._settings
        if self._client is not None:
            yield Workers(self._client, settings.wait)
            return
        with ExitStack() as stack:
            stack.enter_context(dask.config.set(_QUIET | (_ASLEEP if settings.kind == "threads" else {})))
            stack.enter_context(_own_messages_only())
            if self._file is not None:
                stack.enter_context(self._file.locating())
            if settings.kind == "scheduler":
                client, cores = _connect(settings), 0
            else:
                cluster, cores = (_job_queue if settings.kind in JOB_QUEUES else _local)(settings)
                stack.callback(_close, cluster)
                if settings.kind != "threads":
                    suffix = "_jobs" if settings.kind in JOB_QUEUES else ""
                    limits = {f"minimum{suffix}": settings.size[0], f"maximum{suffix}": settings.size[1]}
                    cluster.adapt(Adaptive=Replacing, **limits, target_duration="200ms", wait_count=10)
                client = Client(cluster, set_as_default=False)
            stack.callback(_close, client)
            if settings.kind != "threads":
                note(f"Dashboard: {client.dashboard_link}")
            yield Workers(client, settings.wait, cores)


@contextmanager
def _own_messages_only() -> Iterator[None]:
    """Dask logs a traceback for each fault that it recovers from. AFDR_DEBUG=1 lets them through."""
    loggers = [logging.getLogger(name) for name in ("distributed", "dask_jobqueue", "tornado", "asyncio", "bokeh")]
    levels = [logger.level for logger in loggers]
    for logger in loggers if not os.environ.get("AFDR_DEBUG") else ():
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _close(resource: Any) -> None:
    with suppress(OSError, RuntimeError):  # it may be gone already, and the results do not depend on it
        resource.close(timeout=15)
    # dask-jobqueue leaves the files with its temporary credentials to the garbage collector.
    for name in ("_job_ca_file", "_job_cert", "_job_key"):
        if file := getattr(resource, name, None):
            file.close()


def _security(settings: ClusterSettings) -> Security | None:
    if settings.tls is True:
        try:
            return Security.temporary()
        except ImportError:
            raise InputError("needs the cryptography package; install afdr's `jobqueue` extra", "tls") from None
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
        super().__init__(*arguments, **options | {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"})

    async def close(self, *arguments: Any, **options: Any) -> Any:
        """After an interrupt, do not wait for a task that may be compiling."""
        return await super().close(*arguments, **options | {"executor_wait": False})


def _local(settings: ClusterSettings) -> tuple[Any, int]:
    processes = settings.kind == "local"
    # Threads talk in memory, so that a threaded run opens no port through which code could be run.
    extra: dict[str, Any] = {"protocol": "inproc://", "memory_limit": None, "worker_class": _ThreadWorker}
    if processes:
        extra = {"host": _LOOPBACK, "security": _security(settings), "preload": [worker_setup.__name__]}
    if settings.lifetime is not None:
        extra |= {"lifetime": settings.lifetime, "lifetime_stagger": settings.lifetime / 20}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Couldn't detect a suitable IP")
        # Even with no dashboard, each server opens an HTTP port, and by default on every interface.
        cluster = LocalCluster(
            n_workers=settings.size[0],
            threads_per_worker=settings.threads,
            processes=processes,
            dashboard_address=f"{_LOOPBACK}:{settings.dashboard_port}",
            scheduler_kwargs={"dashboard": processes},
            silence_logs=logging.WARNING if os.environ.get("AFDR_DEBUG") else logging.CRITICAL + 1,
            **extra,
        )
    return cluster, settings.size[1] * settings.threads


def queue_options(settings: ClusterSettings) -> dict[str, Any]:
    """Return the arguments for a dask-jobqueue cluster: the user's `options`, over our defaults."""
    options = {"python": shlex.quote(sys.executable), **settings.options}
    arguments = ["--dashboard-address", f"{_LOOPBACK}:0"]
    if settings.lifetime is not None:
        arguments += ["--lifetime", f"{settings.lifetime:g}s", "--lifetime-stagger", f"{settings.lifetime / 20:g}s"]
    options["worker_extra_args"] = [*arguments, *map(str, options.get("worker_extra_args", []))]
    dashboard = {"dashboard_address": f"{_LOOPBACK}:{settings.dashboard_port}"}
    options["scheduler_options"] = dashboard | options.get("scheduler_options", {})
    if settings.tls:
        options |= {"security": _security(settings), "protocol": "tls://"}
        # The jobs find their credentials by path, and dask-jobqueue does not quote it.
        if settings.tls is True:
            options.setdefault("shared_temp_directory", str(Path.cwd()))
        for path in settings.tls.values() if isinstance(settings.tls, dict) else [options["shared_temp_directory"]]:
            if shlex.quote(path) != path:
                raise InputError(
                    f"a job script cannot name {path!r}; keep the credentials in a folder without spaces or "
                    "shell characters, such as one named by options.shared_temp_directory",
                    "tls",
                )
    return options


def _job_queue(settings: ClusterSettings) -> tuple[Any, int]:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError('needs dask-jobqueue; in the afdr checkout, run pip install ".[jobqueue]"', "kind") from None
    cluster_type = getattr(dask_jobqueue, JOB_QUEUES[settings.kind])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            cluster = cluster_type(**queue_options(settings))
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, RuntimeError, OSError) as error:
        reason = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"dask-jobqueue refused them: {reason}", "options") from None
    job = cluster._dummy_job  # noqa: SLF001 (dask-jobqueue has no public way to its submit command)
    command = shlex.split(job.submit_command)[0]
    if shutil.which(command) is None:
        _close(cluster)
        raise RunError(f"{command} is not on the PATH, so no job can be submitted. Run afdr on a login node.")
    return cluster, settings.size[1] * job.worker_cores
