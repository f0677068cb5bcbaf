"""A results folder in S3, through obstore. Each process takes its credentials from its own environment."""

import functools
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from afdr_core import InputError
from pipeline.storage.stores.lease import leasing
from pipeline.storage.stores.store import Store
from pipeline.support.errors import RunError
from pipeline.support.progress import note

# ---- Telling an outage from a refusal ----

_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_TRY_AGAIN = {
    "RequestTimeout", "InternalError", "SlowDown", "ServiceUnavailable", "OperationAborted",
    "ConditionalRequestConflict",
}  # fmt: skip
_PASSING_STATUS = re.compile(r"408|409|429|5(?!01|05|07|11)\d\d")
# The first that is found in obstore's text applies.
_ADVICE = {
    r"InvalidCertificate": "Its certificate is not trusted. Check the endpoint, or name a PEM file in AWS_CA_BUNDLE.",
    r"InvalidContentType": "It does not speak TLS. Check the scheme and the port in AWS_ENDPOINT_URL.",
    r"redirect without LOCATION|<Code>AuthorizationHeaderMalformed": "Set AWS_REGION to the bucket's region.",
    r"<Code>(ExpiredToken|InvalidToken|TokenRefreshRequired)": "Exported keys can expire. Export new ones.",
    r"status code: 501": "The server must be able to copy and delete, and honour If-None-Match. Upgrade it, or use a "
    "folder on a disk.",
    r"status code: 507|<Code>\w*(Quota|StorageFull)": "It is full. Make room, or raise the quota.",
    r"(performing (DELETE|POST)|DeleteObjects).*AccessDenied": "The keys must be allowed to delete (s3:DeleteObject).",
}
_OTHERWISE = "Check that the bucket exists, and the AWS_… variables of the environment. Exported keys can expire."


def code_of(error: Exception) -> str | None:
    """Return S3's name for the error, if the server gave one."""
    found = re.search(r"(?:<Code>|\(code: )(\w+)", str(error))
    return found[1] if found else None


def asks_to_try_again(error: Exception) -> bool:
    return code_of(error) in _TRY_AGAIN


def is_passing(error: Exception) -> bool:
    """Tell whether the same request may succeed later."""
    if asks_to_try_again(error):
        return True
    if advice(error) != _OTHERWISE:
        return False
    if status := re.search(r"status code: (\d+)", str(error)):
        return bool(_PASSING_STATUS.fullmatch(status[1]))
    return code_of(error) is None


def advice(error: Exception) -> str:
    found = (words for sign, words in _ADVICE.items() if re.search(sign, str(error), re.DOTALL))
    return next(found, _OTHERWISE)


def reason(error: Exception) -> str:
    """Shorten obstore's message. A server may quote the request's key back."""
    if certificate := re.search(r"InvalidCertificate\(\s*(\w+)", str(error)):
        return f"invalid certificate: {certificate[1]}"
    text = str(error).partition("Debug source:")[0]
    for secret in filter(None, map(os.environ.get, _SECRETS)):
        text = text.replace(secret, "…")
    return code_of(error) or re.sub(r"//[^/\s]*@", "//", " ".join(text.split()))[-300:]


# ---- The store ----

T = TypeVar("T")

_FIRST_TIMEOUT, _TIMEOUT = 15.0, 300.0  # seconds without an answer: before there has been one, and after


class S3Store(Store):
    location: str

    def __init__(self, bucket: str, prefix: str, retries: bool = True) -> None:
        self._bucket, self._prefix, self._retries = bucket, prefix, retries
        self.location = f"s3://{bucket}/{prefix}".rstrip("/")
        # Copies of this object share what is known about the connection.
        self._link = {"timeout": _FIRST_TIMEOUT, "noted_at": -_TIMEOUT}

    def place(self, name: str) -> str:
        return f"{self.location}/{name}"

    def sizes(self, folder: str = "") -> dict[str, int]:
        listed = self._ask(folder, lambda client: client.list_with_delimiter(folder or None))
        sizes = dict.fromkeys(listed["common_prefixes"], 0) | {each["path"]: each["size"] for each in listed["objects"]}
        return {path.rpartition("/")[2]: size for path, size in sizes.items() if path != folder}

    def read(self, name: str) -> Any:
        return memoryview(self._ask(name, lambda client: client.get(name).bytes()))

    def write(self, name: str, content: Any) -> None:
        body = content.encode() if isinstance(content, str) else bytes(content)
        self._change(name, lambda client: client.put(name, body, use_multipart=False))

    def create(self, name: str, content: bytes) -> None:
        self._change(name, lambda client: client.put(name, content, mode="create"), is_new=True)

    def move(self, name: str, new_name: str) -> None:
        self._change(new_name, lambda client: client.copy(name, new_name))
        try:
            self._ask(new_name, lambda client: client.head(new_name))
        except FileNotFoundError:  # S3 may answer a copy with 200 and an error in the body, which obstore overlooks
            self.write(new_name, self.read(name))
            self._ask(new_name, lambda client: client.head(new_name))
        self.delete(name)

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._change(name, lambda client: client.delete(name))

    def owning(self) -> AbstractContextManager[None]:
        return leasing(self)

    @contextmanager
    def on_disk(self, names: Sequence[str]) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            for name in names:
                Path(folder, name).write_bytes(self.read(name))
            yield Path(folder)

    def for_workers(self) -> "S3Store":
        """Return this store without retries.

        A worker need not wait for it, since it can hand its rows to the client.
        """
        return S3Store(self._bucket, self._prefix, retries=False)

    def _change(self, name: str, request: Callable[[Any], object], is_new: bool = False) -> None:
        def confirmed(client: Any) -> None:
            self.confirm()  # before every attempt, since an outage may have outlasted the lease
            request(client)

        self._ask(name, confirmed, is_new)

    def _ask(self, name: str, request: Callable[[Any], T], is_new: bool = False) -> T:
        """Make a request, again and again while the store does not answer. All of ours can safely be repeated.

        `is_new` says that it asks to create a file only if that is absent.
        """
        client = _client(self._bucket, self._prefix, tuple(sorted(_settings().items())))
        from obstore import exceptions

        since = time.monotonic()
        while True:
            try:
                answer = request(client)
            except (exceptions.BaseError, FileNotFoundError, TimeoutError) as error:
                if isinstance(error, FileNotFoundError) and code_of(error) != "NoSuchBucket":
                    raise FileNotFoundError(f"{self.place(name)} is not there") from None
                # obstore takes every conflict for a file that exists.
                if is_new and isinstance(error, exceptions.AlreadyExistsError) and not asks_to_try_again(error):
                    raise FileExistsError(self.place(name)) from None
                may_pass = isinstance(error, exceptions.GenericError | exceptions.AlreadyExistsError | TimeoutError)
                if not (may_pass and is_passing(error)):
                    problem = f"the request for {self.place(name)} was refused ({reason(error)})"
                    raise RunError(f"{problem}. {advice(error)}") from None
                self._wait(time.monotonic() - since, error)
            else:
                self._link["timeout"] = _TIMEOUT
                return answer

    def _wait(self, waited: float, error: Exception) -> None:
        if not self._retries or waited > self._link["timeout"]:
            self._link["timeout"] = 0  # the clean-up that follows must not wait as long again
            problem = f"{self.location} has not answered for {waited:.0f} s ({reason(error)})"
            raise RunError(f"{problem}. Check the network, and AWS_ENDPOINT_URL.")
        if waited > 2 and time.monotonic() - self._link["noted_at"] > 30:
            self._link["noted_at"] = time.monotonic()
            note(f"{self.location} does not answer. Trying for up to {self._link['timeout']:g} s.")
        time.sleep(min(0.1 + waited / 4, 5))


def _settings() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith("AWS_")}


@functools.lru_cache(maxsize=4)
def _client(bucket: str, prefix: str, settings: tuple[tuple[str, str], ...]) -> Any:
    """obstore reads the environment itself. `settings` is here so that a change of it makes a new client."""
    try:
        import obstore.store
    except ImportError:
        problem = 'is in S3, which needs obstore; in the afdr checkout, run pip install ".[s3]"'
        raise InputError(problem, source=f"s3://{bucket}") from None
    given = dict(settings)
    # Without keys obstore asks the cloud's metadata service, and does not know the usual way to forbid that.
    has_source = any(
        name.startswith(("AWS_ACCESS_KEY", "AWS_WEB_IDENTITY", "AWS_CONTAINER", "AWS_SKIP")) for name in given
    )
    if not has_source and given.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true":
        raise RunError("there are no credentials for S3. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
    endpoint = given.get("AWS_ENDPOINT_URL_S3") or given.get("AWS_ENDPOINT_URL") or given.get("AWS_ENDPOINT", "")
    if endpoint and not re.fullmatch(r"https?://\S+", endpoint, re.IGNORECASE):  # obstore would crash
        raise RunError("the S3 endpoint is not an address. Set AWS_ENDPOINT_URL to https://host:port.")
    options: Any = {"allow_http": endpoint.startswith("http://"), "timeout": "120s"}
    arguments: dict[str, Any] = {"prefix": prefix or None, "retry_config": {"max_retries": 0}}
    if endpoint:  # stated outright, so that no release of obstore can overlook it and call Amazon
        arguments["endpoint"] = endpoint

    def connect(**more_options: Any) -> Any:
        return obstore.store.S3Store(bucket, client_options=options | more_options, **arguments)

    try:
        bundle = None if options["allow_http"] else given.get("AWS_CA_BUNDLE")
        return _trusting(Path(bundle), connect) if bundle else connect()
    except (obstore.exceptions.BaseError, ValueError) as error:
        raise RunError(f"the AWS_… variables of the environment cannot be used ({reason(error)}).") from None


def _trusting(bundle: Path, connect: Callable[..., Any]) -> Any:
    """Make a client that trusts the certificates in a PEM file."""
    try:
        return connect(root_certificate=bundle.read_bytes())
    except (OSError, ValueError) as error:
        warnings.warn(f"AWS_CA_BUNDLE cannot be read, and is ignored ({reason(error)})", stacklevel=2)
        return connect()
