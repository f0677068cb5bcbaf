"""Responses that are found by squaring A are within their errors of the true ones, and prove every mode stable."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afdr_core import as_system
from afdr_core.trusted.short_responses import short_responses
from tests.afdr_core.trusted.terms.truth import at_least, ball, corner_systems, markov, system
from tests.exact_loops.arithmetic import exact
from tests.support import random_system


def distances(found, truth, lags):
    values = np.pad(found.values, [(0, 0), (0, 0), (0, lags - found.values.shape[2])])
    return abs(markov(truth, lags) - exact(values)).sum(axis=2)


@pytest.mark.parametrize(
    "given",
    [
        system(0.95, 1, 1),
        system(-0.95, 1, 1),
        system(ball(0.95, 0.01), 1, 1),
        system([[0, 1], [0, 0]], ball([[0], [1]], 0.1), ball([[1, 0]], 0.1)),
        system(0, 1, 1, ball(1, 0.5)),
    ],
    ids=["tail", "alternating tail", "A", "B and C", "D"],
)
def test_a_squared_response_holds_every_corner_and_its_tail(given):
    found = short_responses(given, negligible=1 / 8)
    assert all(at_least(found.errors, distances(found, truth, 600)) for truth in corner_systems(given))


def test_the_errors_of_a_rows_paths_add_up():
    response = short_responses(system(0.95, [[1, 1]], 1), negligible=1 / 8).from_inputs(slice(None))
    assert response.values.sum() + response.error[0] >= 2 / 0.05 - 1e-9


@pytest.mark.parametrize(
    "A",
    [
        ball(np.diag([0.5, 1])),
        ball(np.diag([0.5, 0.9]), np.diag([0, 0.1])),
        ball(np.diag([0.5, -1.1])),
        ball(np.eye(2)),
    ],
    ids=["on the circle", "within its radius of it", "outside", "all"],
)
def test_squaring_refuses_a_hidden_mode_that_is_not_stable(A):
    assert short_responses(system(A, [[1], [0]], [[1, 0]]), negligible=1 / 8) is None


def test_squaring_goes_by_the_norm_and_not_by_single_entries():
    assert short_responses(system(np.full((16, 16), 1 / 16), np.ones((16, 1)), np.ones((1, 16))), 1 / 8) is None


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 3), st.integers(1, 3))
def test_squaring_gives_each_lag_of_each_path(seed, states, outputs, inputs):
    given = as_system(random_system(np.random.default_rng(seed), states, outputs, inputs))
    found = short_responses(given, negligible=1e-10)
    expected = markov(given, found.values.shape[2])
    assert found.values == pytest.approx(expected, abs=1e-10) and (found.errors < 1e-6).all()


def test_squaring_gives_up_before_many_channels_fill_the_memory():
    assert short_responses(system(0.999, np.ones((1, 2)), np.ones((2, 1))), 1e-8) is not None
    assert short_responses(system(0.999, np.ones((1, 96)), np.ones((64, 1))), 1e-8) is None
