"""OGD and NLMS in SIMD lanes."""

from typing import NamedTuple

from afdr_core.controller.learners.gradient import NLMS, OGD
from afdr_core.controller.learners.protocol import required
from afdr_core.simulation.kernel.arrays import Block, scratch_like
from afdr_core.simulation.kernel.lanes import fma
from afdr_core.simulation.kernel.linear import add_dot
from afdr_core.simulation.kernel.rules.start import Start
from afdr_core.support.compilation import inlined


class Gradient(NamedTuple):
    """A step of step_size / (floor + weight · ‖Φ‖²). OGD has floor 1 and weight 0; NLMS has weight 1."""

    step_size: float
    floor: float
    weight: float


def start_ogd(learner: OGD, run: Start) -> Gradient:
    return Gradient(step_size=float(required(learner.step_size, "step_size")), floor=1.0, weight=0.0)


def start_nlms(learner: NLMS, run: Start) -> Gradient:
    floor = float(required(learner.regularisation, "regularisation"))
    return Gradient(step_size=float(learner.step_size), floor=floor, weight=1.0)


@inlined
def update(state: Gradient, regressors: Block, w_hat: Block, zeta: Block) -> None:
    errors, power = scratch_like(w_hat), 0.0
    for o in range(len(w_hat)):
        errors[o] = add_dot(w_hat[o], regressors[o], zeta, 0)
        power = add_dot(power, regressors[o], regressors[o], 0)
    step = -state.step_size / fma(state.weight, power, state.floor)
    for o in range(len(w_hat)):
        scaled = step * errors[o]
        for j in range(len(zeta)):
            zeta[j] = fma(regressors[o, j], scaled, zeta[j])
