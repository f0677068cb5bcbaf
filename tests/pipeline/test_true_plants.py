import json
import math
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from afdr_core import InputError, Parameter, TimeVarying
from afdr_core.model.tolerances import Draws, values_of
from afdr_core.model.true_plants import PlantList
from pipeline import Results, load_study, run, tune, worst_case
from pipeline.analysis.intervals import Evidence
from pipeline.execution.rows import Rows
from pipeline.storage.manifest import FORMAT_VERSION
from tests.support import ROOT, afdr, paper_study, stored_rows

STUDY = """
dt: 0.01
parameters:
  gain: {nominal: 0.5, percent: 20}
  pole: {nominal: 0.5, range: [0.3, 0.6]}
plant: {discrete: {poles: [pole], gain: gain}}
true_plants: {draws: 60}
controller: {discrete: {num: [0.2, 0], den: [1, -1]}}
disturbance: {tones: [{amplitude: 1, hz: 3}], noise_std: 0.05}
simulation: {duration: 2, switch_on: 1}
learner: {kind: rls, taps: 4, initial_covariance: 1}
sweep: {beta: [1, 30], samples: 90}
"""
LISTED = """true_plants:
  - {name: <b>wrong sign, discrete: {num: [-0.5], den: [1, -0.5]}}
  - discrete: {file: "units/*.json"}
  - {continuous: {num: [5000], den: [1, 140, 5000]}}"""


def write(*edits, path="study.yaml"):
    text = STUDY
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    Path(path).parent.joinpath("units").mkdir(parents=True, exist_ok=True)
    for name, gain in {"b": 0.7, "a": 0.45}.items():
        Path(path).parent.joinpath(f"units/{name}.json").write_text(json.dumps({"num": [gain], "den": [1, -0.5]}))
    Path(path).write_text(text)
    return path


def quiet(study, folder="out", **options):
    return run(study, folder, progress=False, **options)


def true_limit(gain, pole):
    K = control.tf([0.2, 0], [1, -1], 1)
    T, T_hat = (control.feedback(control.tf([g], [1, -p], 1) * K) for g, p in [(gain, pole), (0.5, 0.5)])
    return 1 / np.abs(control.impulse_response(T - T_hat, np.arange(400)).outputs).sum()


def test_draws_from_the_file_to_the_report():
    results = quiet(load_study(write()))
    rows, parameters = results.to_pandas(), results.parameters()
    assert rows.plant.tolist() == [f"draw {sample % 60}" for sample in rows["sample"]]
    limits = rows.groupby("plant").beta_limit.first()
    for name in ("draw 0", "draw 59"):
        assert limits[name] == pytest.approx(true_limit(*parameters.loc[name]), rel=1e-6)
    (edge,) = results.stability_map().itertuples()
    assert edge.beta_star == edge.beta_at_risk == limits.min()  # with 60 plants, Wilks's bound is the least
    assert math.isnan(results.stability_map(risk=0.04).beta_at_risk[0])  # 90 samples would do, but they share plants
    assert (rows.certified == (rows.beta < limits.min())).all()
    assert (rows.peak <= rows.peak_bound).all()

    expected = rows.groupby(["beta", "plant"]).std_after.max()
    assert results.by_plant().set_index(["beta", "plant"]).max_std_after.sort_index().equals(expected)
    cells = results.statistics()
    assert cells.p_diverged_high[0] == pytest.approx(1 - 0.025 ** (1 / 60))
    assert cells.max_peak_u.tolist() == rows.groupby("beta").peak_u.max().tolist()
    assert {"plants", "parameters"} < set(results.figures())

    replay = Results(Path("out").rename("moved")).replay(4 * 61 + 1)
    assert replay.matches
    assert replay.plant.A.item() == parameters.pole["draw 1"]
    assert replay.to_pandas()["u[0]"][100:].std(ddof=0) == pytest.approx(replay.row["std_u"])


def test_listed_plants_through_the_commands():
    study = write(("true_plants: {draws: 60}", LISTED), ("samples: 90", "samples: 8"), path="in/study.yaml")
    (certificate,) = json.loads(afdr("certify", study, "--json").stdout)["certificates"]
    limits = {each["name"]: each["beta_star"] for each in certificate["plants"]}
    assert list(limits) == ["<b>wrong sign", "a", "b", "plant 3"]
    assert (certificate["beta_star"], limits["b"]) == (0, pytest.approx(true_limit(0.7, 0.5)))

    assert "not shown to be stable on <b>wrong sign" in " ".join(afdr("run", study, "--out", "out").stdout.split())
    rows, cells = stored_rows("out"), Results("out").statistics()
    assert (rows.inner_unstable == (rows.plant == "<b>wrong sign")).all()
    assert (rows.inner_unstable == (rows.beta_limit == 0)).all()
    assert cells.filter(regex="_low|_high|tolerance").isna().all(axis=None)
    assert Results("out").stability_map().beta_at_risk.isna().all()
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert ("By plant" in page, "<b>" in page) == (True, False)


@pytest.mark.slow
def test_the_same_rows_in_any_blocks_and_on_processes():
    study = replace(load_study(write(("draws: 60", "corners: true"))), delta=[0, 0.05], samples=21)
    whole = Rows(study._plan)(range(21)).to_pandas()
    Path("cluster.yaml").write_text("kind: local\nworkers: 2\n")
    quiet(replace(study, samples=5), threads=1)
    assert_frame_equal(quiet(study, cluster="cluster.yaml").to_pandas(), whole, check_exact=True)
    assert (whole.query("delta > 0").groupby("plant").beta_limit.nunique() > 1).all()


def test_other_plants_are_another_study_and_a_damaged_archive_is_restored():
    study = load_study(write(("draws: 60", "draws: 3"), ("samples: 90", "samples: 3")))
    quiet(study)
    with pytest.raises(InputError, match="the true plant 'draw 0' is another system"):
        quiet(load_study(write(("draws: 60", "draws: 3, seed: 1"))))
    Path("out/plants.npz").write_bytes(b"")
    with pytest.raises(InputError, match=r"plants\.npz: is damaged"):
        Results("out").replay(0)
    assert quiet(study).replay(0).matches
    with pytest.warns(UserWarning, match="1 of the 3 true plants are certified but not simulated"):
        quiet(replace(study, samples=2), "fewer")


def test_beta_at_risk_has_its_coverage():
    """The limit falls as the gain rises, so the share of plants below a limit is known exactly."""
    family = Draws(max, {"gain": Parameter(0.6, range=(0.55, 0.9))}, 100)
    plants = PlantList(names=[""] * 100, systems=[], is_random=True)
    evidence, gains = Evidence.of(np.arange(250), plants), np.linspace(0.55, 0.9, 40)
    limits = np.array([true_limit(gain, 0.5) for gain in gains])
    assert (np.diff(limits) < 0).all()
    shares = []
    for seed in range(400):
        own = np.interp(values_of(family, seed)["gain"], gains, limits)[np.arange(250) % 100]
        at_risk = -evidence.upper_bound(-own, risk=0.1, confidence=0.8)
        shares.append((0.9 - np.interp(-at_risk, -limits, gains)) / 0.35)
    # The seventh smallest of 100 covers with probability 0.883. The margin is three standard errors.
    assert np.mean(np.array(shares) <= 0.1) == pytest.approx(0.883, abs=0.05)


def test_every_run_of_a_study_without_true_plants_has_a_limit(finished):
    rows, edges = finished.to_pandas(), finished.stability_map().set_index("delta")
    assert (rows.plant == "nominal").all()
    assert (rows.beta_limit >= rows.delta.map(edges.beta_star_lti)).all()
    assert ((rows.beta_limit == 0) == rows.inner_unstable).all()
    assert edges.beta_star_lti[3e-4] < edges.beta_at_risk[3e-4] < rows.query("delta == 3e-4").beta_limit.median()
    varying = Rows(paper_study(uncertainty=TimeVarying(), delta=[3e-4])._plan)(range(2))
    assert varying["beta_limit"].null_count == len(varying)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*NOT on every unit")
def test_tuning_and_the_search_use_the_true_plants():
    path = write(("draws: 60", "draws: 4"), ("samples: 90", "samples: 8"))
    found = json.loads(afdr("tune", path, "--json").stdout)
    (design,) = found["recommendations"]
    results = quiet(load_study(found["study_file"]))
    table = results.by_plant().query("arm == 'filtered'").set_index("plant")
    assert design["beta"] <= 0.9 * table.beta_star.min() == 0.9 * design["beta_star"]
    assert (design["worst_plant"], design["worst_plant_std_after"]) == (
        table.mean_std_after.idxmax(),
        pytest.approx(table.mean_std_after.max()),
    )
    (cautious,) = tune(load_study(path), worst_plant=True, progress=False)
    assert cautious.worst_plant_std_after < 1.01 * design["worst_plant_std_after"]
    with pytest.raises(InputError, match="worst_plant: needs true_plants"):
        tune(paper_study(), worst_plant=True)
    worst = worst_case(load_study(path), beta=1, delta=1e-3, budget=16, progress=False)
    assert worst.plant == table.beta_star.idxmin()
    assert math.isnan(
        tune(replace(load_study(path), true_plants=[control.tf(0.6, [1, -0.5], 0.01)]), progress=False)[
            0
        ].mean_interval[0]
    )


def test_an_extended_folder_of_format_1_is_whole_in_pandas():
    folder = Path(shutil.copytree(ROOT / "tests/pipeline/format-1", "old"))
    before = stored_rows(folder / "results")
    assert Results(folder / "results").report().is_file()
    with pytest.warns(UserWarning, match="other package versions"):
        results = quiet(replace(load_study(folder / "study.yaml"), samples=6), folder / "results")
    after = stored_rows(results.folder)
    assert_frame_equal(after, results.to_pandas())
    assert_frame_equal(after.head(32)[before.columns], before, check_exact=True)
    assert after.std_u.isna().tolist() == after.beta_limit.isna().tolist() == [True] * 32 + [False] * 16
    assert json.loads((results.folder / "manifest.json").read_text())["format_version"] == FORMAT_VERSION
    assert (results.replay(5).matches, results.replay(37).matches) == (True, True)


@pytest.mark.filterwarnings("ignore:.* begun with other package versions")
@pytest.mark.parametrize(
    "name", ["format-2", *(pytest.param(f"format-{n}", marks=pytest.mark.extended) for n in (3, 4))]
)
def test_a_stored_folder_opens_replays_and_extends(name):
    folder = Path(shutil.copytree(ROOT / "tests/pipeline" / name, "old"))
    before = pd.read_parquet(folder / "results/runs")
    results = Results(folder / "results")
    assert results.replay(5).trace.std_u == pytest.approx(before.std_u[5], rel=1e-9)
    after = quiet(replace(load_study(folder / "study.yaml"), samples=6), results.folder).to_pandas()
    assert_frame_equal(after.head(len(before))[before.columns], before, check_exact=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gain: gain", "gain: gian", r":6: plant.discrete.gain: gian is not a parameter; did you mean gain\?"),
        ("gain: gain", "gain: 0.5", r":4: parameters.gain: is not used"),
        ("gain: gain", "gain: 2*gain", r":6: plant.discrete.gain: got '2\*gain', but there are no expressions"),
        ("poles: [pole]", "poles: [pole, -pole]", r"poles\[1\]: got '-pole', but there are no expressions"),
        ("true_plants: {draws: 60}", "", r":3: parameters: need `true_plants`"),
        ("{draws: 60}", r'[{discrete: {file: "units\a.json"}}]', ":7: .*backslash in double quotes"),
        ("{draws: 60}", r'[{discrete: {file: "units\*.json"}}]', ":7: .*backslash in double quotes"),
        ("nominal: 0.5, range", "nominal: 0.7, range", r":5: parameters.pole.nominal: 0.7 is outside its range"),
        ("percent: 20", "percent: 20, range: [0, 1]", "either percent or range"),
        ("{draws: 60}", "{draws: 20001}", "true_plants.draws: .*limit of 20,000"),
        ("{draws: 60}", "{draws: 5, corners: true}", "one of `draws: N` and `corners: true`"),
        ("{draws: 60}", "{discrete: 1}", "make it a list"),
        (
            "{draws: 60}",
            '[{discrete: {file: "none/*.mat"}}]',
            r"true_plants\[0\].discrete.file: none/\*.mat matches no",
        ),
        ("{draws: 60}", "[{discrete: {gain: [[1, 2]]}}]", "'plant 1' has 1 outputs and 2 inputs"),
        ("{draws: 60}", "[{discrete: {num: [1], den: [1, 0], dt: 0.02}}]", r"true_plants\[0\].discrete.dt: .*0.02"),
        ("{draws: 60}", "[{discrete: {num: [1, 0], den: [1, 0.5]}}]", ":7: true_plants: .*algebraic loop"),
        ("{draws: 60}", "[{name: a, discrete: {file: units/b.json}}, {discrete: {file: units/a.json}}]", "called 'a'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no effect")
def test_bad_input(old, new, message):
    with pytest.raises(InputError, match=message):
        load_study(write((old, new)))


@pytest.mark.parametrize("percent", ["20%", "20 %", "±20%"])
def test_a_percent_sign(percent):
    study = load_study(write(("percent: 20", f"percent: {percent}"), ("draws: 60", "corners: true")))
    assert sorted(set(study._plan.loops.plants.parameters["gain"])) == pytest.approx([0.4, 0.6])


def plants_matching(pattern, *files):
    for file in map(Path, files):
        file.parent.mkdir(exist_ok=True)
        file.write_text("" if file.name.startswith("~") else json.dumps({"num": [0.5], "den": [1, -0.5]}))
    edits = ("{draws: 60}", f"[{{discrete: {{file: '{pattern}'}}}}]"), ("percent: 20", "percent: 0")
    return list(load_study(write(*edits, ("range: [0.3, 0.6]", "percent: 0"))).true_plants)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("pattern", "files", "names"),
    [
        ("lot/*.json", ["lot/a.json", "lot/b.JSON", "lot/~$a.json"], ["a", "b"]),
        ("lot [1]/*.json", ["lot [1]/a.json", "lot 1/b.json"], ["a"]),
        ("lot/[ab].json", ["lot/a.json", "lot/b.json", "lot/c.json"], ["a", "b"]),
        (r"lot\*.json", ["lot/a.json"], ["a"]),
    ],
)
def test_patterns(pattern, files, names):
    assert plants_matching(pattern, *files) == names


@pytest.mark.skipif(sys.platform == "win32", reason="patterns ignore case there")
def test_a_file_that_only_its_case_keeps_out_is_named():
    with pytest.warns(UserWarning, match="leaves out lot/Unit2.json"):
        assert plants_matching("lot/unit*.json", "lot/unit1.json", "lot/Unit2.json") == ["unit1"]


def test_too_many_corners_exit_with_2():
    names = [f"p{i}" for i in range(13)]
    more = "".join(f"  {name}: {{nominal: 0.1, percent: 1}}\n" for name in names)
    edits = ("parameters:\n", f"parameters:\n{more}"), ("[pole]", f"[pole, {', '.join(names)}], zeros: {[0.1] * 13}")
    done = afdr("run", write(*edits, ("draws: 60", "corners: true")), status=2)
    assert "15 parameters have 32,768 corners" in done.stderr
