"""The proof under jitter, against the exact effect of the worst timing that a search finds on a continuous plant."""

from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from afdr_core import EnergyFilter, InputError, as_system, certify, interconnect
from pipeline import load_study

STEPS = 60  # of one second each
s = control.tf("s")


def lag(pole):
    return pole / (s + pole)


def mode(angle, damping):
    return angle**2 / (s**2 + 2 * damping * angle * s + angle**2)


def proved_gain(plant, delay, jitter):
    """Return the bound on the gain from a command to the error that the jitter makes of it."""
    loop = interconnect(as_system(plant, 1.0, delay=delay), 0, injection="input")
    return 1 / certify(loop, filter=EnergyFilter(1), jitter=jitter).beta_star


def worst_gain(plant, delay, jitter):
    """Each reading sums the step responses to all changes of the command. Move the two kinds of instant in turn."""
    plant, steps = control.ss(plant), np.arange(STEPS)
    poles, vectors = np.linalg.eig(plant.A)
    weights = (plant.C @ vectors).ravel() * np.linalg.solve(vectors, plant.B).ravel() / poles
    change, ends = np.eye(STEPS) - np.eye(STEPS, k=-1), np.array([-jitter, jitter])

    def step_responses(readings, commands):
        elapsed = np.subtract.outer(steps + readings, steps + commands) - delay
        return (np.expm1(np.maximum(elapsed, 0)[..., None] * poles) @ weights).real

    on_time, largest = step_responses(0, 0), 0.0
    for readings, commands in (ends, ends[::-1], np.random.default_rng(0).choice(ends, (2, STEPS))):
        for _ in range(4):
            left, gains, right = np.linalg.svd((step_responses(readings, commands) - on_time) @ change)
            largest, y, b = max(largest, gains[0]), left[:, 0], change @ right[0]
            readings = ends[np.argmax([y * (step_responses(each, commands) @ b) for each in ends], axis=0)]
            commands = ends[np.argmax([b * (y @ step_responses(readings, each)) for each in ends], axis=0)]
    return largest


@pytest.mark.parametrize(
    ("plant", "delay"),
    [(lag(2), 1), (mode(2.5, 0.05), 1), (mode(3, 0.05), 0.5), (mode(0.5, 0.2), 1.3), (lag(0.2) * lag(50), 1)],
    ids=["fast lag", "fast mode", "mode near Nyquist", "slow mode", "fast amplifier"],
)
def test_the_bound_covers_the_true_slope(plant, delay):
    """The first three are much steeper at the samples than they are on average over a step."""
    assert 0.25 < worst_gain(plant, delay, 0.01) / proved_gain(plant, delay, 0.01) < 1


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_random_plant_is_covered_or_refused(seed):
    rng = np.random.default_rng(seed)
    first, second = lag(0.1 * 300 ** rng.random()), mode(rng.uniform(0.2, 3.1), rng.uniform(0.05, 0.9))
    plant = [first, second, first * second, first + rng.normal() * second][rng.integers(4)]
    timing = rng.choice([1, rng.uniform(1, 2)]), rng.choice([0.002, 0.05, 0.25])
    try:
        bound = proved_gain(plant, *timing)
    except InputError as error:
        assume("too fast between samples" not in str(error))
        raise
    assert worst_gain(plant, *timing) < bound


def test_a_plant_that_jumps_at_a_sample_is_refused_but_not_one_that_jumps_between_them():
    with pytest.raises(InputError, match=r"jitter: cannot be proved on this plant, whose pole at 3\.183 Hz"):
        proved_gain(lag(20), 1, 0.01)
    unchecked = control.c2d(lag(20), 1)
    assert worst_gain(lag(20), 1, 0.01) > proved_gain(unchecked, 1, 0.01)
    assert worst_gain(lag(20), 1.5, 0.01) < proved_gain(lag(20), 1.5, 0.01)


STUDY = """
dt: 0.001
controller: 0
injection: input
filter: {kind: energy, weight: 1}
disturbance: {noise_std: 1}
simulation: {duration: 1, switch_on: 0.5}
learner: {kind: rls, taps: 2}
sweep: {beta: [1], delta: [0], samples: 1}
"""


def study_of(plant, more="", jitter=5e-5):
    Path("study.yaml").write_text(f"{STUDY}plant: {plant}\njitter: {jitter}\n{more}")
    return load_study("study.yaml")


FAST_MODE = "continuous: {modes: [{hz: 980, damping: 0.002, gain: 3.8e7}]}"


@pytest.mark.parametrize(
    "plant",
    [f"{{{FAST_MODE}, delay: 1e-4}}", f"{{series: [{{{FAST_MODE}}}, {{discrete: {{impulse: [0, 1]}}}}]}}"],
    ids=["alone", "in series"],
)
def test_a_mode_that_aliases_is_refused(plant):
    with pytest.raises(InputError, match=r"jitter: cannot be proved on a plant with a mode at 980 Hz"):
        study_of(plant)


def test_the_true_plants_are_checked_too():
    loop = interconnect(lag(1), 0, 1.0, injection="input")
    for plant, problem in [(mode(6, 0.01), "above the Nyquist frequency"), (lag(20), "too fast between samples")]:
        with pytest.raises(InputError, match=problem):
            certify(loop, true_plants=[plant], filter=EnergyFilter(1), jitter=0.01)


ACCELEROMETER = "continuous: {num: [1, 0, 0], den: [1, 60, 15791]}"


@pytest.mark.parametrize(
    "plant",
    [f"{{{ACCELEROMETER}, delay: 0.001}}", f"{{series: [{{{ACCELEROMETER}}}, {{discrete: {{impulse: [0, 1]}}}}]}}"],
)
def test_feedthrough_behind_a_sample_of_delay_is_refused(plant):
    with pytest.raises(InputError, match="whose feedthrough moves its output too fast"):
        study_of(plant)


def test_a_digital_filter_may_have_feedthrough_but_smooths_nothing():
    lead, lowpass = (f"{{continuous: {{num: {num}, den: [1, 900]}}, method: tustin}}" for num in ([1, 90], [900]))
    held = "{continuous: 2}, {continuous: {num: [100], den: [1, 100]}}"
    assert study_of(f"{{series: [{lead}, {held}]}}").certify()[0].beta_star > 0
    with pytest.raises(InputError, match="whose feedthrough moves its output too fast"):
        study_of(f"{{series: [{lowpass}, {{{ACCELEROMETER}, delay: 0.001}}]}}")


def test_a_weighted_delta_raises_what_aliases():
    """Half a sample of delay hides the model's gain at the Nyquist frequency, where this Δ multiplies it by 17."""
    taps = np.array([1, -4, 6, -4, 1])
    wiring = {"form": "input_multiplicative", "weight": control.tf(taps, [1, 0, 0, 0, 0], 1), "injection": "input"}
    loop = interconnect(as_system(lag(0.3), 1.0, delay=1.5), 0, **wiring)
    found = certify(loop, 1, filter=EnergyFilter(), jitter=0.02)
    z = np.exp(1j * np.linspace(0.01, np.pi, 300))
    model, early = (as_system(lag(0.3), 1.0, delay=each).to_control()(z) for each in (1.5, 1.46))
    error = early * (1 - np.polyval(taps, z) / z**5) - model
    assert 0.2 < found.beta_star * np.abs(error / found.weight.to_control()(z)).max() < 1


@pytest.mark.parametrize(
    ("plant", "ends", "problem"),
    [
        ("{continuous: {num: [6e4], den: [1, 6e4]}, delay: p}", [5e-4, 1.45e-3], "too fast between samples"),
        ("{continuous: {modes: [{hz: p, damping: 0.3, gain: 1e6}]}}", [100, 530], "above the Nyquist frequency"),
    ],
)
def test_a_whole_box_is_checked_beyond_its_draws(plant, ends, problem):
    """In the first, the harm is done inside the box, where the delay is a whole sample."""
    box = f"parameters: {{p: {{nominal: {ends[0]}, range: {ends}}}}}\ntrue_plants: {{draws: 1, whole_box: WHOLE}}"
    study_of(plant, box.replace("WHOLE", "false"), jitter=1e-6)
    with pytest.raises(InputError, match=problem):
        study_of(plant, box.replace("WHOLE", "true"), jitter=1e-6)
