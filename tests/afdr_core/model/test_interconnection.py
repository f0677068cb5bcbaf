import control
import numpy as np
import pytest

from afdr_core import (
    RLS,
    InputError,
    Interconnection,
    SafeController,
    System,
    certify,
    induced_norm,
    interconnect,
    largest_delta,
    simulate,
)
from afdr_core.controller.basis import DelayLine
from afdr_core.model.interconnection import FORMS, INJECTIONS, loop_of
from afdr_core.simulation.frozen_loop import frozen_radius
from afdr_core.systems.conversion import as_system
from afdr_core.trusted.state_space import scaled
from tests.support import CONTROLLER, PAPER_DELTA, PLANT, mimo_parts, random_system, response, tones

LEARNER = RLS(2, initial_covariance=1)


def identity(size):
    return control.ss([], [], [], np.eye(size), 0.01)


def true_plant(G, error, form):
    if form == "additive":
        return G + error
    return G * (identity(G.ninputs) + error) if form == "input_multiplicative" else (identity(G.noutputs) + error) * G


def wired(G, K, r, d, injection):
    """Return y and u of the loop as it is built, by python-control."""
    S = control.feedback(identity(G.noutputs), G * K)
    y = response(S, d + response(G * K if injection == "reference" else G, r))
    return y, response(K, r - y) if injection == "reference" else r - response(K, y)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("injection", INJECTIONS)
@pytest.mark.parametrize("form", FORMS)
def test_m_is_the_physically_wired_loop(form, injection, weighted):
    rng, (G, K) = np.random.default_rng(1), mimo_parts()
    outputs, inputs = 3 if form == "input_multiplicative" else 2, 2 if form == "output_multiplicative" else 3
    after, before = random_system(rng, 2, outputs, 1), random_system(rng, 1, 2, inputs)
    weights = {"weight": after, "input_weight": before} if weighted else {}
    loop = interconnect(G, K, form=form, injection=injection, **weights)
    Delta = random_system(rng, 3, loop.n_q, loop.n_u, feedthrough=False, gain=0.002)
    d = tones(120, 2)

    run = simulate(loop, LEARNER, d, beta=1, switch_on=0.3, uncertainty=Delta)

    y, u = wired(true_plant(G, after * Delta * before if weighted else Delta, form), K, run.r, d, injection)
    nominal, _ = wired(G, K, run.r, 0 * d, injection)
    assert np.abs(run.q).max() > 1e-5
    assert run.y == pytest.approx(y, abs=1e-10)
    assert run.w_hat == pytest.approx(y - nominal, abs=1e-10)
    assert run.plant_input == pytest.approx(u, abs=1e-10)


def test_the_public_controller_on_the_real_plant(paper):
    G, K = control.ss(PLANT).sample(0.01) + control.ss(PAPER_DELTA), control.ss(CONTROLLER).sample(0.01)
    learner, d = RLS(8, initial_covariance=1e4), tones(400, 1)
    controller, x, x_K, outputs = SafeController(paper, learner, 2.8), np.zeros(6), np.zeros(2), []
    for k in range(len(d)):
        y = G.C @ x + d[k]
        error = controller.step(y, active=k >= 150) - y
        x, x_K = G.A @ x + G.B @ (K.C @ x_K + K.D @ error), K.A @ x_K + K.B @ error
        outputs.append(y)
    run = simulate(paper, learner, d, beta=2.8, switch_on=1.5, uncertainty=PAPER_DELTA)
    assert run.saturation > 0
    assert run.y == pytest.approx(np.array(outputs), abs=1e-7)


def test_a_measurement_that_depends_on_the_command_is_refused():
    with pytest.raises(InputError, match="feedthrough"):
        SafeController(interconnect(*mimo_parts()), LEARNER, 1).step([0, 0])


def test_the_controller_refuses_an_m_with_another_estimator(paper):
    M = paper.M
    assert SafeController(Interconnection(M), LEARNER, 1).step(0.1).shape == (1,)
    scaled = Interconnection(control.ss(M.A, M.B, M.C * [[1], [0.5], [1]], M.D * [[1], [0.5], [1]], M.dt))
    with pytest.raises(InputError, match="estimator of its own"):
        SafeController(scaled, LEARNER, 1).step(0.1)


def test_a_lost_measurement_leaves_the_controller_as_it_was(paper):
    disturbed, clean = (SafeController(paper, LEARNER, 1) for _ in range(2))
    for y in tones(20, 1):
        with pytest.raises(InputError, match="NaN"):
            disturbed.step(np.nan)
        assert disturbed.step(y) == clean.step(y)


def test_the_frozen_loop_has_the_poles_of_the_wired_one(paper):
    G, K = control.ss(PLANT).sample(0.01), control.ss(CONTROLLER).sample(0.01)
    theta = np.array([[30.0, -55, 26]])
    mismatch = control.feedback((G + control.ss(PAPER_DELTA)) * K) - control.feedback(G * K)
    poles = control.feedback(mismatch, control.ss(control.tf(theta[0], [1, 0, 0], 0.01)), sign=1).poles()
    assert np.abs(poles).max() > 1
    assert frozen_radius(loop_of(paper), as_system(PAPER_DELTA), theta, DelayLine(theta.size)) == pytest.approx(
        np.abs(poles).max()
    )


def test_static_plant_and_controller():
    run = simulate(interconnect(2.0, 0.5, 0.01), RLS(2, initial_covariance=1e4), tones(300, 1), beta=5, switch_on=1)
    assert run.std_after < 0.05 * run.std_before


def test_a_users_own_m(paper):
    own, d = Interconnection(paper.M), tones(100, 1)
    assert (simulate(own, LEARNER, d, beta=2).y == simulate(paper, LEARNER, d, beta=2).y).all()


z = control.tf([1, 0], [1], 0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1 / (z - 0.5), 2), r"unstable: it has a pole at z = -1\.5"),
        ((1 / (z - 2), (z - 2) / z), "pole at z = 2"),  # hidden by a cancellation
        ((1 / (z - 1), 0), "pole at z = 1"),
        ((z / (z - 0.5), -1), "ill-posed"),
        ((1 / z, [[1, 2]]), "needs 1 outputs and 1 inputs"),
        ((1 / z, control.tf([1], [1, 0], 0.2)), "sample time 0.2"),
        ((1 / z, 0), "set injection to input"),
        ((PLANT, CONTROLLER), "pass dt"),
        ((control.ss(-0.2, 1, 1, 0, None), 1, 0.1), "continuous or discrete"),
        (("plant", 1, 0.1), "python-control"),
    ],
)
def test_bad_loops(arguments, message):
    with pytest.raises(InputError, match=message):
        interconnect(*arguments)


@pytest.mark.parametrize(
    ("M", "message"),
    [
        (control.ss(1.1, [[1, 1, 1]], [[1]] * 3, 0, 1), "unstable"),
        (control.ss(0, [[1, 1]], [[1]] * 3, 0, 1), "split"),
        (control.ss([], [], [], np.ones((3, 3)), 1), "algebraic loop"),
    ],
)
def test_bad_m(M, message):
    with pytest.raises(InputError, match=message):
        Interconnection(M)


def test_the_error_of_another_estimator_limits_beta(paper):
    expected = 1 / (0.05 * induced_norm(paper.T).upper)
    for loop in (paper, Interconnection(paper.M)):
        assert certify(loop_of(loop).with_estimator(scaled(paper.T, 1.05))).beta_star == pytest.approx(
            expected, rel=1e-6
        )


@pytest.mark.parametrize("mistake", [System(0.5, 1, 1, 0, 1), control.tf(1, [1, 1]), None])
def test_a_plant_in_the_place_of_a_loop_gets_the_fix(mistake):
    for call in (certify, lambda given: largest_delta(given, 1), lambda given: SafeController(given, RLS(2), 1)):
        with pytest.raises(InputError, match=r"interconnect\(plant, controller\)"):
            call(mistake)
