"""Loops, studies and processes that several tests use."""

import socket
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pandas as pd
import psutil
import scipy.signal

from afdr_core import interconnect
from pipeline import load_study
from pipeline.study.study_file import PAPER_STUDY
from tests import forked

ROOT = Path(__file__).parents[1]
AFDR = str(Path(sys.executable).with_name("afdr"))
SAMPLES = 3000  # enough that a cluster test can strike in the middle of a run

s = control.tf("s")
PLANT = 10 * (s**2 + 30 * s + 22500) / (s**2 * (s**2 + 3 * s + 22500))
CONTROLLER = (4 * s + 12.5) / (17**0.5 * s) * (5 * s + 12.5) / (s + 62.5) / abs(PLANT(12.5j))
PAPER_DELTA = control.tf([0.5366e-4, -1.195e-4], [1, 0.1429, -0.2798], 0.01)


def paper_loop():
    return interconnect(PLANT, CONTROLLER, 0.01)


def paper_study(**changes):
    return replace(load_study(), **changes)


def example(name):
    """Load one of examples/ without the proof of its whole box, which takes seconds."""
    text = (ROOT / "examples" / f"{name}.yaml").read_text(encoding="utf-8")
    Path(f"{name}.yaml").write_text(text.replace("draws: 100, whole_box: true", "draws: 4"), encoding="utf-8")
    return load_study(f"{name}.yaml")


def write_study(*edits, path="study.yaml"):
    """Write the built-in study with each (old, new) replaced, and return the path."""
    text = PAPER_STUDY.read_text(encoding="utf-8")
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    Path(path).write_text(text, encoding="utf-8")
    return Path(path)


def random_system(rng, states, outputs, inputs, radius=0.7, feedthrough=True, gain=1.0):
    A = rng.standard_normal((states, states))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    B, C, D = (rng.standard_normal(shape) for shape in [(states, inputs), (outputs, states), (outputs, inputs)])
    return control.ss(A, B, gain * C, gain * D * feedthrough, 0.01)


def mimo_parts(feedthrough=True):
    """A stable plant with 2 outputs and 3 inputs, and a controller weak enough to keep it stable."""
    rng = np.random.default_rng(3)
    return random_system(rng, 4, 2, 3, feedthrough=feedthrough), random_system(rng, 2, 3, 2, gain=0.01)


def room(taps, seed=0):
    """An acoustic path: a short delay, and then echoes that fade by 40 dB. Its energy is 1."""
    response = np.random.default_rng(seed).standard_normal(taps) * 0.01 ** np.linspace(0, 1, taps)
    response[:3] = 0
    return response / np.linalg.norm(response)


def as_control(system):
    return control.ss(system.A, system.B, system.C, system.D, system.dt)


def response(system, inputs):
    return control.forced_response(system, U=np.transpose(inputs), squeeze=False).outputs.T


def tones(steps, channels, seed=0):
    rng = np.random.default_rng(seed)
    k = np.arange(steps)[:, None]
    return np.sin(0.11 * k + np.arange(channels)) + 0.5 * np.sin(0.4 * k) + 0.1 * rng.standard_normal((steps, channels))


def running_rms(signal, fading):
    """The root of Σ ρᵏ⁻ʲ|xⱼ|², for a signal with a row per step."""
    return np.sqrt(scipy.signal.lfilter([1], [1, -fading], np.sum(np.square(signal), axis=1)))


class Scripted:
    """A learner of one tap that returns the given Θ, one per step."""

    taps = 1

    def __init__(self, thetas):
        self.thetas = thetas

    def start(self, shape, beta):
        script = iter(self.thetas)
        return lambda regressors, w_hat: next(script)


def stored_rows(folder):
    return pd.read_parquet(Path(folder, "runs")).sort_values("run_id", ignore_index=True)


def afdr(*arguments, status=0, **options):
    """With any of `subprocess`'s options, the installed script is started afresh."""
    command = [AFDR, *map(str, arguments)]
    if options or not forked.IS_POSSIBLE:
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    else:
        done = forked.run(command, timeout=300)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(pid):
    """Return the addresses on which a process and its children listen."""
    parent, found = psutil.Process(pid), []
    for process in [parent, *parent.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            found += [each.laddr for each in process.net_connections() if each.status == psutil.CONN_LISTEN]
    return found
