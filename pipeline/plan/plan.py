"""All that decides the rows of a study. Workers receive this."""

from dataclasses import dataclass
from functools import cached_property

from afdr_core import Certificate, Interconnection, Learner
from afdr_core.controller.learners.catalogue import kind_of
from afdr_core.simulation.kernel.simulator import Simulator
from afdr_core.simulation.outcome import Setup
from afdr_core.simulation.plain_loop import PlainSimulator
from afdr_core.simulation.sampling import Sampler
from pipeline.plan.grid import Grid


@dataclass(frozen=True, kw_only=True)
class Stated:
    """What the runs do not need of a study's settings, but its folder and its report do. Times are in seconds."""

    name: str
    output_unit: str
    samples: int
    duration: float
    switch_on: float
    betas_are_fractions: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    stated: Stated
    setup: Setup
    sampler: Sampler
    learners: dict[str, Learner]
    grid: Grid

    @property
    def loop(self) -> Interconnection:
        return self.setup.loop

    @property
    def steps(self) -> int:
        """The length of a run."""
        return len(self.sampler.signal)

    @cached_property
    def certificates(self) -> list[Certificate]:
        """One per δ."""
        is_time_varying = self.sampler.family.is_time_varying
        return [self.setup.safety_filter.certify(self.loop, delta, is_time_varying) for delta in self.grid.deltas]

    def simulator(self, learner: Learner) -> Simulator | PlainSimulator:
        """Return the compiled loop for a built-in learner, and the plain one for any other."""
        return self._compiled if kind_of(learner) else PlainSimulator(self.setup)

    def prepared(self) -> "Plan":
        """Do the set-up now, so that every worker gets the same numbers and none repeats the work."""
        _ = self._compiled
        return self

    @cached_property
    def _compiled(self) -> Simulator:
        return Simulator(self.setup)
