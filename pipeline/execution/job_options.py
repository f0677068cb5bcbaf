"""The options for a batch queue's jobs, from which dask-jobqueue makes their scheduler and their scripts."""

import re
import shlex
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import dask
from distributed import Security

from afdr_core import InputError
from pipeline.execution.cluster_file import JOB_QUEUES, LOOPBACK, ClusterSettings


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
