"""The list of rules. The type of a rule's state chooses it, at compile time."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from afdr_core.controller.filters.energy_filter import FittedEnergyFilter
from afdr_core.controller.filters.peak_filter import FittedPeakFilter
from afdr_core.controller.learners.constrained_rls import ConstrainedRLS
from afdr_core.controller.learners.gradient import NLMS, OGD
from afdr_core.controller.learners.rls import RLS
from afdr_core.simulation.kernel.arrays import Block
from afdr_core.simulation.kernel.lanes import Lanes
from afdr_core.simulation.kernel.rules import constrained_rls, energy_filter, gradient, peak_filter, rls
from afdr_core.simulation.kernel.rules.start import Start

STARTS: dict[type, Callable[[Any, Start], Any]] = {
    RLS: rls.start,
    OGD: gradient.start_ogd,
    NLMS: gradient.start_nlms,
    ConstrainedRLS: constrained_rls.start,
    FittedPeakFilter: peak_filter.start,
    FittedEnergyFilter: energy_filter.start,
}
_STEPS: dict[type, Any] = {
    rls.Factored: rls.update,
    gradient.Gradient: gradient.update,
    constrained_rls.Projected: constrained_rls.update,
    peak_filter.Peak: peak_filter.limit,
    energy_filter.Budget: energy_filter.limit,
}
_OBSERVERS: dict[type, Any] = {peak_filter.Peak: peak_filter.observe, energy_filter.Budget: energy_filter.observe}


def learn(state: Any, regressors: Block, targets: Block, zeta: Block) -> None:
    """Update ζ. Like the two below, it exists in compiled code only."""
    raise NotImplementedError


def observe(state: Any, w_hat: Block) -> None:
    """Show ŵ to the safety filter. That starts before the switch-on, where the arms still share one state."""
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


@overload(observe, jit_options={"forceinline": True})
def _choose_observer(state: Any, w_hat: Any) -> Any:
    rule = _OBSERVERS[state.instance_class]

    def call(state: Any, w_hat: Any) -> Any:
        return rule(state, w_hat)

    return call
