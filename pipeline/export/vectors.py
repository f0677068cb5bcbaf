"""What the Python controller does with a test signal. The self-test requires the same of the C code."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from afdr_core.controller.adaptation import Learning, Limiting
from afdr_core.support.checks import Array
from afdr_core.support.phases import Phase, phase
from afdr_core.systems.responses import respond
from afdr_core.trusted.state_space import state_matrix
from pipeline.export.design import Design

_STEPS = 600
_ACTIVE = ((100, 400), (420, _STEPS))
_LOST = (50, 540, 541, 542)
_REVERSAL = 450
_SATURATED = (*range(45, 55), *range(90, 130))
_QUIET, _NOISE = 300, 0.3  # the step from which the signal is a tenth of itself; white noise over its own size


class Vectors(NamedTuple):
    """Each has a row per step. Where the measurement is lost, `estimates` are those that stand in."""

    estimates: Array
    turns: Array  # with no columns, unless the learner has orders
    active: Array
    lost: Array
    wanted: Array  # by the learner
    r: Array
    excess: Array
    impulse: Array  # (steps, outputs, entries of r and e): the estimator's response

    @property
    def given(self) -> Array:
        return np.hstack([self.estimates, self.turns])


def vectors_of(design: Design, first_gain: float) -> Vectors:
    """Return the self-test's inputs, and the commands that are expected of them.

    The signal is the study's own, so that the learner's settings suit it. Noise makes it excite every tap. Without a
    learner, the commands are noise of a size that the filter, with its `first_gain`, passes only at first.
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

    # The shaft wraps, and then turns back. Its fastest order has a period of ten steps.
    orders, travel = design.rule.basis.orders, _REVERSAL - np.abs(np.arange(_STEPS) - _REVERSAL)
    turns = rounded((0.9 + 0.1 * travel / max([1, *orders])) % 1)[:, None][:, : bool(orders)]
    known = design.known.system
    units = np.eye(known.inputs)
    impulse = np.stack([respond(known, np.outer(np.eye(_STEPS, 1), unit)) for unit in units], axis=2)
    # Each actuator falls short by enough to move a measurement about as much as the disturbance does.
    gains = np.linalg.norm(impulse[:, :, loop.n_r :] / levels[:, None], axis=(0, 1))
    excess = rng.standard_normal((_STEPS, len(gains))) / np.where(gains > 0, gains, 1)
    if design.factor is not None:  # it is charged for, and a debt that lasts through the test would leave r at 0
        excess *= min(design.factor.exact.a, 1) / 2
    excess = rounded(excess * np.isin(range(_STEPS), _SATURATED)[:, None])

    def limited(commands: Array) -> Array:
        limiting = Limiting(design.loops.nominal, design.safety_filter, design.beta, design.rule.basis)
        A, state, r = state_matrix(known), np.zeros(known.states), np.zeros(commands.shape)
        for k in range(_STEPS):
            effect = known.C[: loop.n_y] @ state
            r[k] = (
                limiting.step_without_estimate()
                if lost[k]
                else limiting.step(commands[k], estimates[k], active[k], effect)
            )
            state = A @ state + known.B @ np.r_[r[k], excess[k]]
        return r

    with phase("Making the test vectors") as making, np.errstate(all="ignore"):
        if design.learner_name is None:
            size = first_gain * levels.min() * np.geomspace(0.01, 3, _STEPS)[:, None]
            wanted = rounded(size * rng.standard_normal((_STEPS, loop.n_r)))
        else:
            wanted = _learnt_commands(design, estimates, turns, active, lost, making)
        r = limited(wanted)
        steps = _repeatable_steps(limited, wanted, r, design)
    return Vectors._make(each[:steps] for each in (estimates, turns, active, lost, wanted, r, excess, impulse))


def _learnt_commands(
    design: Design, estimates: Array, turns: Array, active: Array, lost: Array, making: Phase
) -> Array:
    learning = Learning(design.loops.nominal, design.learner, design.safety_filter.weight, design.beta)
    wanted = np.zeros((_STEPS, design.plan.loop.n_r))
    for k in range(_STEPS):
        if lost[k]:
            learning.shift_in(estimates[k])
        else:
            wanted[k] = learning.step(estimates[k], active[k], *turns[k])
        making.done = k / _STEPS
    return wanted


def _repeatable_steps(limited: Callable[[Array], Array], wanted: Array, r: Array, design: Design) -> int:
    """Return how many steps of the self-test another arithmetic can repeat.

    A filter that clips all the time can be chaotic. Stop before a slight change in its commands has grown large.
    """
    tolerance = design.tolerance
    nudge = np.clip(design.stated_weight.noise / 10, tolerance / 1000, tolerance / 100)
    nudged = wanted * (1 + nudge * np.random.default_rng(0).standard_normal(wanted.shape))
    errors, sizes = (np.cumsum((each**2).sum(axis=1)) for each in (limited(nudged) - r, r))
    return int(np.argmax(np.append(errors > (tolerance / 30) ** 2 * sizes, True)))
