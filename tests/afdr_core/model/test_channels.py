"""Reference sensors, performance outputs, and disturbances that enter at an input."""

import re
import warnings
from dataclasses import replace

import control
import numpy as np
import pytest

from afdr_core import (
    NLMS,
    RLS,
    Channels,
    EnergyFilter,
    InputError,
    Measured,
    PeakFilter,
    SafeController,
    certify,
    interconnect,
    simulate,
)
from afdr_core.model.channels import STRUCTURES
from afdr_core.model.interconnection import FORMS, INJECTIONS
from tests.rigs import ACTUATORS, CHANNELS, DUCT, MEASURED, delay, duct, rig_parts, wired
from tests.support import random_system, tones

LEARNER = RLS(2, initial_covariance=1)
FILTERS = pytest.mark.parametrize("filter", [PeakFilter(), EnergyFilter(1)], ids=["peak", "energy"])


@pytest.mark.filterwarnings("ignore:channels")
@pytest.mark.parametrize("enters", [[2], None])
@pytest.mark.parametrize("injection", INJECTIONS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_m_is_the_physically_wired_rig(structure, injection, enters):
    model, unit, K = rig_parts()
    loop = interconnect(
        model, K, injection=injection, channels=replace(CHANNELS, disturbances=enters), structure=structure
    )
    d = tones(150, loop.n_d)
    run = simulate(loop, LEARNER, d, beta=0.3, switch_on=0.3, true_plant=unit, divergence_ratio=1e3)
    y, z, u = wired(SafeController(loop, LEARNER, 0.3), unit, K, d, injection, switch_on=30)
    assert np.hstack([run.y, run.z, run.plant_input]) == pytest.approx(np.hstack([y, z, u]), abs=1e-9)
    assert run.std_performance == pytest.approx(np.sqrt(z[30:].var(axis=0).mean()))
    assert run.theta.shape == (2, 2 * {"feedback": 2, "feedforward": 1, "hybrid": 3}[structure]) and run.r.any()


@pytest.mark.filterwarnings("ignore:channels")
@pytest.mark.parametrize("form", FORMS)
def test_delta_acts_between_the_actuators_and_the_sensors(form):
    (model, _, K), d = rig_parts(), tones(100, 1)
    Delta = random_system(np.random.default_rng(0), 2, 2, 2, feedthrough=False, gain=0.02)
    into_sensors, from_actuators = np.eye(5)[:, MEASURED[:2]], np.eye(4)[ACTUATORS]
    unit = {
        "additive": model + into_sensors * Delta * from_actuators,
        "input_multiplicative": model + model * (from_actuators.T * Delta * from_actuators),
        "output_multiplicative": model + (into_sensors * Delta * into_sensors.T) * model,
    }[form]
    loop = interconnect(model, K, injection="input", form=form, channels=CHANNELS, structure="hybrid")
    run = simulate(loop, LEARNER, d, beta=0.3, uncertainty=Delta, divergence_ratio=1e3)
    y, z, _ = wired(SafeController(loop, LEARNER, 0.3), unit, K, d, "input")
    assert np.hstack([run.y, run.z]) == pytest.approx(np.hstack([y, z]), abs=1e-9) and run.q.any()


@FILTERS
@pytest.mark.parametrize(
    ("structure", "peak", "energy"), [("feedback", 5, 5), ("feedforward", 10, 10), ("hybrid", 5, 0.05**-0.5)]
)
def test_the_limit_is_that_of_the_path_from_r_to_s(structure, peak, energy, filter):
    loop = interconnect(duct(), **DUCT, structure=structure)
    found = certify(loop, true_plants=[duct(feedback=0.5, secondary=1.2)], filter=filter).beta_star
    assert 0.997 < found / (peak if filter.kind == "peak" else energy) <= 1


@FILTERS
def test_without_a_path_to_the_reference_there_is_no_limit(filter):
    loop, wrong = interconnect(duct(feedback=0), **DUCT), duct(feedback=0, secondary=-1)
    certificate = certify(loop, 0.3, true_plants=[wrong], filter=filter)
    run = simulate(loop, NLMS(10, step_size=0.5), d := tones(600, 1), beta=2, true_plant=wrong, filter=filter)
    assert certificate.beta_star == np.inf and run.saturation > 0.1
    assert run.peak <= certificate.peak_gain(2) * np.abs(d).max()
    assert run.rms <= certificate.rms_gain(2) * np.sqrt(np.mean(d**2))


class Hostile:
    """It asks for far too much, with the signs of the feedback path's error, so that they add up in x̂."""

    taps = 8

    def __init__(self, signs):
        self.signs = signs

    def start(self, shape, beta):
        steps = iter(range(10**6))
        # T̂ is one delay, so the regressors are the last step's window.
        return lambda regressors, w_hat: (
            1e9 * self.signs[next(steps) % len(self.signs)] * np.r_[0, np.sign(regressors[0, :-1])]
        )


@pytest.mark.parametrize(("share", "diverges"), [(0.99, False), (1.01, True)])
@pytest.mark.parametrize(
    ("filter", "error"), [(PeakFilter(), [0.03, -0.05, 0.02]), (EnergyFilter(1), [0.1])], ids=["peak", "energy"]
)
def test_the_limit_is_sharp_against_a_hostile_learner(filter, error, share, diverges):
    loop = interconnect(duct(), **DUCT)
    unit = duct(feedback=delay(4, 0.4) + control.tf(error, [1, 0, 0, 0], 0.01))
    limit = certify(loop, true_plants=[unit], filter=filter).beta_star
    options = {"true_plant": unit, "filter": filter, "divergence_ratio": 1e3}
    run = simulate(loop, Hostile(np.sign(error[::-1])), np.eye(9000, 1), beta=share * limit, **options)
    assert limit == pytest.approx(10, rel=0.003)
    assert run.diverged == diverges
    assert diverges or np.abs(run.y[-100:]).max() < 1e-2


@pytest.mark.filterwarnings("ignore:channels")
@pytest.mark.parametrize("injection", INJECTIONS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_measured_response_gives_the_limit_of_its_plant(structure, injection):
    model, unit, K = rig_parts()
    loop, hz = (
        interconnect(model, K, injection=injection, channels=CHANNELS, structure=structure),
        np.linspace(0.01, 50, 2000),
    )
    whole = np.moveaxis(unit(np.exp(2j * np.pi * hz * 0.01)), -1, 0)
    measured = [Measured(hz, whole), Measured(hz, whole[:, MEASURED][:, :, ACTUATORS])]
    found = certify(loop, true_plants=[unit], measured=measured, filter=EnergyFilter(1))
    assert [each.beta_limit for each in found.measured] == pytest.approx([found.beta_star] * 2, rel=0.003)


def test_divergence_is_measured_against_the_baseline_if_d_has_other_units():
    plant = control.combine_tf([[delay(3, 1e4), delay(1)]])
    loop = interconnect(plant, 0, injection="input", channels=Channels(disturbances=[1]))
    wrong = control.combine_tf([[delay(3, 1e4), delay(1, -1)]])
    assert not simulate(loop, RLS(4), tones(300, 1), beta=1).diverged
    assert 1e5 < simulate(loop, RLS(4), tones(300, 1), beta=np.inf, true_plant=wrong).peak < 1e7


NAMED = control.ss(rig_parts()[0], inputs=["coil", "floor", "piezo", "spare"], outputs=["a", "b", "c", "d", "tip"])
LISTING = "The plant's inputs are 1 coil, 2 floor, 3 piezo, 4 spare, and its outputs are 1 a, 2 b, 3 c, 4 d, 5 tip"


def test_channels_go_by_name_too():
    named = Channels(disturbances=["floor"], actuators=["piezo", 1], sensors=["d", "a"], performance=["tip"])
    numbered = Channels(disturbances=[2], actuators=[3, 1], sensors=[4, 1], performance=[5])
    first, second = (interconnect(NAMED, 0, injection="input", channels=each).M for each in (named, numbered))
    assert (first.C == second.C).all() and (first.B == second.B).all()


@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ({"sensors": [6]}, "sensors: 6 is no channel"),
        ({"actuators": [0]}, "position from 1 to 4"),
        ({"actuators": ["tip"]}, "'tip' is no channel"),
        ({"sensors": [True]}, "True is no channel"),
        ({"sensors": [1.5]}, "1.5 is no channel"),
        ({"references": []}, "references: is empty"),
        ({"references": "tip"}, "give a list, as in ['tip']"),
        ({"sensors": [1, "a"]}, "channel 1 twice"),
        ({"actuators": [1, 2], "disturbances": ["floor"]}, "channel 2 is also among the actuators"),
        ({"sensors": [1], "references": [1]}, "also among the sensors"),
        ({"disturbances": [1, 2, 3, 4]}, "no input to be an actuator"),
        ({"references": [1, 2], "performance": [3, 4, 5]}, "sensors: is needed"),
    ],
)
def test_a_bad_list_gets_the_plants_inputs_and_outputs(lists, message):
    with pytest.raises(InputError, match=f"channels.*{re.escape(message)}.*{LISTING}"):
        interconnect(NAMED, 0, injection="input", channels=Channels(**lists))


def test_feedforward_needs_a_reference():
    with pytest.raises(InputError, match="structure: hybrid needs a reference sensor"):
        interconnect(duct(), 0, injection="input", structure="hybrid")


def test_a_reference_that_comes_too_late_is_pointed_out():
    with pytest.warns(UserWarning, match="too late.*in 1 samples.*1 more.*sensors in 1.*inputs are 1, 2, and"):
        interconnect(duct(primary=1), **DUCT)
    with warnings.catch_warnings(action="error"):
        interconnect(duct(primary=2), **DUCT)


def test_a_performance_output_that_no_disturbance_reaches_is_pointed_out():
    with pytest.warns(UserWarning, match="output 2 shows only what the actuators do"):
        interconnect(duct(), 0, injection="input", channels=Channels(actuators=[2], performance=[2]))
