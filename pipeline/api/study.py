"""A study, as its user states it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from afdr_core import Disturbance, InputError, Interconnection, Learner, Rational
from afdr_core.model.uncertainty import Family
from pipeline.plan.plan import Plan, make_plan


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """A loop, and the grid of runs to put it through. Bad settings raise `InputError` at once.

    `duration` and `switch_on` are in seconds. Give either `beta` (one list, or one list per δ) or
    `beta_fractions`, which are multiples of each δ's β*. `delta` may be left out for a `Fixed`
    uncertainty, which is then used as it is. `output_unit` only labels the plots.
    """

    loop: Interconnection
    disturbance: Disturbance
    duration: float
    switch_on: float
    learner: Learner | Sequence[Learner]
    samples: int
    beta: Any = None
    beta_fractions: Any = None
    delta: Any = None
    uncertainty: Family = field(default_factory=Rational)
    seed: int = 0
    divergence_ratio: float = 10.0
    name: str = "study"
    output_unit: str = ""
    _plan: Plan = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_plan", make_plan(self))


def plan_of(study: Study) -> Plan:
    """Return the plan of what a user passed as a study."""
    if not isinstance(study, Study):
        raise InputError(f"got a {type(study).__name__}; give a Study, such as load_study(path)", "study")
    return study._plan
