"""The amplification filter: a command is charged for the output that it causes, so adaptation cannot add much to y."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Literal

import numpy as np

from afdr_core.certification.certificate import Certificate
from afdr_core.certification.model_error import ALL_COMMANDS, Covered, each_command, largest_covered
from afdr_core.certification.proofs import energy_certificate, largest_energy_delta, measured_limits
from afdr_core.certification.tolerance_box import loops_at
from afdr_core.controller.filters.energy_filter import checked_memory, checked_weight, chosen_weight
from afdr_core.controller.filters.safety_filter import FilterContext, Guarantee, Limit, SafetyFilter, Seen
from afdr_core.heuristics.poles import spectral_radius
from afdr_core.heuristics.spectral_factor import outer_factor
from afdr_core.model.interconnection import has_its_own_estimator
from afdr_core.model.true_plants import LoopSet, error_loops
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array, InputError, check_number, under
from afdr_core.support.frozen import freeze
from afdr_core.support.memo import kept_with
from afdr_core.support.phases import phase
from afdr_core.systems.conversion import SystemLike
from afdr_core.trusted.amplification_certificate import AmplificationProof, error_loop, factor_gain, growth_for
from afdr_core.trusted.balls import Ball, as_ball, vstack
from afdr_core.trusted.filters import AmplificationBudget
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.loop_gains import inverse_weight
from afdr_core.trusted.sample_limits import EnergySampleLimits, SampleLimits
from afdr_core.trusted.state_space import (
    System,
    discounted,
    enclosure,
    from_enclosure,
    inverse,
    on_each_channel,
    series,
    side_by_side,
    state_matrix,
    static_gain,
)

MOST_GAMMA = 1e6
_FEWEST_MEMORY_STEPS = 2
_MOST_BETA = 1e100  # a larger one would overflow, and a smaller one is only stricter
_WEIGHTS_OF_DELTA = ("weight", "input_weight")
_ROOM = 2  # the memory that is advised, over the shortest that a pole allows
# A factor's gain is taken as at least this, so that results do not depend on the last digits of its proof.
_USUAL_GAIN = 1.003
_SPARE = 1.0001  # for the rounding in a and in the income, and for the kernel's change of basis


@dataclass(frozen=True, eq=False)
class AmplificationFilter:
    """A safety filter that keeps ‖y‖²/γ² + ‖W r‖²/β² ≤ ‖ŵ‖² at every step, where ‖·‖ is a running RMS.

    Whatever the learner does, the running RMS of y is then at most γ/√(1 - (β/β*)²) times what it would have been
    without adaptation. A command that fits passes unchanged. The certificate covers a time-invariant Δ only.

    Parameters
    ----------
    gamma : float
        γ > 1: the amplification that is allowed on the model itself. 1.2 is 1.6 dB.
    weight : float, system, "auto" or "per_channel", default "auto"
        W, as for `EnergyFilter`. A fitted one covers the error in the path from r to y, also in feedforward.
    memory : float, optional
        The time constant in seconds of the running mean square. By default it is 500 steps. It must be more than half
        the time constant of the loop's slowest pole.

    Examples
    --------
    The plant's gain may be a quarter above the model's:

    >>> import control
    >>> from afdr_core import AmplificationFilter, certify, interconnect
    >>> model = control.tf([1], [1, 0], 0.01)
    >>> loop = interconnect(model, 0, injection="input")
    >>> certificate = certify(loop, true_plants=[1.25 * model], filter=AmplificationFilter(1.2, weight=1))
    >>> round(certificate.beta_star, 1), round(certificate.amplification_bound_db(2), 1)
    (4.0, 2.8)
    """

    kind: ClassVar[str] = "amplification"

    gamma: float
    weight: SystemLike | Literal["auto", "per_channel"] = "auto"
    memory: float | None = None

    def __post_init__(self) -> None:
        freeze(self)
        check_number(self.gamma, "gamma", above=1, most=MOST_GAMMA)


@dataclass(frozen=True, eq=False)
class Factor:
    """V, the outer factor of [(β/a) T̂; W], for one β. With x for the state of `paths`, V r = G (r + F x)."""

    paths: System  # from r to T̂r and W r
    F: Array
    G: Array
    a: float  # √(γ² - 1)
    share: float  # the part of |a ŵ - m/a|² that V r may spend

    @cached_property
    def watched(self) -> System:
        """The system from r to T̂r and V r."""
        (A, B, C, D), n_y = enclosure(self.paths), self.paths.outputs - self.paths.inputs
        return from_enclosure(A, B, vstack(C[:n_y], self.G @ self.F), vstack(D[:n_y], self.G), self.paths.dt)


class ValidatedAmplificationFilter(SafetyFilter):
    module = "amplification_filter"
    guarantee = Guarantee(
        norm="RMS",
        beta_bounds="the running RMS gain from ŵ to W r",
        gain_key="rms_gain",
        gain_note="At no time is the output's running RMS further above what it would have been without adaptation "
        "than the amplification bound. That covers each Δ that is still within δ when its impulse response is "
        "multiplied by exp(t / (2·memory)). For the RMS from time 0, the same bound covers every Δ within δ.",
        covered="time-invariant Δ",
        time_varying_note="The amplification filter's proof does not cover a Δ that varies with time, so nothing is "
        "certified above δ = 0. The peak filter's does.",
    )
    is_weighted = True
    knows_beta = True
    next_step = (
        "If the design is tuned, allow more amplification, or improve the model at the disturbance's frequencies."
    )

    def __init__(self, settings: AmplificationFilter, context: FilterContext) -> None:
        loop = self._loop = context.loops.nominal
        if has_its_own_estimator(loop):
            problem = (
                "is the amplification filter, whose proof needs ŵ = y - T r, but this M has an estimator of its own"
            )
            raise InputError(f"{problem}; build M with that estimator, or use the energy filter")
        memory = checked_memory(settings.memory, loop.dt)
        check_number(memory, "memory", least=_FEWEST_MEMORY_STEPS * loop.dt)
        self.fading = math.exp(-loop.dt / memory)
        self.growth = growth_for(self.fading)
        self._require_faster("the loop", [loop.inner, loop.T])
        self._require_faster("a weight of Δ", filter(None, (getattr(loop, name, None) for name in _WEIGHTS_OF_DELTA)))
        with under("weight"):
            self.weight = checked_weight(self._chosen_weight(settings.weight, context), loop)
        self._require_faster("the weight, or its inverse,", [self.weight, inverse(self.weight)])
        self.settings = AmplificationFilter(float(settings.gamma), self.weight, memory)
        self.weight_fit = settings.weight if isinstance(settings.weight, str) else None
        self.gamma, self.measured = self.settings.gamma, self._discounted_context(context).measured
        self.measured_limits = measured_limits(self.measured, self.proved_loops(context.loops), self.weight)
        self._factors: dict[float, Factor] = {}
        self._gamma_at: Callable[[float], float] | None = None
        self._proves_factors = True

    def on_device(self, weight: System, context: FilterContext) -> SafetyFilter:
        device = ValidatedAmplificationFilter(replace(self.settings, weight=weight), context)
        device.weight = weight
        return device

    def proved_loops(self, loops: LoopSet) -> LoopSet:
        return error_loops(loops, 1.0)

    def for_search(self, gamma_at: Callable[[float], float] | None = None) -> SafetyFilter:
        rough = copy.copy(self)
        vars(rough).update(_factors={}, _gamma_at=gamma_at, _proves_factors=False)
        return rough

    def with_gamma(self, gamma: float) -> SafetyFilter:
        """Return the filter with another γ. The weight, and so β*, stay as they are."""
        other = copy.copy(self)
        vars(other).update(_factors={}, gamma=gamma, settings=replace(self.settings, gamma=gamma))
        return other

    def prepare(self, beta: float) -> None:
        self.factor(beta)

    def factor(self, beta: float) -> Factor:
        """Return V for a β. The baseline and unfiltered arms use only its dimensions, so they get any factor."""
        if not 0 <= beta < math.inf:
            return self.factor(max(self._factors, default=1.0))
        if beta not in self._factors:
            self._factors[beta] = self._factorised(min(beta, _MOST_BETA))
        return self._factors[beta]

    def use_factor(self, beta: float, factor: Factor) -> None:
        """Run with a factor that was made elsewhere, such as a device's rounded one."""
        self._factors[beta] = factor

    def start(self, beta: float) -> Limit:
        factor = self.factor(beta)
        budget = AmplificationBudget(factor.watched, self.fading, factor.a, factor.share)

        def limit(command: Array, seen: Seen | None, active: bool) -> Array:
            w_hat, effect = (None, None) if seen is None else (seen.w_hat, seen.effect)
            return budget.step(command, w_hat, effect, active)

        return limit

    def certify(self, loops: LoopSet, delta: float, time_varying: bool) -> Certificate:
        proof_of = partial(AmplificationProof, gamma=self.settings.gamma)
        found = energy_certificate(
            error_loops(loops, self.growth), self._discounted_weight, delta, time_varying, proof_of
        )
        if not found.beta_star:
            self._warn_of_slow_plants(loops, found)
        return replace(found, weight=self.weight, measured=list(self.measured_limits))

    def largest_delta(self, loops: LoopSet, beta: float, time_varying: bool, lti: bool) -> float | None:
        if lti:
            return None
        return (
            0.0
            if time_varying
            else largest_energy_delta(error_loops(loops, self.growth), self._discounted_weight, beta)
        )

    def sample_limits(self, loop: Loop) -> SampleLimits:
        """Return the limits for single Δ that prove stability, and the bound on the RMS from time 0."""
        return EnergySampleLimits(error_loop(loop, 1.0), inverse_weight(self.weight, loop))

    def running_sample_limits(self, loop: Loop) -> SampleLimits:
        """Return what proves the limit of the running bound for single Δ, which must be discounted too."""
        return EnergySampleLimits(error_loop(loop, self.growth), inverse_weight(self._discounted_weight, loop))

    def covered_errors(self, loops: LoopSet, deltas: Sequence[float]) -> list[tuple[slice, Covered]]:
        groups = each_command(loops.nominal) if self.weight.inputs > 1 else [ALL_COMMANDS]
        return [(commands, largest_covered(error_loops(loops, self.growth), deltas, commands)) for commands in groups]

    def weight_per_channel(self, context: FilterContext) -> System | None:
        return self._chosen_weight("per_channel", context) if self.weight.inputs < self._loop.n_r else None

    @property
    def _discounted_weight(self) -> System:
        return kept_with(self.weight, self.growth, partial(discounted, self.weight, self.growth))

    def _discounted_context(self, context: FilterContext) -> FilterContext:
        """Return the context with each loop discounted, and with ŵ as the signal s."""
        at_w = self._loop.at("w", within="estimates")
        measured = [replace(each, at_s=at_w) for each in context.measured]
        return FilterContext(error_loops(context.loops, self.growth), context.deltas, measured)

    def _chosen_weight(self, given: SystemLike | str, context: FilterContext) -> System:
        """Fit the weight to the discounted loops, so that its poles and zeros lie within |z| = √ρ."""
        if not isinstance(given, str):
            return chosen_weight(given, context)
        return discounted(chosen_weight(given, self._discounted_context(context)), 1 / self.growth)

    @phase("Factorising the filter's cost")
    @one_thread()
    def _factorised(self, beta: float) -> Factor:
        gamma = self.settings.gamma if self._gamma_at is None else self._gamma_at(beta)
        paths, a = both_paths(self._loop.T, self.weight), math.sqrt((gamma - 1) * (gamma + 1))
        F, G = factorised(paths, beta / a, self.growth)
        gain = _USUAL_GAIN
        if self._proves_factors and beta:  # at β = 0 nothing is spent, and r stays 0
            gain = charged_gain(paths, as_ball(F), as_ball(G), beta, a, self.growth)
        return Factor(paths, F, G, a, share=(beta / (gamma * gain)) ** 2)

    def _memory_for(self, systems: Iterable[System]) -> float | None:
        """Return a `memory` that would do, if these stable systems have a pole that is too slow for this one."""
        radius = max((spectral_radius(state_matrix(each)) for each in systems), default=0)
        if not 1 / self.growth <= radius < 1:
            return None
        return float(f"{-_ROOM * self._loop.dt / (2 * math.log(radius)):.2g}")

    def _require_faster(self, owner: str, systems: Iterable[System]) -> None:
        if memory := self._memory_for(systems):
            problem = f"is too short, since {owner} has a pole with a time constant of {2 * memory / _ROOM:.2g} s"
            raise InputError(f"{problem}; give at least {memory:g}", "memory")

    def _warn_of_slow_plants(self, loops: LoopSet, found: Certificate) -> None:
        failed = [loops[index] for index, limit in enumerate(found.plants.values()) if not limit]
        if found.worst_found is not None and (worst := loops_at(loops, found.worst_found.parameters)):
            failed.append(worst[0])
        if memory := max((self._memory_for([each.inner]) or 0 for each in failed), default=0):
            problem = "β* is 0, since the loop around a true plant has a pole that is too slow for the filter"
            warnings.warn(f"{problem}; give `memory: {memory:g}` or more", stacklevel=2)


def both_paths(T: System, W: System) -> System:
    """Return the system from r to T̂r and W r. Its states are those of T̂, and then those of W."""
    twice = static_gain(np.vstack([np.eye(T.inputs)] * 2), T.dt)
    return series(twice, side_by_side([T, on_each_channel(W, T.inputs)]))


def factorised(paths: System, ratio: float, growth: float) -> tuple[Array, Array]:
    """Return F and G of the outer factor of [ratio·T̂; W] on the circle. No proof rests on them."""
    scale = np.where(np.arange(paths.outputs) < paths.outputs - paths.inputs, ratio, 1.0)[:, None]
    return outer_factor(growth * state_matrix(paths), growth * paths.B, scale * paths.C, scale * paths.D)


def charged_gain(paths: System, F: Ball, G: Ball, beta: float, a: float, growth: float) -> float:
    """Return a proved bound on the gain of [(β/a) T̂; W] V⁻¹, by whose square the income must be divided."""
    gain = factor_gain(paths, F, G, beta / a, growth)
    if not gain < math.inf:
        problem = f"at β = {beta:g}, the filter's cost has no factor whose inverse can be proved stable"
        raise InputError(f"{problem}; lower β, raise the weight where it is small, or lengthen `memory`", "filter")
    return max(gain * _SPARE, _USUAL_GAIN)
