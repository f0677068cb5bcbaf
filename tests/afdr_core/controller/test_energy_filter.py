"""The energy filter's rule, `effort`, and the automatic weight."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from afdr_core import (
    NLMS,
    OGD,
    RLS,
    ConstrainedRLS,
    EnergyFilter,
    InputError,
    SafeController,
    certify,
    interconnect,
    simulate,
)
from tests.support import (
    CONTROLLER,
    PAPER_DELTA,
    PLANT,
    Scripted,
    as_control,
    mimo_parts,
    random_system,
    response,
    s,
    tones,
)

seeds = st.integers(0, 10**6)
LEAD = control.tf([1, -0.8], [1, 0], 0.01)
MIMO = interconnect(*mimo_parts(), injection="input")


def some_weight(rng):
    """A number, a SISO system for all three commands, or a full matrix."""
    size = rng.choice([0, 1, 3])
    if not size:
        return control.ss([], [], [], 10 ** rng.uniform(-9, 9), 0.01)
    while True:
        W = random_system(rng, 3, size, size, gain=10 ** rng.uniform(-3, 3))
        if np.abs(np.linalg.eigvals(W.A - W.B @ np.linalg.solve(W.D, W.C))).max() < 0.95:
            return W


def weighted(W, r):
    return response(control.append(W, W, W) if W.ninputs == 1 else W, r)


def filtered(W, thetas, w_hat, beta, active=None, memory=0.3):
    controller = SafeController(MIMO, Scripted(thetas), beta, filter=EnergyFilter(W, memory=memory))
    r, clipped = [], []
    for k, each in enumerate(w_hat):
        r.append(controller.step_from_estimate(each, active=active is None or active[k]))
        clipped.append(controller.clipped)
    return np.array(r), np.array(clipped)


@pytest.mark.filterwarnings("ignore:(invalid value|overflow) encountered in matmul")
@given(seeds)
def test_the_energy_inequality_holds_at_every_step_for_hostile_commands(seed):
    rng = np.random.default_rng(seed)
    W, beta = some_weight(rng), 10 ** rng.uniform(-2, 2)
    w_hat = rng.standard_normal((80, 2)) * rng.choice([0, 1e-6, 1, 1e3], (80, 1))
    thetas = rng.standard_normal((80, 3, 2)) * rng.choice([0, 1e-3, 1, 1e12, 1e300, np.inf, np.nan], (80, 3, 1))
    r, _ = filtered(W, thetas, w_hat, beta)
    spent, earned = np.cumsum((weighted(W, r) ** 2).sum(axis=1)), beta**2 * np.cumsum((w_hat**2).sum(axis=1))
    assert (spent <= earned * (1 + 1e-10)).all()


@given(seeds)
def test_a_command_that_fits_is_unchanged_and_the_first_that_does_not_is_cut_to_the_budget(seed):
    rng = np.random.default_rng(seed)
    W, w_hat, thetas = some_weight(rng), rng.standard_normal((40, 2)), rng.standard_normal((40, 3, 2))
    thetas[:20] *= 0.01
    wanted = np.array([theta @ each for theta, each in zip(thetas, w_hat, strict=True)])
    spent, earned = (
        lfilter([1], [1, -np.exp(-0.01 / 0.3)], (each**2).sum(axis=1)) for each in (weighted(W, wanted), w_hat)
    )
    needed = np.sqrt(spent / earned)

    r, clipped = filtered(W, thetas, w_hat, 1.000001 * needed.max())
    assert (r == wanted).all()
    assert not clipped.any()

    beta = 0.9 * needed.max()
    r, clipped = filtered(W, thetas, w_hat, beta)
    first = np.argmax(needed > beta)
    assert np.argmax(clipped) == first
    v, v_wanted = weighted(W, r)[first], weighted(W, wanted)[first]
    left = beta**2 * earned[first] - spent[first] + v_wanted @ v_wanted
    assert v == pytest.approx(v_wanted * np.sqrt(left / (v_wanted @ v_wanted)), rel=1e-6)


@given(seeds)
def test_switching_off_gives_zero_at_once_and_cannot_be_used_to_overspend(seed):
    rng = np.random.default_rng(seed)
    W, w_hat, active = some_weight(rng), rng.standard_normal((80, 2)), rng.random(80) < 0.6
    r, _ = filtered(W, 1e12 * rng.standard_normal((80, 3, 2)), w_hat, 0.5, active)
    assert not r[~active].any()
    spent, earned = np.cumsum((weighted(W, r) ** 2).sum(axis=1)), 0.25 * np.cumsum((w_hat**2).sum(axis=1))
    assert r.any()
    assert (spent <= earned * (1 + 1e-10))[r.any(axis=1)].all()


@pytest.mark.parametrize(("learner", "tolerance"), [(RLS, 1e-8), (ConstrainedRLS, 1e-3)])
@pytest.mark.parametrize("safety_filter", [None, EnergyFilter(LEAD)])
def test_effort_is_the_stated_cost(learner, tolerance, safety_filter):
    loop, w_hat = MIMO, tones(150, 2)
    controller = SafeController(loop, learner(2, initial_covariance=5, effort=0.7), 1e6, filter=safety_filter)
    for each in w_hat:
        controller.step_from_estimate(each)
    # Each coefficient alone gives one command, and so one column of a least-squares problem.
    window = np.hstack([w_hat, np.vstack([np.zeros(2), w_hat[:-1]])])
    columns = []
    for command, entry in np.ndindex(3, 4):
        r = np.outer(window[:, entry], np.eye(3)[command])
        cost = r if safety_filter is None else lfilter([1, -0.8], [1], r, axis=0)
        columns.append(np.r_[response(as_control(loop.T), r).ravel(), 0.7 * cost.ravel()])
    matrix = np.vstack([np.transpose(columns), np.eye(12) / 5**0.5])
    best = np.linalg.lstsq(matrix, np.r_[-w_hat.ravel(), np.zeros(len(matrix) - w_hat.size)])[0]
    assert controller.theta.ravel() == pytest.approx(
        best, abs=tolerance * 30 if learner is ConstrainedRLS else tolerance
    )


@pytest.mark.parametrize("learner", [OGD, NLMS])
def test_for_a_gradient_learner_effort_settles_at_the_closed_form(learner):
    """With T = 1/2 and a constant ŵ, the cost (θ/2 + 1)² + (e·θ)² is least at θ = -2/(1 + 4e²)."""
    trace = simulate(interconnect(1.0, 1.0, 0.01), learner(1, effort=3), np.ones(3000), beta=10)
    assert trace.theta.item() == pytest.approx(-2 / 37, rel=1e-6)


def test_a_users_learner_with_an_attribute_called_effort_is_left_alone(paper):
    class Own:
        taps, effort = 1, 5.0

        def start(self, shape, beta):
            return lambda regressors, w_hat: np.full(shape, len(w_hat))

    assert simulate(paper, Own(), np.ones(3), beta=1).theta == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weight": 0}, "filter.weight: has no feedthrough"),
        ({"weight": control.tf(1, [1, -0.5], 0.01)}, "filter.weight: has no feedthrough"),
        ({"weight": control.tf([1, -2], [1, 0], 0.01)}, "weight's inverse is unstable.*mirror"),
        ({"weight": control.tf([1, 0], [1, -1], 0.01)}, "the weight is unstable"),
        ({"weight": np.eye(2)}, "filter.weight: .*make it SISO"),
        ({"weight": "automatic"}, "give auto, per_channel, a number or a system"),
        ({"weight": 1, "memory": 0}, "filter.memory: got 0"),
        ({}, r"filter.weight: is auto.*EnergyFilter\(certify"),
    ],
)
def test_bad_settings(paper, settings, message):
    with pytest.raises(InputError, match=message):
        SafeController(paper, RLS(1, initial_covariance=1), 1, filter=EnergyFilter(**settings))


@pytest.mark.parametrize("delta", [3e-3, 6e-3])
def test_the_automatic_weight_covers_the_error_closely(paper, delta):
    certificate = certify(paper, delta, filter=EnergyFilter())
    assert 0.9 < certificate.beta_star < 1.1
    assert certify(paper, delta, filter=EnergyFilter(certificate.weight)).beta_star == certificate.beta_star
    assert abs(as_control(certificate.weight)(np.exp(0.03j))) < 0.15  # and is low where the model is good


def test_the_automatic_weight_resolves_a_loop_that_is_sampled_very_fast():
    loop = interconnect(PLANT, CONTROLLER, 0.0002)
    hot = 10 * (s**2 + 30 * s + 22500) / (s**2 * (s**2 + 3 * s + 20000))
    certificate = certify(loop, true_plants=[hot], filter=EnergyFilter())
    W = as_control(certificate.weight)
    assert 0.9 < certificate.beta_star < 1.1
    assert abs(W(np.exp(3j * 0.0002))) < 0.3 * abs(W(np.exp(141j * 0.0002)))


def test_the_certified_weight_runs_in_the_controller(paper):
    certificate = certify(paper, 3e-3, filter=EnergyFilter())
    design = {"beta": 0.9 * certificate.beta_star, "filter": EnergyFilter(certificate.weight), "switch_on": 5}
    d = np.sin(0.03 * np.arange(1000)) + 0.02 * np.random.default_rng(0).standard_normal(1000)
    trace = simulate(paper, RLS(8, initial_covariance=1e4, effort=0.5), d, uncertainty=10 * PAPER_DELTA, **design)
    assert trace.std_after < 0.5 * trace.std_before
