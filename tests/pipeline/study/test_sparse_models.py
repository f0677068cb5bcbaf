"""Long paths, from the study file to the results folder and back."""

import json
from dataclasses import replace

import numpy as np
import pytest

from afdr_core import InputError
from pipeline import Results, load_study, run
from tests.support import room


def study_with(tmp_path, plant, **more):
    stated = {
        "dt": 0.01,
        "plant": {"discrete": plant},
        "controller": 0,
        "injection": "input",
        "disturbance": {"tones": [{"amplitude": 1, "hz": 3}], "noise_std": 0.1},
        "simulation": {"duration": 8, "switch_on": 1},
        "learner": {"kind": "nlms", "taps": 40},
        "sweep": {"beta": [0.2], "delta": [0.01], "samples": 2},
    }
    (tmp_path / "room.yaml").write_text(json.dumps(stated | more))
    return load_study(tmp_path / "room.yaml")


def as_entries(taps):
    n = len(taps) - 1
    A = {"rows": list(range(2, n + 1)), "columns": list(range(1, n)), "values": [1] * (n - 1)}
    return {"A": A, "B": np.eye(n, 1).tolist(), "C": [taps[1:].tolist()]}


@pytest.mark.slow
def test_a_long_path_is_stored_lean_and_replays_and_resumes_in_another_form(tmp_path):
    taps = room(1500)
    true_plants = [{"discrete": {"impulse": (1.1 * taps).tolist()}}]
    results = run(study_with(tmp_path, {"impulse": taps.tolist()}, true_plants=true_plants), "out", progress=False)
    assert sum(file.stat().st_size for file in (tmp_path / "out").glob("*.*")) < 500_000
    assert Results("out").replay(1).matches
    beta_star = results.stability_map().beta_star.item()
    assert beta_star == pytest.approx(1 / (0.01 + 0.1 * np.abs(taps).sum()), rel=1e-6)

    same = study_with(tmp_path, as_entries(taps), true_plants=true_plants)
    assert run(replace(same, samples=3), "out", progress=False).samples_done == 3
    taps[700] += 1e-3
    with pytest.raises(InputError, match="plant is another system"):
        run(study_with(tmp_path, as_entries(taps), true_plants=true_plants), "out", progress=False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rows": [0, 2, 3]}, r"A\.rows\[0\]"),
        ({"rows": [2, 3]}, "different lengths"),
        ({"rows": [2, 3, 5]}, "outside its 4 rows"),
        ({"rows": [2, 2, 3], "columns": [1, 1, 2]}, "twice"),
    ],
)
def test_bad_entries(tmp_path, change, words):
    plant = as_entries(room(5))
    with pytest.raises(InputError, match=rf"room\.yaml.*{words}"):
        study_with(tmp_path, plant | {"A": plant["A"] | change})
