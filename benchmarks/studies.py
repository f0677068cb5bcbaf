"""Studies on made-up plants of the sizes that real ones have. Each is what a study file would hold."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import pipeline

Stated = dict[str, Any]


def written(stated: Stated, folder: str | Path) -> Path:
    path = Path(folder, "study.yaml")
    path.write_text(json.dumps(stated))
    return path


def loaded(stated: Stated) -> pipeline.Study:
    with tempfile.TemporaryDirectory() as folder:
        return pipeline.load_study(written(stated, folder))


def room(taps: int, coefficients: int, samples: int) -> Stated:
    """Noise control: a short delay and then echoes that fade by 40 dB, with no inner controller."""
    path = np.random.default_rng(0).standard_normal(taps) * 0.01 ** np.linspace(0, 1, taps) * (np.arange(taps) > 2)
    return {
        "name": f"a room of {taps} taps",
        "dt": 1 / 8000,
        "plant": {"discrete": {"impulse": (path / np.linalg.norm(path)).tolist()}},
        "controller": 0,
        "injection": "input",
        "disturbance": {"tones": [{"amplitude": 1, "hz": 120}, {"amplitude": 0.5, "hz": 310}], "noise_std": 0.05},
        "simulation": {"duration": 1, "switch_on": 0.25},
        "learner": {"kind": "nlms", "taps": coefficients, "step_size": 0.01},
        "sweep": {"beta": [0.25, 0.5, 1, 2], "delta": [0, 0.02, 0.05], "samples": samples},
    }


def stage(modes: int, true_plants: Stated, percent: float) -> Stated:
    """A rigid body under PID control, whose flexible modes each have a tolerance on their frequency."""
    flexible = [{"hz": f"f{i}", "damping": 0.03, "gain": 0.05 * (-1) ** i} for i in range(modes)]
    return {
        "dt": 2e-4,
        "parameters": {f"f{i}": {"nominal": 420 + 110 * i, "percent": percent} for i in range(modes)},
        "plant": {"continuous": {"modes": [{"hz": 0, "damping": 0}, *flexible]}},
        "true_plants": true_plants,
        "controller": {
            "continuous": {"zeros": [-40, -130], "poles": [0, -1100], "gain": 4e5},
            "method": "tustin",
            "delay": 2e-4,
        },
        "disturbance": {"tones": [{"amplitude": 1, "hz": 20}], "noise_std": 0.02},
        "simulation": {"duration": 0.6, "switch_on": 0.3},
        "learner": {"kind": "rls", "taps": 8},
        "sweep": {"beta": {"fractions": [0.5, 0.9]}, "samples": 100},
    }


def duct(taps: int, samples: int) -> Stated:
    """The same room in feedforward: a reference sensor hears the source, and the noise takes a path as long."""
    study, rng = room(taps, taps, samples), np.random.default_rng(1)
    primary = rng.standard_normal(taps) * 0.01 ** np.linspace(0, 1, taps) * (np.arange(taps) > 10)
    paths = [
        [{"impulse": (primary / np.linalg.norm(primary)).tolist()}, study["plant"]["discrete"]],
        [{"impulse": [0, 1]}, 0],
    ]
    channels = {"disturbances": [1], "references": [2]}
    return study | {"name": f"a duct of {taps} taps", "plant": {"discrete": {"matrix": paths}}, "channels": channels}


def speakers() -> Stated:
    """Four loudspeakers and four microphones, with paths of 256 taps. A reference sensor hears the source."""
    rng, study = np.random.default_rng(2), duct(256, samples=1)
    paths = rng.standard_normal((4, 5, 256)) * 0.01 ** np.linspace(0, 1, 256) / 5
    matrix = [*([{"impulse": each.tolist()} for each in row] for row in paths), [1, 0, 0, 0, 0]]
    return study | {
        "name": "four loudspeakers",
        "plant": {"discrete": {"matrix": matrix}, "delay": study["dt"]},
        "channels": {"disturbances": [1], "references": [5]},
        "filter": {"kind": "energy"},
        "learner": {"kind": "nlms", "taps": 512, "step_size": 0.1},
        "sweep": {"beta": [10], "delta": [0], "samples": 1},
    }


def drives() -> Stated:
    """A disk drive with two actuators and 82 states, at three temperatures and three gains of the second actuator."""

    def plant(tuning: float, gain: float) -> Stated:
        rng, modes = np.random.default_rng(0), [{"hz": 0, "damping": 0, "gain": 4e7, "inputs": [1, 0], "outputs": [1]}]
        for index, hz in enumerate(np.linspace(5_300, 23_000, 40)):
            size = 1e6 * rng.standard_normal() if index % 2 else gain * (2 * np.pi * hz) ** 2 * rng.uniform(0, 0.01)
            shapes = {"inputs": [index % 2, 1 - index % 2], "outputs": [1]}
            modes.append({"hz": tuning * hz, "damping": rng.uniform(0.01, 0.03), "gain": size, **shapes})
        return {"continuous": {"modes": modes}}

    def notched(num: list[float], den: list[float], notches: list[float]) -> Stated:
        omegas = [2 * np.pi * hz for hz in notches]
        each = [{"num": [1, 0.05 * w, w * w], "den": [1, 0.2 * w, w * w]} for w in omegas]
        return {"series": [{"num": num, "den": den}, *each]}

    first = notched([3, 7.5e3, 3e6], [1, 2.5e4, 0], [5_750, 7_600, 9_400])
    second = notched([1.6e9], [1, 2.03e5, 6e8], [6_200, 8_900])
    return {
        "name": "nine drives",
        "dt": 1 / 50_400,
        "plant": plant(1, 1),
        "true_plants": [plant(tuning, gain) for tuning in (1.04, 1, 0.96) for gain in (0.95, 1, 1.05)],
        "controller": {"continuous": {"matrix": [[first], [second]]}, "method": "tustin"},
        "filter": {"kind": "energy"},
        "disturbance": {"tones": [{"amplitude": 2, "hz": hz} for hz in (2_200, 3_300, 4_400)], "noise_std": 0.2},
        "simulation": {"duration": 0.12, "switch_on": 0.06},
        "learner": {"kind": "rls", "taps": 16, "initial_covariance": 1, "effort": 0.3},
        "sweep": {"beta": {"fractions": [0.5, 0.9]}, "samples": 1_152},
    }


def mirror() -> Stated:
    """A steering mirror with three inputs, three outputs and 28 states."""
    rng, modes = np.random.default_rng(0), []
    for index, hz in enumerate([700, 720, 740, *np.linspace(800, 2_800, 11)]):
        shape = np.eye(3)[index] if index < 3 else 0.15 * rng.standard_normal(3)
        shapes = {"inputs": shape.tolist(), "outputs": shape.tolist()}
        modes.append({"hz": hz, "damping": 0.2 if index < 3 else 0.02, "gain": (2 * np.pi * hz) ** 2, **shapes})
    return {
        "name": "a steering mirror",
        "dt": 1 / 6_400,
        "plant": {"continuous": {"modes": modes}},
        "controller": {"continuous": {"series": [{"gain": np.eye(3).tolist()}, {"num": [200], "den": [1, 0]}]}},
        "disturbance": {
            "tones": [{"amplitude": [1, 1, 0], "hz": 20}, {"amplitude": 0.5, "hz": 45, "phase": [0, 2, 4]}],
            "noise_std": 0.02,
        },
        "simulation": {"duration": 1, "switch_on": 0.5},
        "learner": {"kind": "rls", "taps": 4, "initial_covariance": 1},
        "uncertainty": {"family": "rational", "placement": "boundary"},
        "sweep": {"beta": [2, 5], "delta": [0, 0.05], "samples": 128},
    }


def many_modes(count: int = 500) -> Stated:
    """A finite-element model, under integral control."""
    modes = [{"hz": hz, "damping": 0.05, "gain": (2 * np.pi * hz) ** 2 / count} for hz in np.linspace(60, 450, count)]
    return {
        "name": f"{2 * count:,} modal states",
        "dt": 0.001,
        "plant": {"continuous": {"modes": modes}},
        "controller": {"continuous": {"num": [10], "den": [1, 0]}},
        "disturbance": {"tones": [{"amplitude": 1, "hz": 12}], "noise_std": 0.02},
        "simulation": {"duration": 2, "switch_on": 1},
        "learner": {"kind": "rls", "taps": 8},
        "sweep": {"beta": [1, 2], "delta": [0.05], "samples": 8},
    }
