"""Studies with the energy filter: rows, limits, the report and tuning."""

import json
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from afdr_core import (
    RLS,
    Disturbance,
    Draws,
    EnergyFilter,
    InputError,
    Parameter,
    Rational,
    TimeVarying,
    Tone,
    interconnect,
)
from pipeline import Results, Study, load_study, run, tune, worst_case
from pipeline.execution.sample_proofs import Limits
from tests.support import CONTROLLER, PLANT, afdr, as_control, mimo_parts, paper_study, s, write_study

ENERGY = paper_study(
    filter=EnergyFilter(),
    learner=RLS(8, initial_covariance=1e4, effort=0.5),
    uncertainty=Rational(placement="boundary"),
    beta=[0.05, 0.8, 5],
    delta=[0, 3e-3, 0.1],
    samples=24,
)
HOT = 10 * (s**2 + 30 * s + 22500) / (s**2 * (s**2 + 3 * s + 20000))


def quiet(study, folder="out"):
    return run(study, folder, progress=False)


@pytest.mark.extended
def test_draws_that_the_weight_was_fitted_to_give_no_beta_at_risk():
    def plant(gain):
        return gain * PLANT

    units = Draws(plant, {"gain": Parameter(1, percent=5)}, count=3)
    fitted = replace(ENERGY, true_plants=units, beta=[0.1], delta=[0], samples=3)
    fresh = replace(fitted, filter=EnergyFilter(fitted._plan.certificates[0].weight), seed=1)
    limits = [
        quiet(each, name).stability_map(risk=0.7).beta_at_risk.item()
        for name, each in {"a": fitted, "b": fresh}.items()
    ]
    assert np.isnan(limits[0]) and limits[1] > 0


def test_a_study_is_certified_stored_replayed_and_continued():
    results = quiet(ENERGY)
    rows = results.to_pandas()
    certified = rows[rows.certified]
    assert set(zip(certified.delta, certified.beta, strict=True)) == {
        *((0, beta) for beta in (0, 0.05, 0.8, 5)),
        *((3e-3, beta) for beta in (0, 0.05, 0.8)),
    }
    assert (certified.rms < certified.rms_bound).all()
    assert np.isfinite(certified.rms_bound).all()
    assert np.isinf([*rows.peak_bound, *rows.rms_bound[~rows.certified]]).all()
    assert certified.query("delta > 0 and beta == 0.8").std_after.mean() < 0.072

    row = certified.query("delta > 0 and beta == 0.05").iloc[3]
    replay = Results("out").replay(row.run_id)
    assert (replay.matches, row.saturation > 0) == (True, True)
    assert row.rms == pytest.approx(np.sqrt(np.mean(replay.trace.y**2)))
    rms_gain = ENERGY._plan.certificates[1].rms_gain(0.05)
    assert row.rms_bound == pytest.approx(rms_gain * np.sqrt(np.mean(replay.trace.d**2)))

    stored = json.loads(Path("out/manifest.json").read_text())["study"]["filter"]
    assert (stored["kind"], stored["memory"], len(stored["weight"]["discrete"]["A"])) == ("energy", 5, 16)
    assert_frame_equal(quiet(replace(ENERGY, samples=30)).to_pandas().head(len(rows)), rows, check_exact=True)
    with pytest.raises(InputError, match=r"different study.*filter\.memory"):
        quiet(replace(ENERGY, filter=EnergyFilter(memory=1)))


@pytest.mark.parametrize("is_mimo", [False, True])
def test_each_samples_limit_is_just_below_the_true_one(is_mimo):
    study = replace(ENERGY, delta=[3e-3])
    if is_mimo:
        loop = interconnect(*mimo_parts(), injection="input")
        study = replace(study, loop=loop, delta=[0.3], filter=EnergyFilter(control.tf([1, -0.8], [1, 0], 0.01)))
    plan, z = study._plan, np.exp(1j * np.linspace(1e-4, np.pi, 4000))
    samples, wiring = plan.sampler.draw(range(4)), plan.loop
    G, K, T_hat = (
        np.moveaxis(as_control(each)(z, squeeze=False), -1, 0)
        for each in (wiring.plant, wiring.controller, plan.loop.T)
    )
    W = np.abs(as_control(plan.setup.safety_filter.weight)(z))
    for index, limit in enumerate(Limits(plan)(samples).beta_limit[:, 0]):
        true = G + np.moveaxis(as_control(samples.shapes.system(index, study.delta[0], 0.01))(z, squeeze=False), -1, 0)
        T = np.linalg.solve(np.eye(len(G[0])) + true @ K, true if is_mimo else true @ K)
        expected = 1 / (np.linalg.norm(T - T_hat, 2, (1, 2)) / W).max()
        assert 0.995 * expected < limit <= expected


def test_a_certified_run_above_its_bound_raises_the_alarm(monkeypatch):
    monkeypatch.setattr("afdr_core.trusted.energy_certificate.EnergyProof._output_gain", lambda self, beta: 0.01)
    with pytest.warns(UserWarning, match="CERTIFIED RUNS EXCEED THEIR RMS BOUND"):
        assert quiet(ENERGY).statistics().bound_violations.sum() == 7 * 24


def test_nothing_is_certified_for_a_time_varying_delta():
    results = quiet(replace(ENERGY, uncertainty=TimeVarying(), delta=[0, 1e-5], samples=2))
    rows = results.to_pandas()
    assert rows.certified.tolist() == ((rows.delta == 0) & (rows.arm != "unfiltered")).tolist()
    assert rows.beta_limit.isna().tolist() == (rows.delta > 0).tolist()
    assert "does not cover a Δ that varies with time" in afdr("summary", "out", "--brief").stdout.replace("\n", "")


@pytest.mark.parametrize("injection", ["reference", "input"])
def test_metres_and_nanometres_agree(injection):
    def rows(unit):
        disturbance = Disturbance(tones=[Tone(1.4 * unit, rad_per_s=3)], noise_std=0.05 * unit)
        study = Study(
            loop=interconnect(unit * PLANT, CONTROLLER / unit, 0.01, injection=injection),
            true_plants=[unit * HOT],
            filter=EnergyFilter(),
            disturbance=disturbance,
            learner=RLS(8, effort=0.5),
            duration=10,
            switch_on=5,
            beta_fractions=[0.02, 0.9],
            delta=[2e-3 * unit],
            samples=3,
        )
        found = quiet(study, f"{unit:g}").to_pandas()
        return np.hstack([found[["beta", "beta_limit", "saturation"]], found[["std_after", "rms_bound"]] / unit])

    assert rows(1e-9) == pytest.approx(rows(1.0), rel=1e-4)


def test_the_report_marks_the_tones_that_are_hard():
    disturbance = Disturbance(tones=[Tone(1, rad_per_s=3), Tone(0.1, rad_per_s=141)], noise_std=0.05)
    results = quiet(replace(ENERGY, true_plants={"hot": HOT}, disturbance=disturbance, delta=[0], samples=2))
    analysis = results._analysis
    found = analysis.illustrations(analysis.findings()).coverage
    assert found.hard_tones == pytest.approx([141 / (2 * np.pi)])
    assert 0.95 < (found.gains[0].error / found.gains[0].weight).max() < 1.05
    page = results.report().read_text(encoding="utf-8")
    assert all(words in page for words in ("The filter's weight", "At 22.44 Hz the error exceeds", "their RMS bound"))


def test_the_tones_of_a_recording_are_found():
    k = np.arange(2001)
    recording = np.sin(0.03 * k) + 0.2 * np.sin(1.41 * k) + 0.02 * np.random.default_rng(0).standard_normal(len(k))
    study = replace(
        ENERGY, true_plants=[HOT], disturbance=Disturbance(closed_loop=False, recording=recording), delta=[0], samples=1
    )
    analysis = quiet(study)._analysis
    assert analysis.illustrations(analysis.findings()).coverage.tones == pytest.approx([0.477, 22.44], abs=0.1)


def test_the_command_line():
    edits = [("uncertainty:", "filter: {kind: energy, weight: 2, memory: 1}\nuncertainty:")]
    found = json.loads(afdr("certify", write_study(*edits), "--delta", 3e-3, "--beta", 1, "--json").stdout)
    (certificate,) = found["certificates"]
    assert certificate["beta_star"] == pytest.approx(2 * 0.894279, rel=0.003)
    assert (certificate["betas"][0]["peak_gain"], certificate["betas"][0]["rms_gain"] > 1) == (None, True)
    assert (found["filter"]["kind"], found["filter"]["weight"]["discrete"]["D"]) == ("energy", [[2]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("energy", r":\d+: filter: got 'energy'.*\{kind: energy\}"),
        ("{kind: enrgy}", "filter.kind: .*did you mean energy"),
        ("{weight: 2}", "filter.kind: is missing"),
        ("{kind: peak, weight: 2}", "filter.weight: unknown key"),
        ("{kind: energy, memory: -1}", "filter.memory: got -1"),
        ("{kind: energy, weight: Auto}", "filter.weight: .*give auto"),
        ("{kind: energy, weight: {continuous: {num: [1], den: [1, 1]}}}", "filter.weight: has no feedthrough"),
    ],
)
def test_bad_input(text, message):
    with pytest.raises(InputError, match=message):
        load_study(write_study(("uncertainty:", f"filter: {text}\nuncertainty:")))


@pytest.mark.extended
def test_tuning_certifies_where_the_paper_cannot():
    study = replace(ENERGY, learner=RLS(8, initial_covariance=1e4), delta=[6e-3], samples=32)
    (found,) = tune(study, progress=False)
    assert found.beta <= 0.9 * found.beta_star
    assert (found.learner.effort > 0, found.decays, found.advice) == (True, False, None)
    assert found.long_mean_std_after < found.mean_std_after < 0.085


def test_the_worst_delta_is_still_within_the_bound():
    found = worst_case(ENERGY, beta=0.8, delta=3e-3, budget=300, progress=False)
    assert (found.certified, found.diverged) == (True, False)
    assert found.nominal_std_after < found.std_after < 0.27
