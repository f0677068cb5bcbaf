import gc
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads: the tests already use every core

import pytest
from hypothesis import settings

import pipeline.formats.matlab  # noqa: F401 (before a test imports matio, and so changes a setting of pandas 2)
from tests import support

gc.set_threshold(50_000)  # as the command does; it saves a tenth of each compilation
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _closing_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def paper():
    return support.paper_loop()


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A small study of the paper's loop, in which some runs diverge and some inner loops are unstable."""
    from pipeline import run

    study = support.paper_study(samples=120, beta=[2.8, 1, 20], delta=[0, 3e-4, 3e-2])
    return run(study, tmp_path_factory.mktemp("finished"), progress=False)
