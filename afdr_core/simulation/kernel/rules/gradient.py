"""OGD and NLMS in SIMD lanes."""

from typing import NamedTuple

from afdr_core.controller.learners.gradient import NLMS
from afdr_core.controller.learners.protocol import required
from afdr_core.controller.learners.rule import BuiltInRule
from afdr_core.simulation.kernel.rules.protocol import Start, learn
from afdr_core.simulation.kernel.vectors import copy
from afdr_core.support.jit.arrays import Block, scratch_like, shape_only
from afdr_core.support.jit.compilation import implements, inlined
from afdr_core.support.jit.lanes import Lanes, broadcast, fma


class Gradient(NamedTuple):
    """A step of step_size / (floor + weight · ‖Φ‖²). OGD has floor 1 and weight 0; NLMS has weight 1.

    In a plain delay line, all but the newest tap of the next regressors are known. So the pass that updates ζ also
    prepares their part of the next error and of ‖Φ‖², and a long ζ is read only once a step.
    """

    step_size: float
    floor: float
    weight: float
    is_all_new: bool  # as with a warp or oscillators
    errors: Block  # (rows,)
    powers: Block  # (rows,)
    newest: Block  # (n_s,): only its length is used


def start(rule: BuiltInRule, run: Start) -> Gradient:
    learner = rule.settings
    is_normalised = isinstance(learner, NLMS)
    return Gradient(
        step_size=float(required(learner.step_size, "step_size")),
        floor=float(required(learner.regularisation, "regularisation")) if is_normalised else 1.0,
        weight=float(is_normalised),
        is_all_new=bool(rule.basis.line.warp or rule.basis.orders),
        errors=run.arena.take(run.n.rows),
        powers=run.arena.take(run.n.rows),
        newest=shape_only(min(run.n.n_s, run.n.width)),
    )


@implements(learn)
def _learn(state: Gradient, regressors: Block, targets: Block, zeta: Block, window: Block, wanted: Block) -> None:
    n_s, width = len(state.newest), len(window)
    steps, errors, powers, power = scratch_like(targets), scratch_like(targets), scratch_like(targets), 0.0
    for o in range(len(targets)):
        if state.is_all_new:
            state.errors[o], state.powers[o] = _older_taps(regressors[o], zeta, n_s, width)
        steps[o], power = targets[o] + state.errors[o], power + state.powers[o]
        for first in range(0, len(zeta), width):
            for j in range(first, first + n_s):
                steps[o] = fma(regressors[o, j], zeta[j], steps[o])
                power = fma(regressors[o, j], regressors[o, j], power)
    step = -state.step_size / fma(state.weight, power, state.floor)
    for o in range(len(targets)):
        steps[o], errors[o], powers[o] = step * steps[o], 0.0, 0.0

    for i in range(len(wanted)):
        first, command = i * width, 0.0
        for j in range(n_s):
            command = fma(_updated(zeta, first + j, regressors, steps), window[j], command)
        for j in range(n_s, width):
            coefficient = _updated(zeta, first + j, regressors, steps)
            command = fma(coefficient, window[j], command)
            for o in range(len(targets)):
                coming = regressors[o, first + j - n_s]
                errors[o], powers[o] = fma(coming, coefficient, errors[o]), fma(coming, coming, powers[o])
        wanted[i] = command
    copy(errors, state.errors)
    copy(powers, state.powers)


@inlined
def _older_taps(row: Block, zeta: Block, n_s: int, width: int) -> tuple[Lanes, Lanes]:
    """Return what all but the newest tap add to one row's error, and to ‖Φ‖²."""
    error = power = broadcast(0.0)
    for first in range(0, len(zeta), width):
        for j in range(first + n_s, first + width):
            error, power = fma(row[j], zeta[j], error), fma(row[j], row[j], power)
    return error, power


@inlined
def _updated(zeta: Block, j: int, regressors: Block, steps: Block) -> Lanes:
    """Update one coefficient, and return it."""
    coefficient = zeta[j]
    for o in range(len(steps)):
        coefficient = fma(regressors[o, j], steps[o], coefficient)
    zeta[j] = coefficient
    return coefficient
