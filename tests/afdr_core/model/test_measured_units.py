"""What a measured response says about its unit: whether its inner loop is stable, and its data plausible."""

import warnings

import control
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from afdr_core import EnergyFilter, Measured, certify, interconnect
from tests.support import mimo_parts, s

DT, HZ = 0.01, np.arange(1, 2001) / 40


def sampled(system):
    return control.c2d(control.ss(system), DT)


def mirror(hz=15, damping=0.03, gain=1):
    omega = 2 * np.pi * hz
    return sampled(gain * omega**2 / (s**2 + 2 * damping * omega * s + omega**2))


def stage(hz=20, damping=0.02, gain=1, suspension=0):
    omega = 2 * np.pi * hz
    rigid = 1 / (s**2 + 0.1 * suspension * s + suspension**2)
    return sampled(gain * (rigid - 0.5 / (s**2 + 2 * damping * omega * s + omega**2)))


INTEGRATOR, PID = sampled(2 / s), control.c2d(control.ss(190 * (s + 2.5) * (s + 1) / (s * (s + 25))), DT, "tustin")
LOOPS = {mirror: interconnect(mirror(), INTEGRATOR), stage: interconnect(stage(), PID)}


def response_of(plant, hz=HZ):
    return np.moveaxis(plant(np.exp(2j * np.pi * DT * hz), squeeze=False), -1, 0)


def checked(loop, response, hz=HZ):
    """Return the unit's limit, and all that was said of it."""
    with warnings.catch_warnings(record=True, action="always") as said:
        (found,) = certify(loop, filter=EnergyFilter(1), measured=[Measured(hz, response)]).measured
    return found, " ".join(str(each.message) for each in said)


def largest_pole(plant, controller):
    return np.abs(control.feedback(plant, controller).poles()).max()


@settings(max_examples=60)
@given(
    rig=st.sampled_from([(mirror, INTEGRATOR), (stage, PID)]),
    hz=st.floats(10, 25),
    damping=st.floats(0.002, 0.05),
    gain=st.sampled_from([-1, 0.05, 0.7, 1, 1.5, 3, 8]),
    stride=st.sampled_from([1, 4, 20, 100]),
)
def test_a_verdict_is_never_against_the_poles(rig, hz, damping, gain, stride):
    make, controller = rig
    unit, lines = make(hz, damping, gain), HZ[stride - 1 :: stride]
    radius, (found, said) = largest_pole(unit, controller), checked(LOOPS[make], response_of(unit, lines), lines)
    assume(abs(radius - 1) > 1e-9)
    if found.inner_loop == "undecided":
        assert "too sparse" in said and found.beta_limit > 0
        assert stride > 1 or abs(radius - 1) < 2e-3 or gain < 0.1 or damping < 0.004
    elif gain > 0.1 or lines[0] < 0.1:  # else the unit crosses over below its data
        assert found.inner_loop == ("stable" if radius < 1 else "unstable")
        assert (found.beta_limit == 0) == (radius > 1) == ("does not stabilise" in said)


def test_a_resonance_between_two_frequencies_does_not_pass_for_stable():
    unit = mirror(damping=0.006)
    assert largest_pole(unit, INTEGRATOR) > 1
    assert checked(LOOPS[mirror], response_of(unit))[0].inner_loop == "unstable"
    for step in (0.5, 2, 5):
        hz = np.arange(step / 2, 50, step)
        assert checked(LOOPS[mirror], response_of(unit, hz), hz)[0].inner_loop != "stable"


@pytest.mark.parametrize("suspension", [0.05, 0.2, 1])
def test_a_suspension_that_the_model_lacks_is_not_taken_for_instability(suspension):
    unit = stage(suspension=suspension)
    assert largest_pole(unit, PID) < 1
    assert checked(LOOPS[stage], response_of(unit))[0].inner_loop != "unstable"


@pytest.mark.parametrize("gain", [1.2, 10, 30, 100, -30, -100])
def test_the_verdict_with_several_channels(gain):
    model, controller = mimo_parts(feedthrough=False)
    found, _ = checked(interconnect(model, controller), response_of(gain * model))
    poles = control.feedback(gain * model, controller).poles()
    # A real pole past 1 turns the phase below the first frequency, as a suspension would on a stable unit.
    has_real_pole = ((poles.imag == 0) & (poles.real > 1)).any()
    expected = ["stable"] if np.abs(poles).max() < 1 else ["unstable"] + ["undecided"] * int(has_real_pole)
    assert found.inner_loop in expected


UNIT = response_of(mirror(14.5, 0.04, 1.1))
GAIN, PHASE = np.abs(UNIT), np.unwrap(np.angle(UNIT), axis=0)


@pytest.mark.parametrize(
    ("response", "hz", "words"),
    [
        (-UNIT, HZ, "`scale: -1`"),
        (-1000 * UNIT, HZ, "`scale: -1`"),
        (UNIT.conj(), HZ, "a lag must be a negative phase"),
        (GAIN * np.exp(1j * np.radians(PHASE)), HZ, "in radians, but was read as degrees"),
        (GAIN * np.exp(1j * np.degrees(PHASE)), HZ, "in degrees but read as radians"),
        (10 ** (GAIN / 20) * np.exp(1j * PHASE), HZ, "linear, but was read as dB"),
        (UNIT.imag + 1j * UNIT.real, HZ, "parts seem to be swapped"),
        (UNIT, HZ / 2 / np.pi, "2π too low"),
        (response_of(mirror(3), HZ / 2 / np.pi), HZ, "2π too high"),
        (UNIT * 2 * np.pi, HZ, "near a power of 2π"),
        (UNIT * np.exp(-2j * np.pi * DT * HZ)[:, None, None], HZ, "every delay"),
    ],
)
def test_a_slip_is_named(response, hz, words):
    loop = interconnect(mirror(3), 0.01) if "too high" in words else LOOPS[mirror]
    assert words in checked(loop, response, hz)[1]


def test_slips_with_several_channels_are_named():
    model = control.ss(np.diag([0.5, 0.8]), [[1, 0.2], [0, 1]], [[1, 2], [0, 1]], 0, DT)
    loop, G = interconnect(model, 0, injection="input"), 1.1 * response_of(model)
    assert "outputs and inputs seem to be swapped" in checked(loop, G.swapaxes(1, 2))[1]
    assert "some of its outputs" in checked(loop, G * [[1], [-1]])[1]
    assert "some of its inputs" in checked(loop, G * [1, -1])[1]


@pytest.mark.parametrize("gain", [0.5, 1.1, 2])
def test_a_unit_that_sinks_into_its_noise_draws_no_warning(gain):
    noise = 1e-3 * np.random.default_rng(0).standard_normal((len(HZ), 1, 2)).view(complex)
    loop = interconnect(sampled(100 / (s * (s + 5) * (s + 5))), 0.3)
    found, said = checked(loop, gain * response_of(sampled(100 / (s * (s + 5) * (s + 5)))) + noise)
    assert (found.inner_loop, said) == ("stable", "")
