"""A study, as its user states it. Nothing here is checked yet: `plan.make_plan` does that."""

from __future__ import annotations  # so that the signature of Study shows the types by their short names

from collections.abc import Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from afdr_core import Actuator, Disturbance, Interconnection, Learner, PeakFilter, Rational
from afdr_core.controller.filters.catalogue import Filter
from afdr_core.model.measured import MeasuredSet
from afdr_core.model.tolerances import Box
from afdr_core.model.true_plants import TruePlants
from afdr_core.model.uncertainty import Family

RUN_LIMIT = 1_000_000_000
CELL_LIMIT = 100_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The fields of `Study`, which says what they mean."""

    loop: Interconnection
    disturbance: Disturbance
    duration: float
    switch_on: float
    learner: Learner | Sequence[Learner]
    samples: int
    beta: ArrayLike | None = None
    beta_fractions: ArrayLike | None = None
    delta: ArrayLike | None = None
    uncertainty: Family = field(default_factory=Rational)
    true_plants: TruePlants | None = None
    filter: Filter = field(default_factory=PeakFilter)
    measured: MeasuredSet | None = None
    actuator: Actuator | None = None
    seed: int = 0
    divergence_ratio: float = 10.0
    name: str = "study"
    output_unit: str = ""
    fitted: bool = False
    box: Box | None = None
