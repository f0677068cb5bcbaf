"""A study, as its user states it. Nothing here is checked yet: `plan.make_plan` does that."""

from __future__ import annotations  # so that the signature of Study shows the types by their short names

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from afdr_core import Actuator, Disturbance, Interconnection, Learner, PeakFilter, Rational, Sensor
from afdr_core.controller.filters.catalogue import Filter
from afdr_core.model.measured import MeasuredSet
from afdr_core.model.tolerances import Box
from afdr_core.model.true_plants import TruePlants
from afdr_core.model.uncertainty import Family
from afdr_core.simulation.outcome import RunSettings
from afdr_core.support.checks import check_count, check_label
from afdr_core.support.keys import Declared, key, keys_of
from pipeline.study.requirements import Requirement

RUN_LIMIT = 1_000_000_000
CELL_LIMIT = 100_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Stated(RunSettings):
    """The plain keys of a study: numbers, words and switches. Those that a run sees are inherited."""

    name: str = key(default="study", always_stored=True, check=check_label)
    output_unit: str = key(default="", always_stored=True, identifies=False, check=check_label)
    fitted: bool = key(default=False)
    samples: int = key("sweep", always_stored=True, identifies=False, check=check_count, most=RUN_LIMIT)
    seed: int = key("sweep", default=0, always_stored=True, check=check_count, least=0, most=2**63 - 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(Stated):
    """The fields of `Study`, which says what they mean. These have a reader each, and are resolved in the `Plan`."""

    loop: Interconnection
    disturbance: Disturbance | None = None
    learner: Learner | Sequence[Learner]
    beta: ArrayLike | None = key("sweep", default=None)
    beta_fractions: ArrayLike | None = None
    delta: ArrayLike | None = key("sweep", default=None)
    uncertainty: Family = field(default_factory=Rational)
    true_plants: TruePlants | None = None
    filter: Filter = field(default_factory=PeakFilter)
    measured: MeasuredSet | None = None
    actuator: Actuator | None = None
    box: Box | None = None
    sensor: Sensor | None = None
    scenarios: Mapping[str, Disturbance] | Sequence[Disturbance] | None = None
    requirements: Sequence[Requirement] = ()


def plain_keys(section: str) -> list[Declared]:
    """Return the plain keys of one section of a study file. Its top is ""."""
    return [each for each in keys_of(Stated) if each.section == section]
