"""Attack the amplification filter's C code, on a plant that is not the model.

python -m tests.device_loops.amplification DESIGNS [FIRST] tries so many random designs in both precisions. It prints
how near each kind of attack came to the bound, and what saturation and lost samples did, which no proof covers.
"""

import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from afdr_core import AmplificationFilter, InputError
from afdr_core.heuristics.poles import spectral_radius
from afdr_core.systems.responses import respond, response_on_grid
from afdr_core.trusted.state_space import inverse, on_each_channel
from pipeline.export.design import design_of
from pipeline.export.precision import PRECISIONS
from tests.c_programs import exported
from tests.device_loops.drawing import DT, drawn_study
from tests.device_loops.rig import Rig
from tests.support import running_rms

UNPROVED = ("saturation", "lost samples")
_STEPS = 30_000
_UNDERFLOW = 1e-9  # of the baseline's largest running RMS. After a long silence, squares underflow in single precision


def drawn(rng):
    """Take a random study, and give it this filter, with a `memory` that its poles allow."""
    study = drawn_study(rng)
    plan, weight = study._plan, getattr(study.filter, "weight", "auto")
    W = plan.setup.safety_filter.weight
    systems = [plan.loop.inner, plan.loops[0].inner, *([] if isinstance(weight, str) else [W, inverse(W)])]
    slowest = -1 / np.log(max(0.5, *(spectral_radius(each.A) for each in systems)))
    memory = DT * max(slowest, 20) * np.exp(rng.uniform(0, 3))
    return replace(study, filter=AmplificationFilter(1 + np.exp(rng.uniform(-3.5, 0.7)), weight, memory))


@np.errstate(all="ignore")
def attacked(seed, precision, understated=1.0):
    """Return each attack's largest running ratio over the bound Γ, or the reason for which there is no design.

    With `understated`, the real plant's error is that many times what was certified.
    """
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        try:
            study, share = drawn(rng), rng.uniform(0.1, 0.95)
            limit = design_of(study._plan, 0, None, None, PRECISIONS[precision]).certificate.beta_star
            if not limit:
                return "no β is certified"
            designs = [
                exported(study, understated * share * limit, Path(folder, str(alone)), precision, no_learner=alone)
                for alone in (False, True)
            ]
        except InputError as error:
            return error.problem.split(";")[0].split(" = ")[0].split(" has a pole")[0]
        whole, alone = (Rig(Path(folder, str(each.learner_name is None)), each) for each in designs)
        if not (whole.passes_self_test() and alone.passes_self_test()):
            return {"the self-test": np.inf}
        bound = designs[0].safety_filter.gamma / np.sqrt(1 - share**2)
        assert understated > 1 or np.isclose(20 * np.log10(bound), designs[0].amplification_bound_db, atol=1e-3)
        return {name: ratio / bound for name, ratio in _attacks(whole, alone, designs[1], rng)}


def _attacks(whole, alone, design, rng):
    plant, fading, n_r = design.plan.loops.plants.systems[0], design.safety_filter.fading, design.plan.loop.n_r

    def ratio(rig, d, commands, **conditions):
        baseline = running_rms(rig.run(plant, d, **conditions | {"active": False}).y, fading)
        found = running_rms(rig.run(plant, d, commands, **conditions).y, fading)
        return np.nan_to_num(found / (baseline + _UNDERFLOW * baseline.max() + 1e-300), nan=np.inf).max()

    own = np.resize(next(design.plan.sampler.stretches([0], 800)).d[0], (_STEPS, design.plan.loop.n_y))
    own *= np.repeat([1, 1, 1, 0, 1, 1e-3, 1, 1, 1, 1], _STEPS // 10)[:, None]
    size = own.std()
    tone, worst, cancelling = (size * each for each in _knowing_everything(design))
    k, period = np.arange(_STEPS)[:, None], int(min(5 / (1 - fading), _STEPS / 3))
    is_bursting, is_on = k % period > 0.9 * period, rng.random(_STEPS // 50).repeat(50) < 0.7
    huge = 1e4 * np.abs(worst).max() * rng.standard_normal((_STEPS, n_r))
    failed = rng.choice([np.nan, np.inf, -1e30, 1e12, 1, 0], huge.shape) * huge

    yield "its own learner", ratio(whole, own, None)
    yield "noise, and a failed learner", max(ratio(alone, own, each) for each in (huge, failed))
    yield "a command that knows the plant and the disturbance", max(ratio(alone, tone, x * worst) for x in (1, 1.1))
    # It saves by doing nothing, or earns by cancelling the disturbance, and then spends all that it has.
    bursts = [np.where(is_bursting, burst, idle) for burst in (3 * worst, 1e4 * worst) for idle in (0, cancelling)]
    yield "saving up, and a burst", max(ratio(alone, tone, each) for each in bursts)
    yield "switching on and off", ratio(alone, tone, 1e4 * worst, active=is_on)
    # The actuator has half as much again as K alone needs, or is enough for half of the cancelling command.
    needed = [
        np.abs(respond(design.plan.loops[0].path(*path), x)).max()
        for *path, x in [("d", "u", tone), ("r", "u", cancelling)]
    ]
    limit = max(1.5 * needed[0], 0.5 * needed[1])
    yield "saturation", max(ratio(alone, tone, x, actuator_limit=limit) for x in (worst, 1e4 * worst, cancelling))
    yield (
        "lost samples",
        max(ratio(alone, tone, x, lost=np.random.default_rng(0).random(_STEPS) < 0.05) for x in (worst, cancelling)),
    )


def _knowing_everything(design):
    """Return a tone d, the steady command that makes y largest and just fits the filter, and the one that cancels d.

    The attacker chooses the frequency, the directions and the phase, with the true plant in hand.
    """
    loop, settings = design.plan.loops[0], design.safety_filter.settings
    points = np.exp(1j * np.geomspace(2e-3, np.pi - 2e-3, 600))
    T, error, S = (response_on_grid(loop.path(*path), points) for path in ("ry", "rw", "dy"))
    to_r = response_on_grid(on_each_channel(inverse(settings.weight), loop.n_r), points)
    left, _, right = np.linalg.svd(error @ to_r)
    w, r = left[:, :, :1], to_r @ right[:, :1].conj().swapaxes(1, 2)  # this r has |W r| = 1
    phases = np.exp(1j * np.linspace(0, 2 * np.pi, 90, endpoint=False))
    to_y, to_w = T @ r * phases, error @ r * phases

    def inner(a, b):
        return np.sum(a.conj() * b, axis=1).real

    # The size x of the command solves |w + x·to_y|²/γ² + x²/β² = |w + x·to_w|².
    a = inner(to_y, to_y) / settings.gamma**2 + 1 / design.beta**2 - inner(to_w, to_w)
    b, c = inner(w, to_y) / settings.gamma**2 - inner(w, to_w), 1 / settings.gamma**2 - 1
    x = np.where(a > 0, (np.sqrt(b * b - a * c) - b) / a, 10 * design.beta)
    y = w + x[:, None] * to_y
    i, j = np.unravel_index(np.nanargmax(inner(y, y)), x.shape)
    phasors = np.linalg.solve(S[i], w[i]), x[i, j] * phases[j] * r[i], -np.linalg.pinv(T[i]) @ w[i]
    fading_in = np.minimum(np.arange(_STEPS) / 1000, 1)[:, None]  # so that S does not ring with a large d
    return [fading_in * (points[i] ** np.arange(_STEPS)[:, None] * each.T).real for each in phasors]


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    refusals, shares = Counter(), {}
    for seed in range(first, first + count):
        for precision in PRECISIONS:
            if isinstance(found := attacked(seed, precision), str):
                refusals[f"{precision}: {found}"] += 1
                continue
            for name, share in found.items():
                shares.setdefault((name, precision), []).append(share)
                if share > 1 and name not in UNPROVED:
                    print(f"seed {seed}, {precision}: {name} reached {share:.6f} of the bound", flush=True)
    for (name, precision), own in sorted(shares.items()):
        over = sum(each > 1 for each in own)
        spread = f"median {np.median(own):.4f} of the bound, most {max(own):.4f}"
        print(f"{name}, {precision}: {spread}, {over} of {len(own)} over")
    for refusal, times in refusals.items():
        print(f"{times} refused, {refusal}")
    sys.exit(any(max(own) > 1 for (name, _), own in shares.items() if name not in UNPROVED))
