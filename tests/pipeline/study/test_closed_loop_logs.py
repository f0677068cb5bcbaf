"""A disturbance that is the error which was logged with the controller running."""

import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import control
import numpy as np
import pytest

from afdr_core import (
    RLS,
    Actuator,
    Disturbance,
    EnergyFilter,
    InputError,
    Interconnection,
    PeakFilter,
    SafeController,
    interconnect,
    simulate,
)
from afdr_core.model.interconnection import INJECTIONS
from pipeline import export_c, load_study, run
from pipeline.report.words import conclusion
from pipeline.storage.resume import study_id
from tests.rigs import CHANNELS, rig_parts, wired
from tests.support import CONTROLLER, PLANT, as_control, paper_study, random_system, response, tones, write_study

LEARNER = RLS(2, initial_covariance=1)
AT_SENSORS = replace(CHANNELS, disturbances=None, performance=[1])


def logged(log, **changes):
    changes = {"samples": 1, "delta": [3e-4], "beta": [2.8]} | changes
    return paper_study(disturbance=Disturbance(recording=log, closed_loop=True), **changes)


@pytest.mark.parametrize("injection", INJECTIONS)
def test_the_log_stands_for_a_force_that_nobody_measured(injection):
    """The unit, with a Δ, is shaken at an input. Its sensors and its reference are logged with K alone."""
    (model, unit, K), force, log = rig_parts(), tones(150, 1), []
    Delta = random_system(np.random.default_rng(0), 2, 2, 2, feedthrough=False, gain=0.02)
    real = unit + np.eye(5)[:, [3, 0]] * Delta * np.eye(4)[[2, 0]]
    logger = SimpleNamespace(step=lambda measured, active: log.append(measured) or np.zeros(2))
    u_before = wired(logger, real, K, force, injection)[2]
    loop = interconnect(model, K, injection=injection, channels=AT_SENSORS, structure="hybrid")
    y, z, u = wired(SafeController(loop, LEARNER, 0.3), real, K, force, injection, switch_on=30)

    study = logged(log, loop=loop, duration=1.49, switch_on=0.3, learner=LEARNER)
    found = simulate(study._plan.loop, LEARNER, log, beta=0.3, switch_on=0.3, true_plant=unit, uncertainty=Delta)
    assert np.c_[found.y, found.z, found.plant_input] == pytest.approx(np.c_[y, z[:, 1], u - u_before], abs=1e-9)
    assert np.abs(found.y - np.array(log)[:, :2]).max() > 0.1


def test_the_compiled_loop_adds_the_commands_effect_to_the_log():
    log = tones(2001, 1)
    results = run(logged(log, samples=3), progress=False)
    rows, replay = results.to_pandas(), results.replay(4)
    assert rows.query("arm == 'baseline'").std_after.tolist() == pytest.approx([log[1000:].std()] * 3, rel=1e-12)
    assert not rows.query("arm == 'baseline'").peak_u.any()
    assert (rows.peak <= rows.peak_bound).all() and np.isfinite(rows.peak_bound[4])
    G, K = (control.c2d(control.ss(each), 0.01) for each in (PLANT, CONTROLLER))
    T = control.feedback((G + as_control(replay.uncertainty)) * K)
    assert replay.matches and replay.trace.y == pytest.approx(log + response(T, replay.trace.r), abs=1e-7)
    assert "logged with the controller running" in " ".join(conclusion(results._analysis.findings(0.05, 0.95), None))


def test_a_limit_is_on_the_change_from_the_logged_run():
    study = logged(100 * tones(2001, 1), actuator=Actuator(1e-3))
    assert study._plan.setup.loop.path("d", "u").states == 0 and not study._plan.setup.loop.path("d", "u").D.any()
    trace = simulate(study._plan.loop, LEARNER, tones(200, 1), beta=2.8, switch_on=1, actuator=study.actuator)
    before, after = np.split(trace.plant_input, 2)
    assert not before.any() and np.abs(after).max() == pytest.approx(1e-3)


@pytest.mark.parametrize("filter", [PeakFilter(), EnergyFilter(1)], ids=["peak", "energy"])
def test_beta_star_is_the_same_and_the_gain_is_from_the_log(filter):
    closed, opened = (each(filter=filter, delta=[3e-4]).certify()[0] for each in (_with_a_log, paper_study))
    assert closed.beta_star == pytest.approx(opened.beta_star, rel=1e-9)
    assert min(closed.peak_gain(0), closed.rms_gain(0)) == pytest.approx(1, rel=0.02)


def _with_a_log(**changes):
    return logged(tones(2001, 1), **changes)


def test_the_meaning_is_asked_for_once_and_is_saved():
    np.save("d.npy", tones(2001, 1))
    with pytest.warns(UserWarning, match="passes through S.*`closed_loop: true`"):
        unsaid = load_study(write_study(("noise_std: 0.05", "file: d.npy")))
    with warnings.catch_warnings(action="error"):
        replace(unsaid, loop=interconnect(control.tf(1, [1, 1]), 0, 0.01, injection="input"))
        for said in (False, True):
            study = load_study(write_study(("noise_std: 0.05", f"file: d.npy\n  closed_loop: {said}")))
            study.save("saved.yaml")
            assert load_study("saved.yaml").disturbance.closed_loop is said
            assert (study_id(study._plan) == study_id(unsaid._plan)) is not said


def test_the_header_says_what_its_bound_is_relative_to():
    export_c(_with_a_log(), 2.8, "c")
    assert "K alone" in " ".join(Path("c/afdr.h").read_text().replace("*", "").split())


def test_what_a_log_cannot_stand_for():
    model, _, K = rig_parts()
    for channels, message in [
        (CHANNELS, "`channels.disturbances` lets it enter"),
        (replace(AT_SENSORS, performance=[5]), "performance output 5"),
    ]:
        with warnings.catch_warnings(action="ignore"):
            loop = interconnect(model, K, channels=channels)
        with pytest.raises(InputError, match=f"disturbance.closed_loop: .*{message}"):
            logged(tones(2001, loop.n_d), loop=loop)
    with pytest.raises(InputError, match="in your own M, pass d straight"):
        _with_a_log(loop=Interconnection(paper_study().loop.M))
