"""The exported C code as a Functional Mock-up Unit, for co-simulation in FMI 2."""

import io
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
import zipfile
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from pipeline.export.design import Design
from pipeline.export.folder import mark

TEMPLATES = {"modelDescription.xml": "fmu/modelDescription.xml", "sources/{}_fmu.c": "fmu/wrapper.c"}
"""The template of each file that is in the FMU alone."""

_PLATFORMS = {"linux": ("linux64", ".so"), "darwin": ("darwin64", ".dylib"), "win32": ("win64", ".dll")}
_OPTIONS = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-DWITHOUT_FMI_HEADERS"]


class Signal(NamedTuple):
    """Real variables of the FMU, which are named after it and numbered from 1."""

    name: str
    size: int
    causality: str
    meaning: str


def signals_of(design: Design) -> list[Signal]:
    """List them in the order of their value references."""
    n, has_learner = design.sizes, design.learner_name is not None
    measurements = n.n_y + n.n_x + bool(n.orders)
    actuators = design.actuators * (design.plan.setup.actuator is not None)
    signals = [
        Signal("y", measurements, "input", "A sensor, then any reference, then any angle. NaN marks a lost sample"),
        Signal("wanted", n.n_r * (not has_learner), "input", "Your learner's command"),
        Signal("excess", actuators, "input", "The plant's input as applied, less that asked for, in the last sample"),
        Signal("r", n.n_r, "output", "The safe command"),
        Signal("w", measurements * (not has_learner), "output", "The estimate of the disturbance"),
        Signal("predicted_y", measurements, "local", "What the controller K must act on if the status is -1"),
    ]
    return [each for each in signals if each.size]


def packed(files: dict[str, str], prefix: str) -> bytes:
    """Zip the files, which are given by their place in the FMU, with a binary for this machine if one can be built."""
    contents = {name: text.encode() for name, text in files.items()} | _binary(files, prefix)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.comment = mark(prefix).encode()
        for name, content in contents.items():
            entry = zipfile.ZipInfo(name)  # with a fixed date, so that the same design gives the same file
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _binary(files: dict[str, str], prefix: str) -> dict[str, bytes]:
    problem = f"FMI 2 has no place for a binary for {sys.platform}"
    if sys.platform in _PLATFORMS:
        folder, suffix = _PLATFORMS[sys.platform]
        try:
            return {f"binaries/{folder}/{prefix}{suffix}": _compiled(files, prefix + suffix)}
        except OSError as error:
            problem = f"no C compiler could be started ({error.strerror}); `pip install ziglang` gives you one"
        except subprocess.CalledProcessError as error:
            problem = f"the compiler failed: {error.stderr.strip()[:300]}"
    warnings.warn(f"{prefix}.fmu has only the sources, for your tool to compile, since {problem}", stacklevel=4)
    return {}


def _compiled(files: dict[str, str], library: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, Path(name).name).write_text(text, encoding="utf-8")
        sources = [Path(name).name for name in files if name.endswith(".c")]
        command = [*_compiler(), *_OPTIONS, *sources, "-lm", "-o", library]
        subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True, errors="replace")
        return Path(folder, library).read_bytes()


def _compiler() -> list[str]:
    if chosen := os.environ.get("CC", "").strip():
        return [chosen] if shutil.which(chosen) else shlex.split(chosen)
    if installed := next(filter(shutil.which, ("cc", "gcc", "clang")), None):
        return [installed]
    return [sys.executable, "-m", "ziglang", "cc"] if find_spec("ziglang") else ["cc"]
