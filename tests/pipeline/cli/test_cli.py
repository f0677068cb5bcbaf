import ast
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from pipeline import Results, load_study, run
from pipeline.cli import streams
from pipeline.cli.summaries import print_summary
from pipeline.storage.parts import encoded, part_name
from tests.support import AFDR, ROOT, afdr, paper_study, write_study


def strict_json(done):
    return json.loads(done.stdout, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_help_loads_nothing_heavy():
    script = "import sys, pipeline.cli; print({'numpy', 'numba', 'pandas', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_certify_loads_neither_pandas_nor_dask():
    script = "import sys, pipeline.cli.certificates, pipeline.api.study; print({'pandas', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_the_built_in_study_twice():
    first = afdr("run", "--samples", 16, env=os.environ | {"COLUMNS": "80"})
    assert max(map(len, first.stdout.splitlines())) <= 80
    assert all(text in first.stdout for text in ("960 runs", "4.7668", "results/paper/runs"))
    assert Path("results/paper/report.html").is_file()
    assert "nothing was computed" in afdr("run", "--samples", 16, "--no-report").stderr
    assert len(pd.read_parquet("results/paper/runs")) == 960


def test_init_overwrites_nothing():
    afdr("init", "mine.yaml")
    assert load_study("mine.yaml").samples
    Path("mine.yaml").write_text("edited")
    assert "exists already" in afdr("init", "mine.yaml", status=2).stderr
    assert Path("mine.yaml").read_text() == "edited"


@pytest.mark.slow
def test_init_writes_a_study_that_runs():
    afdr("init", "mine.yaml")
    done = afdr("run", "mine.yaml", "--no-report")
    assert "Proved" in done.stdout and "warning" not in done.stderr
    assert Results("results/mine").complete


def test_certify():
    found = strict_json(afdr("certify", "--json"))
    assert [each["beta_star"] for each in found["certificates"][:3]] == [
        None,
        pytest.approx(15.0068911),
        pytest.approx(4.7668518),
    ]
    assert found["tolerances"][4]["largest_delta"] == pytest.approx(1 / (229.926113 * (1 + 2.8 * 2.8315146843)))
    assert "8.827625" in afdr("certify", "--delta", 3e-4, "--beta", 2).stdout
    varying = write_study(("family: rational", "family: time_varying"))
    assert "lti" not in afdr("certify", varying, "--json").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "study.yaml"], "study.yaml:24: sweep.smaples: unknown key; did you mean samples?"),
        (["run", "--samples", 0], "--samples: got 0"),
        (["run", "--threads", 2, "--scheduler", "tcp://127.0.0.1:1"], "not both"),
        (["summary", "nowhere"], "no such folder"),
        (["worst-case", "--beta", "nan", "--delta", 1], "--beta: got nan"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message):
    write_study(("samples:", "smaples:"))
    done = afdr(*arguments, status=2)
    assert message in done.stderr
    assert (done.stdout, [path.name for path in Path().iterdir()]) == ("", ["study.yaml"])


def test_summary_whole_and_partial(finished):
    assert "Clopper-Pearson" in afdr("summary", finished.folder, "--details").stdout
    whole = strict_json(afdr("summary", finished.folder, "--json", "--risk", 0.01))
    assert (whole["complete"], whole["runs"], whole["samples_needed"]) == (True, 1800, 299)
    first, *rest = Path(shutil.copytree(finished.folder, "copy"), "runs").iterdir()
    first.unlink()
    assert "PARTIAL" in afdr("summary", "copy", "--brief").stdout
    for part in rest:
        part.unlink()
    assert "PARTIAL: 0 of 120" in afdr("summary", "copy").stdout
    assert "is partial" in afdr("report", "copy", status=2).stderr


def test_a_run_above_its_bound_is_loud(finished):
    folder = Results(shutil.copytree(finished.folder, "copy"))._analysis.folder
    part = folder.parts[0]
    table = pq.read_table(f"copy/{part.path}")
    content = encoded(table.set_column(9, table.field(9), [np.r_[1e9, table["peak"][1:]]]))
    Path("copy", part.path).unlink()
    Path("copy/runs", part_name(part.samples, content, folder.manifest.study_id)).write_bytes(content)
    assert "1 CERTIFIED RUNS EXCEED" in afdr("summary", "copy", status=1).stdout
    assert not Results("copy").replay(0).matches


def test_replay(finished):
    row = finished.to_pandas().query("diverged and arm == 'unfiltered'").iloc[0]
    assert "Largest pole" in afdr("replay", finished.folder, row.run_id, "--out", "one").stdout
    trace = pd.read_parquet("one/trace.parquet")
    assert list(trace)[:5] == ["t", "d[0]", "y[0]", "u[0]", "r[0]"]
    assert trace.t.iloc[-1] == row.diverged_at
    assert set(json.loads(Path("one/delta.json").read_text())) == {"A", "B", "C", "D", "dt"}
    assert Path("one/trace.png").read_bytes().startswith(b"\x89PNG")
    assert "run_id" in afdr("replay", finished.folder, 1800, status=2).stderr


@pytest.mark.extended
def test_tune_writes_a_study_that_gives_its_figures_again():
    Path("in").mkdir()
    np.save("in/d.npy", 0.1 * np.sin(0.1 * np.arange(2001)))
    edits = (
        ("[0, 1e-4, 3e-4, 1e-3, 3e-3]", "[3e-4, 1e-3, 1]"),
        ("  noise_std", "  file: d.npy\n  closed_loop: false\n  noise_std"),
    )
    Path("s-tuned.yaml").write_text("mine")
    found = strict_json(afdr("tune", write_study(*edits, path="in/s.yaml"), "--samples", 16, "--json"))
    *designs, none = found["recommendations"]
    assert none["beta"] is None
    assert "no β is certified" in none["note"]
    assert (Path("s-tuned.yaml").read_text(), found["study_file"]) == ("mine", "s-tuned-2.yaml")
    cells = run(load_study(found["study_file"]), progress=False).statistics().query("arm == 'filtered'")
    assert cells.certified.all()
    assert cells.mean_std_after.iloc[[0, 3]].tolist() == pytest.approx([each["mean_std_after"] for each in designs])


def test_worst_case_gives_a_delta_that_a_study_can_load():
    found = strict_json(
        afdr("worst-case", "--beta", "inf", "--delta", 3e-4, "--budget", 200, "--json", "--out", "w.json")
    )
    assert (found["diverged"], found["std_after"]) == (True, None)
    assert "lower bound" in found["note"]
    for system in ({"file": "w.json"}, found["system"]):
        fixed = f"family: fixed, system: {json.dumps({'discrete': system})}"
        study = load_study(write_study(("family: rational, order: 2, placement: interior", fixed), ("  delta:", "  #")))
        assert study._plan.grid.deltas == pytest.approx([found["delta_norm"]])


def test_the_papers_table():
    rows = [line.split(" | ") for line in afdr("paper-table", "--records", 30).stdout.splitlines() if "nominal" in line]
    assert [float(row[2]) for row in rows] == pytest.approx([0.2733, 0.0663, 0.0984], rel=0.06)


@pytest.mark.slow
def test_a_reader_that_leaves_early_does_not_cost_the_report():
    process = subprocess.Popen([AFDR, "run", "--samples", "2"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    process.stdout.close()
    assert process.wait(200) == 0
    assert Path("results/paper/report.html").is_file()


def test_every_symbol_that_a_command_prints_can_be_spelt_out():
    def printed(path):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        return "".join(str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)

    paths = [path for each in ("pipeline/cli", "pipeline/design", "afdr_core") for path in (ROOT / each).rglob("*.py")]
    assert {each for path in paths for each in printed(path) if not each.isascii()} <= streams._PLAIN.keys()


def test_a_terminal_without_our_symbols_gets_words(finished):
    shown = afdr("summary", finished.folder, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252").stdout
    assert "\\u" not in shown
    assert all(text in shown for text in ("beta*", "+0.268", "+ means"))


@pytest.mark.extended
@pytest.mark.parametrize(("command", "option"), [(["report"], "r.html"), (["replay", 0], "r")])
def test_a_folder_that_cannot_be_written_gets_the_way_out(finished, command, option):
    folder = shutil.copytree(finished.folder, "copy", ignore=shutil.ignore_patterns("report.html"))
    Path(folder, "report.html").mkdir()  # permissions would not stop root
    Path(folder, "replay-0", "trace.parquet").mkdir(parents=True)
    arguments = command[0], folder, *command[1:]
    assert re.search("could not write copy/.*with --out", afdr(*arguments, status=1).stderr)
    afdr(*arguments, "--out", option)
    assert Path(option).exists()


@pytest.mark.parametrize("own_betas", [False, True])
def test_the_summary_of_a_large_grid_fits_on_two_screens(capsys, monkeypatch, own_betas):
    monkeypatch.setenv("COLUMNS", "100")
    betas = np.linspace(0.1, 3, 30) + own_betas * np.linspace(0, 0.01, 20)[:, None]
    results = run(paper_study(beta=betas, delta=np.linspace(0, 1e-3, 20), samples=1), progress=False)
    print_summary(results._analysis)
    shown = capsys.readouterr().out
    assert len(shown.splitlines()) < 80 and "of 640 cells" in shown and "--details" in shown


def test_a_disabled_compiler_is_named_in_one_line():
    done = afdr("certify", status=1, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert "NUMBA_DISABLE_JIT" in done.stderr and done.stderr.count("\n") == 1
