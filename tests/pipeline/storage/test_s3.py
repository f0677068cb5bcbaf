"""Results in S3, against a real server."""

import os
import re
import signal
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pandas.testing import assert_frame_equal

from afdr_core import Disturbance, InputError
from pipeline import Results, RunError, run
from pipeline.execution.rows import Rows
from pipeline.storage.parts import listed
from pipeline.storage.stores.catalogue import store_at
from pipeline.storage.writer import open_writer
from tests.s3_server import KEY, SECRET, S3Server, error, proxy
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
    study = replace(
        SMALL, disturbance=Disturbance(closed_loop=False, recording=SMALL._plan.sampler.records(range(1))[0])
    )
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


@pytest.mark.slow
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


@pytest.fixture
def faulty(server, monkeypatch):
    """Put a proxy before the server. It answers the first `times` requests of a kind, whose path has `within`."""
    with ExitStack() as stack:

        def start(kind, status, body, times=10**6, within=""):
            answered = []

            def fault(request):
                if request.kind == kind and within in request.path and len(answered) < times:
                    answered.append(request.path)
                    return status, body
                return None

            monkeypatch.setenv("AWS_ENDPOINT_URL", stack.enter_context(proxy(server, fault)))
            return answered

        yield start


@pytest.fixture
def address(tmp_path):
    return f"s3://results/{tmp_path.name}"


@pytest.mark.extended
@pytest.mark.parametrize(
    ("kind", "status", "code", "times"),
    [
        ("copy", 200, "ServiceUnavailable", 10**6),
        ("copy", 200, "InternalError", 2),
        ("copy", 409, "OperationAborted", 2),
        ("put", 400, "RequestTimeout", 2),
        ("put", 409, "OperationAborted", 2),
        ("put", 409, "Conflict", 2),
        ("create", 409, "ConditionalRequestConflict", 2),
        ("read", 503, "SlowDown", 2),
    ],
)
def test_a_passing_fault_costs_no_row(faulty, address, undisturbed, kind, status, code, times):
    answered = faulty(kind, status, error(code), times)
    run(paper_study(samples=16), address, progress=False)
    assert answered
    assert_frame_equal(Results(address).to_pandas(), undisturbed.head(16 * 60), check_exact=True)


def test_a_file_stays_until_its_copy_is_seen(server, address, monkeypatch):
    (store := store_at(address)).write("old", b"rows")
    with proxy(server, lambda request: (200, "") if request.command == "PUT" else None) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        with pytest.raises(FileNotFoundError, match="new is not there"):
            store.move("old", "new")
        assert store.sizes() == {"old": 4}


def test_a_part_that_the_server_took_and_lost_fails_the_run(faulty, address, monkeypatch):
    monkeypatch.setattr("pipeline.storage.stores.s3.S3Store.for_workers", lambda store: store_at("elsewhere"))
    faulty("put", 200, "", times=1, within="/runs/")
    with pytest.raises(RunError, match=r"of 24 samples are missing.*same command again"):
        run(SMALL, address, progress=False)
    assert b'"complete": false' in bytes(store_at(address).read("manifest.json"))
    assert run(SMALL, address, progress=False).complete


@pytest.mark.parametrize(
    ("kind", "status", "body", "message"),
    [
        ("create", 501, error("NotImplemented"), "Not ?Implemented.*If-None-Match"),
        ("put", 507, "", "507.*It is full"),
        ("put", 404, error("NoSuchBucket"), "NoSuchBucket.*bucket exists"),
        ("delete", 403, error("AccessDenied"), "allowed to delete"),
        ("read", 301, error("PermanentRedirect"), "AWS_REGION"),
        ("read", 400, error("AuthorizationHeaderMalformed"), "AWS_REGION"),
        ("read", 400, error("ExpiredToken"), "ExpiredToken.*keys can expire"),
    ],
)
def test_a_refusal_is_named_and_not_waited_out(faulty, address, monkeypatch, kind, status, body, message):
    monkeypatch.setattr("pipeline.storage.stores.s3.S3Store._wait", lambda *arguments: pytest.fail("it waited"))
    faulty(kind, status, body)
    with pytest.raises(RunError, match=message):
        run(SMALL, address, progress=False)


def test_a_delete_that_is_denied_within_an_answer_of_200(server, monkeypatch):
    def deny(request):
        if key := re.search("<Key>.*</Key>", request.sent.decode()):
            return 200, f"<DeleteResult>{error('AccessDenied').replace('<Code>', f'{key[0]}<Code>')}</DeleteResult>"
        return 403, error("AccessDenied")  # an older obstore deletes by another request

    with proxy(server, deny) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        with pytest.raises(RunError, match=r"refused \(AccessDenied.*allowed to delete"):
            store_at("s3://results/out").delete("a")


def certificate_for_loopback():
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=tests")
    now, day = datetime.now(UTC), timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
    pem = serialization.Encoding.PEM
    Path("site.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    Path("site.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("site.pem", "site.key")
    return context


def test_a_sites_own_certificate(server, monkeypatch):
    monkeypatch.setattr("pipeline.storage.stores.s3.S3Store._wait", lambda *arguments: pytest.fail("it waited"))
    with proxy(server, lambda request: None, certificate_for_loopback()) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        with pytest.raises(RunError, match=r"not trusted.*AWS_CA_BUNDLE"):
            store_at("s3://results").sizes()
        monkeypatch.setenv("AWS_CA_BUNDLE", "absent.pem")
        with pytest.warns(UserWarning, match=r"ignored.*absent\.pem"), pytest.raises(RunError, match="not trusted"):
            store_at("s3://results").sizes()
        monkeypatch.setenv("AWS_CA_BUNDLE", "site.pem")
        assert ".made" in store_at("s3://results").sizes()


@pytest.mark.parametrize(("scheme", "message"), [("", "not an address"), ("https://", "does not speak TLS")])
def test_an_endpoint_with_the_wrong_scheme(server, monkeypatch, scheme, message):
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.environment["AWS_ENDPOINT_URL"].replace("http://", scheme))
    with pytest.raises(RunError, match=message):
        Results("s3://results/out")


def test_the_endpoint_for_s3_comes_before_the_general_one(server, faulty, monkeypatch):
    """obstore 0.8 knows only the general one. Both are on loopback."""
    wrongly_called = faulty("read", 403, "")
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", server.environment["AWS_ENDPOINT_URL"])
    assert ".made" in store_at("s3://results").sizes()
    assert not wrongly_called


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
