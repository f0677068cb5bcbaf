"""What the Python controller does with a test signal. The self-test requires the same of the C code."""

from typing import NamedTuple

import numpy as np

from afdr_core.controller.adaptation import Adaptation
from afdr_core.controller.basis import DelayLine
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.systems.responses import respond
from pipeline.export.design import Design

_STEPS = 600
_ACTIVE = ((100, 400), (420, _STEPS))
_LOST = (50, 540, 541, 542)
_SATURATED = (*range(45, 55), *range(90, 130))
_QUIET, _NOISE = 300, 0.3  # the step from which the signal is a tenth of itself; white noise over its own size


class Vectors(NamedTuple):
    """Each has a row per step. Where the measurement is lost, `estimates` are those that stand in."""

    estimates: Array
    active: Array
    lost: Array
    r: Array
    excess: Array
    impulse: Array  # (steps, outputs, entries of r and e): the estimator's response


def vectors_of(design: Design) -> Vectors:
    """Return the self-test's inputs, and the commands that are expected of them.

    The signal is the study's own, so that the learner's settings suit it. Noise makes it excite every tap.
    """
    plan, loop, rounded, rng = design.plan, design.plan.loop, design.precision.rounded, np.random.default_rng(0)
    d = np.resize(next(plan.sampler.stretches([0], _STEPS)).d[0], (_STEPS, loop.n_d))
    estimates = respond(loop.path("d", "estimates"), d)
    levels = np.where(estimates.any(axis=0), np.sqrt(np.mean(estimates**2, axis=0)), estimates.std() or 1)
    estimates += _NOISE * levels * rng.standard_normal(estimates.shape)
    estimates[_QUIET:] /= 10
    estimates = rounded(estimates)
    active = np.array([any(start <= k < stop for start, stop in _ACTIVE) for k in range(_STEPS)])
    lost = np.isin(range(_STEPS), _LOST)
    for k in _LOST:
        estimates[k] = estimates[k - 1]
    lines = [each.start(loop.n_s) for each in (design.rule.basis, DelayLine(design.learner.taps))]
    windows, pasts = (np.array([step(s) for s in estimates[:, loop.at("s", within="estimates")]]) for step in lines)

    controller = Adaptation(design.loops.nominal, design.learner, design.safety_filter, design.beta)
    r, wanted = np.zeros((2, _STEPS, loop.n_r))
    with phase("Making the test vectors") as making, np.errstate(all="ignore"):
        for k in range(_STEPS):
            if lost[k]:
                controller.step_without_estimate()
            else:
                r[k] = controller.step(estimates[k], active[k])
                wanted[k] = controller.theta @ windows[k] if active[k] else 0
            making.done = k / _STEPS
        steps = _repeatable_steps(design, wanted, pasts * ~lost[:, None], active & ~lost, r)

    units = np.eye(design.known.inputs)
    impulse = np.stack([respond(design.known.system, np.outer(np.eye(steps, 1), unit)) for unit in units], axis=2)
    # Each actuator falls short by enough to move a measurement about as much as the disturbance does.
    gains = np.linalg.norm(impulse[:, :, loop.n_r :] / levels[:, None], axis=(0, 1))
    excess = rng.standard_normal((steps, len(gains))) / np.where(gains > 0, gains, 1)
    excess[~np.isin(range(steps), _SATURATED)] = 0
    return Vectors(estimates[:steps], active[:steps], lost[:steps], r[:steps], rounded(excess), impulse)


def _repeatable_steps(design: Design, wanted: Array, pasts: Array, active: Array, r: Array) -> int:
    """Return how many steps of the self-test another arithmetic can repeat.

    A filter that clips all the time can be chaotic. Stop before a slight change in its commands has grown large.
    """
    tolerance, limit = design.tolerance, design.safety_filter.start(design.beta)
    nudged = wanted * (1 + tolerance / 1000 * np.random.default_rng(0).standard_normal(wanted.shape))
    other_r = np.array([limit(*each) for each in zip(nudged, pasts, active, strict=True)])
    errors, sizes = (np.cumsum((each**2).sum(axis=1)) for each in (other_r - r, r))
    return int(np.argmax(np.append(errors > (tolerance / 30) ** 2 * sizes, True)))
