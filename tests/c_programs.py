"""Export a design, and build and run its C code: on this machine, or on an emulated Cortex-M4."""

import ctypes
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pipeline.api.study import plan_of
from pipeline.export import sources
from pipeline.export.design import design_of
from pipeline.export.folder import write
from pipeline.export.needs import needs_of
from pipeline.export.parts import parts_of
from pipeline.export.precision import PRECISIONS

C_FILES = Path(__file__).parent / "c"
STEP_COST = C_FILES / "step_cost.c"
STRICT = ["-O2", "-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Werror"]
CC = shlex.split(os.environ.get("CC", "")) or (
    ["cc"] if shutil.which("cc") else [sys.executable, "-m", "ziglang", "cc"]
)
HAS_CPP = "ziglang" in CC or shutil.which("c++")
_CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "--specs=rdimon.specs"]


def exported(study, beta, folder, precision="double", prefix="afdr", no_learner=False):
    design = design_of(plan_of(study), beta, None, None, PRECISIONS[precision], no_learner)
    write(sources.sources(design, "a test", prefix)[0], Path(folder), prefix)
    return design


def output_of(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built(folder, *files, flags=STRICT, name="program"):
    output_of(*CC, "-std=c99", *flags, "-I", folder, *files, "-lm", "-o", program := Path(folder, name).absolute())
    return program


def compile_as_cpp(*files):
    for file in files:
        compiler = CC if HAS_CPP else [sys.executable, "-m", "ziglang", "cc"]
        output_of(*compiler, "-x", "c++", *STRICT, "-c", file, "-o", Path(file).with_suffix(".o"))


def on_cortex_m4(folder, *files, flags=STRICT):
    """Return what the program prints. The emulated clock takes 2⁶ nanoseconds for each instruction."""
    image, placing = Path(folder, "image.elf"), "-Wl,--section-start=.vectors=0,--undefined=vectors"
    files = C_FILES / "cortex_m4.c", *files
    output_of("arm-none-eabi-gcc", "-std=c99", *flags, *_CORTEX_M4, placing, "-I", folder, *files, "-lm", "-o", image)
    board = "-machine mps2-an386 -nographic -nic none -monitor none -serial none -semihosting -icount 6"
    return output_of("qemu-system-arm", *board.split(), "-kernel", image)


class Cost(NamedTuple):
    """The instructions of a step, its bytes of stack, and the sum of the squares of its commands."""

    mean: int
    most: int
    stack: int
    energy: float


def cost_on_cortex_m4(folder, *files, flags):
    *counts, energy = on_cortex_m4(folder, *files, STEP_COST, flags=flags).split()
    return Cost(*map(int, counts), float(energy))


def needs(design):
    return needs_of(design, parts_of(design))


class Compiled:
    """The C code, with the face of `SafeController`. `memory` is the state struct, which begins with Θ."""

    def __init__(self, folder, design, flags=STRICT):
        Path(folder, "size.c").write_text('#include "afdr.h"\nint size(void) { return sizeof(afdr_state); }\n')
        files = Path(folder, "afdr.c"), Path(folder, "size.c")
        self._library = ctypes.CDLL(built(folder, *files, flags=[*flags, "-shared", "-fPIC"], name="afdr.so"))
        self._dtype, self._commands, self._outputs = (
            design.precision.dtype,
            design.estimator.inputs,
            design.estimator.outputs + bool(design.sizes.orders),
        )
        self.memory = np.full(self._library.size() // design.precision.bytes, np.nan, self._dtype)
        self.restart()

    def restart(self):
        self._library.afdr_init(self.memory.ctypes)

    def step(self, y, active=True):
        y, r = np.array(y, self._dtype, ndmin=1), np.full(self._commands, np.nan, self._dtype)
        self.status = self._library.afdr_step(self.memory.ctypes, y.ctypes, int(active), r.ctypes)
        self.clipped = self.status == 1
        return r.astype(float)

    def limit(self, y, wanted, active=True):
        y, r = np.array(y, self._dtype, ndmin=1), np.array(wanted, self._dtype, ndmin=1)
        self.status = self._library.afdr_limit(self.memory.ctypes, y.ctypes, r.ctypes, int(active), r.ctypes)
        self.clipped = self.status == 1
        return r.astype(float)

    def estimate(self, y):
        y, w = np.array(y, self._dtype, ndmin=1), np.full(self._outputs, np.nan, self._dtype)
        self._library.afdr_estimate(self.memory.ctypes, y.ctypes, w.ctypes)
        return w.astype(float)

    def applied(self, excess):
        self._library.afdr_applied(self.memory.ctypes, np.array(excess, self._dtype, ndmin=1).ctypes)

    def step_without_measurement(self):
        y = np.full(self._outputs, np.nan, self._dtype)
        assert not self.step(y).any() and self.status == -1
        self._library.afdr_predicted_y(self.memory.ctypes, y.ctypes)
        return y.astype(float)
