import getpass
import os
import pty
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
import dask_jobqueue
import pytest
from pandas.testing import assert_frame_equal

from afdr_core import InputError
from pipeline import RunError
from pipeline.execution.backends import Backend, _security
from pipeline.execution.cluster_file import JOB_QUEUES
from pipeline.execution.job_options import queue_options
from tests.support import AFDR, ROOT, SAMPLES, afdr, free_port, listening, stored_rows, wait_until

OPTIONS = (
    "cores: 2, processes: 2, memory: 2GB, scheduler_options: {host: 127.0.0.1}, worker_extra_args: [--host, 127.0.0.1]"
)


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


def shipped_example():
    return "kind: slurm" + (ROOT / "cluster.yaml").read_text().partition("# kind: slurm")[2].replace("\n# ", "\n")


def test_the_commented_slurm_example_is_valid():
    assert settings(shipped_example()).size == (20, 20)


def commands(**scripts):
    """Write shell scripts, and return a PATH that finds them first."""
    Path("bin").mkdir(exist_ok=True)
    for name, script in scripts.items():
        Path("bin", name).write_bytes(f"#!/bin/sh\n{script}\n".encode("latin-1"))
        Path("bin", name).chmod(0o755)
    return f"{Path('bin').resolve()}:{os.environ['PATH']}"


COMMANDS = {
    "slurm": ("sbatch", "squeue", "scancel"),
    "pbs": ("qsub", "qstat", "qdel"),
    "sge": ("qsub", "qstat", "qdel"),
    "lsf": ("bsub", "bjobs", "bkill"),
    "htcondor": ("condor_submit", "condor_q", "condor_rm"),
}
BANNER = "echo 'Welcome to Stampede3, caf\xe9 open at 9'"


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


@pytest.fixture
def slurm(spawn):
    """Start a private munged, slurmctld and slurmd on loopback, and yield the environment that reaches them."""
    assert os.geteuid() == 0, "this test needs root"
    assert shutil.which("slurmctld"), "install slurmctld, slurmd, slurm-client and munge"
    with tempfile.TemporaryDirectory() as folder:  # pytest's own folder is too long a path for a socket
        home, host = Path(folder), socket.gethostname().partition(".")[0]
        home.chmod(0o755)
        (home / "key").write_bytes(os.urandom(128))
        (home / "key").chmod(0o600)
        (home / "slurm.conf").write_text(
            f"""ClusterName=test
            SlurmctldHost={host}(127.0.0.1)
            SlurmctldPort={free_port()}
            SlurmdPort={free_port()}
            SlurmUser={getpass.getuser()}
            AuthInfo=socket={home}/munge
            CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
            StateSaveLocation={home}/state
            SlurmdSpoolDir={home}/spool
            SlurmctldPidFile={home}/slurmctld.pid
            SlurmdPidFile={home}/slurmd.pid
            ProctrackType=proctrack/linuxproc
            TaskPlugin=task/none
            SelectType=select/cons_tres
            SelectTypeParameters=CR_Core
            SlurmdParameters=config_overrides
            NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=4000
            PartitionName=batch Nodes={host} Default=YES State=UP MaxTime=2:00:00
            PartitionName=other Nodes={host} State=UP
            """
        )
        environment = os.environ | {"SLURM_CONF": str(home / "slurm.conf")}
        files = (f"--{name}-file={home}/{name}" for name in ("key", "pid", "seed"))
        daemons = [spawn("munged", "--foreground", "--force", f"--socket={home}/munge", *files)]
        wait_until((home / "munge").exists)
        daemons += [spawn(name, "-D", env=environment) for name in ("slurmctld", "slurmd")]
        wait_until(lambda: "idle" in subprocess.run(["sinfo"], env=environment, capture_output=True, text=True).stdout)
        assert {address.ip for daemon in daemons for address in listening(daemon.pid)} == {"127.0.0.1"}
        yield environment
        subprocess.run(["scancel", "--partition=batch"], env=environment, check=True)
        wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"], env=environment))
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait(60)


@pytest.mark.slurm
def test_a_real_slurm_replaces_a_cancelled_job(slurm, spawn, undisturbed):
    Path("c.yaml").write_text(f"kind: slurm\njobs: 2\nwait: 3m\nlifetime: 10m\noptions: {{{OPTIONS}}}")
    client = spawn(
        AFDR, "run", "--out", "out", "--samples", 2 * SAMPLES, "--no-report", "--cluster", "c.yaml", env=slurm
    )
    wait_until(lambda: any(Path("out/runs").glob("part-*")) or client.poll() is not None)
    first = queued(slurm)
    assert len(first) == 2, client.log.read_text()
    subprocess.run(["scancel", "--signal=KILL", "--full", *first], env=slurm, check=True)
    assert client.wait(400) == 0, client.log.read_text()
    rows = stored_rows("out")
    assert rows.run_id.tolist() == list(range(2 * len(undisturbed)))
    assert_frame_equal(rows.head(len(undisturbed)), undisturbed, check_exact=True)
    logs = [path.read_text() for path in Path().glob("slurm-*.out")]
    assert len(logs) > 2
    assert any("tls://127.0.0.1" in log for log in logs)
    wait_until(lambda: not queued(slurm))
    assert not list(Path().glob(".dask-jobqueue*"))  # the temporary credentials


def short_example(*edits):
    """Write the shipped example's keys, with sizes and times that suit one small node."""
    text = shipped_example()
    loopback = "\n  scheduler_options: {host: 127.0.0.1}\n  worker_extra_args: [--host, 127.0.0.1]"
    sizes = [("jobs: 20", "jobs: 1"), ("cores: 16", "cores: 2"), ("16GB", f"2GB{loopback}"), ("12h", "2m")]
    for old, new in [*sizes, ("/shared/scratch", str(Path.cwd())), *edits]:
        assert old in text
        text = text.replace(old, new)
    Path("c.yaml").write_text(text)
    return "run", "--out", "out", "--no-report", "--cluster", "c.yaml"


def jobs_that_ran():
    return sorted(path for path in Path().glob("slurm-*.out") if "Start worker at" in path.read_text())


@pytest.mark.slurm
def test_jobs_that_expire_are_replaced_again_and_again(slurm, spawn):
    client = spawn(AFDR, *short_example(("55m", "6s")), "--samples", 10**6, env=slurm)
    wait_until(lambda: len(jobs_that_ran()) == 3 or client.poll() is not None, 200)
    so_far = len(list(Path("out/runs").glob("part-*")))
    wait_until(lambda: len(list(Path("out/runs").glob("part-*"))) > so_far or client.poll() is not None)
    client.send_signal(signal.SIGINT)
    assert client.wait(60) == 130, client.log.read_text()
    assert all("lifetime" in path.read_text().lower() for path in jobs_that_ran()[:2])
    assert stored_rows("out").run_id.is_unique


@pytest.mark.slurm
def test_an_adaptive_cluster_waits_for_a_job_that_is_pending(slurm, undisturbed):
    later = ("queue: batch", "queue: batch\n  processes: 2\n  job_extra_directives: [--begin=now+30]")
    done = afdr(*short_example(("jobs: 1", "jobs: {minimum: 0, maximum: 2}"), later), "--samples", SAMPLES, env=slurm)
    assert "Waiting up to 120 s for workers. Jobs: 2 pending, 0 running." in done.stderr
    assert {path.name for path in jobs_that_ran()} <= {"slurm-1.out", "slurm-2.out"}
    assert_frame_equal(stored_rows("out"), undisturbed, check_exact=True)


@pytest.mark.slurm
def test_a_wrong_partition(slurm):
    said = afdr(*short_example(("queue: batch", "queue: nowhere"), ("2m", "12h")), status=1, env=slurm).stderr
    assert "sbatch refused the job: sbatch: error: invalid partition specified: nowhere" in said


@pytest.mark.slurm
def test_a_job_that_dies_before_it_connects(slurm):
    prologue = ("queue: batch", "queue: batch\n  job_script_prologue: [echo no module named python, exit 1]")
    said = afdr(*short_example(prologue, ("2m", "12h")), status=1, env=slurm).stderr
    assert "3 jobs in a row failed. The last: job 3 ended before it connected." in said
    assert "slurm-3.out:\n  no module named python" in said


def queued(slurm):
    return subprocess.check_output(["squeue", "--noheader", "--format=%i"], env=slurm, text=True).split()


# A real --clusters needs an accounting database. So here Slurm answers only to it, and is otherwise an empty cluster.
ONLY_FAR = """for a; do shift; if [ "$a" = --clusters=far ]; then far=1; else set -- "$@" "$a"; fi; done
[ -z "$far" ] || exec {} "$@" """


@pytest.mark.slurm
@pytest.mark.parametrize("site", ["banner", "clusters", "lost reply", "filters"])
def test_a_pending_job_is_kept_and_explained_and_then_cancelled(slurm, site):
    wrappers = {
        "banner": {"sbatch": f'{BANNER}; exec {shutil.which("sbatch")} "$@"'},
        "clusters": {"sbatch": f"{BANNER}; {shutil.which('sbatch')} \"$@\" | sed 's/$/ on cluster far/'"}
        | {name: ONLY_FAR.format(shutil.which(name)) for name in ("squeue", "scancel")},
        "lost reply": {"sbatch": f'{shutil.which("sbatch")} "$@" > /dev/null; echo Socket timed out >&2; exit 1'},
    }
    environment = slurm | {"PATH": commands(**wrappers.get(site, {}))}
    if site == "filters":
        environment |= {"SQUEUE_PARTITION": "other", "SQUEUE_STATES": "R", "SQUEUE_NAMES": "x", "LOGNAME": "nobody"}
        environment |= {"SCANCEL_PARTITION": "other", "SCANCEL_STATE": "RUNNING", "SCANCEL_INTERACTIVE": "true"}
    said = afdr(*short_example(("01:00:00", "03:00:00"), ("2m", "15s")), status=1, env=environment).stderr
    assert re.search("Waiting.*1 pending, 0 running. The queue's reason: PartitionTimeLimit. That will not", said)
    assert re.search("error: no workers.*PartitionTimeLimit", said)
    assert "warning" not in said
    assert not queued(slurm)
    assert subprocess.check_output(["squeue", "-h", "-t", "all", "-o", "%i %T"], env=slurm) == b"1 CANCELLED\n"


@pytest.mark.slurm
def test_jobs_that_expire_with_nothing_stored(slurm, spawn):
    Path("slow.py").write_text("import time\nclass Slow:\n taps = 1\n def start(self, shape, beta): time.sleep(600)")
    short_example(("55m", "3s"), ("cores: 2", "cores: 1"))
    script = """if True:
        import dataclasses, pipeline, slow
        pipeline.run(dataclasses.replace(pipeline.load_study(), learner=slow.Slow()), "out", cluster="c.yaml")"""
    client = spawn(sys.executable, "-c", script, env=slurm)
    assert client.wait(400) == 1
    assert re.search("3 jobs in a row ended before any block.*`lifetime`.*wall time", client.log.read_text())
    wait_until(lambda: not queued(slurm))


@pytest.mark.slurm
@pytest.mark.parametrize("nohup", [[], ["nohup"]])
def test_a_terminal_that_closes(slurm, nohup):
    terminal, its_end = pty.openpty()
    command = [*nohup, AFDR, *short_example(("01:00:00", "03:00:00"))]
    client = subprocess.Popen(command, env=slurm, preexec_fn=lambda: os.login_tty(its_end))
    try:
        os.close(its_end)
        wait_until(lambda: queued(slurm))
        assert list(Path().glob(".dask-jobqueue*"))
        os.close(terminal)
        if nohup:
            wait_until(lambda: "PartitionTimeLimit" in Path("nohup.out").read_text() or client.poll() is not None)
            assert queued(slurm)
            client.terminate()
        assert client.wait(60) == 130
    finally:
        client.kill()
    assert not queued(slurm)
    assert not list(Path().glob(".dask-jobqueue*"))
