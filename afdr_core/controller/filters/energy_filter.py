"""The energy filter: the weighted command W r may spend only the energy that β·ŵ has brought in."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from afdr_core.certification.certificate import Certificate
from afdr_core.certification.model_error import ALL_COMMANDS, Covered, each_command, largest_covered
from afdr_core.certification.proofs import energy_certificate, largest_energy_delta, measured_limits
from afdr_core.controller.filters.auto_weight import auto_weight, per_channel_weight
from afdr_core.controller.filters.safety_filter import MEMORY_STEPS, FilterContext, Guarantee, Limit, SafetyFilter, Seen
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array, InputError, check_number, under
from afdr_core.support.frozen import freeze
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.stability import check_stable
from afdr_core.trusted.filters import EnergyBudget
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.loop_gains import inverse_weight
from afdr_core.trusted.sample_limits import EnergySampleLimits, SampleLimits
from afdr_core.trusted.state_space import System, inverse, on_each_channel

_FITS: dict[str, Callable[..., System]] = {"auto": auto_weight, "per_channel": per_channel_weight}
_MOST_MEMORY_STEPS = 1e9


@dataclass(frozen=True, eq=False)
class EnergyFilter:
    """A safety filter that keeps Σ‖W r‖² ≤ β² Σ‖ŵ‖² up to every step. A command that fits passes unchanged.

    It can allow a large gain at the frequencies where the model is good. Its certificate bounds the output's RMS, and
    covers a time-invariant Δ only.

    Parameters
    ----------
    weight : float, system, "auto" or "per_channel", default "auto"
        W, in units of y per unit of r: a number, or a stable system with feedthrough and a stable inverse, which is
        SISO or n_r × n_r. "auto" fits a SISO one that covers the model's error. "per_channel" fits one for each
        command, for actuators that are uncertain at different frequencies.
    memory : float, optional
        The time constant in seconds with which energy that is not spent fades. By default it is 500 steps.

    Examples
    --------
    >>> import control
    >>> from afdr_core import EnergyFilter, certify, interconnect
    >>> loop = interconnect(control.tf([0.5], [1, -0.5], 0.01), 0.5)
    >>> EnergyFilter(2.0, memory=10)
    EnergyFilter(weight=2.0, memory=10)
    >>> certify(loop, 0.1, filter=EnergyFilter(2.0)).certifies(1.0)
    True
    """

    kind: ClassVar[str] = "energy"

    weight: SystemLike | Literal["auto", "per_channel"] = "auto"
    _: KW_ONLY
    memory: float | None = None

    def __post_init__(self) -> None:
        freeze(self)


class ValidatedEnergyFilter(SafetyFilter):
    module = "energy_filter"
    guarantee = Guarantee(
        norm="RMS",
        beta_bounds="the RMS gain from the estimate to W r",
        gain_key="rms_gain",
        gain_note="The output's RMS, up to any step, is at most the RMS gain times the disturbance's. "
        "With several channels, both are of the Euclidean norm.",
        covered="time-invariant Δ",
        time_varying_note="The energy filter's proof does not cover a Δ that varies with time, so nothing is certified "
        "above δ = 0. The peak filter's does.",
    )
    is_weighted = True
    next_step = "If the design is tuned, what limits it is the model's error at the disturbance's frequencies."

    def __init__(self, settings: EnergyFilter, context: FilterContext) -> None:
        loop = context.loops.nominal
        memory = checked_memory(settings.memory, loop.dt)
        with under("weight"):
            self.weight = checked_weight(chosen_weight(settings.weight, context), loop)
        self.settings = EnergyFilter(self.weight, memory=memory)
        self.weight_fit = settings.weight if isinstance(settings.weight, str) else None
        self.fading = math.exp(-loop.dt / memory)
        self._n_r, self._n_s = loop.n_r, loop.n_s
        self.measured = context.measured
        self.measured_limits = measured_limits(self.measured, context.loops, self.weight)

    def on_device(self, weight: System, context: FilterContext) -> SafetyFilter:
        device = ValidatedEnergyFilter(replace(self.settings, weight=weight), context)
        device.weight = weight
        return device

    def start(self, beta: float) -> Limit:
        budget = EnergyBudget(on_each_channel(self.weight, self._n_r), self.fading, beta)

        def limit(command: Array, seen: Seen | None, active: bool) -> Array:
            s = np.zeros(0) if seen is None else np.r_[seen.window[: self._n_s], seen.references]
            return budget.step(command, s, active)

        return limit

    def certify(self, loops: LoopSet, delta: float, time_varying: bool) -> Certificate:
        return replace(energy_certificate(loops, self.weight, delta, time_varying), measured=list(self.measured_limits))

    def largest_delta(self, loops: LoopSet, beta: float, time_varying: bool, lti: bool) -> float | None:
        if lti:
            return None
        return 0.0 if time_varying else largest_energy_delta(loops, self.weight, beta)

    def sample_limits(self, loop: Loop) -> SampleLimits:
        return EnergySampleLimits(loop, inverse_weight(self.weight, loop))

    def covered_errors(self, loops: LoopSet, deltas: Sequence[float]) -> list[tuple[slice, Covered]]:
        groups = each_command(loops.nominal) if self.weight.inputs > 1 else [ALL_COMMANDS]
        return [(commands, largest_covered(loops, deltas, commands)) for commands in groups]

    def weight_per_channel(self, context: FilterContext) -> System | None:
        return chosen_weight("per_channel", context) if self.weight.inputs < self._n_r else None


def checked_memory(memory: float | None, dt: float) -> float:
    """Return a filter's `memory` in seconds, or its default."""
    memory = MEMORY_STEPS * dt if memory is None else memory
    check_number(memory, "memory", above=0, most=_MOST_MEMORY_STEPS * dt)
    return float(memory)


def chosen_weight(given: SystemLike | str, context: FilterContext) -> System:
    """Return the weight that is given, or fit the one that is named."""
    if not isinstance(given, str):
        return as_system(given, context.loops.nominal.dt)
    if given not in _FITS:
        raise InputError(f"got {given!r}; give auto, per_channel, a number or a system")
    if context.deltas is None:
        raise InputError(
            f"is {given}, which depends on the model's error, and that is not known here; "
            "give the weight that was certified, as in EnergyFilter(certify(…).weight) or "
            "AmplificationFilter(gamma, certify(…).weight)"
        )
    return _FITS[given](context.loops, context.deltas, context.measured)


def checked_weight(weight: System, loop: Loop) -> System:
    """Require a weight through which a filter can act."""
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
