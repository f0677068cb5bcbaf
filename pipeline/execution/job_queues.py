"""A batch queue, through dask-jobqueue: the options for its jobs, and what has become of them."""

import asyncio
import getpass
import re
import shlex
import shutil
import signal
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any, NamedTuple

import dask
from distributed import Security

from afdr_core import InputError
from pipeline.execution.cluster_file import JOB_QUEUES, LOOPBACK, ClusterSettings
from pipeline.support.errors import RunError

_LOG_LINES = 15


class _Listing(NamedTuple):
    """A command that prints a line for each of the user's jobs, starting with its id, and the words for its states."""

    command: str
    running: set[str]
    ended: set[str]


_LISTINGS = {
    "slurm": _Listing("squeue --all --noheader --user={user} '--format=%i %T'", {"RUNNING"}, {"COMPLETING"}),
    "pbs": _Listing("qstat -u {user}", {"R"}, {"C", "E", "F"}),
    "sge": _Listing("qstat -u {user}", {"r", "t"}, {"Eqw"}),
    "lsf": _Listing("bjobs -u {user}", {"RUN"}, {"DONE", "EXIT"}),
    "htcondor": _Listing("condor_q {user} -af:j JobStatus", {"2"}, {"3", "4"}),
}


def queue_options(settings: ClusterSettings, security: Security | None) -> dict[str, Any]:
    """Return the arguments for dask-jobqueue: the user's `options`, over the site's jobqueue.yaml, over our defaults.

    dask-jobqueue reads the site's value only for an argument that is left out, so those that we add to are read here.
    """
    site = dask.config.get(f"jobqueue.{settings.options.get('config_name', settings.kind)}", {})

    def chosen(name: str, default: Any) -> Any:
        values = settings.options.get(name), dask.config.get(name, None, config=site)
        return next((value for value in values if value is not None), default)

    arguments = ["--dashboard-address", f"{LOOPBACK}:0"]
    if settings.lifetime is not None:
        arguments += ["--lifetime", f"{settings.lifetime:g}s", "--lifetime-stagger", f"{settings.lifetime / 20:g}s"]
    dashboard = {"dashboard_address": f"{LOOPBACK}:{settings.dashboard_port}"}
    scheduler = dashboard | (dask.config.get("scheduler_options", None, config=site) or {})
    scheduler |= (dashboard if settings.dashboard_port else {}) | settings.options.get("scheduler_options", {})
    if "host" in settings.options.get("scheduler_options", {}):
        scheduler.pop("interface", None)  # Dask takes only one of the two
    options = settings.options | {
        "python": chosen("python", shlex.quote(sys.executable)),
        "worker_extra_args": [*arguments, *map(str, chosen("worker_extra_args", []) or chosen("extra", []))],
        "scheduler_options": scheduler,
    }
    if settings.tls:
        options |= {"security": security, "protocol": "tls://"}
        if settings.tls is True:
            options["shared_temp_directory"] = chosen("shared_temp_directory", str(Path.cwd()))
        # The jobs find their credentials by path, and dask-jobqueue does not quote it.
        paths = settings.tls.values() if isinstance(settings.tls, dict) else [options["shared_temp_directory"]]
        for path in map(str, paths):
            if not re.fullmatch(r"[\w@%+=:,./~${}-]+", path):
                raise InputError(
                    f"a job script cannot name {path!r}; keep the credentials in a folder without spaces or "
                    "shell characters, such as one named by options.shared_temp_directory",
                    "tls",
                )
    return options


def queue_cluster(settings: ClusterSettings, security: Security | None) -> Any:
    """Start a scheduler for the queue's jobs. None is submitted yet."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError('needs dask-jobqueue; in the afdr checkout, run pip install ".[jobqueue]"', "kind") from None
    if signal.getsignal(signal.SIGINT) is not on_interrupt:  # its import makes Ctrl-C exit with status 0
        signal.signal(signal.SIGINT, on_interrupt)
    options = queue_options(settings, security)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            return getattr(dask_jobqueue, JOB_QUEUES[settings.kind])(**options)
    except (TypeError, ValueError, KeyError, AttributeError, RuntimeError, OSError) as error:
        reason = " ".join(str(error.__cause__ or error).split())
        advice = f"check them against the arguments of its {JOB_QUEUES[settings.kind]}"
        raise InputError(f"dask-jobqueue refused them ({reason}); {advice}", "options") from None


class JobQueue:
    """What the queue can tell about jobs like `example`."""

    def __init__(self, kind: str, example: Any) -> None:
        self.command = shlex.split(example.submit_command)[0]
        if shutil.which(self.command) is None:
            raise RunError(f"{self.command} is not on the PATH, so no job can be submitted. Run afdr on a login node.")
        self._listing, self._logs = _LISTINGS[kind], Path(example.log_directory or ".")
        # Only Slurm's listing is tested for real. Elsewhere, a job that was never seen in it is not taken for dead.
        self.lists_every_job = kind == "slurm"

    async def states(self) -> dict[str, str] | None:
        """Return pending, running or ended for each job that is listed, by its number; None if that fails."""
        with suppress(OSError, KeyError, TimeoutError):
            command = shlex.split(self._listing.command.format(user=shlex.quote(getpass.getuser())))
            process = await asyncio.create_subprocess_exec(*command, stdout=PIPE, stderr=DEVNULL)
            try:
                output, _ = await asyncio.wait_for(process.communicate(), 30)
            finally:
                if process.returncode is None:
                    process.kill()
            if process.returncode == 0:
                lines = (line.split() for line in output.decode(errors="replace").splitlines())
                return {job_number(words[0]): self._state(set(words[1:])) for words in lines if words}
        return None

    def log_of(self, number: str) -> str:
        """Quote the end of a job's output."""
        names = re.compile(rf".*(?<!\d){number}(?!\d).*\.(out|err|log)|.*\.[oe]{number}")
        quotes = []
        for path in sorted(each for each in self._logs.glob(f"*{number}*") if names.fullmatch(each.name)):
            with suppress(OSError):
                if lines := path.read_bytes()[-4000:].decode(errors="replace").splitlines()[-_LOG_LINES:]:
                    quotes.append("\n  ".join([f"The end of {path}:", *lines]))
        return (
            "\n".join(quotes) or f"It left no output in {self._logs.resolve()}; set options.log_directory to keep it."
        )

    def _state(self, words: set[str]) -> str:
        return "ended" if words & self._listing.ended else "running" if words & self._listing.running else "pending"


def job_number(job_id: str) -> str:
    """Cut off a server's name or a sub-job, as in 123.server."""
    return job_id.partition(".")[0]
