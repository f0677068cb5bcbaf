"""A rig with every kind of channel, and the loop around it as it is wired, in plain NumPy."""

import control
import numpy as np

from afdr_core import Channels
from tests.support import random_system

CHANNELS = Channels(disturbances=[2], actuators=[3, 1], sensors=[4, 1], references=[2], performance=[5, 1])
ACTUATORS, MEASURED, PERFORMANCE = [2, 0], [3, 0, 1], [4, 0]


def rig_parts():
    """Return a plant of 5 outputs and 4 inputs, a unit that differs from it, and a controller."""
    rng = np.random.default_rng(5)
    model, K = random_system(rng, 4, 5, 4), random_system(rng, 1, 2, 2, gain=0.02)
    D = model.D.copy()
    D[np.ix_(MEASURED, ACTUATORS)] = 0
    plants = (
        control.ss(model.A, model.B, model.C * (1 + spread * rng.uniform(-1, 1, (5, 4))), D, 0.01)
        for spread in (0, 0.1)
    )
    return *plants, K


def wired(controller, G, K, d, injection, switch_on=0, actuator=None):
    """Return y, z and the applied input. d enters at input 2 if it has one channel, and else at what is measured."""
    state, K_state, history = np.zeros(G.nstates), np.zeros(K.nstates), []
    for k, now in enumerate(d):
        inputs, added = np.zeros(4), np.zeros(5)
        if len(now) == 1:
            inputs[1] = now[0]
        else:
            added[MEASURED] = now
        measured = (G.C @ state + G.D @ inputs + added)[MEASURED]
        r = controller.step(measured, active=k >= switch_on)
        error = (r if injection == "reference" else 0) - measured[:2]
        asked = K.C @ K_state + K.D @ error + (r if injection == "input" else 0)
        inputs[ACTUATORS] = applied = asked if actuator is None else actuator(asked)
        if actuator is not None:
            controller.applied(applied - asked)
        history.append((measured[:2], (G.C @ state + G.D @ inputs + added)[PERFORMANCE], applied))
        state, K_state = G.A @ state + G.B @ inputs, K.A @ K_state + K.B @ error
    return [np.array(each) for each in zip(*history, strict=True)]


def delay(samples, gain=1.0, dt=0.01):
    return control.tf([gain], [1] + [0] * samples, dt)


def duct(feedback=0.4, secondary=1.0, primary=9):
    """From the source and the loudspeaker, to the error and the reference microphone."""
    path = feedback if isinstance(feedback, control.TransferFunction) else delay(4, feedback)
    return control.combine_tf([[delay(primary), delay(1, secondary)], [delay(1), path]])


DUCT = {"controller": 0, "injection": "input", "channels": Channels(disturbances=[1], references=[2])}
