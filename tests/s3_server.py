"""A real S3 server on loopback, SeaweedFS, and a proxy that gives faulty answers in its place."""

import json
import subprocess
import sys
import threading
import urllib.request
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.support import free_port, wait_until

KEY, SECRET = "AKIAONLYFORTESTS", "only-for-tests-and-no-secret"


class S3Server:
    """It has one bucket, `results`. `environment` reaches it, and nothing else."""

    def __init__(self, home):
        self._home, self.process = Path(home), None
        names = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
        self._ports = {}
        while len(set(self._ports.values())) < len(names):
            self._ports = {name: free_port() for name in names}
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self._ports['s3.port']}",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        identity = {"name": "tests", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
        (self._home / "s3.json").write_text(json.dumps({"identities": [identity]}))
        (self._home / "data").mkdir()

    def start(self):
        options = {"dir": "data", "ip": "127.0.0.1", "ip.bind": "127.0.0.1", "master.telemetry": "false"}
        options |= {"master.volumeSizeLimitMB": 64, "volume.max": 64, "s3": "true", "s3.config": "s3.json"}
        options |= {"s3.port.iceberg": 0, "s3.port.lance": 0, **self._ports}
        command = [Path(sys.executable).with_name("weed"), "server", *(f"-{k}={v}" for k, v in options.items())]
        with (self._home / "log").open("a") as log:
            self.process = subprocess.Popen(command, cwd=self._home, stdout=log, stderr=log)
        wait_until(self._has_bucket)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _has_bucket(self):
        """Make it, and return whether the S3 port answers."""
        assert self.process.poll() is None, (self._home / "log").read_text()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError):
            opener.open(f"{self.environment['AWS_ENDPOINT_URL']}/healthz", timeout=2).close()
            address = f"http://127.0.0.1:{self._ports['filer.port']}/buckets/results/.made"
            opener.open(urllib.request.Request(address, b"x", method="PUT"), timeout=10).close()
            return True
        return False


def error(code):
    return f"<Error><Code>{code}</Code><Message>It went wrong.</Message></Error>"


class _Relay(BaseHTTPRequestHandler):
    @property
    def kind(self):
        if "x-amz-copy-source" in self.headers:
            return "copy"
        if self.command == "PUT":
            return "create" if "If-None-Match" in self.headers else "put"
        return "delete" if self.command in ("DELETE", "POST") else "read"

    def relay(self):
        self.sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if fault := self.server.fault(self):
            status, body = fault[0], fault[1].encode()
            headers = [("Content-Length", len(body)), ("ETag", '"0"')]
        else:
            with closing(HTTPConnection(self.server.upstream)) as connection:
                # The headers go on as they are, since the signature covers Host.
                connection.request(self.command, self.path, self.sent, dict(self.headers))
                answer = connection.getresponse()
                status, headers, body = answer.status, answer.getheaders(), answer.read()
        self.send_response_only(status)
        for name, value in headers:
            if name != "Transfer-Encoding":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


@contextmanager
def proxy(server, fault, tls=None):
    """Yield an endpoint in front of `server`. `fault(request)` may return a status and a body to answer with."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Relay) as front:
        front.upstream, front.fault = server.environment["AWS_ENDPOINT_URL"].removeprefix("http://"), fault
        if tls is not None:
            front.socket = tls.wrap_socket(front.socket, server_side=True)
        threading.Thread(target=front.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"{'http' if tls is None else 'https'}://127.0.0.1:{front.server_port}"
        finally:
            front.shutdown()
