"""`true_plants` and `parameters` in a study file. docs/true-plants.md is their reference."""

import glob
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from afdr_core import Corners, Draws, InputError, Parameter, System
from afdr_core.model.true_plants import TruePlants, check_room
from afdr_core.support import limits
from afdr_core.support.checks import Key, check_count, check_label, under
from afdr_core.support.phases import phase
from pipeline.formats.files import data_path, inside
from pipeline.formats.plant_archive import read_plants
from pipeline.study.systems import read_system
from pipeline.study.validation import Section, build, mapping, parse, suggestion

# The keys of a system that hold words. Any other word stands for a number.
_TEXT_KEYS = {"file", "variable", "variables", "method", "powers", "ignore", "columns", "decimal"}


class _Generated(Section):
    draws: int | None = None
    seed: int | None = None
    corners: bool = False
    archive: str | None = None


@dataclass(frozen=True, eq=False)
class ParametricPlant:
    """A study's `plant`, as a function of its parameters."""

    data: Any
    dt: float
    folder: Path

    def __call__(self, /, **values: float) -> System:
        return read_system(
            _replaced(self.data, (), _is_word, lambda word, _: values.get(word, word)), self.dt, self.folder
        )


def read_parameters(data: Any, plant: Any) -> dict[str, Parameter]:
    """Read `parameters`, which must be exactly the names that `plant` uses."""
    parameters = {}
    with under("parameters"):
        for name, settings in mapping({} if data is None else data).items():
            with under(name):
                if not _is_word(name, ()):
                    raise InputError("is no name; use letters, digits and _, and start with a letter")
                parameters[name] = build(Parameter, settings)
    used = dict(_found(plant, (), _is_word))
    for key, word in used.items() if parameters else ():
        if word not in parameters:
            problem = f"{word} is not a parameter{suggestion(word, parameters)} Give a number, or one of"
            raise InputError(f"{problem} {', '.join(parameters)}", "plant", *key)
    for name in parameters.keys() - set(used.values()):
        raise InputError(
            "is not used; write its name in place of a number in `plant`, or remove it", "parameters", name
        )
    return parameters


def read_true_plants(data: Any, plant: ParametricPlant, parameters: dict[str, Parameter]) -> TruePlants:
    """Read `true_plants`: a list of systems, or the way to make them from `parameters`."""
    if isinstance(data, list):
        return _listed(data, plant.dt, plant.folder)
    if isinstance(data, dict) and data.keys() & {"continuous", "discrete", "series"}:
        raise InputError("is a single system; make it a list, by putting `- ` before it")
    given = parse(_Generated, data)
    if (given.draws is not None) + given.corners + (given.archive is not None) != 1:
        raise InputError("give a list of systems, or one of `draws: N` and `corners: true`")
    if given.seed is not None and given.draws is None:
        raise InputError("applies to draws only; remove it", "seed")
    if given.archive is not None:
        with under("archive"), inside(path := data_path(given.archive, plant.folder)):
            return read_plants(path)
    if not parameters:
        raise InputError("has nothing to vary; add `parameters`, and use their names in `plant`")
    if given.draws is None:
        return Corners(plant, parameters)
    check_count(given.draws, "draws", most=limits.PLANTS)
    return Draws(plant, parameters, given.draws, seed=given.seed)


def _listed(items: list[Any], dt: float, folder: Path) -> dict[str, System]:
    entries = []
    for index, item in enumerate(items):
        with under(index):
            entries += [(index, name, system) for name, system in _expanded(item, f"plant {index + 1}", folder)]
    plants: dict[str, System] = {}
    check_room([], len(entries))
    with phase("Reading the true plants") as reading:
        for index, name, system in entries:
            with under(index):
                check_label(name, "name")
                if name in plants:
                    raise InputError(f"another plant is called {name!r}; give each entry its own `name`")
                plants[name] = read_system(system, dt, folder)
            check_room([plants[name]], len(entries))
            reading.done = len(plants) / len(entries)
    return plants


def _expanded(item: Any, unnamed: str, folder: Path) -> Iterator[tuple[str, Any]]:
    """Yield the name and the system of each plant in one entry. A pattern in `file` gives one per match."""
    name = item.get("name") if isinstance(item, dict) else None
    system = {key: value for key, value in item.items() if key != "name"} if isinstance(item, dict) else item
    files = dict(_found(system, (), _is_file))
    patterns = {key: file for key, file in files.items() if re.search(r"[*?[]", file) and not (folder / file).exists()}
    if not patterns:
        yield name or (data_path(next(iter(files.values())), folder).stem if len(files) == 1 else unnamed), system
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
        yield f"{name} {stem}" if name else stem, _with_file(system, place, match)


def _with_file(system: Any, place: Key, file: str) -> Any:
    return _replaced(system, (), lambda _, key: key == place, lambda *_: file)


def _is_word(text: str, key: Key) -> bool:
    return text.isidentifier() and not _TEXT_KEYS.intersection(key)


def _is_file(text: str, key: Key) -> bool:
    return key[-1:] == ("file",)


def _found(data: Any, key: Key, wanted: Callable[[str, Key], bool]) -> Iterator[tuple[Key, str]]:
    if isinstance(data, dict | list):
        for part, item in data.items() if isinstance(data, dict) else enumerate(data):
            yield from _found(item, (*key, part), wanted)
    elif isinstance(data, str) and wanted(data, key):
        yield key, data


def _replaced(data: Any, key: Key, wanted: Callable[[str, Key], bool], new: Callable[[str, Key], Any]) -> Any:
    if isinstance(data, dict):
        return {name: _replaced(item, (*key, name), wanted, new) for name, item in data.items()}
    if isinstance(data, list):
        return [_replaced(item, (*key, index), wanted, new) for index, item in enumerate(data)]
    return new(data, key) if isinstance(data, str) and wanted(data, key) else data
