"""A valid study never ends in a traceback. `python -m tests.random_studies` tries many more."""

import json
from pathlib import Path

import pytest

from tests.random_studies import STUDIES_OF_A_SHAPE, follow
from tests.support import afdr, room


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(shape * STUDIES_OF_A_SHAPE + shape % STUDIES_OF_A_SHAPE, marks=mark)
        for mark, shapes in [(pytest.mark.extended, range(2)), (pytest.mark.slow, range(2, 20))]
        for shape in shapes
    ],
)
def test_a_random_study_goes_through_every_command(seed):
    follow(seed)


@pytest.mark.extended
def test_broadband_noise_on_a_long_path_has_its_report():
    study = {
        "dt": 1e-3,
        "plant": {"discrete": {"impulse": room(300).tolist()}},
        "controller": 0,
        "injection": "input",
        "filter": {"kind": "energy"},
        "disturbance": {"noise_std": 1},
        "simulation": {"duration": 0.6, "switch_on": 0.3},
        "learner": {"kind": "nlms", "taps": 3},
        "sweep": {"delta": [0.01], "beta": [1], "samples": 1},
    }
    Path("study.yaml").write_text(json.dumps(study))
    afdr("run", "study.yaml", "--out", "out")
    assert "<img" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [108, 175], ids=["a limit past the largest float", "a baseline of zero"])
def test_the_studies_that_divided_by_nearly_nothing(seed):
    follow(seed)
