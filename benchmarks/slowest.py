"""Time the slowest work that is known, for docs/performance.md: python -m benchmarks.slowest"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from afdr_core import AmplificationFilter, Limiter
from benchmarks import studies
from benchmarks.measuring import afdr, describe_machine, print_table, timed

CHANNELS, MODES, LINES, DT = 16, 12, 1000, 5e-4


def _coupled_response(hz: np.ndarray) -> np.ndarray:
    """Give each channel a lag, couple them all by some modes, and add a little noise."""
    rng, z = np.random.default_rng(0), np.exp(2j * np.pi * hz * DT)[:, None, None]
    response = 0.6 / (z - 0.4) * np.eye(CHANNELS)
    for pole in np.exp((1j - 0.03) * 2 * np.pi * DT * np.geomspace(120, 800, MODES)):
        shape = rng.standard_normal(CHANNELS) / np.sqrt(CHANNELS)
        response += 0.1 * abs(1 - pole) ** 2 * z / ((z - pole) * (z - pole.conj())) * np.outer(shape, shape)
    return response + 1e-3 * (rng.standard_normal(response.shape) + 1j * rng.standard_normal(response.shape))


def many_channels() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        hz, identity = np.linspace(1, 999, LINES), np.eye(CHANNELS)
        np.savez(Path(folder, "response.npz"), hz=hz, response=_coupled_response(hz))
        integrators = {"A": identity.tolist(), "B": identity.tolist(), "C": (0.02 * identity).tolist()}
        rig = {
            "dt": DT,
            "controller": {"discrete": integrators},
            "measured": [{"file": "response.npz"}],
            "disturbance": {"tones": [{"amplitude": 1, "hz": 40}], "noise_std": 0.01},
            "simulation": {"duration": 1, "switch_on": 0.5},
            "learner": {"kind": "nlms", "taps": 4},
            "filter": {"kind": "energy", "weight": "per_channel"},
            "sweep": {"beta": {"fractions": [0.9]}, "samples": 1},
        }
        fitted, size = Path(folder, "fitted.yaml"), f"{CHANNELS}×{CHANNELS}"
        yield [f"fit, {size}", f"{afdr('fit', studies.written(rig, folder), '--out', fitted).seconds:.0f}"]
        yield [f"certify, {size}", f"{afdr('certify', fitted).seconds:.0f}"]


def factors() -> Iterator[list[str]]:
    loop = studies.loaded(studies.room(1024, 64, samples=1)).loop
    for beta in (1, 10, 100):
        seconds = timed(partial(Limiter, loop, beta, filter=AmplificationFilter(1.3, weight=1, memory=10)))
        yield [f"the amplification filter's factor, 1,024 taps, β = {beta:g}", f"{seconds:.1f}"]


if __name__ == "__main__":
    print(f"{describe_machine()}\n")
    print_table(["work", "seconds"], [*factors(), *many_channels()])
