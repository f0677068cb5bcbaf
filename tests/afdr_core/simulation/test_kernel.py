"""The compiled loop against the plain one. Each new size compiles for seconds, so the tests share a few."""

import os
import subprocess
import sys
from dataclasses import replace

import control
import numpy as np
import pytest

from afdr_core import (
    FIR,
    NLMS,
    OGD,
    RLS,
    Actuator,
    AmplificationFilter,
    ConstrainedRLS,
    Disturbance,
    EnergyFilter,
    Interconnection,
    Rational,
    TimeVarying,
    Tone,
    interconnect,
)
from afdr_core.simulation.outcome import BASELINE
from afdr_core.simulation.plain_loop import PlainSimulator
from afdr_core.trusted.realisation import from_impulse
from pipeline import Study
from tests.rigs import CHANNELS, rig_parts
from tests.support import mimo_parts, paper_study, random_system, room

SISO = [RLS(8, initial_covariance=1e4), RLS(8, forgetting=0.98), OGD(8), NLMS(8), ConstrainedRLS(8, forgetting=0.999)]
MIMO = [RLS(3, forgetting=0.995), OGD(3), NLMS(3), ConstrainedRLS(3, iterations=3)]


def both(study):
    plan = study._plan
    (learner,) = plan.learners.values()
    arguments = plan.sampler.draw(range(study.samples)), learner, plan.grid.deltas, plan.grid.arms
    plain = PlainSimulator(replace(plan.setup, loop=replace(plan.loops, nominal=plan.setup.loop)[0]))
    fast, slow = plan.simulators.sweep(*arguments), plain.sweep(*arguments)
    assert np.array(fast[:-1]) == pytest.approx(np.array(slow[:-1]), rel=1e-6, nan_ok=True)
    return fast


def small(loop, learner, **changes):
    noise = Disturbance(tones=[Tone(1, hz=3), Tone(0.5, hz=11, phase=list(range(loop.n_d)))], noise_std=0.1)
    settings = {"duration": 1.5, "switch_on": 0.5, "samples": 3, "beta": [0.05, 0.3], "delta": [0, 0.05]}
    return Study(loop=loop, disturbance=noise, learner=learner, **settings | changes)


@pytest.mark.parametrize("warp", [0, 0.7])
@pytest.mark.parametrize("learner", SISO)
def test_siso(learner, warp):
    grid = {"samples": 3, "beta": [0, 50, 1], "delta": [0, 3e-4]}
    outcomes = both(paper_study(learner=replace(learner, warp=warp), duration=3, switch_on=1.5, **grid))
    assert (outcomes.std_after[..., 1] == outcomes.std_after[..., 0]).all()  # β = 0 is the baseline


@pytest.mark.extended
@pytest.mark.parametrize("learner", [*MIMO, RLS(3, warp=-0.4), NLMS(3, warp=0.6)])
def test_mimo_non_square_with_feedthrough(learner):
    outcomes = both(small(interconnect(*mimo_parts(), injection="input"), learner))
    assert (outcomes.saturation[..., 1] > 0).all() != isinstance(learner, ConstrainedRLS)


@pytest.mark.parametrize("warp", [0, 0.5])
def test_the_energy_filter_with_effort(warp):
    settings = {"duration": 3, "switch_on": 1.5, "samples": 3, "beta": [0, 0.02, 50, 0.2], "delta": [0, 3e-3]}
    learner = RLS(8, initial_covariance=1e4, effort=0.3, warp=warp)
    outcomes = both(paper_study(learner=learner, filter=EnergyFilter(), **settings))
    assert (outcomes.saturation[..., 2] > 0).all()
    assert (outcomes.saturation[..., 3] == 0).all()


@pytest.mark.extended
@pytest.mark.parametrize(
    ("weight", "learner"),
    [
        (control.tf([1, -0.8], [1, 0.3], 0.01), NLMS(3, effort=0.5)),
        (control.tf([1, -0.8], [1, 0.3], 0.01), OGD(3, effort=0.5, warp=0.8)),
        (control.ss(0.5, [[1, 2, 3]], [[0.1]] * 3, np.triu(np.ones(3)), 0.01), OGD(3, step_size=1e30, effort=0.5)),
    ],
    ids=["one weight for all commands", "the same, warped", "a matrix weight and a learner that overflows"],
)
def test_the_energy_filter_in_mimo(weight, learner):
    loop = interconnect(*mimo_parts(), injection="input")
    outcomes = both(small(loop, learner, filter=EnergyFilter(weight, memory=0.1), beta=[0.01, 0.3], switch_on=0.02))
    assert (outcomes.saturation[..., 1] > 0).all()


def test_the_amplification_filter():
    settings = {"duration": 3, "switch_on": 1.5, "samples": 3, "beta": [0, 0.02, 0.9], "delta": [0, 3e-4]}
    outcomes = both(paper_study(learner=RLS(8, effort=0.3), filter=AmplificationFilter(1.2, memory=1), **settings))
    assert (outcomes.saturation[..., 2] > 0).all() and (outcomes.running_amplification_db[..., :3] < 1.6).all()


@pytest.mark.extended
@pytest.mark.parametrize("learner", [OGD(3, step_size=1e30), ConstrainedRLS(2)])
def test_the_amplification_filter_in_mimo_with_feedthrough(learner):
    chosen = AmplificationFilter(1.01, control.tf([1, -0.8], [1, 0.3], 0.01), memory=0.2)
    outcomes = both(small(interconnect(*mimo_parts(), injection="input"), learner, filter=chosen, switch_on=0.05))
    assert (outcomes.saturation[..., 1] > 0).all()


@pytest.mark.extended
def test_the_amplification_filter_on_a_long_path():
    loop = interconnect(from_impulse(room(300), 0.01), 0, injection="input")
    outcomes = both(small(loop, NLMS(4, step_size=1.5), filter=AmplificationFilter(1.05), duration=4))
    assert (outcomes.saturation[..., 1] > 0).all()


def test_a_lone_sample_gives_each_beta_a_lane_and_the_same_numbers():
    plan = paper_study(learner=SISO[0], duration=3, switch_on=1.5, samples=8, beta=[1], delta=[0, 3e-4])._plan
    arguments = SISO[0], plan.grid.deltas, np.array([[0.5, 2, np.inf], [0.1, 1, 50]])
    alone, together = (np.array(plan.simulators.sweep(plan.sampler.draw(range(n)), *arguments)[:-1]) for n in (1, 8))
    assert np.array_equal(alone, together[:, :1], equal_nan=True) and len(set(alone[1].ravel())) == 6


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:channels")
@pytest.mark.parametrize(
    ("wiring", "learner", "settings"),
    [
        (
            {"structure": "hybrid"},
            RLS(2, effort=0.1, warp=0.3),
            {"filter": EnergyFilter(), "true_plants": [rig_parts()[1]]},
        ),
        ({"injection": "input", "form": "output_multiplicative"}, NLMS(3), {}),
        ({"structure": "feedforward"}, NLMS(2), {"filter": AmplificationFilter(1.05), "true_plants": [rig_parts()[1]]}),
        pytest.param({"structure": "feedback"}, ConstrainedRLS(2), {}, marks=pytest.mark.slow),
        pytest.param({"injection": "input"}, OGD(3), {"true_plants": [rig_parts()[1]]}, marks=pytest.mark.slow),
    ],
)
def test_a_rig_with_every_kind_of_channel_and_an_actuator_that_saturates(wiring, learner, settings):
    model, _, K = rig_parts()
    loop, actuator = interconnect(model, K, channels=CHANNELS, **wiring), Actuator([0.05, 9], step=1e-3)
    outcomes = both(small(loop, learner, actuator=actuator, delta=[0, 0.01], **settings))
    assert (outcomes.actuator_saturation > 0).all() and np.isfinite(outcomes.settled_performance).all()


def test_time_varying():
    loop = interconnect(*mimo_parts(), injection="input")
    varying, still = (
        both(small(loop, MIMO[0], uncertainty=family)).std_after for family in (TimeVarying(dwell=0.1), Rational())
    )
    assert (varying[:, 1] != still[:, 1]).all()


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:M has a path from r to")
def test_a_users_m_with_repeated_poles_and_a_path_from_r_to_w():
    M = random_system(np.random.default_rng(0), 5, 4, 4, gain=0.3)
    A, D = np.diag([0.5, 0.5, 0.5, -0.3, 0.2]) + np.diag([1, 1, 0, 0], 1), M.D * [[1], [1], [0], [1]]
    both(
        small(
            Interconnection(control.ss(A, M.B, M.C, D, 0.01), n_u=2), RLS(1), uncertainty=FIR(4), divergence_ratio=1e3
        )
    )


@pytest.mark.extended
def test_a_static_loop():
    both(small(interconnect(2.0, 0.5, 0.01), OGD(2), switch_on=0))


def test_lanes_diverge_on_their_own_before_and_after_the_switch_on():
    outcomes = both(paper_study(learner=SISO[0], duration=2, switch_on=1, samples=9, beta=[20], delta=[3e-3, 0.1]))
    steps = outcomes.diverged_step
    assert {-1, 0, 1} == set(np.sign(np.where(steps < 0, -1, steps // 100)).ravel())
    assert (np.isinf(outcomes.std_before) == ((steps >= 0) & (steps < 100))).all()


def test_a_learner_that_overflows_is_contained_by_the_filter():
    plan = paper_study(learner=OGD(8, step_size=1e6), beta=[2.8], delta=[3e-4])._plan
    samples, learner = plan.sampler.draw(range(1)), plan.learners["ogd"]
    filtered, unfiltered = (plan.simulators.trace(samples, learner, 3e-4, beta) for beta in (2.8, np.inf))
    assert np.isnan(filtered.theta).all()
    assert (filtered.diverged, filtered.saturation) == (False, 1)
    assert (unfiltered.diverged_at, unfiltered.peak) == (10, np.inf)


@pytest.mark.parametrize(
    "design",
    [
        {"learner": RLS(8, initial_covariance=10), "beta": [0.5, 3, 1, 9]},
        {
            "learner": RLS(8, effort=0.1, warp=0.5),
            "beta": [0.01, 3, 0.06, 9],
            "filter": EnergyFilter(),
            "duration": 700,
        },
    ],
)
def test_sharing_between_arms_changes_no_bit(design):
    plan = paper_study(**design, delta=[0, 1e-3])._plan
    samples, learner = plan.sampler.draw(range(11)), plan.learners["rls"]
    simulator = plan.simulators
    together = np.array(simulator.sweep(samples, learner, plan.grid.deltas, plan.grid.arms)[:-1])
    for level, arm in np.ndindex(plan.grid.arms.shape):
        for arms in {(arm,), tuple(sorted({0, arm}))}:  # without a baseline, there is no amplification
            alone = simulator.sweep(samples, learner, [plan.grid.deltas[level]], plan.grid.arms[level, arms][None])
            fields = slice(-1 if arms[0] else None)
            assert np.array_equal(
                np.array(alone[:-1])[fields, :, 0, -1], together[fields, :, level, arm], equal_nan=True
            )


@pytest.mark.parametrize("steps", [150, 151, 70_001])
def test_std_settled_is_over_the_later_half_and_keeps_its_digits_after_a_large_start(steps):
    record = np.random.default_rng(0).standard_normal(steps) * np.where(np.arange(steps) < 60, 1e9, 1)
    study = small(interconnect(2.0, 0.5, 0.01), OGD(2), delta=[0])
    plan = replace(
        study, duration=(steps - 1) * 0.01, disturbance=Disturbance(closed_loop=False, recording=record)
    )._plan
    run = plan.simulators.trace(plan.sampler.draw(range(1)), plan.learners["ogd"], 0, BASELINE)
    after = record[50:] / 2
    assert run.std_settled == pytest.approx(after[len(after) // 2 :].std(), rel=1e-12)


def test_a_large_offset_does_not_spoil_the_standard_deviation():
    record = 1e8 + np.random.default_rng(0).standard_normal(151)
    study = replace(
        small(interconnect(2.0, 0.5, 0.01), OGD(2), delta=[0]),
        disturbance=Disturbance(closed_loop=False, recording=record),
    )
    assert both(study).std_before[0, 0, 0] == pytest.approx(record[:50].std() / 2, rel=1e-7)


@pytest.mark.parametrize("learner", [RLS(8, forgetting=0.99), ConstrainedRLS(8, forgetting=0.99, iterations=2)])
@pytest.mark.parametrize("quiet", ["one tone", "silence", "constant"])
def test_forgetting_survives_a_million_steps_of_poor_excitation(learner, quiet):
    t = np.arange(1_020_001) * 0.01
    lull = {"one tone": np.sin(3 * t), "silence": 0 * t, "constant": 1 + 0 * t}[quiet]
    d = np.where(t < 10_000, lull, np.sin(5 * t) + np.sin(9 * t))
    plan = paper_study(
        learner=learner, duration=t[-1], disturbance=Disturbance(closed_loop=False, recording=d), beta=[4], delta=[0]
    )._plan
    (learner,) = plan.learners.values()
    run = plan.simulators.trace(plan.sampler.draw(range(1)), learner, 0, 4)
    assert not run.diverged
    assert np.abs(run.theta).max() < 1e3
    assert run.y[990_000:1_000_000].std() < 1e-6
    assert run.y[-2000:].std() < 0.1 * run.w_hat[-2000:].std()


SCRIPT = """
import control, afdr_core
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    print(round(afdr_core.induced_norm(control.tf([1], [1, -0.5], True)).upper, 9), bool(compiled.buffer))
"""


def launch(**environment):
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT], env=inherited | environment, stdout=subprocess.PIPE, text=True
    )


def printed(process):
    return process.communicate(timeout=200)[0].split()


@pytest.mark.slow
def test_the_cache_is_filled_by_a_race_then_used_and_survives_damage(tmp_path):
    cache = {"AFDR_CACHE_DIR": str(tmp_path)}
    assert [printed(each)[0] for each in [launch(**cache) for _ in range(3)]] == ["2.0"] * 3
    assert printed(launch(**cache)) == ["2.0", "False"]
    for path in tmp_path.glob("*.gz"):
        content = path.read_bytes()
        path.write_bytes(content[:5000] + bytes([content[5000] ^ 1]) + content[5001:])
    assert printed(launch(**cache)) == ["2.0", "True"]
    assert printed(launch(**cache)) == ["2.0", "False"]


@pytest.mark.slow
def test_no_writable_home(tmp_path):
    (tmp_path / "home").touch()  # nothing can be made under a file, even by root
    assert printed(launch(HOME=str(tmp_path / "home"))) == ["2.0", "True"]
