"""Jitter and a DAC, from a study file to its rows and its header, and against loops that are written out here."""

import json
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from afdr_core import (
    RLS,
    Actuator,
    AmplificationFilter,
    Channels,
    Disturbance,
    EnergyFilter,
    InputError,
    Limiter,
    PeakFilter,
    Tone,
    certify,
    interconnect,
    simulate,
)
from pipeline import Study, export_c, load_study, run
from tests.support import ROOT, afdr, example, random_system, running_rms

DT, ETA = 1e-3, 0.1
G = control.ss(control.tf([0.4, 0.3], [1, -0.2, 0.3], DT))
TRUE, K = 1.1 * G, 0.3
LOOP = interconnect(G, K, injection="input")


def study(**changes):
    keys = {"loop": LOOP, "true_plants": [TRUE], "filter": EnergyFilter(1), "learner": RLS(4), "samples": 2}
    keys |= {"disturbance": Disturbance(tones=[Tone(1, hz=90)], noise_std=0.05), "duration": 0.5, "switch_on": 0.1}
    return Study(**keys | {"beta_fractions": [0.9]} | changes)


def hostile_run(safety_filter, beta, lateness, d, step=None, wanted=lambda k, y: 1e3 * np.cos(1.3 * k)):
    """Return y as it is read. The plant's output is linear between samples."""
    limiter, x, before, held, read = Limiter(LOOP, beta=beta, filter=safety_filter), np.zeros(2), 0.0, 0.0, []
    for k, (phi, own) in enumerate(zip(lateness, d, strict=True)):
        y = (TRUE.C @ x).item() + own
        read.append(y + phi * (y - before))
        asked = limiter.limit([read[-1]], [wanted(k, read[-1])]).item() - K * read[-1]
        applied = asked if step is None else step * round(asked / step)
        limiter.applied([applied - asked])
        x, before, held = TRUE.A @ x + TRUE.B[:, 0] * ((1 - phi) * applied + phi * held), y, applied
    return np.array(read)


def late_stage(controller, limiter, steps, hz):
    """Return the peak of the example's stage in continuous time, with each seventh step 20 µs late."""
    modes = [
        [[0, 1], [-((2 * np.pi * f) ** 2), -4 * np.pi * f * damping]]
        for f, damping in ((0, 0), (420, 0.03), (900, 0.02))
    ]
    whole = np.block([[block_diag(*modes), np.tile([[0], [1]], (3, 1))], [np.zeros((1, 7))]])
    over = {time: expm(whole * time)[:6] for time in (0, 2e-5, 2e-4 - 2e-5, 2e-4)}
    x, x_K, held, peak = np.zeros(6), np.zeros(controller.states), 0.0, 0.0
    for k in range(steps):
        late = 2e-5 * (k % 7 == 0)
        x = over[late] @ np.r_[x, held]
        y, held = x @ [1, 0, -0.4, 0, 0.2, 0] + np.sin(2 * np.pi * 20 * k * 2e-4), (controller.C @ x_K).item()
        r = limiter.limit([y], [1e30 * np.sin(2 * np.pi * hz * k * 2e-4)]).item()
        x, x_K = over[2e-4 - late] @ np.r_[x, held], controller.A @ x_K + controller.B[:, 0] * (r - y)
        peak = max(peak, abs(y))
    return peak


@pytest.mark.parametrize(("jitter", "survives"), [(0, False), (2e-5, True)])
def test_a_stage_in_continuous_time_survives_late_steps_if_they_were_stated(jitter, survives):
    """It is the late command that does the harm: it turns a large force at 2,103 Hz into one at 40 Hz."""
    own = replace(example("stage-tolerances"), jitter=jitter)
    (found,) = own.certify()
    limiter = Limiter(own.loop, 0.9 * found.beta_star, filter=EnergyFilter(found.weight))
    assert (late_stage(own._plan.loops.feedback.controller, limiter, 5000, 2103) < 3) == survives


def test_a_pattern_of_late_samples_breaks_a_design_unless_the_jitter_was_stated():
    d, lateness = np.r_[1.0, np.zeros(3000)], ETA * np.cos(np.pi * np.arange(3001))
    plain, stated = (certify(LOOP, true_plants=[TRUE], filter=EnergyFilter(1), jitter=each) for each in (0, ETA * DT))
    tones = [lambda k, y, angle=angle: 1e30 * np.cos(angle * k) for angle in (1.3, 1.6)]
    assert (
        max(np.abs(hostile_run(EnergyFilter(1), 0.98 * plain.beta_star, lateness, d, wanted=f)).max() for f in tones)
        > 1e3
    )
    for tone in tones:
        y = hostile_run(EnergyFilter(1), beta := 0.98 * stated.beta_star, lateness, d, wanted=tone)
        assert np.linalg.norm(y) < stated.rms_gain(beta)


@pytest.mark.parametrize("step", [None, 0.5])
def test_the_amplification_bound_holds_under_jitter_and_rounding(step):
    safety_filter, rng = AmplificationFilter(1.3, 1, memory=0.05), np.random.default_rng(0)
    actuator = step and Actuator(step=step)
    found = certify(LOOP, true_plants=[TRUE], filter=safety_filter, jitter=ETA * DT, actuator=actuator)
    d, lateness = rng.normal(size=1500) * (np.arange(1500) % 500 < 200), ETA * rng.choice([-1, 1], 1500)
    beta, fading = 0.5 * found.beta_star, np.exp(-DT / 0.05)
    baseline = running_rms(hostile_run(safety_filter, 0, lateness, d)[:, None], fading)
    allowed = 10 ** (found.amplification_bound_db(beta) / 20) * baseline
    allowed += found.quantisation_bound(beta) * running_rms(np.ones((1500, 1)), fading)
    for wanted in (lambda k, y: 1e3 * np.cos(1.3 * k), lambda k, y: 1e3 * y):
        shares = running_rms(hostile_run(safety_filter, beta, lateness, d, step, wanted)[:, None], fading) / allowed
        assert 0.3 < shares.max() <= 1


def test_the_simulation_is_that_of_a_loop_written_out_by_hand():
    d = np.sin(0.5 * np.arange(300))
    trace = simulate(LOOP, RLS(4), d, beta=0, true_plant=TRUE, jitter=ETA * DT)
    lateness = ETA * (2 * np.random.default_rng(0).random(300) - 1)
    assert trace.y.ravel() == pytest.approx(hostile_run(PeakFilter(), 0, lateness, d), abs=1e-12)


@pytest.mark.parametrize("kind", ["model", "true plant and DAC", "references"])
def test_the_kernel_agrees_with_the_plain_loop(kind):
    plant, changes = TRUE, {"jitter": ETA * DT, "beta_fractions": None, "beta": [1.5]}
    if kind == "model":
        plant, changes = None, changes | {"true_plants": None, "delta": [0]}
    elif kind == "references":
        A, B, C, D = control.ssdata(random_system(np.random.default_rng(0), 3, 2, 2, feedthrough=False))
        channels = Channels(actuators=[1], disturbances=[2], sensors=[1], references=[2])
        loop = interconnect(plant := control.ss(A, B, C, D, DT), 0.05, injection="input", channels=channels)
        changes |= {"loop": loop, "true_plants": [plant := 1.1 * plant]}
    else:
        changes["actuator"] = Actuator(step=0.01)
    own = study(**changes)
    plan = own._plan
    fast = plan.simulators.trace(plan.sampler.draw([0]), plan.learners["rls"], 0.0, 1.5)
    keys = {"true_plant": plant, "filter": own.filter, "actuator": own.actuator, "beta": 1.5, "switch_on": 0.1}
    slow, on_time = (simulate(own.loop, plan.learners["rls"], fast.d, jitter=each, **keys) for each in (ETA * DT, 0))
    assert fast.y == pytest.approx(slow.y, abs=1e-8) and np.abs(fast.y - on_time.y).max() > 1e-3


@pytest.mark.parametrize("safety_filter", [PeakFilter(), EnergyFilter(1), AmplificationFilter(1.5, 1)])
def test_a_study_with_a_dac_alone_has_bounds_and_no_caveat(safety_filter):
    small = Disturbance(tones=[Tone(1, hz=90)])
    own = study(filter=safety_filter, actuator=Actuator(step=0.5), disturbance=small)
    rows = run(own, "out", progress=False).to_pandas().query("certified")
    linear = run(replace(own, actuator=None), "linear", progress=False).to_pandas().query("certified")
    name = "peak" if isinstance(safety_filter, PeakFilter) else "rms"
    added = [own.certify()[0].quantisation_bound(beta) for beta in rows.beta]
    assert (rows[f"{name}_bound"] - linear[f"{name}_bound"]).tolist() == pytest.approx(added)
    assert (rows[name] < rows[f"{name}_bound"]).all() and 0.1 < min(added) < max(added) < np.inf
    own.save("dac.yaml")
    said = afdr("summary", "out").stdout + afdr("certify", "dac.yaml").stdout
    assert "linear loop" not in " ".join(said.split()) and "rounding adds" in said
    export_c(own, rows.beta.max(), "c")
    assert "leaves the loop stable" in " ".join(Path("c/afdr.h").read_text().replace(" * ", " ").split())
    limited = run(replace(own, actuator=Actuator(0.4, step=0.25)), "limited", progress=False).to_pandas()
    assert np.isinf(limited.query("arm == 'filtered'")[f"{name}_bound"]).all()


def test_jitter_reaches_the_rows_the_words_and_the_header():
    study(jitter=1e-4, delta=[0, 0.01]).save("late.yaml")
    own = load_study("late.yaml")
    rows, limits = run(own, "out", progress=False).to_pandas(), [each.beta_star for each in own.certify()]
    assert rows.groupby("delta").beta_limit.max().tolist() == limits and own.largest_delta(1) is None
    assert (rows.rms < rows.rms_bound).all() and "0.0001 s early or late" in " ".join(
        afdr("summary", "out").stdout.split()
    )
    assert json.loads(afdr("certify", "late.yaml", "--json").stdout)["tolerances"] == []
    assert export_c(own, 0.5, "c").certificate.beta_star == pytest.approx(limits[-1], rel=0.01)
    assert "within 0.0001 s of its time" in Path("c/afdr.h").read_text() and "CONSTANT" in Path("c/afdr.h").read_text()


@pytest.mark.extended
def test_the_whole_box_is_proved_under_jitter_and_rounding():
    Path("box.yaml").write_text(
        (ROOT / "examples/stage-tolerances.yaml").read_text("utf-8").replace("draws: 100", "draws: 2"), "utf-8"
    )
    plain = load_study("box.yaml")

    late = replace(plain, jitter=1e-5, actuator=Actuator(step=1.0))
    (found,), (with_old_weight,) = (
        late.certify(),
        replace(late, filter=EnergyFilter(plain.certify()[0].weight)).certify(),
    )
    assert 0.75 * found.worst_found.beta_star < found.beta_star <= min(found.plants.values())
    assert with_old_weight.beta_star < 0.5 * found.beta_star and found.quantisation_bound(0.5) < np.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jitter": 0.1}, "jitter: is 0.1 s, which is more than half the sample time"),
        ({"jitter": -1}, "jitter: got -1"),
        ({"jitter": 1e-5, "filter": PeakFilter()}, "cannot cover `jitter`"),
        ({"jitter": 1e-5, "loop": interconnect(G + 1, 0, injection="input"), "true_plants": [G + 1]}, "feedthrough"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        study(**changes).certify()


def test_rounding_under_a_tiny_disturbance_is_no_divergence():
    coarse = simulate(
        interconnect(G, control.tf([0.3, 0], [1, -1], DT)),
        RLS(2),
        0.02 * np.ones(200),
        beta=0,
        actuator=Actuator(step=1),
    )
    assert not coarse.diverged and coarse.peak > 10 * 0.02
