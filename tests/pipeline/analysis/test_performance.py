"""The floor, the largest amplification and the likeliest cause, against closed forms and simulations."""

import math
from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import freqz

from afdr_core import RLS, Channels, Disturbance, EnergyFilter, Tone, certify, interconnect
from afdr_core.controller.basis import DelayLine
from afdr_core.systems.responses import frequency_response
from pipeline import Study, run
from pipeline.analysis.performance import Observed, _likeliest_cause, best_fixed_filter, noise_floor
from tests.support import paper_study

DT = 5e-4
z = control.tf([1, 0], [1], DT)


def study_of(plant, disturbance, controller=0, injection="input", **changes):
    stated = {"learner": RLS(4, initial_covariance=1), "beta": [1], "delta": [0], "samples": 1, "duration": 4}
    loop = interconnect(plant, controller, DT, injection=injection)
    return Study(loop=loop, disturbance=disturbance, switch_on=1, **stated | changes)


def mode(hz, damping=0.05):
    omega = 2 * np.pi * hz
    return control.ss(control.tf([omega**2], [1, 2 * damping * omega, omega**2]))


@settings(max_examples=10)
@given(delay=st.integers(1, 12), pole=st.floats(-0.9, 0.95), gain=st.floats(0, 0.3), unit=st.sampled_from([1e-9, 1e6]))
def test_the_floor_is_the_start_of_the_noises_impulse_response_whatever_the_feedback(delay, pole, gain, unit):
    noise = Disturbance(tones=[Tone(50 * unit, hz=20)], noise_std=unit, noise_filter=z / (z - pole))
    expected = unit * math.sqrt(sum(pole ** (2 * k) for k in range(delay)))
    assert noise_floor(study_of(z**-delay, noise, controller=gain)._plan) == pytest.approx(expected, rel=0.05)


def test_each_output_has_its_own_delay_and_one_that_r_cannot_reach_keeps_all():
    paths = control.ss(np.eye(3, k=-1), [[1], [0], [0]], [[1, 0, 0], [0, 0, 1], [0, 0, 0]], 0, DT)
    noise = Disturbance(noise_std=1, noise_filter=z / (z - 0.8))
    variances = [1, 1 + 0.8**2 + 0.8**4, 1 / (1 - 0.8**2)]
    floor = noise_floor(study_of(paths, noise, controller=np.zeros((1, 3)))._plan)
    assert floor == pytest.approx(math.sqrt(np.mean(variances)), rel=0.03)


def test_the_floor_of_a_recording_and_of_what_can_be_predicted():
    k = np.arange(8001)
    recording = np.sin(0.3 * k) + 0.1 * np.random.default_rng(0).standard_normal(len(k))
    assert noise_floor(study_of(z**-3, Disturbance(recording=recording))._plan) == pytest.approx(0.1, rel=0.04)
    assert noise_floor(study_of(z**-3, Disturbance(recording=recording[:900], repeat=True))._plan) == 0
    assert noise_floor(study_of(z**-3, Disturbance(tones=[Tone(1, hz=20)]))._plan) == 0


@pytest.mark.parametrize("warp", [0, 0.8])
def test_the_best_fixed_filter_is_what_rls_tends_to(warp):
    learner = RLS(8, initial_covariance=1e4, effort=0.5, warp=warp)
    study = paper_study(learner=learner, delta=[0], beta=[1e3], duration=200, samples=4)
    settled = run(study, progress=False).to_pandas().query("arm == 'unfiltered'").std_settled.mean()
    plan = study._plan
    assert best_fixed_filter(plan, DelayLine(8, warp), 0.5, plan.setup.safety_filter.weight) == pytest.approx(
        settled, rel=0.02
    )


def test_the_largest_amplification_is_that_of_the_frozen_loop():
    study = paper_study(learner=RLS(8, initial_covariance=1e4), delta=[0], beta=[1e3], duration=200, samples=1)
    results = run(study, progress=False)
    found, theta = results._analysis.performance(results._analysis.findings()), results.replay(1).trace.theta
    angles = np.linspace(0.001, np.pi, 2000)
    gains = np.abs(1 + frequency_response(study.loop.T, np.exp(1j * angles)).ravel() * freqz(theta[0], 1, angles)[1])
    assert found.amplification_db == pytest.approx(20 * np.log10(gains.max()), abs=0.5)
    assert np.interp(2 * np.pi * 0.01 * found.amplification_hz, angles, gains) > 0.9 * gains.max()


TONES = Disturbance(tones=[Tone(1, hz=23), Tone(0.5, hz=61)], noise_std=0.02)


def cause_of(study, settled=None, saturation=0.0, beta_limit=2.0, at_a_limit=0.0):
    """Unless told, the design has settled where it would on the model."""
    plan = study._plan
    (learner,) = plan.learners.values()
    settled = settled or best_fixed_filter(
        plan, DelayLine(learner.taps, learner.warp), learner.effort, plan.setup.safety_filter.weight
    )
    design = Observed(learner, 0.0, 1.0, beta_limit, 0.8, settled, saturation, at_a_limit, None)
    return _likeliest_cause(plan, design, noise_floor(plan))


def test_each_cause_is_named_where_it_is_the_only_one():
    mirror = study_of(mode(300), TONES, control.tf([40], [1, 0]), "reference", filter=EnergyFilter(1))
    good = replace(mirror, learner=RLS(8, warp=0.8))
    assert cause_of(mirror)[0] == "taps"
    assert cause_of(replace(good, learner=RLS(8, warp=0.8, effort=0.2)))[0] == "weight"
    assert cause_of(replace(good, learner=RLS(8, warp=0.8, effort=0.2)), at_a_limit=1e-4)[0] == "actuator"
    assert "larger β" in cause_of(replace(good, learner=RLS(8, warp=0.8, effort=0.2)), beta_limit=math.inf)[1]
    limited, unlimited = (cause_of(good, settled=0.3, saturation=0.4, beta_limit=each) for each in (2.0, math.inf))
    assert limited[0] == unlimited[0] == "beta" and "model's error" in limited[1] and "larger β" in unlimited[1]
    assert cause_of(good, settled=0.3)[0] == "learner"
    brown = Disturbance(noise_std=0.02, noise_filter=z / (z - 0.9))
    assert cause_of(study_of((z - 1.05) / z**2, brown, learner=RLS(32)))[0] == "delay"


def two_axes(scale):
    return control.append(mode(60 * scale), mode(400 * scale))


TWO_SPEEDS = {
    "plant": two_axes(1),
    "disturbance": Disturbance(tones=[Tone([1, 0], hz=10), Tone([0, 1], hz=61)], noise_std=0.02),
    "controller": np.zeros((2, 2)),
    "true_plants": [two_axes(0.95), two_axes(1.05)],
    "learner": RLS(6, warp=0.7, effort=0.4),
}


def test_a_weight_per_channel_is_suggested_only_where_it_would_help():
    shared = study_of(**TWO_SPEEDS, filter=EnergyFilter())
    cause, advice = cause_of(shared)
    assert (cause, "`weight: per_channel`" in advice) == ("weight", True)
    alike = {"plant": control.append(mode(60), mode(60)), "true_plants": [control.append(mode(57), mode(57))]}
    assert "per_channel" not in cause_of(study_of(**TWO_SPEEDS | alike, filter=EnergyFilter()))[1]


@pytest.mark.parametrize("delta", [0, 0.01])
def test_each_entry_of_a_weight_per_channel_covers_its_own_axis(delta):
    loop = interconnect(two_axes(1), control.append(*[control.ss(control.tf([10], [1, 0]))] * 2), DT)
    shared, apart = (
        certify(loop, delta, true_plants=TWO_SPEEDS["true_plants"], filter=EnergyFilter(weight))
        for weight in ("auto", "per_channel")
    )
    at_61_hz = np.exp([2j * np.pi * 61 * DT])
    (W,), (common,) = (np.abs(frequency_response(each.weight, at_61_hz)) for each in (apart, shared))
    assert W[0, 1] == W[1, 0] == 0
    assert W[0, 0] == pytest.approx(common.item(), rel=0.2)
    assert W[1, 1] < 0.1 * W[0, 0]
    assert 0.7 < apart.beta_star < 1.1


def test_feedforward_from_a_reference_that_misses_the_tones_is_told_to_go_hybrid():
    rig = control.combine_tf([[z**-1], [0 * z]])
    tones = Disturbance(tones=[Tone([1, 0], hz=23)], noise_std=0.02)
    loop = interconnect(rig, 0, DT, injection="input", channels=Channels(references=[2]))
    study = Study(
        loop=loop, disturbance=tones, learner=RLS(8), duration=1, switch_on=0.5, beta=[1], delta=[0], samples=1
    )
    cause, advice = cause_of(study)
    assert cause == "structure" and "settle near 0.02" in advice
