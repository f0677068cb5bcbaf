"""The orders of a shaft: the disturbance, the learners in all their forms, what must last, and the advice."""

import json
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from scipy import signal

from afdr_core import (
    NLMS,
    OGD,
    RLS,
    AmplificationFilter,
    ConstrainedRLS,
    Disturbance,
    EnergyFilter,
    InputError,
    Order,
    PeakFilter,
    Rotation,
    SafeController,
    interconnect,
    simulate,
)
from pipeline import Study, load_study, run, tune
from pipeline.analysis.order_tracking import tracked, worth_of_orders
from pipeline.study.disturbance import read_disturbance
from tests import cogging_motor
from tests.c_programs import Compiled, built, exported, output_of
from tests.support import afdr, random_system

DT = 1e-3
G, LEAD = control.tf([0.5], [1, -0.5], DT), control.tf([1, -0.3], [1, 0.2], DT)
LOOP = interconnect(G, 0, injection="input")
ORDERS = [Order(1, 1.0), Order(2.5, 0.5, phase=1)]
SWEEP = Disturbance(rotation=Rotation(start_hz=30, end_hz=-20), orders=ORDERS, noise_std=0.01)
LEARNERS = {
    "rls alone": (RLS(0, orders=[1, 2.5], forgetting=0.99), PeakFilter(), 0.3),
    "rls with all": (RLS(2, orders=[1, 2.5], effort=0.1, warp=0.4, error_weight=LEAD), EnergyFilter(LEAD), 0.2),
    "nlms with taps": (NLMS(3, orders=[2.5], step_size=0.1), PeakFilter(), 0.3),
    "ogd alone": (OGD(0, orders=[1], effort=0.2), AmplificationFilter(1.01, 1), 0.3),
}


def study(**changes):
    keys = {"loop": LOOP, "disturbance": SWEEP, "learner": RLS(0, orders=[1, 2.5]), "duration": 1, "switch_on": 0.1}
    return Study(**keys | {"beta": [2], "delta": [0], "samples": 1} | changes)


def two_by_two():
    plant = random_system(np.random.default_rng(2), 3, 2, 2, feedthrough=False)
    return interconnect(control.ss(plant.A, plant.B, plant.C, plant.D, DT), 0, injection="input")


def first_d(own):
    return own._plan.sampler.records(range(1))[0].ravel()


def test_the_disturbance_follows_the_angle():
    t = np.arange(1001) * DT
    swept = replace(SWEEP, orders=[Order(3, 2.0)], noise_std=0)
    assert first_d(study(disturbance=swept)) == pytest.approx(2 * signal.chirp(t, 90, 1, -60, phi=-90), abs=1e-9)
    angle, table = 0.3 + np.sin(9 * t) - 4 * t, np.array([0.0, 4, -1, 2])
    mapped = Disturbance(rotation=Rotation(angle=angle % 1), per_turn=table)
    assert first_d(study(disturbance=mapped)) == pytest.approx(np.interp(angle, np.arange(4) / 4, table, period=1))


def test_rls_finds_the_least_squares_coefficients_while_the_speed_changes():
    turns, d = 20 * np.linspace(0, 1, 500) ** 2, np.random.default_rng(0).normal(size=500)
    found = simulate(LOOP, RLS(1, orders=[1.5], initial_covariance=1e8), d, beta=np.inf, angle=turns % 1).theta.ravel()
    inputs = np.c_[d, np.cos(3 * np.pi * turns), np.sin(3 * np.pi * turns)]
    assert found == pytest.approx(np.linalg.lstsq(signal.lfilter([0, 0.5], [1, -0.5], inputs, axis=0), -d)[0], abs=1e-6)


@pytest.mark.parametrize("name", [*LEARNERS, "constrained"])
def test_the_kernel_agrees_with_the_plain_loop_in_every_scenario(name, monkeypatch):
    learner, safety_filter, beta = LEARNERS.get(name, (ConstrainedRLS(1, orders=[1]), PeakFilter(), 0.3))
    scenarios = [SWEEP, replace(SWEEP, rotation=Rotation(hz=11))]
    keys = {"filter": safety_filter, "beta": [beta], "disturbance": None, "scenarios": scenarios, "samples": 2}
    own = study(loop=two_by_two(), learner=learner, duration=0.4, **keys)
    monkeypatch.setattr("afdr_core.simulation.kernel.simulator._STRETCH", 300)
    results = run(own, threads=1, progress=False)
    rows, (resolved,) = results.to_pandas().query("arm == 'filtered'"), own._plan.learners.values()
    for row, scenario in zip(rows.itertuples(), own._plan.sampler.scenarios, strict=True):
        d, angle = results.replay(row.run_id).trace.d, scenario.turns(slice(None))
        slow = simulate(own.loop, resolved, d, beta=beta, switch_on=0.1, filter=safety_filter, angle=angle)
        assert (row.std_after, row.saturation) == pytest.approx((slow.std_after, slow.saturation), rel=1e-5)
    assert results.statistics().bound_violations.sum() == 0


@pytest.mark.parametrize("name", LEARNERS)
def test_the_c_follows_the_python_controller_through_wraps_a_reversal_and_lost_samples(name):
    learner, safety_filter, beta = LEARNERS[name]
    own = study(loop=two_by_two(), learner=learner, filter=safety_filter)
    design, T = exported(own, beta, "out"), own.loop.T
    commands, turns = [], own._plan.sampler.scenarios[0].turns(slice(None))
    for device in (Compiled("out", design), SafeController(own.loop, design.learner, beta, filter=safety_filter)):
        x, given = np.zeros(T.states), []
        for k, angle in enumerate(turns):
            y = T.C @ x + np.sin(2 * np.pi * angle * np.array([1, 2.5]))
            is_lost = k % 97 == 50 and not isinstance(safety_filter, AmplificationFilter)
            given.append(0 * device.step_without_measurement()[:2] if is_lost else device.step([*y, angle % 1]))
            x = T.A @ x + T.B @ given[-1]
        commands.append(np.array(given))
    assert commands[0] == pytest.approx(commands[1], abs=1e-7) and np.abs(commands[0]).max() > 0.05
    for precision in ("double", "single"):
        exported(own, beta, precision, precision)
        assert "passed" in output_of(built(precision, f"{precision}/afdr.c", f"{precision}/afdr_selftest.c"))


def test_an_angle_that_has_lost_its_fraction_stops_the_command_but_not_the_users_controller():
    device = Compiled("out", exported(study(), 2, "out", "single"))
    for k in range(200):
        r = device.step([np.sin(0.2 * k), 0.2 * k / (2 * np.pi)])
    theta = device.memory[:4].copy()
    assert r.any() and device.status in (0, 1)
    for angle in (3e5 + 0.25, np.nan, np.inf):
        assert not device.step([0.3, angle]).any() and device.status == 2 and (device.memory[:4] == theta).all()
    assert device.step([0.3, 0.5]).any() and np.isfinite(device.memory).all()


@pytest.mark.filterwarnings("ignore:.*passes the Nyquist")
@pytest.mark.parametrize(
    ("speeds", "orders"),
    [
        ([20, 20, 0, 0, 20, 20], [1, 2]),
        ([20, 20, -20, -20, 20, 20], [1, 2]),
        ([100] * 6, [3, 7]),
        ([100] * 6, [5, 10, 12]),
    ],
    ids=["a standstill", "a reversal", "orders that alias onto each other", "at and above Nyquist"],
)
def test_it_lasts(speeds, orders):
    turns = DT * np.cumsum(np.interp(np.arange(60_001), [0, 3000, 3500, 55_000, 55_500, 60_000], speeds))
    disturbance = Disturbance(
        rotation=Rotation(angle=turns), orders=[Order(each, 1, phase=1) for each in orders], noise_std=0.01
    )
    learner = RLS(0, orders=orders, forgetting=0.99)
    own = study(disturbance=disturbance, learner=learner, duration=60, switch_on=1, true_plants=[1.2 * G])
    trace = run(own, threads=1, progress=False).replay(2).trace  # without the filter
    assert np.abs(trace.y[2000:]).max() < 0.5 and trace.y[-2000:].std() < 0.012 and np.abs(trace.theta).max() < 5


def test_files_of_the_angle_and_of_a_map_are_read_stored_and_saved():
    t = np.arange(0, 1.2, 2 * DT)
    np.savetxt("log.csv", np.c_[t, 360 * (7 * t + t**2) % 360], delimiter=",", header="time,rotor", comments="")
    np.save("map.npy", np.sin(2 * np.pi * np.arange(500) / 500))
    text = """
    dt: 0.001
    plant: {discrete: {num: [0.5], den: [1, -0.5]}}
    controller: 0
    injection: input
    disturbance: {rotation: {file: log.csv, resample: true, scale: 1/360}, per_turn: {file: map.npy, scale: 2}}
    simulation: {duration: 1, switch_on: 0.1}
    learner: {kind: nlms, taps: 0, orders: [1]}
    sweep: {beta: [2], delta: [0], samples: 1}
    """
    Path("one.yaml").write_text(text.replace("1/360", str(1 / 360)))
    own, t = load_study("one.yaml"), np.arange(1001) * DT
    assert first_d(own) == pytest.approx(2 * np.sin(2 * np.pi * (7 * t + t**2)), abs=0.02)
    own.save("saved.yaml")
    assert run(own, progress=False).replay(1).matches and run(load_study("saved.yaml"), progress=False).complete
    Path("one.yaml").write_text(text.replace(", scale: 1/360", ""))
    with pytest.raises(InputError, match=r"disturbance.rotation.file: .*jumps by 3\d\d.* give it in turns"):
        load_study("one.yaml")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: study(disturbance=Disturbance(noise_std=1)), "learner.orders: need an angle"),
        (lambda: study(disturbance=Disturbance(orders=ORDERS)), "rotation: is missing"),
        (lambda: study(disturbance=replace(SWEEP, rotation=Rotation(hz=3000))), "not rpm"),
        (lambda: Rotation(hz=1, end_hz=2), "has hz and end_hz"),
        (lambda: RLS(0), "taps: got 0"),
        (lambda: RLS(0, orders=[2, 2]), "different numbers above 0"),
        (lambda: simulate(LOOP, RLS(0, orders=[1]), np.ones(9), beta=1), "angle: must have 9 entries"),
        (lambda: SafeController(LOOP, OGD(0, orders=[1], step_size=1), 1).step(1), "the last of which is the angle"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_order_tracking_finds_each_amplitude_and_says_which_orders_are_worth_having():
    disturbance = Disturbance(rotation=Rotation(hz=4), orders=[*ORDERS, Order(9, 0.2)], noise_std=0.01)
    own = study(disturbance=disturbance, learner=RLS(0, orders=[1, 2.5, 6]))
    found = tracked(own._plan, own._plan.learners["rls"], 0.0, 2.0)
    (piece,), places = found.pieces, np.searchsorted(found.orders, [1, 2.5, 9])
    assert np.sqrt(2) * piece.by_order[0, places] == pytest.approx(
        [1, 0.5, 0.2], rel=0.02
    ) and piece.hz == pytest.approx(4)
    gains = {each.order: (each.is_learnt, each.gain_db > 3) for each in worth_of_orders(found)}
    assert gains == {1: (True, True), 2.5: (True, True), 6: (True, False), 9: (False, True)}
    page = run(own, progress=False).report().read_text(encoding="utf-8")
    assert "By speed and by order" in page and "could go: 6 (" in page and "would gain: 9 (" in page


def test_an_order_does_not_lend_its_power_to_a_whole_one_that_is_too_near_to_tell():
    disturbance = Disturbance(rotation=Rotation(hz=4), orders=[Order(1, 1.0), Order(7.2, 0.5)], noise_std=0.01)
    plan = study(disturbance=disturbance, learner=RLS(0, orders=[1]))._plan
    assert [each.order for each in worth_of_orders(tracked(plan, plan.learners["rls"], 0.0, 2.0))] == [1, 7.2]


@pytest.mark.extended
def test_tune_finds_one_design_for_all_speeds():
    scenarios = [replace(SWEEP, rotation=Rotation(hz=hz)) for hz in (5, 80)] + [SWEEP]
    own = study(disturbance=None, scenarios=scenarios, true_plants=[1.2 * G], filter=EnergyFilter(), samples=3)
    (best,) = tune(own, progress=False, threads=1)
    table = run(replace(own, learner=best.learner, beta=[best.beta]), progress=False).to_pandas()
    assert table.query("arm == 'filtered'").std_settled.max() < 0.02 and [each.order for each in best.orders] == [
        1,
        2.5,
    ]


@pytest.mark.extended
def test_the_c_lasts_in_stop_and_go_on_a_motor_whose_cogging_follows_its_true_angle():
    s, orders = control.tf("s"), [7, 12, 14, 28, 84]
    cogging = sum(0.1 / np.sqrt(each) * np.sin(2 * np.pi * each * np.arange(2048) / 2048 + each) for each in orders)
    K = control.c2d((2e-4 + 1e-3 / s) * (100 + 1e6 * s / (s + 1000) ** 2), DT, "tustin")
    plant = cogging_motor.GAIN * 500 / (s + 500) / s**2
    own = study(
        loop=interconnect(plant, K, DT, injection="input"),
        true_plants=[0.8 * plant, 1.2 * plant],
        disturbance=Disturbance(rotation=Rotation(hz=0.5), orders=[Order(each, 10) for each in orders]),
        learner=RLS(0, orders=orders, forgetting=0.9995),
        filter=EnergyFilter(),
    )
    setpoint = cogging_motor.stop_and_go(70, longest_stop=30)
    before, after = (each[12_000:] for each in cogging_motor.compared(own, 0.8, cogging, setpoint))
    assert np.abs(after).max() < np.abs(before).max() and after.std() < 0.5 * before.std()


def map_in_a_table(angles, heading="angle (deg)"):
    np.savetxt(
        "map.csv", np.c_[angles, np.cos(np.arange(len(angles)))], delimiter=",", header=f"{heading},y", comments=""
    )
    stated = {"rotation": {"hz": 1}, "per_turn": {"file": "map.csv"}}
    return read_disturbance(stated, 1, 100, DT, Path()).per_turn.ravel()


@pytest.mark.parametrize("turn", [360, 2 * np.pi, 1])
@pytest.mark.parametrize("rows", [8, 9])
def test_a_map_may_list_its_angles_with_or_without_the_whole_turn(turn, rows):
    assert map_in_a_table((np.arange(rows) * turn / 8).round(3), "angle") == pytest.approx(np.cos(np.arange(8)))


@pytest.mark.parametrize("angles", [[0, 45, 90, 135], [-180, -90, 0, 90], [0, 60, 180, 270]])
def test_a_map_at_other_angles_is_refused(angles):
    with pytest.raises(InputError, match=r"per_turn.file: .*not even steps from 0 over one turn"):
        map_in_a_table(angles)


@pytest.mark.extended
def test_certify_gives_what_the_orders_add():
    study(learner=RLS(0, orders=[1, 3]), beta=[2], delta=[0]).save("orders.yaml")
    (found,) = json.loads(afdr("certify", "orders.yaml", "--json").stdout)["certificates"][0]["betas"]
    assert found["orders_bound"] == pytest.approx(2 * 1)  # β times the peak gain of the plant
    assert "What the learner's orders add" in afdr("certify", "orders.yaml").stdout
