"""Turn a study file into a `Study`. docs/study-file.md is its reference."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

import afdr_core as core
from afdr_core import InputError
from afdr_core.model.disturbance import TERMS, per_channel
from afdr_core.model.interconnection import FORMS
from afdr_core.simulation.kernel.learners import COMPILED
from afdr_core.support import limits
from afdr_core.support.checks import check_choice, check_count, check_number, under
from afdr_core.support.phases import phase
from pipeline.api.study import Study
from pipeline.formats.files import data_path
from pipeline.formats.yaml_file import YamlFile
from pipeline.plan.plan import CELL_LIMIT
from pipeline.study.recordings import Choices, read_recording
from pipeline.study.systems import read_system
from pipeline.study.validation import Section, build, choose, parse

PAPER_STUDY = Path(__file__).with_name("paper.yaml")
TEMPLATE = Path(__file__).with_name("template.yaml")

_LEARNERS: dict[str, Any] = {learner.kind: learner for learner in COMPILED}
_FAMILIES = {each.family: each for each in (core.Rational, core.FIR, core.Resonant, core.TimeVarying, core.Fixed)}
_WIRING = ("form", "weight", "input_weight")
# Where the file keeps what Python passes as arguments.
_PLACES = {
    **{name: ("simulation", name) for name in ("duration", "switch_on", "divergence_ratio")},
    **{name: ("sweep", name) for name in ("beta", "delta", "samples", "seed")},
    **{name: ("uncertainty", name) for name in _WIRING},
    "beta_fractions": ("sweep", "beta", "fractions"),
}


class _Study(Section):
    name: str
    dt: float
    output_unit: str = ""
    plant: Any = None
    controller: Any = None
    injection: Literal["reference", "input"] = "reference"
    interconnection: Any = None
    disturbance: Any
    simulation: Any
    learner: Any
    uncertainty: Any = Field(default_factory=dict)
    sweep: Any


class _Interconnection(Section):
    M: Any
    n_q: int = 1
    n_r: int = 1
    n_u: int = 1


class _Disturbance(Choices):
    tones: list[Any] = Field(default_factory=list)
    chirps: list[Any] = Field(default_factory=list)
    frequency_steps: list[Any] = Field(default_factory=list)
    noise_std: float | list[float] = 0.0
    noise_filter: Any = None
    shared_noise: bool = False
    file: str | None = None
    scale: float | list[float] | None = None
    repeat: bool = False


class _Simulation(Section):
    duration: float
    switch_on: float
    divergence_ratio: float = 10.0


class _Sweep(Section):
    beta: Any
    delta: Any = None
    samples: int
    seed: int = 0


class _Range(Section):
    start: float
    stop: float
    num: int
    spacing: Literal["linear", "log"] = "linear"


class _Fractions(Section):
    fractions: Any


class _Values(Section):
    values: float | list[float] | list[list[float]]


@phase("Reading the study")
def load_study(path: str | os.PathLike[str] | None = None) -> Study:
    """Read a study file, or the built-in study of the paper's loop if there is no `path`."""
    file = YamlFile(PAPER_STUDY if path is None else Path(path))
    with file.locating():
        return from_document(file.data | {"name": file.data.get("name") or file.path.stem}, file.path.parent)


def from_document(data: Any, folder: Path, learner: Callable[[Any], Any] | None = None) -> Study:
    """Build a study from a file's data. Files are looked for in `folder`; `learner` replaces `read_learner`."""
    try:
        return _study(parse(_Study, data), folder, learner or read_learner)
    except InputError as error:
        if error.key[:2] == ("disturbance", "recording"):
            error.key = ("disturbance", "file")
            error.problem = f"{data['disturbance']['file']} {error.problem}"
        elif error.key and error.key[0] not in data:
            error.key = (*_PLACES.get(str(error.key[0]), error.key[:1]), *error.key[1:])
        raise


def read_learner(data: Any) -> Any:
    """Build one of the built-in learners."""
    return build(*choose(data, "kind", _LEARNERS))


def _study(given: _Study, folder: Path, learner: Callable[[Any], Any]) -> Study:
    check_number(given.dt, "dt", above=0)

    def system(data: Any, *key: str) -> core.System | None:
        with under(*key):
            return None if data is None else read_system(data, given.dt, folder)

    with under("uncertainty"):
        family, settings = choose(given.uncertainty, "family", _FAMILIES, "rational")
        wiring = {name: value for name in _WIRING if (value := settings.pop(name, None)) is not None}
        check_choice(wiring.get("form", FORMS[0]), FORMS, "form")
        wiring |= {name: system(wiring[name], name) for name in _WIRING[1:] if name in wiring}
        uncertainty: Any = build(family, settings, siblings=("family", *_WIRING))
        if family is core.Fixed:
            uncertainty = replace(uncertainty, system=system(uncertainty.system, "system"))
    with under("simulation"):
        simulation = parse(_Simulation, given.simulation)
    with under("sweep"):
        sweep = _sweep(parse(_Sweep, given.sweep))
    with under("learner"):
        learners = _listed(given.learner, learner) if isinstance(given.learner, list) else learner(given.learner)
    loop = _loop(given, wiring, system)
    with under("disturbance"):
        steps = round(min(max(simulation.duration / given.dt, 1), limits.STEPS)) + 1
        disturbance = _disturbance(parse(_Disturbance, given.disturbance), loop, steps, folder, system)
    labels: dict[str, Any] = {"name": given.name, "output_unit": given.output_unit}
    parts: dict[str, Any] = {"loop": loop, "disturbance": disturbance, "learner": learners, "uncertainty": uncertainty}
    return Study(**labels, **parts, **dict(simulation), **sweep)


def _listed(items: list[Any], read: Callable[[Any], Any]) -> list[Any]:
    found = []
    for index, item in enumerate(items):
        with under(index):
            found.append(read(item))
    return found


def _loop(given: _Study, wiring: dict[str, Any], system: Callable[..., Any]) -> core.Interconnection:
    if given.interconnection is None:
        for name in ("plant", "controller"):
            if getattr(given, name) is None:
                raise InputError("is missing; add it, as in `continuous: {num: [1], den: [1, 2]}`, or 0 for none", name)
        plant, controller = system(given.plant, "plant"), system(given.controller, "controller")
        return core.interconnect(plant, controller, given.dt, injection=given.injection, **wiring)
    if surplus := [*wiring, *given.model_fields_set & {"plant", "controller", "injection"}]:
        raise InputError("is already part of `interconnection`; remove one of them", surplus[0])
    with under("interconnection"):
        own = parse(_Interconnection, given.interconnection)
        return core.Interconnection(system(own.M, "M"), own.n_q, own.n_r, own.n_u)


def _disturbance(
    given: _Disturbance, loop: core.Interconnection, steps: int, folder: Path, system: Callable[..., Any]
) -> core.Disturbance:
    terms = {}
    for name, term in TERMS.items():
        with under(name):
            terms[name] = _listed(getattr(given, name), partial(build, term))
    recording = None
    if given.file is not None:
        with under("file"):
            path = data_path(given.file, folder)
            recording = read_recording(path, loop.n_d, loop.dt, given, None if given.repeat else steps)
        if given.scale is not None:
            recording = recording * per_channel(given.scale, loop.n_d, "scale")
    elif stray := given.model_fields_set & {*Choices.model_fields, "scale"}:
        raise InputError(f"is missing; `{min(stray)}` describes a recording, so name one", "file")
    return core.Disturbance(
        **terms,
        recording=recording,
        repeat=given.repeat,
        noise_std=given.noise_std,
        noise_filter=system(given.noise_filter, "noise_filter"),
        shared_noise=given.shared_noise,
    )


def _sweep(given: _Sweep) -> dict[str, Any]:
    settings: dict[str, Any] = {"samples": given.samples, "seed": given.seed}
    with under("delta"):
        settings["delta"] = None if given.delta is None else _axis(given.delta)
    with under("beta"):
        if isinstance(given.beta, dict) and not given.beta.keys() & _Range.model_fields.keys():
            fractions = parse(_Fractions, given.beta).fractions
            with under("fractions"):
                return settings | {"beta_fractions": _axis(fractions)}
        return settings | {"beta": _axis(given.beta)}


def _axis(data: Any) -> Any:
    if not isinstance(data, dict):
        try:
            return parse(_Values, {"values": data}).values
        except InputError as error:
            error.key = error.key[1:]
            raise
    given = parse(_Range, data)
    check_count(given.num, "num", most=CELL_LIMIT)
    if given.spacing == "log":
        check_number(given.start, "start", above=0)
        check_number(given.stop, "stop", above=0)
    values = (np.geomspace if given.spacing == "log" else np.linspace)(given.start, given.stop, given.num)
    # Rounded, so that `runs.beta == 0.3` finds the value that was meant.
    return [float(f"{value:.12g}") for value in values]
