"""The energy filter's certificate, against dense grids and closed forms, and against learners that try to break it."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from afdr_core import (
    EnergyFilter,
    Interconnection,
    System,
    certify,
    induced_norm,
    interconnect,
    largest_delta,
    simulate,
)
from afdr_core.trusted.frequency_bounds import PoleApproximant
from tests.support import Scripted, as_control, mimo_parts, random_system, tones

seeds = st.integers(0, 10**6)
LEAD = control.tf([1, -0.8], [1, 0], 0.01)


def gain(system, angles):
    z = np.exp(1j * np.atleast_1d(angles))[:, None, None]
    return np.linalg.norm(
        system.C @ np.linalg.solve(z * np.eye(len(system.A)) - system.A, system.B) + system.D, 2, (1, 2)
    )


def supremum(function, near=()):
    """Search a dense grid, and more closely around the best point and each of the poles `near`."""
    grids = [np.linspace(0, np.pi, 2001)]
    grids += [abs(np.angle(pole)) + (1 - abs(pole)) * np.linspace(-5, 5, 201) for pole in near]
    angles = np.unique(np.concatenate(grids))
    best = np.argmax(function(angles))
    low, high = angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)]
    found = minimize_scalar(lambda t: -function(low + t * (high - low)).item(), bounds=(0, 1))
    return max(-found.fun, function(angles[best]).item())


def loop_with_error(error):
    """Return an M whose only path from r to ŵ is `error`."""
    error = control.ss(error)
    n = error.nstates
    B, C = np.hstack([np.zeros((n, 1)), error.B, np.zeros((n, 1))]), np.vstack([np.zeros((1, n)), error.C, error.C])
    M = System(error.A, B, C, [[0, 0, 0], [0, 0, 1], [0, 1, 1]], 0.01)
    return Interconnection(M, T_hat=1.0)


@pytest.mark.parametrize(
    ("weight", "delta", "expected"),
    [(1, 3e-4, 14.82103), (1, 3e-3, 0.894279), (LEAD, 3e-4, 14.84479), (LEAD, 3e-3, 1.102394)],
)
def test_the_papers_loop(paper, weight, delta, expected):
    beta_star = certify(paper, delta, filter=EnergyFilter(weight)).beta_star
    assert 0.997 * expected < beta_star < expected
    assert largest_delta(paper, beta_star, filter=EnergyFilter(weight)) == pytest.approx(delta, rel=0.004)


def test_the_edge_of_the_inner_test(paper):
    edge = 1 / supremum(lambda angles: gain(paper.path("q", "u"), angles))
    assert edge == pytest.approx(7.1076e-3, rel=1e-4)
    below, above = (certify(paper, share * edge, filter=EnergyFilter(1)) for share in (1 - 1e-4, 1 + 1e-9))
    assert (below.beta_star > 0, above.beta_star, above.certifies(0), above.rms_gain(0)) == (True, 0, False, np.inf)


def test_without_an_error_there_is_no_limit_and_a_time_varying_delta_has_no_proof(paper):
    assert certify(paper, 0, filter=EnergyFilter(), time_varying=True).beta_star == np.inf
    assert not certify(paper, 1e-9, filter=EnergyFilter(), time_varying=True).certifies(0)
    certificate = certify(paper, 1e-4, filter=EnergyFilter())
    assert (certificate.certifies(1), certificate.peak_gain(1), certificate.beta_star_lti) == (True, np.inf, None)


@pytest.mark.parametrize(("margin", "angle"), [(1e-3, 1), (1e-5, 1e-2), (1e-5, np.pi - 1e-3), (1e-7, 1.2345)])
def test_a_resonance_narrower_than_any_grid(margin, angle):
    """It barely shows beside a broad response, except within `margin` of its own frequency."""
    turn = (1 - margin) * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    error = control.ss(turn, [[1], [0]], [[6 * margin, 0]], 0, 0.01) + control.tf(0.5, [1, -0.3], 0.01)
    true = 1 / supremum(lambda angles: gain(error, angles), error.poles())
    assert true < 0.5
    assert 0.99 * true < certify(loop_with_error(error), filter=EnergyFilter(1)).beta_star <= true


@pytest.mark.parametrize("den", [np.poly([0.9] * 4), np.poly([0.99j, -0.99j] * 2).real, np.eye(61)[0]])
def test_repeated_poles_and_a_delay_line(den):
    error = control.ss(control.tf(np.random.default_rng(1).standard_normal(len(den) - 1), den, 0.01))
    true = 1 / supremum(lambda angles: gain(error, angles), error.poles()[:4])
    assert 0.99 * true < certify(loop_with_error(error), filter=EnergyFilter(1)).beta_star <= true


@given(seeds)
def test_no_response_leaves_its_bounds_between_two_frequencies(seed):
    rng = np.random.default_rng(seed)
    system = random_system(rng, rng.integers(1, 9), 1, 1, radius=1 - 10 ** rng.uniform(-4, -0.3))
    bounded, pole = PoleApproximant(System(system.A, system.B, system.C, system.D, 0.01)), max(system.poles(), key=abs)
    width = (1 - abs(pole)) * 10 ** rng.uniform(-3, -0.7)
    angles = abs(np.angle(pole)) + (1 - abs(pole)) * rng.normal() + np.linspace(0, width, 50)
    exact, (ends, error) = system(np.exp(1j * angles)), bounded.at(angles[[0, -1]])
    chord = np.linspace(ends[0].item(), ends[1].item(), 50)
    peak = supremum(lambda angles: gain(system, angles), system.poles())
    assert (
        np.abs(exact - chord).max()
        <= bounded.chord_error(angles[:1], angles[-1:]) * peak + error.max() + bounded.distance
    )


@settings(max_examples=12)
@given(seeds, st.sampled_from(["additive", "input_multiplicative", "output_multiplicative"]))
def test_mimo_plants_with_a_delta_on_top(seed, form):
    rng, (G, K) = np.random.default_rng(seed), mimo_parts(feedthrough=False)
    plant = G + random_system(rng, 2, 2, 3, radius=0.995, feedthrough=False, gain=1e-3)
    loop, own = (interconnect(each, K, form=form, injection="input") for each in (G, plant))
    delta = rng.uniform(0, 0.9) / own.n_q**0.5 / supremum(lambda angles: gain(own.path("q", "u"), angles))
    error, undo = as_control(own.T) - as_control(loop.T), control.ss(1 / LEAD)

    def bound(angles):
        uq, wq, ur = (gain(own.path(*path), angles) for path in ("qu", "qy", "ru"))
        size = delta * own.n_q**0.5
        return (gain(error, angles) + size * wq * ur / (1 - size * uq)) * gain(undo, angles)

    true = 1 / supremum(bound, np.linalg.eigvals(own.T.A))
    assert 0.99 * true < certify(loop, delta, true_plants=[plant], filter=EnergyFilter(LEAD)).beta_star <= true


def test_a_plant_that_is_not_stabilised_has_no_limit_to_offer():
    loop = interconnect(control.tf(0.5, [1, -0.5], 0.01), 1.0)
    plants = {"good": control.tf(0.6, [1, -0.5], 0.01), "bad": control.tf(1.6, [1, -0.5], 0.01)}
    certificate = certify(loop, true_plants=plants, filter=EnergyFilter())
    assert (certificate.beta_star, certificate.plants["bad"]) == (0, 0)
    assert certificate.plants["good"] == pytest.approx(1, rel=0.05)


@settings(max_examples=6)
@given(seeds)
def test_a_hostile_learner_stays_within_the_rms_bound(seed):
    rng, (G, K) = np.random.default_rng(seed), mimo_parts(feedthrough=False)
    loop, plant = interconnect(G, K, injection="input"), G + random_system(rng, 2, 2, 3, feedthrough=False, gain=0.1)
    delta = random_system(rng, 2, 2, 3, feedthrough=False)
    delta *= 0.05 / induced_norm(delta).upper
    certificate = certify(loop, 0.05, true_plants=[plant], filter=EnergyFilter())
    beta, d = rng.uniform(0.3, 0.99) * certificate.beta_star, tones(300, 2, seed)
    thetas = 1e6 * rng.standard_normal((rng.choice([1, 300]), 3, 2)).repeat(300, axis=0)
    design = {"beta": beta, "filter": EnergyFilter(certificate.weight), "divergence_ratio": 1e300}
    y = simulate(loop, Scripted(thetas), d, true_plant=plant, uncertainty=delta, **design).y
    assert (np.cumsum(y**2) <= certificate.rms_gain(beta) ** 2 * np.cumsum((d**2).sum(axis=1)).repeat(2)).all()


def test_the_limit_and_the_bound_are_sharp():
    """The error is one sample of delay, so a constant Θ of the right sign spends all its energy against the loop."""
    loop, safety_filter = loop_with_error(control.tf(0.5, [1, 0], 0.01)), EnergyFilter(2.0)
    certificate = certify(loop, filter=safety_filter)
    assert certificate.beta_star == pytest.approx(4, rel=0.003)
    below, above = (
        simulate(
            loop,
            Scripted(np.full((3000, 1, 1), 1e9)),
            np.ones(3000),
            beta=beta,
            filter=safety_filter,
            divergence_ratio=1e6,
        )
        for beta in (3.6, 4.04)
    )
    assert above.diverged
    assert 0.9 * certificate.rms_gain(3.6) < below.rms < certificate.rms_gain(3.6)
