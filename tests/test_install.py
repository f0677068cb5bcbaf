"""Install the committed tree as a user would, and run it from an empty folder."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.support import ROOT


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_afdr_runs(source):
    subprocess.run([sys.executable, "-m", "venv", "env"], check=True)
    pip, afdr = (Path("env/bin", name).absolute() for name in ("pip", "afdr"))
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([pip, "wheel", "--quiet", "--no-deps", "--wheel-dir", "dist", ROOT], check=True)
        (package,) = Path("dist").glob("*.whl")
    subprocess.run([pip, "install", "--quiet", package], check=True)
    Path("empty").mkdir()
    export = ["export", "mine.yaml", "--beta", "0.3", "--out", "c", "--fmu"]  # it needs every folder of templates
    for arguments in (["run"], ["init", "mine.yaml"], ["certify", "mine.yaml"], export):
        subprocess.run([afdr, *arguments], cwd="empty", check=True)
    assert len(pd.read_parquet("empty/results/paper/runs")) == 120_000
    assert Path("empty/results/paper/report.html").is_file()
