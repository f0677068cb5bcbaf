"""A study that has been checked."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from afdr_core import InputError
from afdr_core.support.phases import phase
from pipeline.plan.plan import Plan
from pipeline.plan.resolving import make_plan
from pipeline.study.settings import Settings
from pipeline.study.study_file import PAPER_STUDY, reading_file


@dataclass(frozen=True, eq=False, kw_only=True)
class Study(Settings):
    """A loop, and the grid of runs to put it through. Bad settings raise `InputError` at once.

    `duration` and `switch_on` are in seconds. Give either `beta` (one list, or one list per δ) or
    `beta_fractions`, which are multiples of each δ's β*, or of any lower measured limit. `delta` may be left out for a
    `Fixed` uncertainty, which is then used as it is, or with `true_plants` or `measured`, where it is then 0.
    `true_plants` is a list or a mapping of systems, `Draws` or `Corners`, and `measured` a list or a mapping of
    frequency responses. `output_unit` only labels the plots.
    """

    _plan: Plan = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_plan", make_plan(self))


def plan_of(study: Study) -> Plan:
    """Return the plan of what a user passed as a study."""
    if not isinstance(study, Study):
        raise InputError(f"got a {type(study).__name__}; give a Study, such as load_study(path)", "study")
    return study._plan  # noqa: SLF001 (the one way in, so that the plan is no part of the public class)


@phase("Reading the study")
def load_study(path: str | os.PathLike[str] | None = None) -> Study:
    """Read a study file, or the built-in study of the paper's loop if there is no `path`."""
    with reading_file(PAPER_STUDY if path is None else Path(path)) as settings:
        return Study(**vars(settings))
