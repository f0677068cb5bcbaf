"""The exported C code in closed loop with a plant and a controller, under hostile conditions."""

import re
from pathlib import Path

import numpy as np
import pytest

from afdr_core import RLS, EnergyFilter, SafeController
from pipeline.export.precision import PRECISIONS
from tests.c_programs import Compiled, built, exported, output_of
from tests.device_loops.amplification import UNPROVED, attacked
from tests.device_loops.judging import judged
from tests.device_loops.rig import Rig
from tests.support import ROOT, paper_study, tones

WIDE_WEIGHTS = {0, 1, 11, 17}  # the seeds whose weight single precision cannot carry


@pytest.mark.extended
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 20))])
def test_a_random_design_keeps_to_its_header(seed, precision):
    verdict = judged(seed, precision)
    assert not verdict.faults
    assert not verdict.refusal or (precision == "single" and seed in WIDE_WEIGHTS)


def test_the_hostile_command_finds_a_beta_that_is_too_large():
    """That filter also clips so much that it is chaotic, which the self-test must allow for."""
    faults = judged(0, "double", share_of_limit=3).faults
    assert "diverges with a resonant command" in faults
    assert all(each.startswith("diverges") for each in faults)


def test_lost_samples_leave_the_model_as_stable_as_it_is_without_adaptation():
    design = exported(paper_study(delta=[3e-4]), 4.29, "out")
    rig, plant, d = Rig("out", design), design.plan.loop.plant, tones(20_000, 1)
    lost, hostile = np.arange(len(d)) % 50 >= 20, 1e6 * np.sin(0.15 * np.arange(len(d)))[:, None]
    baseline = rig.run(plant, d, active=False, lost=lost)
    for commands in (None, hostile):
        assert rig.run(plant, d, commands, lost=lost).w_hat == pytest.approx(baseline.w_hat, abs=1e-8)
    assert np.abs(rig.run(plant, d, hostile, lost=lost, holds_y=True).y).max() > 1e6 * np.abs(baseline.y).max()


@pytest.mark.parametrize("safety_filter", [None, EnergyFilter(2)])
def test_python_gets_through_lost_samples_as_the_c_code_does(safety_filter):
    study = paper_study(delta=[3e-4], learner=RLS(4, initial_covariance=10), filter=safety_filter)
    design, T, outputs = exported(study, 1, "out"), study.loop.T, []
    for controller in (Compiled("out", design), SafeController(study.loop, design.learner, 1, filter=safety_filter)):
        x, seen = np.zeros(T.states), []
        for k, w in enumerate(tones(300, 1)):
            is_lost = k % 20 < 3
            seen.append(controller.step_without_measurement() if is_lost else controller.step(w + T.C @ x))
            x = T.A @ x + T.B @ (np.zeros(1) if is_lost else seen[-1])
        outputs.append(np.array(seen))
    assert outputs[0] == pytest.approx(outputs[1], abs=1e-9) and outputs[0][20:23].all()


def test_the_manuals_wrapper_hands_k_the_prediction():
    design = exported(paper_study(delta=[3e-4]), 2, "out")
    wrapper = re.search(r"```c\n(.*?)```", (ROOT / "docs/export.md").read_text(encoding="utf-8"), re.S)[1]
    Path("out/main.c").write_text(
        "#include <math.h>\n#include <stdio.h>\n"
        + wrapper
        + 'int main(void) { start(); for (int k = 0; k < 9; k++) printf("%.17g ", error_for_k(k < 6 ? k : NAN, 1)); }',
        encoding="utf-8",
    )
    errors = np.array(output_of(built("out", "out/main.c", "out/afdr.c", flags=[])).split(), dtype=float)
    python = SafeController(design.plan.loop, design.learner, 2)
    expected = [python.step(k) - k if k < 6 else -python.step_without_measurement() for k in range(9)]
    assert errors == pytest.approx(np.ravel(expected)) and len(set(errors[-3:])) == 3


@pytest.mark.extended
@pytest.mark.parametrize(("seed", "precision"), [(0, "single"), (1, "double"), (2, "single")])
def test_no_attack_passes_the_amplification_bound(seed, precision):
    tried = (attacked(each, precision) for each in range(seed, 30, 3))
    found = next(each for each in tried if not isinstance(each, str))  # the first design that is not refused
    proved = [share for name, share in found.items() if name not in UNPROVED]
    assert 0.5 < max(proved) <= 1


@pytest.mark.extended
def test_the_attacks_pass_a_bound_that_is_not_true():
    assert attacked(0, "double", understated=20)["a command that knows the plant and the disturbance"] > 1
