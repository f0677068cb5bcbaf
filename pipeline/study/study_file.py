"""Turn a study file into `Settings`. docs/study-file.md is its reference."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, create_model

import afdr_core as core
from afdr_core import InputError
from afdr_core.controller.filters.catalogue import BY_KIND, DEFAULT, Filter
from afdr_core.controller.learners.rule import LEARNERS
from afdr_core.model.channels import STRUCTURES, labelled
from afdr_core.model.interconnection import FORMS, feedback_of, loop_of
from afdr_core.model.measured import shapes_of
from afdr_core.model.tolerances import Tolerances
from afdr_core.model.uncertainty import FAMILIES
from afdr_core.support import limits
from afdr_core.support.checks import check_choice, check_count, check_number, under
from afdr_core.support.keys import REQUIRED, keys_of
from pipeline.formats.yaml_file import YamlFile
from pipeline.study.disturbance import DisturbanceData, ScenariosData, read_disturbance, read_scenarios
from pipeline.study.measured import MeasuredData, read_measured
from pipeline.study.parametric_plant import ParametricPlant, signals_of
from pipeline.study.requirements import Requirement
from pipeline.study.settings import CELL_LIMIT, Settings, plain_keys
from pipeline.study.systems import SystemData, is_word, read_system
from pipeline.study.true_plants import USE_TOLERANCES, ParametersData, TruePlantsData, read_parameters, read_true_plants
from pipeline.study.validation import (
    Holds,
    Numbers,
    Section,
    build,
    check_keys,
    choose,
    list_of,
    one_of,
    parse,
    parse_value,
    read_each,
    section_for,
    warn_of_no_effect,
)


def _section(name: str, **others: Any) -> Any:
    """Return the model of a section: its plain keys, and `others`, each as a type and a default."""
    fields: dict[str, Any] = others | {each.name: (each.kind, each.default) for each in plain_keys(name)}
    section = create_model(name or "study", __base__=Section, **fields)
    section.documented_by = Settings
    return section


# ---- The sweep ----

_Axis = Annotated[Any, Holds("axis", lambda: Numbers | _Range)]
_Betas = Annotated[Any, Holds("betas", lambda: Numbers | _Range | _Fractions)]
_Sweep = _section("sweep", beta=(_Betas, REQUIRED), delta=(_Axis, None))


class _Range(Section):
    start: float
    stop: float
    num: int
    spacing: Literal["linear", "log"] = "linear"


class _Fractions(Section):
    fractions: _Axis = Field(description="Multiples of each δ's β*, or of any lower measured limit.")


def read_sweep(data: Any) -> dict[str, Any]:
    """Return the fields of `Settings` that `sweep` holds."""
    given = parse(_Sweep, data)
    with under("delta"):
        delta = None if given.delta is None else _axis(given.delta)
    with under("beta"):
        beta, fractions = _beta_or_fractions(given.beta)
    return dict(given) | {"delta": delta, "beta": beta, "beta_fractions": fractions}


def _beta_or_fractions(data: Any) -> tuple[Any, Any]:
    if not isinstance(data, dict) or data.keys() & _Range.model_fields.keys():
        return _axis(data), None
    fractions = parse(_Fractions, data).fractions
    with under("fractions"):
        return None, _axis(fractions)


def _axis(data: Any) -> Any:
    if not isinstance(data, dict):
        return parse_value(Numbers, data)
    given = parse(_Range, data)
    check_count(given.num, "num", most=CELL_LIMIT)
    if given.num == 1 and given.stop != given.start:
        warn_of_no_effect([f"stop: {given.stop:g}"], "`num` is 1 in this range of `sweep`", fix="raise `num`")
    if given.spacing == "log":
        check_number(given.start, "start", above=0)
        check_number(given.stop, "stop", above=0)
    values = (np.geomspace if given.spacing == "log" else np.linspace)(given.start, given.stop, given.num)
    # Rounded, so that `runs.beta == 0.3` finds the value that was meant.
    return [float(f"{value:.12g}") for value in values]


# ---- The study ----

PAPER_STUDY = Path(__file__).with_name("paper.yaml")
TEMPLATE = Path(__file__).with_name("template.yaml")

ReadSystem = Callable[[Any, str], Any]
"""It reads the system at a key. A word, such as auto, is left for its owner to judge."""
ReadLearner = Callable[..., Any]  # as `read_learner`

_LEARNERS = {learner.kind: learner for learner in LEARNERS}
_FAMILIES = {family.family: family for family in FAMILIES}
UNCERTAINTY_KEYS = ("form", "weight", "input_weight")
# Where the file keeps what Python passes as arguments.
_PLACES = {
    **{each.name: each.place for each in keys_of(Settings)},
    **{name: ("uncertainty", name) for name in UNCERTAINTY_KEYS},
    "beta_fractions": ("sweep", "beta", "fractions"),
}


def _learners() -> Any:
    return (one := one_of("kind", _LEARNERS)) | list_of(one)


def _uncertainty() -> Any:
    wiring = {"form": (Literal[FORMS], FORMS[0])} | dict.fromkeys(UNCERTAINTY_KEYS[1:], (SystemData, None))
    return one_of("family", _FAMILIES, core.Rational.family, **wiring)


def _filters() -> Any:
    return one_of("kind", BY_KIND, DEFAULT.kind)


class _Parts(Section):
    """The keys at the top of a file that are not plain keys of `Settings`."""

    dt: float = Field(description="The sample time, in seconds.")
    plant: SystemData = Field(None, description="The model of the plant, which the device holds too.")
    controller: SystemData = Field(None, description="Your controller, in negative feedback. 0 means none.")
    parameters: ParametersData = Field(None, description="Numbers in `plant` that have tolerances, by name.")
    true_plants: TruePlantsData = Field(None, description="The plants that the loop will really meet.")
    measured: MeasuredData = Field(None, description="Frequency responses or time records, one entry for each unit.")
    injection: Literal["reference", "input"] = Field("reference", description="Where the adaptive command enters.")
    channels: Annotated[Any, Holds("channels", lambda: section_for(core.Channels))] = Field(
        None, description="The part that each of the plant's inputs and outputs plays."
    )
    structure: Annotated[Any, Holds("structure", lambda: Literal[STRUCTURES])] = Field(
        None, description="Whether the FIR filter works from the sensors, from the references, or from both."
    )
    actuator: Annotated[Any, Holds("actuator", lambda: section_for(core.Actuator))] = None
    interconnection: Annotated[Any, Holds("interconnection", lambda: _Interconnection)] = Field(
        None, description="Your own M, in the place of `plant` and `controller`."
    )
    sensor: Annotated[Any, Holds("sensor", lambda: section_for(core.Sensor))] = None
    disturbance: DisturbanceData = None
    scenarios: ScenariosData = Field(None, description="Several disturbances, in the place of `disturbance`.")
    requirements: Annotated[Any, Holds("requirements", lambda: list_of(section_for(Requirement)))] = None
    simulation: Annotated[Any, Holds("simulation", lambda: _Simulation)] = Field(description="The timing of each run.")
    learner: Annotated[Any, Holds("learners", _learners)] = Field(description="A learner, or a list to compare.")
    filter: Annotated[Any, Holds("filter", _filters)] = Field(default_factory=dict, description="The safety filter.")
    uncertainty: Annotated[Any, Holds("uncertainty", _uncertainty)] = Field(
        default_factory=dict, description="The form of the model's error Δ, and the family that it is drawn from."
    )
    sweep: Annotated[Any, Holds("sweep", lambda: _Sweep)] = Field(description="The δ, β and samples to run.")


class StudyKeys(_Parts, _section("")):  # type: ignore[misc]
    """All the keys at the top of a file."""

    documented_by = Settings


class _Interconnection(Section):
    M: SystemData
    n_q: int = 1
    n_r: int = 1
    n_u: int = 1
    T_hat: SystemData = None


_Simulation = _section("simulation")


@contextmanager
def reading_file(path: Path) -> Iterator[Settings]:
    """Yield a file's settings. An error in checking them gets the file's own key and line."""
    file = YamlFile(path)
    data = file.data | {"name": file.data.get("name") or path.stem}
    with file.locating(), reading_document(data, path.parent) as settings:
        yield settings


@contextmanager
def reading_document(data: Any, folder: Path, learner: ReadLearner | None = None) -> Iterator[Settings]:
    """Yield the settings in parsed `data`. Files are looked for in `folder`; `learner` replaces `read_learner`."""
    try:
        given = parse(StudyKeys, data)
        yield (settings := _study(given, folder, learner or read_learner))
        _warn_of_idle_uncertainty(settings, given.uncertainty)  # now that δ has been checked
    except InputError as error:
        # Python's name for `file`. If the file itself has that key, the error is that the key is unknown.
        if error.key[:2] == ("disturbance", "recording") and "recording" not in data["disturbance"]:
            error.key = ("disturbance", "file")
            error.problem = f"{data['disturbance']['file']} {error.problem}"
        elif error.key[:2] == ("true_plants", "plant") and "plant" not in data["true_plants"]:
            error.key = error.key[1:]  # only in Python is it a part of Draws
        elif error.key == ("delta",) and data.get("parameters") and data["sweep"].get("delta") is None:
            error.key, error.problem = ("parameters",), f"need `true_plants`; {USE_TOLERANCES}"
        elif error.key and error.key[0] not in data:
            error.key = (*_PLACES.get(str(error.key[0]), error.key[:1]), *error.key[1:])
        raise


def read_learner(data: Any, system: ReadSystem) -> Any:
    """Build one of the built-in learners."""
    return build(*choose(data, "kind", _LEARNERS), read_system=system)


def read_channels(data: Any) -> core.Channels | None:
    if data is None:
        return None
    with under("channels"):
        check_keys(data, list(vars(core.Channels())))
    return core.Channels(**data)


def _study(given: StudyKeys, folder: Path, read: ReadLearner) -> Settings:
    check_number(given.dt, "dt", above=0)

    def system(data: Any, *key: str) -> core.System | None:
        with under(*key):
            return None if data is None else read_system(data, given.dt, folder)

    def system_or_word(data: Any, key: str) -> Any:
        return data if is_word(data) else system(data, key)

    with under("uncertainty"):
        family, settings = choose(given.uncertainty, "family", _FAMILIES, "rational")
        wiring = {name: value for name in UNCERTAINTY_KEYS if (value := settings.pop(name, None)) is not None}
        check_choice(wiring.get("form", FORMS[0]), FORMS, "form")
        wiring |= {name: system(wiring[name], name) for name in UNCERTAINTY_KEYS[1:] if name in wiring}
        uncertainty = build(family, settings, siblings=("family", *UNCERTAINTY_KEYS), read_system=system)
    with under("filter"):
        safety_filter = _filter(given.filter, system_or_word)
    with under("simulation"):
        simulation = parse(_Simulation, given.simulation)
    with under("sweep"):
        sweep = read_sweep(given.sweep)
    with under("learner"):
        learner = partial(read, system=system_or_word)
        learners = read_each(given.learner, learner) if isinstance(given.learner, list) else learner(given.learner)
    parameters = read_parameters(given.parameters, given.plant)
    plant = ParametricPlant(given.plant, given.dt, folder)
    if given.plant is not None and given.interconnection is None:
        with under("plant"):
            plant = plant.__as_read__(parameters)  # so that the model and the true plants are from one reading
    loop = _loop(given, plant, {name: each.nominal for name, each in parameters.items()}, wiring, system)
    with under("actuator"):
        actuator = None if given.actuator is None else build(core.Actuator, given.actuator)
    with under("true_plants"):
        true_plants = read_true_plants(given.true_plants, plant, parameters)
    with under("measured"):
        measured = None
        if given.measured is not None:
            measured = read_measured(given.measured, shapes_of(feedback_of(loop_of(loop))), loop.dt, folder)
    with under("sensor"):
        sensor = None if given.sensor is None else build(core.Sensor, given.sensor)
    with under("requirements"):
        requirements = _requirements(given.requirements)
    run = loop.n_d, round(min(max(simulation.duration / given.dt, 1), limits.STEPS)) + 1, loop.dt, folder
    with under("disturbance"):
        disturbance = None if given.disturbance is None else read_disturbance(given.disturbance, *run)
    with under("scenarios"):
        scenarios = None if given.scenarios is None else read_scenarios(given.scenarios, *run)
    return Settings(
        loop=loop,
        disturbance=disturbance,
        learner=learners,
        filter=safety_filter,
        uncertainty=uncertainty,
        true_plants=true_plants,
        box=core.Draws(plant, parameters, 1) if parameters and not isinstance(true_plants, Tolerances) else None,
        measured=measured,
        actuator=actuator,
        sensor=sensor,
        scenarios=scenarios,
        requirements=requirements,
        **{each.name: getattr(given, each.name) for each in plain_keys("")},
        **dict(simulation),
        **sweep,
    )


def _requirements(data: Any) -> list[Requirement]:
    if not isinstance(data, list | None):
        raise InputError("must be a list, as in `[{name: pointing, rms: 0.05}]`")
    return read_each(data or [], partial(build, Requirement))


def _warn_of_idle_uncertainty(study: Settings, data: dict[str, Any]) -> None:
    """Left out, δ is 0 where there are plants. Whoever lists δ = 0 alone means it, so that draws no warning."""
    has_plants = study.true_plants is not None or study.measured is not None
    is_idle = study.delta is None and has_plants and not isinstance(study.uncertainty, core.Fixed)
    defaults = vars(core.Rational()) | {"family": core.Rational.family, "form": FORMS[0]}
    changed = [f"uncertainty.{key}" for key, value in data.items() if value not in (None, defaults.get(key))]
    warn_of_no_effect(changed if is_idle else [], "δ is 0 unless it is given", fix="list its values in `sweep.delta`")


def _filter(data: Any, system: ReadSystem) -> Filter:
    kind, settings = choose(data, "kind", BY_KIND, None if data else DEFAULT.kind)
    return build(kind, settings, ("kind",), system)


def _loop(
    given: StudyKeys,
    model: ParametricPlant,
    nominal: dict[str, float],
    wiring: dict[str, Any],
    system: Callable[..., Any],
) -> core.Interconnection:
    if given.interconnection is None:
        if given.plant is None and given.measured is not None:
            fix = "run `afdr fit` on this file, which fits one to `measured` and writes a study with it"
            raise InputError(f"is missing, and the proofs need a model; {fix}", "plant")
        for name in ("plant", "controller"):
            if getattr(given, name) is None:
                raise InputError("is missing; add it, as in `continuous: {num: [1], den: [1, 2]}`, or 0 for none", name)
        with under("plant"):
            plant = model(**nominal)
        controller = system(given.controller, "controller")
        if given.channels is not None:
            plant = labelled(plant, *signals_of(model, nominal))
            wiring = wiring | {"channels": read_channels(given.channels)}
        return core.interconnect(
            plant, controller, given.dt, injection=given.injection, structure=given.structure, **wiring
        )
    if surplus := [*wiring, *given.model_fields_set & {"plant", "controller", "injection", "channels", "structure"}]:
        raise InputError("is already part of `interconnection`; remove one of them", surplus[0])
    with under("interconnection"):
        own = parse(_Interconnection, given.interconnection)
        return core.Interconnection(
            system(own.M, "M"), n_q=own.n_q, n_r=own.n_r, n_u=own.n_u, T_hat=system(own.T_hat, "T_hat")
        )
