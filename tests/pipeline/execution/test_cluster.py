"""Real schedulers, workers and clients on loopback, and real signals."""

import json
import os
import re
import resource
import shutil
import signal
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from distributed import Client, Security
from pandas.testing import assert_frame_equal

from afdr_core import InputError
from afdr_core.certification import many_plants
from afdr_core.trusted.peak_certificate import ShortResponses
from afdr_core.trusted.state_space import scaled
from pipeline import Results, RunError, run, worst_case
from pipeline.api.runner import run_plan
from pipeline.execution.backends import Backend
from pipeline.execution.cluster_file import ClusterSettings
from pipeline.execution.dispatch import Shared
from pipeline.storage.stores.catalogue import store_at
from tests.support import AFDR, ROOT, SAMPLES, afdr, free_port, listening, paper_study, stored_rows, wait_until

RUN = ["run", "--out", "out", "--samples", SAMPLES, "--no-report"]


def scheduler(spawn, *options):
    port = free_port()
    network = "--host", "127.0.0.1", "--port", port, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    process = spawn(sys.executable, "-m", "distributed.cli.dask_scheduler", *network, *options)
    wait_until(lambda: "Scheduler at" in process.log.read_text())
    return process, f"127.0.0.1:{port}"


def worker(spawn, address, *options, **process):
    """Start one in an empty folder, so that it cannot be using the client's files."""
    network = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    Path("elsewhere").mkdir(exist_ok=True)
    command = sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads", 1, "--no-nanny"
    return spawn(*command, *network, *options, cwd="elsewhere", **process)


def parts():
    return sorted(Path("out/runs").glob("part-*"))


def mid_run(client):
    wait_until(lambda: parts() or client.poll() is not None)
    assert client.poll() is None, client.log.read_text()


def ended(client, status):
    assert client.wait(200) == status, client.log.read_text()
    assert "Traceback" not in client.log.read_text()
    return client.log.read_text()


def assert_partial_then_resumed(undisturbed, *options):
    assert 0 < len(pd.read_parquet("out/runs")) < len(undisturbed)
    kept = {path: path.stat().st_mtime_ns for path in parts()}
    assert "Resuming" in afdr(*RUN, *options).stderr
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert_frame_equal(stored_rows("out"), undisturbed, check_exact=True)


@pytest.mark.extended
def test_the_shipped_cluster_listens_on_loopback_and_survives_a_killed_worker(spawn, undisturbed):
    client = spawn(AFDR, *RUN, "--cluster", ROOT / "cluster.yaml")
    mid_run(client)
    assert {address.ip for address in listening(client.pid)} == {"127.0.0.1"}
    max(psutil.Process(client.pid).children(), key=lambda child: child.cpu_times().user).kill()
    assert not Results("out").complete
    assert re.search(r"Dashboard: http://127\.0\.0\.1:\d+/status", ended(client, 0))
    assert_frame_equal(stored_rows("out"), undisturbed, check_exact=True)


@pytest.mark.slow
def test_the_only_worker_is_killed_and_another_joins_late(spawn, undisturbed):
    _, address = scheduler(spawn)
    first, client = worker(spawn, address), spawn(AFDR, *RUN, "--scheduler", address)
    mid_run(client)
    first.kill()
    assert not Results("out").complete
    worker(spawn, address)
    ended(client, 0)
    assert_frame_equal(stored_rows("out"), undisturbed, check_exact=True)


@pytest.mark.slow
def test_the_blocks_of_a_frozen_worker_run_elsewhere(spawn, undisturbed):
    _, address = scheduler(spawn)
    first, client = worker(spawn, address), spawn(AFDR, *RUN, "--scheduler", address)
    mid_run(client)
    first.send_signal(signal.SIGSTOP)  # while it has the only copy of the study, and several blocks
    worker(spawn, address)
    assert re.search("overdue blocks? elsewhere too. No word from tcp://127", ended(client, 0))
    assert_frame_equal(stored_rows("out"), undisturbed, check_exact=True)


@pytest.mark.slow
def test_a_block_that_hangs_on_a_live_worker_is_repeated_and_counted_once(spawn, monkeypatch):
    monkeypatch.setattr("pipeline.execution.dispatch._OVERDUE_AFTER", 1)
    monkeypatch.setattr("pipeline.execution.dispatch._LOOK_INTERVAL", 0.2)

    def task(item, marker=Path("hung").resolve()):  # noqa: B008
        if item == 5 and not marker.exists():
            marker.touch()
            time.sleep(600)
        return -item

    _, address = scheduler(spawn)
    worker(spawn, address), worker(spawn, address)
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2)
        with Backend(cluster=client).start() as workers:
            assert sorted(Shared(workers, task).map(range(20))) == [(item, -item) for item in range(20)]


@pytest.mark.slow
def test_a_long_task_among_short_ones_is_left_to_finish(monkeypatch):
    monkeypatch.setattr("pipeline.execution.dispatch._OVERDUE_AFTER", 0.1)
    monkeypatch.setattr("pipeline.execution.dispatch._LOOK_INTERVAL", 0.05)
    with Backend(cluster=ClusterSettings("local", size=(2, 2))).start() as workers:
        workers.client.wait_for_workers(2)
        shared = Shared(workers, time.sleep)
        list(shared.map([0.2] * 8))
        assert sorted(shared.map([0, 0, 3])) == [(0, None), (0, None), (3, None)]


@pytest.mark.slow
def test_a_lost_scheduler_is_one_error_in_python(spawn):
    process, address = scheduler(spawn)
    worker(spawn, address)
    Path("c.yaml").write_text(f"kind: scheduler\naddress: {address}")
    script = f"""if True:
        import dataclasses, gc, time, pipeline
        try:
            pipeline.run(dataclasses.replace(pipeline.load_study(), samples={SAMPLES}), "out", cluster="c.yaml")
        except pipeline.RunError as error:
            print(error)
        gc.collect(), time.sleep(1)"""
    client = spawn(sys.executable, "-c", script)
    mid_run(client)
    process.kill()
    assert re.search("scheduler was lost.*same command again", ended(client, 0))


@pytest.mark.slow
def test_a_killed_scheduler(spawn, undisturbed):
    process, address = scheduler(spawn)
    worker(spawn, address)
    client = spawn(AFDR, *RUN, "--scheduler", address)
    mid_run(client)
    process.kill()
    assert re.search("scheduler was lost.*same command again", ended(client, 1))
    assert_partial_then_resumed(undisturbed)


@pytest.mark.slow
def test_a_killed_client_leaves_no_lock_and_no_workers(spawn, undisturbed):
    client = spawn(AFDR, *RUN, "--cluster", ROOT / "cluster.yaml")
    mid_run(client)
    children = psutil.Process(client.pid).children(recursive=True)
    client.kill()
    client.wait()
    assert_partial_then_resumed(undisturbed, "--threads", 1)
    wait_until(lambda: all(not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in children))


@pytest.mark.extended
@pytest.mark.parametrize(
    ("number", "options"),
    [
        pytest.param(signal.SIGINT, ["--cluster", ROOT / "cluster.yaml"], marks=pytest.mark.slow),
        (signal.SIGTERM, ["--threads", 1]),
        pytest.param(signal.SIGHUP, ["--threads", 1], marks=pytest.mark.slow),
    ],
)
def test_an_interrupt(spawn, undisturbed, number, options):
    client = spawn(AFDR, *RUN, *options, start_new_session=True)
    mid_run(client)
    assert {address.ip for address in listening(client.pid)} == {"127.0.0.1"}
    os.killpg(client.pid, number)  # as a terminal or a batch system does
    assert "same command again" in ended(client, 130)
    assert json.loads(Path("out/manifest.json").read_text())["progress"]["complete"] is False
    assert_partial_then_resumed(undisturbed)


@pytest.mark.slow
def test_a_disk_that_takes_no_more(undisturbed):
    run(paper_study(samples=100), "out", progress=False)
    done = afdr(*RUN, status=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)))
    assert re.search("could not write out/runs/part.*same command again", done.stderr)
    assert_partial_then_resumed(undisturbed)


@pytest.mark.slow
def test_a_scheduler_that_is_not_there_and_workers_that_never_come(spawn):
    assert "could not connect" in afdr(*RUN, "--scheduler", f"127.0.0.1:{free_port()}", "--wait", 1, status=1).stderr
    _, address = scheduler(spawn)
    Client(address, set_as_default=False).close()  # a scheduler can take over a second to greet its first client
    assert "no workers" in afdr(*RUN, "--scheduler", address, "--wait", 3, status=1).stderr


@pytest.mark.slow
def test_a_late_worker_with_other_code_is_caught(spawn, undisturbed):
    for package in ("afdr_core", "pipeline"):
        shutil.copytree(ROOT / package, f"other/{package}")
    with Path("other/afdr_core/support/limits.py").open("a") as file:
        file.write("# edited\n")
    _, address = scheduler(spawn)
    first, client = worker(spawn, address), spawn(AFDR, *RUN, "--scheduler", address)
    mid_run(client)
    first.kill()
    worker(spawn, address, env=os.environ | {"PYTHONPATH": str(Path("other").resolve())})
    assert re.search("a worker on .* has afdr_source .*Install the same versions", ended(client, 1))
    assert_partial_then_resumed(undisturbed)


@pytest.mark.slow
def test_tls_admits_only_its_own(spawn, undisturbed):
    for name in ("ours", "theirs"):
        security = Security.temporary()
        Path(f"{name}.pem").write_text(security.tls_client_cert)
        Path(f"{name}.key").write_text(security.tls_client_key)
    certificate, key = Path("ours.pem").resolve(), Path("ours.key").resolve()
    credentials = "--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key
    _, address = scheduler(spawn, "--protocol", "tls", *credentials)
    worker(spawn, f"tls://{address}", *credentials)

    def cluster(name):
        tls = f"{{ca: ours.pem, cert: {name}.pem, key: {name}.key}}"
        Path("tls.yaml").write_text(f"kind: scheduler\naddress: tls://{address}\ntls: {tls}\n")
        return "--cluster", "tls.yaml"

    assert "could not connect" in afdr(*RUN, "--scheduler", address, "--wait", 2, status=1).stderr
    assert "could not connect" in afdr(*RUN, *cluster("theirs"), "--wait", 2, status=1).stderr
    assert "tls: {ca, cert, key}" in afdr(*RUN, "--scheduler", f"tls://{address}", status=2).stderr
    assert not parts()
    afdr(*RUN, *cluster("ours"))
    assert_frame_equal(stored_rows("out"), undisturbed, check_exact=True)


@pytest.mark.slow
def test_an_adaptive_cluster_with_temporary_tls(undisturbed):
    Path("c.yaml").write_text("kind: local\nworkers: {minimum: 0, maximum: 2}\ntls: true\n")
    afdr(*RUN, "--cluster", "c.yaml")
    assert_frame_equal(stored_rows("out"), undisturbed, check_exact=True)


@pytest.mark.slow
def test_a_worker_that_reaches_its_lifetime_is_replaced():
    environment = dict(os.environ)
    with Backend(cluster=ClusterSettings("local", lifetime=3)).start() as workers:
        seen = set()
        wait_until(lambda: seen.update(workers.client.nthreads()) or len(seen) == 2)
        assert len(workers.client.nthreads()) == 1
    assert dict(os.environ) == environment


@pytest.mark.slow
def test_workers_that_retire_before_they_finish_anything():
    with pytest.raises(RunError, match=r"3 workers in a row ended before any block.*`lifetime`"):  # noqa: SIM117
        with Backend(cluster=ClusterSettings("local", lifetime=3)).start() as workers:
            list(Shared(workers, time.sleep).map([600]))


def test_a_users_own_client_is_left_open(spawn, undisturbed):
    _, address = scheduler(spawn)
    worker(spawn, address)
    with Client(address, set_as_default=False) as client:
        rows = run(paper_study(samples=50), cluster=client, progress=False).to_pandas()
        assert client.submit(abs, -1).result() == 1
    assert_frame_equal(rows, undisturbed.head(3000), check_exact=True)


def test_the_window_is_bounded():
    drawn = []
    with Backend(threads=2).start() as workers:
        results = Shared(workers, abs).map(drawn.append(i) or i for i in range(200))
        ahead = [len(drawn) - done for done, _ in enumerate(results)]
    assert (len(ahead), max(ahead)) == (200, 5)


@pytest.mark.extended
def test_a_large_cluster_is_asked_for_fewer_heartbeats():
    def interval_ms(dask_worker):
        return dask_worker.periodic_callbacks["heartbeat"].callback_time

    with Backend(cluster=ClusterSettings("local", threads=100)).start() as workers:
        workers.client.wait_for_workers(1)
        wait_until(lambda: workers.watch() or set(workers.client.run(interval_ms).values()) == {5000})


@pytest.mark.extended
def test_many_plants_are_proved_on_the_workers_that_then_run_them(monkeypatch, tmp_path):
    plants = [scaled(paper_study()._plan.loop.plant, gain) for gain in (0.9, 1.05, 1.1)]
    settings = {"true_plants": plants, "beta": None, "beta_fractions": [0.5], "delta": [0], "samples": 3}
    expected = run(paper_study(**settings), "here", progress=False).to_pandas()
    monkeypatch.setattr(many_plants, "MANY", 3)
    monkeypatch.setattr(many_plants, "toolchain", lambda: str(tmp_path))  # so that no earlier proof serves
    monkeypatch.setattr(ShortResponses, "__call__", lambda *_: pytest.fail("the client has proved a plant"))
    Path("cluster.yaml").write_text("{kind: local, workers: 1}")
    backend = Backend(cluster="cluster.yaml")
    with backend.proving():
        plan = paper_study(**settings)._plan
        with backend.start() as first, backend.start() as second:
            assert first is second
        run_plan(plan, store_at("there"), backend, progress=False)
    assert first.client.status == "closed"
    assert_frame_equal(Results("there").to_pandas(), expected)
    assert paper_study(**settings).certify()[0].plants == plan.certificates[0].plants

    monkeypatch.setattr(many_plants, "toolchain", lambda: str(tmp_path / "another"))
    unproved = paper_study(true_plants=plants, samples=3)
    assert worst_case(unproved, beta=1, delta=1e-4, budget=16, cluster="cluster.yaml", progress=False).certified


def test_a_fault_of_the_study_is_not_laid_on_the_cluster_file():
    Path("cluster.yaml").write_text("{kind: local, workers: {maximum: 1}}")
    with pytest.raises(InputError, match=r"^keep: "), Backend(cluster="cluster.yaml").start():
        raise InputError("no β is below the limit", "keep")
