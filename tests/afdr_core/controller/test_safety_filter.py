import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linprog

from afdr_core import InputError, safe_coefficients, safe_command
from afdr_core.trusted.filters import clip_command

vectors = arrays(float, st.integers(1, 4), elements=st.integers(-500, 500).map(lambda n: n / 100))


def least_change(command, window, beta):
    """Solve the paper's problem (12) as an LP in Θ⁺, Θ⁻ and the cost."""
    rows = np.eye(len(command))
    r, sums = np.kron(rows, np.r_[window, -window]), np.kron(rows, np.ones(2 * len(window)))
    cost = np.ones((len(command), 1))
    A = np.block([[r, -cost], [-r, -cost], [sums, 0 * cost]])
    return linprog(np.eye(A.shape[1])[-1], A, np.r_[command, -command, beta * cost[:, 0]]).fun


@given(vectors, vectors, st.floats(0, 3))
def test_the_filter_solves_the_optimisation_problem(command, window, beta):
    r, theta = safe_command(command, window, beta), safe_coefficients(command, window, beta)
    assert np.abs(r - command).max() == pytest.approx(least_change(command, window, beta), abs=1e-6)
    assert theta @ window == pytest.approx(r)
    assert np.abs(theta).sum(axis=1).max() <= beta


def test_a_zero_window():
    assert safe_command([3, -1], [0, 0], 2).tolist() == [0, 0]
    assert safe_coefficients([3, -1], [0, 0], 2).tolist() == [[0, 0], [0, 0]]
    assert safe_command([3], [0, 0], np.inf).tolist() == [3]


def test_a_failed_learner_still_gives_a_safe_command():
    assert safe_command([np.nan, np.inf, -np.inf], [0.5], 2).tolist() == [0, 1, -1]
    assert [clip_command(np.ones(1), np.array([1, lost]), 2) for lost in (np.nan, np.inf)] == [0, 0]


def test_a_negative_beta_is_refused():
    with pytest.raises(InputError, match="beta"):
        safe_command([1], [1], -1)
