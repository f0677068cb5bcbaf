import math
from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from afdr_core import (
    FIR,
    RLS,
    Corners,
    Disturbance,
    Draws,
    Fixed,
    InputError,
    Interconnection,
    Parameter,
    Rational,
    Resonant,
    SafeController,
    System,
    Tone,
    as_system,
    certify,
    interconnect,
    largest_delta,
    simulate,
)
from afdr_core.certification.model_error import covering_delta
from afdr_core.model.interconnection import loop_of
from afdr_core.model.tolerances import values_of
from pipeline import ParametricPlant, Study
from pipeline.execution.sample_proofs import Limits
from tests.support import CONTROLLER, PAPER_DELTA, PLANT, as_control, mimo_parts, paper_study, random_system, s, tones

DT = 0.01
z = control.tf([1, 0], [1], DT)
G, K = (control.ss(each).sample(DT) for each in (PLANT, CONTROLLER))
HOT = control.ss(1.1 * PLANT * (s**2 + 8 * s + 6000) / (s**2 + 4 * s + 6000)).sample(DT)


def closed(plant, controller):
    return control.feedback(plant * controller)


def l1_norm(system, steps=6000):
    x, rows = system.B, np.abs(system.D).sum(axis=1)
    for _ in range(steps):
        rows, x = rows + np.abs(system.C @ x).sum(axis=1), system.A @ x
    return rows.max()


def mimo():
    model, controller = mimo_parts(feedthrough=False)
    return model, model + random_system(np.random.default_rng(5), 3, 2, 3, feedthrough=False, gain=0.1), controller


def test_beta_star_is_the_least_over_the_plants(paper):
    certificate = certify(paper, true_plants={"hot": HOT, "weak": 0.8 * G, "model": loop_of(paper).plant})
    expected = [1 / l1_norm(closed(plant, K) - closed(G, K)) for plant in (HOT, 0.8 * G)]
    assert list(certificate.plants.values()) == pytest.approx([*expected, math.inf], rel=1e-6)
    assert certificate.plants["hot"] <= expected[0]
    assert certificate.beta_star == min(certificate.plants.values())


def test_delta_acts_on_top_of_each_plant(paper):
    both = certify(paper, 3e-4, true_plants=[HOT])
    S = control.feedback(1, HOT * K)
    gain = l1_norm(closed(HOT, K) - closed(G, K)) + 3e-4 * l1_norm(S) / (1 / l1_norm(K * S) - 3e-4)
    assert both.beta_star == pytest.approx(1 / gain, rel=1e-6)
    assert both.beta_star < both.beta_star_lti < certify(paper, true_plants=[HOT]).beta_star
    assert largest_delta(paper, both.beta_star, true_plants=[HOT]) == pytest.approx(3e-4, rel=1e-9)


@pytest.mark.parametrize("plant", [-G, 30 * G, G * control.ss(1.01, 0, 0, 1, DT)], ids=["sign", "gain", "hidden"])
def test_a_plant_that_the_controller_does_not_stabilise(paper, plant):
    certificate = certify(paper, true_plants={"good": HOT, "bad": plant})
    assert (certificate.beta_star, certificate.plants["bad"]) == (0, 0)
    assert certificate.plants["good"] > 0
    assert not certificate.certifies(0)


@pytest.mark.extended
@pytest.mark.parametrize("case", ["siso", "mimo", "mimo, output multiplicative"])
def test_the_kernel_is_the_physically_wired_loop(case):
    model, plant, controller = (G, HOT, K) if case == "siso" else mimo()
    injection = "reference" if case == "siso" else "input"
    form = "output_multiplicative" if "output" in case else "additive"
    loop, learner = interconnect(model, controller, injection=injection, form=form), RLS(3, initial_covariance=10)
    noise = Disturbance(tones=[Tone(1, hz=2), Tone(0.5, hz=7)], noise_std=0.1)
    timing = {"duration": 3, "switch_on": 1, "samples": 3, "beta": [0.6], "delta": [3e-4]}
    plan = Study(loop=loop, true_plants=[model, plant], disturbance=noise, learner=learner, **timing)._plan
    samples = plan.sampler.draw(range(3))
    Delta = as_control(samples.shapes.system(1, 3e-4 * samples.radii[1], DT))
    real = plant + (Delta * plant if "output" in case else Delta)

    device, x, x_K, ys, us = SafeController(loop, learner, 0.6), np.zeros(real.nstates), np.zeros(2), [], []
    for k, d in enumerate(samples.d[1]):
        y = real.C @ x + d
        r = device.step(y, active=k >= 100)
        error = r - y if injection == "reference" else -y
        u = controller.C @ x_K + controller.D @ error + (0 if injection == "reference" else r)
        x, x_K = real.A @ x + real.B @ u, controller.A @ x_K + controller.B @ error
        ys, us = [*ys, y], [*us, u]
    ys, us = np.array(ys), np.array(us)[100:]

    trace = plan.simulators.trace(plan.sampler.draw(range(1, 2)), learner, 3e-4, 0.6)
    outcomes = plan.simulators.sweep(samples, learner, [3e-4], np.array([[0.6]]))
    plain = simulate(loop, learner, samples.d[1], beta=0.6, switch_on=1, true_plant=plant, uncertainty=Delta)
    assert trace.saturation > 0
    assert outcomes.std_after[1].item() == trace.std_after
    for run in (trace, plain):
        assert run.y == pytest.approx(ys, abs=1e-7)
        assert (run.std_u, run.peak_u) == pytest.approx((np.sqrt(us.var(axis=0).mean()), np.abs(us).max()), rel=1e-6)


FAMILIES = [Rational(), Rational(3, pole_radius=0.99), FIR(40), Resonant(placement="boundary")]


@settings(max_examples=16)
@given(st.integers(0, 10**6), st.sampled_from(FAMILIES), st.sampled_from(["model", "hot", "mimo"]))
def test_beta_limit_is_never_too_high_and_is_tight(seed, family, case):
    model, plant, controller = mimo() if case == "mimo" else (G, HOT if case == "hot" else G, K)
    deltas = [1e-3, 3] if case == "mimo" else [3e-4, 8e-3]  # the second fails the small-gain test
    changes = {"loop": interconnect(model, controller), "learner": RLS(1, initial_covariance=1)}
    plan = paper_study(**changes, true_plants=[plant], uncertainty=family, delta=deltas, seed=seed)._plan
    samples = plan.sampler.draw(range(2))
    verdicts = Limits(plan)(samples)
    for (i, j), found in np.ndenumerate(verdicts.beta_limit):
        real = plant + as_control(samples.shapes.system(i, deltas[j] * samples.radii[i], DT))
        T, T_hat = (control.feedback(each * controller, np.eye(plant.noutputs)) for each in (real, model))
        radius = np.abs(T.poles()).max()
        if radius >= 1:
            assert (found, verdicts.inner_unstable[i, j]) == (0, 1)
        elif radius < 0.9995:
            true = 1 / l1_norm(T - T_hat, steps=int(25 / (1 - max(radius, 0.99))))
            assert 0.995 * true <= found <= true
            assert found >= (plan.certificates[j].beta_star_lti or plan.certificates[j].beta_star)


def test_the_limit_for_the_papers_delta():
    plan = paper_study(uncertainty=Fixed(PAPER_DELTA), delta=[0, 3e-4])._plan
    none, found = Limits(plan)(plan.sampler.draw(range(1))).beta_limit[0]
    assert none == math.inf
    assert 0.995 * 22.098723 < found <= 22.098723


def first_delta(plan):
    return lambda _, lags: plan.sampler.family.responses(plan.sampler.draw(range(1)).shapes, lags)


def test_a_late_echo_does_not_fold_back_unseen():
    """On a circle of 64 or 128 lags, the second tap would cancel the first."""
    echo = control.tf([0.1, *[0] * 127, -0.1], [1, *[0] * 129], DT)
    loop = interconnect(1 / z, 0, injection="input")
    plan = paper_study(loop=loop, uncertainty=Fixed(echo), delta=None)._plan
    assert Limits(plan)._prover(0)(first_delta(plan), np.array([[0.2]])) <= 5


def test_an_unstable_inner_loop_gets_no_limit_from_the_circle():
    """The FFT solves it well, but with a response that runs backwards in time."""
    plan = paper_study(loop=interconnect(0.1 / z, 1), uncertainty=Fixed(1 / z), delta=[2])._plan
    assert Limits(plan)._prover(0)(first_delta(plan), np.array([[2.0]])) == 0


@pytest.mark.parametrize(("share", "diverges"), [(0.99, False), (1.01, True)])
def test_the_limit_is_sharp_against_a_hostile_learner(share, diverges):
    error, taps = np.array([0.3, -0.5, 0.2]), 8
    loop, plant = interconnect(1 / z, 0, injection="input"), 1 / z + control.tf(error, [1, 0, 0, 0], DT)

    class Hostile:
        """It spends the whole bound on the signs of the error's impulse response, so that they add up in ŵ."""

        def __init__(self):
            self.taps, self.step, self.window = taps, 0, np.zeros(taps)

        def start(self, shape, beta):
            def update(regressors, w_hat):
                self.window, self.step = np.r_[w_hat, self.window[:-1]], self.step + 1
                return 1e9 * np.sign(error[::-1])[self.step % 3] * np.sign(self.window)

            return update

    limit = certify(loop, true_plants=[plant]).beta_star
    kick = np.eye(9000, 1)
    run = simulate(loop, Hostile(), kick, beta=share * limit, true_plant=plant, divergence_ratio=1e3)
    assert limit == pytest.approx(1)
    assert run.diverged == diverges
    assert diverges or np.abs(run.y[-100:]).max() < 1e-3


@pytest.mark.extended
def test_a_users_m_can_state_its_model(paper):
    M, learner, d = loop_of(paper).around(as_system(HOT)).M, RLS(4, initial_covariance=10), tones(300, 1)
    expected = simulate(paper, learner, d, beta=1, true_plant=HOT).y
    stated = Interconnection(M, T_hat=paper.T)
    assert simulate(stated, learner, d, beta=1).y == pytest.approx(expected)
    assert SafeController(stated, learner, 1).step(0.1) == SafeController(paper, learner, 1).step(0.1)
    study = paper_study(loop=stated, learner=learner, disturbance=Disturbance(recording=d), duration=2.99, switch_on=0)
    plan = replace(study, delta=[0])._plan
    assert plan.simulators.trace(plan.sampler.draw(range(1)), learner, 0, 1).y == pytest.approx(expected)
    with pytest.warns(UserWarning, match="states no model.*hides divergence"):
        assert simulate(Interconnection(M), learner, d, beta=1).y != pytest.approx(expected)


def test_the_additive_delta_that_covers_a_plant():
    mode = control.ss(40 / (s**2 + 2 * s + 900)).sample(DT)
    plants = [as_system(G + gain * mode) for gain in (0.5, -1, 0)]
    assert covering_delta(as_system(G), plants) == pytest.approx(l1_norm(mode), rel=1e-4)
    assert covering_delta(as_system(G), [*plants, as_system(1.01 * G)]) == math.inf


@pytest.mark.parametrize("pole", [0.5, 0.99, 0.99999], ids=["short", "with a tail", "too long to square"])
def test_the_covering_delta_is_an_upper_bound_on_the_largest_row_sum(pole):
    model, plant = (System(pole, [[1, -2]], [[gain], [1]], 0, 1) for gain in (1, 2))
    assert 3 / (1 - pole) <= covering_delta(model, [plant]) <= 3.0001 / (1 - pole)


def test_the_distributions_of_draws():
    parameters = {"a": Parameter(-10, percent=5), "b": Parameter(1, range=(0.5, 2.3), distribution="normal")}
    values = values_of(Draws(max, parameters, 3000), seed=1)
    assert stats.kstest(values["a"], stats.uniform(-10.5, 1).cdf).pvalue > 1e-3
    assert stats.kstest(values["b"], stats.truncnorm(-3, 3, 1.4, 0.3).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(values["a"], values["b"])[0, 1]) < 0.06
    assert (values_of(Draws(max, parameters, 7), seed=1)["b"] == values["b"][:7]).all()
    corners = values_of(Corners(max, parameters), seed=1)
    assert set(zip(*corners.values(), strict=True)) == {(a, b) for a in (-10.5, -9.5) for b in (0.5, 2.3)}


@pytest.mark.parametrize(
    ("plants", "message"),
    [
        ([mimo()[0]], "'plant 1' has 2 outputs and 3 inputs; give 1 and 1"),
        ({"a": control.tf(1, [1, 0], 0.02)}, r"true_plants\.a: has sample time 0\.02"),
        ([G + 0.01], "algebraic loop.*delay"),
        ([], "has 0 plants"),
        (G, "give a list or a mapping"),
    ],
)
def test_bad_plants(paper, plants, message):
    with pytest.raises(InputError, match=message):
        certify(paper, true_plants=plants)


def test_the_distance_to_a_plant_is_bounded_on_one_thread(monkeypatch):
    threads, solve = set(), np.linalg.solve

    def watched_solve(*arguments):
        threads.update(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return solve(*arguments)

    model, plant = (as_system(control.tf([gain], [1, -0.5], 1)) for gain in (1, 2))
    monkeypatch.setattr(np.linalg, "solve", watched_solve)
    with threadpool_limits(2, user_api="blas"):
        assert covering_delta(model, [plant]) == pytest.approx(2, rel=1e-4)
    assert threads == {1}


def test_a_users_function_is_asked_for_its_plants_each_time():
    loop, scale = interconnect(System(0, 1, 1, 0, 1), 0, injection="input"), [1]
    corners = Corners(lambda k: System(0, 1, k * scale[0], 0, 1), {"k": Parameter(1, range=(1, 1.5))})
    assert certify(loop, true_plants=corners).beta_star == pytest.approx(2)
    scale[0] = 2
    assert certify(loop, true_plants=corners).beta_star == pytest.approx(0.5)


@pytest.mark.parametrize("edited", ["data", "file"])
def test_stated_plants_follow_their_files_but_not_the_data_that_they_copied(edited, tmp_path):
    loop, file = interconnect(System(0, 1, 1, 0, 1), 0, injection="input"), tmp_path / "error.npy"
    np.save(file, [0.0, 1.0])
    error = [{"impulse": {"file": file.name}}, {"gain": "k"}]
    plant = ParametricPlant({"discrete": {"sum": [{"impulse": [0, 1]}, {"series": error}]}}, dt=1, folder=tmp_path)
    corners = Corners(plant, {"k": Parameter(0, range=(0, 0.1))})
    assert certify(loop, true_plants=corners).beta_star == pytest.approx(10)
    if edited == "data":
        error.append({"gain": "k"})
    else:
        np.save(file, [0.0, 5.0])
    assert certify(loop, true_plants=corners).beta_star == pytest.approx({"data": 10, "file": 2}[edited])
