"""`Study.save` writes what `load_study` reads back, and harms no other file."""

import shutil
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from afdr_core import (
    FIR,
    NLMS,
    RLS,
    Disturbance,
    Draws,
    EnergyFilter,
    Fixed,
    InputError,
    Interconnection,
    Measured,
    Parameter,
    Tone,
    as_system,
    interconnect,
)  # fmt: skip
from pipeline import Study, load_study, run
from pipeline.storage.resume import study_id
from tests.support import random_system

DT = 1e-3
BOUNDS = ["beta_limit", "peak_bound", "rms_bound"]
HZ = np.linspace(1, 499, 300)
CONTROLLER = control.tf([80], [1, 0])


def lag(corner=900.0):
    return control.tf([corner], [1, corner])


def response(corner):
    return control.c2d(lag(corner), DT)(np.exp(2j * np.pi * HZ * DT))


def piezo(**changes):
    settings = {
        "loop": interconnect(lag(), CONTROLLER, DT),
        "disturbance": Disturbance(tones=[Tone(1.0, hz=12.0)], noise_std=0.02),
        "learner": RLS(4),
        "delta": [0.02, 0.05],
        "beta_fractions": [0.5, 0.9],
    }
    return Study(duration=0.2, switch_on=0.1, samples=4, **settings | changes)


def drawn():
    return Draws(lag, {"corner": Parameter(900, percent=10)}, 4)


VARIANTS = {
    "several learners": lambda: {"learner": [RLS(4, name="1.10"), NLMS(4, name="µ: #1")], "output_unit": "µm"},
    "weighted": lambda: {
        "loop": interconnect(lag(), CONTROLLER, DT, form="input_multiplicative", injection="input", weight=lag(50)),
        "uncertainty": FIR(2),
    },
    "fixed": lambda: {"uncertainty": Fixed(0.1 * lag(300)), "delta": None},
    "own M": lambda: {"loop": Interconnection(piezo().loop.M)},
    "listed plants": lambda: {"true_plants": {"cold": lag(800), "hot": lag(1000)}, "delta": None},
    "drawn plants": lambda: {"true_plants": drawn(), "seed": 7},
    "fitted weight": lambda: {"true_plants": drawn(), "filter": EnergyFilter()},
    "recording": lambda: {
        "disturbance": Disturbance(
            closed_loop=False, recording=np.arange(50) * DT, repeat=True, noise_std=0.1, noise_filter=lag()
        )
    },
    "measured": lambda: {
        "filter": EnergyFilter(),
        "measured": {
            "unit/7": Measured(list(HZ), response(800)),
            "frd": control.frd(response(1000), 2 * np.pi * HZ),
        },
    },
    "many states": lambda: {"loop": interconnect(random_system(np.random.default_rng(0), 30, 1, 1), 0.01)},
    "long delay": lambda: {
        "loop": interconnect(as_system(lag(), DT, delay=0.25), 0, injection="input"),
        "beta": [1],
        "beta_fractions": None,
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_saved_study_is_the_same_study_wherever_it_is_moved(variant):
    study = piezo(**VARIANTS[variant]())
    study.save("first/study.yaml")
    again = load_study(Path(shutil.move("first", "second"), "study.yaml"))
    assert study_id(again._plan) == study_id(study._plan)
    assert again.output_unit == study.output_unit
    for ours, theirs in zip(again.certify(), study.certify(), strict=True):
        assert ours.beta_star == pytest.approx(theirs.beta_star, rel=1e-8)
        assert ours.measured == theirs.measured
        assert len(ours.measured) == 2 * (variant == "measured")


@pytest.mark.extended
@pytest.mark.parametrize("variant", ["drawn plants", "fitted weight", "recording"])
def test_it_gives_the_same_runs(variant):
    study = piezo(**VARIANTS[variant]())
    study.save("study.yaml")
    first, second = (run(each, out, progress=False) for each, out in [(study, "a"), (load_study("study.yaml"), "b")])
    rows, again = first.to_pandas(), second.to_pandas()
    assert_frame_equal(again.drop(columns=BOUNDS), rows.drop(columns=BOUNDS), check_exact=True)
    assert_frame_equal(again[BOUNDS], rows[BOUNDS], rtol=1e-8)
    assert_frame_equal(second.parameters(), first.parameters(), check_exact=True)


def test_it_continues_the_folder_of_a_study_with_whole_numbers():
    study = piezo(disturbance=Disturbance(tones=[Tone(1, hz=12)]))
    rows = run(study, progress=False).to_pandas()
    study.save("study.yaml")
    more = run(replace(load_study("study.yaml"), samples=6), progress=False)
    assert more.samples_done == 6
    assert_frame_equal(more.to_pandas()[: len(rows)], rows, check_exact=True)


def test_only_an_unedited_save_is_replaced():
    path = Path("study.yaml")
    piezo().save(path)
    piezo(seed=1).save(path)
    assert load_study(path).seed == 1
    for text in (path.read_bytes() + b"# a note\n", b"name: mine\n", b""):
        path.write_bytes(text)
        with pytest.raises(InputError, match="choose another name"):
            piezo().save(path)
        assert path.read_bytes() == text


def test_a_copy_keeps_its_data_when_the_original_is_saved_again():
    piezo(true_plants={"cold": lag(800)}).save("study.yaml")
    shutil.copy("study.yaml", "copy.yaml")
    (plants,) = Path().glob("*.npz")
    piezo(true_plants={"hot": lag(1000)}).save("study.yaml")
    assert [list(load_study(f"{name}.yaml").certify()[0].plants) for name in ("copy", "study")] == [["cold"], ["hot"]]
    plants.write_bytes(b"mine")
    with pytest.raises(InputError, match="holds other data"):
        piezo(true_plants={"cold": lag(800)}).save("study.yaml")
    assert plants.read_bytes() == b"mine"


def test_what_cannot_be_written_is_refused_and_leaves_nothing(monkeypatch):
    class Mine(RLS):
        pass

    with pytest.raises(InputError, match="'Mine' is Python code"):
        piezo(learner=Mine(4), true_plants=[lag()]).save("study.yaml")
    study = piezo(filter=EnergyFilter(), measured=[control.frd(response(800), 2 * np.pi * HZ)])
    study.measured[0].frdata[:] = response(700)  # the study's own copy, which cannot be locked
    with pytest.raises(InputError, match="would be another study: measured"):
        study.save("study.yaml")
    monkeypatch.setattr("pipeline.formats.yaml_file._SIZE_LIMIT", 100)
    with pytest.raises(InputError, match=r"^study\.yaml: was not written, since it would be refused"):
        piezo().save("study.yaml")
    assert list(Path().iterdir()) == []


def test_what_the_file_cannot_say_is_pointed_out(monkeypatch):
    monkeypatch.setattr("pipeline.storage.saved_study.PROOF_TOLERANCE", 0)
    with pytest.warns(UserWarning, match="for the sampled matrices") as said:
        piezo().save("study.yaml")
    assert said[0].filename == __file__


def test_a_weight_that_was_fitted_to_the_draws_still_gives_no_limit_at_risk():
    study = piezo(filter=EnergyFilter(), true_plants=drawn())
    study.save("study.yaml")
    given = replace(study, filter=EnergyFilter(study.certify()[0].weight))
    given.save("given.yaml")
    studies = {"original": study, "saved": load_study("study.yaml"), "given": load_study("given.yaml")}
    at_risk = {
        name: run(each, name, progress=False).stability_map(risk=0.9, confidence=0.5).beta_at_risk
        for name, each in studies.items()
    }
    assert at_risk["original"].isna().all() and at_risk["saved"].isna().all()
    assert at_risk["given"].notna().all()


@pytest.mark.parametrize("name", ["repeat", "shared_noise"])
def test_a_switch_of_the_disturbance_is_true_or_false(name):
    with pytest.raises(InputError, match=f"^{name}: got .*; give True or False"):
        Disturbance(recording=[1.0, -1.0], **{name: "no"})
    for allowed in (True, np.False_, 0, 1):
        assert getattr(Disturbance(recording=[1.0, -1.0], **{name: allowed}), name) == allowed


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: piezo().save(7), "path: got 7; give the path of a .yaml file"),
        (lambda: piezo(learner=RLS), "learner: got the class RLS, not an instance of it; give a learner"),
        (lambda: piezo(loop=None), "loop: got None; build a loop with interconnect"),
        (lambda: run(Study), "study: got the class Study, not an instance of it; use Study"),
        (lambda: run("a.yaml"), "study: got 'a.yaml'; read it first"),
    ],
)
def test_a_refusal_shows_what_was_given(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
