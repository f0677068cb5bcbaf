"""The public certificate: the trusted core's proof, and the checks on measured responses."""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from afdr_core.heuristics.poles import poles_of
from afdr_core.model.measured import MeasuredError
from afdr_core.model.nyquist import UNDECIDED, UNSTABLE
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array, check_beta
from afdr_core.systems.responses import response_at_hz
from afdr_core.trusted.amplification_certificate import AmplificationProof, amplification
from afdr_core.trusted.balls import UPWARD
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.proof import Proof, inverse_below
from afdr_core.trusted.state_space import System, inverse, state_matrix


@dataclass(frozen=True, kw_only=True)
class MeasuredLimit:
    """A weighted filter's limit on β for a measured response. It is checked, and not proved.

    Attributes
    ----------
    name : str
        The measured unit's name.
    beta_limit : float
        1 / σ̄((T - T̂)W⁻¹) at the frequency where that is least. The error includes each line's radius for noise, and is
        the `assumed_error` where there are no data.
    worst_hz : float
        That frequency, in hertz.
    unchecked_hz : list of (float, float)
        The bands up to the Nyquist frequency in which nothing was measured, in hertz.
    inner_loop : {"stable", "unstable", "undecided"}
        The verdict of Nyquist's test on the unit. "unstable" makes the limit 0. With "undecided", the limit assumes
        that the unit is stable.
    has_variance : bool
        Whether the noise is known, and so is allowed for, at 99% confidence for all lines together.
    assumed_hz : list of (float, float)
        The bands that have no data above the noise, in hertz. A step of the usual size between two lines is none.
    assumed_error : float or None
        The error |T - T̂| that is assumed in them. None for results from a release that took measurements as exact.
    bare_limit : float or None
        What the limit would be if the measured lines were exact, and all that mattered.

    Examples
    --------
    The unit's gain is a tenth above the model's.

    >>> import control, numpy as np
    >>> from afdr_core import EnergyFilter, Measured, certify, interconnect
    >>> model, hz = control.tf(0.5, [1, -0.5], dt=0.01), np.linspace(0.1, 50, 500)
    >>> unit = Measured(hz, 1.1 * model(np.exp(2j * np.pi * hz * 0.01)))
    >>> (limit,) = certify(interconnect(model, 0.5), filter=EnergyFilter(1), measured=[unit]).measured
    >>> round(limit.beta_limit, 1), limit.inner_loop
    (37.5, 'stable')
    """

    name: str
    beta_limit: float
    worst_hz: float
    unchecked_hz: list[tuple[float, float]]
    inner_loop: str = UNDECIDED
    has_variance: bool = False
    assumed_hz: list[tuple[float, float]] = field(default_factory=list)
    assumed_error: float | None = None
    bare_limit: float | None = None


@dataclass(frozen=True, kw_only=True)
class WorstFound:
    """The plant with the lowest β* that a search of the tolerance box found. The box's true limit is no higher.

    Attributes
    ----------
    beta_star : float
        That plant's own β*.
    parameters : dict of str to float
        Its parameters.
    inner_unstable : bool
        Whether the controller is not shown to stabilise it.

    Examples
    --------
    >>> import control
    >>> from afdr_core import Draws, Parameter, certify, interconnect
    >>> def plant(gain):
    ...     return control.tf([900 * gain], [1, 900])
    >>> loop = interconnect(plant(1), 0, dt=1e-3, injection="input")
    >>> found = certify(loop, true_plants=Draws(plant, {"gain": Parameter(1, range=(0.9, 1.25))}, 3)).worst_found
    >>> round(found.beta_star, 2), found.parameters
    (4.0, {'gain': 1.25})
    """

    beta_star: float
    parameters: dict[str, float]
    inner_unstable: bool = False


class Quantisation(NamedTuple):
    """The rounding of the actuators or of the sensors, which leaves each error within half its step."""

    proof: Proof  # of the loops that have that error in d's place
    step: Array
    sensors: int
    is_read: bool

    def bound(self, beta: float) -> float:
        """The proofs are of y as it is read, which holds a sensor's error itself. The true y does not."""
        size = self.step.max() if self.proof.norm == "peak" else math.sqrt(self.step @ self.step / self.sensors)
        gain = self.proof.output_gain(beta) + 1 if self.is_read else self.proof.excess_gain(beta)
        return float(gain * size / 2 * UPWARD)


@dataclass(frozen=True, eq=False)
class Certificate:
    """What is proved for every Δ within `delta`, on every true plant, whatever the learner does. `certify` makes it.

    Attributes
    ----------
    delta : float
        δ, the bound on the induced ℓ∞ norm of Δ. For all but the peak filter, Δ is also time-invariant.
    beta_star : float
        β*: the filtered loop is stable for each β below it. It is infinite where there is no limit, and 0 where
        the inner loop itself fails the small-gain test.
    beta_star_lti : float or None
        The peak filter's larger limit for a scalar, time-invariant Δ. None where that argument does not apply.
    plants : dict of str to float
        Each true plant's own β*, by name.
    weight : System or None
        The weight W of the energy or amplification filter, for which the proof holds.
    measured : list of MeasuredLimit
        The limit for each measured response. These have no part in `beta_star`.
    whole_box : bool
        Whether all of this holds for every value of the parameters, and not only for the `plants`.
    worst_found : WorstFound or None
        The worst plant that a search of the parameters' box found, if there is a box.
    costliest_parameter : str or None
        If the proof of the whole box ran out of work, the parameter that took most of it.
    filtered_x_fails_hz : dict of str to list of (float, float)
        With reference sensors, the bands in hertz in which filtered-x learning cannot converge, for each true plant
        and measured response. There T and T̂ differ in phase by over 90°, or an eigenvalue of T̂ᴴT has a negative real
        part. It is a diagnosis on a grid of frequencies, and no part of the proof.

    Examples
    --------
    >>> import control
    >>> from afdr_core import AmplificationFilter, EnergyFilter, certify, interconnect
    >>> loop = interconnect(control.tf(0.5, [1, -0.5], dt=0.01), 0.5)
    >>> peak = certify(loop, delta=0.1)
    >>> round(peak.beta_star, 2), peak.certifies(10), peak.certifies(11)
    (10.5, True, False)
    >>> round(peak.peak_gain(1), 2)
    2.11
    >>> round(certify(loop, delta=0.1, filter=EnergyFilter(1)).rms_gain(1), 1)
    1.8
    >>> round(certify(loop, delta=0.1, filter=AmplificationFilter(1.2, 1)).amplification_bound_db(5), 1)
    2.3
    >>> from afdr_core import Actuator
    >>> round(certify(loop, actuator=Actuator(step=0.01)).quantisation_bound(1), 4)
    0.0033
    >>> round(certify(loop).orders_bound(2, orders=3), 2)
    0.67
    """

    delta: float
    beta_star: float
    beta_star_lti: float | None
    _proof: Proof = field(repr=False)
    plants: dict[str, float] = field(default_factory=dict, repr=False)
    weight: System | None = field(default=None, repr=False)
    measured: list[MeasuredLimit] = field(default_factory=list, repr=False)
    whole_box: bool = field(default=False, repr=False)
    worst_found: WorstFound | None = field(default=None, repr=False)
    costliest_parameter: str | None = field(default=None, repr=False)
    filtered_x_fails_hz: dict[str, list[tuple[float, float]]] = field(default_factory=dict, repr=False)
    _quantisation: tuple[Quantisation, ...] = field(default=(), repr=False)

    def certifies(self, beta: float) -> bool:
        """Tell whether the loop is proved stable with the filter at `beta`.

        Parameters
        ----------
        beta : float
            The filter's bound β.

        Returns
        -------
        bool
            Whether the small-gain test holds strictly, which it does below `beta_star`.
        """
        return math.isfinite(self._output_gain(beta))

    def peak_gain(self, beta: float) -> float:
        """Bound the output's peak under the peak filter.

        Parameters
        ----------
        beta : float
            The filter's bound β.

        Returns
        -------
        float
            g such that ‖y‖∞ ≤ g‖d‖∞. It is infinite if β is not certified, or for the other filters.
        """
        return self._output_gain(beta, "peak")

    def rms_gain(self, beta: float) -> float:
        """Bound the output's energy under a weighted filter, but for the transient of switching an energy filter off.

        Parameters
        ----------
        beta : float
            The filter's bound β.

        Returns
        -------
        float
            g such that ‖y‖₂ ≤ g‖d‖₂ up to any step. It is infinite if β is not certified, or for the peak filter.
        """
        return self._output_gain(beta, "RMS")

    def amplification_bound_db(self, beta: float) -> float | None:
        """Bound the output's running RMS under the amplification filter, over what it would be without adaptation.

        It holds at every step, for each time-invariant Δ that is still within `delta` when its impulse response is
        multiplied by exp(t / (2·memory)). For the RMS from time 0, it holds for every one within `delta`. A measured
        limit that is below β* raises the bound.

        Parameters
        ----------
        beta : float
            The filter's bound β.

        Returns
        -------
        float or None
            20 log Γ, in dB. It is infinite unless β is below β* and every measured limit, and None for other filters.
        """
        check_beta(beta)
        if not isinstance(self._proof, AmplificationProof):
            return None
        return amplification_db(self._proof.gamma, beta, lowest_limit(self))

    def quantisation_bound(self, beta: float) -> float:
        """Bound what the rounding to an actuator's or a sensor's `step` adds to the output. It leaves β* as it is.

        Parameters
        ----------
        beta : float
            The filter's bound β.

        Returns
        -------
        float
            In the units of y: what is to be added to the bound on its peak under the peak filter, and otherwise to
            the bound on its RMS, or running RMS, over all sensors. It is 0 without a `step`. Measured units have no
            part in it.
        """
        check_beta(beta)
        return math.fsum(each.bound(beta) for each in self._quantisation)

    def orders_bound(self, beta: float, orders: int) -> float:
        """Bound what a learner's oscillators add to the output. They leave β* as it is.

        The peak and energy filters count each as a reference of amplitude 1. The amplification filter ignores them.

        Parameters
        ----------
        beta : float
            The filter's bound β.
        orders : int
            The number of the learner's `orders`.

        Returns
        -------
        float
            In the units of y: what is to be added to the bound on its peak, or on the RMS of its Euclidean norm.
        """
        check_beta(beta)
        if not orders:
            return 0.0
        size = 1 if self._proof.norm == "peak" else math.sqrt(orders)
        return self._proof.of_a_reference().output_gain(beta) * size * UPWARD if self.certifies(beta) else math.inf

    def _output_gain(self, beta: float, norm: str | None = None) -> float:
        check_beta(beta)
        return self._proof.output_gain(beta) if norm in (None, self._proof.norm) else math.inf


def detached(certificate: Certificate) -> Certificate:
    """Return a copy for a user to keep. Whatever they do to its lists and dicts leaves `certificate` as it is."""
    return replace(
        certificate,
        plants=dict(certificate.plants),
        measured=deepcopy(certificate.measured),
        worst_found=deepcopy(certificate.worst_found),
        filtered_x_fails_hz=deepcopy(certificate.filtered_x_fails_hz),
    )


def with_quantisation(
    certificate: Certificate, own: Certificate, step: Array, sensors: int, is_read: bool
) -> Certificate:
    """Add one more rounding, whose `own` certificate is of the loops that have its error in d's place."""
    known, proof = certificate._quantisation, own._proof  # noqa: SLF001 (they are this module's)
    return replace(certificate, _quantisation=(*known, Quantisation(proof, step, sensors, is_read)))


def amplification_db(gamma: float, beta: float, limit: float) -> float:
    """Return the amplification filter's bound in dB, where `limit` is β* or a lower limit on β."""
    return 20 * math.log10(amplification(gamma, beta, limit))


def lowest_limit(certificate: Certificate) -> float:
    """Return the limit that a design must keep below: β*, or any measured limit that is lower."""
    return min([certificate.beta_star, *(each.beta_limit for each in certificate.measured)])


def certificate_of(
    proof: Proof, loops: LoopSet, delta: float, beta_star_lti: float | None = None, weight: System | None = None
) -> Certificate:
    plants = {} if loops.plants is None else dict(zip(loops.names, proof.limits()[: len(loops)].tolist(), strict=True))
    return Certificate(float(delta), proof.beta_star, beta_star_lti, proof, plants, weight)


def measured_limit(measured: MeasuredError, W: System) -> MeasuredLimit:
    """Return 1 / σ̄((T - T̂)W⁻¹) where that is least, with all that is in doubt. It is 0 for a unit that is unstable."""
    (is_known, assumed_hz, assumed_error), undone = measured.doubt, inverse(W)
    hz, assumed = measured.hz[is_known], measured.assumed_lines()
    peaks = np.abs(np.angle(poles_of(state_matrix(undone)))) / (2 * math.pi * W.dt)
    assumed = np.r_[assumed, [each for each in peaks if any(low < each < high for low, high in assumed_hz)]]
    at_lines, elsewhere = np.split(response_at_hz(undone, np.r_[hz, assumed]), [len(hz)])
    times = np.multiply if W.inputs == 1 else np.matmul
    bare = gain_of(times(measured.error[is_known], at_lines))
    gains = np.r_[
        bare + gain_of(times(measured.radius[is_known], np.abs(at_lines))), assumed_error * gain_of(elsewhere)
    ]
    limit, bare_limit = (
        0.0 if measured.inner_loop == UNSTABLE else float(inverse_below(each.max(initial=0) * UPWARD))
        for each in (gains, bare)
    )
    return MeasuredLimit(
        name=measured.name,
        beta_limit=limit,
        worst_hz=float(np.r_[hz, assumed][gains.argmax()]),
        unchecked_hz=measured.unchecked_hz,
        inner_loop=measured.inner_loop,
        has_variance=measured.radii is not None,
        assumed_hz=list(assumed_hz),
        assumed_error=assumed_error,
        bare_limit=bare_limit,
    )
