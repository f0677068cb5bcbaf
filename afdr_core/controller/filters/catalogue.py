"""The list of safety filters."""

from typing import TypeAlias

from afdr_core.controller.filters.amplification_filter import AmplificationFilter, ValidatedAmplificationFilter
from afdr_core.controller.filters.energy_filter import EnergyFilter, ValidatedEnergyFilter
from afdr_core.controller.filters.peak_filter import PeakFilter, ValidatedPeakFilter
from afdr_core.controller.filters.safety_filter import FilterContext, SafetyFilter
from afdr_core.support.checks import refusal, under

Filter: TypeAlias = PeakFilter | EnergyFilter | AmplificationFilter

FILTERS: dict[type[Filter], type[SafetyFilter]] = {
    PeakFilter: ValidatedPeakFilter,
    EnergyFilter: ValidatedEnergyFilter,
    AmplificationFilter: ValidatedAmplificationFilter,
}
BY_KIND = {settings.kind: settings for settings in FILTERS}
DEFAULT = PeakFilter()


def validated(settings: Filter | None, context: FilterContext) -> SafetyFilter:
    """Check that a filter suits its context. None is the paper's."""
    settings = DEFAULT if settings is None else settings
    with under("filter"):
        for kind, checked in FILTERS.items():
            if isinstance(settings, kind):
                return checked(settings, context)
        raise refusal(settings, "give PeakFilter() or EnergyFilter(), or AmplificationFilter(gamma)")
