import control
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afdr_core import InputError, System, induced_norm
from afdr_core.model import uncertainty_norms
from afdr_core.trusted import norms
from afdr_core.trusted.realisation import from_roots
from tests.support import PAPER_DELTA, random_system


def assert_encloses(bounds, exact, width):
    assert bounds.lower <= exact <= bounds.upper
    assert bounds.upper - bounds.lower <= width * exact


@pytest.mark.parametrize("pole", [0, 0.5, -0.9, 0.99999, -0.99999])
def test_first_order(pole):
    assert_encloses(induced_norm(control.tf([1], [1, -pole], True)), 1 / (1 - abs(pole)), 1e-8)


@pytest.mark.parametrize(("pole", "order"), [(0.9, 2), (0.999, 4), (0.99999, 2)])
def test_repeated_poles(pole, order):
    chain = System(pole * np.eye(order) + np.eye(order, k=-1), np.eye(order, 1), np.eye(order)[-1], 0, 1)
    assert_encloses(induced_norm(chain), (1 - pole) ** -order, 1e-7)


def test_repeated_poles_in_companion_form():
    pole = 1 - 2**-7  # so that the coefficients are exact
    assert_encloses(induced_norm(control.tf([1], np.poly([pole] * 3), True)), 2.0**21, 1e-6)


def test_fir_with_a_long_silence():
    taps = [1, *[0] * 300, -3]
    assert_encloses(induced_norm(control.tf(taps, [1, *[0] * 301], True)), 4, 1e-10)


def test_static_gain_is_the_largest_row_sum():
    assert_encloses(induced_norm([[1, -2], [0.5, 3]]), 3.5, 1e-14)


def test_the_papers_delta():
    assert induced_norm(PAPER_DELTA).upper == pytest.approx(2.9994803e-4, rel=1e-7)


@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(1, 3), st.integers(1, 3))
def test_against_forty_digits(seed, states, outputs, inputs):
    system = random_system(np.random.default_rng(seed), states, outputs, inputs, radius=0.6)
    with mpmath.workdps(40):
        A, x, C, total = (np.vectorize(mpmath.mpf)(each) for each in (system.A, system.B, system.C, system.D))
        total = abs(total)
        for _ in range(130):
            total, x = total + abs(C @ x), A @ x
        assert_encloses(induced_norm(system), total.sum(axis=1).max(), 1e-10)


@given(st.integers(0, 2**32), st.integers(1, 6), st.floats(0.1, 0.99))
def test_the_tail_weights_bound_the_powers(seed, states, radius):
    A = random_system(np.random.default_rng(seed), states, 1, 1, radius).A
    total, power = np.zeros_like(A), np.eye(states)
    for _ in range(3000):
        total, power = total + abs(power), power @ A
    assert (total <= uncertainty_norms._power_sums(A[None].copy())[0] * (1 + 1e-12)).all()


def test_a_pole_too_slow_to_sum_is_still_enclosed(monkeypatch):
    monkeypatch.setattr(norms, "_STEP_LIMIT", 1e6)  # one per cent of the sum
    pole = 1 - 1e-8
    bounds = induced_norm(System(pole, 1, 1, 0, 1))
    assert bounds.lower < 0.1 / (1 - pole)
    assert 1 / (1 - pole) <= bounds.upper < np.inf


def test_an_unstable_system_is_refused():
    with pytest.raises(InputError, match=r"pole at z = 1\.01"):
        induced_norm(control.tf([1], [1, -1.01], True))


@pytest.mark.parametrize("spread", [1e-12, 1e-9, 1e-9j])
def test_a_cascade_of_nearly_repeated_poles(spread):
    poles = 0.998 + spread * np.array([1, -1, 2, -2, 3, -3, 4, -4])
    assert_encloses(induced_norm(from_roots([], poles, 1, 1)), 1 / np.prod(1 - poles).real, 1e-7)
