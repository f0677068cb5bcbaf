"""numba promises nothing about its internals. If a test here fails after an upgrade, mend `afdr_core/support/jit`."""

import re
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

from afdr_core.support.jit import compilation
from afdr_core.support.jit.arrays import for_each, lane_zeros, scratch_like, table
from afdr_core.support.jit.compilation import compiled, inlined, subroutine
from afdr_core.support.jit.lanes import LANES, fma, larger, root, where

ROOT = Path(compilation.__file__).parents[3]
CHANGED = f"numba {numba.__version__} has changed an internal that afdr_core/support/jit relies on"


def test_no_other_folder_imports_numba():
    sources = [path for package in ("afdr_core", "pipeline") for path in (ROOT / package).rglob("*.py")]
    pattern = re.compile(r"^\s*(from|import) (numba|llvmlite)\b", re.MULTILINE)
    folders = {path.parent for path in sources if pattern.search(path.read_text(encoding="utf-8"))}
    assert folders == {ROOT / "afdr_core/support/jit"}


@pytest.mark.parametrize("hook", ["_optimize_functions", "_optimize_final_module"])
def test_numba_calls_the_hooks_that_keep_inlined_code_unoptimised(hook, monkeypatch):
    calls, own = [], getattr(compilation._Unoptimised, hook)
    monkeypatch.setattr(compilation._Unoptimised, hook, lambda *given: calls.append(own(*given)))
    twice = inlined(lambda x: 2 * x)
    assert numba.njit(lambda x: twice(x))(3) == 6
    assert calls, f"{CHANGED}: it no longer calls {hook}, so compiling will be slow"


@pytest.mark.parametrize("is_as_known", [True, False])
def test_inlined_code_compiles_with_or_without_the_attributes_that_the_hooks_use(is_as_known, monkeypatch):
    answers, own = [], compilation._Unoptimised._is_as_known

    def answer(library):
        answers.append(own(library))
        return is_as_known

    monkeypatch.setattr(compilation._Unoptimised, "_is_as_known", answer)
    twice = inlined(lambda x: 2 * x)
    assert numba.njit(lambda x: twice(x))(3) == 6
    assert set(answers) == {True}, f"{CHANGED}: its code libraries have other attributes, so compiling will be slow"


def test_a_subroutine_compiles_once_for_all_constants():
    twice = subroutine(lambda x: 2 * x)
    assert numba.njit(lambda: twice(1) + twice(2))() == 6
    assert twice.signatures == [(numba.int64,)], f"{CHANGED}: get_call_template"


@inlined
def _one_row(i, arguments):
    x, offsets, y = arguments
    y[i] = where(x[i] < 0.0, -x[i], root(larger(fma(x[i], x[i], offsets[i]), 2.0)))


def _all_rows(x, offsets):
    y = scratch_like(x)
    for_each(x, _one_row, (x, offsets, y))
    for i in range(len(x)):
        x[i] = y[i]


@pytest.mark.parametrize("rows", [2, 6])  # a few are written out, and more are a loop
def test_lanes_and_blocks_compute_what_numpy_does_and_are_cached(rows, tmp_path, monkeypatch):
    monkeypatch.setenv("AFDR_CACHE_DIR", str(tmp_path))
    x, offsets = np.arange(-3.0, rows * LANES - 3).reshape(rows, LANES), np.arange(rows)
    block = lane_zeros(rows)
    block[:] = x
    compiled(_all_rows)(block, table(offsets))
    expected = np.where(x < 0, -x, np.sqrt(np.maximum(x**2 + offsets[:, None], 2)))
    assert np.array_equal(block.array, expected), f"{CHANGED}: typing or lowering"
    with event.install_recorder("numba:compile") as compiling:
        compiled(_all_rows)(block, table(offsets))
    assert not compiling.buffer, f"{CHANGED}: the place of its cache"
