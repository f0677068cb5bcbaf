"""The paper's safety filter: the command nearest to r° that some Θ with ‖Θ‖∞ ≤ β could have given."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.certification.certificate import Certificate
from afdr_core.certification.certifying import largest_peak_delta, peak_certificate
from afdr_core.controller.filters.safety_filter import FilterContext, Limit, SafetyFilter
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array, InputError, check_number
from afdr_core.trusted.filters import clip_command
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.sample_limits import SampleLimits
from afdr_core.trusted.state_space import System, static_gain


@dataclass(frozen=True)
class PeakFilter:
    """The paper's filter. It clips each entry of the command to β times the largest recent |ŵ|."""

    kind: ClassVar[str] = "peak"


class ValidatedPeakFilter(SafetyFilter):
    bounded = "peak"
    covers_time_varying = True
    next_step = (
        "The peak filter allows the same gain at every frequency, so one uncertain resonance limits them all. "
        "Try `filter: {kind: energy}`, and tune again."
    )

    def __init__(self, settings: PeakFilter, context: FilterContext) -> None:
        if context.measured:
            raise InputError(
                "is the peak filter, whose proof cannot use measured responses; add `filter: {kind: energy}`, "
                "or fit a model to each response and list those as true_plants"
            )
        self.settings, self.weight = settings, static_gain(1.0, context.loops.nominal.dt)

    def on_device(self, weight: System, context: FilterContext) -> SafetyFilter:
        return self

    def start(self, beta: float) -> Limit:
        return lambda command, window, active: safe_command(command, window, beta)

    def certify(self, loops: LoopSet, delta: float, time_varying: bool) -> Certificate:
        return peak_certificate(loops, delta, time_varying)

    def largest_delta(self, loops: LoopSet, beta: float, time_varying: bool, lti: bool) -> float | None:
        return largest_peak_delta(loops, beta, lti)

    def sample_limits(self, loop: Loop) -> SampleLimits:
        return SampleLimits(loop)


def safe_command(command: ArrayLike, window: ArrayLike, beta: float) -> Array:
    """Clip each entry of the learner's command r° to ±β‖window‖∞ (Corollary 1).

    A NaN from a failed learner becomes 0, so the certificate holds for it too. A window that is not finite
    allows no command at all. `beta=inf` is no filter.
    """
    command = np.array(command, dtype=float, ndmin=1)
    if beta == math.inf:
        return command
    check_number(beta, "beta", least=0)
    return clip_command(command, np.asarray(window), beta)


def safe_coefficients(command: ArrayLike, window: ArrayLike, beta: float) -> Array:
    """Return Theorem 2's Θ*, for which Θ* · window is the safe command and ‖Θ*‖∞ ≤ β.

    The theorem divides by the window's largest entry. For a zero window every Θ gives r = 0, and Θ* = 0.
    """
    window = np.asarray(window, dtype=float).ravel()
    r = safe_command(command, window, beta)
    theta = np.zeros((len(r), len(window)))
    largest = np.argmax(np.abs(window))
    if 0 < abs(window[largest]) < math.inf:
        theta[:, largest] = np.clip(r / window[largest], -beta, beta)  # the quotient may round past β
    return theta
