"""Jitter and rounding, on loops whose gains all peak at the Nyquist frequency and so have closed forms."""

import math
import warnings

import control
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from afdr_core import (
    Actuator,
    AmplificationFilter,
    Channels,
    EnergyFilter,
    Measured,
    PeakFilter,
    Sensor,
    certify,
    interconnect,
)
from afdr_core.model import jitter
from tests.rigs import delay

DT, ETA, F = 0.01, 0.05 / 1.6, 1.6
JITTER = {"jitter": ETA * DT, "filter": EnergyFilter(1)}


def loop_with(K, plant=None, **wiring):
    return interconnect(delay(1) if plant is None else plant, K, DT, injection="input", **wiring)


def is_just_above(bound, truth):
    return truth <= bound < 1.07 * truth


@pytest.fixture
def no_aliasing(monkeypatch):
    monkeypatch.setattr(jitter, "aliased_gain_of", lambda angles, gains: 0.0)


def at_nyquist(K, gain=1.0):
    """Return T and S with both errors at their worst, each of which then multiplies the loop's gain by 1 + 2ηF."""
    G = gain * (1 + 2 * ETA * F) ** 2
    return G / (1 - K * G), (1 + 2 * ETA * F) / (1 - K * G)


def test_jitter_closes_two_loops_around_each_path(no_aliasing):
    found, (T, S) = certify(loop_with(0.5), **JITTER), at_nyquist(0.5)
    assert is_just_above(1 / found.beta_star, T - 2)
    assert is_just_above(found.rms_gain(0.5), S + 0.5 * T * S / (1 - 0.5 * (T - 2)))
    assert certify(loop_with(0.83), **JITTER).beta_star == 0 < certify(loop_with(0.81), **JITTER).beta_star
    assert is_just_above(1 / certify(loop_with(0), 0.1, **JITTER).beta_star, at_nyquist(0, 1.1)[0] - 1)


@pytest.mark.parametrize("gain", [1e-6, 1e6])
def test_the_actuators_units_do_not_matter(gain, no_aliasing):
    loop = interconnect(gain * delay(1), 0.5 / gain, DT, injection="input", form="output_multiplicative")
    assert is_just_above(1 / certify(loop, **JITTER).beta_star, gain * (at_nyquist(0.5)[0] - 2))


def test_the_change_is_discounted(no_aliasing):
    growth, safety_filter = math.exp(0.25), AmplificationFilter(1.2, 1, 2 * DT)
    found = certify(loop_with(0), jitter=ETA * DT, filter=safety_filter)
    slope = (1 + growth) * (1.3 + 0.3 * growth)
    assert is_just_above(1 / found.beta_star, growth * ((1 + ETA * slope) ** 2 - 1))


@pytest.mark.parametrize("gain", [1e-6, 1e6])
def test_what_aliases_adds_to_both_errors(gain):
    """The strongest plant sets c, which is twice its gain. A command changes by at most twice its size."""
    keys = {"jitter": 1e-4 * DT, "filter": EnergyFilter(1)}
    loop, hz = loop_with(0, gain * delay(1)), np.linspace(0.1, 50, 500)
    assert is_just_above(1 / certify(loop, **keys).beta_star, 2e-4 * 2 * (F + 2) * gain)
    keys["jitter"] = 1e-3 * DT
    unit = Measured(hz, 1.01 * gain * np.exp(-2j * np.pi * hz * DT))
    found = certify(loop, true_plants=[1.01 * gain * delay(1)], measured=[unit], **keys)
    for limit in (found.beta_star, found.measured[0].beta_limit):
        assert is_just_above(1 / limit, (0.01 + 2e-3 * 2 * (F + 2) * 1.01) * gain)


@pytest.mark.parametrize("form", ["additive", "input_multiplicative"])
def test_what_aliases_grows_with_delta(form):
    """For a plant of gain 1, either Δ can make it 1.5."""
    found = certify(loop_with(0, form=form, weight=5), 0.1, jitter=1e-3 * DT, filter=EnergyFilter(1))
    assert is_just_above(1 / found.beta_star - 0.5, 2e-3 * 2 * (F + 2) * 1.5)


def test_references_are_read_with_jitter_too(no_aliasing):
    plant = control.ss(0, 1, [[0.001], [3]], [[0], [0]], DT)
    loop = loop_with(0, plant, channels=Channels(sensors=[1], references=[2]), structure="feedforward")
    assert is_just_above(1 / certify(loop, **JITTER).beta_star, at_nyquist(0, 3)[0] - 3)


def unlike_its_model(structure, injection, scale=1.0):
    """Return a loop with two sensors, a reference and two actuators, and a plant with a further mode, at 38 Hz."""
    rng = np.random.default_rng(0)
    A = block_diag(0.8, 0.6, 0.85 * expm([[0, 2.4], [-2.4, 0]]))
    B, C = 0.3 * rng.normal(size=(4, 2)), scale * rng.normal(size=(3, 4))
    model, true = (control.ss(A, B, C * kept, 0, DT) for kept in ([[1, 1, 0, 0]] * 2 + [[0] * 4], 1))
    wiring = {"channels": Channels(sensors=[1, 2], references=[3]), "structure": structure, "injection": injection}
    with warnings.catch_warnings(action="ignore"):
        return interconnect(model, np.array([[0.2, 0.1], [0, -0.15]]) / scale, **wiring), true


def measured_as(plant):
    hz = np.linspace(0.05, 50, 1000)
    return Measured(hz, np.moveaxis(plant(np.exp(2j * np.pi * hz * DT)), -1, 0))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("structure", "injection", "scale"),
    [("feedforward", "input", 1e3), ("hybrid", "reference", 1e-3), ("feedback", "input", 1)],
)
def test_a_measured_unit_has_its_own_paths_of_jitter(structure, injection, scale):
    """Its limit is then the one that is proved for the same plant, by another method."""
    loop, true = unlike_its_model(structure, injection, scale)
    for safety_filter in (EnergyFilter(control.tf([1, -0.5], [1, 0], DT)), AmplificationFilter(1.2, 1, 1e3)):
        keys = {"filter": safety_filter, "jitter": ETA * DT}
        checked = certify(loop, measured=[measured_as(true)], **keys).measured[0].beta_limit
        proved = certify(loop, true_plants=[true], **keys).beta_star
        assert checked == pytest.approx(proved, rel=0.02)  # the proof's slack
        assert 0 < checked < 0.8 * certify(loop, true_plants=[true], filter=safety_filter).beta_star


def test_the_noise_of_a_unit_counts_in_its_jitter_too():
    """A radius of 0.1 around a gain of 1 holds a gain of 1.1."""
    hz = np.linspace(0.1, 50, 500)
    unit = Measured(hz, np.exp(-2j * np.pi * hz * DT), variance=np.full(500, 0.1**2 / math.log(500 / 0.01)))
    found = certify(loop_with(0), true_plants=[1.1 * delay(1)], **JITTER).beta_star
    assert certify(loop_with(0), measured=[unit], **JITTER).measured[0].beta_limit == pytest.approx(found, rel=0.005)


@pytest.mark.parametrize("safety_filter", [PeakFilter(), EnergyFilter(1)])
def test_rounding_adds_half_a_step_through_the_plant_and_through_the_filter(safety_filter):
    """The estimator is told of e, so only the plant's error of 0.25 lets it reach the filter."""
    keys = {"true_plants": [1.25 * delay(1)], "filter": safety_filter}
    found = certify(loop_with(0), actuator=Actuator(step=0.2), **keys)
    assert is_just_above(found.quantisation_bound(2), 0.1 * 1.25 / (1 - 2 * 0.25))
    assert found.quantisation_bound(5) == math.inf and found.beta_star == certify(loop_with(0), **keys).beta_star
    with_delta = certify(loop_with(0, 3 * delay(1)), 0.1, actuator=Actuator(step=0.2), filter=safety_filter)
    assert is_just_above(with_delta.quantisation_bound(5), 0.1 * 3.1 / (1 - 5 * 0.1))
    assert certify(loop_with(0), actuator=Actuator(1), **keys).quantisation_bound(2) == 0


def test_rounding_under_the_amplification_filter():
    keys = {"true_plants": [0.5 * delay(1)], "filter": AmplificationFilter(3, 1), "actuator": Actuator(step=2)}
    Gamma = 3 / math.sqrt(1 - 0.5**2)
    assert is_just_above(certify(loop_with(0), **keys).quantisation_bound(1), Gamma * 0.5 + 1)


def test_the_steps_of_several_actuators_add_up_as_a_vector():
    loop = loop_with(0, control.ss(0, [[1, 1]], 1, [[0, 0]], DT))
    assert is_just_above(certify(loop, actuator=Actuator(step=2), filter=EnergyFilter(1)).quantisation_bound(0), 2)


@pytest.mark.parametrize(("safety_filter", "size"), [(PeakFilter(), 1), (EnergyFilter(1), 2)])
def test_oscillators_count_as_references_of_amplitude_one(safety_filter, size):
    found = certify(loop_with(0), true_plants=[1.25 * delay(1)], filter=safety_filter)
    assert is_just_above(found.orders_bound(2, orders=4), size * 2 * 1.25 / (1 - 2 * 0.25))
    assert found.orders_bound(5, orders=4) == math.inf and found.orders_bound(2, orders=0) == 0


def test_the_amplification_filter_allows_oscillators_nothing():
    assert certify(loop_with(0), filter=AmplificationFilter(1.2, 1)).orders_bound(2, orders=4) == 0


def test_a_sensors_rounding_passes_through_the_loop_and_is_then_taken_off_the_reading():
    plant = control.ss(0, [[1, 0.01]], 1, [[0, 0]], DT)
    loop = loop_with(0.5, plant, channels=Channels(disturbances=[2]))
    assert is_just_above(certify(loop, sensor=Sensor(2)).quantisation_bound(0), 2 + 1)
