"""Scenarios, requirements and the verdict, from a study file to the report."""

import json
import re
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from afdr_core import (
    RLS,
    Actuator,
    Channels,
    Disturbance,
    Draws,
    EnergyFilter,
    Fixed,
    InputError,
    Measured,
    Parameter,
    Sensor,
    Tone,
    interconnect,
)
from afdr_core.model.interconnection import loop_of
from afdr_core.model.true_plants import PlantList
from afdr_core.simulation.meters import Meter
from afdr_core.simulation.sampling import scenario_of
from pipeline import Requirement, Results, Study, load_study, run, tune
from pipeline.analysis.intervals import Evidence
from pipeline.analysis.margins import margins_of
from pipeline.design.shaping import shelf
from tests.support import afdr, as_control, paper_loop, paper_study, stored_rows

DT = 1e-3
G = control.tf([0.5], [1, -0.5], DT)
LOOP = interconnect(G, control.tf([0.2, 0], [1, -1], DT))
SCENARIOS = {
    "idle": Disturbance(noise_std=0.05),
    "running": Disturbance(tones=[Tone(1, hz=90)], noise_std=0.05),
    "logged": Disturbance(recording=np.sin(0.9 * np.arange(3000)), closed_loop=False),
}
NEEDS = [
    Requirement("all", rms=0.2),
    Requirement("low", band_hz=[0, 20], over_baseline_db=20),
    Requirement("middle", band_hz=[150, 300], rms=1, during="all"),
    Requirement("high", band_hz=[350, 900], peak=1),
    Requirement("force", signal="u", peak=9, during="all"),
]


def study(**changes):
    keys = {"loop": LOOP, "scenarios": SCENARIOS, "requirements": NEEDS, "learner": RLS(4), "samples": 6}
    keys |= {"true_plants": {"weak": 0.95 * G, "strong": 1.05 * G}, "duration": 2, "switch_on": 0.5, "beta": [8]}
    return Study(**keys | changes)


def results_of(own, out="out"):
    return run(own, out, threads=1, progress=False)


class OwnRLS(RLS):
    """A subclass runs in the plain loop."""


# ---- Scenarios ----


@given(st.integers(1, 12), st.integers(1, 12))
def test_every_plant_meets_every_scenario_once_in_each_round(plants, scenarios):
    samples = np.arange(2 * plants * scenarios)
    pairs = list(zip(samples % plants, scenario_of(samples, plants, scenarios), strict=True))
    assert len(set(pairs)) == plants * scenarios and pairs[: len(pairs) // 2] == pairs[len(pairs) // 2 :]
    assert len(set(scenario_of(samples[:scenarios], plants, scenarios))) == scenarios


def test_a_scenarios_rows_are_those_of_a_study_with_that_disturbance_alone():
    learner = RLS(4, initial_covariance=10)
    rows = results_of(study(learner=learner)).to_pandas()
    assert rows.groupby(["plant", "scenario"]).size().tolist() == [3] * 6
    for name, disturbance in SCENARIOS.items():
        alone = results_of(study(learner=learner, scenarios=None, disturbance=disturbance), name).to_pandas()
        own = rows.scenario == name
        assert alone[own].drop(columns="scenario").equals(rows[own].drop(columns="scenario"))


def test_a_folder_of_logs_is_saved_extended_and_replayed_without_its_files():
    Path("logs").mkdir()
    for number in range(3):
        np.savetxt(f"logs/day {number}.csv", np.sin((0.3 + 0.2 * number) * np.arange(2001)), header="y", comments="")
    study(scenarios=None, disturbance=SCENARIOS["idle"]).save("first.yaml")
    entries = "scenarios: [{disturbance: {file: 'logs/*.csv', closed_loop: false}}]\n"
    Path("logs.yaml").write_text(
        re.sub(r"^disturbance:\n(  .*\n)+", entries, Path("first.yaml").read_text(), flags=re.M)
    )
    own = load_study("logs.yaml")
    results_of(own), results_of(longer := replace(own, samples=12)), results_of(longer, "whole")
    longer.save("saved.yaml")
    np.savetxt("logs/day 1.csv", np.arange(2001) % 3, header="y", comments="")
    with pytest.raises(InputError, match="a scenario holds another recording"):
        results_of(load_study("logs.yaml"))
    np.savetxt("logs/day 1.csv", np.arange(20) % 3, header="y", comments="")
    with pytest.raises(
        InputError, match=r"logs.yaml:\d+: scenarios\[0\].disturbance.file: logs.day 1.csv is too short"
    ):
        load_study("logs.yaml")
    assert stored_rows("out").equals(stored_rows("whole")) and results_of(load_study("saved.yaml")).complete
    replay = Results("out").replay(3 * 7 + 1)
    assert replay.matches and replay.row["scenario"] == "day 1" and replay.trace.d[1, 0] == pytest.approx(np.sin(0.5))
    assert Results("out").by_scenario().query("arm == 'filtered'").runs.tolist() == [4, 4, 4]


def test_a_round_of_the_scenarios_is_one_trial_and_counts_by_its_worst_run():
    samples = np.arange(3 * 59 + 2)
    evidence, values = Evidence.of(samples, None, 3), np.where(samples % 3 == 2, 100.0 + samples, 0)
    assert evidence.probability(samples < 0, 0.95)[2] == pytest.approx(stats.binomtest(0, 60).proportion_ci().high)
    assert evidence.upper_bound(values, 0.05, 0.95) == values.max()
    assert np.isnan(Evidence.of(samples[:-3], None, 3).upper_bound(values[:-3], 0.05, 0.95))  # 58 whole rounds
    drawn = PlantList(names=list(map(str, range(59))), systems=[], is_random=True)
    assert np.isnan(Evidence.of(samples[:118], drawn, 3).upper_bound(values[:118], 0.05, 0.95))
    assert Evidence.of(samples, drawn, 3).upper_bound(values, 0.05, 0.95) == values.max()


# ---- Requirements ----


def band_rms(y, low, high):
    hz, density = signal.periodogram(y, 1 / DT, window=("tukey", 0.1), axis=0, detrend=False)
    return np.sqrt(density[(low <= hz) & (hz <= high)].sum() * hz[1])


def test_the_values_agree_with_a_spectrum_of_the_replayed_run():
    results = results_of(study(duration=40, scenarios=[SCENARIOS["running"]], samples=2))
    row, baseline, after = results.to_pandas().iloc[1], results.replay(0).trace, results.replay(1).trace
    settled = after.t >= 20.25
    assert row.requirement_all == pytest.approx(np.sqrt(np.mean(after.y[settled] ** 2)), rel=1e-9)
    assert row.requirement_force == np.abs(after.plant_input[500:]).max()
    assert row.requirement_middle == pytest.approx(band_rms(after.y[500:], 150, 300), rel=0.02)
    in_db = 20 * np.log10(band_rms(after.y[settled], 0, 20) / band_rms(baseline.y[settled], 0, 20))
    assert row.requirement_low == pytest.approx(in_db, abs=0.3)


@pytest.mark.parametrize("rig", ["plain", "performance outputs"])
def test_the_kernels_meters_agree_with_scipys_filters_in_the_plain_loop(rig):
    changes = {"duration": 1.1, "samples": 3, "true_plants": None, "delta": [0], "beta": [0.5, 8]}
    if rig != "plain":
        plant = control.ss(0.5, 0.5, [[1], [2], [-1]], [[0]] * 3, DT)
        loop = interconnect(plant, 0.2, channels=Channels(sensors=[1], performance=[2, 3]))
        needs = [Requirement("z", signal="z", rms=1, band_hz=[50, 200]), Requirement("u", signal="u", rms=1)]
        changes |= {"loop": loop, "requirements": needs, "actuator": Actuator(1), "sensor": Sensor(0.013)}
    own = study(learner=[RLS(4), OwnRLS(4)], **changes)
    rows = results_of(own).to_pandas()
    fast, slow = (each.filter(regex="requirement_|std_after").to_numpy() for _, each in rows.groupby("learner"))
    assert fast == pytest.approx(slow, rel=1e-6, abs=1e-7) and len(np.unique(fast)) > 20


def test_a_long_run_in_stretches_gives_the_same_values(monkeypatch):
    results_of(study())
    monkeypatch.setattr("afdr_core.simulation.kernel.simulator._STRETCH", 300)
    results_of(study(), "pieces")
    assert stored_rows("out").equals(stored_rows("pieces"))


def test_a_run_that_diverges_fails_every_requirement():
    rows = results_of(study(true_plants=[-0.1 * G], samples=3)).to_pandas().query("diverged")
    assert len(rows) and np.isinf(rows.filter(like="requirement_")).all(axis=None) and not rows.passed.any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "has no limit; give one of"),
        ({"rms": 1, "peak": 2}, "has rms and peak"),
        ({"rms": 0}, "rms: got 0"),
        ({"rms": 1, "signal": "z"}, r"requirements\[0\].signal: is z, but the study has none"),
        ({"rms": 1, "band_hz": [5, 1]}, "two rising frequencies"),
        ({"rms": 1, "band_hz": [600, 700]}, "above the Nyquist frequency"),
        ({"rms": 1, "band_hz": [0, 1]}, "resolution of 1 Hz, and so 10 s after the switch-on, where the run has 1.5 s"),
        ({"rms": 1, "band_hz": [100, 102], "during": "all"}, "and so 2.5 s"),
    ],
)
def test_a_bad_requirement_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        study(requirements=[Requirement("one", **keys)])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios": None}, "disturbance: is missing"),
        ({"disturbance": SCENARIOS["idle"]}, "scenarios: cannot go with `disturbance`"),
        ({"scenarios": SCENARIOS | {"late": Disturbance(noise_std=1, closed_loop=True)}}, "a study has one loop"),
        ({"scenarios": {"silent": Disturbance()}}, "scenarios.silent: is zero"),
        ({"requirements": [NEEDS[0], NEEDS[0]]}, "another requirement is called 'all'"),
        ({"sensor": Sensor([1, 2])}, "sensor.step: has 2 values"),
    ],
)
def test_a_bad_study_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        study(**changes)


# ---- The verdict ----


def test_check_passes_and_fails_with_its_exit_status():
    rows = results_of(study()).to_pandas().query("arm == 'filtered'")
    assert "PASS: rls at β = 8" in afdr("check", "out").stdout and rows.passed.all()
    limit = rows.requirement_all.nlargest(2).mean()
    results_of(study(requirements=[Requirement("<b>tight", rms=limit)]), "tight")
    verdict, worst = json.loads(afdr("check", "tight", "--json", status=3).stdout), rows.nlargest(1, "requirement_all")
    (line,) = (each for each in verdict["table"] if not each["passed"])
    assert [line[key] for key in ("run_id", "plant", "scenario")] == worst[["run_id", "plant", "scenario"]].iloc[
        0
    ].tolist()
    assert line["margin_db"] == pytest.approx(20 * np.log10(limit / line["worst"])) and not verdict["passed"]
    summary = json.loads(afdr("summary", "tight", "--json").stdout)["requirements"]
    assert [each["passed"] for each in summary if each["arm"] == "filtered"] == [5 / 6]
    page = Results("tight").report().read_text(encoding="utf-8")
    assert page.index("FAIL: rls") < page.index("&lt;b&gt;tight") < page.index("Best certified") and "<b>" not in page


@pytest.mark.filterwarnings("ignore:4 samples are too few")
@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({"beta": [500]}, "stable"),
        ({"delta": [0, 50]}, "stable at the largest δ"),
        ({"samples": 4}, "pairs of a plant and a"),
    ],
)
def test_met_requirements_are_not_enough(changes, line):
    verdict = results_of(study(**changes)).check()
    (failed,) = verdict.table.query("not passed").name
    assert failed.startswith(line) and not verdict.passed


def test_the_verdict_says_what_the_proof_and_the_measurements_leave_out():
    logged = Disturbance(tones=[Tone(1, hz=90)], closed_loop=True)
    own = study(scenarios=[logged], requirements=NEEDS[4:], actuator=Actuator(0.5))
    results_of(own)
    said = " ".join(afdr("check", "out").stdout.split())
    assert "CHANGE of u from the log" in said and "stable while the actuator does not saturate" in said
    assert "is certified apart from the actuator's limit, which it reaches" in said
    with pytest.raises(InputError, match="is u, which is 0 without adaptation"):
        replace(own, requirements=[Requirement("force", signal="u", over_baseline_db=3)])


@pytest.mark.filterwarnings("ignore")
def test_the_verdict_says_when_the_data_cannot_tell_that_the_controller_stabilises_a_unit():
    loop, hz = paper_loop(), np.geomspace(0.3, 45, 4)
    unit = Measured(hz, as_control(loop_of(loop).plant)(np.exp(0.02j * np.pi * hz)))
    own = paper_study(delta=[0], beta=[0.1], samples=1, filter=EnergyFilter(1), measured=[unit], requirements=NEEDS[:1])
    assert own.certify()[0].measured[0].inner_loop == "undecided"
    assert any("which the data cannot tell" in name for name in results_of(own).check().table.name)


def test_a_study_without_requirements_cannot_pass():
    assert results_of(study(requirements=[])).to_pandas().passed.isna().all()
    assert "nothing to check" in afdr("check", "out", status=2).stderr


def test_the_featured_design_is_one_that_meets_the_requirements():
    own = study(scenarios=[SCENARIOS["running"]], beta=[0.3, 8], samples=2)
    weak, strong = results_of(own).to_pandas().query("arm == 'filtered'").groupby("beta").requirement_force.max()
    needs = [Requirement("force", signal="u", peak=(weak + strong) / 2, during="all")]
    verdict = results_of(replace(own, requirements=needs), "limited").check()
    assert verdict.passed and verdict.beta == 0.3


def test_the_margins_agree_with_python_controls():
    plant, K = control.c2d(control.tf(4e4, [1, 30, 4e4]), DT), control.tf([0.01, 0], [1, -1], DT)
    found = margins_of(loop_of(interconnect(plant, K)), "")
    gain, phase, modulus, _, crossover, _ = control.stability_margins(plant * K, method="frd")
    expected = -20 * np.log10(modulus), 20 * np.log10(gain), phase, crossover / (2 * np.pi)
    assert (found.peak_sensitivity_db, *found[4:]) == pytest.approx(expected, rel=0.01)


def test_the_report_names_the_parameter_that_drives_a_result():
    parameters = {"idle": Parameter(1, percent=9), "gain": Parameter(1, range=(1, 1.1))}
    own = study(true_plants=Draws(lambda idle, gain: gain * G, parameters, 12), samples=36, beta=[2])
    page = results_of(own).report().read_text(encoding="utf-8")
    assert "<td>β*</td><td>gain (-1.00); idle" in page and "phase margin" in page and "rejection (dB)" in page


def test_the_first_spectrum_shows_the_tones_and_the_cumulative_rms_ends_at_the_total():
    results = results_of(paper_study(beta=[2.8], delta=[0], samples=1))
    hz, density = results.plot("spectra").axes[0].lines[0].get_data()
    peaks = signal.find_peaks(np.log(density), prominence=2)[0][:2]
    assert 2 * np.pi * hz[peaks] == pytest.approx([3, 5], rel=0.05)
    ends = [line.get_ydata()[-1] for line in results.plot("cumulative").axes[0].lines]
    assert ends[0] == pytest.approx(results.to_pandas().std_settled[0], rel=0.1) and ends[1] < ends[0] / 2


# ---- Tuning ----


@pytest.mark.parametrize("band", [(0, 10), (40, 90), (300, np.inf)])
def test_a_shelf_adds_its_bands_power_and_has_minimum_phase(band):
    meter = Meter(signal="y", is_peak=False, is_settled=True, dt=DT, band_hz=band)
    found, angles = shelf(meter, 30).to_control(), np.linspace(0.001, 3.1, 400)
    kind = "bandpass" if len(meter.edges) == 2 else "highpass" if band[0] else "lowpass"
    B = signal.sosfreqz(signal.butter(4, np.squeeze(meter.edges), kind, fs=1 / DT, output="sos"), angles)[1]
    assert np.abs(found(np.exp(1j * angles))) ** 2 == pytest.approx(1 + 899 * np.abs(B) ** 2, rel=1e-6)
    assert np.abs(found.zeros()).max() < 1


@pytest.mark.extended
def test_tune_names_the_requirement_that_stands_in_the_way():
    needs = [Requirement("easy", peak=9), Requirement("silence", rms=1e-3)]
    (best,) = tune(study(requirements=needs, filter=EnergyFilter()), progress=False, threads=1)
    assert best.unmet == ["silence"] and best.requirements[1].worst > 0.05


def test_a_design_must_meet_the_requirements_at_a_smaller_delta_too():
    """This Δ makes the plant stronger, and so helps a design whose β holds it back."""
    keys = {"scenarios": None, "disturbance": Disturbance(tones=[Tone(1, hz=5)]), "true_plants": None, "samples": 1}
    keys |= {"loop": interconnect(G, 0, injection="input"), "uncertainty": Fixed(G), "delta": [0.3, 0]}
    keys |= {"requirements": [Requirement("quiet", rms=0.335)], "filter": EnergyFilter(1)}
    verdict = run(study(**keys, beta=[0.5]), "one", progress=False).check()
    assert list(verdict.table.query("not passed").name) == ["runs at a smaller δ that missed a requirement"]
    assert run(study(**keys, beta=[0.5, 0.7]), "two", progress=False).check().passed


def test_saturation_before_the_switch_on_is_in_the_verdict():
    bump = Disturbance(recording=9.0 * (np.arange(3000) == 10), closed_loop=False, noise_std=0.01)
    own = study(scenarios=None, disturbance=bump, actuator=Actuator(1), requirements=NEEDS[:1], beta=[1], samples=2)
    (line,) = run(own, "out", progress=False).check().table.query("kind == 'share'").itertuples()
    assert "before the switch-on" in line.name and line.worst == 1
