"""The list of safety filters."""

from typing import TypeAlias

from afdr_core.controller.filters.energy_filter import EnergyFilter, FittedEnergyFilter
from afdr_core.controller.filters.peak_filter import FittedPeakFilter, PeakFilter
from afdr_core.controller.filters.safety_filter import Purpose, SafetyFilter
from afdr_core.support.checks import InputError, under

Filter: TypeAlias = PeakFilter | EnergyFilter

FILTERS: dict[type[Filter], type[SafetyFilter]] = {PeakFilter: FittedPeakFilter, EnergyFilter: FittedEnergyFilter}


def fitted(settings: Filter | None, purpose: Purpose) -> SafetyFilter:
    """Check that a filter suits its purpose. None is the paper's."""
    settings = PeakFilter() if settings is None else settings
    with under("filter"):
        for kind, fitting in FILTERS.items():
            if isinstance(settings, kind):
                return fitting(settings, purpose)
        raise InputError(f"got {settings!r}; give {' or '.join(f'{kind.__name__}()' for kind in FILTERS)}")
