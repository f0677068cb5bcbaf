"""The code in the docs and in examples/ runs, and the docs cover the public surface."""

import json
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import afdr_core
import pipeline
from pipeline.execution.columns import SCHEMA
from tests import tutorial
from tests.support import ROOT, paper_study

PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.S | re.M)


def execute(page):
    Path("page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    return runpy.run_path("page.py")


def test_the_readme():
    runs = execute("README.md")["runs"]
    assert runs.diverged.any()
    assert not runs.query("certified").diverged.any()


@pytest.mark.parametrize("page", ["tutorial.md", pytest.param("requirements.md", marks=pytest.mark.slow)])
def test_a_worked_example_prints_what_it_says(page):
    """Another processor may end the tuner's search a little elsewhere."""

    def parsed(line):
        number = r"\d+\.?\d*"
        return re.sub(number, "", line).split(), [float(each) for each in re.findall(number, line)]

    for quoted, printed in list(tutorial.follow(".", page)):
        words, numbers = parsed(quoted)
        assert (words, pytest.approx(numbers, rel=0.05)) in map(parsed, printed), "\n".join([quoted, *printed])


@pytest.mark.extended
def test_the_python_reference():
    names = execute("python-api.md")
    assert names["results"].complete
    assert names["trace"].std_after < 0.2 * names["trace"].std_before


def test_the_pandas_recipes():
    results = pipeline.run(paper_study(samples=80), progress=False)
    names = execute("results.md")
    assert names["diverged"].loc[3e-3, float("inf")] == results.statistics().p_diverged.iloc[-1]
    assert names["replay"].matches


def test_the_way_to_a_delta(capsys):
    """The error's step response is nearly the lag times the model's impulse response. It rises once, and falls once."""
    execute("choices.md")
    assert float(capsys.readouterr().out) == pytest.approx(2 * 900 / 20_000 * np.exp(-0.9), rel=0.1)


def keys_missing(shown, real, key=""):
    if isinstance(shown, list):
        return keys_missing(shown[0], real[0], key) if shown else []
    if not isinstance(shown, dict):
        return [] if None in (shown, real) or isinstance(shown, str) == isinstance(real, str) else [key]
    return [
        each
        for name, value in shown.items()
        for each in (keys_missing(value, real[name], f"{key}.{name}") if name in real else [f"{key}.{name}"])
    ]


@pytest.mark.slow
def test_each_example_of_json_has_the_keys_that_its_command_prints():
    list(tutorial.follow("."))
    commands = [
        "fit mirror.yaml --out again.yaml",
        "certify mirror-fitted-tuned.yaml",
        "tune mirror-fitted.yaml --max-amplification 3 --out twice.yaml",
        "summary results/mirror-fitted-tuned",
        "check results/mirror-fitted-tuned",
        "worst-case mirror-fitted-tuned.yaml --beta 0.4 --delta 0.05 --budget 300",
    ]
    for command, shown in zip(commands, blocks("json.md", "json"), strict=True):
        printed = subprocess.check_output([Path(sys.executable).with_name("afdr"), *command.split(), "--json"])
        assert keys_missing(json.loads(shown), json.loads(printed)) == [], command


def test_the_study_file_reference():
    Path("study.yaml").write_text(blocks("study-file.md", "yaml")[0], encoding="utf-8")
    assert pipeline.load_study("study.yaml")._plan.certificates[-1].beta_star > 0


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.yaml")), ids=lambda path: path.stem)
def test_the_example_studies(path):
    with warnings.catch_warnings(action="error"):
        study = pipeline.load_study(path)
    cells = pipeline.run(study, progress=False).statistics().query("certified")
    assert cells.improvement_over_baseline.max() > 0.7
    assert cells.bound_violations.sum() == cells.diverged.sum() == 0


@pytest.mark.slow
def test_the_example_learner():
    cells = runpy.run_path(ROOT / "examples/custom_learner.py", run_name="__main__")["statistics"]
    assert cells.query("learner == 'SignError' and certified").improvement_over_baseline.max() > 0.9


@pytest.mark.parametrize("package", [afdr_core, pipeline])
def test_every_public_name_exists_and_is_documented(package):
    assert all(getattr(package, name).__doc__ for name in package.__all__)
    assert [name for name in package.__all__ if not re.search(rf"`{name}\b", PAGES["python-api.md"])] == []


def test_every_column_is_documented(finished):
    columns = {*SCHEMA.names, *finished.statistics(), *finished.stability_map()}
    assert [name for name in columns if f"`{re.sub('_(low|high)$', '', name)}`" not in PAGES["results.md"]] == []


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", PAGES[page]):
        assert (folder / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[Path(target).name or page], re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


@pytest.mark.extended
def test_the_example_of_a_plain_lms():
    names = runpy.run_path(ROOT / "examples/own_lms.py")
    good, diverging, wound_up, modified = names["results"].values()
    assert good[1] < 0.02 and 0.5 < diverging[0] < names["bound"] and wound_up[2] > 10 * modified[2]
