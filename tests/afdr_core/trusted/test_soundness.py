"""Attempts to have an unstable loop called stable, or a bound come out too low."""

from fractions import Fraction

import control
import numpy as np
import pytest
from flint import arb_mat
from hypothesis import given, settings
from hypothesis import strategies as st

from afdr_core import InputError, Interconnection, System, as_system, certify, induced_norm, interconnect
from afdr_core.systems.conversion import from_entries
from afdr_core.trusted.balls import Ball, exponential, rounded, solve
from afdr_core.trusted.peak_certificate import _largest_gain
from afdr_core.trusted.realisation import _root_error, from_polynomials, from_roots
from afdr_core.trusted.shared_poles import add_sharing_poles
from afdr_core.trusted.stability import power_sums
from afdr_core.trusted.state_space import balanced, from_enclosure, series
from tests.exact_loops.arithmetic import Exact, characteristic_roots, exact
from tests.exact_loops.drawing import FORMS
from tests.exact_loops.judging import is_unsound, judge
from tests.support import random_system

seeds = st.integers(0, 10**6)
fractions = np.vectorize(Fraction, otypes=[object])


@pytest.mark.parametrize("form", range(len(FORMS)), ids=FORMS)
def test_no_unstable_loop_is_accepted_and_no_beta_star_is_too_large(form):
    verdicts = [judge(form + len(FORMS) * index) for index in range(10)]
    assert [each for each in verdicts if is_unsound(each)] == []
    assert any(each.accepted for each in verdicts)
    assert any(each.margin < 0 for each in verdicts)


def ball_and_corner(rng, shape):
    mid = rng.normal(size=shape) * 10 ** rng.uniform(-3, 3, shape)
    ball = Ball(mid, np.abs(mid) * 10 ** rng.uniform(-20, -9) * (rng.random() < 0.7))
    return ball, fractions(ball.mid) + fractions(ball.radius) * rng.choice([-1, 1], shape).astype(object)


def holds(ball, exact):
    return (abs(exact - fractions(ball.mid)) <= fractions(ball.radius)).all()


@given(seeds)
def test_balls_hold_the_exact_result(seed):
    rng = np.random.default_rng(seed)
    (a, exact_a), (b, exact_b) = ball_and_corner(rng, (3, 3)), ball_and_corner(rng, (3, 3))
    assert holds(a @ b - a * b + a / b, exact_a @ exact_b - exact_a * exact_b + exact_a / exact_b)
    adjugate = np.array([np.cross(exact_a[i - 2], exact_a[i - 1]) for i in range(3)]).T
    assert holds(solve(a, b), adjugate @ exact_b / (exact_a[0] @ adjugate[:, 0]))


def test_a_matrix_that_may_be_singular_is_not_solved():
    with pytest.raises(np.linalg.LinAlgError):
        solve(rounded([[1, 1], [1, 1 + 2**-52]]), np.eye(2))


@given(seeds)
def test_the_exponential_is_enclosed_and_keeps_the_slow_poles(seed):
    rng = np.random.default_rng(seed)
    X = np.triu(rng.normal(size=(4, 4)), 1) - np.diag([1e-7, *10 ** rng.uniform(-4, 4, 3)])
    found, exact = exponential(rounded(X)), np.array(arb_mat(X.tolist()).exp().tolist())
    assert (np.array(abs(exact - found.mid), dtype=float) <= found.radius).all()
    assert found.radius[0, 0] < 1e-15


@given(seeds, st.integers(1, 6), st.floats(0.1, 0.99))
def test_the_power_sums_bound_every_matrix_in_the_ball(seed, states, radius):
    rng = np.random.default_rng(seed)
    A = random_system(rng, states, 1, 1, radius).A * (rng.random((states, states)) < 0.6)
    A *= radius / max(np.abs(np.linalg.eigvals(A)).max(), radius)
    corner, total, power = A + 1e-9 * rng.choice([-1, 1], A.shape), 0, np.eye(states)
    for _ in range(3000):
        total, power = total + abs(power), power @ corner
    assert (total <= power_sums(Ball(A, np.full(A.shape, 1e-9)))).all()


def test_a_ball_that_reaches_an_unstable_matrix_is_not_called_stable():
    A = np.array([[0.99, 1e4], [0, 0.99]])
    assert power_sums(Ball(A, np.array([[0, 0], [1e-10, 0]]))) is not None
    assert power_sums(Ball(A, np.array([[0, 0], [1.01e-8, 0]]))) is None  # 0.99 + √(1e4 · 1.01e-8) > 1


def test_the_norm_covers_the_error_in_the_matrices():
    bounds = induced_norm(from_enclosure(Ball(np.array([[0.9]]), np.array([[1e-4]])), [[1.0]], [[1.0]], [[0.0]], 1))
    assert 9.98 < bounds.lower <= 1 / (1 - 0.8999) < 1 / (1 - 0.9001) <= bounds.upper < 10.02


@settings(max_examples=60)
@given(st.integers(4, 8), st.floats(-3.5, -2), seeds)
@pytest.mark.filterwarnings("ignore:a denominator of degree")
def test_clustered_poles_that_only_look_stable(order, exponent, seed):
    """Rounding the coefficients scatters the poles, and their computed values are off by as much again."""
    poles = 1 - 10**exponent * np.random.default_rng(seed).uniform(0.5, 1.5, order)
    den = np.poly(poles)
    true_poles, _ = characteristic_roots(Exact.from_polynomials([1], exact(den)).A)
    if max(float(abs(pole)) for pole in true_poles) >= 1:
        with pytest.raises(InputError, match="unstable"):
            interconnect(control.tf([1], den, 1), 0, injection="input")


@pytest.mark.filterwarnings("ignore:a denominator of degree")
def test_a_stable_loop_that_cannot_be_proved_is_refused_with_the_reason():
    with pytest.raises(InputError, match=r"cannot be shown to be stable.*zeros and poles"):
        interconnect(control.tf([1], np.poly([1 - 2.0**-9] * 5), 1), 0, injection="input")
    assert induced_norm(from_roots([], [1 - 2.0**-9] * 5, 1, 1)).upper == pytest.approx(2.0**45, rel=1e-6)


@pytest.mark.filterwarnings("ignore:a denominator of degree")
def test_a_users_m_needs_the_proof_too():
    A = from_polynomials([1], np.poly([1 - 2.0**-9] * 5), 1).A
    with pytest.raises(InputError, match="cannot be shown"):
        Interconnection(System(A, np.ones((5, 3)), np.ones((3, 5)), 0, 1))


@pytest.mark.parametrize(
    ("slow", "fast", "dt"),
    [([3, -3, 3j, -3j], -8e3, 0), ([0.3, -0.3], -1e6, 0), ([1e-2j, -1e-2j], -1e7, 0), ([1.0002, 0.9998], 0.3, 1e-4)],
)
def test_slow_poles_beside_a_fast_one_are_not_taken_for_integrators(slow, fast, dt):
    terms = [from_polynomials(num, np.poly([*slow, fast]).real, dt) for num in ([1], [2, 0, 1])]
    poles = np.linalg.eigvals(add_sharing_poles(terms).A)
    assert [np.abs(poles - pole).min() for pole in slow] == pytest.approx([0] * len(slow), abs=1e-9)
    assert np.sum(np.abs(poles - slow[0]) < 1e-6) == 1


@pytest.mark.parametrize("error", [1e-6, 1e-9, 1e-11])
@pytest.mark.parametrize("where", ["pole", "residue"])
def test_unstable_poles_that_are_only_nearly_shared_stay_apart(where, error):
    last = ([1], [1, -2 - error]) if where == "pole" else ([1 + error], [1, -2])
    G = control.tf([[[1], [1]], [[1], last[0]]], [[[1, -2], [1, -2]], [[1, -2], last[1]]])
    with pytest.raises(InputError, match="unstable"):
        interconnect(G, 3 * np.eye(2), 0.01)


def test_roots_replace_a_polynomial_only_if_they_are_proved_near_its_own():
    roots = -np.geomspace(1, 1e4, 10)
    assert 1e-7 <= _root_error(np.poly(roots), roots * (1 + 1e-7)) < 3e-7
    assert _root_error(np.poly([-1] * 10), np.roots(np.poly([-1] * 10))) == np.inf
    lag = as_system(control.tf([1], np.poly([-1] * 10)), 0.1)
    assert induced_norm(lag).upper == pytest.approx(1, rel=1e-9)


def test_balancing_that_would_lose_an_entry_is_not_taken():
    system = System([[0.5, 1e-200], [1e200, 0.5]], [[1e-300], [1e-300]], [[1e-300, 1e-300]], 0, 1)
    assert (balanced(system).B != 0).all()
    assert (balanced(system).C != 0).all()


def test_a_model_in_a_basis_that_mixes_its_modes_is_still_certified():
    rng, omegas = np.random.default_rng(0), [130, 470, 1100, 1300, 2e4]
    modal = control.parallel(*(control.ss(control.tf([w * w], [1, 0.006 * w, w * w])) for w in omegas))
    U, V = (np.linalg.qr(rng.normal(size=(10, 10)))[0] for _ in range(2))
    basis, modal = U * np.geomspace(1, 1e3, 10) @ V, balanced(System(modal.A, modal.B, modal.C, modal.D, 0))
    mixed = System(np.linalg.solve(basis, modal.A @ basis), np.linalg.solve(basis, modal.B), modal.C @ basis, 0, 0)
    assert induced_norm(mixed, 1e-3).upper == pytest.approx(induced_norm(modal, 1e-3).upper, rel=1e-4)


@given(seeds)
def test_beta_star_is_rounded_down(seed):
    rng = np.random.default_rng(seed)
    H = [1 - 10 ** rng.uniform(-14, 0, 2), *10 ** rng.uniform(-12, 3, (3, 2))]
    H11, H12, H21, H22 = map(fractions, H)
    assert 0 < float(_largest_gain(*H)) <= 1 / (max(H12 / (1 - H11)) * H21 + H22).max()


def test_nothing_at_or_above_beta_star_is_certified(paper):
    certificate = certify(paper, 3e-4)
    assert not certificate.certifies(certificate.beta_star)
    assert certificate.certifies(certificate.beta_star * (1 - 1e-13))


def test_a_controller_that_is_almost_zero_gets_the_hint():
    with pytest.warns(UserWarning, match="set injection to input"):
        certify(interconnect(control.tf([0.5], [1, -0.5], 1), 1e-7), 0.05)


UNSTABLE = from_polynomials([1], [1, -1], 0)
ZERO = from_polynomials([0], [1], 0)


@pytest.mark.parametrize(
    "entry",
    [
        from_roots([-1.5, -0.15, -0.045, -0.075], [1, -800, -4e4, -2e4, -2e3], 1e4, 0),
        series(UNSTABLE, from_polynomials([1, -1], [1, 2], 0)),
        System(np.diag([1, -3]), [0, 1], [1, 1], 0, 0),
    ],
    ids=["lost in rounding", "cancelled", "out of reach"],
)
def test_an_unstable_pole_that_barely_shows_is_not_merged_away(entry):
    with pytest.raises(InputError, match="does not move this pole of the plant"):
        interconnect(from_entries([[UNSTABLE, ZERO], [ZERO, entry]]), [[5, 0], [0, 0]], 1e-3)


@pytest.mark.parametrize("offsets", [5e-4 * np.array([1, -1, 1j, -1j]), [3e-7, -3e-7], [1e-10j, -1e-10j]])
def test_a_ring_of_poles_is_not_one_repeated_pole(offsets):
    repeated, ring = (from_roots([], 1 + scale * np.array(offsets), 1, 1) for scale in (0, 1))
    assert from_entries([[repeated], [ring]]).states == 2 * len(offsets)


@pytest.mark.parametrize("dt", [1e-3, 1e-4, 2e-5])
@pytest.mark.parametrize("as_roots", [False, True])
def test_a_discrete_row_shares_its_integrator_at_any_sample_rate(dt, as_roots):
    def entry(rate):
        poles = [1, np.exp(-rate * dt)]
        return from_roots([], poles, dt * dt, dt) if as_roots else from_polynomials([dt * dt], np.poly(poles), dt)

    assert interconnect(from_entries([[entry(1), entry(3)]]), [[1], [1]]).T.states == 3


def test_entries_over_a_common_denominator_cancel_what_they_lack():
    own = [[1, 0], [1, 0, 9]]
    G = control.tf([[own[1], [0]], [[0], own[0]]], [[np.polymul(*own)] * 2] * 2)
    assert as_system(G, 0.01).states == 3


def test_a_pade_delay_of_high_order_is_certified():
    lag, integrator = control.tf([1], [0.05, 1]), control.tf([5], [1, 0])
    pade, exact = control.tf(*control.pade(0.02, 18)) * lag, as_system(lag, 1e-3, delay=0.02)
    found, expected = (certify(interconnect(plant, integrator, 1e-3), 0.01).beta_star for plant in (pade, exact))
    assert found == pytest.approx(expected, rel=1e-3)
