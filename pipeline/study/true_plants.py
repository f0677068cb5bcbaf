"""`true_plants` and `parameters` in a study file. docs/true-plants.md is their reference."""

import re
import reprlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from afdr_core import Corners, Draws, InputError, Parameter, System
from afdr_core.model.tolerances import Tolerances
from afdr_core.model.true_plants import PlantList, TruePlants, check_room
from afdr_core.support import limits
from afdr_core.support.checks import check_count, under
from afdr_core.support.phases import phase
from pipeline.formats.files import data_path, inside
from pipeline.formats.plant_archive import read_plants
from pipeline.study.entries import named_entries, texts_in
from pipeline.study.parametric_plant import ParametricPlant
from pipeline.study.systems import TEXT_KEYS, Sampled, SystemData, is_parameter, read_system
from pipeline.study.validation import (
    Holds,
    Section,
    build,
    list_of,
    mapping,
    named,
    parse,
    section_for,
    suggestion,
    warn_of_no_effect,
)

USE_TOLERANCES = "write `true_plants: {corners: true}` or `true_plants: {draws: 200}`"


ParametersData = Annotated[Any, Holds("parameters", lambda: dict[str, section_for(Parameter)])]  # type: ignore[misc]
TruePlantsData = Annotated[Any, Holds("true_plants", lambda: list_of(named(Sampled) | float) | _Generated)]


class _Generated(Section):
    draws: int | None = Field(None, description="The number of plants to draw from the tolerances.")
    seed: int | None = Field(None, description="Seeds those draws, in the place of the sweep's seed.")
    corners: bool = Field(False, description="Take every combination of the ends of the tolerances.")
    whole_box: bool = Field(False, description="Prove every plant within the tolerances.")
    archive: str | None = Field(None, description="The plants.npz of a results folder.")
    box: Annotated[Any, Holds("box", lambda: _Box)] = None


class _Box(Section):
    """The box that an archive's plants are from, as a results folder keeps it."""

    plant: SystemData
    parameters: ParametersData


def read_parameters(data: Any, plant: Any) -> dict[str, Parameter]:
    """Read `parameters`, which must be exactly the names that `plant` uses."""
    parameters = {}
    with under("parameters"):
        for name, settings in mapping({} if data is None else data, ", as in `k: {nominal: 1, percent: 5}`").items():
            with under(name):
                if not is_parameter(name, ()):
                    raise InputError("is not a valid name; use letters, digits and _, and start with a letter")
                parameters[name] = build(Parameter, _without_percent_sign(settings))
    for key, text in texts_in(plant, (), lambda text, key: not (text.isidentifier() or TEXT_KEYS.intersection(key))):
        for name in sorted(parameters.keys() & set(re.findall(r"\w+", text))):
            problem = f"got {text!r}, but there are no expressions; write just {name}, and put any sign or factor"
            raise InputError(f"{problem} into its `nominal`, or into a `gain` in series", "plant", *key)
    used = dict(texts_in(plant, (), is_parameter))
    for key, word in used.items() if parameters else ():
        if word not in parameters:
            problem = f"{word} is not a parameter{suggestion(word, parameters)} Give a number, or one of"
            raise InputError(f"{problem} {', '.join(parameters)}", "plant", *key)
    for name in parameters.keys() - set(used.values()):
        raise InputError(
            "is not used; write its name in place of a number in `plant`, or remove it", "parameters", name
        )
    return parameters


def _without_percent_sign(settings: Any) -> Any:
    """Read `percent: 5%` as 5. The usual advice, to give a plain number, would lead to 0.05."""
    if isinstance(settings, dict) and isinstance(percent := settings.get("percent"), str):
        return settings | {"percent": percent.removeprefix("±").removesuffix("%").strip()}
    return settings


def read_true_plants(data: Any, plant: ParametricPlant, parameters: dict[str, Parameter]) -> TruePlants | None:
    """Read any `true_plants`: a list of systems, or the way to make them from `parameters`."""
    plants = None if data is None else _true_plants(data, plant, parameters)
    if isinstance(plants, Corners):
        shaped = [
            f"parameters.{name}.distribution" for name, each in parameters.items() if each.distribution != "uniform"
        ]
        warn_of_no_effect(shaped, "the corners are the ends of each range", fix="use `draws`")
    elif not isinstance(plants, Draws):
        tolerances = [
            f"parameters.{name}.{'percent' if each.range is None else 'range'}"
            for name, each in parameters.items()
            if each.percent != 0
        ]
        if tolerances:
            listed = ", ".join(f"`{key}`" for key in tolerances)
            problem = f"{listed} {'have' if tolerances[1:] else 'has'} no effect on β*, since no plants are made from"
            fix = f"To cover them, {USE_TOLERANCES}" + ", in the place of the list" * (plants is not None)
            warnings.warn(f"{problem} the tolerances, which are only searched. {fix}", stacklevel=2)
    return plants


def _true_plants(data: Any, plant: ParametricPlant, parameters: dict[str, Parameter]) -> TruePlants:
    if isinstance(data, list):
        return _listed(data, plant.dt, Path(plant.folder))
    if isinstance(data, dict) and data.keys() & {"continuous", "discrete", "series"}:
        raise InputError("is a single system; make it a list, by putting `- ` before it")
    if not isinstance(data, dict):
        raise InputError(f"got {reprlib.repr(data)}; give a list of systems, `{{draws: N}}` or `{{corners: true}}`")
    given = parse(_Generated, data)
    if (given.draws is not None) + given.corners + (given.archive is not None) != 1:
        raise InputError("give a list of systems, or one of `draws: N` and `corners: true`")
    if given.seed is not None and given.draws is None:
        raise InputError("applies to draws only; remove it", "seed")
    if given.archive is not None:
        return _archived(given, plant)
    if given.box is not None:
        raise InputError("applies to an `archive` only; for these parameters, write `whole_box: true`", "box")
    if not parameters:
        raise InputError("has nothing to vary; add `parameters`, and use their names in `plant`")
    if given.draws is None:
        return Corners(plant, parameters, whole_box=given.whole_box)
    check_count(given.draws, "draws", most=limits.PLANTS)
    return Draws(plant, parameters, given.draws, seed=given.seed, whole_box=given.whole_box)


def _archived(given: _Generated, plant: ParametricPlant) -> PlantList:
    with under("archive"), inside(path := data_path(given.archive, Path(plant.folder))):
        plants = read_plants(path)
    if given.whole_box != (given.box is not None):
        raise InputError("with an `archive`, it goes together with `box`; use `draws` or `corners`", "whole_box")
    if given.box is None:
        return plants
    with under("box"):
        box = parse(_Box, given.box)
        parameters = read_parameters(box.parameters, box.plant)
        return replace(plants, box=Tolerances(replace(plant, data=box.plant), parameters, whole_box=True))


def _listed(items: list[Any], dt: float, folder: Path) -> dict[str, System]:
    entries = named_entries(items, "plant", folder)
    plants: dict[str, System] = {}
    check_room([], len(entries))
    with phase("Reading the true plants") as reading:
        for place, name, system in entries:
            with under(place):
                plants[name] = read_system(system, dt, folder)
            check_room([plants[name]], len(entries))
            reading.done = len(plants) / len(entries)
    return plants
