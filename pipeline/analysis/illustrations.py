"""What the report's figures need beyond the findings. It takes seconds, so a summary does without."""

from dataclasses import dataclass

from pipeline.analysis.by_plant import Responses
from pipeline.analysis.coverage import Coverage
from pipeline.analysis.distributions import Distribution
from pipeline.analysis.showcase import Showcase


@dataclass(frozen=True, eq=False, kw_only=True)
class Illustrations:
    distributions: list[list[list[Distribution]]]
    runs: Showcase | None  # None if the featured design needs a user's learner that is not at hand
    responses: Responses | None  # of the true plants
    coverage: Coverage | None  # by the filter's weight
