"""Delay lines, repeated poles and many modes, against polynomial arithmetic and dense matrices."""

import tracemalloc

import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from afdr_core import (
    NLMS,
    RLS,
    Disturbance,
    EnergyFilter,
    InputError,
    Rational,
    System,
    Tone,
    as_system,
    certify,
    induced_norm,
    interconnect,
)
from afdr_core.heuristics.poles import spectral_radius
from afdr_core.model.interconnection import loop_of
from afdr_core.simulation.frozen_loop import encircles, inner_radius
from afdr_core.simulation.kernel.forms import ChainedForm, forms_of
from afdr_core.simulation.plain_loop import PlainSimulator
from afdr_core.systems.conversion import from_entries
from afdr_core.systems.responses import respond, response_on_grid
from afdr_core.trusted import stability
from afdr_core.trusted.balls import Ball
from afdr_core.trusted.delay_lines import powers_through_delay_lines
from afdr_core.trusted.realisation import flexible_mode, from_impulse, from_roots
from afdr_core.trusted.stability import power_sums
from afdr_core.trusted.state_space import enclosure, parallel, state_matrix
from pipeline import Study
from tests.support import room

DT = 0.01
LAG = np.array([0.05, 0]), np.array([1, -0.9])  # a controller with a state and feedthrough


def transposed(system):
    return System(system.A.T, system.C.T, system.B.T, system.D.T, system.dt)


def closed_loop(taps, num, den):
    """Return the numerators of S and KS, and their denominator, in powers of 1/z."""
    return den, num, np.pad(den, (0, len(taps) - 1)) + np.convolve(num, taps)


def impulse(num, den, lags=2**17):
    return scipy.signal.lfilter(num, den, np.eye(1, lags)[0])


FORMS = {
    "impulse": lambda taps: from_impulse(taps, DT),
    "polynomials": lambda taps: control.tf(taps, np.eye(1, len(taps))[0], DT),
    "matrices, fed all along": lambda taps: transposed(from_impulse(taps, DT)),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_certificate_of_a_long_path_in_a_loop(form):
    taps, delta = room(600), 0.01
    S, KS, den = closed_loop(taps, *LAG)
    S, KS = impulse(S, den), impulse(KS, den)
    found = certify(interconnect(FORMS[form](taps), control.tf(*LAG, DT)), delta)
    margin = 1 - delta * np.abs(KS).sum()
    exact = margin / (delta * np.abs(S).sum() * np.abs(KS).sum())
    exact_lti = margin / (delta * np.abs(scipy.signal.fftconvolve(S, KS)).sum())
    assert exact * (1 - 1e-8) < found.beta_star < exact
    assert exact_lti * (1 - 1e-6) < found.beta_star_lti < exact_lti


def test_the_energy_certificate_of_two_long_paths():
    model, plant = room(300), room(300) + 0.1 * room(300, seed=1)
    exact = 1 / np.abs(np.fft.rfft(plant - model, 2**20)).max()
    loop = interconnect(from_impulse(model, DT), 0, injection="input")
    found = certify(loop, true_plants=[from_impulse(plant, DT)], filter=EnergyFilter(1))
    assert 0.99 * exact < found.beta_star < exact


def test_the_energy_certificate_sees_a_comb_that_no_coarse_grid_does():
    comb = np.cos(1.2345 * np.arange(1000)) / 500 * (np.arange(1000) > 0)
    exact = 1 / np.abs(np.fft.rfft(comb, 2**22)).max()
    loop = interconnect(from_impulse([0, 1], DT), 0, injection="input")
    found = certify(loop, true_plants=[from_impulse(comb + np.eye(1, 1000, 1)[0], DT)], filter=EnergyFilter(1))
    assert 0.99 * exact < found.beta_star < exact


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0.97, 0.995, 1.005, 1.03]))
def test_the_proof_through_lines_never_accepts_an_unstable_loop(seed, share):
    taps = room(220, seed)
    response = np.fft.rfft(taps, 2**16)
    crossings = response.real[1:][np.diff(np.sign(response.imag)) != 0]
    A = state_matrix(path := from_impulse(taps, DT)).toarray() - share / -crossings.min() * path.B @ path.C
    is_stable = np.abs(np.linalg.eigvals(A)).max() < 1
    assert is_stable == (share < 1)
    assert (powers_through_delay_lines(Ball(A, 0 * A).sparse()) is not None) == is_stable


def test_the_bound_on_the_powers_holds_for_the_whole_ball():
    A = enclosure(interconnect(from_impulse(room(230), DT), control.tf(*LAG, DT)).path("r", "y")).A
    wide, n = Ball(A.mid, 1e-7 * abs(A.mid)), len(A)
    total, power, inside = np.zeros((n, n)), np.eye(n), A.mid * (1 + 1e-7)
    for _ in range(2000):
        total, power = total + np.abs(power), inside @ power
    assert (total <= np.eye(n) @ stability.power_sums(wide)).all()
    assert stability.power_sums(Ball(A.mid, 0.02 * abs(A.mid))) is None  # the ball holds an unstable matrix
    assert np.abs(np.linalg.eigvals(1.02 * A.mid.toarray())).max() > 1


def test_a_delay_in_a_loop_is_refused_just_above_a_gain_of_one():
    delay = as_system(1.0, DT, delay=2000 * DT)
    assert induced_norm(interconnect(delay, 0.3).path("d", "y")).upper == pytest.approx(1 / 0.7, rel=1e-9)
    with pytest.raises(InputError, match=r"cannot be shown to be stable.*factor of about 1\.0005"):
        interconnect(delay, 3.0)


def test_the_estimate_of_the_spectral_radius():
    A = state_matrix(interconnect(from_impulse(room(300), DT), 0.3).path("r", "y"))
    assert spectral_radius(A) == pytest.approx(np.abs(np.linalg.eigvals(A.toarray())).max(), abs=1e-4)


def test_memory_grows_only_with_the_length():
    tracemalloc.start()
    try:
        loop = interconnect(from_impulse(room(4096), DT), 0, injection="input")
        found = certify(loop, 0.1, true_plants=[from_impulse(1.5 * room(4096), DT)])
        forms_of(loop_of(loop))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.beta_star == pytest.approx(1 / (0.1 + 0.5 * np.abs(room(4096)).sum()), rel=1e-8)
    assert peak < 4096**2 * 8 / 4


@pytest.mark.parametrize("form", FORMS)
def test_responses(form):
    taps, z = room(300), np.exp(1j * np.linspace(0, np.pi, 50))
    integrating = np.array([0.002, 0]), np.array([1, -1.0])
    taps *= np.sign(taps.sum())
    S, _, den = closed_loop(taps, *integrating)
    found = interconnect(FORMS[form](taps), control.tf(*integrating, DT)).path("d", "y")
    assert response_on_grid(found, z).ravel() == pytest.approx(scipy.signal.freqz(S, den, np.angle(z))[1], abs=1e-9)
    assert respond(found, np.eye(2000, 1)).ravel() == pytest.approx(impulse(S, den, 2000), abs=1e-12)


def modes(count, damping=0.02):
    omegas = 2 * np.pi * np.linspace(3, 45, count)
    terms = [flexible_mode(w, damping, np.array([w**2 / count]), np.ones(1)) for w in omegas]
    return as_system(parallel(terms), DT)


def test_a_large_model_is_sampled_part_by_part():
    sampled, z = modes(150), np.exp(1j * np.linspace(0.1, 3, 7))
    each = [control.tf([w**2 / 150], [1, 0.04 * w, w**2]).sample(DT) for w in 2 * np.pi * np.linspace(3, 45, 150)]
    assert response_on_grid(sampled, z).ravel() == pytest.approx(sum(term(z) for term in each), rel=1e-9)


def test_the_norm_of_many_modes_is_tight():
    model = interconnect(modes(40), control.tf(*LAG, DT)).path("r", "y")
    found, summed = induced_norm(model), np.abs(respond(model, np.eye(20_000, 1))).sum()
    assert found.lower <= summed <= found.upper < (1 + 1e-8) * summed


def test_modes_that_only_look_stable_are_not_taken_for_stable():
    A = np.diag(np.linspace(0.1, 0.99, 60))
    A[-1, 0] = 1e4
    radius = np.zeros(A.shape)
    assert power_sums(Ball(A, radius)) is not None
    radius[0, -1] = 1e-6  # (1 - 0.1)(1 - 0.99) < 1e4 · 1e-6, so the ball holds a pole past z = 1
    assert power_sums(Ball(A, radius)) is None


def study(loop, learner, **changes):
    noise = Disturbance(tones=[Tone(1, hz=3)], noise_std=0.1)
    settings = {"duration": 7, "switch_on": 1, "samples": 2, "beta": [0.05, 30], "delta": [0, 0.05]}
    return Study(loop=loop, disturbance=noise, learner=learner, **settings | changes)._plan


def assert_the_kernel_is_the_plain_loop(plan):
    (learner,) = plan.learners.values()
    arguments = plan.sampler.draw(range(2)), learner, plan.grid.deltas, plan.grid.arms
    plain = PlainSimulator(type(plan.setup)(**vars(plan.setup) | {"loop": plan.loops[0]}))
    expected = pytest.approx(np.array(plain.sweep(*arguments)[:-1]), rel=1e-7, nan_ok=True)  # there is no z
    assert np.array(plan.simulators.sweep(*arguments)[:-1]) == expected


@pytest.mark.extended
@pytest.mark.parametrize("form", ["impulse", "matrices, fed all along"])
def test_the_kernel_with_a_long_path_in_a_loop(form):
    plan = study(interconnect(FORMS[form](room(230)), control.tf(*LAG, DT), injection="input"), NLMS(40))
    forms = forms_of(plan.loop)
    assert [len(form.paths) for form in (forms.inner.form, forms.outer.form, forms.T)] == [1, 1, 1]
    assert_the_kernel_is_the_plain_loop(plan)


@pytest.mark.extended
def test_the_kernel_with_a_matrix_of_paths_and_a_true_plant():
    def paths(seed):
        return from_entries([[from_impulse(room(30 + 9 * i, seed + i + 2 * j), DT) for j in (0, 1)] for i in (0, 1)])

    plan = study(interconnect(paths(0), 0, injection="input"), NLMS(5, effort=0.1), true_plants=[paths(9)], duration=3)
    assert_the_kernel_is_the_plain_loop(plan)


@pytest.mark.extended
def test_the_kernel_with_repeated_poles():
    plant = from_roots([], [0.6] * 40 + [0.5 + 0.3j, 0.5 - 0.3j] * 5, 0.4**40 * 0.34**5, DT)
    plan = study(interconnect(plant, 0, injection="input"), RLS(2), duration=4)
    assert isinstance(forms_of(plan.loop).T, ChainedForm)
    assert_the_kernel_is_the_plain_loop(plan)


def test_nyquists_test_agrees_with_the_eigenvalues():
    loop = interconnect(from_impulse(room(100), DT), 0.3)
    plan = study(loop, NLMS(2), uncertainty=Rational(placement="boundary"), delta=[0])
    family, shapes = plan.sampler.family, plan.sampler.draw(range(20)).shapes
    prover = plan.setup.safety_filter.sample_limits(plan.loop)
    by_poles = [inner_radius(loop.path("q", "u"), shapes.system(i, 3.5, DT)) >= 1 for i in range(20)]
    units = [family.responses(shapes.take([i]), 8 * prover.first_length) for i in range(20)]
    assert [encircles(prover.responses["uq"], unit._replace(values=3.5 * unit.values)) for unit in units] == by_poles
    assert 3 < sum(by_poles) < 17


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: from_impulse(np.ones(4098), DT), "the limit is 4,096"),
        (lambda: as_system(1.0, DT, delay=4097 * DT), "the limit of 4,096"),
        (lambda: as_system(control.tf([1], np.ones(503), DT)), "the limit is 500"),
        (lambda: as_system(System(0.5 * np.eye(1001), np.ones(1001), np.ones(1001), 0, DT)), "the limit is 1,000"),
        (lambda: NLMS(4097), "4,096"),
        (lambda: RLS(1025), "1,024"),
    ],
)
def test_limits(build, words):
    with pytest.raises(InputError, match=words):
        build()
