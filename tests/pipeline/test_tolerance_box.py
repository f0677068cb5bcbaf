"""What the commands, the results and the C header say of the box of a study's parameters."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from afdr_core import InputError
from pipeline import Results, export_c, load_study, run, tune
from pipeline.analysis.certification import certification
from pipeline.report.tables import settings
from pipeline.storage.resume import study_id
from tests.support import afdr

STUDY = """
dt: 0.001
parameters: {k: {nominal: 1, range: [0.9, 1.25]}}
plant: {continuous: {series: [{gain: k}, {file: lag.json}]}}
true_plants: {draws: 3}
controller: 0
injection: input
filter: {kind: energy, weight: 1}
disturbance: {tones: [{amplitude: 1, hz: 12}], noise_std: 0.02}
simulation: {duration: 0.2, switch_on: 0.1}
learner: {kind: rls, taps: 8}
sweep: {beta: [3, 4.02], samples: 3}
"""


def study_with(old="", new=""):
    """The worst plant has k = 1.25, and so β* = 4."""
    Path("lag.json").write_text('{"num": [900], "den": [1, 900]}')
    Path("s.yaml").write_text(STUDY.replace(old, new))
    return load_study("s.yaml")


def whole():
    return study_with("draws: 3", "draws: 3, whole_box: true")


def header():
    return " ".join(Path("c/afdr.h").read_text().replace(" * ", " ").split())


@pytest.mark.extended
def test_a_beta_that_only_the_draws_certify_is_warned_of_everywhere():
    study, warning = study_with(), "but NOT on every unit within the tolerances: the one with k = 1.25 allows only 3.99"
    said = afdr("certify", "s.yaml", "--json")
    (certificate,) = json.loads(said.stdout)["certificates"]
    assert certificate["worst_found"]["parameters"] == {"k": 1.25} and warning in said.stderr
    assert certificate["worst_found"]["beta_star"] == pytest.approx(4, rel=0.003) and certificate["beta_star"] > 4.02
    assert warning in run(study, "out", progress=False).report().read_text(encoding="utf-8")
    assert warning in " ".join(afdr("summary", "out").stdout.split())
    with pytest.warns(UserWarning, match=warning):
        export_c(study, 4.02, "c")
    assert warning in header()
    with pytest.warns(UserWarning, match="not their tolerances, so it will not warn"):
        study.save("saved.yaml")


def test_parameters_are_searched_even_if_no_plants_are_made_from_them():
    with pytest.warns(UserWarning, match="no plants are made"):
        study = study_with("true_plants: {draws: 3}", "true_plants: [{continuous: {file: lag.json}}]")
    assert study.certify()[0].worst_found.parameters == {"k": 1.25}


def test_the_whole_box_decides_what_is_certified_and_is_stored_with_the_results():
    study = whole()
    assert study_id(study._plan) != study_id(study_with()._plan)
    assert [each["largest_delta"] > 0 for each in certification(study._plan)["tolerances"]] == [True, False]
    rows = run(study, "out", progress=False).to_pandas().query("arm == 'filtered'")
    assert rows.groupby("beta").certified.all().tolist() == [True, False]
    study.save("saved/s.yaml")
    with pytest.raises(InputError, match="not certified"):
        export_c(study, 4.02, "c")
    export_c(study, 3, "c")
    assert "EVERY plant within the tolerances (k 0.9 to 1.25)" in header()

    Path("lag.json").unlink()
    saved = replace(load_study("saved/s.yaml"), samples=6)
    assert 3.96 < saved.certify()[0].beta_star <= 4 and len(run(saved, "out", progress=False).to_pandas()) == 24
    assert "stable on every plant within the tolerances" in Results("out").report().read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "plant",
    [
        "{discrete: {num: [k], den: [1, -0.5]}}",
        "{discrete: {A: [[0.5]], B: [[k]], C: [[1]], D: [[0]], dt: 0.001}}",
    ],
)
def test_a_discrete_box_is_continued_saved_and_listed(plant, monkeypatch):
    monkeypatch.setattr("pipeline.storage.saved_study._MOST_INLINE", 1)
    old = "{continuous: {series: [{gain: k}, {file: lag.json}]}}\ntrue_plants: {draws: 3"
    study = study_with(old, plant + "\ntrue_plants: {draws: 3, whole_box: true")
    run(study, "out", progress=False)
    study.save("saved.yaml")
    findings = run(load_study("saved.yaml"), "out", progress=False)._analysis.findings()
    assert any(key.startswith("true_plants.box.plant") and '"k"' in text for key, text in settings(findings).rows)


@pytest.mark.extended
def test_tune_stays_within_the_box_and_simulates_its_worst_plant():
    study = whole()
    (best,) = tune(study, keep=["warp", "effort"], progress=False)
    assert best.beta <= 3.6 and best.worst_found_std_after <= best.worst_plant_std_after
    alone = replace(study, true_plants=[study.true_plants.plant(k=1.25)], learner=best.learner, beta=[best.beta])
    rows = run(replace(alone, seed=best.seed, samples=1), progress=False).to_pandas()
    assert rows.query("arm == 'filtered'").std_after.item() == pytest.approx(best.worst_found_std_after)


def test_a_form_that_cannot_be_proved_is_refused_at_its_own_line():
    whole()
    Path("lag.json").write_text('{"num": [900], "den": [1, 900], "InputDelay": 0.002}')
    with pytest.raises(InputError, match=r"s\.yaml:4: plant\.continuous\.series\[1\]: .*leave out `whole_box`"):
        load_study("s.yaml")
