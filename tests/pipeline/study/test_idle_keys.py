"""A key that is valid but does nothing is pointed out, and no other is."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from pipeline import load_study
from pipeline.storage.document import to_document
from pipeline.study.systems import read_system

STUDY = {
    "dt": 0.01,
    "plant": {"discrete": {"num": [0.5], "den": [1, -0.5]}},
    "controller": 0.2,
    "disturbance": {"noise_std": 1},
    "simulation": {"duration": 0.1, "switch_on": 0.05},
    "learner": {"kind": "rls", "taps": 2},
    "filter": {"kind": "energy", "weight": 1},
    "sweep": {"beta": [1], "delta": [0.01], "samples": 1},
}
NO_DELTA = {"beta": [1], "samples": 1}
TOLERANCES = {
    "parameters": {"k": {"nominal": 0.5, "percent": 5, "distribution": "normal"}},
    "plant": {"discrete": {"num": ["k"], "den": [1, -0.5]}},
}
PLANTS = {"true_plants": [STUDY["plant"]]}


@pytest.fixture(autouse=True)
def _files(_in_empty_folder):
    signal, hz = np.sin(np.arange(20)), np.arange(1.0, 50)
    response = 0.5 / (np.exp(2j * np.pi * 0.01 * hz) - 0.5)
    np.savez("d.npz", d=signal, Fs=50)
    np.savetxt("d.csv", signal, header="Fs = 50 Hz\nd")
    np.savez("g.npz", hz=hz, H=response)
    np.savetxt("g.csv", np.c_[hz, response.real, response.imag], header="hz re im")
    Path("m.json").write_text('{"num": [0.5], "den": [1, -0.5], "Td": 2}')


def warnings_about(study):
    Path("study.yaml").write_text(json.dumps(study))
    with warnings.catch_warnings(record=True, action="always") as caught:
        load_study("study.yaml")
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        (TOLERANCES, "`parameters.k.percent` has"),
        (TOLERANCES | PLANTS, "`parameters.k.percent` has"),
        (TOLERANCES | {"true_plants": {"corners": True}}, "`parameters.k.distribution` has"),
        ({"uncertainty": {"order": 4}, "sweep": NO_DELTA} | PLANTS, "`uncertainty.order` has"),
        (
            {"uncertainty": {"family": "fir", "weight": 2}, "sweep": NO_DELTA} | PLANTS,
            "`uncertainty.family`, `uncertainty.weight` have",
        ),
        ({"sweep": STUDY["sweep"] | {"beta": {"start": 1, "stop": 9, "num": 1}}}, "`stop: 9` has"),
        ({"plant": STUDY["plant"] | {"method": "zoh"}}, "`method: zoh` has"),
        ({"plant": {"discrete": {"file": "m.json", "ignore": ["td", "Ts"]}}}, "m.json: `ignore: [Ts]` has"),
        (
            {"disturbance": {"tones": [{"amplitude": 1, "hz": 1}], "shared_noise": True}},
            "`disturbance.shared_noise` has",
        ),
        ({"disturbance": {"closed_loop": False, "file": "d.npz", "ignore": ["Fs", "dt"]}}, "d.npz: `ignore: [dt]` has"),
        (
            {"disturbance": {"closed_loop": False, "file": "d.npz", "ignore": ["Fs"], "decimal": ",", "heading": True}},
            "d.npz: `decimal`, `heading` have",
        ),
        (
            {"disturbance": {"closed_loop": False, "file": "d.csv", "ignore": ["Fs"], "variable": "d"}},
            "d.csv: `variable` has",
        ),
        ({"measured": [{"file": "g.npz", "parts": "db_deg", "columns": [1, 2, 3]}]}, "g.npz: `columns`, `parts` have"),
        ({"measured": [{"file": "g.npz", "variable": "x", "variables": {"response": "H"}}]}, "g.npz: `variable` has"),
        ({"measured": [{"file": "g.csv", "variables": {"frequency": "hz"}}]}, "g.csv: `variables` has"),
    ],
)
def test_a_key_with_no_effect_is_named(changes, keys):
    (message,) = warnings_about(STUDY | changes)
    assert message.startswith(f"{keys} no effect") and ", since " in message


@pytest.mark.parametrize(
    "changes",
    [
        TOLERANCES | {"true_plants": {"draws": 2}},
        {"uncertainty": {"family": "fir"}, "sweep": NO_DELTA | {"delta": [0, 0.01]}},
        {"uncertainty": {"family": "fixed", "system": {"discrete": {"impulse": [0, 0.1]}}}, "sweep": NO_DELTA} | PLANTS,
        {"uncertainty": {"family": "fir"}, "sweep": NO_DELTA | {"delta": [0]}},
        {"disturbance": {"closed_loop": False, "file": "d.csv", "ignore": ["fs"], "decimal": ".", "columns": ["d"]}},
        {"measured": [{"file": "g.csv", "parts": "real_imag", "frequency_unit": "hz", "columns": [1, 2, 3]}]},
    ],
)
def test_keys_that_have_an_effect(changes):
    assert warnings_about(STUDY | changes) == []


def test_a_stored_study_has_every_default_and_no_warning():
    disturbance = {"tones": [{"amplitude": 1, "hz": 1}]}
    assert warnings_about(STUDY | {"disturbance": disturbance, "sweep": NO_DELTA | {"delta": [0]}}) == []
    stored = to_document(load_study("study.yaml")._plan)
    assert "pole_radius" in stored["uncertainty"]
    assert warnings_about(stored) == []


def test_an_impulse_response_whose_time_does_not_start_at_zero():
    Path("h.csv").write_text("time (ms),h\n30,0.5\n40,0.25\n50,0.125\n")
    with pytest.warns(UserWarning, match="its time starts at 0.03 s, but its first row is taken as the response at 0"):
        read_system({"discrete": {"impulse": {"file": "h.csv"}}}, 0.01, Path())
