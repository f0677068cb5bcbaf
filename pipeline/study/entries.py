"""Lists whose entries have names and name files. A pattern in `file` stands for an entry per match."""

import glob
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from afdr_core import InputError
from afdr_core.support.checks import Key, check_label, under
from pipeline.formats.files import data_path


class Entry(NamedTuple):
    place: int  # in the list as it was written
    name: str
    data: Any


def named_entries(items: list[Any], noun: str, folder: Path) -> list[Entry]:
    """Expand the patterns. An entry without a `name` is called after its file, or else by its number."""
    entries: dict[str, Entry] = {}
    for place, item in enumerate(items):
        with under(place):
            for name, data in _expanded(item, f"{noun} {place + 1}", folder):
                check_label(name, "name")
                if name in entries:
                    raise InputError(f"another {noun} is called {name!r}; give each entry its own `name`")
                entries[name] = Entry(place=place, name=name, data=data)
    return list(entries.values())


def _expanded(item: Any, unnamed: str, folder: Path) -> Iterator[tuple[str, Any]]:
    """Yield the name and the data of each entry that one item stands for."""
    name = item.get("name") if isinstance(item, dict) else None
    data = {key: value for key, value in item.items() if key != "name"} if isinstance(item, dict) else item
    files = dict(texts_in(data, (), _is_file))
    patterns = {key: file for key, file in files.items() if re.search(r"[*?[]", file) and not (folder / file).exists()}
    if not patterns:
        yield name or (data_path(next(iter(files.values())), folder).stem if len(files) == 1 else unnamed), data
        return
    (place, pattern), *others = patterns.items()
    if others:
        raise InputError("is a second pattern; an entry may have only one", *others[0][0])
    matches = sorted(glob.glob(pattern.strip().replace("\\", "/"), root_dir=folder, recursive=True))  # noqa: PTH207
    if not matches:
        raise InputError(f"{pattern} matches no file; paths are relative to {folder.resolve()}", *place)
    stems = [Path(match).stem for match in matches]
    if len(set(stems)) < len(stems):
        stems = [Path(match).with_suffix("").as_posix() for match in matches]
    for match, stem in zip(matches, stems, strict=True):
        yield f"{name} {stem}" if name else stem, _with_file(data, place, match)


def _with_file(data: Any, place: Key, file: str) -> Any:
    return with_texts(data, (), lambda _, key: key == place, lambda *_: file)


def _is_file(text: str, key: Key) -> bool:
    return key[-1:] == ("file",)


def texts_in(data: Any, key: Key, wanted: Callable[[str, Key], bool]) -> Iterator[tuple[Key, str]]:
    """Yield each wanted text within `data`, which is at `key`, with its own key."""
    if isinstance(data, dict | list):
        for part, item in data.items() if isinstance(data, dict) else enumerate(data):
            yield from texts_in(item, (*key, part), wanted)
    elif isinstance(data, str) and wanted(data, key):
        yield key, data


def with_texts(data: Any, key: Key, wanted: Callable[[str, Key], bool], new: Callable[[str, Key], Any]) -> Any:
    """Return `data` with each wanted text replaced."""
    if isinstance(data, dict):
        return {name: with_texts(item, (*key, name), wanted, new) for name, item in data.items()}
    if isinstance(data, list):
        return [with_texts(item, (*key, index), wanted, new) for index, item in enumerate(data)]
    return new(data, key) if isinstance(data, str) and wanted(data, key) else data
