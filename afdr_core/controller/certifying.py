"""The public way to a certificate: check the filter against the loop, and ask it for its proof."""

from dataclasses import dataclass

from afdr_core.certification.certificate import Certificate
from afdr_core.controller.filters import catalogue as filters
from afdr_core.controller.filters.catalogue import Filter
from afdr_core.controller.filters.safety_filter import FilterContext
from afdr_core.model import true_plants as plant_sets
from afdr_core.model.interconnection import Interconnection, loop_of
from afdr_core.model.measured import MeasuredSet, measured_errors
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
) -> Certificate:
    """Certify `loop` against every Δ with induced ℓ∞ norm at most `delta`, on top of each of `true_plants`.

    `filter` is the paper's unless it is given. That one's `beta_star` covers a time-varying Δ in any case, and
    `time_varying=True` only withholds `beta_star_lti`. The energy filter certifies nothing for such a Δ, but
    can also be checked on `measured` responses.
    """
    nominal = loop_of(loop)
    check_number(delta, "delta", least=0)
    with under("true_plants"):
        loops = plant_sets.validated(true_plants, nominal)
    with under("measured"):
        errors = measured_errors(measured, nominal)
    return filters.validated(filter, FilterContext(loops, [delta], errors)).certify(loops, delta, time_varying)


def largest_delta(
    loop: Interconnection,
    beta: float,
    *,
    lti: bool = False,
    true_plants: TruePlants | None = None,
    filter: Filter | None = None,
) -> float | None:
    """Return the δ below which the filter at `beta` is certified: the inverse of β*.

    With `lti=True` it is the inverse of `beta_star_lti`, and None where that does not apply.
    """
    nominal = loop_of(loop)
    check_number(beta, "beta", least=0)
    with under("true_plants"):
        loops = plant_sets.validated(true_plants, nominal)
    return filters.validated(filter, FilterContext(loops)).largest_delta(loops, beta, time_varying=False, lti=lti)


@dataclass(frozen=True)
class NormBounds:
    """An interval that holds the true norm. Certificates use `upper`."""

    lower: float
    upper: float


def induced_norm(system: SystemLike, dt: float | None = None) -> NormBounds:
    """Enclose the induced ℓ∞ norm of a stable system. A continuous one needs `dt`, and is sampled first."""
    # The norm of a discrete system does not depend on its sample time, so none need be stated.
    unstated = dt is None and getattr(system, "dt", True) in (True, None)
    discrete = as_system(system, 1.0 if unstated and not isinstance(system, System) else dt)
    check_stable(discrete, "the system", "only a stable system has a finite norm")
    lower, upper = row_norms(discrete)
    return NormBounds(float(lower.max()), float(upper.max()))
