"""The public certificate: the trusted core's proof, and the checks on measured responses."""

import math
from dataclasses import dataclass, field

import numpy as np

from afdr_core.model.measured import MeasuredError
from afdr_core.model.nyquist import UNDECIDED, UNSTABLE
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import check_number
from afdr_core.systems.frequency import response_on_grid
from afdr_core.trusted.balls import UPWARD
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.proof import Proof, inverse_below
from afdr_core.trusted.state_space import System, inverse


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
    _proof: Proof = field(repr=False)
    plants: dict[str, float] = field(default_factory=dict, repr=False)
    weight: System | None = field(default=None, repr=False)
    measured: list[MeasuredLimit] = field(default_factory=list, repr=False)

    def certifies(self, beta: float) -> bool:
        """Tell whether Theorem 1's test holds strictly at `beta`."""
        return math.isfinite(self._output_gain(beta))

    def peak_gain(self, beta: float) -> float:
        """Return g such that ‖y‖∞ ≤ g‖d‖∞ under the peak filter at `beta`; infinite if not certified."""
        return self._output_gain(beta, "peak")

    def rms_gain(self, beta: float) -> float:
        """Return g such that ‖y‖₂ ≤ g‖d‖₂, up to any step, under the energy filter; infinite if not certified.

        It does not cover the transient of switching a running controller off.
        """
        return self._output_gain(beta, "RMS")

    def _output_gain(self, beta: float, norm: str | None = None) -> float:
        if beta != math.inf:
            check_number(beta, "beta", least=0)
        return self._proof.output_gain(beta) if norm in (None, self._proof.norm) else math.inf


def lowest_limit(certificate: Certificate) -> float:
    """Return the limit that a design must keep below: β*, or any measured limit that is lower."""
    return min([certificate.beta_star, *(each.beta_limit for each in certificate.measured)])


def certificate_of(
    proof: Proof, loops: LoopSet, delta: float, beta_star_lti: float | None = None, weight: System | None = None
) -> Certificate:
    plants = {} if loops.plants is None else dict(zip(loops.names, proof.limits().tolist(), strict=True))
    return Certificate(float(delta), proof.beta_star, beta_star_lti, proof, plants, weight)


def measured_limit(measured: MeasuredError, W: System) -> MeasuredLimit:
    """Return 1 / σ̄((T - T̂)W⁻¹) at the frequency where that is least, or 0 for a unit that is unstable."""
    W_inverse = response_on_grid(inverse(W), np.exp(2j * np.pi * W.dt * measured.hz))
    gains = gain_of(measured.error * W_inverse if W.inputs == 1 else measured.error @ W_inverse)
    return MeasuredLimit(
        name=measured.name,
        beta_limit=0.0 if measured.inner_loop == UNSTABLE else float(inverse_below(gains.max() * UPWARD)),
        worst_hz=float(measured.hz[gains.argmax()]),
        unchecked_hz=measured.unchecked_hz,
        inner_loop=measured.inner_loop,
    )
