"""A bound on Σₖ|Aᵏ| holds for every matrix in the ball, and there is none if one of them is unstable.

The matrices are not negative, so the sum is (I - A)⁻¹, and is largest at the top corner.
"""

import numpy as np
import pytest
from scipy.sparse import csr_array

from afdr_core import InputError, System, induced_norm
from afdr_core.trusted import delay_lines
from afdr_core.trusted.balls import block_diag
from afdr_core.trusted.delay_lines import NeumannSeries, powers_through_delay_lines
from afdr_core.trusted.stability import _require_positive_definite, is_proved_stable, power_sums
from tests.afdr_core.trusted.terms.truth import (
    at_least,
    ball,
    lower_the_sums_of_recursions,
    spoil,
    summed_powers,
    system,
    top,
)
from tests.exact_loops.arithmetic import exact

LOPSIDED = np.array([[0.5, 0, 0, 0], [1, 0.5, 1e4, 0], [1, 1e-6, 0.5, 0], [0, 1, 1, 0.5]])
STABLE = {
    "one pole": ball(0.9, 0.05),
    "a cascade": ball(np.diag([0.9, 0.8, 0.7, 0.6]), np.eye(4, k=-1)),
    "a lopsided loop in a cascade": ball(LOPSIDED),
    "its transpose": ball(LOPSIDED.T),
    "small poles": ball(np.diag(np.arange(1, 20) / 1000)),
}
UNSTABLE = {
    "one pole": ball(0.9, 0.2),
    "a loop": ball([[0.5, 0.6], [0.6, 0.5]]),
    "a loop at its corner": ball([[0.5, 0.3], [0.3, 0.5]], 0.11),
    "a loop that only the radius closes": ball([[0.5, 1], [0, 0.5]], [[0, 0], [0.3, 0]]),
}


def beside_a_long_line(A):
    return block_diag(A, np.eye(210, k=-1))


@pytest.mark.parametrize("name", STABLE)
def test_the_powers_are_bounded(name):
    assert at_least(power_sums(STABLE[name]), summed_powers(top(STABLE[name])))


@pytest.mark.parametrize("name", STABLE)
def test_the_powers_are_bounded_beside_a_long_line(name):
    A = beside_a_long_line(STABLE[name])
    n = len(STABLE[name])
    assert at_least((np.eye(n, len(A)) @ power_sums(A))[:, :n], summed_powers(top(STABLE[name])))


@pytest.mark.parametrize("name", UNSTABLE)
def test_an_unstable_ball_has_no_bound(name):
    assert power_sums(UNSTABLE[name]) is None
    assert power_sums(beside_a_long_line(UNSTABLE[name])) is None


@pytest.mark.parametrize("factor", [0.5, 2])
def test_stability_does_not_rest_on_computed_poles(factor, monkeypatch):
    spoil(monkeypatch, np.linalg, "eigvals", lambda poles: factor * poles)
    assert power_sums(ball([[0.5, 0.51], [0.51, 0.5 + factor / 100]])) is None


def test_an_unstable_system_is_refused():
    with pytest.raises(InputError, match="unstable"):
        induced_norm(System(1.01, 1, 1, 0, 1))


def test_a_bound_that_overflows_is_no_bound():
    A = ball(1e200 * np.eye(3, k=-1))
    assert power_sums(A) is None
    assert power_sums(beside_a_long_line(A)) is None


def test_a_proof_is_not_reused_for_a_wider_ball():
    mid = [[0.4, 0.3], [0.3, 0.4]]
    assert power_sums(ball(mid)) is not None
    assert power_sums(ball(mid, 0.2)) is None


def test_the_powers_are_bounded_with_a_poor_inverse_of_the_basis(monkeypatch):
    spoil(monkeypatch, np.linalg, "solve", lambda solution: solution / 100)
    A = ball([[0, 1e-3], [1e-3, 0]])
    assert at_least(power_sums(A), summed_powers(top(A)))


@pytest.mark.parametrize(
    "S",
    [
        ball([[1, 1.5], [1.5, 1]]),
        ball(np.eye(2), [[1.5, 0], [0, 0]]),
        ball(np.eye(2), [[0, 1.5], [1.5, 0]]),
    ],
    ids=["its middle", "its diagonal", "its other entries"],
)
def test_no_factor_makes_an_indefinite_ball_pass(S, monkeypatch):
    monkeypatch.setattr(np.linalg, "cholesky", lambda matrix: np.eye(2) / 2)
    with pytest.raises(np.linalg.LinAlgError):
        _require_positive_definite(S)


@pytest.mark.parametrize("radius", [0.0, 0.011], ids=["at its middle", "at its corner"])
def test_many_modes_with_an_unstable_one_are_not_stable(radius):
    A = ball(np.diag([0.5] * 47 + [0.5 if radius else 1.01]), radius)
    assert not is_proved_stable(system(A, np.ones((48, 1)), np.ones((1, 48))))


def test_many_modes_that_only_the_radius_links_are_not_taken_apart():
    block = 0.02 * (np.eye(24, k=1) + np.eye(24, k=-1))
    A = ball(np.kron(np.eye(2), block), np.kron([[0, 1], [1, 0]], np.eye(24)))
    assert not is_proved_stable(system(A, np.ones((48, 1)), np.ones((1, 48))))


def loop_through_a_line(pole, feedback, length=20, *, wider=None):
    """State 0 is the core. It feeds a line, whose end comes back to it. `wider` gives some entries a radius."""
    A = ball(np.eye(length + 1, k=-1))
    A.mid[0, 0], A.mid[0, -1] = pole, feedback
    for place, (mid, radius) in (wider or {}).items():
        A.mid[place], A.radius[place] = mid, radius
    return A


@pytest.mark.parametrize(
    "A",
    [
        loop_through_a_line(0.999, 1e-9),
        loop_through_a_line(0.0, 1e-6),
        loop_through_a_line(0.9, 1e-9, wider={(0, 0): (0.9, 0.045)}),
        loop_through_a_line(0.9, 1e-9, wider={(1, 0): (0, 1)}),
    ],
    ids=["a slow core", "a weak loop", "a wide core", "a line that only the radius feeds"],
)
def test_the_powers_through_a_line_are_bounded(A):
    found = powers_through_delay_lines(A)
    assert at_least(np.outer(found.row_factors, found.column_factors), summed_powers(top(A)))


def test_the_powers_through_a_line_hold_sums_that_are_as_poor_as_a_recursion_admits(monkeypatch):
    lower_the_sums_of_recursions(monkeypatch, 0.75)
    found = powers_through_delay_lines(A := loop_through_a_line(0.95, 1e-9))
    assert at_least(np.outer(found.row_factors, found.column_factors), summed_powers(top(A)))


@pytest.mark.parametrize(
    "A",
    [
        loop_through_a_line(0.0, 1.5, length=300),
        loop_through_a_line(0.0, 0.5, wider={(0, 20): (0.5, 0.6)}),
        loop_through_a_line(0.0, 0.5, wider={(5, 4): (0.1, 1.5), (9, 8): (0.1, 1.5)}),
        loop_through_a_line(0.0, 0.5, wider={(5, 4): (1, 1e200), (9, 8): (1, 1e200)}),
    ],
    ids=["an impulse still on its way", "a wide core", "a wide line", "an overflow"],
)
def test_an_unstable_loop_through_a_line_has_no_bound(A):
    with np.errstate(all="ignore"):
        assert powers_through_delay_lines(A) is None


@pytest.mark.parametrize(
    ("G", "answer", "truth"),
    [
        ([[0, 0], [1, 0]], [1.1, 1.9], exact([1, 2])),
        ([[0, 0], [2.0**-60, 0]], [1, 1], 1 + exact([0, 2.0**-60])),
        ([[2, 0], [0, 2]], [-2, -2], exact([1e300, 1e300])),
    ],
    ids=["too low", "rounded down", "negative, for a sum that diverges"],
)
def test_a_neumann_series_does_not_trust_the_solver(G, answer, truth, monkeypatch):
    monkeypatch.setattr(delay_lines, "spsolve_triangular", lambda *given, **named: np.array(answer))
    assert at_least(NeumannSeries(csr_array(np.array(G, dtype=float))).times(np.ones(2)), truth)
