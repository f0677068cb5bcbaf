"""Nothing that a public object was given can change it afterwards."""

import copy
import dataclasses
import inspect
import pickle
from collections import namedtuple
from contextlib import suppress
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest

import afdr_core
import pipeline
from afdr_core import (
    FIR,
    NLMS,
    OGD,
    RLS,
    Actuator,
    AmplificationFilter,
    Channels,
    Chirp,
    ConstrainedRLS,
    Corners,
    Disturbance,
    Draws,
    EnergyFilter,
    Fixed,
    FrequencyStep,
    Interconnection,
    Measured,
    Order,
    Parameter,
    PeakFilter,
    Rational,
    Resonant,
    Rotation,
    Sensor,
    Spectrum,
    System,
    TimeVarying,
    Tone,
    interconnect,
)
from pipeline import ParametricPlant, Requirement, Study

DT = 1e-3
HZ = np.linspace(1, 499, 200)
# What afdr returns belongs to the caller. The rest have no settings of their own.
RESULTS = (
    "Certificate MeasuredLimit NormBounds Trace WorstFound Export Fit Recommendation Replay Results Verdict WorstCase"
)
OTHERS = "InputError RunError Learner SafeController Limiter"


def lag(gain=1.0):
    return control.ss(0.5, 1, 0.5 * gain, 0, DT)


def lag_data():
    return {"continuous": {"num": ["k"], "den": [1, 900]}}


def unit():
    return lag(1.1)(np.exp(2j * np.pi * HZ * DT))


def box():
    return {"plant": ParametricPlant(lag_data(), DT), "parameters": {"k": Parameter(900, percent=20)}}


def study_arguments():
    return {
        "loop": interconnect(lag(), 0, injection="input"),
        "disturbance": Disturbance(noise_std=1),
        "duration": 0.1,
        "switch_on": 0.05,
        "learner": [RLS(taps=2)],
        "samples": 2,
        "beta": [[1.0, 2.0]],
        "delta": np.array([0.01]),
        "filter": EnergyFilter(1),
        "true_plants": {"weak": lag(0.9), "strong": control.tf(lag(1.2))},
        "measured": [control.frd(unit(), 2 * np.pi * HZ), Measured(HZ, unit())],
    }


ARGUMENTS = {
    Actuator: lambda: {"limit": [1.0], "low": np.array([-1.0]), "high": [2.0], "step": [0.1]},
    Rotation: lambda: {"angle": np.arange(3.0)},
    Order: lambda: {"order": 2, "amplitude": [1.0], "phase": [0.0]},
    Sensor: lambda: {"step": [0.1]},
    Requirement: lambda: {"name": "a", "rms": 1, "band_hz": [0, 1]},
    Channels: lambda: {role: [1] for role in vars(Channels())},
    Chirp: lambda: {"amplitude": [1.0], "phase": np.ones(1), "start_hz": 1, "end_hz": 2},
    ConstrainedRLS: lambda: {"taps": 2},
    Corners: box,
    Disturbance: lambda: {
        "tones": [Tone(1, hz=1)],
        "chirps": [Chirp(1, start_hz=1, end_hz=2)],
        "frequency_steps": [FrequencyStep(1, start_hz=1, end_hz=2, at=1)],
        "recording": pd.Series([1.0, 2.0]),
        "noise_std": [1.0],
        "noise_filter": lag(),
    },
    Draws: lambda: box() | {"count": 2},
    EnergyFilter: lambda: {"weight": control.tf([1, -0.5], [1, 0], DT)},
    AmplificationFilter: lambda: {"gamma": 1.2, "weight": control.tf([1, -0.5], [1, 0], DT)},
    FIR: dict,
    Fixed: lambda: {"system": lag()},
    FrequencyStep: lambda: {"amplitude": [1.0], "phase": [0.0], "start_hz": 1, "end_hz": 2, "at": 1},
    Interconnection: lambda: {
        "M": control.ss(0, [[0, 1, 0]], [[0], [0], [1]], [[0, 1, 0], [1, 0, 1], [1, 0, 1]], DT),
        "T_hat": lag(),
    },
    Measured: lambda: {"hz": HZ.tolist(), "response": unit()[::1]},
    NLMS: lambda: {"taps": 2},
    OGD: lambda: {"taps": 2},
    Parameter: lambda: {"nominal": 1, "range": [0.5, 2]},
    ParametricPlant: lambda: {"data": lag_data(), "dt": DT},
    PeakFilter: dict,
    RLS: lambda: {"taps": 2},
    Rational: dict,
    Resonant: lambda: {"band_hz": [10, 20], "damping": np.array([0.01, 0.02])},
    Spectrum: lambda: {"hz": np.array([1.0, 2.0]), "psd": namedtuple("Rows", "low high")([1.0], [2.0])},
    Study: study_arguments,
    System: lambda: {"A": np.eye(1) / 2, "B": np.ones(1), "C": [[1.0]], "D": np.zeros((1, 1)), "dt": DT},
    TimeVarying: dict,
    Tone: lambda: {"amplitude": [1.0], "phase": np.ones(1), "hz": 1},
}


def contents(value):
    """Return all the numbers and words within a value, as plain data that later changes leave alone."""
    if isinstance(value, np.ndarray | pd.Series):
        return [contents(each) for each in np.ravel(value).tolist()]
    if isinstance(value, dict):
        return {key: contents(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [contents(each) for each in value]
    if dataclasses.is_dataclass(value) or isinstance(value, control.LTI):
        return contents({key: each for key, each in vars(value).items() if not key.startswith("_")})
    return None if callable(value) else repr(value)


def spoil(value, foreign=True):
    """Change in place all that can be changed within a value."""
    if isinstance(value, dict | list | tuple):
        for each in list(value.values() if isinstance(value, dict) else value):
            spoil(each, foreign)
        with suppress(TypeError, AttributeError):
            value.clear()
    elif isinstance(value, np.ndarray) and value.dtype == object:
        spoil(list(value.flat), foreign)
    elif isinstance(value, np.ndarray) or (foreign and isinstance(value, pd.Series)):
        with suppress(ValueError):
            value += 1
    elif dataclasses.is_dataclass(value) or (foreign and isinstance(value, control.LTI)):
        spoil([each for key, each in vars(value).items() if not key.startswith("_")], foreign)


def test_every_public_class_is_tried():
    public = {name: getattr(package, name) for package in (afdr_core, pipeline) for name in package.__all__}
    classes = {name for name, each in public.items() if inspect.isclass(each)}
    assert classes == {each.__name__ for each in ARGUMENTS} | {*RESULTS.split(), *OTHERS.split()}


@pytest.mark.parametrize("cls", ARGUMENTS, ids=lambda cls: cls.__name__)
def test_an_object_changes_neither_with_its_arguments_nor_through_its_attributes(cls):
    arguments = ARGUMENTS[cls]()
    made = cls(**arguments)
    before = contents(made)
    spoil(list(arguments.values()))
    assert contents(made) == before
    spoil(made, foreign=False)  # another library's object is copied, but cannot be locked
    assert contents(made) == before


def test_a_dict_that_is_used_again_leaves_the_first_proof_alone():
    """A gain within ±20% has the limit 1/0.2."""
    data, parameters = lag_data(), {"k": Parameter(900, percent=20)}
    plant = ParametricPlant(data, DT)
    own = {"loop": interconnect(plant(k=900), 0, injection="input"), "measured": None, "delta": [0]}
    study = Study(**study_arguments() | own | {"true_plants": Draws(plant, parameters, 2, seed=5, whole_box=True)})
    parameters["k"], data["continuous"]["den"][1] = Parameter(900, percent=2), 9000
    assert 4.9 < study.certify()[0].beta_star <= 5


def test_a_certificate_is_the_callers_own():
    study = Study(**study_arguments() | {"box": Corners(lag, {"gain": Parameter(1, percent=10)})})
    before = contents(study.certify())
    spoil(spoilt := study.certify()[0])
    assert not (spoilt.plants or spoilt.measured or spoilt.worst_found.parameters)
    assert contents(study.certify()) == before


def test_frozen_settings_serve_as_lists_and_dicts_and_their_copies_can_change():
    plant = ParametricPlant(lag_data(), DT)
    assert plant.data == lag_data() and repr(Channels(sensors=[1, 2])) == "Channels(sensors=[1, 2])"
    with pytest.raises(TypeError, match="read-only"):
        pickle.loads(pickle.dumps(plant)).data["continuous"]["den"].append(1)
    (data := copy.deepcopy(plant.data))["continuous"]["den"].append(1)
    assert ParametricPlant(data, DT)(k=1).states == 2 and plant(k=1).states == 1


@pytest.mark.parametrize("change", [lambda: np.save("path.npy", [0, 0.1]), lambda: Path("path.npy").unlink()])
def test_a_study_and_its_variants_keep_what_their_files_held(change):
    np.save("path.npy", [0, 1.0])
    plant = ParametricPlant({"discrete": {"series": [{"impulse": {"file": "path.npy"}}, {"gain": "k"}]}}, DT)
    plants = Draws(plant, {"k": Parameter(1, percent=20)}, 2, whole_box=True)
    own = {"loop": interconnect(plant(k=1), 0, injection="input"), "measured": None, "delta": [0]}
    study = Study(**study_arguments() | own | {"true_plants": plants})
    change()
    study.save("saved.yaml")
    for each in (study, dataclasses.replace(study, seed=1), pipeline.load_study("saved.yaml")):
        assert 4.9 < each.certify()[0].beta_star <= 5
