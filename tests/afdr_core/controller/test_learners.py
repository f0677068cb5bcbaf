import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from afdr_core import NLMS, OGD, RLS, ConstrainedRLS, InputError, SafeController, interconnect
from afdr_core.controller.learners.constrained_rls import project_rows
from tests.support import mimo_parts, tones

STEPS, TAPS = 40, 2


@pytest.fixture(scope="module")
def loop():
    return interconnect(*mimo_parts(), injection="input")


def appendix_a(loop, w):
    """Return Φ = M₁M₂, written out as in the paper."""
    T, steps = loop.T, len(w)
    markov = [T.D, *(T.C @ np.linalg.matrix_power(T.A, k) @ T.B for k in range(steps))]
    M1 = np.block([[markov[i - j] if i >= j else 0 * T.D for j in range(steps)] for i in range(steps)])
    padded = np.vstack([np.zeros((TAPS, w.shape[1])), w])
    windows = [padded[k + TAPS : k : -1].ravel() for k in range(steps)]
    return M1 @ np.vstack([np.kron(np.eye(T.inputs), window) for window in windows])


def weighted_problem(loop, w, P0, forgetting):
    Phi, steps = appendix_a(loop, w), len(w)
    weights = np.sqrt(forgetting ** np.arange(steps)[::-1]).repeat(w.shape[1])
    prior = np.sqrt(forgetting**steps / P0) * np.eye(Phi.shape[1])
    return np.vstack([weights[:, None] * Phi, prior]), np.r_[-weights * w.ravel(), 0 * prior[0]]


def learned(loop, learner, w, beta=np.inf):
    controller = SafeController(loop, learner, beta)
    for sample in w:
        controller.step_from_estimate(sample)
    return controller.theta


@given(st.integers(1, STEPS), st.sampled_from([1e-2, 1, 1e4]), st.sampled_from([1, 0.99, 0.8]))
def test_rls_is_batch_least_squares(loop, steps, P0, forgetting):
    w = tones(steps, 2)
    exact = scipy.linalg.lstsq(*weighted_problem(loop, w, P0, forgetting))[0]
    found = learned(loop, RLS(TAPS, initial_covariance=P0, forgetting=forgetting), w)
    assert found.ravel() == pytest.approx(exact, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("learner", [OGD(TAPS, step_size=1e-3), NLMS(TAPS, step_size=0.3, regularisation=2)])
def test_gradient_steps_on_appendix_a(loop, learner):
    w = tones(STEPS, 2)
    zeta = np.zeros(12)
    for Phi, target in zip(appendix_a(loop, w).reshape(STEPS, 2, -1), w, strict=True):
        scale = 2 + np.trace(Phi @ Phi.T) if learner.kind == "nlms" else 1
        zeta -= learner.step_size / scale * Phi.T @ (Phi @ zeta + target)
    assert learned(loop, learner, w).ravel() == pytest.approx(zeta)


def solve_qp(A, b, rows, beta):
    """Minimise ‖Aζ - b‖² with each row of Θ in the ℓ1 ball, over ζ = ζ⁺ - ζ⁻."""
    split, n = np.hstack([A, -A]) / np.linalg.norm(b), A.shape[1]
    b = b / np.linalg.norm(b)
    sums = np.tile(np.kron(np.eye(rows), np.ones(n // rows)), 2)
    solution = minimize(
        lambda x: (np.sum((split @ x - b) ** 2), 2 * split.T @ (split @ x - b)),
        np.zeros(2 * n),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * (2 * n),
        constraints={"type": "ineq", "fun": lambda x: beta - sums @ x, "jac": lambda x: -sums},
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return solution.x[:n] - solution.x[n:]


@pytest.mark.parametrize(("beta", "forgetting"), [(0.05, 1), (0.2, 1), (0.2, 0.95), (50, 1)])
def test_constrained_rls_reaches_the_qp_solution(loop, beta, forgetting):
    w = tones(STEPS, 2)
    exact = solve_qp(*weighted_problem(loop, w, 1, forgetting), 3, beta)
    found = learned(loop, ConstrainedRLS(TAPS, initial_covariance=1, forgetting=forgetting, iterations=1500), w, beta)
    assert found.ravel() == pytest.approx(exact, abs=1e-4)
    assert np.abs(found).sum(axis=1).max() <= beta


def test_constrained_rls_tracks_the_qp_with_its_default_iterations(loop):
    w = tones(300, 2)
    A, b = weighted_problem(loop, w, 1, 1)
    found, exact = (learned(loop, ConstrainedRLS(TAPS, initial_covariance=1), w, 0.2).ravel(), solve_qp(A, b, 3, 0.2))
    assert np.sum((A @ found - b) ** 2) <= 1.005 * np.sum((A @ exact - b) ** 2)


@given(st.integers(0, 10**6), st.floats(0.01, 5))
def test_the_projection_is_the_nearest_point(seed, radius):
    theta = np.random.default_rng(seed).standard_normal((2, 4))
    assert project_rows(theta, radius).ravel() == pytest.approx(solve_qp(np.eye(8), theta.ravel(), 2, radius), abs=1e-6)


def test_a_controller_on_its_own_needs_the_covariance():
    with pytest.raises(InputError, match="initial_covariance"):
        SafeController(interconnect(control.tf([1], [1, 0], 1), 0.5), RLS(2), 1)
