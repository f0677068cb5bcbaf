"""Each operation on Taylor models holds the exact result, at the corners of a cell and inside it."""

import itertools
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afdr_core.trusted import affine
from afdr_core.trusted.affine import Affine, exponential, gain_above, solve, total
from afdr_core.trusted.parametric import Cells, Entries, delay_ranges

POINTS = np.array(list(itertools.product([-1, -0.3, 0, 1], repeat=2)))
SEEDS = st.integers(0, 10**6)


def model(rng, rows, columns, slope, radius, is_complex=True, shift=0):
    terms = rng.normal(size=(1, rows, 3, columns)) + 1j * is_complex * rng.normal(size=(1, rows, 3, columns))
    terms = (terms if is_complex else terms.real) * np.array([1, slope, slope])[:, None]
    terms[0, :, 0] += shift * np.eye(rows, columns)
    return Affine(terms, radius * rng.uniform(size=terms.shape))


def scalar(centre, slope=0.0, radius=0.0):
    return Affine(np.reshape([centre, slope, 0.0], (1, 1, 3, 1)), np.reshape([radius, 0.0, 0.0], (1, 1, 3, 1)))


def line(X, point):
    return np.einsum("rkc,k->rc", X.terms[0], np.r_[1, point])


def member(X, point, rng):
    return line(X, point) + total(X.shares)[0] * rng.choice([-1, 1], X.shape)


def holds(X, point, truth):
    return (np.abs(truth - line(X, point)) <= total(X.shares)[0]).all()


@given(SEEDS, st.sampled_from([0, 0.1, 2]), st.sampled_from([1e-6, 0.1, 2]), st.integers(1, 2), st.booleans())
def test_sums_and_products(seed, slope, radius, size, is_complex):
    rng = np.random.default_rng(seed)
    A, B = (model(rng, size, size, slope, radius, is_complex) for _ in range(2))
    for point in POINTS:
        a, b = member(A, point, rng), member(B, point, rng)
        assert holds(A @ B, point, a @ b) and holds(A - B, point, a - b) and holds(A * -3, point, -3 * a)
        assert (np.abs(a) <= A.magnitude[0]).all()


@pytest.mark.parametrize("operation", ["sum", "multiple", "product", "quotient"])
def test_rounding(operation):
    a, b = 0.1, 0.7
    found, exact = {
        "sum": (scalar(a) + scalar(b), Fraction(a) + Fraction(b)),
        "multiple": (scalar(a) * b, Fraction(a) * Fraction(b)),
        "product": (scalar(a) @ scalar(b), Fraction(a) * Fraction(b)),
        "quotient": (solve(scalar(b), scalar(a))[0], Fraction(a) / Fraction(b)),
    }[operation]
    assert 0 < abs(Fraction(found.centre.item()) - exact) <= found.shares.sum() < 1e-14


@given(SEEDS, st.sampled_from([0.01, 0.3]), st.sampled_from([0, 0.1]), st.integers(1, 3))
def test_a_solve(seed, slope, radius, size):
    rng = np.random.default_rng(seed)
    A, B = model(rng, size, size, slope, radius, shift=6), model(rng, size, 2, slope, radius)
    X = solve(A, B)[0]
    assert slope > 0.1 or np.isfinite(X.shares).all()
    for point in POINTS if np.isfinite(X.shares).all() else ():
        assert holds(X, point, np.linalg.solve(member(A, point, rng), member(B, point, rng)))


@np.errstate(all="ignore")
def test_a_solve_proves_nothing_if_a_matrix_in_the_cell_is_singular():
    for A in (scalar(1, slope=1.01), scalar(1, radius=1.01), scalar(0), scalar(np.nan)):
        assert not np.isfinite(solve(A, scalar(1))[0].shares).all()
    assert holds(solve(scalar(1, slope=0.6), scalar(1))[0], [-1, 0], 2.5)


@given(SEEDS, st.sampled_from([0, 1e-3, 0.1]), st.sampled_from([0, 1e-3]), st.integers(1, 3))
def test_the_exponential(seed, slope, radius, size):
    rng = np.random.default_rng(seed)
    X = model(rng, size, size, slope, radius, is_complex=False) * np.outer(
        8.0 ** np.arange(size), 8.0 ** -np.arange(size)
    )
    found = exponential(X)
    for point in POINTS[::5]:
        with mpmath.workdps(30):
            assert holds(found, point, np.array(mpmath.expm(mpmath.matrix(member(X, point, rng))).tolist(), float))


def test_the_exponential_holds_what_the_series_leaves_out(monkeypatch):
    monkeypatch.setattr(affine, "_TAYLOR_TERMS", 2)
    assert holds(exponential(scalar(0.1)), [0, 0], np.exp(0.1))


def test_the_exponential_of_a_wide_ball():
    assert holds(exponential(scalar(0.0, radius=2)), [0, 0], np.exp(2))


@given(SEEDS, st.sampled_from([0.01, 0.3, 3]), st.sampled_from([0, 0.3]), st.integers(1, 3), st.integers(1, 3))
def test_the_gain(seed, slope, radius, rows, columns):
    rng = np.random.default_rng(seed)
    F = model(rng, rows, columns, slope, radius)
    above = gain_above(F)
    gaps = [line(above, point).item() - np.linalg.norm(member(F, point, rng), 2) for point in POINTS]
    assert min(gaps) >= 0 and (rows * columns > 1 or radius or slope > 0.01 or max(gaps) < 0.01)


def test_the_gain_where_another_singular_value_overtakes():
    terms = np.array([np.diag([1, 0.9]), np.diag([0, 0.5]), np.zeros((2, 2))]).swapaxes(0, 1)[None]
    assert line(gain_above(Affine(terms, 0 * terms)), [1, 0]) >= 1.4


def test_the_gain_does_not_trust_the_singular_vectors(monkeypatch):
    svd = np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda F: [0.99 * each for each in svd(F)])
    F = model(np.random.default_rng(0), 2, 2, 0, 0)
    assert gain_above(F).centre.item() >= svd(F.centre[0])[1][0]


def test_a_parameter_reaches_both_its_ends_and_a_decimal_is_not_exact():
    entries = Entries(np.array([[0, 0.1]]), np.array([[1, 0]]))
    found = entries.over(Cells(np.array([[0, 0.1]]), np.array([[0, 0.7]])))
    centre, slope, radius = (Fraction(each) for each in (*found.terms[0, 0, ::2, 0], found.shares[0, 0, 0, 0]))
    assert centre - slope - radius <= Fraction("0.1") and centre + slope + radius >= Fraction("0.7")
    assert abs(Fraction(found.centre[0, 0, 1]) - Fraction("0.1")) <= found.shares[0, 0, 0, 1]


def test_the_ranges_of_a_delay_leave_no_gap():
    ranges = delay_ranges(0.3, 0.7, 0.1)
    assert list(ranges) == [2, 3, 4, 5, 6, 7]
    for whole in (3, 4, 5):
        assert Fraction(ranges[whole][1]) >= Fraction(whole + 1, 10) >= Fraction(ranges[whole + 1][0])
