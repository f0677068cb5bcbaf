"""Each term of the amplification filter's proof has a case here that is wrong without it."""

import math
from fractions import Fraction

import control
import numpy as np
import pytest

from afdr_core import AmplificationFilter, Channels, Interconnection, Limiter, certify, interconnect
from afdr_core.controller.filters import amplification_filter
from afdr_core.controller.filters.amplification_filter import both_paths
from afdr_core.systems.conversion import as_system
from afdr_core.trusted.amplification_certificate import AmplificationProof, amplification, factor_gain, growth_for
from afdr_core.trusted.balls import Ball, as_ball
from afdr_core.trusted.state_space import static_gain
from pipeline import load_study
from tests.rigs import delay
from tests.support import as_control, response, running_rms

DT, MEMORY = 0.01, 0.1
RHO = math.exp(-DT / MEMORY)
FILTER = AmplificationFilter(1.2, 1, MEMORY)


def open_loop(model, **wiring):
    return interconnect(model, 0, DT, injection="input", **wiring)


def test_an_error_that_comes_late_counts_for_more():
    """The running norm of a signal that is delayed by k steps can be ρ^(-k/2) times its own."""
    late = RHO**-5
    loop = open_loop(delay(1))
    assert 0.99 < 0.1 * late * certify(loop, true_plants=[delay(1) + delay(10, 0.1)], filter=FILTER).beta_star <= 1
    for weight in ("weight", "input_weight"):
        assert (
            0.99 < 0.1 * late * certify(open_loop(delay(1), **{weight: delay(10)}), 0.1, filter=FILTER).beta_star <= 1
        )
    weighted = AmplificationFilter(1.2, control.tf([1, -0.5], [1, 0], DT), MEMORY)
    peak = RHO**-0.5 / (1 - 0.5 * RHO**-0.5)
    assert 0.99 < 0.1 * peak * certify(loop, true_plants=[delay(1, 1.1)], filter=weighted).beta_star <= 1
    own = Interconnection(as_control(open_loop(delay(1), weight=delay(10)).M))
    assert 0.99 < 0.1 * late * certify(own, 0.1, filter=FILTER).beta_star <= 1


def test_the_controller_is_discounted_too():
    """Δ sees S = 1/(1 + 0.4 z⁻¹⁰) twice, and K once."""
    loop, gain = interconnect(delay(1), delay(9, 0.4), injection="input"), 0.4 * RHO**-5
    exact = 1e-6 / (1 - gain) ** 2
    assert 0.99 < exact * certify(loop, 1e-6, filter=FILTER).beta_star <= 1


def test_the_box_is_discounted_too(tmp_path):
    (tmp_path / "box.yaml").write_text(
        """
        dt: 0.01
        parameters: {echo: {nominal: 0.0, range: [-0.1, 0.05]}}
        plant: {discrete: {num: [1, 0, 0, 0, echo], den: [1, 0, 0, 0, 0, 0]}}
        true_plants: {draws: 1, whole_box: true}
        controller: 0
        injection: input
        filter: {kind: amplification, gamma: 1.2, weight: 1, memory: 0.1}
        disturbance: {noise_std: 1}
        simulation: {duration: 1, switch_on: 0.5}
        learner: {kind: rls, taps: 1}
        sweep: {beta: [1], samples: 1}
        """
    )
    (found,) = load_study(tmp_path / "box.yaml").certify()
    assert found.whole_box and 0.99 < 0.1 * RHO**-2.5 * found.beta_star <= 1


@pytest.mark.filterwarnings("ignore:channels")
def test_the_error_is_that_of_the_sensors_even_in_feedforward():
    def rig(gain):
        return control.ss(np.zeros((2, 2)), np.eye(2), [[1, gain], [1, 0]], 0, DT)

    loop = open_loop(rig(1), channels=Channels(disturbances=[1], references=[2]), structure="feedforward")
    assert certify(loop, true_plants=[rig(1.5)], filter=FILTER).beta_star < 2


def test_the_circle_and_the_bound_are_rounded_safely():
    rng = np.random.default_rng(0)
    for rho in rng.uniform(0.5, 1, 200):
        assert Fraction(growth_for(rho)) ** 2 * Fraction(rho) >= 1
    for gamma, limit, gap in zip(1 + rng.random(400), rng.random(400), 10 ** rng.uniform(-14, 0, 400), strict=True):
        beta = limit * (1 - gap)
        margin = 1 - (Fraction(beta) / Fraction(limit)) ** 2
        assert Fraction(amplification(gamma, beta, limit)) ** 2 * margin >= Fraction(gamma) ** 2
    assert amplification(1.2, 2, 2) == amplification(1.2, 0, 0) == math.inf


def test_the_rms_gain_is_the_bound_times_the_worst_baseline():
    proof = AmplificationProof(np.array([[0.5, 9, 9, 2], [0.25, 9, 9, 3]]), gamma=1.2)
    assert 1 <= proof.output_gain(1.2) / (1.5 * 3) < 1 + 1e-8


def test_the_gain_of_a_factor_holds_for_every_number_in_its_balls():
    """For T̂ = z⁻¹, W = 1 and V = G (1 + F z⁻¹), the gain is largest at z = ±√ρ."""
    paths, growth = both_paths(as_system(delay(1)), static_gain(1.0, DT)), growth_for(RHO)
    for F, F_radius, G, G_radius in [(0.3, 0, 2, 0), (0.3, 0.01, 2, 0), (0.3, 0, 2, 0.02)]:
        balls = (
            Ball(np.array([[mid]], float), np.array([[radius]], float))
            for mid, radius in [(F, F_radius), (G, G_radius)]
        )
        exact = math.hypot(3 * growth, 1) / ((G - G_radius) * (1 - (F + F_radius) * growth))
        assert 1 <= factor_gain(paths, *balls, 3, growth) / exact < 1.05
    assert factor_gain(paths, as_ball([[0.97]]), as_ball([[1.0]]), 3, growth) == math.inf  # V⁻¹ is too slow


def worst_excess(T, commands, estimates, active=None, beta=2.0):
    """Return the largest ratio of the two sides of the filter's inequality."""
    limiter, r = Limiter(open_loop(T), beta, filter=FILTER), []
    for k, (wanted, w_hat) in enumerate(zip(commands, estimates, strict=True)):
        effect = -limiter.estimate(0)
        r.append(limiter.limit(w_hat + effect, wanted, active=active is None or active[k]))
    w_hat = np.array(estimates)[:, None]
    of_y, of_r, of_w = (running_rms(each, RHO) ** 2 for each in (w_hat + response(T, r), r, w_hat))
    return ((of_y / 1.2**2 + of_r / beta**2) / of_w).max()


@pytest.mark.parametrize("wanted", [1e3, -1e3, 0.3])
def test_the_rule_spends_no_more_than_it_has(wanted):
    k = np.arange(200)
    commands, estimates = np.where(k % 50 > 30, wanted, 0), np.where(k < 120, 1.0, 1e-3)
    assert worst_excess(delay(1), commands, estimates) <= 1
    assert worst_excess(delay(1), np.full(200, wanted), estimates) <= 1


def test_switching_off_costs_nothing():
    """This path rings if a steady command stops at once."""
    T, k = control.tf([1, -1.8, 0.81], [1, 0, 0, 0], DT), np.arange(200)
    assert worst_excess(T, np.minimum(0.05 * k, 1e3), np.ones(200), active=k < 150, beta=20) <= 1


def test_a_wrong_factor_is_charged_for(monkeypatch):
    def too_small(*system, own=amplification_filter.outer_factor):
        F, G = own(*system)
        return F, 0.7 * G

    monkeypatch.setattr(amplification_filter, "outer_factor", too_small)
    assert 0.98 < worst_excess(delay(1), np.full(200, 1e3), np.ones(200)) <= 1
