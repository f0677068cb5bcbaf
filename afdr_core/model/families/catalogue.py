"""The list of families."""

from afdr_core.model.families.family import Distribution, Family, Size, TooManyStates
from afdr_core.model.families.fir import FIR, FIRDistribution
from afdr_core.model.families.fixed import Fixed, FixedDistribution
from afdr_core.model.families.rational import Rational, RationalDistribution, TimeVarying, TimeVaryingDistribution
from afdr_core.model.families.resonant import Resonant, ResonantDistribution
from afdr_core.support.checks import refusal

FAMILIES: dict[type[Family], type[Distribution]] = {
    Rational: RationalDistribution,
    FIR: FIRDistribution,
    Resonant: ResonantDistribution,
    TimeVarying: TimeVaryingDistribution,
    Fixed: FixedDistribution,
}


def validated(family: Family, size: Size, dt: float, is_used: bool = True) -> Distribution:
    """Check that `family` suits a loop, and return its distribution there.

    Where every δ is 0, Δ `is_used` by no run, so the smallest family stands in for one that would be too large.
    """
    for ancestor in type(family).__mro__:
        if ancestor in FAMILIES:
            try:
                return FAMILIES[ancestor](family, size, dt)
            except TooManyStates:
                if is_used or FAMILIES[ancestor].is_time_varying:  # that changes what is certified at other δ
                    raise
                return FIRDistribution(FIR(taps=1), size, dt)
    raise refusal(family, f"give one of {', '.join(f'{each.__name__}(…)' for each in FAMILIES)}")
