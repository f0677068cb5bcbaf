"""Submit, list and cancel the jobs of a batch queue.

dask-jobqueue only writes their scripts. It would take the first digits of a site's banner for a job's id, drop the
words of a refusal, and overlook a failure to cancel.
"""

import asyncio
import os
import re
import shlex
import shutil
import signal
import sys
import warnings
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import IO, Any, NamedTuple

import dask
import psutil
from distributed import Security

from afdr_core import InputError
from pipeline.execution.cluster_file import JOB_QUEUES, LOOPBACK, ClusterSettings
from pipeline.support.errors import RunError
from pipeline.support.progress import note

# ---- The options of a job ----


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
    if options.pop("n_workers", None):  # dask-jobqueue would submit these itself
        warnings.warn("options.n_workers is ignored; `jobs` sets the number of jobs", stacklevel=2)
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


# ---- Submitting, listing and cancelling jobs ----

_LOG_LINES = 15
_SUBMIT_TIMEOUT, _TIMEOUT = 120.0, 30.0  # seconds
# A user's defaults for interactive work would hide our jobs from the listing, or spare them from being cancelled.
_FILTERS = ("SQUEUE_", "SCANCEL_", "LSB_BJOBS_")


class _Dialect(NamedTuple):
    """`receipts` find the id in the reply to a submission. `listing` prints a line for each job, starting with its id.

    If it `gives_reasons`, the state comes next, then the reason for it, and then perhaps a bar and the job's script.
    """

    receipts: list[str]
    listing: str
    running: set[str]
    ended: set[str]
    held: frozenset[str] = frozenset()
    gives_reasons: bool = False


_DIALECTS = {
    "slurm": _Dialect(
        receipts=[r"Submitted batch job (\d+)(?: on cluster (\S+))?", r"^(\d+)(?:;(\S+))?$"],
        listing="squeue --all --noheader --user={user} '--format=%i %T %r|%o'",
        running={"RUNNING"},
        ended={"COMPLETING"},
        gives_reasons=True,
    ),
    "pbs": _Dialect(
        receipts=[r"^(\d+\.[A-Za-z]\S*)$", r"^(\d+)$"],
        listing="qstat -u {user}",
        running={"R"},
        ended={"C", "E", "F"},
        held=frozenset({"H"}),
    ),
    "sge": _Dialect(
        receipts=[r"Your job(?:-array)? (\d+)\S* \(", r"^(\d+)$"],
        listing="qstat -u {user}",
        running={"r", "t"},
        ended={"Eqw"},
        held=frozenset({"hqw"}),
    ),
    "lsf": _Dialect(
        receipts=[r"Job <(\d+)> is submitted"],
        listing="bjobs -u {user}",
        running={"RUN"},
        ended={"DONE", "EXIT"},
        held=frozenset({"PSUSP"}),
    ),
    "htcondor": _Dialect(
        receipts=[r"submitted to cluster (\d+)", r"^(\d+)\.\d+ - "],
        listing="condor_q {user} -af:j JobStatus HoldReason",
        running={"2"},
        ended={"3", "4"},
        held=frozenset({"5"}),
        gives_reasons=True,
    ),
}


class RefusedError(Exception):
    """The queue did not take a job. The message is in its own words."""


class Job(NamedTuple):
    """Slurm names a `cluster` if the job went to one that was asked for with --clusters."""

    id: str
    cluster: str | None = None

    @property
    def number(self) -> str:
        """The id without a server's name or a sub-job, as in 123.server or 123_[1-4]."""
        return re.split(r"\D", self.id)[0]


class Listed(NamedTuple):
    state: str  # pending, running or ended
    reason: str = ""
    script: str = ""


class _Reply(NamedTuple):
    has_failed: bool
    output: str
    errors: str

    @property
    def words(self) -> str:
        return " ".join(f"{self.output} {self.errors}".split()).rstrip(".") or "no message"


class JobQueue:
    """The queue for jobs like `example`, which is one of dask-jobqueue's. It remembers all that it has to cancel."""

    def __init__(self, kind: str, example: Any) -> None:
        self._submit, self._cancel = shlex.split(example.submit_command), shlex.split(example.cancel_command)
        self.command = self._submit[0]
        for command in (self.command, self._cancel[0]):
            if shutil.which(command) is None:
                raise RunError(f"{command} is not on the PATH, so no job is submitted. Run afdr on a login node.")
        self._dialect, self._logs = _DIALECTS[kind], Path(example.log_directory or ".")
        self._uses_stdin = getattr(example, "use_stdin", False)
        # Only Slurm's listing is tested for real. Elsewhere, a job that was never seen in it is not taken for dead.
        self.lists_every_job = kind == "slurm"
        self._jobs: set[Job] = set()
        self._doubtful: set[str] = set()  # the scripts of submissions that seemed to fail

    async def submit(self, template: Any) -> Job:
        """Submit the script of one of dask-jobqueue's jobs."""
        with template.job_file() as path, Path(path).open("rb") as script:
            if self._uses_stdin:
                reply = await _call(self._submit, _SUBMIT_TIMEOUT, script)
            else:
                reply = await _call([*self._submit, path], _SUBMIT_TIMEOUT)
        if job := self._named_in(reply) or await self._found_in_listing(reply, Path(path).name):
            self._jobs.add(job)
            return job
        self._doubtful.add(Path(path).name)
        if reply.has_failed:
            raise RefusedError(reply.words)
        raise RunError(
            f"{self.command} did not say which job it made ({reply.words}), so afdr cannot cancel it and submits no "
            f"more. Look for it in the queue, and cancel it with {self._cancel[0]}."
        )

    async def listed(self, jobs: Collection[Job]) -> dict[Job, Listed | None]:
        """Return what the queue says of each job, or None if it does not list it. One is left out if asking fails."""
        found: dict[Job, Listed | None] = {}
        for cluster, own in _by_cluster(jobs).items():
            if (listing := await self._listing(cluster)) is not None:
                found |= {job: listing.get(job.number) for job in own}
        return found

    async def cancel(self, jobs: Collection[Job]) -> None:
        for cluster, own in _by_cluster(jobs).items():
            if not (await _call(self._cancelling(own, cluster))).has_failed:
                self._jobs -= set(own)

    async def close(self) -> None:
        """Cancel what is left. A failure may only mean that a job has ended, so the listing has the last word."""
        if self._doubtful and (listing := await self._listing(None)):
            self._jobs |= {Job(number) for number, each in listing.items() if each.script in self._doubtful}
        await self.cancel(self._jobs)
        self._jobs -= {job for job, now in (await self.listed(self._jobs)).items() if not now or now.state == "ended"}
        for cluster, own in _by_cluster(self._jobs).items():
            if (reply := await _call(command := self._cancelling(own, cluster))).has_failed:
                note(f"warning: jobs may be left in the queue ({reply.words}). Cancel them: {shlex.join(command)}")

    def log_of(self, job: Job) -> str:
        """Quote the end of a job's output."""
        names = re.compile(rf".*(?<!\d){job.number}(?!\d).*\.(out|err|log)|.*\.[oe]{job.number}")
        quotes = []
        for path in sorted(each for each in self._logs.glob(f"*{job.number}*") if names.fullmatch(each.name)):
            with suppress(OSError):
                if lines := path.read_bytes()[-4000:].decode(errors="replace").splitlines()[-_LOG_LINES:]:
                    quotes.append("\n  ".join([f"The end of {path}:", *lines]))
        return (
            "\n".join(quotes) or f"It left no output in {self._logs.resolve()}; set options.log_directory to keep it."
        )

    def _named_in(self, reply: _Reply) -> Job | None:
        text = "\n".join(map(str.strip, reply.output.splitlines()))
        # The others are bare numbers, which mean nothing in a refusal.
        for receipt in self._dialect.receipts[: 1 if reply.has_failed else None]:
            if len(jobs := {Job(*each.groups()) for each in re.finditer(receipt, text, re.MULTILINE)}) == 1:
                return jobs.pop()
        return None

    async def _found_in_listing(self, reply: _Reply, script: str) -> Job | None:
        """A site may word its reply in its own way, and a busy queue may take a job but fail to say so."""
        listing = await self._listing(None) or {}
        numbers = {number for number, each in listing.items() if each.script == script}
        if not numbers and not reply.has_failed:
            numbers = set(re.findall(r"\b\d+\b", reply.output)) & (listing.keys() - {job.number for job in self._jobs})
        return Job(numbers.pop()) if len(numbers) == 1 else None

    async def _listing(self, cluster: str | None) -> dict[str, Listed] | None:
        user = psutil.Process().username()  # $USER may be another's, after su
        reply = await _call([*shlex.split(self._dialect.listing.format(user=shlex.quote(user))), *_at(cluster)])
        if reply.has_failed:
            return None
        lines = (line.split(maxsplit=1) for line in reply.output.splitlines())
        return {Job(line[0]).number: self._understood(line[1]) for line in lines if len(line) == 2}

    def _understood(self, line: str) -> Listed:
        dialect, (text, _, script) = self._dialect, line.partition("|")
        words = text.split()
        states, reason = ({*words[:1]}, " ".join(words[1:])) if dialect.gives_reasons else ({*words}, "")
        reason = "" if reason in ("None", "undefined") else reason
        if states & dialect.held:
            reason = f"held ({reason})" if reason else "held"
        state = "ended" if states & dialect.ended else "running" if states & dialect.running else "pending"
        return Listed(state, reason, Path(script.strip()).name)

    def _cancelling(self, jobs: list[Job], cluster: str | None) -> list[str]:
        return [*self._cancel, *_at(cluster), *sorted(job.id for job in jobs)]


def _by_cluster(jobs: Collection[Job]) -> dict[str | None, list[Job]]:
    return {cluster: [job for job in jobs if job.cluster == cluster] for cluster in {job.cluster for job in jobs}}


def _at(cluster: str | None) -> list[str]:
    return [] if cluster is None else [f"--clusters={cluster}"]


async def _call(command: list[str], timeout: float = _TIMEOUT, stdin: IO[bytes] | int = DEVNULL) -> _Reply:
    """Run a command in a session of its own, so that the terminal's Ctrl-C or hang-up cannot cut it short."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_FILTERS)}
    try:
        process = await asyncio.create_subprocess_exec(
            *command, stdin=stdin, stdout=PIPE, stderr=PIPE, env=environment, start_new_session=True
        )
    except OSError as error:
        return _Reply(True, "", str(error))
    try:
        output, errors = await asyncio.wait_for(process.communicate(), timeout)
    except TimeoutError:
        with suppress(OSError):  # the whole group, since a site's wrapper has the real command as its child
            process.kill() if os.name == "nt" else os.killpg(process.pid, signal.SIGKILL)
        return _Reply(True, "", f"no answer in {timeout:g} s")
    return _Reply(process.returncode != 0, output.decode(errors="replace"), errors.decode(errors="replace"))
