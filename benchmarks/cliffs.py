"""python -m benchmarks.cliffs [--against COMMIT] [--count N] [--seed S]: look for studies that are far too slow.

Each study is read, proved and run on one thread, after a short run has compiled its kernel. They all make about the
same number of steps, so one that stands out against the median, or against the other commit, has met a cliff.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
SAMPLES, STEPS, DT, BETAS, CLIFF = 400, 2001, 0.001, [0.1, 0.3, 0.9, 3], 5
LONGEST = 90  # seconds
TIMED = """
import time, warnings
from pipeline import load_study, run
warnings.simplefilter("ignore")
run(load_study("warm.yaml"), "warm", threads=1, progress=False)
started = time.perf_counter()
run(load_study("study.yaml"), "timed", threads=1, progress=False)
print(time.perf_counter() - started)
"""


def plant(damping, hz=150, gain=1):
    mode = {"hz": hz, "damping": damping, "gain": 2 * damping * (2 * math.pi * 150) ** 2}
    return {"continuous": {"series": [{"gain": gain}, {"sum": [{"num": [900], "den": [1, 900]}, {"modes": [mode]}]}]}}


def tolerances(damping, **true_plants):
    parameters = {"f": {"nominal": 150, "percent": 5}, "k": {"nominal": 1, "percent": 10}}
    return {"plant": plant(damping, "f", "k"), "parameters": parameters, "true_plants": true_plants}


def features(damping):
    energy, rls = {"filter": {"kind": "energy"}}, {"kind": "rls", "taps": 8}
    duct = [[{"impulse": [0] * 9 + [1]}, {"impulse": [0, 0.7, 0.3]}], [{"impulse": [0, 1]}, {"impulse": [0, 0, 0.2]}]]
    return {
        "plain": {},
        "energy": energy,
        "warp": energy | {"learner": rls | {"warp": 0.8, "effort": 0.1}},
        "nlms": {"learner": {"kind": "nlms", "taps": 32}},
        "resonant Δ": {"uncertainty": {"family": "resonant"}},
        "time-varying Δ": {"uncertainty": {"family": "time_varying"}},
        "actuator": {"actuator": {"limit": 1.1}},
        "spectrum": {"disturbance": {"spectrum": {"hz": [1, 20, 400], "psd": [0.01, 0.01, 1e-6]}, "closed_loop": True}},
        "feedforward": energy
        | {"plant": {"discrete": {"matrix": duct}}, "channels": {"disturbances": [1], "references": [2]}},
        "100 draws": tolerances(damping, draws=100),
        "100 draws, energy": tolerances(damping, draws=100) | energy,
        "whole box": tolerances(damping, draws=20, whole_box=True) | energy,
    }


def drawn(rng, index):
    """The features take turns. δ = 1 is the edge, at which Δ can cancel the plant's static gain."""
    damping, delta = float(rng.choice([0.1, 0.01, 3e-4])), float(rng.choice([0.05, 0.5, 0.9, 1, 1.5]))
    integrator = float(rng.choice([80, 80, 2]))
    name, changes = list(features(damping).items())[index % len(features(damping))]
    study = {
        "dt": DT,
        "plant": plant(damping),
        "controller": {"continuous": {"num": [integrator], "den": [1, 0]}},
        "disturbance": {"tones": [{"amplitude": 1, "hz": 12}], "noise_std": 0.02},
        "simulation": {"duration": (STEPS - 1) * DT, "switch_on": 1},
        "learner": {"kind": "rls", "taps": 8},
        "uncertainty": {"placement": "boundary"},
        "sweep": {"beta": BETAS, "delta": [0, delta], "samples": SAMPLES},
    }
    return f"{name}; δ {delta:g}, damping {damping:g}, K {integrator:g}/s", study | changes


def seconds(study, tree):
    """Return NaN for a study that this tree refuses, and infinity for one that takes too long."""
    warm = study | {"sweep": study["sweep"] | {"samples": 8, "seed": 1}}
    with tempfile.TemporaryDirectory() as folder:
        for name, data in {"study": study, "warm": warm}.items():
            Path(folder, f"{name}.yaml").write_text(json.dumps(data), encoding="utf-8")
        environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-c", TIMED]
        try:
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=LONGEST)
        except subprocess.TimeoutExpired:
            return math.inf
    if done.returncode and "InputError" not in done.stderr:
        raise RuntimeError(done.stderr)
    return math.nan if done.returncode else float(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--count", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    rng = np.random.default_rng(options.seed)
    with tempfile.TemporaryDirectory() as other:
        if options.against:
            archive = subprocess.check_output(["git", "archive", options.against], cwd=ROOT)
            subprocess.run(["tar", "x", "-C", other], input=archive, check=True)
        for index in range(options.count):
            name, study = drawn(rng, index)
            rows.append((name, seconds(study, ROOT), seconds(study, other) if options.against else math.nan))
            print(f"{name}: {rows[-1][1]:.2f} s, against {rows[-1][2]:.2f} s", file=sys.stderr, flush=True)
    median, steps = np.nanmedian([row[1] for row in rows]), SAMPLES * STEPS * 2 * (len(BETAS) + 2)
    print(f"| study | ns a step | against the median | against {options.against} | |\n|---|---|---|---|---|")
    for name, own, theirs in sorted(rows, key=lambda row: -np.nan_to_num(row[1])):
        mark = "refused" if math.isnan(own) else "cliff" if own > CLIFF * median or own > 1.5 * theirs else ""
        row = f"| {name} | {1e9 * own / steps:.0f} | {own / median:.1f}× | {own / theirs:.2f}× | {mark} |"
        print(row.replace("nan×", ""))


if __name__ == "__main__":
    main()
