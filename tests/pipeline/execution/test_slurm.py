"""A real Slurm of one node, on loopback."""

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

import pytest
from pandas.testing import assert_frame_equal

from tests.queues import BANNER, OPTIONS, commands, shipped_example
from tests.support import AFDR, SAMPLES, afdr, free_port, listening, stored_rows, wait_until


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
    client = spawn(AFDR, *short_example(("55m", "15s")), "--samples", 10**6, env=slurm)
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
