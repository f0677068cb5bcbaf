"""The paper's safety filter: the command nearest to r° that some Θ with ‖Θ‖∞ ≤ β could have given."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.certification.certificate import Certificate
from afdr_core.certification.proofs import largest_peak_delta, peak_certificate
from afdr_core.controller.filters.safety_filter import FilterContext, Guarantee, Limit, SafetyFilter, Seen
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array, InputError, check_beta
from afdr_core.trusted.filters import clip_command
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.sample_limits import SampleLimits
from afdr_core.trusted.state_space import System, static_gain


@dataclass(frozen=True)
class PeakFilter:
    """The paper's safety filter, and the default. It clips each entry of the command to β times the largest recent |ŵ|.

    It has no settings. Its certificate bounds the output's peak, and also covers a Δ that varies with time.

    Examples
    --------
    >>> import control
    >>> from afdr_core import PeakFilter, certify, interconnect
    >>> loop = interconnect(control.tf([0.5], [1, -0.5], 0.01), 0.5)
    >>> certify(loop, 0.1, time_varying=True, filter=PeakFilter()).certifies(1.0)
    True
    """

    kind: ClassVar[str] = "peak"


class BeyondThePeakFilter(InputError):
    """The study needs a proof that only a weighted filter has."""


class ValidatedPeakFilter(SafetyFilter):
    module = "peak_filter"
    guarantee = Guarantee(
        norm="peak",
        beta_bounds="the peak gain from the estimate to r",
        gain_key="peak_gain",
        gain_note="The output's peak is at most the peak gain times the disturbance's.",
        covered="Δ",
        norms_title="The peak gains (induced ℓ∞ norms) of the model's loop, on which this rests",
    )
    next_step = (
        "The peak filter allows the same gain at every frequency, so one uncertain resonance limits them all. "
        "Try `filter: {kind: energy}`, and tune again."
    )

    def __init__(self, settings: PeakFilter, context: FilterContext) -> None:
        if context.measured:
            raise BeyondThePeakFilter(
                "is the peak filter, whose proof cannot use measured responses; add `filter: {kind: energy}`, "
                "or fit a model to each response and list those as true_plants"
            )
        if context.loops.whole_box is not None:
            raise BeyondThePeakFilter(
                "is the peak filter, whose proof cannot cover a whole box; add `filter: {kind: energy}`, "
                "or leave out `whole_box` and go by the worst plant that is found"
            )
        if context.loops.jitter:
            raise BeyondThePeakFilter(
                "is the peak filter, whose proof cannot cover `jitter`; add `filter: {kind: energy}`"
            )
        self.settings, self.weight = settings, static_gain(1.0, context.loops.nominal.dt)

    def on_device(self, weight: System, context: FilterContext) -> SafetyFilter:
        return self

    def start(self, beta: float) -> Limit:
        def limit(command: Array, seen: Seen | None, active: bool) -> Array:
            return command if seen is None else clip_command(command, np.r_[seen.window, seen.references], beta)

        return limit

    def certify(self, loops: LoopSet, delta: float, time_varying: bool) -> Certificate:
        return peak_certificate(loops, delta, time_varying)

    def largest_delta(self, loops: LoopSet, beta: float, time_varying: bool, lti: bool) -> float | None:
        return None if lti and time_varying else largest_peak_delta(loops, beta, lti)

    def sample_limits(self, loop: Loop) -> SampleLimits:
        return SampleLimits(loop)


def safe_command(command: ArrayLike, window: ArrayLike, beta: float) -> Array:
    """Clip each entry of the learner's command r° to ±β‖window‖∞ (Corollary 1).

    A NaN from a failed learner becomes 0, so the certificate holds for it too. A window that is not finite
    allows no command at all.

    Parameters
    ----------
    command : array_like, shape (n_r,)
        The command r° that the learner asks for, in the units of r.
    window : array_like, shape (n_y * taps,)
        The latest disturbance estimates ŵ, in the units of y. They are plain past samples, even for a warped filter.
    beta : float
        The bound β ≥ 0, in units of r per unit of y. `inf` is no filter.

    Returns
    -------
    ndarray, shape (n_r,)
        The safe command r.

    Examples
    --------
    >>> from afdr_core import safe_command
    >>> safe_command([3.0, -0.5], window=[0.2, -0.5, 0.1], beta=2)
    array([ 1. , -0.5])
    """
    check_beta(beta)
    command = np.array(command, dtype=float, ndmin=1)
    return command if beta == math.inf else clip_command(command, np.asarray(window), beta)


def safe_coefficients(command: ArrayLike, window: ArrayLike, beta: float) -> Array:
    """Return Theorem 2's Θ*, for which Θ* · window is the safe command and ‖Θ*‖∞ ≤ β.

    The theorem divides by the window's largest entry. For a zero window every Θ gives r = 0, and Θ* = 0.

    Parameters
    ----------
    command : array_like, shape (n_r,)
        The command r° that the learner asks for, in the units of r.
    window : array_like, shape (n_y * taps,)
        The latest disturbance estimates ŵ, which are the FIR filter's input, in the units of y.
    beta : float
        The bound β ≥ 0, in units of r per unit of y. `inf` is no filter.

    Returns
    -------
    ndarray, shape (n_r, n_y * taps)
        The FIR coefficients Θ*, in units of r per unit of y. At most one column is not zero.

    Examples
    --------
    >>> from afdr_core import safe_coefficients
    >>> safe_coefficients([3.0, -0.5], window=[0.2, -0.5, 0.1], beta=2)
    array([[ 0., -2.,  0.],
           [ 0.,  1.,  0.]])
    """
    window = np.asarray(window, dtype=float).ravel()
    r = safe_command(command, window, beta)
    theta = np.zeros((len(r), len(window)))
    largest = np.argmax(np.abs(window))
    if 0 < abs(window[largest]) < math.inf:
        theta[:, largest] = np.clip(r / window[largest], -beta, beta)  # the quotient may round past β
    return theta
