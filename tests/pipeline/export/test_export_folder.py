"""An export loses nothing, and its code compiles only where the arithmetic is what its header assumes."""

import errno
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

from afdr_core import EnergyFilter, InputError, Measured, System, interconnect
from pipeline import export_c
from tests.c_programs import CC, built
from tests.support import paper_study

CLANG = [sys.executable, "-m", "ziglang", "cc"]
LAG = System(0.5, 1, 0.5, 0, 0.01)


def export(beta=1, out="c", precision="single"):
    study = paper_study(loop=interconnect(LAG, 0, injection="input"), delta=[0.01], duration=2, switch_on=1)
    return export_c(study, beta, out, precision=precision)


def held():
    return {path.name: path.read_bytes() for path in Path("c").iterdir()}


def complaint(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300)
    assert done.returncode, "it compiled"
    return done.stderr


@pytest.mark.parametrize("name", ["afdr.h", "afdr.c", "afdr_selftest.c", "afdr_vectors.h"])
@pytest.mark.parametrize("edit", [lambda text: b"/* ours */\n" * 50 + text, lambda text: text + b"/* ours */\n"])
def test_an_edited_c_file_is_refused(name, edit):
    export()
    Path("c", name).write_bytes(edit(held()[name]))
    before = held()
    with pytest.raises(InputError, match=f"{name} has been edited"):
        export(2)
    assert held() == before


@pytest.mark.filterwarnings("error")
def test_an_edited_build_file_is_kept_and_other_line_ends_are_no_edit():
    export()
    for name, content in held().items():
        Path("c", name).write_bytes(content.replace(b"\n", b"\r\n") + b"# ours\n" * (name == "CMakeLists.txt"))
    before = held()
    with pytest.warns(UserWarning, match=r"CMakeLists\.txt has been edited, so it is kept"):
        export(2)
    assert [name for name, content in held().items() if content == before[name]] == ["CMakeLists.txt"]


def test_the_files_of_a_release_without_checksums_are_replaced_and_kept():
    export()
    for name, content in held().items():
        Path("c", name).write_bytes(b"".join(content.splitlines(keepends=True)[:-1]))
    before = held()
    with pytest.warns(UserWarning, match=r"no checksum.*afdr\.c\.old"):
        export(2)
    assert {name: held()[f"{name}.old"] for name in before} == before and b"BETA 2.0f" in held()["afdr.h"]


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize(("function", "calls"), [("fsync", 5), ("replace", 5)])
def test_a_failure_at_any_step_leaves_every_file_as_it_was(function, calls, is_first, monkeypatch):
    Path("c").mkdir() if is_first else export()
    before, real = held(), getattr(os, function)
    for failing in range(calls * (1 if is_first or function == "fsync" else 2)):
        count = iter(range(99))

        def fail_once(*arguments, failing=failing, count=count):
            if next(count) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments)

        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(os, function, fail_once)
            export(2)
        assert held() == before


@pytest.mark.parametrize("name", ["afdr.c", "afdr_selftest.c", "afdr_vectors.h"])
def test_the_files_of_two_exports_do_not_compile_together(name):
    export()
    Path("c", name).write_bytes(export(2, "other").files[0].with_name(name).read_bytes())
    assert "from another export" in complaint(*CC, "c/afdr.c", "c/afdr_selftest.c", "-lm")


def test_a_design_past_a_measured_limit_is_not_certified():
    hz = np.linspace(0.1, 50, 300)
    unit = Measured(hz, 1.5 * LAG.to_control()(np.exp(2j * np.pi * hz * LAG.dt)))
    settings = {"loop": interconnect(LAG, 0, injection="input"), "filter": EnergyFilter(1), "delta": [0.01]}
    for beta, is_certified in [(1.9, True), (2.1, False)]:
        with warnings.catch_warnings(action="ignore"):
            done = export_c(paper_study(**settings, measured=[unit]), beta, "c", allow_uncertified=True)
        header = held()["afdr.h"].decode()
        assert done.certificate.certifies(beta) and done.certified == is_certified
        assert f"AFDR_CERTIFIED {is_certified:d}" in header and ("NOT CERTIFIED" in header) != is_certified


@pytest.mark.extended
@pytest.mark.parametrize("option", ["-ffp-model=fast", "-funsafe-math-optimizations", "-ffast-math"])
def test_clang_may_not_reorder_sums(option):
    export()
    subprocess.run([*CLANG, "-O2", "-Werror", "-c", "c/afdr.c"], check=True)
    assert "math" in complaint(*CLANG, "-O2", option, "-c", "c/afdr.c")


def test_the_self_test_notices_a_compiler_that_reorders_sums_in_secret():
    export()
    source = Path("c/afdr.c")
    source.write_text(source.read_text().replace("*carry = owed - (total - before);", "*carry = 0;"))
    done = subprocess.run([built("c", source, "c/afdr_selftest.c")], capture_output=True, text=True)
    assert done.returncode == 5 and "reordered sums" in done.stdout


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_double_of_32_bits_serves_single_precision_only(precision):
    """It is what avr-gcc has."""
    export(precision=precision)
    narrow = "#include_next <float.h>\n#undef DBL_MANT_DIG\n#define DBL_MANT_DIG 24\n"
    Path("c/float.h").write_text(narrow)
    command = [*CC, "-I", "c", "-c", "c/afdr.c"]
    if precision == "double":
        assert "IEEE 754's double precision" in complaint(*command)
    else:
        subprocess.run(command, check=True)


def test_an_old_file_that_cannot_be_put_back_is_not_deleted(monkeypatch):
    export()
    before, real = held()["afdr.c"], os.replace

    def all_but_one(source, target):
        if Path(target).name == "afdr.c":
            raise OSError(errno.EIO, "Input/output error")
        real(source, target)

    monkeypatch.setattr(os, "replace", all_but_one)
    with pytest.raises(OSError, match="Input/output"):
        export(2)
    assert [path.read_bytes() for path in Path("c").glob("afdr.c.*.old")] == [before]
