import os
import signal
from pathlib import Path

import dask
import dask_jobqueue
import pytest

from afdr_core import InputError
from pipeline import RunError
from pipeline.execution.backends import Backend, _security
from pipeline.execution.cluster_file import JOB_QUEUES
from pipeline.execution.job_queues import queue_options
from tests.queues import BANNER, OPTIONS, commands, shipped_example
from tests.support import afdr, free_port, wait_until


def settings(text):
    Path("cluster.yaml").write_text(text)
    return Backend(cluster="cluster.yaml")._settings


def job_script(text):
    given = settings(text)
    with getattr(dask_jobqueue, JOB_QUEUES[given.kind])(**queue_options(given, _security(given))) as cluster:
        return cluster.job_script()


def test_options_are_passed_as_they_were_meant():
    script = job_script(f"kind: slurm\njobs: 1\noptions: {{{OPTIONS}, account: 0123, queue: 1.10, nanny: no}}")
    assert all(text in script for text in ("-A 0123\n", "-p 1.10\n", "--no-nanny"))


def test_a_sites_settings_are_kept(tmp_path):
    (tmp_path / "shared").mkdir()
    site = {"python": "/site/python", "worker-extra-args": ["--host", "127.0.0.1", "--resources", "X=1"]}
    site |= {"scheduler-options": {"host": "127.0.0.1", "port": (port := free_port())}}
    site |= {"shared-temp-directory": str(tmp_path / "shared")}
    with dask.config.set({f"jobqueue.slurm.{name}": value for name, value in site.items()}):
        script = job_script("kind: slurm\njobs: 1\nlifetime: 1h\noptions: {cores: 1, memory: 1GB}")
        own = job_script("kind: slurm\njobs: 1\noptions: {cores: 1, memory: 1GB, python: mine}")
    expected = "/site/python -m", f"tls://127.0.0.1:{port}", "--resources X=1", "--lifetime 3600s", "/shared/.dask"
    assert all(text in script for text in expected)
    assert "mine -m" in own


@pytest.mark.parametrize(
    ("kind", "extra", "expected"),
    [
        ("slurm", "queue: batch, walltime: 1:00:00", "#SBATCH -t 1:00:00"),
        ("pbs", "queue: batch", "#PBS -q batch"),
        ("sge", "queue: batch", "#$ -q batch"),
        ("lsf", "queue: batch, use_stdin: true", "#BSUB -q batch"),
        ("htcondor", "disk: 1GB", "RequestCpus"),
    ],
)
def test_job_scripts(kind, extra, expected):
    script = job_script(f"kind: {kind}\njobs: 2\nlifetime: 55m\noptions: {{{OPTIONS}, {extra}}}")
    assert all(
        text in script
        for text in (expected, "tls://127.0.0.1", "--tls-key", "--lifetime 3300s", "--dashboard-address 127.0.0.1:0")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: slrum", ":1: kind: .*did you mean slurm"),
        ("kind: local\nworker: 2", ":2: worker: .*did you mean workers"),
        ("kind: local\nworkers: 0", "workers: got 0"),
        ("kind: local\nworkers: {minimum: 3, maximum: 2}", "workers.minimum"),
        ("kind: local\nwait: soon", "wait: .*90s"),
        ("kind: scheduler", "address: is missing"),
        ("kind: scheduler\naddress: a\ntls: {ca: x, cert: x, key: x}", "tls.ca: .*cannot be read"),
        ("kind: slurm\njobs: 1\noptions: {job_name: a; b}", "options.job_name: .*keep as text"),
        ("kind: slurm\njobs: 1\noptions: {nanny: maybe}", "options.nanny: .*true or false"),
        ('kind: slurm\njobs: 1\noptions: {queue: "a\\nb"}', "options.queue"),
        ("kind: slurm\njobs: 1\noptions: {cores: 0}", "options.cores: got 0"),
        ("kind: slurm\njobs: 1\noptions: {cores: 2, processes: 0}", "options.processes: got 0"),
        ("kind: slurm\njobs: 1\noptions: {scheduler_options: ib0}", "options.scheduler_options: .*a mapping"),
        ("kind: slurm\njobs: 1\noptions: {job_script_prologue: [echo host: a]}", "prologue.*put it in quotes"),
    ],
)
def test_bad_cluster_files(text, message):
    with pytest.raises(InputError, match=f"cluster.yaml.*{message}"):
        settings(text)


def test_options_that_dask_jobqueue_refuses():
    Path("c.yaml").write_text("kind: pbs\njobs: 1\noptions: {memory: 1GB}")
    assert "c.yaml:3: options: dask-jobqueue refused them" in afdr("run", "--cluster", "c.yaml", status=2).stderr


def test_the_commented_slurm_example_is_valid():
    assert settings(shipped_example()).size == (20, 20)


COMMANDS = {
    "slurm": ("sbatch", "squeue", "scancel"),
    "pbs": ("qsub", "qstat", "qdel"),
    "sge": ("qsub", "qstat", "qdel"),
    "lsf": ("bsub", "bjobs", "bkill"),
    "htcondor": ("condor_submit", "condor_q", "condor_rm"),
}


@pytest.fixture
def stand_in(monkeypatch):
    """Keep one job in a queue of stand-in commands, until the status has `until`. Return the status."""

    def start(kind, submit, listing="", cancel='echo "$@" >> cancelled', until="pending", more=""):
        monkeypatch.setenv("PATH", commands(**dict(zip(COMMANDS[kind], (submit, listing, cancel), strict=True))))
        more += ", disk: 1GB" * (kind == "htcondor")
        with Backend(cluster=settings(f"kind: {kind}\njobs: 1\noptions: {{{OPTIONS}{more}}}")).start() as workers:
            wait_until(lambda: workers.watch() or until in workers._fleet.status())
            return workers._fleet.status()

    return start


@pytest.mark.extended
@pytest.mark.parametrize(
    ("kind", "reply", "listing", "cancelled", "reason"),
    [
        ("slurm", "Submitted batch job 71", "71 PENDING Priority|/a.sh", "71", "Priority"),
        ("slurm", "71;far", "71_[1-2] PENDING QOSMaxWallDurationPerJobLimit|", "--clusters=far 71", "not pass"),
        ("slurm", "Queued as 71.", "71 PENDING Resources|", "71", "Resources"),
        ("pbs", "71.head2", "71.head2 me batch dask -- 1 2 2gb 01:00 H --", "71.head2", "held"),
        ("sge", 'Your job 71 ("dask") has been submitted', "71 0.5 dask me hqw", "71", "held"),
        ("lsf", "Job <71> is submitted to queue <q2>.", "71 me PSUSP q2", "71", "held"),
        ("htcondor", "1 job(s) submitted to cluster 71.", "71.0 5 No such file, errno 2", "71", "held (No such file"),
    ],
)
def test_a_job_is_found_behind_a_banner_and_cancelled(stand_in, kind, reply, listing, cancelled, reason):
    status = stand_in(kind, f"{BANNER}; echo '{reply}'; {BANNER}", f"{BANNER}; echo '{listing}'", until="reason")
    assert "1 pending, 0 running" in status and reason in status
    assert Path("cancelled").read_text() == f"{cancelled}\n"


def test_lsf_refuses_a_job_in_its_own_words(stand_in):
    with pytest.raises(RunError, match=r"bsub refused the job: No such queue. Job not submitted\.$"):
        stand_in("lsf", "grep -q BSUB && echo 'No such queue. Job not submitted.' >&2; exit 255")


def test_no_job_follows_one_whose_id_is_unknown_and_no_other_is_cancelled(stand_in):
    with pytest.raises(RunError, match=r"did not say which job.*Stampede3.*cancel it with scancel"):
        stand_in("slurm", f"{BANNER}; echo >> submitted", "echo '3 RUNNING None|/mine.sh'")
    assert Path("submitted").read_text() == "\n"
    assert not Path("cancelled").exists()


def test_a_job_that_turns_up_after_its_submission_timed_out_is_cancelled(stand_in, monkeypatch):
    monkeypatch.setattr("pipeline.execution.job_queues._SUBMIT_TIMEOUT", 1)
    with pytest.raises(RunError, match="no answer in 1 s"):
        stand_in("slurm", 'echo "71 PENDING None|$1" > queue; sleep 600', "test -e asked && cat queue; touch asked")
    assert Path("cancelled").read_text() == "71\n"


def test_a_job_that_cannot_be_cancelled_is_named(stand_in, capsys):
    stand_in("slurm", "echo 71", "echo '71 PENDING None|'", cancel="echo no controller >&2; exit 1")
    assert "left in the queue (no controller). Cancel them: scancel 71" in capsys.readouterr().err


def test_dask_jobqueue_submits_no_jobs_of_its_own(stand_in):
    with pytest.warns(UserWarning, match="n_workers is ignored"):
        stand_in("slurm", "echo >> submitted; echo 71", "echo '71 PENDING None|'", more=", n_workers: 2")
    assert Path("submitted").read_text() == "\n"


def test_signals_cannot_come_between_a_job_and_its_cancelling(stand_in):
    """One comes before the id is known, and one while the job is being cancelled. No handler is set for either."""
    stop = f"kill -TERM {os.getpid()}; sleep 0.3"
    with pytest.raises(SystemExit, match="143"):
        stand_in("slurm", f"sleep 0.5; {stop}; echo 71", cancel=f'{stop}; echo "$@" > cancelled', until="never")
    assert Path("cancelled").read_text() == "71\n"
    assert not list(Path().glob(".dask-jobqueue*"))
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
