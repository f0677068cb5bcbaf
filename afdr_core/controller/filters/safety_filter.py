"""What every kind of safety filter has: a rule, and the proof that goes with it."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from afdr_core.certification.certificate import Certificate, MeasuredLimit, with_quantisation
from afdr_core.certification.filtered_x import failing_bands
from afdr_core.certification.model_error import Covered
from afdr_core.certification.tolerance_box import with_worst_found
from afdr_core.model.actuator import excess_loops
from afdr_core.model.measured import MeasuredError
from afdr_core.model.sensor import reading_error_loops
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.sample_limits import SampleLimits
from afdr_core.trusted.state_space import System

MEMORY_STEPS = 500  # the default time constant of a running norm


class Seen(NamedTuple):
    """What a filter is shown in a step whose measurement arrived."""

    window: Array  # the latest samples of s, newest first
    w_hat: Array
    effect: Array | None  # y - ŵ before this step's r, if that may hold the effect of an actuator's excess
    references: Array  # a 1 for each order that is learnt: its oscillator is a reference of that amplitude


Limit = Callable[[Array, Seen | None, bool], Array]
"""`limit(command, seen, active)` returns the safe command, once a step. Unless `active`, `command` is 0."""


@dataclass(frozen=True, eq=False)
class FilterContext:
    """What a filter is to be used on. Without `deltas`, the model's error is not known."""

    loops: LoopSet
    deltas: Sequence[float] | None = None
    measured: Sequence[MeasuredError] = ()


@dataclass(frozen=True, kw_only=True)
class Guarantee:
    """What a kind of filter's certificate claims, in the words that summaries, reports and C headers use."""

    norm: str  # in which it bounds the output: "peak" or "RMS"
    beta_bounds: str
    gain_key: str  # of that bound, in `afdr certify --json`
    gain_note: str
    covered: str  # each Δ that it covers, as in "for every …"
    time_varying_note: str = ""  # for a study whose Δ varies with time
    norms_title: str = ""  # of the model's induced ℓ∞ norms, if it rests on them


class SafetyFilter(ABC):
    """A filter that suits one loop. `settings` is the public object, with nothing left open."""

    module: ClassVar[str]  # the name of its file in simulation/kernel/rules
    guarantee: ClassVar[Guarantee]
    is_weighted: ClassVar[bool] = False
    knows_beta: ClassVar[bool] = False  # whether its rule has other numbers for each β, so that arms share no runs
    next_step: ClassVar[str]  # what to try, if this filter costs much of the rejection

    settings: Any
    weight: System  # W: the filter limits W r, and `effort` penalises it
    weight_fit: str | None = None  # the setting, such as auto, by which W was fitted to the plants
    measured: Sequence[MeasuredError] = ()  # whose `error` is that of the path which the filter's proof rests on
    measured_limits: Sequence[MeasuredLimit] = ()
    gamma: float | None = None  # if the filter bounds the amplification
    fading = math.exp(-1 / MEMORY_STEPS)  # ρ, of its running norm and of the observed amplification

    @abstractmethod
    def __init__(self, settings: Any, context: FilterContext) -> None:
        """Check the settings, and fill in those that follow from the loop."""

    @abstractmethod
    def on_device(self, weight: System, context: FilterContext) -> "SafetyFilter":
        """Return this filter with its weight as a device holds it, and with that weight's errors in the proof."""

    def proved_loops(self, loops: LoopSet) -> LoopSet:
        """Return the loops in which s is the signal that the filter goes by."""
        return loops

    def for_search(self, gamma_at: Callable[[float], float] | None = None) -> "SafetyFilter":
        """Return a filter that runs alike, but proves nothing for each new β. `gamma_at(beta)` replaces any γ."""
        return self

    def prepare(self, beta: float) -> None:  # noqa: B027 (most filters have nothing to do)
        """Do any costly set-up for this β now, so that workers need not."""

    @abstractmethod
    def start(self, beta: float) -> Limit:
        """Begin a run, at a finite β."""

    @abstractmethod
    def certify(self, loops: LoopSet, delta: float, time_varying: bool) -> Certificate:
        """Prove how large β may be."""

    def certify_and_search(self, loops: LoopSet, delta: float, time_varying: bool) -> Certificate:
        """Do the same, search any box for its worst plant, bound any quantisation, and test filtered-x convergence."""
        found = with_worst_found(
            self.certify(loops, delta, time_varying),
            loops,
            lambda one: self.certify(one, delta, time_varying).beta_star,
        )
        with warnings.catch_warnings(action="ignore"):  # they have just been given
            if (quantiser := loops.quantiser) is not None:
                own = self.certify(excess_loops(loops, quantiser), delta, time_varying)
                found = with_quantisation(found, own, quantiser.step, loops.nominal.n_y, is_read=False)
            if loops.sensor_step is not None:
                own = self.certify(reading_error_loops(loops), delta, time_varying)
                found = with_quantisation(found, own, loops.sensor_step, loops.nominal.n_y, is_read=True)
        return replace(found, filtered_x_fails_hz=failing_bands(loops, self.measured))

    @abstractmethod
    def largest_delta(self, loops: LoopSet, beta: float, time_varying: bool, lti: bool) -> float | None:
        """Invert `beta_star`, or with `lti` invert `beta_star_lti`."""

    @abstractmethod
    def sample_limits(self, loop: Loop) -> SampleLimits:
        """Return what proves the limit for single Δ around one stable loop."""

    def covered_errors(self, loops: LoopSet, deltas: Sequence[float]) -> list[tuple[slice, Covered]]:
        """Return the model error that the weight has to cover, for each group of commands, if W can be chosen."""
        return []

    def weight_per_channel(self, context: FilterContext) -> System | None:
        """Return a weight for each command, if several now share one and need not."""
        return None
