"""Studies with channels and an actuator's limits, from the file to the device."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from afdr_core import NLMS, RLS, Actuator, Disturbance, EnergyFilter, InputError, SafeController, Tone, interconnect
from pipeline import Study, load_study, run, tune
from pipeline.analysis.performance import noise_floor
from pipeline.export.precision import PRECISIONS
from tests.c_programs import Compiled, built, exported, on_cortex_m4, output_of
from tests.rigs import CHANNELS, DUCT, duct, rig_parts, wired
from tests.support import ROOT, afdr, tones

pytestmark = pytest.mark.filterwarnings("ignore:channels")

# The force moves the sensor and the tip alike, and the piezo moves them opposite ways.
BEAM = """
dt: 0.001
plant: {discrete: {file: beam.json}}
channels: {disturbances: [force], sensors: [strain], performance: [tip]}
controller: 0
injection: input
actuator: {limit: 0.9}
disturbance: {tones: [{amplitude: 1, hz: 20}]}
simulation: {duration: 0.4, switch_on: 0.2}
learner: {kind: rls, taps: 2}
sweep: {beta: [2], delta: [0.01], samples: 4}
"""


def beam(text=BEAM):
    names = {"InputName": ["force", "piezo"], "OutputName": ["tip", "strain"]}
    model = {"A": [[0, 0], [0, 0]], "B": [[1, 0], [0, 1]], "C": [[1, -0.5], [1, 1]], "D": 0}
    Path("beam.json").write_text(json.dumps(model | names))
    Path("beam.yaml").write_text(text)
    return load_study("beam.yaml")


@pytest.mark.extended
def test_the_summary_and_the_report_say_what_got_worse_and_what_is_not_proved():
    results = run(beam(), progress=False)
    rows = results.to_pandas().groupby("arm").mean(numeric_only=True)
    assert rows.std_performance.filtered / rows.std_performance.baseline == pytest.approx(1.48, abs=0.03)
    assert rows.actuator_saturation.filtered == pytest.approx(1 - np.arcsin(0.9) / (np.pi / 2), abs=0.05)
    assert rows.certified.filtered == 1 and rows.peak_u.filtered == 0.9
    assert rows.peak_bound.filtered == np.inf > rows.peak_bound.baseline
    replay = results.replay(1)
    assert replay.matches and {"z[0]", "e[0]"} < set(replay.to_pandas())
    summary = afdr("summary", "results/beam").stdout
    assert "proved stable, but only while the actuator" in " ".join(summary.split())
    for text in (summary, results.report().read_text(encoding="utf-8")):
        for words in ("z got WORSE", "Proved for the linear loop", "Observed with the actuator", "against 0% without"):
            assert words in " ".join(text.split())


@pytest.mark.slow
def test_tune_goes_by_the_performance_output():
    (best,) = tune(beam(), keep=["warp"], progress=False)
    assert best.mean_std_performance < 1.01 * best.baseline_mean_std_performance
    assert best.mean_std_after > 0.95 * best.baseline_mean_std_after


def test_a_saved_study_keeps_its_channels_and_limits():
    study = beam()
    study.save("saved.yaml")
    loop, actuator = load_study("saved.yaml")._plan.loop, load_study("saved.yaml").actuator
    assert loop.channels == study._plan.loop.channels == ((1,), (0,), (1,), (), (0,)) and actuator.limit == [0.9]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "[strain]",
            "[Strain]",
            r"beam.yaml:4: channels.sensors: .*inputs are 1 force, 2 piezo, and .* 1 tip, 2 strain",
        ),
        ("sensors:", "sensor:", "did you mean sensors"),
        ("{limit: 0.9}", "{limit: -1}", r"beam.yaml:7: actuator.limit"),
        ("{limit: 0.9}", "0.9", "actuator: got 0.9"),
        ("controller: 0", "controller: 0\nstructure: forward", "choose one of feedback, feedforward, hybrid"),
    ],
)
def test_mistakes_in_the_file(old, new, message):
    with pytest.raises(InputError, match=message):
        beam(BEAM.replace(old, new))


@pytest.mark.parametrize("dtype", [object, str])
def test_names_come_from_a_matlab_file_through_a_series(dtype):
    names = {"InputName": np.array(["force", "piezo"], dtype), "OutputName": np.array(["tip", "strain"], dtype)}
    scipy.io.savemat("beam.mat", {"A": np.zeros((2, 2)), "B": np.eye(2), "C": np.ones((2, 2)), "D": 0} | names)
    study = beam(BEAM.replace("{discrete: {file: beam.json}}", "{series: [{discrete: {file: beam.mat}}]}"))
    assert study._plan.loop.channels.sensors == (1,)


def test_a_measured_file_may_hold_the_whole_plant_or_the_part_in_use():
    hz = np.arange(1, 500.0)
    whole = np.exp(-2j * np.pi * hz * 0.001)[:, None, None] * np.array([[1, -0.5], [1, 1.1]])
    np.savez("whole.npz", hz=hz, response=whole)
    np.savetxt("part.csv", np.c_[hz, whole[:, 1, 1].real, whole[:, 1, 1].imag], delimiter=",", header="hz,real,imag")
    study = beam(BEAM + "filter: {kind: energy, weight: 1}\nmeasured: [{file: whole.npz}, {file: part.csv}]")
    assert [each.beta_limit for each in study.certify()[0].measured] == pytest.approx([10, 10])


def study_of(loop, learner, **changes):
    disturbance = Disturbance(tones=[Tone(1, hz=1.7)], noise_std=0.1)
    settings = {"duration": 3, "switch_on": 1, "samples": 1, "beta": [1], "delta": [1e-3]}
    return Study(loop=loop, disturbance=disturbance, learner=learner, **settings | changes)


@pytest.mark.parametrize(("primary", "floor"), [(9, 0), (1, 0.1)])
def test_a_reference_in_time_removes_the_floor(primary, floor):
    plan = study_of(interconnect(duct(primary=primary), **DUCT), RLS(2))._plan
    assert noise_floor(plan) == pytest.approx(floor, abs=0.003)


DESIGNS = {
    "hybrid": ({"structure": "hybrid"}, RLS(2, effort=0.1, warp=0.4), EnergyFilter(2), 0.2),
    "feedforward": ({"injection": "input"}, NLMS(4, warp=0.3), None, 0.02),
    "feedback": ({"structure": "feedback", "injection": "input"}, RLS(2), None, 0.05),
}


def exported_rig(name, precision):
    (model, _, K), (wiring, learner, safety_filter, beta) = rig_parts(), DESIGNS[name]
    study = study_of(
        interconnect(model, K, channels=CHANNELS, **wiring), learner, filter=safety_filter, actuator=Actuator(1)
    )
    return study, exported(study, beta, "out", precision)


@pytest.mark.extended
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", DESIGNS)
def test_the_c_code_follows_python_around_a_rig_that_saturates(name, precision):
    (study, design), (_, unit, K) = exported_rig(name, precision), rig_parts()
    python = SafeController(study.loop, design.learner, design.beta, filter=study.filter)
    ours, theirs = (
        np.hstack(
            wired(each, unit, K, tones(600, 1), design.plan.loop.injection, 50, lambda u: np.clip(u, -0.05, 0.05))
        )
        for each in (Compiled("out", design), python)
    )
    assert ours == pytest.approx(theirs, abs=1e-8 if precision == "double" else 1e-2)
    assert "passed" in output_of(built("out", "out/afdr.c", "out/afdr_selftest.c"))


def test_the_self_test_notices_an_estimator_that_is_not_told():
    exported_rig("feedforward", "single")
    code = Path("out/afdr.c")
    code.write_text(
        code.read_text().replace("model_add(&state->model, excess);", "if (0) model_add(&state->model, excess);")
    )
    with pytest.raises(AssertionError, match="FAILED: the commands or predictions differ"):
        output_of(built("out", "out/afdr.c", "out/afdr_selftest.c"))
    assert "MUST be called" in " ".join(Path("out/afdr.h").read_text().replace("*", "").split())


@pytest.mark.cortex_m4
@pytest.mark.parametrize("name", DESIGNS)
def test_the_self_test_on_a_cortex_m4(name):
    exported_rig(name, "single")
    assert "passed" in on_cortex_m4("out", "out/afdr.c", "out/afdr_selftest.c")


FORCE = 55_800  # that the stage's tones need


def stage_around(controller, loop, plant, d, switch_on, limit):
    """Return the output of a unit of the example stage, whose force is limited."""
    K, x, x_K, outputs = loop.controller, np.zeros(plant.states), np.zeros(loop.controller.states), []
    for k, now in enumerate(d):
        outputs.append(y := plant.C @ x + now)
        error = controller.step(y, active=k >= switch_on) - y
        applied = np.clip(asked := K.C @ x_K + K.D @ error, -limit, limit)
        controller.applied(applied - asked)
        x, x_K = plant.A @ x + plant.B @ applied, K.A @ x_K + K.B @ error
    return np.array(outputs)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.8, 1, 1.5, 2, 3])
def test_a_tuned_stage_lives_with_its_limit(share):
    stage = load_study(ROOT / "examples/stage-tolerances.yaml")
    stage = replace(
        stage,
        filter=EnergyFilter(),
        actuator=Actuator(share * FORCE),
        learner=RLS(8, initial_covariance=0.3),
        true_plants=replace(stage.true_plants, count=16, whole_box=False),
        samples=16,
    )
    (best,) = tune(stage, progress=False)
    tuned = replace(stage, learner=best.learner, beta=[best.beta], beta_fractions=None)
    rows = run(tuned, progress=False).to_pandas().pivot(index="sample", columns="arm", values="std_after")
    assert np.isfinite(rows.baseline).all() and (rows.filtered < 2 * rows.baseline).all()

    design, plan = exported(tuned, best.beta, "out", "single"), tuned._plan
    compiled = Compiled("out", design)
    for sample, d in enumerate(plan.sampler.records(range(16))):
        compiled.restart()
        y = stage_around(compiled, plan.loop, plan.loops[sample].plant, d, plan.setup.switch_on, share * FORCE)
        assert y[plan.setup.switch_on :].std() == pytest.approx(rows.filtered[sample], rel=0.05)
        assert y[plan.setup.switch_on :].std() < 2 * rows.baseline[sample]
