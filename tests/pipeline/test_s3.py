"""Results in S3, against a real server."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from pandas.testing import assert_frame_equal

from afdr_core import Disturbance, InputError
from pipeline import Results, RunError, run
from pipeline.execution.rows import Rows
from pipeline.storage.parts import listed
from pipeline.storage.stores.catalogue import store_at
from pipeline.storage.writer import open_writer
from tests.s3_server import KEY, SECRET, S3Server
from tests.support import AFDR, ROOT, SAMPLES, afdr, listening, paper_study, wait_until

SMALL = paper_study(samples=24, beta=[1, 20], delta=[0, 3e-3])


@pytest.fixture(scope="module")
def running_server(tmp_path_factory):
    server = S3Server(tmp_path_factory.mktemp("s3"))
    try:
        server.start()
        assert {address.ip for address in listening(server.process.pid)} == {"127.0.0.1"}
        yield server
    finally:
        server.kill()


@pytest.fixture
def server(running_server, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for name, value in running_server.environment.items():
        monkeypatch.setenv(name, value)
    return running_server


def test_every_command_works_and_no_credential_is_stored(server):
    address = "s3://results/a b/µ"
    study = replace(SMALL, disturbance=Disturbance(recording=SMALL._plan.sampler.records(range(1))[0]))
    run(replace(study, samples=8), address, progress=False)
    results = run(study, Path(address), progress=False)
    assert results.folder == address
    assert_frame_equal(Results(address).to_pandas(), run(study, "out", progress=False).to_pandas(), check_exact=True)
    assert f"{address}/runs" in afdr("summary", f"{address}/", "--brief").stdout
    assert f"{address}/replay-5" in afdr("replay", address, 5).stdout
    assert results.report() == f"{address}/report.html"
    with pytest.raises(InputError, match="cannot be the report"):
        results.report(f"{address}/runs/r.html")

    store = store_at(address)
    assert set(store.sizes("replay-5")) == {"trace.parquet", "delta.json", "plant.json", "trace.png"}
    assert not store.sizes(".staging")
    for name in ("manifest.json", "report.html", *(f".owner/{each}" for each in store.sizes(".owner"))):
        assert not any(secret.encode() in bytes(store.read(name)) for secret in (KEY, SECRET))

    store.write(listed(store)[0].path, b"damaged")
    with pytest.warns(UserWarning, match="moved to s3://results/a b/µ/damaged"):
        assert run(study, address, progress=False).complete


def test_workers_write_their_own_parts_if_they_have_the_keys(server, monkeypatch):
    with open_writer(store_at("s3://results/parts"), SMALL._plan) as writer:
        task = writer.delivery(Rows(SMALL._plan))
        with_keys = task(range(8))
        with monkeypatch.context() as patch:
            patch.setenv("AWS_SECRET_ACCESS_KEY", "another")
            without = task(range(8, 24))
        assert (with_keys.content, without.staged) == (None, None)
        writer.add(with_keys), writer.add(without)
    assert Results("s3://results/parts").complete


def test_two_clients_cannot_both_own_a_folder(server):
    with ExitStack() as stack, ThreadPoolExecutor(8) as pool:
        tries = [pool.submit(stack.enter_context, store_at("s3://results/race").owning()) for _ in range(8)]
        assert sorted(type(each.exception()).__name__ for each in tries) == ["InputError"] * 7 + ["NoneType"]
        with pytest.raises(InputError, match="another afdr run"):
            run(SMALL, "s3://results/race", progress=False)


def test_what_can_be_wrong(server, monkeypatch):
    with pytest.raises(InputError, match="s3://results/none: there is no such folder"):
        Results("s3://results/none")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "a-wrong-secret")
    with pytest.raises(RunError, match=r"refused.*SignatureDoesNotMatch.*AWS_") as caught:
        run(SMALL, "s3://results/out", progress=False)
    assert not any(secret in str(caught.value) for secret in (KEY, "a-wrong-secret"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(RunError, match="no credentials"):
        Results("s3://results/out")


@pytest.mark.slow
def test_a_killed_worker_a_killed_client_and_two_outages(server, spawn, undisturbed):
    address, samples = "s3://results/rough", 12 * SAMPLES
    command = AFDR, "run", "--out", address, "--samples", samples, "--no-report", "--cluster", ROOT / "cluster.yaml"

    def progress(client):
        so_far = len(listed(store_at(address)))
        wait_until(lambda: len(listed(store_at(address))) > so_far or client.poll() is not None)
        assert client.poll() is None, client.log.read_text()

    progress(client := spawn(*command))
    max(psutil.Process(client.pid).children(), key=lambda child: child.cpu_times().user).kill()
    progress(client)
    client.kill()
    client.wait()

    progress(client := spawn(*command))
    server.process.send_signal(signal.SIGSTOP)
    time.sleep(10)
    server.process.send_signal(signal.SIGCONT)
    progress(client)
    server.kill()
    time.sleep(10)
    server.start()
    assert client.wait(400) == 0, client.log.read_text()
    assert "does not answer" in client.log.read_text()
    assert not any(secret in client.log.read_text() for secret in (KEY, SECRET))
    rows = Results(address).to_pandas()
    assert rows.run_id.tolist() == list(range(12 * len(undisturbed)))
    assert_frame_equal(rows, run(paper_study(samples=samples), "out", progress=False).to_pandas(), check_exact=True)
