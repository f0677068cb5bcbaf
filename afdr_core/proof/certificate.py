"""What is proved about a design. `peak_certificate` has the paper's proof, and `energy_certificate` ours."""

import math
from dataclasses import dataclass, field

import numpy as np

from afdr_core.model.nyquist import UNDECIDED
from afdr_core.model.true_plants import Loops
from afdr_core.support.checks import Array, check_number
from afdr_core.systems.balls import EPS
from afdr_core.systems.state_space import System


class Bounds:
    """The gains from d to y at a β below β*. Each proof overrides the one that it bounds."""

    def peak_gain(self, beta: float) -> float:
        return math.inf

    def rms_gain(self, beta: float) -> float:
        return math.inf


@dataclass(frozen=True, kw_only=True)
class MeasuredLimit:
    """The energy filter's limit on β for a measured response, at its lines only. It is checked there, not proved.

    The line at `worst_hz` sets it, and `unchecked_hz` lists the bands, up to the Nyquist frequency, that have no
    lines. `inner_loop` is the verdict of Nyquist's test on the unit: "stable"; "unstable", which makes the limit 0;
    or "undecided", where the limit assumes that it is stable.
    """

    name: str
    beta_limit: float
    worst_hz: float
    unchecked_hz: list[tuple[float, float]]
    inner_loop: str = UNDECIDED


@dataclass(frozen=True, eq=False)
class Certificate:
    """What is proved for every Δ with ‖Δ‖ ≤ `delta`, on every true plant, whatever the learner does.

    The filtered loop is stable for each β below `beta_star`, which is infinite where there is no limit
    and 0 where the inner loop itself fails the test. `beta_star_lti` is the larger limit that holds for
    a time-invariant scalar Δ; it is None where that argument does not apply. `plants` has each true
    plant's own β* by name, and is empty if there are none.

    For the energy filter, Δ is time-invariant, `weight` is the W that the proof is for, and `measured` has the
    limit for each measured response. Those have no part in `beta_star`.
    """

    delta: float
    beta_star: float
    beta_star_lti: float | None
    _bounds: Bounds = field(repr=False)
    plants: dict[str, float] = field(default_factory=dict, repr=False)
    weight: System | None = field(default=None, repr=False)
    measured: list[MeasuredLimit] = field(default_factory=list, repr=False)

    def certifies(self, beta: float) -> bool:
        """Tell whether Theorem 1's test holds strictly at `beta`."""
        return math.isfinite(self.peak_gain(beta)) or math.isfinite(self.rms_gain(beta))

    def peak_gain(self, beta: float) -> float:
        """Return g such that ‖y‖∞ ≤ g‖d‖∞ under the peak filter at `beta`; infinite if not certified."""
        return self._bounds.peak_gain(beta) if self._is_below_limit(beta) else math.inf

    def rms_gain(self, beta: float) -> float:
        """Return g such that ‖y‖₂ ≤ g‖d‖₂, up to any step, under the energy filter; infinite if not certified.

        It does not cover the transient of switching a running controller off.
        """
        return self._bounds.rms_gain(beta) if self._is_below_limit(beta) else math.inf

    def _is_below_limit(self, beta: float) -> bool:
        if beta != math.inf:
            check_number(beta, "beta", least=0)
        return beta < self.beta_star


def lowest_limit(certificate: Certificate) -> float:
    """Return the limit that a design must keep below: β*, or any measured limit that is lower."""
    return min([certificate.beta_star, *(each.beta_limit for each in certificate.measured)])


def by_name(loops: Loops, limits: Array) -> dict[str, float]:
    """Return `Certificate.plants`."""
    return {} if loops.plants is None else dict(zip(loops.names, limits.tolist(), strict=True))


def margin_below(gain: Array) -> Array:
    """Return 1 - gain, rounded down."""
    return 1 - gain * (1 + 2 * EPS)


@np.errstate(divide="ignore")
def inverse_below(gain: Array) -> Array:
    """Return 1 / gain, rounded down by more than the few operations that made `gain`."""
    return np.where(gain < math.inf, (1 - 16 * EPS) / gain, 0.0)
