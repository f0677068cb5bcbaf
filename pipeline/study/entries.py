"""Lists whose entries have names and name files. A pattern in `file` stands for an entry per match."""

import glob
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from afdr_core import InputError
from afdr_core.support.checks import Key, check_label, under
from pipeline.formats.files import data_path
from pipeline.support.display import listing


def named_entries(items: list[Any], noun: str, folder: Path) -> list[tuple[int, str, Any]]:
    """Expand the patterns, and return each entry's place in the list as it was written, its name and its data.

    An entry without a `name` is called after its file, or else by its number.
    """
    entries = {}
    for place, item in enumerate(items):
        with under(place):
            for name, data in _expanded(item, f"{noun} {place + 1}", folder):
                check_label(name, "name")
                if name in entries:
                    raise InputError(f"another {noun} is called {name!r}; give each entry its own `name`")
                entries[name] = place, name, data
    return list(entries.values())


def _expanded(item: Any, unnamed: str, folder: Path) -> Iterator[tuple[str, Any]]:
    """Yield the name and the data of each entry that one item stands for."""
    name = item.get("name") if isinstance(item, dict) else None
    data = {key: value for key, value in item.items() if key != "name"} if isinstance(item, dict) else item
    files = files_in(data)
    patterns = {key: file for key, file in files.items() if re.search(r"[*?[]", file) and not (folder / file).exists()}
    if not patterns:
        yield name or (data_path(next(iter(files.values())), folder).stem if len(files) == 1 else unnamed), data
        return
    (place, pattern), *others = patterns.items()
    if others:
        raise InputError("is a second pattern; an entry may have only one", *others[0][0])
    matches = _matches(pattern.strip().replace("\\", "/"), folder)
    if not matches:
        raise InputError(f"{pattern} matches no file; paths are relative to {folder.resolve()}", *place)
    paths = [Path(match) for match in matches]
    namings = [[each.stem for each in paths], [each.with_suffix("").as_posix() for each in paths]]
    stems = next((each for each in namings if len(set(each)) == len(each)), matches)
    for match, stem in zip(matches, stems, strict=True):
        yield f"{name} {stem}" if name else stem, _with_file(data, place, match)


def _matches(pattern: str, folder: Path) -> list[str]:
    """Return the files in sorted order. Brackets stand for themselves if they can, and a suffix has any case."""

    def find(text: str) -> set[str]:
        found = glob.glob(text, root_dir=folder, recursive=True)  # noqa: PTH207
        return {each for each in found if not Path(each).name.startswith("~$")}  # Office's mark on an open file

    def in_any_case(part: str, text: str) -> str:
        letter_or_set = r"\[.[^]]*\]|([a-zA-Z])"
        return re.sub(part, lambda end: re.sub(letter_or_set, _either_case, end[0]), text)

    for reading in (pattern.replace("[", "[[]"), pattern):
        if matches := find(in_any_case(r"\.[a-zA-Z0-9]+$", reading)):
            if others := sorted(find(in_any_case(r"[^/]*$", reading)) - matches):
                problem = f"{pattern} leaves out {listing(others)}, whose upper and lower case differ from it"
                warnings.warn(f"{problem}; rename or list any that belong to the study", stacklevel=2)
            return sorted(matches)
    return []


def _either_case(found: re.Match[str]) -> str:
    return f"[{found[1].lower()}{found[1].upper()}]" if found[1] else found[0]


def _with_file(data: Any, place: Key, file: str) -> Any:
    return with_texts(data, (), lambda _, key: key == place, lambda *_: file)


def files_in(data: Any) -> dict[Key, str]:
    return dict(texts_in(data, (), lambda _, key: key[-1:] == ("file",)))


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
