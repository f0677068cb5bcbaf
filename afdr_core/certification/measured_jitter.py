"""The paths of the jitter around a measured unit, from its own lines. "Jitter" in docs/method.md has the symbols."""

import math

import numpy as np

from afdr_core.model.jitter import aliased_gain_of
from afdr_core.model.measured import MeasuredError
from afdr_core.support.checks import Array
from afdr_core.systems.responses import response_at_hz
from afdr_core.trusted.feedback import SLOPE_LEAD, FeedbackLoop
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.jitter_certificate import JITTER_PATHS
from afdr_core.trusted.state_space import System, inverse


def jitter_gains(unit: MeasuredError, loop: FeedbackLoop, W: System) -> Array:
    """Return the largest gain of each of the `JITTER_PATHS`, with its noise. Those from d and to y are left at 0.

    `loop` is the model's, with the signals a and b. It gives the controller, and the scale of m and b.
    """
    assert loop.changes
    hz, P, radii = (each[unit.doubt.is_known] for each in (unit.hz, unit.plant, unit.plant_radii))
    change = 1 - np.exp(-2j * math.pi * unit.dt * hz)[:, None, None]
    F, scale = 1 + SLOPE_LEAD * change, loop.changes.scale
    K = np.pad(response_at_hz(loop.controller, hz), [(0, 0), (0, 0), (0, loop.n_x)])  # it ignores the references
    S = np.linalg.inv(np.eye(P.shape[1]) + P @ K)
    KS = K @ S
    from_input = np.eye(P.shape[2]) - KS @ P
    from_r = from_input if loop.injection == "input" else KS[:, :, : loop.n_y]
    times = np.multiply if W.inputs == 1 else np.matmul

    # An error in P changes a path by what leads to the plant's input, and by what leads on from the readings.
    to_plant = {"v": times(from_r, response_at_hz(inverse(W), hz)), "n": -KS, "m": from_input * F * scale}
    from_readings = {"s": S[:, unit.at_s], "a": F * change * S[:, : loop.n_a], "b": -change * KS / scale}
    paths = {"sn": from_readings["s"], "sm": from_readings["s"] @ P * F * scale}
    paths |= {"a" + source: F * change * (P @ each)[:, : loop.n_a] for source, each in to_plant.items()}
    paths |= {"bv": change * to_plant["v"] / scale, "bn": from_readings["b"], "bm": from_readings["b"] @ P * F * scale}

    def largest(path: str) -> float:
        noise = np.sqrt(np.abs(from_readings[path[0]]) ** 2 @ radii**2 @ np.abs(to_plant[path[1]]) ** 2)
        return float((gain_of(paths[path]) + gain_of(noise)).max(initial=0))

    return np.array([largest(path) if path in paths else 0.0 for path in JITTER_PATHS])


def aliased_gain(unit: MeasuredError, loop: FeedbackLoop) -> float:
    """Return the unit's c, in the scale of the loop's m and b."""
    assert loop.changes
    hz, P, radii = (each[unit.doubt.is_known] for each in (unit.hz, unit.plant, unit.plant_radii))
    return aliased_gain_of(math.tau * unit.dt * hz, gain_of(P) + gain_of(radii)) * loop.changes.scale
