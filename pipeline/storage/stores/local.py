"""A results folder on a file system."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

from afdr_core import InputError
from pipeline.storage.stores.lease import OWNERS, leasing, taken
from pipeline.storage.stores.store import Store
from pipeline.support.atomic import retrying, write_atomically
from pipeline.support.errors import RunError


class LocalStore(Store):
    location: Path

    def __init__(self, path: Path) -> None:
        self.location = path

    def place(self, name: str) -> Path:
        return self.location / name

    def sizes(self, folder: str = "") -> dict[str, int]:
        found, path = {}, self.place(folder)
        with _reading(path), suppress(FileNotFoundError, NotADirectoryError), os.scandir(path) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):  # a run that is under way has renamed it
                    found[entry.name] = entry.stat().st_size
        return found

    def read(self, name: str) -> bytes:
        with _reading(self.place(name)):
            return retrying(self.place(name).read_bytes)

    def write(self, name: str, content: Any) -> None:
        write_atomically(self._to_change(name), content)

    def create(self, name: str, content: bytes) -> None:
        with retrying(lambda: self._to_change(name).open("xb")) as file:
            file.write(content)

    def move(self, name: str, new_name: str) -> None:
        retrying(lambda: self.place(name).replace(self._to_change(new_name)))

    def delete(self, name: str) -> None:
        self.confirm()
        retrying(lambda: self.place(name).unlink(missing_ok=True))

    @contextmanager
    def owning(self) -> Iterator[None]:
        """Keep other runs out of the folder.

        The operating system holds the lock, so that it ends with its process. Where it cannot, a lease serves.
        """
        if self.location.exists() and not self.location.is_dir():
            raise InputError("is a file; give a folder for the results", source=str(self.location))
        with self._to_change(".lock").open("ab") as file:
            try:
                is_locked = _flock(file)
            except BlockingIOError:
                raise taken(self) from None
            # Once one machine has needed a lease, all take it.
            with self._yielding_to_a_lease() if is_locked and not self.place(OWNERS).exists() else leasing(self):
                yield

    def on_disk(self, names: Sequence[str]) -> AbstractContextManager[Path]:
        return nullcontext(self.location)

    def for_workers(self) -> "LocalStore":
        return LocalStore(self.location.resolve())

    def make_folder(self, name: str) -> None:
        self.place(name).mkdir(exist_ok=True)

    def why_absent(self) -> str | None:
        return None if self.location.is_dir() else "is a file" if self.location.is_file() else super().why_absent()

    @contextmanager
    def _yielding_to_a_lease(self) -> Iterator[None]:
        """Let `confirm` fail if another run takes a lease on the folder.

        A machine without flock cannot see our lock, so we must look out for its lease.
        """

        def confirm() -> None:
            if self.place(OWNERS).exists():
                raise RunError(
                    f"another run took over {self.location}, from a machine that cannot see this one's file lock. "
                    "Wait for that run to end."
                )

        self.confirm = confirm
        try:
            yield
        finally:
            del self.confirm

    def _to_change(self, name: str) -> Path:
        self.confirm()
        if not (path := self.place(name)).parent.is_dir():
            path.parent.mkdir(parents=True, exist_ok=True)
        return path


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Callers take an `OSError` for a failure to write, unless it says that there is no such file."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError):
        raise
    except OSError as error:
        raise RunError(f"could not read {path}: {error.strerror}. Check the disk and the permissions.") from None


def _flock(file: IO[bytes]) -> bool:
    """Return False where there is no flock: on Windows, and on some mounts of Lustre and NFS."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except (ImportError, OSError):
        return False
    return True
