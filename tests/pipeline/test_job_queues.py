import getpass
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import dask
import dask_jobqueue
import pytest
from pandas.testing import assert_frame_equal

from afdr_core import InputError
from pipeline.execution.backends import Backend, _security
from pipeline.execution.cluster_file import JOB_QUEUES
from pipeline.execution.job_queues import queue_options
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
            PartitionName=batch Nodes={host} Default=YES State=UP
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
    def queue():
        return subprocess.check_output(["squeue", "--noheader", "--format=%i"], env=slurm, text=True).split()

    Path("c.yaml").write_text(f"kind: slurm\njobs: 2\nwait: 3m\nlifetime: 10m\noptions: {{{OPTIONS}}}")
    client = spawn(
        AFDR, "run", "--out", "out", "--samples", 2 * SAMPLES, "--no-report", "--cluster", "c.yaml", env=slurm
    )
    wait_until(lambda: any(Path("out/runs").glob("part-*")) or client.poll() is not None)
    first = queue()
    assert len(first) == 2, client.log.read_text()
    subprocess.run(["scancel", "--signal=KILL", "--full", *first], env=slurm, check=True)
    assert client.wait(400) == 0, client.log.read_text()
    rows = stored_rows("out")
    assert rows.run_id.tolist() == list(range(2 * len(undisturbed)))
    assert_frame_equal(rows.head(len(undisturbed)), undisturbed, check_exact=True)
    logs = [path.read_text() for path in Path().glob("slurm-*.out")]
    assert len(logs) > 2
    assert any("tls://127.0.0.1" in log for log in logs)
    wait_until(lambda: not queue())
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
