"""Large problems: their memory, their stack, their progress, and interrupting them."""

import functools
import os
import re
import resource
import signal
import subprocess
import sys
import termios
import tracemalloc
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest

from afdr_core import FIR, NLMS, RLS, Disturbance, InputError, Rational, System, TimeVarying, Tone, interconnect
from afdr_core.simulation import sampling
from afdr_core.simulation.kernel import simulator
from afdr_core.support.phases import phase
from pipeline import Study, run
from pipeline.execution import sample_proofs
from pipeline.execution.blocks import blocks
from pipeline.execution.rows import Rows
from pipeline.support import progress
from tests.support import AFDR, ROOT, paper_study, wait_until


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("stretch", "saved_limit"), [(250, 2**28), (333, 2**28), (333, 0)])
def test_a_run_in_stretches_is_the_same_bit_for_bit(monkeypatch, stretch, saved_limit):
    colour = Disturbance(tones=[Tone(1, hz=0.5)], noise_std=0.05, noise_filter=control.tf([1, 0], [1, -0.5], 0.01))
    study = paper_study(disturbance=colour, uncertainty=TimeVarying(), beta=[0.5, 30, 9], delta=[0, 3e-3, 0.1])

    def results():
        plan = replace(study)._plan
        learner = plan.learners["rls"]
        trace = plan.simulators.trace(plan.sampler.draw(range(1)), learner, 3e-3, 9)
        return Rows(plan)(range(11)), np.hstack([trace.d, trace.q, trace.y])

    rows, signals = results()
    monkeypatch.setattr(sampling, "_HELD_LIMIT", 700)
    monkeypatch.setattr(simulator, "_STRETCH", stretch)
    monkeypatch.setattr(simulator, "_SAVED_LIMIT", saved_limit)
    streamed_rows, streamed_signals = results()
    assert streamed_rows == rows
    assert np.array_equal(streamed_signals, signals)
    assert 0 < sum(rows["diverged"].to_pylist()) < len(rows)


def study_of_plants(count):
    model, *plants = (control.ss(0.5, 1, gain, 0, 0.01) for gain in np.linspace(1, 1.2, 1 + count))
    return paper_study(loop=interconnect(model, 0.1), true_plants=plants, delta=[0.01])


@pytest.mark.parametrize(("room", "kept"), [(2**23, 5), (0, 2)])
def test_plants_are_kept_for_the_next_block_while_there_is_room(monkeypatch, room, kept):
    monkeypatch.setattr(sample_proofs, "_KEPT_PLANTS", 2)
    monkeypatch.setattr(sample_proofs, "_KEPT_NUMBERS", room)
    plan = study_of_plants(5)._plan
    verdicts, samples = sample_proofs.Limits(plan), plan.sampler.draw(range(5))
    assert np.array_equal(verdicts(samples), verdicts(samples))
    assert len(verdicts._provers) == kept


def test_a_block_fills_the_lanes_on_each_of_many_plants_if_the_worker_lives_long_enough():
    plan, samples = study_of_plants(100)._plan, [range(8000)]
    assert {len(block) % 800 for block in blocks(plan, samples, lambda: 2)} == {0}
    assert max(map(len, blocks(plan, samples, lambda: 2, lifetime=10))) < 100


@pytest.mark.slow
def test_a_long_run_and_its_report_hold_few_signals():
    results = run(paper_study(duration=2e4, beta=[1], delta=[3e-4], samples=1), progress=False)
    one_signal = 8 * results._analysis.plan.steps
    results.figures()  # loads and compiles all that is needed
    assert peak_bytes(lambda: Rows(results._analysis.plan)(range(8))) < 4 * one_signal
    assert peak_bytes(results.figures) < 8 * one_signal


def test_the_gradient_defaults_take_no_more_memory_than_those_of_rls():
    lags = control.ss(0.5 * np.eye(8), np.eye(8), np.eye(8) + 0.01, 0, 0.01)
    settings = {"duration": 50, "switch_on": 1, "beta": [1], "delta": [0], "samples": 1}
    settings |= {"loop": interconnect(lags, 0.1 * np.eye(8)), "disturbance": Disturbance(noise_std=1)}
    Study(learner=RLS(1), **settings)
    rls, nlms = (peak_bytes(lambda kind=kind: Study(learner=kind(1), **settings)) for kind in (RLS, NLMS))
    assert nlms < 1.5 * rls


@pytest.mark.extended
def test_a_large_text_file_takes_a_few_times_its_size():
    Path("d.csv").write_text("t,d\n" + "".join(f"{k / 100:.2f},{k % 997 / 997:.9f}\n" for k in range(10**6)))
    script = """
import pathlib, resource, pipeline.formats.delimited
from pipeline.study.recordings import Choices, read_recording
def peak():
    return int(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]) * 1024
before = peak()
assert len(read_recording(pathlib.Path("d.csv"), 1, 0.01, Choices())) == 10**6
print(peak() - before)
"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 9 * Path("d.csv").stat().st_size


@pytest.mark.slow
def test_the_widest_learner_fits_a_small_stack():
    script = """
import threading, numpy as np
from afdr_core import RLS, Disturbance, System, interconnect
from pipeline import Study
from pipeline.execution.rows import Rows
threading.stack_size(2**21)
loop = interconnect(System(0.5, 1, np.ones((32, 1)), 0, 1), 0, injection="input")
study = Study(loop=loop, disturbance=Disturbance(noise_std=1), duration=3, switch_on=1, samples=1,
              learner=RLS(32, initial_covariance=1), beta=[1], delta=[0])
print(len(Rows(study._plan)(range(1))))
"""
    no_core = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_CORE, (0, 0))}
    assert subprocess.check_output([sys.executable, "-c", script], **no_core).strip() == b"3"


SLOW_STUDY = """
dt: 1
plant: {discrete: {A: [[0.999999994]], B: [[1e-9]], C: [[1]]}}
controller: 0
injection: input
disturbance: {noise_std: 1}
simulation: {duration: 20, switch_on: 10}
learner: {kind: rls, taps: 2, initial_covariance: 1}
sweep: {beta: [1], delta: [0], samples: 1}
"""
SLOW_NORM = """
import afdr_core
from pipeline.support.progress import showing
try:
    with showing():
        afdr_core.induced_norm(afdr_core.System(1 - 6e-9, 1, 1, 0, 1))
except KeyboardInterrupt:
    raise SystemExit(130)
"""


@pytest.mark.extended
@pytest.mark.parametrize(
    ("command", "number"),
    [([AFDR, "certify", "slow.yaml"], signal.SIGTERM), ([sys.executable, "-c", SLOW_NORM], signal.SIGINT)],
    ids=["command", "python"],
)
def test_a_slow_norm_shows_progress_and_can_be_interrupted(spawn, command, number):
    Path("slow.yaml").write_text(SLOW_STUDY)
    restored = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    process = spawn(*command, env=os.environ | {"PYTHONPATH": str(ROOT)}, **restored)
    wait_until(lambda: "Summing an impulse response (" in process.log.read_text() or process.poll() is not None)
    process.send_signal(number)
    assert process.wait(60) == 130, process.log.read_text()


def test_a_terminal_gets_one_line_that_fits_makes_way_for_notes_and_is_wiped(monkeypatch):
    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, (24, 60))
    shown = ""
    with os.fdopen(writer, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        with progress.showing(), phase("Working" + " hard" * 20) as working:
            working.done = 0.5
            while "Working" not in shown:
                shown += os.read(reader, 2000).decode()
            progress.note("a note")
        print("end", file=terminal, flush=True)
        while "end" not in shown:
            shown += os.read(reader, 2000).decode()
    os.close(reader)

    def on_screen(line):
        return functools.reduce(lambda old, new: new + old[len(new) :], line.split("\r")).rstrip()

    assert re.search(r"\[\S{10} {10}\] Working", shown) and max(map(len, shown.split("\r"))) <= 60
    assert list(map(on_screen, shown.strip().split("\n"))) == ["a note", "end"]


@pytest.mark.parametrize("channels", [17, 24])
def test_a_wide_plant_needs_no_delta_and_the_advice_on_one_works(channels):
    eye = np.eye(channels)
    model = System(0.5 * eye, eye, 0.5 * eye, 0, 0.01)
    settings = {"loop": interconnect(model, 0, injection="input"), "learner": NLMS(taps=1), "beta": [1], "samples": 1}
    study = paper_study(**settings, delta=None, true_plants=[replace(model, C=0.6 * eye)])
    assert study.certify()[0].beta_star == pytest.approx(5)
    with pytest.raises(InputError, match="the limit is 512") as refusal:
        replace(study, delta=[0.01])
    advised = dict(re.findall(r"family: (\w+)\D+(\d+)", str(refusal.value)))
    assert list(advised) == ["rational", "fir"][channels > 22 :]
    for family, size in advised.items():
        assert replace(study, delta=[0.01], uncertainty={"rational": Rational, "fir": FIR}[family](int(size)))
