"""The public way to a certificate: fit the filter to the loop, and ask it for its proof."""

from afdr_core.controller.filters import catalogue as filters
from afdr_core.controller.filters.catalogue import Filter
from afdr_core.controller.filters.safety_filter import Purpose
from afdr_core.model import true_plants as plant_sets
from afdr_core.model.interconnection import Interconnection
from afdr_core.model.measured import MeasuredSet, measured_errors
from afdr_core.model.true_plants import TruePlants
from afdr_core.proof.certificate import Certificate
from afdr_core.support.checks import check_number, under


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
    check_number(delta, "delta", least=0)
    with under("true_plants"):
        loops = plant_sets.fitted(true_plants, loop)
    with under("measured"):
        errors = measured_errors(measured, loop)
    return filters.fitted(filter, Purpose(loops, [delta], errors)).certify(loops, delta, time_varying)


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
    check_number(beta, "beta", least=0)
    with under("true_plants"):
        loops = plant_sets.fitted(true_plants, loop)
    return filters.fitted(filter, Purpose(loops)).largest_delta(loops, beta, time_varying=False, lti=lti)
