"""What the Python controller does with a test signal. The self-test requires the same of the C code."""

from typing import NamedTuple

import numpy as np

from afdr_core import SafeController
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.systems.response import respond
from pipeline.export.design import Design

_STEPS = 600
_ACTIVE = ((100, 400), (420, _STEPS))
_QUIET, _NOISE = 300, 0.3  # the step from which the signal is a tenth of itself; white noise over its own size


class Vectors(NamedTuple):
    """Each has a row per step."""

    w_hat: Array
    active: Array
    r: Array
    impulse: Array  # (steps, outputs, commands): the model's response


def vectors_of(design: Design) -> Vectors:
    """The signal is the study's own, so that the learner's settings suit it. Noise makes it excite every tap."""
    plan, loop, rounded = design.plan, design.loops.nominal, design.precision.rounded
    d = np.resize(next(plan.sampler.stretches([0], _STEPS)).d[0], (_STEPS, loop.n_d))
    w_hat = respond(plan.loop.path("d", "w"), d)
    w_hat += _NOISE * (w_hat.std() or 1) * np.random.default_rng(0).standard_normal(w_hat.shape)
    w_hat[_QUIET:] /= 10
    w_hat, active = rounded(w_hat), [any(start <= k < stop for start, stop in _ACTIVE) for k in range(_STEPS)]

    controller = SafeController(loop, design.learner, design.beta, filter=design.safety_filter.settings)
    r = np.empty((_STEPS, loop.n_r))
    with phase("Making the test vectors") as making, np.errstate(all="ignore"):
        for k in range(_STEPS):
            r[k], making.done = controller.step_from_estimate(w_hat[k], active=active[k]), k / _STEPS
    impulse = [respond(design.model.system, np.outer(np.eye(_STEPS, 1), unit)) for unit in np.eye(loop.n_r)]
    return Vectors(w_hat=w_hat, active=np.array(active), r=r, impulse=np.stack(impulse, axis=2))
