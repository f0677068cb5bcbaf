"""The energy filter: the weighted command W r may spend only the energy that β·ŵ has brought in."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from afdr_core.certification.certificate import Certificate, measured_limit
from afdr_core.certification.certifying import energy_certificate, largest_energy_delta
from afdr_core.controller.filters.auto_weight import auto_weight
from afdr_core.controller.filters.safety_filter import FilterContext, Limit, SafetyFilter
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import InputError, check_number, under
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.stability import check_stable
from afdr_core.trusted.filters import EnergyBudget
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.loop_gains import inverse_weight
from afdr_core.trusted.sample_limits import EnergySampleLimits, SampleLimits
from afdr_core.trusted.state_space import System, inverse, on_each_channel

AUTO = "auto"
_MEMORY_STEPS, _MOST_MEMORY_STEPS = 500, 1e9


@dataclass(frozen=True, eq=False)
class EnergyFilter:
    """Keeps Σ‖W r‖² ≤ β² Σ‖ŵ‖² up to every step. A command that fits passes unchanged.

    `weight` is W: a number, a stable system with feedthrough and a stable inverse, or "auto" for one that covers
    the model's error. Energy that is not spent fades in `memory` seconds, by default 500 steps.
    """

    kind: ClassVar[str] = "energy"

    weight: SystemLike | Literal["auto"] = "auto"
    _: KW_ONLY
    memory: float | None = None


class ValidatedEnergyFilter(SafetyFilter):
    bounded = "RMS"
    covers_time_varying = False
    is_weighted = True

    def __init__(self, settings: EnergyFilter, context: FilterContext) -> None:
        loop = context.loops.nominal
        memory = _MEMORY_STEPS * loop.dt if settings.memory is None else settings.memory
        check_number(memory, "memory", above=0, most=_MOST_MEMORY_STEPS * loop.dt)
        with under("weight"):
            self.weight = _checked_weight(_chosen_weight(settings.weight, context), loop)
        self.settings = EnergyFilter(self.weight, memory=float(memory))
        self.fading = math.exp(-loop.dt / memory)
        self._n_r, self._n_y = loop.n_r, loop.n_y
        self._measured = [measured_limit(each, self.weight) for each in context.measured]

    def on_device(self, weight: System, context: FilterContext) -> SafetyFilter:
        device = ValidatedEnergyFilter(replace(self.settings, weight=weight), context)
        device.weight = weight
        return device

    def start(self, beta: float) -> Limit:
        budget = EnergyBudget(on_each_channel(self.weight, self._n_r), self.fading, beta)
        return lambda command, window, active: budget.step(command, window[: self._n_y], active)

    def certify(self, loops: LoopSet, delta: float, time_varying: bool) -> Certificate:
        return replace(energy_certificate(loops, self.weight, delta, time_varying), measured=self._measured)

    def largest_delta(self, loops: LoopSet, beta: float, time_varying: bool, lti: bool) -> float | None:
        if lti:
            return None
        return 0.0 if time_varying else largest_energy_delta(loops, self.weight, beta)

    def sample_limits(self, loop: Loop) -> SampleLimits:
        return EnergySampleLimits(loop, inverse_weight(self.weight, loop))


def _chosen_weight(given: SystemLike | str, context: FilterContext) -> System:
    if not isinstance(given, str):
        return as_system(given, context.loops.nominal.dt)
    if given != AUTO:
        raise InputError(f"got {given!r}; give auto, a number or a system")
    if context.deltas is None:
        raise InputError(
            "is auto, which depends on the model's error, and that is not known here; "
            "give the weight that was certified, as in EnergyFilter(certify(…).weight)"
        )
    return auto_weight(context.loops, context.deltas, context.measured)


def _checked_weight(weight: System, loop: Loop) -> System:
    if weight.D.shape not in ((1, 1), (loop.n_r, loop.n_r)):
        square = f", or {loop.n_r}×{loop.n_r} like the command" if loop.n_r > 1 else ""
        raise InputError(f"has {weight.outputs} outputs and {weight.inputs} inputs; make it SISO{square}")
    check_stable(weight, "the weight", "move its poles inside the unit circle")
    try:
        undone = inverse(weight)
    except np.linalg.LinAlgError:
        raise InputError(
            "has no feedthrough that can be inverted, so the filter cannot act through it; "
            "give it as many zeros as poles, no delay, and a gain that is not 0"
        ) from None
    check_stable(undone, "the weight's inverse", "mirror the weight's zeros into the unit circle")
    # From here on the weight is these numbers, since they are what the filter runs.
    return System(weight.A, weight.B, weight.C, weight.D, weight.dt)
