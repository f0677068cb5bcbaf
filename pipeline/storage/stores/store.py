"""What a results folder needs of the place that holds it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any


class Store(ABC):
    """The files under one `location`, by names such as runs/part.parquet. Failures are `OSError` or `RunError`."""

    location: Path | str
    confirm: Callable[[], None] = staticmethod(lambda: None)
    """Called before each change. Under a lease, it raises `RunError` if the folder now belongs to another run."""

    @abstractmethod
    def place(self, name: str) -> Path | str:
        """Return what a user would call a file."""

    @abstractmethod
    def sizes(self, folder: str = "") -> dict[str, int]:
        """Return the size of all that is directly in a folder, by its name there. One that is absent is empty."""

    @abstractmethod
    def read(self, name: str) -> Any:
        """Return a file's bytes, or raise `FileNotFoundError`."""

    @abstractmethod
    def write(self, name: str, content: Any) -> None:
        """Write a file so that readers see all of it or nothing."""

    @abstractmethod
    def create(self, name: str, content: bytes) -> None:
        """Write a new file. Of several that try at once, all but one get `FileExistsError`."""

    @abstractmethod
    def move(self, name: str, new_name: str) -> None:
        """Rename a file, if possible without its bytes passing through here. On failure the old one stays."""

    @abstractmethod
    def delete(self, name: str) -> None:
        """Remove a file if it is there."""

    @abstractmethod
    def owning(self) -> AbstractContextManager[None]:
        """Keep all other runs out, or raise `InputError` if one is there."""

    @abstractmethod
    def on_disk(self, names: Sequence[str]) -> AbstractContextManager[Path]:
        """Yield a local folder that has these files, for the readers that need a path."""

    @abstractmethod
    def for_workers(self) -> "Store":
        """Return the same place, for another process to try. It holds no credentials."""

    def make_folder(self, name: str) -> None:  # noqa: B027 (most stores have no folders)
        """Make an empty folder, so that pandas finds no rows there, and not an error."""

    def why_absent(self) -> str | None:
        """Say why this is no folder, if it is none."""
        return None if self.sizes() else "there is no such folder"
