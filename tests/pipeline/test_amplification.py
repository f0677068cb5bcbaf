"""Studies with the amplification filter: rows, bounds, words, tuning and the header."""

import json
import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from afdr_core import FIR, Actuator, AmplificationFilter, EnergyFilter, Fixed, InputError, PeakFilter, TimeVarying
from pipeline import export_c, load_study, run, tune
from pipeline.design import allowance
from pipeline.execution import sample_proofs
from tests.rigs import delay
from tests.support import afdr, running_rms

STUDY = """
dt: 0.01
plant: {discrete: {num: [0.5], den: [1, -0.5]}}
true_plants:
  - {name: strong, discrete: {num: [0.65], den: [1, -0.5]}}
  - {name: late, discrete: {num: [0.4, 0.1], den: [1, -0.5, 0]}}
controller: 0
injection: input
filter: {kind: amplification, gamma: 1.2, memory: 0.5}
disturbance: {tones: [{amplitude: 1, hz: 3}], noise_std: 0.05}
simulation: {duration: 4, switch_on: 1}
learner: {kind: nlms, taps: 4, step_size: 1.9}
uncertainty: {placement: boundary}
sweep: {delta: [0, 0.02], beta: [0.5, 5], samples: 6}
"""


def study(old="", new="", **changes):
    Path("s.yaml").write_text(STUDY.replace(old, new))
    return replace(load_study("s.yaml"), **changes)


def quiet(study, folder="out"):
    return run(study, folder, progress=False)


def words(text):
    return " ".join(text.replace(" * ", " ").split())


@pytest.mark.parametrize("chosen", [PeakFilter(), EnergyFilter(memory=2), AmplificationFilter(1.2, memory=0.5)])
def test_the_running_amplification_is_that_of_the_replayed_run_over_its_own_baseline(chosen):
    results = quiet(study("num: [0.4, 0.1]", "num: [-0.4, 0.1]", filter=chosen))
    table, fading = results.to_pandas().set_index("run_id"), math.exp(-0.01 / getattr(chosen, "memory", 5))
    for run_id in (13, 14, 15):
        own, baseline = (running_rms(results.replay(each).trace.y, fading) for each in (run_id, 12))
        expected = 20 * np.log10((own / baseline[: len(own)])[100:].max())
        assert table.running_amplification_db[run_id] == pytest.approx(expected, abs=1e-9)
    assert (
        table.running_amplification_db.max() > 1 and not table.query("arm == 'baseline'").running_amplification_db.any()
    )
    assert table.amplification_bound_db.isna().all() == (chosen.kind != "amplification")


def test_the_bound_is_the_same_everywhere_and_leads_what_is_said():
    stated = study()
    expected = [each.amplification_bound_db(0.5) for each in stated.certify()]
    found = json.loads(afdr("certify", "s.yaml", "--json").stdout)["certificates"]
    assert [[each["amplification_bound_db"] for each in own["betas"]] for own in found] == [[x, None] for x in expected]
    results = quiet(stated)
    for table in (results.to_pandas(), results.statistics()):
        assert table.query("beta == 0.5").groupby("delta").amplification_bound_db.median().tolist() == pytest.approx(
            expected
        )
        assert (table.query("beta > 1").amplification_bound_db == np.inf).all()
    assert results.statistics().bound_violations.sum() == 0

    claim = f"whatever the learner does, is the output's running RMS more than {math.ceil(100 * expected[1]) / 100} dB"
    assert claim in words(afdr("summary", "out").stdout).partition("Best certified design")[0]
    assert claim in results.report().read_text(encoding="utf-8").replace("&#39;", "'").partition("Best certified")[0]
    afdr("export", "s.yaml", "--beta", 0.5, "--out", "c", "--no-learner")
    header = words(Path("c/afdr.h").read_text())
    assert claim in header.partition("Study")[0] and f"AFDR_AMPLIFICATION_BOUND_DB {expected[1]:.2f}"[:-1] in header


def test_other_filters_say_that_stable_is_not_quiet():
    results = quiet(stated := study("kind: amplification, gamma: 1.2", "kind: energy"))
    export_c(stated, 0.5, "c")
    texts = [afdr("summary", "out").stdout, afdr("certify", "s.yaml").stdout, Path("c/afdr.h").read_text()]
    for text in [*texts, results.report().read_text(encoding="utf-8")]:
        assert "Stable does not mean quiet" in words(text) and "--max-amplification" in words(text)
    assert "AMPLIFICATION_BOUND" not in texts[-1]


def test_a_run_above_its_bound_is_a_violation(monkeypatch):
    monkeypatch.setattr(sample_proofs, "amplification_db", lambda gamma, beta, limit: 1e-9)
    with pytest.warns(UserWarning, match="CERTIFIED RUNS EXCEED"):
        assert (
            quiet(study(delta=[0], disturbance=replace(study().disturbance, tones=[])))
            .statistics()
            .bound_violations.any()
        )


def test_a_delta_that_echoes_late_has_its_own_bound_or_none():
    """Each Δ has the norm δ. Discounted, an echo after k steps is ρ^(-k/2) = exp(k/100) times as large."""
    for lag, expected in [(50, 0.1 * math.exp(0.5)), (200, math.inf)]:
        changes = {
            "true_plants": None,
            "delta": None,
            "beta": [2],
            "samples": 1,
            "uncertainty": Fixed(system=delay(lag, 0.1)),
        }
        stated = study("gamma: 1.2", "gamma: 1.2, weight: 1", **changes)
        row = quiet(stated, str(lag)).to_pandas().iloc[1]
        assert "ring for too long" in words(afdr("summary", lag).stdout)
        own = math.inf if expected == math.inf else 20 * math.log10(1.2 / math.sqrt(1 - (2 * expected) ** 2))
        assert row.certified and row.amplification_bound_db == pytest.approx(own, rel=0.005)
        assert row.amplification_bound_db > stated.certify()[0].amplification_bound_db(2) and row.beta_limit > 9.9


@pytest.mark.extended
@pytest.mark.parametrize("family", [FIR(3), TimeVarying()])
def test_the_bound_of_a_run_needs_a_proof_and_an_actuator_that_followed(family):
    table = quiet(study(uncertainty=family, actuator=Actuator(0.5), beta=[0.02, 0.5])).to_pandas()
    has_bound = table.amplification_bound_db < np.inf
    assert has_bound.any() and (has_bound == (table.certified & (table.actuator_saturation == 0))).all()


@pytest.mark.extended
def test_tuning_gives_a_study_that_keeps_the_bound():
    study("kind: amplification, gamma: 1.2, memory: 0.5", "kind: peak")
    found = json.loads(afdr("tune", "s.yaml", "--max-amplification", 2, "--json").stdout)
    tuned = load_study(found["study_file"])
    for design, certificate in zip(found["recommendations"], tuned.certify(), strict=True):
        assert design["filter"] == {"kind": "amplification", "gamma": tuned.filter.gamma, "memory": tuned.filter.memory}
        assert 1.9 < design["amplification_bound_db"] == certificate.amplification_bound_db(design["beta"]) <= 2
        assert design["long_mean_std_after"] < 0.15 * design["baseline_mean_std_after"]
        assert 0 <= design["running_amplification_db"] < 2
    assert [each["amplification_bound_db"] for each in design["allowances"]] == [1, 2, 3, 4, 6, 9]
    assert (
        export_c(tuned, design["beta"], "c", learner=tuned.learner[1].name).certificate.amplification_bound_db(
            design["beta"]
        )
        <= 2
    )


@pytest.mark.extended
def test_tuning_lengthens_a_memory_that_is_too_short_and_keeps_its_design_on_ctrl_c(monkeypatch):
    def interrupt(search):
        raise KeyboardInterrupt

    stated = study("den: [1, -0.5, 0]", "den: [1, -0.9995, 0]", filter=EnergyFilter(), delta=[0], samples=2)
    monkeypatch.setattr(allowance.FilterSearch, "_gains_from", lambda search, plan: interrupt(search))
    with pytest.raises(KeyboardInterrupt) as caught:
        tune(stated, max_amplification=3, keep=["warp", "effort", "step_size"], progress=False)
    (design,) = caught.value.recommendations
    assert design.filter.memory == 20 and design.samples == 0
    assert replace(stated, filter=design.filter).certify()[0].amplification_bound_db(design.beta) <= 3


def test_bad_options():
    with pytest.raises(InputError, match=r"max_amplification: got 0; give a number of at least 0\.1"):
        tune(study(), max_amplification=0)
    with pytest.raises(InputError, match="keep: got 'beta'"):
        tune(study(), max_amplification=3, keep="beta")
    with pytest.raises(InputError, match="learner: names a learner, but the filter alone"):
        export_c(study(), 0.5, "c", learner="nlms", no_learner=True)
    with pytest.raises(InputError, match=r"s\.yaml:\d+: filter\.gamma: is missing"):
        study("gamma: 1.2, ", "")


@pytest.mark.extended
def test_the_bound_survives_the_loss_of_a_delta_that_has_no_proof():
    study("{placement: boundary}", "{family: time_varying}")
    Path("s.yaml").write_text(Path("s.yaml").read_text().replace("[0, 0.02]", "[0, 0.3]"))
    kept = [word for name in ("memory", "warp", "effort", "step_size") for word in ("--keep", name)]
    found = json.loads(afdr("tune", "s.yaml", "--max-amplification", 3, *kept, "--json").stdout)
    proved, unproved = found["recommendations"]
    (certificate,) = load_study(found["study_file"]).certify()
    assert certificate.amplification_bound_db(proved["beta"]) == pytest.approx(proved["amplification_bound_db"])
    assert "does not cover a Δ that varies with time" in unproved["advice"]


@pytest.mark.extended
def test_a_measured_study_with_the_peak_filter_can_be_tuned_and_a_perfect_model_gets_an_ample_beta():
    hz = np.arange(0.5, 50)
    np.savez("unit.npz", hz=hz, response=0.55 / (np.exp(2j * np.pi * hz * 0.01) - 0.5))
    Path("s.yaml").write_text(STUDY.replace("filter:", "measured: [{file: unit.npz}]\n#"))
    kept = ["memory", "warp", "effort"]
    text = afdr(
        "tune", "s.yaml", "--max-amplification", 3, *(word for name in kept for word in ("--keep", name))
    ).stdout
    assert "what each allowance buys" in words(text) and "checked, not proved" in words(text)
    (design,) = tune(study(true_plants=None, delta=[0], beta=[1e-3]), max_amplification=3, keep=kept, progress=False)
    assert design.attenuation_db > 10 and design.amplification_bound_db <= 3


def test_a_further_measured_unit_raises_the_bound_of_a_folder_and_leaves_its_rows():
    hz = np.arange(0.5, 50)
    np.savez("unit.npz", hz=hz, response=0.9 / (np.exp(2j * np.pi * hz * 0.01) - 0.5))
    filters = [f"{unit}filter: {{weight: 1, " for unit in ("", "measured: [{file: unit.npz}]\n")]
    with warnings.catch_warnings(action="ignore"):
        plain, measured = (study("filter: {", each, beta=[1], delta=[0]) for each in filters)
        quiet(plain)
        resumed, fresh = quiet(measured), quiet(measured, "fresh")
    assert resumed.to_pandas().equals(fresh.to_pandas())
    bound = resumed.statistics().query("arm == 'filtered'").amplification_bound_db.item()
    assert bound > resumed.to_pandas().query("arm == 'filtered'").amplification_bound_db.max() + 2


def test_rounding_is_named_wherever_the_bound_is_and_so_is_a_delta_without_a_design():
    Path("log.npy").symlink_to(target := Path("monday.npy"))
    np.save(target, np.sin(0.2 * np.arange(500)))
    changed = STUDY.replace("delta: [0, 0.02]", "delta: [0, 9]").replace("controller: 0", "controller: 0.3")
    Path("s.yaml").write_text(changed.replace("disturbance: {", "sensor: {step: 0.1}\ndisturbance: {file: log.npy, "))
    tuned = afdr("tune", "s.yaml", "--keep", "warp", "--keep", "effort").stdout
    exported = afdr("export", "s-tuned.yaml", "--out", "c").stdout
    assert all("leaves out rounding to a `step`" in words(each) for each in (tuned, exported))
    assert "On top of that, rounding to the study's `step` adds at most" in words(Path("c/afdr.h").read_text())
    text = Path("s-tuned.yaml").read_text("utf-8")
    assert "There is no design for δ = 9" in text and "log.npy" in text
