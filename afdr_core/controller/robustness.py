"""The public way to a certificate: check the filter against the loop, and ask it for its proof."""

from __future__ import annotations

from dataclasses import dataclass

from afdr_core.certification.certificate import Certificate
from afdr_core.controller.filters import catalogue as filters
from afdr_core.controller.filters.catalogue import Filter
from afdr_core.controller.filters.safety_filter import FilterContext
from afdr_core.model import actuator as actuators
from afdr_core.model import true_plants as plant_sets
from afdr_core.model.actuator import Actuator
from afdr_core.model.interconnection import Interconnection, loop_of
from afdr_core.model.jitter import with_jitter
from afdr_core.model.measured import MeasuredSet, measured_errors
from afdr_core.model.sensor import Sensor, with_sensor
from afdr_core.model.true_plants import TruePlants
from afdr_core.support.checks import check_number, under
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.stability import check_stable
from afdr_core.trusted.norms import row_norms
from afdr_core.trusted.state_space import System


def certify(
    loop: Interconnection,
    delta: float = 0.0,
    *,
    time_varying: bool = False,
    true_plants: TruePlants | None = None,
    filter: Filter | None = None,
    measured: MeasuredSet | None = None,
    jitter: float = 0.0,
    actuator: Actuator | None = None,
    sensor: Sensor | None = None,
) -> Certificate:
    """Prove for which β the filtered loop is stable, against every uncertainty Δ within `delta`.

    Parameters
    ----------
    loop : Interconnection
        The nominal loop, from `interconnect`.
    delta : float
        δ, the bound on the induced ℓ∞ norm of Δ, in the units of q over those of u.
    time_varying : bool
        Whether Δ may vary with time. The peak filter's `beta_star` covers that in any case, so this only withholds
        `beta_star_lti`. The energy filter certifies nothing for such a Δ.
    true_plants : list or dict of systems, Corners or Draws, optional
        Plants that take the model's place, while the internal model stays. Δ acts on top of each.
    filter : PeakFilter, EnergyFilter or AmplificationFilter, optional
        The safety filter. By default it is the paper's peak filter.
    measured : list or dict of Measured, optional
        Frequency responses of real units, on which the energy filter is also checked.
    jitter : float
        The seconds by which any sample may be early or late, in any pattern. It needs a weighted filter.
    actuator : Actuator, optional
        Its `step` gives the certificate a `quantisation_bound`. No proof covers its limits.
    sensor : Sensor, optional
        Its `step` adds to that bound.

    Returns
    -------
    Certificate
        β*, and bounds on the output below it.

    Examples
    --------
    Without Δ, the limit is 1/‖T - T̂‖.

    >>> import control
    >>> from afdr_core import certify, interconnect
    >>> model = control.tf(0.5, [1, -0.5], dt=0.01)
    >>> loop = interconnect(model, 0, injection="input")
    >>> certificate = certify(loop, true_plants={"weak": 0.9 * model, "strong": 1.25 * model})
    >>> round(certificate.beta_star, 3), round(certificate.plants["weak"], 3)
    (4.0, 10.0)
    """
    nominal = loop_of(loop)
    check_number(delta, "delta", least=0)
    with under("true_plants"):
        loops = plant_sets.validated(true_plants, nominal)
    with under("actuator"):
        loops = actuators.with_quantiser(loops, actuators.validated(actuator, loops))
    loops = with_jitter(with_sensor(loops, sensor), jitter)
    with under("measured"):
        errors = measured_errors(measured, nominal)
    safety_filter = filters.validated(filter, FilterContext(loops, [delta], errors))
    return safety_filter.certify_and_search(loops, delta, time_varying)


def largest_delta(
    loop: Interconnection,
    beta: float,
    *,
    lti: bool = False,
    true_plants: TruePlants | None = None,
    filter: Filter | None = None,
) -> float | None:
    """Return the δ below which the filter at `beta` is certified: the inverse function of β*.

    Parameters
    ----------
    loop : Interconnection
        The nominal loop, from `interconnect`.
    beta : float
        The filter's bound β.
    lti : bool
        Whether to invert `beta_star_lti` instead.
    true_plants : list or dict of systems, Corners or Draws, optional
        Plants that take the model's place, while the internal model stays. Δ acts on top of each.
    filter : PeakFilter, EnergyFilter or AmplificationFilter, optional
        The safety filter. By default it is the paper's peak filter.

    Returns
    -------
    float or None
        δ, in the units of q over those of u. None if `lti` is asked for and does not apply.

    Examples
    --------
    >>> import control
    >>> from afdr_core import certify, interconnect, largest_delta
    >>> loop = interconnect(control.tf(0.5, [1, -0.5], dt=0.01), 0.5)
    >>> round(largest_delta(loop, certify(loop, delta=0.1).beta_star), 6)
    0.1
    """
    nominal = loop_of(loop)
    check_number(beta, "beta", least=0)
    with under("true_plants"):
        loops = plant_sets.validated(true_plants, nominal)
    return filters.validated(filter, FilterContext(loops)).largest_delta(loops, beta, time_varying=False, lti=lti)


@dataclass(frozen=True)
class NormBounds:
    """An interval that holds the true norm. `induced_norm` makes it.

    Attributes
    ----------
    lower, upper : float
        Its ends, in the units of the output over those of the input. Certificates use `upper`.

    Examples
    --------
    >>> from afdr_core import System, induced_norm
    >>> bounds = induced_norm(System(0.5, 1, 1, 0, dt=1))
    >>> bounds.lower <= 2 <= bounds.upper, bounds.upper - bounds.lower < 1e-12
    (True, True)
    """

    lower: float
    upper: float


def induced_norm(system: SystemLike, dt: float | None = None) -> NormBounds:
    """Enclose the induced ℓ∞ norm, or peak-to-peak gain: the largest row sum of the absolute impulse response.

    Parameters
    ----------
    system : System, a python-control system or array_like
        A stable system.
    dt : float, optional
        The sample time in seconds, at which a continuous system is first sampled by the zero-order hold.

    Returns
    -------
    NormBounds
        Bounds that allow for the tail of the sum, and for all rounding.

    Examples
    --------
    >>> import control
    >>> from afdr_core import induced_norm
    >>> round(induced_norm(control.tf(1, [1, 0.75], dt=1)).upper, 9)
    4.0
    """
    # The norm of a discrete system does not depend on its sample time, so none need be stated.
    unstated = dt is None and getattr(system, "dt", True) in (True, None)
    discrete = as_system(system, 1.0 if unstated and not isinstance(system, System) else dt)
    check_stable(discrete, "the system", "only a stable system has a finite norm")
    lower, upper = row_norms(discrete)
    return NormBounds(float(lower.max()), float(upper.max()))
