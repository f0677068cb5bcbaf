"""The energy filter: the weighted command W r may spend only the energy that β·ŵ has brought in."""

import math
import sys
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from afdr_core.controller.filters.auto_weight import auto_weight
from afdr_core.controller.filters.safety_filter import Limit, Purpose, SafetyFilter
from afdr_core.model.interconnection import Interconnection
from afdr_core.model.true_plants import Loops
from afdr_core.proof import energy_certificate
from afdr_core.proof.certificate import Certificate
from afdr_core.proof.measured_limits import measured_limit
from afdr_core.proof.sample_limits import EnergySampleLimits, SampleLimits
from afdr_core.support.checks import Array, InputError, check_number, under
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.stability import check_stable
from afdr_core.systems.state_space import System, inverse, on_each_channel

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


class FittedEnergyFilter(SafetyFilter):
    bounded = "RMS"
    covers_time_varying = False
    is_weighted = True

    def __init__(self, settings: EnergyFilter, purpose: Purpose) -> None:
        loop = purpose.loops.nominal
        memory = _MEMORY_STEPS * loop.dt if settings.memory is None else settings.memory
        check_number(memory, "memory", above=0, most=_MOST_MEMORY_STEPS * loop.dt)
        with under("weight"):
            self.weight = _checked_weight(_chosen_weight(settings.weight, purpose), loop)
        self.settings = EnergyFilter(self.weight, memory=float(memory))
        self.fading = math.exp(-loop.dt / memory)
        self._n_r, self._n_y = loop.n_r, loop.n_y
        self._measured = [measured_limit(each, self.weight) for each in purpose.measured]

    def on_device(self, weight: System, purpose: Purpose) -> SafetyFilter:
        device = FittedEnergyFilter(replace(self.settings, weight=weight), purpose)
        device.weight = weight
        return device

    def start(self, beta: float) -> Limit:
        budget = _Budget(on_each_channel(self.weight, self._n_r), self.fading, beta)
        return lambda command, window, active: budget.step(command, window[: self._n_y], active)

    def certify(self, loops: Loops, delta: float, time_varying: bool) -> Certificate:
        certificate = energy_certificate.certify_all(loops, self.weight, delta, time_varying)
        return replace(certificate, measured=self._measured)

    def largest_delta(self, loops: Loops, beta: float, time_varying: bool, lti: bool) -> float | None:
        if lti:
            return None
        return 0.0 if time_varying else energy_certificate.largest_delta_of_all(loops, self.weight, beta)

    def sample_limits(self, loop: Interconnection) -> SampleLimits:
        return EnergySampleLimits(loop, energy_certificate.inverse_weight(self.weight, loop))


class _Budget:
    """One run of the filter."""

    def __init__(self, weight: System, fading: float, beta: float) -> None:
        self._W, self._fading, self._beta = weight, fading, beta
        self._state, self._energy = np.zeros(weight.states), 0.0

    @np.errstate(all="ignore")  # a learner that has failed may ask for anything
    def step(self, command: Array, w_hat: Array, active: bool) -> Array:
        W = self._W
        kept = min(self._fading * self._energy, self._energy)  # a debt does not fade
        energy = min(kept + _energy_of(self._beta * w_hat), sys.float_info.max)
        free = W.C @ self._state  # W's output if r is 0

        if active and energy >= 0:
            r = command if math.isfinite(_energy_of(free + W.D @ command)) else np.zeros(len(command))
            v = free + W.D @ r
            if _energy_of(v) > energy:
                v = v * math.sqrt(energy / _energy_of(v))
                r = np.linalg.solve(W.D, v - free)
            self._energy = max(energy - _energy_of(v), 0.0)
        else:
            # Switching off is instant, though W rings on. That is charged, and r stays 0 until it has been repaid.
            r = np.zeros(len(command))
            self._energy = energy - _energy_of(free)

        self._state = W.A @ self._state + W.B @ r
        return r


def _energy_of(signal: Array) -> float:
    return float(signal @ signal)


def _chosen_weight(given: SystemLike | str, purpose: Purpose) -> System:
    if not isinstance(given, str):
        return as_system(given, purpose.loops.nominal.dt)
    if given != AUTO:
        raise InputError(f"got {given!r}; give auto, a number or a system")
    if purpose.deltas is None:
        raise InputError(
            "is auto, which depends on the model's error, and that is not known here; "
            "give the weight that was certified, as in EnergyFilter(certify(…).weight)"
        )
    return auto_weight(purpose.loops, purpose.deltas, purpose.measured)


def _checked_weight(weight: System, loop: Interconnection) -> System:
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
