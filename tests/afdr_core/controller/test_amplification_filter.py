"""The amplification filter's rule and its factor, and the filter alone behind a learner of the user's."""

import math
import re

import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from afdr_core import (
    NLMS,
    RLS,
    AmplificationFilter,
    EnergyFilter,
    InputError,
    Interconnection,
    Limiter,
    Measured,
    PeakFilter,
    SafeController,
    certify,
    interconnect,
    simulate,
)
from afdr_core.heuristics.spectral_factor import outer_factor
from afdr_core.trusted.realisation import from_impulse
from tests.rigs import CHANNELS, delay, rig_parts
from tests.support import as_control, random_system, response, room, running_rms, tones

DT = 0.01
LEAD = control.tf([1, -0.6], [1, 0.2], DT)


def open_loop(model):
    return interconnect(model, 0, DT, injection="input")


class Asking:
    """A learner whose commands are the given ones, if the estimates are not 0."""

    taps = 1

    def __init__(self, commands, estimates):
        self.thetas = commands[:, :, None] * estimates[:, None] / np.sum(estimates**2, axis=1)[:, None, None]

    def start(self, shape, beta):
        script = iter(self.thetas)
        return lambda regressors, w_hat: next(script)


@given(st.integers(0, 10**6), st.booleans())
def test_the_inequality_holds_at_every_step_for_hostile_commands(seed, has_feedthrough):
    """The commands save up, burst and fail, and the filter is switched off and loses samples."""
    rng, steps = np.random.default_rng(seed), 240
    n_y, n_r = map(int, rng.integers(1, 4, size=2))
    T, W = random_system(rng, 3, n_y, n_r, feedthrough=has_feedthrough), rng.uniform(0.1, 3) * LEAD
    gamma, beta, memory = 1 + 10 ** rng.uniform(-2, 0.5), 10 ** rng.uniform(-1, 1.5), DT * rng.uniform(5, 300)
    w_hat = tones(steps, n_y, seed) * rng.choice([1, 1e-3], steps // 20).repeat(20)[:, None]
    sizes = rng.choice([0, 0.1, 1e6, np.nan], steps // 10).repeat(10)[:, None]
    learner = Asking(sizes * tones(steps, n_r, seed + 1), w_hat)
    controller = SafeController(open_loop(T), learner, beta, filter=AmplificationFilter(gamma, W, memory))
    r = []
    for estimate, state in zip(w_hat, rng.choice(3, steps // 4, p=[0.1, 0.1, 0.8]).repeat(4), strict=True):
        controller.step_from_estimate(estimate, active=state == 2) if state else controller.step_without_measurement()
        r.append(controller.command)
    y, v = w_hat + response(T, r), np.hstack([response(W, each[:, None]) for each in np.transpose(r)])
    of_y, of_v, of_w = (running_rms(each, math.exp(-DT / memory)) ** 2 for each in (y, v, w_hat))
    assert (of_y / gamma**2 + of_v / beta**2 <= of_w).all()


def test_for_a_pure_delay_the_first_command_has_its_closed_form():
    gamma, beta, rho = 1.3, 2.0, math.exp(-1 / 20)
    limiter = Limiter(open_loop(delay(1)), beta, filter=AmplificationFilter(gamma, 1, memory=20 * DT))
    a = math.sqrt(gamma**2 - 1)
    V = math.sqrt(gamma**2 / a**2 / rho + gamma**2 / beta**2)
    assert 0.995 < limiter.limit(0.7, 1e9).item() / (a * 0.7 / V) < 1


@pytest.mark.parametrize("seed", range(4))
def test_the_factor_solves_the_riccati_equation(seed):
    A, B, C, D = control.ssdata(random_system(np.random.default_rng(seed), 6, 4, 2, radius=0.98))
    P = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, np.eye(6), C.T @ D)  # SciPy 1.16 takes a lone s for e
    F, G = outer_factor(A, B, C, D)
    assert pytest.approx(D.T @ D + B.T @ P @ B, rel=1e-8) == G.T @ G
    assert pytest.approx(D.T @ C + B.T @ P @ A, rel=1e-7, abs=1e-7) == G.T @ G @ F


def test_a_command_that_cancels_the_disturbance_passes_unchanged():
    loop, d = open_loop(delay(2) * LEAD), tones(600, 1)
    learner, chosen = RLS(6, initial_covariance=0.01), AmplificationFilter(1.3, 0.1)
    filtered, free = (simulate(loop, learner, d, beta=beta, switch_on=1, filter=chosen) for beta in (1, np.inf))
    assert np.array_equal(filtered.r, free.r) and filtered.std_settled < 0.7 * filtered.std_before


def test_after_a_switch_off_the_command_dies_out():
    limiter = Limiter(open_loop(delay(1) * LEAD), 3, filter=AmplificationFilter(1.3, LEAD))
    assert not any(limiter.limit(1, 9, active=False).any() for _ in range(9))
    r = [abs(limiter.limit(1, 9, active=k < 5).item()) for k in range(200)]
    assert r[5] > 0.01 and r[-1] < 1e-20


@pytest.mark.parametrize("error", [0.3, -0.3])
def test_the_bound_is_nearly_reached_by_a_constant_command(error):
    """At DC, y = w + T r with r at its limit. That is largest, at Γ, for the T and β that are chosen here."""
    gamma, share = 1.2, 0.6
    beta = share / abs(error)
    T = error * gamma / (share**2 * math.sqrt(1 - share**2)) * (1 - share**2) * (1 - math.sqrt(1 - share**2) / gamma)
    loop, unit = open_loop(delay(1, T - error)), delay(1, T)
    chosen = AmplificationFilter(gamma, 1, memory=3.0)
    limiter, r, y = Limiter(loop, beta, filter=chosen), 0.0, []
    for _ in range(3000):
        y.append([1 + T * r])
        (r,) = limiter.limit(y[-1], math.copysign(1e3, error))
    ratio = running_rms(y, fading := math.exp(-DT / 3)) / running_rms(np.ones((3000, 1)), fading)
    bound_db = certify(loop, true_plants=[unit], filter=chosen).amplification_bound_db(beta)
    assert bound_db - 0.1 < 20 * np.log10(ratio.max()) < bound_db


@pytest.mark.filterwarnings("ignore:channels")
def test_the_certificate_is_the_same_for_every_structure():
    model, unit, K = rig_parts()
    loops = [
        interconnect(model, K, channels=CHANNELS, structure=each) for each in ("feedback", "feedforward", "hybrid")
    ]
    found = [certify(loop, 0.01, true_plants=[unit], filter=AmplificationFilter(1.2)).beta_star for loop in loops]
    assert 0.5 < found[0] < 2 and found == pytest.approx([found[0]] * 3, rel=1e-6)


def test_a_measured_unit_raises_the_bound_and_other_filters_have_none():
    loop, hz = open_loop(delay(1)), np.arange(1.0, 50)
    unit = Measured(hz, 1.25 * delay(1)(np.exp(2j * np.pi * hz * DT)))
    found = certify(loop, filter=AmplificationFilter(1.2, 1), measured=[unit])
    assert found.beta_star == np.inf and found.amplification_bound_db(4.01) == np.inf
    assert found.amplification_bound_db(2) == pytest.approx(20 * math.log10(1.2 / math.sqrt(0.75)))
    assert [certify(loop, filter=each).amplification_bound_db(2) for each in (PeakFilter(), EnergyFilter())] == [
        None
    ] * 2


def test_a_delta_that_varies_with_time_has_no_bound():
    found = certify(open_loop(delay(1)), 0.01, time_varying=True, filter=AmplificationFilter(1.2, 1))
    assert (found.beta_star, found.amplification_bound_db(0.1)) == (0, np.inf)


def test_a_pole_that_is_too_slow_is_refused_with_a_memory_that_does():
    slow = control.tf([1e-4], [1, -0.9999], DT)
    for model, weight in [(slow, 1), (delay(1), control.tf([1, -0.9999], [1, 0], DT))]:
        with pytest.raises(InputError, match=r"filter.memory: is too short.* 1e\+02 s; give at least 100$"):
            certify(open_loop(model), 0.01, filter=AmplificationFilter(1.2, weight))
        assert certify(open_loop(model), 0.01, filter=AmplificationFilter(1.2, weight, memory=100)).beta_star > 0
    with pytest.raises(InputError, match="a weight of Δ has a pole"):
        certify(interconnect(delay(1), 0, injection="input", weight=slow), filter=AmplificationFilter(1.2))
    loop, plants = open_loop(delay(1)), [delay(1) + 0.1 * slow]
    with pytest.warns(UserWarning, match="too slow for the filter; give `memory: 100` or more"):
        assert certify(loop, true_plants=plants, filter=AmplificationFilter(1.2, 1)).beta_star == 0
    assert 4.9 < certify(loop, true_plants=plants, filter=AmplificationFilter(1.2, 1, memory=100)).beta_star < 5.01


def test_a_users_own_m_must_have_the_estimator_that_the_proof_assumes(paper):
    M, chosen = as_control(paper.M), AmplificationFilter(1.2, 1)
    own, usual = (certify(each, 1e-4, filter=chosen).beta_star for each in (Interconnection(M), paper))
    assert own == pytest.approx(usual, rel=0.005)
    with pytest.raises(InputError, match="estimator of its own"):
        certify(Interconnection(control.ss(M.A, M.B, M.C * [[1], [0.5], [1]], M.D, DT)), filter=chosen)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AmplificationFilter(1), "gamma: got 1; give a number above 1"),
        (
            lambda: Limiter(open_loop(delay(1)), 1, filter=AmplificationFilter(1.2)),
            "AmplificationFilter(gamma, certify(…)",
        ),
        (lambda: Limiter(open_loop(delay(1)), 1, filter=AmplificationFilter(2, 1, DT)), "filter.memory: got 0.01"),
        (lambda: Limiter(open_loop(LEAD), 1), "T has feedthrough"),
        (lambda: Limiter(open_loop(delay(1)), 1).limit(1, [1, 2]), "wanted: got [1, 2]; give 1 real numbers"),
        (lambda: Limiter(open_loop(delay(1)), 1).limit(np.nan, 1), "y: "),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=re.escape(message)):
        call()


@pytest.mark.parametrize("chosen", [PeakFilter(), EnergyFilter(LEAD), AmplificationFilter(1.02, LEAD)])
def test_the_filter_alone_takes_the_same_step_as_the_controller(chosen):
    loop, learner = open_loop(delay(1) * LEAD), NLMS(3, regularisation=0.1)
    whole, free = (SafeController(loop, learner, beta, filter=chosen) for beta in (0.3, np.inf))
    alone, clipped = Limiter(loop, 0.3, filter=chosen, taps=3), []
    for y in tones(200, 1):
        wanted = free.step_from_estimate(alone.estimate(y))
        assert alone.limit(y, wanted) == pytest.approx(whole.step(y), abs=1e-12)
        clipped.append(alone.clipped)
    assert any(clipped)


def behind_filtered_x_lms(limiter, path, d, step_size, learns_from_the_estimate):
    """Return y and the largest coefficient, for a plain feedforward LMS whose reference is a tone."""
    x = np.sin(0.3 * np.arange(-60, len(d)))
    filtered_x, theta, r, y, largest = np.convolve(x, path)[: len(x)], np.zeros(8), np.zeros(len(path)), [], 0
    for k in range(len(d)):
        y.append([d[k] + path[1:] @ r[:-1]])
        window, regressor = (each[k + 60 : k + 52 : -1] for each in (x, filtered_x))
        error = limiter.estimate(y[-1]) + regressor @ theta if learns_from_the_estimate else y[-1][0]
        theta = theta - step_size * error * regressor
        r, largest = np.r_[limiter.limit(y[-1], theta @ window), r[:-1]], max(largest, np.abs(theta).max())
    return np.array(y), largest


def test_a_plain_lms_that_diverges_stays_within_the_bound_and_one_that_reads_the_estimate_does_not_wind_up():
    path, d = room(30), np.sin(0.3 * np.arange(1500) + 1)
    loop, fading = open_loop(from_impulse(path, DT)), math.exp(-1 / 500)

    def run(chosen, beta, *learning):
        y, largest = behind_filtered_x_lms(Limiter(loop, beta, filter=chosen), path, d, *learning)
        return (running_rms(y, fading) / running_rms(d[:, None], fading)).max(), y[-300:].std(), largest

    bounded = AmplificationFilter(1.2, 0.1)
    assert run(EnergyFilter(0.1), 1, 0.3, False)[0] > 3 and run(bounded, 1, 0.3, False)[0] <= 1.2
    assert run(bounded, 1, 0.003, False)[1] < 0.01
    # At this β the filter passes only part of the command, so y never reaches 0.
    wound_up, steady = (run(bounded, 0.03, 0.003, each)[2] for each in (False, True))
    assert wound_up > 5 * steady


def test_a_huge_beta_leaves_only_gamma():
    limiter = Limiter(open_loop(delay(1)), 1e200, filter=AmplificationFilter(1.2, 1))
    assert limiter.limit(1, 9).item() == pytest.approx((1.2**2 - 1) / 1.2, rel=0.01)
