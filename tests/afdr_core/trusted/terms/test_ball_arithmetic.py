"""Each operation on balls holds the exact result for everything within its operands."""

from itertools import product
from operator import add, matmul, mul, truediv

import numpy as np
import pytest
from flint import arb_mat

from afdr_core.trusted.balls import exponential, rounded, solve
from tests.afdr_core.trusted.terms.truth import at_least, ball, corners, decimal, holds, spoil, top
from tests.exact_loops.arithmetic import exact, expm, inverse

OPERATIONS = {
    "sum": (add, add),
    "product": (mul, mul),
    "quotient": (truediv, truediv),
    "matrix product": (matmul, matmul),
    "sparse product": (lambda left, right: left.sparse() @ right.sparse(), matmul),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_arithmetic_holds_every_corner(name):
    ours, theirs = OPERATIONS[name]
    left, right = ball(2, 0.5), ball(3, 1)
    assert all(holds(ours(left, right), theirs(*pair)) for pair in product(corners(left), corners(right)))


@pytest.mark.parametrize("name", OPERATIONS)
def test_arithmetic_holds_the_unrounded_result(name):
    ours, theirs = OPERATIONS[name]
    left, right = np.random.default_rng(0).uniform(1, 2, (2, 6, 6))
    assert holds(ours(ball(left), ball(right)), theirs(exact(left), exact(right)))


@pytest.mark.parametrize("name", ["matrix product", "sparse product"])
def test_a_long_product_gathers_many_roundings(name):
    left = np.random.default_rng(0).uniform(0.95, 1.1, (30, 128))
    truth = arb_mat(left.tolist()) * arb_mat(left.T.tolist())
    assert holds(OPERATIONS[name][0](ball(left), ball(left.T)), np.array(truth.tolist()))


def test_radii_and_magnitudes_are_rounded_up():
    tiny = 2.0**-60
    assert holds(ball(0, 1) + ball(0, tiny), 1 + exact(tiny))
    assert at_least(ball(1, tiny).magnitude, 1 + exact(tiny))


def test_a_divisor_that_may_be_zero_gives_no_bound():
    with np.errstate(divide="ignore"):
        assert holds(ball(1) / ball(1, 2), exact(1e300))


def test_a_rounded_number_holds_the_decimal():
    values = np.arange(1, 100) / 100
    assert holds(rounded(values), decimal(values))
    assert holds(rounded(values * 0.07 / 0.13, 5), decimal(values) * 7 / 13)


def test_a_moved_ball_holds_the_old_one():
    assert all(holds(ball(1, 0.5).moved_to(np.array([[3.0]])), each) for each in corners(ball(1, 0.5)))


def test_a_solve_holds_every_corner():
    matrix, right = ball([[2, 1], [0, 1]], [[0.5, 0], [0, 0.3]]), ball([[0], [1]], [[0], [0.1]])
    found = solve(matrix, right)
    assert all(holds(found, inverse(one) @ two) for one, two in product(corners(matrix), corners(right)))


def test_a_solve_does_not_trust_lapack(monkeypatch):
    spoil(monkeypatch, np.linalg, "solve", lambda solution: 0.9 * solution)
    spoil(monkeypatch, np.linalg, "inv", lambda inverted: 0.8 * inverted)
    assert holds(solve(ball(3), ball(1)), 1 / exact(3))


@pytest.mark.parametrize("radius", [1.01, 1e200])
def test_a_ball_with_a_singular_matrix_is_not_solved(radius):
    with np.errstate(over="ignore"), pytest.raises(np.linalg.LinAlgError):
        solve(ball(1, radius), ball(1))


@pytest.mark.parametrize(("mid", "radius"), [(1, 0), (0, 1)])
def test_the_exponential_holds_what_taylors_series_leaves_out(mid, radius):
    """Down a chain of integrators, the entries from the twelfth on are nothing but the remainder."""
    chain = np.eye(16, k=1) / 16
    assert holds(exponential(ball(mid * chain, radius * chain)), expm(exact(chain)))


def test_the_exponential_holds_a_wide_ball():
    X = ball(1, 0.5)
    assert holds(exponential(X), expm(top(X)))


def test_the_exponential_holds_the_rounding_of_its_squarings():
    assert holds(exponential(ball(-50)), expm(exact([[-50]])))


@pytest.mark.parametrize("shapes", [((3, 3), (3,)), ((3,), (3, 3)), ((3, 3), (3, 3, 3))], ids=str)
def test_a_matrix_product_takes_only_matrices(shapes):
    left, right = map(np.ones, shapes)
    for operands in [(rounded(left), right), (left, rounded(right))]:
        with pytest.raises(ValueError, match="two axes"):
            matmul(*operands)
