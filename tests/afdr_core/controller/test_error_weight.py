"""The learner's error weight and a sensor's step, in the plain loop, the kernel and `SafeController`."""

import control
import numpy as np
import pytest
from scipy import signal

from afdr_core import (
    NLMS,
    OGD,
    RLS,
    AmplificationFilter,
    Channels,
    ConstrainedRLS,
    Disturbance,
    EnergyFilter,
    InputError,
    PeakFilter,
    SafeController,
    Sensor,
    certify,
    interconnect,
    simulate,
)
from afdr_core.controller.learners.error_weight import a_weighting
from pipeline import Study, load_study
from tests.support import random_system

DT = 1e-3
G, E = control.tf([0.5], [1, -0.5], DT), control.tf([1, 0.5], [1, -0.8], DT)
LOOP = interconnect(G, 0, injection="input")
D = signal.lfilter([1], [1, -1, 0.6], np.random.default_rng(0).normal(size=600))
# From table 3 of IEC 61672-1, in dB.
A_WEIGHTS = {31.5: -39.4, 63: -26.2, 125: -16.1, 250: -8.6, 500: -3.2, 1000: 0, 2000: 1.2, 4000: 1, 8000: -1.1}


@pytest.mark.parametrize("rate", [1000, 2000, 8000, 16_000, 48_000])
def test_a_weighting_follows_the_standard(rate):
    hz = np.array([each for each in A_WEIGHTS if each <= rate / 4])
    gains = np.abs(a_weighting(1 / rate).to_control()(np.exp(2j * np.pi * hz / rate)))
    assert 20 * np.log10(gains) == pytest.approx([A_WEIGHTS[each] for each in hz], abs=1)


def test_rls_finds_the_least_squares_filter_of_the_weighted_output():
    found = simulate(LOOP, RLS(3, initial_covariance=1e9, error_weight=E), D, beta=np.inf).theta.ravel()
    through = signal.lfilter([0, 0.5], [1, -0.5], weighted := signal.lfilter([1, 0.5], [1, -0.8], D))
    regressors = np.column_stack([np.r_[np.zeros(lag), through[: len(D) - lag]] for lag in range(3)])
    assert found == pytest.approx(np.linalg.lstsq(regressors, -weighted)[0], abs=1e-6)


@pytest.mark.parametrize(
    "learner",
    [
        RLS(3, error_weight=E, effort=0.3, warp=0.4),
        NLMS(3, error_weight="a"),
        OGD(3, error_weight=1000 * E),
        ConstrainedRLS(2, error_weight=3),
    ],
)
def test_the_kernel_the_plain_loop_and_a_saved_study_agree(learner):
    plant = random_system(np.random.default_rng(1), 3, 3, 2, feedthrough=False)
    plant = control.ss(plant.A, plant.B, plant.C, plant.D, DT)
    loop = interconnect(plant, 0, injection="input", channels=Channels(sensors=[1, 2], references=[3]))
    keys = {"duration": 0.3, "switch_on": 0.1, "beta": [2], "delta": [0], "samples": 1, "sensor": Sensor([0.1, 0, 0.2])}
    Study(loop=loop, disturbance=Disturbance(noise_std=1), learner=learner, **keys).save("saved.yaml")
    plan = load_study("saved.yaml")._plan
    (resolved,) = plan.learners.values()
    fast = plan.simulators.trace(plan.sampler.draw([0]), resolved, 0.0, 2.0)
    slow = simulate(loop, resolved, fast.d, beta=2, switch_on=0.1, sensor=keys["sensor"])
    assert fast.y == pytest.approx(slow.y, abs=1e-6) and fast.x == pytest.approx(slow.x, abs=1e-6)
    assert 1e-4 < np.abs(fast.theta).max() < 10


def test_the_device_reads_whole_steps_and_the_statistics_are_of_the_true_output():
    loop, learner = interconnect(G, 0.3, injection="input"), RLS(3, initial_covariance=1, error_weight=E)
    device, x, true = SafeController(loop, learner, 1.5), 0.0, []
    for d in D:
        true.append(x + d)
        read = 0.5 * round(true[-1] / 0.5)
        x = 0.5 * x + 0.5 * (device.step(read).item() - 0.3 * read)
    trace = simulate(loop, learner, D, beta=1.5, sensor=Sensor(0.5))
    assert trace.y.ravel() == pytest.approx(true, abs=1e-9) and trace.rms == pytest.approx(
        np.sqrt(np.mean(np.square(true)))
    )


@pytest.mark.parametrize("safety_filter", [PeakFilter(), EnergyFilter(1), AmplificationFilter(1.5, 1)])
def test_the_bound_covers_what_a_sensors_rounding_adds(safety_filter):
    """A disturbance just over half a step is read as a whole one, which the learner then cancels twice over."""
    d = 0.501 * np.sign(np.sin(0.02 * np.arange(2000)))
    found = certify(LOOP, filter=safety_filter, sensor=Sensor(1))
    trace = simulate(LOOP, RLS(1, initial_covariance=1e3), d, beta=1, filter=safety_filter, sensor=Sensor(1))
    gain = min(found.peak_gain(1), found.rms_gain(1))
    assert found.quantisation_bound(1) == pytest.approx((gain + 1) / 2, rel=0.01)
    assert (
        trace.peak if isinstance(safety_filter, PeakFilter) else trace.rms
    ) < 0.501 * gain + found.quantisation_bound(1)


@pytest.mark.parametrize(
    ("weight", "message"),
    [("b", "give a, for A-weighting"), (control.tf(1, [1, -1], DT), "unit circle"), (np.eye(2), "SISO"), (0, "SISO")],
)
def test_a_bad_error_weight_is_refused(weight, message):
    with pytest.raises(InputError, match=f"error_weight: .*{message}"):
        simulate(LOOP, RLS(2, error_weight=weight), D, beta=1)
