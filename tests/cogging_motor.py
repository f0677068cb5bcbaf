"""Close a position loop around exported C, on a motor whose cogging follows the rotor's true angle.

The study takes the cogging as a given function of time. Here it is not, and the motor stops, reverses and starts again.
python -m tests.cogging_motor STUDY BETA MAP SECONDS runs a design for this motor, with its map of one turn in amperes.
"""

import sys
import tempfile

import numpy as np
from scipy.linalg import expm

from pipeline import load_study
from tests.c_programs import Compiled, exported

DT, COUNTS, GAIN, CURRENT_LOOP, MOST_CURRENT = 1e-3, 8192, 287_500, 500, 10


def stop_and_go(seconds, longest_stop=60.0, seed=0):
    """Return a setpoint in counts: stretches at up to a turn a second either way, between stops."""
    rng, times, speeds = np.random.default_rng(seed), [0.0, 1.0, 12.0], [0.0, 0.5, 0.5]
    while times[-1] < seconds:
        stop, speed, stretch = (
            rng.uniform(0.1, 1) * longest_stop,
            rng.choice([-1, 1]) * rng.uniform(0.1, 1),
            rng.uniform(3, 15),
        )
        times += (times[-1] + np.cumsum([1, stop, 1, stretch])).tolist()
        speeds += [0, 0, speed, speed]
    return COUNTS * DT * np.cumsum(np.interp(np.arange(0, seconds, DT), times, speeds))


def errors(device, controller, cogging, setpoint, gain=1.2 * GAIN):
    """Return the position error, without adaptation if `device` is None. The encoder gives whole counts."""
    rates = [[0, 1, 0, 0, 0], [0, 0, gain, 0, -gain], [0, 0, -CURRENT_LOOP, CURRENT_LOOP, 0], [0] * 5, [0] * 5]
    step, angles = expm(DT * np.array(rates))[:3], np.arange(len(cogging) + 1) * COUNTS / len(cogging)
    feedforward, cogging = np.gradient(np.gradient(setpoint)) / DT**2 / gain, np.r_[cogging, cogging[0]]
    x, x_K, found = np.zeros(3), np.zeros(controller.states), np.zeros(len(setpoint))
    for k, wanted in enumerate(setpoint):
        found[k], count = x[0] - wanted, round(x[0])
        y = count - wanted
        r = 0.0 if device is None else device.step([y, count % COUNTS / COUNTS], active=k > 2000).item()
        asked = r + feedforward[k] + (controller.C @ x_K).item() - controller.D.item() * y
        applied = min(max(asked, -MOST_CURRENT), MOST_CURRENT)
        if device is not None and applied != asked:
            device.applied(applied - asked)
        torque = np.interp((x[0] + x[1] * DT / 2) % COUNTS, angles, cogging)
        x, x_K = step @ [*x, applied, torque], controller.A @ x_K - controller.B[:, 0] * y
    return found


def compared(study, beta, cogging, setpoint):
    """Return the errors without adaptation, and with the design's C in single precision."""
    with tempfile.TemporaryDirectory() as folder:
        device = Compiled(folder, exported(study, beta, folder, "single"))
        return [errors(each, study._plan.loops.feedback.controller, cogging, setpoint) for each in (None, device)]


if __name__ == "__main__":
    path, beta, cogging, seconds = sys.argv[1:]
    runs = compared(load_study(path), float(beta), np.load(cogging), stop_and_go(float(seconds)))
    for name, each in zip(("without adaptation", "with it"), runs, strict=True):
        print(
            f"{name}: peak {np.abs(each).max():.3g}, {np.abs(each[12_000:]).max():.3g} after 12 s; RMS {each.std():.3g}"
        )
