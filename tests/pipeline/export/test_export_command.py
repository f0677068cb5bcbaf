"""`afdr export`: what it refuses, and what it leaves on the disk."""

import shutil
from pathlib import Path

import pytest

from afdr_core import InputError
from pipeline.cli.commands import app, load
from tests.c_programs import output_of
from tests.support import ROOT, write_study

TWO_LEARNERS = (
    "learner: {kind: rls, taps: 8, initial_covariance: 1e4}",
    "learner: [{kind: nlms, taps: 2}, {kind: constrained_rls, taps: 2}]",
)


def export(*arguments, out="out"):
    app(["export", *map(str, arguments), "--out", out], standalone_mode=False)
    return Path(out)


def header(folder):
    return " ".join((folder / "afdr.h").read_text().replace("\n *", " ").split())


@pytest.mark.parametrize("limit", ["", "actuator: {limit: 100}\n"])
def test_a_study_with_a_limit_is_told_that_the_proof_is_linear(capsys, limit):
    export(write_study(("sweep:", f"{limit}sweep:")), "--beta", 2, "--delta", 3e-4)
    assert ("linear" in capsys.readouterr().out) == bool(limit)


def test_beta_may_be_left_out_if_the_study_has_only_one():
    several = "beta: [0.5, 1, 1.5, 2, 2.8, 3.5, 4.5, 6, 10, 20]"
    assert "beta 0.25 " in header(export(write_study((several, "beta: [0.25]")), "--delta", 3e-4))
    with pytest.raises(InputError, match=r"is needed, since the study has several: 0\.5, 1"):
        export("--delta", 3e-4)


def test_the_header_records_the_proof(capsys):
    text = header(export(ROOT / "examples/hot-and-cold-mirror.yaml", "--beta", 2.5, "--precision", "single"))
    for words in (
        "hot-and-cold-mirror.yaml",
        "beta 2.5 beta* 2.607",
        "3 true plants: cold, room, hot",
        "tested, not proved",
        "Assumed 1. The plant is one of those above",
        "The plant's input is K (r - y)",
        "nothing is proved while measurements are being lost",
    ):
        assert words in text
    assert "AFDR_CERTIFIED 1" in text and "NOT CERTIFIED" not in text
    assert "is certified" in capsys.readouterr().out


def test_a_huge_bound_is_pointed_out():
    lead = "filter: {kind: energy, weight: {discrete: {zeros: [0.99], poles: [0], gain: 1}}}\nsweep:"
    study = write_study(("sweep:", lead))
    assert "Warning" not in header(export(study, "--beta", 1e-4, "--delta", 1e-9))
    with pytest.warns(UserWarning, match=r"Stable is not the same as good\. The bound on y is [\d,]+ times"):
        assert "Warning Stable is not the same" in header(export(study, "--beta", 100, "--delta", 1e-9))


def test_a_beta_without_a_proof_is_refused_or_marked():
    with pytest.raises(InputError, match=r"--beta: 2\.8 is not certified at δ = 0\.003.*--delta 0\.0003.*--allow-unc"):
        export("--beta", 2.8)
    assert not Path("out").exists()
    with pytest.warns(UserWarning, match="NOT CERTIFIED"):
        text = header(export("--beta", 2.8, "--allow-uncertified"))
    assert "THIS DESIGN IS NOT CERTIFIED" in text and "AFDR_CERTIFIED 0" in text and "Proved" not in text
    assert "AFDR_CERTIFIED 1" in header(export("--beta", 2.8, "--delta", 3e-4))


def test_a_beta_that_only_the_unrounded_model_allows():
    with pytest.warns(UserWarning, match="covers the model alone|Stable is not the same as good") as said:
        export("--beta", 1e9, "--delta", 0)
    assert len(said) == 2
    with pytest.raises(InputError, match="after rounding to single precision, and no limit before"):
        export("--beta", 1e9, "--delta", 0, "--precision", "single")


@pytest.mark.parametrize(
    ("edits", "options", "words"),
    [
        ([], ["--prefix", "a;b"], "--prefix: .* C name"),
        ([], ["--prefix", "../x"], "--prefix: .* C name"),
        ([], ["--prefix", "Math"], "standard header"),
        ([], ["--precision", "half"], "--precision: .* double, single"),
        ([], ["--beta", "inf"], "--beta: .* finite"),
        ([], ["--delta", "-1"], "--delta: .* at least 0"),
        ([TWO_LEARNERS], [], "--learner: .* several learners; name one of .*nlms"),
        ([TWO_LEARNERS], ["--learner", "rls"], "no learner called 'rls'"),
        ([TWO_LEARNERS], ["--learner", "constrained_rls"], "has no C code; .* rls, nlms, ogd"),
        ([("1e4}", "1e60}")], ["--precision", "single"], "initial_covariance.*does not fit single precision"),
        ([("{num: [10], den: [1, 0, 0]}", "{gain: 1e-3}")], [], "T has feedthrough"),
    ],
)
def test_refusals(edits, options, words):
    with pytest.raises(InputError, match=words):
        export(write_study(*edits), "--beta", 0.1, "--delta", 1e-6, *options)
    assert not Path("out").exists()


WIDE = "filter: {kind: energy, weight: {discrete: {zeros: [0.999, 0.999, 0.999], poles: [0, 0, 0], gain: 1}}}\nsweep:"


@pytest.mark.parametrize(
    ("edit", "precision", "words"),
    [
        (("{num: [10], den: [1, 0, 0]}", "{gain: 1e-3}"), "double", "T has feedthrough.*first tap"),
        ((TWO_LEARNERS[0], "learner: {kind: constrained_rls, taps: 2}"), "double", "has no C code"),
        (("1e4}", "1e60}"), "single", "initial_covariance.*does not fit"),
        (("sweep:", WIDE), "single", "cannot carry the filter's weight"),
        (("{num: [10], den: [1, 0, 0]}", "{num: [10, 1e-5], den: [1, 0, 0, 0]}"), "single", "cannot carry the model"),
    ],
)
def test_the_first_command_warns_of_what_export_refuses(edit, precision, words):
    study, option = write_study(edit), " --precision single" * (precision == "single")
    with pytest.warns(UserWarning, match=f"`afdr export{option}` will refuse this study: .*{words}"):
        load(study, {})
    with pytest.raises(InputError, match=words):
        export(study, "--beta", 1e-9, "--delta", 1e-9, "--precision", precision)


@pytest.mark.extended
@pytest.mark.parametrize("path", [None, *sorted(ROOT.glob("examples/*.yaml"))])
def test_a_study_that_can_be_exported_draws_no_warning(path, recwarn):
    load(path, {})
    assert [each for each in recwarn if each.category is UserWarning] == []


@pytest.mark.filterwarnings("error::UserWarning")
def test_one_learner_with_c_code_is_enough():
    both = "learner: [{kind: constrained_rls, taps: 2}, {kind: nlms, taps: 2}]"
    assert len(load(write_study((TWO_LEARNERS[0], both)), {}).learner) == 2


def test_a_users_files_are_not_overwritten():
    Path("CMakeLists.txt").write_text("project(mine)")
    with pytest.raises(InputError, match=r"CMakeLists\.txt is not from an export"):
        export("--beta", 0.1, out=".")
    with pytest.raises(InputError, match="is a file"):
        export("--beta", 0.1, out="CMakeLists.txt/c")
    assert list(Path().iterdir()) == [Path("CMakeLists.txt")]
    export("--beta", 0.1)
    with pytest.raises(InputError, match="with this prefix"):
        export("--beta", 0.1, "--prefix", "other")


@pytest.mark.skipif(not (shutil.which("cmake") and shutil.which("cc")), reason="needs CMake and a C compiler")
def test_the_cmake_file():
    export("--beta", 0.1, "--prefix", "test")
    output_of("cmake", "-S", "out", "-B", "build")
    output_of("cmake", "--build", "build")
    assert "100% tests passed" in output_of("ctest", "--test-dir", "build")
