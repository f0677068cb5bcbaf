"""Export one random design, and hold its C code to what its header says."""

import tempfile
import warnings
from dataclasses import dataclass, field

import numpy as np

from afdr_core import InputError
from afdr_core.systems.responses import respond, response_on_grid
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.state_space import inverse, on_each_channel, series
from pipeline.export.design import design_of
from pipeline.export.precision import PRECISIONS
from tests.c_programs import exported
from tests.device_loops.drawing import drawn_study
from tests.device_loops.rig import Rig

_BLOWN_UP = 1e3
_MOST_NOISE = 0.01  # of rounding in W r, whatever the export itself expects


@dataclass
class Verdict:
    """`faults` are breaches of the header. `remarks` are what it leaves open."""

    refusal: str | None = None
    faults: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


@np.errstate(all="ignore")
def judged(seed, precision, share_of_limit=None, steps=30_000):
    """β is from half of β* to nearly all of it, unless its share is given."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        try:
            study, share = drawn_study(rng), rng.uniform(0.5, 0.999)
            limit = design_of(study._plan, 0, None, None, PRECISIONS[precision]).certificate.beta_star
            if not limit:
                return Verdict(refusal="no β is certified")
            design = exported(study, (share_of_limit or share) * limit, folder, precision)
        except InputError as error:
            return Verdict(refusal=error.problem.split(";")[0].split(" = ")[0])
        return _tried(Rig(folder, design), design, rng, steps)


def _tried(rig, design, rng, steps):
    verdict, model, unit = Verdict(), design.plan.loop.plant, design.loops.plants.systems[0]
    d = _disturbance(design, rng, steps)
    lost, active = _pattern(rng, steps), _pattern(rng, steps)
    attacks = {"its own learner": None, **_hostile_commands(design, rng, steps)}
    if not rig.passes_self_test():
        verdict.faults.append("the self-test fails")

    for name, commands in attacks.items():
        signals = rig.run(unit, d, commands)
        if not _is_within_bound(design, signals.y, d):
            verdict.faults.append(f"y passes its bound with {name}")
        if not _share_of_allowance(design, signals) < 1.002 + min(design.weight.noise, _MOST_NOISE):
            verdict.faults.append(f"r passes the filter with {name}")
        if _blows_up(signals.y, d, design):
            verdict.faults.append(f"diverges with {name}")

    if _blows_up(rig.run(unit, d, attacks["a resonant command"], active=active).y, d, design):
        verdict.faults.append("diverges when it is switched on and off")

    for plant, where, found in [(model, "the model", verdict.faults), (unit, "a true plant", verdict.remarks)]:
        baseline = rig.run(plant, d, active=False, lost=lost).y
        if _blows_up(baseline, d, design):
            verdict.remarks.append(f"K alone diverges with lost samples on {where}")
            continue
        for name in ("its own learner", "a resonant command"):
            if _blows_up(rig.run(plant, d, attacks[name], lost=lost).y, baseline, design):
                found.append(f"diverges with {name} and lost samples on {where}")
    return verdict


def _disturbance(design, rng, steps):
    """The study's own, with a stretch of silence and one that is 60 dB down."""
    d = np.resize(next(design.plan.sampler.stretches([0], 800)).d[0], (steps, design.estimator.outputs))
    d += 0.01 * d.std() * rng.standard_normal(d.shape)
    return d * np.repeat([1, 1, 1, 0, 1, 1e-3, 1, 1, 1, 1], steps // 10)[:, None]


def _hostile_commands(design, rng, steps):
    """Each is a multiple of |ŵ|, and far more than the filter lets through."""
    loop, n_r = design.loops[0], design.estimator.inputs
    to_r = on_each_channel(inverse(design.safety_filter.weight), n_r)
    points = np.exp(1j * np.geomspace(1e-4, np.pi, 2000))
    error = response_on_grid(series(to_r, loop.path("r", "w")), points)
    worst = gain_of(error).argmax()
    direction = np.linalg.svd(error[worst])[2][0].conj()
    # A huge command passes through W's feedthrough alone, so this one lines W r up with the worst direction.
    resonant = (points[worst] ** np.arange(steps)[:, None] * direction).real @ to_r.D.T
    failed = rng.choice([np.nan, np.inf, -1e30, 1e12, 1, 0], (steps, n_r)) * rng.standard_normal((steps, n_r))
    return {
        "a resonant command": 1e4 * design.beta * resonant,
        "a constant command": 1e4 * design.beta * np.tile(to_r.D[:, 0], (steps, 1)),
        "a failed learner": failed,
    }


def _pattern(rng, steps):
    """Mark up to 70% of the steps: at random, or in regular bursts."""
    share, period = rng.uniform(0.01, 0.7), rng.integers(5, 200)
    return rng.random(steps) < share if rng.random() < 0.3 else np.arange(steps) % period < share * period


def _blows_up(y, reference, design):
    """Tell whether y goes on growing, or is far past what a certified β could make of `reference`."""
    found, beta = design.certificate, min(design.beta, 0.9 * design.certificate.beta_star)
    expected = min(found.peak_gain(beta), found.rms_gain(beta)) * np.abs(reference).max()
    early = max(np.abs(y[: len(y) // 10]).max(), np.abs(reference).max())
    return not np.abs(y).max() < _BLOWN_UP * min(expected, early)


def _is_within_bound(design, y, d):
    peak_gain, rms_gain = design.certificate.peak_gain(design.beta), design.certificate.rms_gain(design.beta)
    has_rms = np.cumsum((y**2).sum(axis=1)) <= rms_gain**2 * np.cumsum((d**2).sum(axis=1))
    return np.abs(y).max() <= peak_gain * np.abs(d).max() and has_rms.all()


def _share_of_allowance(design, signals):
    """Set r against what the proof allows, with the certified weight in double precision."""
    if design.safety_filter.is_weighted:
        v = respond(on_each_channel(design.certificate.weight, design.estimator.inputs), signals.r)
        used, allowed = (np.sqrt(np.cumsum((each**2).sum(axis=1))) for each in (v, signals.w_hat))
    else:
        sizes = np.pad(np.abs(signals.w_hat).max(axis=1), (design.learner.taps - 1, 0))
        used = np.abs(signals.r).max(axis=1)
        allowed = np.lib.stride_tricks.sliding_window_view(sizes, design.learner.taps).max(axis=1)
    return np.max(used / (design.beta * allowed + 1e-37))
