"""Measure simulated mirrors, fit each, and try the design on the mirror itself.

python -m tests.measured_rigs RIGS [FIRST] tries so many of each kind. A hostile command can make a design unstable
exactly if β·|T - T̂|/|W| passes 1 at some frequency, which is computed here with python-control and SciPy alone.
"""

import json
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import control
import numpy as np
from scipy import signal

from afdr_core import EnergyFilter, InputError
from pipeline import fit_model

KINDS = ("white", "up to 450 Hz", "a narrow mode")
DT, _SETTLING = 0.0005, 10_000
K = control.c2d(control.tf(40, [1, 0]), DT)
_POINTS = np.exp(1j * np.linspace(1e-5, np.pi, 100_000))
_STUDY = {
    "dt": DT,
    "measured": [{"file": "bench.npz", "excitation": ["d"], "inputs": ["u"], "outputs": ["y"]}],
    "controller": {"continuous": {"num": [40], "den": [1, 0]}},
    "disturbance": {"tones": [{"amplitude": 1, "hz": 23}, {"amplitude": 0.5, "hz": 61, "phase": 1}], "noise_std": 0.02},
    "simulation": {"duration": 20, "switch_on": 0.25},
    "learner": {"kind": "rls", "taps": 8},
    "sweep": {"beta": {"fractions": [0.9]}, "samples": 1},
}


class Verdict(NamedTuple):
    loop_gain: float  # of the adaptive loop on the real mirror, under the worst command
    rls_diverges: bool


def mirror(rng, kind):
    """Two modes and a delay of up to a sample, under which the controller's sensitivity stays below 2.5."""

    def mode(hz, damping, gain):
        omega = 2 * np.pi * hz
        return control.ss([[0, omega], [-omega, -2 * damping * omega]], [[0], [omega]], [[gain, 0]], 0)

    while True:
        share, damping = rng.uniform(0.02, 0.15), rng.uniform(0.006, 0.025)
        share, damping = (share / 3, damping / 10) if kind == "a narrow mode" else (share, damping)
        modes = mode(rng.uniform(200, 380), rng.uniform(0.02, 0.06), 1 - share) + mode(
            rng.uniform(550, 900), damping, share
        )
        late = rng.uniform()
        plant = control.c2d(modes, DT) * control.ss(control.tf([1 - late, late], [1, 0], DT))
        S = control.feedback(1, plant * K)
        if np.abs(S.poles()).max() < 1 and np.abs(_at(S)).max() < 2.5:
            return plant


def measured(rng, plant, kind):
    """Return the excitation, the input and the output, from a loop that was already running."""
    count = _SETTLING + rng.choice([8000, 40_000])
    d, noise = rng.standard_normal(count), 0.003 * (0.1 / 0.003) ** rng.uniform() * rng.standard_normal(count)
    if kind == "up to 450 Hz":  # by a filter, or by an analyser that leaves the rest of its spectrum empty
        filtered = signal.sosfilt(signal.butter(rng.choice([4, 8]), 450, fs=1 / DT, output="sos"), d)
        d = filtered if rng.random() < 0.5 else np.fft.irfft(np.fft.rfft(d) * (np.fft.rfftfreq(count, DT) < 450))
    u = _through(control.feedback(1, plant * K), d) - _through(control.feedback(K, plant), noise)
    return {name: each[_SETTLING:] for name, each in {"d": d, "u": u, "y": _through(plant, u) + noise}.items()}


def judged(seed, kind, **entry):
    """Return a `Verdict`, or the words of a refusal. `entry` goes beside the file in `measured`."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    plant = mirror(rng, kind)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.savez(Path(folder, "bench.npz"), **measured(rng, plant, kind))
        Path(folder, "rig.yaml").write_text(json.dumps(_STUDY | {"measured": [_STUDY["measured"][0] | entry]}))
        try:
            study = fit_model(Path(folder, "rig.yaml"), out=folder).study
        except InputError as error:
            return error.problem
        (certificate,) = study.certify()
        beta, W = 0.9 * certificate.measured[0].beta_limit, certificate.weight
        T, T_hat = _at(control.feedback(plant * K)), _at(study.loop.T.to_control())
        real = replace(
            study, measured=None, true_plants=[plant], filter=EnergyFilter(W), beta=[beta], beta_fractions=None
        )._plan
        run = real.simulators.trace(real.sampler.draw([0]), real.learners["rls"], 0.0, beta)
    return Verdict(float(beta * np.abs((T - T_hat) / _at(W.to_control())).max()), run.diverged)


def _at(system):
    system = control.ss(system)
    poles, modes = np.linalg.eig(system.A)
    if np.linalg.cond(modes) > 1e6:
        return np.concatenate([system(each) for each in np.array_split(_POINTS, 100)])
    residues = (system.C @ modes).ravel() * np.linalg.solve(modes, system.B).ravel()
    return (residues / (_POINTS[:, None] - poles)).sum(axis=1) + system.D.item()


def _through(system, inputs):
    (num,), (den,) = (each[0] for each in control.tfdata(control.tf(system)))
    return signal.lfilter(np.pad(num, (len(den) - len(num), 0)), den, inputs)


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    seeds = range(first, first + count)
    with ProcessPoolExecutor() as pool:
        for kind in KINDS:
            found = dict(zip(seeds, pool.map(judged, seeds, [kind] * count), strict=True))
            verdicts = [each for each in found.values() if isinstance(each, Verdict)]
            gains = [each.loop_gain for each in verdicts]
            print(
                f"{kind}: {count - len(verdicts)} refused. Of {len(verdicts)}, "
                f"{sum(each >= 1 for each in gains)} can be made unstable, "
                f"and {sum(each.rls_diverges for each in verdicts)} diverge under RLS. "
                f"The loop gain has a median of {np.median(gains):.2f}, and is at most {max(gains):.2f}."
            )
            for seed, each in found.items():
                if isinstance(each, str) or each.loop_gain >= 1 or each.rls_diverges:
                    print(f"  seed {seed}: {each}", flush=True)
