"""Python does what the commands do, and answers ordinary mistakes with the fix."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from afdr_core import FIR, RLS, EnergyFilter, InputError, TimeVarying
from pipeline import Recommendation, Results, WorstCase, export_c, load_study, run, tune, worst_case
from pipeline.cli.commands import app
from tests.support import PLANT, ROOT, paper_study, write_study

MIRROR = ROOT / "examples/hot-and-cold-mirror.yaml"


@pytest.fixture(scope="module")
def study():
    return paper_study(delta=[3e-4], beta=[1], samples=1)


def afdr(*arguments):
    app(list(map(str, arguments)), standalone_mode=False)


def test_a_study_is_certified_as_by_the_command(capsys):
    afdr("certify", MIRROR, "--json")
    printed, study = json.loads(capsys.readouterr().out), load_study(MIRROR)
    assert [(each.delta, each.beta_star, list(each.plants.values())) for each in study.certify()] == [
        (each["delta"], each["beta_star"], [plant["beta_star"] or np.inf for plant in each["plants"]])
        for each in printed["certificates"]
    ]
    for each in printed["tolerances"]:
        assert study.largest_delta(each["beta"]) == each["largest_delta"]


def test_nothing_that_needs_a_time_invariant_delta_is_claimed_for_one_that_varies(study):
    varying = replace(study, uncertainty=TimeVarying())
    assert study.largest_delta(1, lti=True) > study.largest_delta(1) == varying.largest_delta(1)
    assert varying.largest_delta(1, lti=True) is None
    energy = replace(varying, filter=EnergyFilter(), learner=RLS(8, effort=0.3))
    assert not worst_case(energy, beta=1e-3, delta=3e-4, budget=16, progress=False).certified


def test_only_what_is_an_option_is_called_one():
    stage = ROOT / "examples/flexible-stage.yaml"
    with pytest.raises(InputError, match=r"^--delta: -1 is negative"):
        afdr("certify", stage, "--delta", -1)
    with pytest.raises(InputError, match=r"stage.yaml:\d+: sweep.beta.fractions: β\* is 0 at δ = 100"):
        afdr("certify", stage, "--delta", 100)


def test_an_option_replaces_its_setting_before_anything_is_proved_for_that(capsys):
    unusable = write_study(("[0, 1e-4, 3e-4, 1e-3, 3e-3]", "[1]"), ("  beta:", "  beta: {fractions: [0.5]}\n  #"))
    afdr("certify", unusable, "--beta", 2, "--json")
    assert json.loads(capsys.readouterr().out)["tolerances"][0]["beta"] == 2


def test_a_printed_bound_is_rounded_up(study, capsys):
    gain = study.certify()[0].peak_gain(2.5)
    afdr("certify", "--delta", 3e-4, "--beta", 2.5)
    (row,) = (line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("0.0003 "))
    assert float(f"{gain:.6g}") < gain <= float(row[-1]) < 1.00001 * gain


def test_the_export_is_that_of_the_command():
    afdr("export", MIRROR, "--beta", 2.5, "--precision", "single", "--out", "command")
    export = export_c(load_study(MIRROR), 2.5, "python", precision="single")
    assert export.certified and 2.5 < export.certificate.beta_star < load_study(MIRROR).certify()[-1].beta_star
    assert {file.name: file.read_bytes() for file in export.files} == {
        file.name: file.read_bytes() for file in Path("command").iterdir()
    }


def test_an_export_without_a_proof_must_be_asked_for(study):
    with pytest.raises(InputError, match=r"(?s)is not certified.*allow_uncertified=True"):
        export_c(study, 10, "out")
    assert not Path("out").exists()
    with pytest.warns(UserWarning, match="NOT CERTIFIED"):
        export = export_c(study, 10, "out", allow_uncertified=True)
    assert not export.certified
    assert "paper, from Python." in export.files[0].read_text()  # since it is no longer the study in the file


@pytest.mark.parametrize(
    ("mistake", "fix"),
    [
        (lambda study, _: replace(study, loop=PLANT), r"interconnect\(plant, controller"),
        (lambda study, _: replace(study, learner=[RLS(2), RLS]), r"learner\[1\]: got the class RLS, .*RLS\(taps=8\)"),
        (lambda study, _: replace(study, learner="rls"), r"RLS\(taps=8\)"),
        (lambda study, _: replace(study, filter=EnergyFilter), r"got the class EnergyFilter.*EnergyFilter\(\)"),
        (lambda study, _: replace(study, uncertainty=FIR), r"FIR\(…\)"),
        (lambda study, _: run("stage.yaml"), r"load_study\('stage.yaml'\)"),
        (lambda study, _: tune(study.loop), r"Study\(loop=…\)"),
        (lambda study, _: run(study, 4), "out: .*a folder"),
        (lambda study, _: run(study, cluster="tcp://127.0.0.1:8786"), "distributed.Client"),
        (lambda study, _: load_study(study), "needs no loading"),
        (lambda study, _: Results(study), r"run\(study\)"),
        (lambda study, _: study.save("folder"), r"a \.yaml file"),
        (lambda study, _: study.save("file/study.yaml"), "file is a file"),
        (lambda study, _: worst_case(study, beta=np.array([1, 2]), delta=1e-4), "beta: .*a finite number"),
        (lambda study, _: export_c(study, "out", 1), "out: .*a folder"),
        (lambda study, _: export_c(study, 1, "s3://bucket/code"), "is an address"),
        (lambda study, _: export_c(study, 1, "out", learner=RLS(8)), "choose one of rls"),
        (lambda study, _: export_c(study, 1, "out", prefix=None), "prefix: "),
        (lambda _, results: results.plot(np.zeros(2)), r"got array\(.*choose one of maps"),
        (lambda _, results: results.replay(0, learner=RLS), "got the class"),
        (lambda _, results: results.replay(0).save("file"), "cannot hold a replay"),
        (lambda _, results: results.replay(0).save(results.folder / "runs"), "cannot hold a replay"),
    ],
)
def test_an_ordinary_mistake_gets_its_fix(study, finished, mistake, fix):
    Path("file").touch()
    with pytest.raises(InputError, match=fix):
        mistake(study, finished)
    assert list(Path().iterdir()) == [Path("file")]


def test_a_learner_that_a_replay_will_not_use_is_pointed_out(finished):
    with pytest.warns(UserWarning, match="`learner` has no effect"):
        assert finished.replay(1, learner=RLS(2)).matches


def test_reprs_are_one_short_line(study, finished):
    replays = [finished.replay(run_id) for run_id in finished.worst_runs().run_id.iloc[[0, -1]]]
    assert ["diverged" in repr(each) for each in replays] == [False, True]
    worst = WorstCase(study.loop.T, 1e-4, 0.3, 1.0, None, True, 64, "rls", 0.2)
    blank = Recommendation(1.0, 0.0, None, "rls", RLS(8))
    for each in (study, load_study(MIRROR), worst, blank, *replays):
        assert len(repr(each)) < 220 and "\n" not in repr(each)
