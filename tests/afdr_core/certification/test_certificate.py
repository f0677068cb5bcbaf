import math

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afdr_core import RLS, Interconnection, certify, induced_norm, interconnect, largest_delta, simulate
from tests.support import CONTROLLER, PLANT, as_control, mimo_parts, random_system, tones


def test_the_papers_norms(paper):
    found = [induced_norm(paper.path(*path)).upper for path in ("dw", "ry", "ru")]
    assert found == pytest.approx([2.8315146843, 1.8315146843, 229.92611300], rel=1e-9)


@pytest.mark.parametrize(
    ("delta", "beta_star"),
    [(0, math.inf), (1e-4, 15.0068911), (3e-4, 4.7668518), (1e-3, 1.182838), (3e-3, 0.1588341), (5e-3, 0)],
)
def test_the_papers_beta_star(paper, delta, beta_star):
    assert certify(paper, delta).beta_star == pytest.approx(beta_star, rel=1e-6)


def test_the_printed_coefficients():
    G = control.tf(1e-4 * np.array([5.399, 5.308, 3.143, 4.459]), [1, -2.14, 2.249, -2.08, 0.9704], 0.01)
    K = control.tf([75.78, -148.4, 72.63], [1, -1.535, 0.5353], 0.01)
    assert certify(interconnect(G, K), 3e-4).beta_star == pytest.approx(4.8508122, rel=1e-7)


@given(st.floats(-15, -2.4))
def test_the_closed_form_at_any_scale(paper, exponent):
    delta, S, KS = 10**exponent, 2.8315146843, 229.92611300
    assert certify(paper, delta).beta_star == pytest.approx((1 - delta * KS) / (delta * S * KS), rel=1e-8)


def test_the_peak_gain(paper):
    certificate = certify(paper, 3e-4)
    assert certificate.peak_gain(2.8) == pytest.approx(45.170475, rel=1e-7)
    assert certificate.peak_gain(4.77) == certify(paper, 0).peak_gain(math.inf) == math.inf
    assert not certify(paper, 5e-3).certifies(0)


def own_loop(seed):
    """Two channels in each signal, rows of very different sizes, and a path from r to ŵ."""
    rng = np.random.default_rng(seed)
    M = random_system(rng, 3, 6, 5, radius=0.5)
    D = M.D * 10 ** rng.uniform(-1, 1, M.D.shape)
    D[2:4, 2:4] = 0
    return Interconnection(control.ss(M.A, M.B, 0.2 * M.C, D, 0.01), n_q=2, n_r=2, n_u=2)


@given(st.integers(0, 10**6), st.floats(0.05, 0.9))
@pytest.mark.filterwarnings("ignore:M has a path from r to")
def test_theorem_1_holds_below_beta_star_and_fails_above(seed, share):
    loop = own_loop(seed)
    delta = share / induced_norm(loop.path("q", "u")).upper
    certificate = certify(loop, delta)
    M = loop.M
    impulse = np.array([M.D, *(M.C @ np.linalg.matrix_power(M.A, k) @ M.B for k in range(90))])
    sums = np.abs(impulse).sum(axis=0)[:4, :4]

    def best_scaled_norm(beta):
        s = np.geomspace(1e-4, 1e5, 40_000)[:, None]
        left, right = (
            np.hstack([1 / s, 1 / s, s**0, s**0]),
            np.hstack([s * delta, s * delta, beta * s**0, beta * s**0]),
        )
        return (left * (right @ sums.T)).max(axis=1).min()

    below, above = 0.98 * certificate.beta_star, 1.02 * certificate.beta_star
    assert best_scaled_norm(below) < 1 < best_scaled_norm(above)
    assert certificate.certifies(certificate.beta_star * (1 - 1e-8))
    assert not certificate.certifies(certificate.beta_star * (1 + 1e-8))
    assert largest_delta(loop, certificate.beta_star) == pytest.approx(delta, rel=1e-7)


@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore:M has a path from r to")
def test_the_peak_gain_is_at_most_the_formula_in_block_norms(seed):
    loop = own_loop(seed)
    N = np.array([[induced_norm(loop.path(source, target)).upper for source in "qrd"] for target in "uwy"])
    D = np.diag([0.3 / N[:2, 0].max(), 0.3 / N[:2, 1].max()])
    formula = N[2, :2] @ D @ np.linalg.solve(np.eye(2) - N[:2, :2] @ D, N[:2, 2]) + N[2, 2]
    assert N[2, 2] < certify(loop, D[0, 0]).peak_gain(D[1, 1]) <= formula * (1 + 1e-9)


def test_the_peak_gain_is_reached_when_all_signs_agree():
    class Greedy:
        taps = 1

        def start(self, shape, beta):
            return lambda regressors, w_hat: np.full(shape, 1e9)

    delay = control.tf([1], [1, 0], 1)
    loop = interconnect(delay, 0, injection="input")
    run = simulate(loop, Greedy(), np.ones(200), beta=2, uncertainty=0.25 * delay, divergence_ratio=100)
    assert run.peak == pytest.approx(certify(loop, 0.25).peak_gain(2), rel=1e-9)


def test_the_lti_limit(paper):
    assert certify(paper, 3e-4).beta_star_lti == pytest.approx((1 - 3e-4 * 229.926113) / (3e-4 * 351.556293), rel=1e-7)
    assert largest_delta(paper, 8.827625, lti=True) == pytest.approx(3e-4, rel=1e-6)
    assert certify(paper, 5e-3).beta_star_lti == 0
    assert not certify(paper, 3e-4).certifies(6)


def test_the_lti_limit_is_withheld_where_the_blocks_do_not_commute(paper):
    mimo = interconnect(*mimo_parts())
    assert certify(paper, 3e-4, time_varying=True).beta_star_lti is None
    assert certify(mimo, 0.01).beta_star_lti is None
    assert largest_delta(mimo, 1, lti=True) is None


@pytest.mark.parametrize(("form", "delta"), [("additive", 1e-3), ("output_multiplicative", 0.1)])
@given(seed=st.integers(0, 10**6))
def test_the_lti_limit_bounds_the_true_path_from_r_to_w(form, delta, seed):
    loop = interconnect(PLANT, CONTROLLER, 0.01, form=form)
    shape = random_system(np.random.default_rng(seed), 2, 1, 1, feedthrough=False)
    Delta = shape * (delta / induced_norm(shape).upper)
    qw, qu, ru = (as_control(loop.path(*path)) for path in ("qw", "qu", "ru"))
    path = qw * control.feedback(Delta, qu, sign=1) * ru
    assert induced_norm(path).lower * certify(loop, delta).beta_star_lti <= 1


def test_the_filter_holds_a_plant_that_rls_alone_does_not(paper):
    Delta, d = control.tf([-1e-3], [1, 0], 0.01), tones(600, 1)
    runs = [
        simulate(paper, RLS(8, initial_covariance=1e4), d, beta=beta, switch_on=2, uncertainty=Delta)
        for beta in (1, math.inf)
    ]
    assert [run.diverged for run in runs] == [False, True]
    assert runs[0].peak <= certify(paper, 1e-3).peak_gain(1) * np.abs(d).max()
