"""The folder of an export. Writing to it loses nothing that the user has put there.

The last line of each file has a checksum of the rest, by which a later export knows whether it was edited.
"""

import hashlib
import re
import warnings
from pathlib import Path
from typing import Literal

from afdr_core import InputError
from pipeline.storage.saved_study import free_name
from pipeline.support.atomic import write_together

BUILD_FILE = "CMakeLists.txt"
TEMPLATES = {
    "{}.h": "controller.h",
    "{}.c": "controller.c",
    "{}_selftest.c": "selftest.c",
    "{}_vectors.h": "vectors.h",
    BUILD_FILE: BUILD_FILE,
}
"""The template of each file, whose name may start with the prefix."""

_SEAL = "Checksum, by which `afdr export` tells whether this file was edited: "
_State = Literal["absent", "as written", "edited", "unsealed", "foreign"]


def mark(prefix: str) -> str:
    """Return the words that each file opens with."""
    return f"Written by `afdr export --prefix {prefix}`"


def check_folder(folder: Path, prefix: str, with_fmu: bool = False) -> None:
    """Refuse a folder in which the export would have to overwrite the user's work."""
    if any(each.exists() and not each.is_dir() for each in (folder, *folder.parents)):
        raise InputError(f"{folder} is a file, or lies under one; give a folder", "out")
    for path in (folder / name.format(prefix) for name in TEMPLATES):
        if (state := _state(path, prefix)) == "foreign":
            problem = f"{path} is not from an export with this prefix, and will not be overwritten"
            raise InputError(f"{problem}; choose another folder", "out")
        if state == "edited" and path.name != BUILD_FILE:
            problem = f"{path} has been edited since it was exported, and will not be overwritten"
            raise InputError(f"{problem}; move or delete it, or choose another folder", "out")
    if with_fmu and (path := folder / f"{prefix}.fmu").exists() and not _is_our_fmu(path, prefix):
        problem = f"{path} is not as an export wrote it, and will not be overwritten"
        raise InputError(f"{problem}; move or delete it, or choose another folder", "out")


def write(files: dict[str, str], folder: Path, prefix: str, fmu: bytes | None = None) -> None:
    """Replace all the files or none. An edited build file stays, since nothing in it depends on the design."""
    check_folder(folder, prefix, fmu is not None)
    contents: dict[Path, str | bytes] = {}
    backups, remarks = {}, []
    for path, text in ((folder / name, text) for name, text in files.items()):
        if (state := _state(path, prefix)) == "edited":
            remarks.append(f"{path} has been edited, so it is kept as it is; delete it to have it written again")
            continue
        if state == "unsealed":
            backups[_backup_of(path)] = path.read_bytes()
        line = _SEAL + _checksum(text.encode())
        contents[path] = text + (f"# {line}\n" if path.name == BUILD_FILE else f"/* {line} */\n")
    if fmu is not None:
        contents[folder / f"{prefix}.fmu"] = fmu
    elif (folder / f"{prefix}.fmu").exists():
        remarks.append(f"{folder / prefix}.fmu is left as it was, and may hold another design; add --fmu to replace it")
    if backups:
        names = ", ".join(path.name for path in backups)
        remarks.append(f"{folder} held files with no checksum, which may have been edited; they are kept as {names}")
    folder.mkdir(parents=True, exist_ok=True)
    write_together(backups | contents)
    for remark in remarks:
        warnings.warn(remark, stacklevel=3)


def _state(path: Path, prefix: str) -> _State:
    """Releases up to 0.3.0 wrote no checksum, so their files are "unsealed"."""
    if not path.exists():
        return "absent"
    content = path.read_bytes().replace(b"\r\n", b"\n") if path.is_file() else b""  # git may change the line ends
    seal = re.search(rb"^(?:#|/\*) " + re.escape(_SEAL.encode()) + rb"(\w+)(?: \*/)?\n", content, re.MULTILINE)
    if mark(prefix).encode() not in (content if seal else content[:400]):
        return "foreign"
    if seal is None:
        return "unsealed"
    return "as written" if seal[1].decode() == _checksum(content.replace(seal[0], b"", 1)) else "edited"


def _is_our_fmu(path: Path, prefix: str) -> bool:
    """A zip file ends with its comment. A tool that packs the FMU again drops that."""
    return path.is_file() and path.read_bytes().endswith(mark(prefix).encode())


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _backup_of(path: Path) -> Path:
    return free_name(path.with_name(f"{path.name}.old"), lambda each: {each: path.read_bytes()})
