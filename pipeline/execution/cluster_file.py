"""Read cluster.yaml. docs/cluster.md is its reference."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from pydantic import Field

from afdr_core import InputError
from afdr_core.support.checks import Key, check_count, check_number, under
from pipeline.formats.files import MEGABYTE, data_path, inside, read_bytes
from pipeline.formats.yaml_file import YamlFile
from pipeline.study.validation import Section, choose, parse

JOB_QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "htcondor": "HTCondorCluster",
}
LOOPBACK = "127.0.0.1"
WAIT = 60.0
_QUEUE_WAIT = 12 * 3600.0
# dask-jobqueue writes options into a shell script as they are. Only these are meant as shell.
_SHELL_OPTIONS = ("job_script_prologue", "job_extra_directives", "worker_extra_args")
_COMMAND_OPTIONS = ("python", "shebang", "local_directory", "memory", "resource_spec", "disk", "worker_command")
_TEXT_OPTIONS = (
    *_SHELL_OPTIONS, "account", "project", "queue", "job_name", "interface", "config_name", "job_directives_skip",
    "log_directory", "local_directory", "shared_temp_directory",
)  # fmt: skip
_SWITCHES = ("nanny", "use_stdin", "dashboard")
_YES_OR_NO = dict.fromkeys(["true", "yes", "on", "y", "1"], True) | dict.fromkeys(
    ["false", "no", "off", "n", "0"], False
)


@dataclass(frozen=True)
class ClusterSettings:
    """Where to run. `size` is the least and the most workers or jobs; `tls` is files, or True for temporary ones."""

    kind: str
    size: tuple[int, int] = (1, 1)
    threads: int = 1
    address: str = ""
    wait: float = WAIT
    lifetime: float | None = None
    tls: dict[str, str] | bool = False
    dashboard_port: int = 0
    options: dict[str, Any] = field(default_factory=dict)


class _Common(Section):
    wait: float | str | None = None
    tls: Any = None


class _Scheduler(_Common):
    address: str


class _Launched(_Common):
    lifetime: float | str | None = None
    dashboard_port: int = Field(0, ge=0, le=65535)


class _Local(_Launched):
    workers: Any = None
    threads_per_worker: int = 1


class _Queue(_Launched):
    jobs: Any
    options: dict[str, Any] = Field(default_factory=dict)


class _Adaptive(Section):
    minimum: int = 0
    maximum: int


class _Tls(Section):
    ca: str
    cert: str
    key: str


def read_cluster(file: YamlFile) -> ClusterSettings:
    """Return the settings in a cluster file."""
    kinds: dict[str, Any] = {"local": _Local, "scheduler": _Scheduler} | dict.fromkeys(JOB_QUEUES, _Queue)
    given = parse(*choose(file.data, "kind", kinds))
    is_queue = isinstance(given, _Queue)
    with under("tls"):
        tls = _tls(is_queue if given.tls is None else given.tls, file.path.parent)
    wait = _seconds(given.wait, "wait") or (_QUEUE_WAIT if is_queue else WAIT)
    settings: dict[str, Any] = {"kind": file.data["kind"], "wait": wait, "tls": tls}
    if isinstance(given, _Scheduler):
        if tls is True:
            problem = "`true` makes new credentials, which a scheduler that is already running would not accept"
            raise InputError(f"{problem}; give its own PEM files, as {{ca, cert, key}}", "tls")
        return ClusterSettings(**settings, address=given.address)
    settings |= {"lifetime": _seconds(given.lifetime, "lifetime"), "dashboard_port": given.dashboard_port}
    if is_queue:
        return ClusterSettings(**settings, size=_size(given.jobs, "jobs"), options=_options(given.options, file))
    check_count(given.threads_per_worker, "threads_per_worker", most=1024)
    workers = max(CPU_COUNT // given.threads_per_worker, 1) if given.workers is None else given.workers
    return ClusterSettings(**settings, size=_size(workers, "workers", 1024), threads=given.threads_per_worker)


def _seconds(value: float | str | None, key: str) -> float | None:
    if value is None:
        return None
    try:
        seconds = float(parse_timedelta(value))
    except (ValueError, KeyError, IndexError):
        raise InputError(f"got {value!r}; give seconds, or a time such as 90s, 55m or 2h", key) from None
    check_number(seconds, key, above=0, most=1e8)
    return seconds


def _size(data: Any, key: str, most: int = 100_000) -> tuple[int, int]:
    with under(key):
        if not isinstance(data, dict):
            count = _count(data, most)
            return count, count
        given = parse(_Adaptive, data)
        check_count(given.maximum, "maximum", most=most)
        check_count(given.minimum, "minimum", least=0, most=given.maximum)
        return given.minimum, given.maximum


def _count(value: Any, most: int) -> int:
    count = int(value) if isinstance(value, str) and value.isdecimal() else value
    check_count(count, most=most)
    return count


def _tls(data: Any, folder: Path) -> dict[str, str] | bool:
    if isinstance(data, bool):
        return data
    paths = {name: data_path(value, folder).absolute() for name, value in parse(_Tls, data)}
    for name, path in paths.items():
        with under(name), inside(path):
            if b"-----BEGIN" not in read_bytes(path, MEGABYTE):
                raise InputError("is not a PEM file; give one that starts with -----BEGIN")
    try:
        ssl.create_default_context(cafile=paths["ca"]).load_cert_chain(paths["cert"], paths["key"], password="")
    except ssl.SSLError as error:
        raise InputError(f"cannot be used ({error}); give a certificate with its own, unencrypted key") from None
    return {name: str(path) for name, path in paths.items()}


def _options(given: dict[str, Any], file: YamlFile) -> dict[str, Any]:
    options = {name: _as_meant(value, ("options", name), file) for name, value in given.items()}
    for name, value in options.items():
        if name in _SHELL_OPTIONS:
            _check_lines(value, name)
        if name == "scheduler_options" and not isinstance(value, dict):
            raise InputError(f"got {value!r}; give a mapping, such as {{interface: ib0}}", "options", name)
        if isinstance(value, str):
            plain = r"[\w@%+=:,./ !#${}-]*" if name in _COMMAND_OPTIONS else r"[\w@%+=:,./-]*"
            if not re.fullmatch(plain, value):
                raise InputError(
                    f"got {value!r}, which a job script would not keep as text; leave out spaces, quotes and "
                    "shell characters, and put commands under job_script_prologue",
                    "options",
                    name,
                )
    for name in ("cores", "processes"):
        if options.get(name) is not None:
            with under("options", name):
                options[name] = _count(options[name], most=100_000)
    return options


def _check_lines(value: Any, name: str) -> None:
    if not isinstance(value, list | dict):  # HTCondor's directives are a mapping
        raise InputError("give a list, with one entry per line or argument", "options", name)
    for index, line in enumerate(value):
        if isinstance(line, list | dict):
            raise InputError(f"was read as {line!r}, and not as text; put it in quotes", "options", name, index)


def _as_meant(value: Any, key: Key, file: YamlFile) -> Any:
    """YAML reads `account: 0123` as the number 123, and `nanny: no` as a word, which Python takes for true."""
    if key[-1] in _SWITCHES and value is not None:
        if (word := str(value).lower()) not in _YES_OR_NO:
            raise InputError(f"got {value!r}; give true or false", *key)
        return _YES_OR_NO[word]
    if isinstance(value, list):
        return [_as_meant(item, (*key, index), file) for index, item in enumerate(value)]
    if isinstance(value, dict):
        return {name: _as_meant(item, (*key, name), file) for name, item in value.items()}
    return file.as_written(key, value) if key[1] in _TEXT_OPTIONS else value
