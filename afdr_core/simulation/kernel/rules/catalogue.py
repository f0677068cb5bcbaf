"""The list of rules. The type of a rule's state chooses it, at compile time."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from afdr_core.controller.learners.constrained_rls import ConstrainedRLS
from afdr_core.controller.learners.gradient import NLMS, OGD
from afdr_core.controller.learners.rls import RLS
from afdr_core.controller.safety_filter import PeakFilter
from afdr_core.simulation.kernel.arrays import Block
from afdr_core.simulation.kernel.lanes import Lanes
from afdr_core.simulation.kernel.rules import constrained_rls, gradient, peak_filter, rls
from afdr_core.simulation.kernel.rules.start import Start

STARTS: dict[type, Callable[[Any, Start], Any]] = {
    RLS: rls.start,
    OGD: gradient.start_ogd,
    NLMS: gradient.start_nlms,
    ConstrainedRLS: constrained_rls.start,
    PeakFilter: peak_filter.start,
}
_STEPS: dict[type, Any] = {
    rls.Factored: rls.update,
    gradient.Gradient: gradient.update,
    constrained_rls.Projected: constrained_rls.update,
    peak_filter.Peak: peak_filter.limit,
}


def learn(state: Any, regressors: Block, w_hat: Block, zeta: Block) -> None:
    """Update ζ. Like `limit`, it exists in compiled code only."""
    raise NotImplementedError


def limit(state: Any, window: Block, beta: Lanes, r: Block) -> Lanes:
    """Make the command r safe. Return 1 in the lanes where that changed it, and 0 elsewhere."""
    raise NotImplementedError


@overload(learn, jit_options={"forceinline": True})
@overload(limit, jit_options={"forceinline": True})
def _choose(state: Any, first: Any, second: Any, third: Any) -> Any:
    rule = _STEPS[state.instance_class]

    def call(state: Any, first: Any, second: Any, third: Any) -> Any:
        return rule(state, first, second, third)

    return call
