"""A summed impulse response is within its bounds of the true one, by steps or by modes, also when it is cut short."""

import numpy as np
import pytest

from afdr_core.trusted import norms
from afdr_core.trusted.norms import fft_error, impulse_response, norm_of_series, perturbation_bounds, row_norms
from afdr_core.trusted.recursion import Recursion
from afdr_core.trusted.state_space import dense_enclosure
from tests.afdr_core.trusted.terms.truth import (
    EPS,
    at_least,
    ball,
    corner_systems,
    fft_allowance,
    lower_the_sums_of_recursions,
    markov,
    summed_powers,
    system,
    taps_system,
    top,
)
from tests.exact_loops.arithmetic import exact


def test_the_steps_of_a_recursion_hold_every_corner():
    walk = Recursion(ball(1, 0.5), np.array([[0.1]]))
    walk.advance(1000)
    assert at_least(walk.rounding_errors(), 1000 * exact(0.1) / 2)


def test_the_steps_of_a_recursion_hold_their_rounding():
    x = np.array([[1] + [0.4 * EPS] * 7])
    walk = Recursion(ball(np.ones((8, 8))), x)
    walk.advance(1)
    assert at_least(walk.rounding_errors(), abs(exact(walk.vectors) - exact(x).sum()))


@pytest.mark.parametrize(("steps", "strides", "vectors"), [(300, 1, 1), (1, 300, 1), (1, 1, 300)])
def test_the_sums_of_a_recursion_hold_their_rounding(steps, strides, vectors):
    walk = Recursion(ball(np.eye(2)), np.full((vectors, 2), 0.1))
    for _ in range(strides):
        walk.advance(steps)
    total = walk.sums.sum(axis=0)
    assert at_least(total * walk.summing_error, abs(exact(total) - 300 * exact(0.1)))


def distance(values, truth):
    """Return the norm of each row of the difference, over all lags. The true response is not negative."""
    head = markov(truth, values.shape[2])
    whole = truth.D + truth.C @ summed_powers(truth.A) @ truth.B
    return (abs(head - exact(values)).sum(axis=2) + whole - head.sum(axis=2)).sum(axis=1)


SYSTEMS = {
    "a wide A": system(ball(0.5, 0.2), 1, 1),
    "a wide B": system(0.5, ball(1, 0.5), 1),
    "a wide C": system(0.5, 1, ball(1, 0.5)),
    "a wide D": system(0.5, 1, 1, ball(1, 0.5)),
    "a wide B and C": system(0.5, ball(1, 0.5), ball(1, 0.5)),
    "a slow pole": system(0.998, 1, 1),
    "a slow pole with a wide B": system(0.998, ball(1, 0.5), 1),
    "a lopsided loop": system(ball([[0.5, 1e-9], [1e3, 0.5]], 1e-6 * np.eye(2, k=1)), [[1e3], [0]], [[0, 1]]),
    "a wide cascade": system(ball([[0.9, 0], [1e3, 0.9]], 0.08 * np.eye(2)), [[1], [0]], [[0, 1]]),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_response_that_is_cut_short_is_within_its_error(name):
    values, error = impulse_response(SYSTEMS[name], most_steps=1)
    assert np.isfinite(error).all()
    assert all(at_least(error, distance(values, corner)) for corner in corner_systems(SYSTEMS[name])[:2])


@pytest.mark.parametrize("name", list(SYSTEMS)[:5])
def test_a_norm_is_enclosed_for_every_corner(name):
    lower, upper = row_norms(SYSTEMS[name])
    for corner in corner_systems(SYSTEMS[name]):
        truth = distance(np.zeros((1, 1, 1)), corner)
        assert at_least(upper, truth)
        assert at_least(-lower, -truth)


@pytest.mark.parametrize("small", [0.49 * EPS, 0.51 * EPS], ids=["rounded down", "rounded up"])
def test_a_norm_holds_the_rounding_of_its_feedthrough(small):
    D = np.array([[1] + [small] * 127])
    lower, upper = row_norms(system(0, np.zeros((1, 128)), 0, D))
    assert at_least(upper, exact(D).sum())
    assert at_least(-lower, -exact(D).sum())


def test_a_response_holds_the_rounding_of_its_error():
    D = ball(np.zeros((1, 2)), [1, 2.0**-60])
    assert at_least(impulse_response(system(0, np.zeros((1, 2)), 0, D), 1).error, top(D).sum())


@pytest.mark.parametrize(
    "given",
    [system(ball(0.9, 0.2), 1, 1), system(np.diag([0.9, 0.9]), [[1e308], [1e308]], [[10, -10]])],
    ids=["an unstable corner", "an overflow"],
)
def test_a_norm_without_a_proof_is_infinite(given):
    assert impulse_response(given, 1).error[0] == np.inf


def test_a_norm_holds_sums_that_are_as_poor_as_a_recursion_admits(monkeypatch):
    lower_the_sums_of_recursions(monkeypatch, 1e-3)
    given = system(0.5, 1, 1)
    assert at_least(row_norms(given).upper, 2)
    assert at_least(perturbation_bounds(*dense_enclosure(given)[:3]).R, 2)


def test_the_perturbation_bound_covers_any_two_corners():
    assert at_least(perturbation_bounds(ball(0.5), ball(1, 0.5), ball(1)).distance, (1.5 - 0.5) * 2)


def test_the_perturbation_bound_is_rounded_up(monkeypatch):
    """With A = 0 each sum has one term, and so is exact."""
    lower_the_sums_of_recursions(monkeypatch, 0)
    tiny = 2.0**-60
    assert at_least(perturbation_bounds(ball(0), ball([0, 0], [1, tiny]), ball(1)).distance, 2 * (1 + exact(tiny)))
    assert at_least(perturbation_bounds(ball(0), ball(1), ball(1, tiny)).R, 1 + exact(tiny))


def test_the_gain_from_the_states_holds_what_was_not_summed():
    """The input does not excite the slow state, so the sum ends long before that one has died out."""
    A = ball(np.diag([0.5, 0.999]))
    assert at_least(perturbation_bounds(A, ball([[1], [0]]), ball([[1, 1]])).R, summed_powers(top(A)).sum(axis=0))


N = 48
HALF, INTO, OUT = np.eye(N) / 2, np.ones((N, 1)), np.ones((1, N))


def test_large_systems_in_series_hold_both_their_errors():
    first, second = (taps_system(ball(np.ones((1, 1, 60)), radius)) for radius in (0.5, 0.25))
    assert at_least(norm_of_series(first, second, 1e-14), (60 * 1.5) * (60 * 1.25))


def test_large_systems_in_series_hold_the_error_of_the_fft(monkeypatch):
    """The first all but cancels the second, so the FFT's error is far above the last digits of the result."""
    first, second, rfft = np.array([1, -0.9999]), np.ones(1500), norms.rfft
    monkeypatch.setattr(norms, "rfft", lambda x, n: rfft(x, n) - fft_allowance(n) / 4 * np.abs(x).sum())
    found = norm_of_series(*(taps_system(ball(taps[None, None])) for taps in (first, second)), 1e-14)
    assert at_least(found, abs(np.convolve(exact(first), exact(second))).sum())


@pytest.mark.parametrize("length", [64, 1000, 4096])
def test_a_real_fft_is_within_its_allowance(length):
    one, two = np.random.default_rng(0).integers(-1000, 1000, (2, length // 2))
    found = norms.irfft(norms.rfft(one, length) * norms.rfft(two, length), length)
    error = np.abs(found - np.r_[np.convolve(one, two), 0]).sum()
    assert error <= fft_error(length) * np.abs(one).sum() * np.abs(two).sum()
