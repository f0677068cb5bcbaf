"""Run each sample on its own plant, in the compiled loop if the learner has a rule there."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.rule import is_built_in
from afdr_core.model.true_plants import LoopSet
from afdr_core.simulation.kernel.forms import Forms, forms_around, forms_of, modal_form
from afdr_core.simulation.kernel.simulator import Simulator
from afdr_core.simulation.outcome import Outcomes, Setup, Trace
from afdr_core.simulation.plain_loop import PlainSimulator
from afdr_core.simulation.sampling import Samples
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.trusted.state_space import System

_PREPARED_PLANTS = 64  # with more, each worker prepares those that it meets


class Simulators:
    """The simulators of one study. `setup` has its nominal loop."""

    def __init__(self, setup: Setup, loops: LoopSet) -> None:
        self._setup, self._loops = setup, replace(loops, nominal=setup.loop)
        self._forms: dict[int, Forms] = {}
        self._weight = modal_form(setup.safety_filter.weight)

    def sweep(self, samples: Samples, learner: Learner, deltas: Sequence[float], betas: Array) -> Outcomes:
        """Run every sample at each δ and each β in that δ's row. Results have shape (samples, δ, β)."""
        if len(self._loops) == 1:
            return self.on(0, learner).sweep(samples, learner, deltas, betas)
        outcomes = Outcomes.empty(len(samples), *betas.shape, meters=len(self._setup.meters))
        for plant in np.unique(samples.plants):
            own = np.flatnonzero(samples.plants == plant)
            found = self.on(plant, learner).sweep(samples.take(own), learner, deltas, betas)
            for column, values in zip(outcomes, found, strict=True):
                column[own] = values
        return outcomes

    def trace(self, samples: Samples, learner: Learner, delta: float, beta: float) -> Trace:
        """Run a single sample, and keep its signals."""
        return self.on(samples.plants[0], learner).trace(samples, learner, delta, beta)

    def on(self, plant: int | None, learner: Learner) -> Simulator | PlainSimulator:
        """Return the simulator for one of the plants, or with None for the model."""
        if not is_built_in(learner):
            return PlainSimulator(self._setup if plant is None else replace(self._setup, loop=self._loops[plant]))
        return Simulator(self._setup, self._forms_for(-1 if plant is None else int(plant)), self._weight)

    def with_setup(self, setup: Setup) -> "Simulators":
        """Return those of another `setup` with the same loop. They share its forms, which are slow to find."""
        other = copy.copy(self)
        vars(other).update(_setup=setup, _weight=modal_form(setup.safety_filter.weight))
        return other

    def prepare(self) -> None:
        """Do the set-up now, so that every worker gets the same numbers and none repeats the work."""
        for plant in range(len(self._loops)) if len(self._loops) <= _PREPARED_PLANTS else [-1]:
            self._forms_for(plant)

    def _forms_for(self, plant: int) -> Forms:
        """Beside true plants, the model (-1) is given their size too, so that one compiled loop serves all."""
        if self._loops.plants is None:
            return self._nominal
        if plant not in self._forms:
            self._forms[plant] = forms_around(
                self._loops.feedback, self._systems[plant], self._nominal, self._most_states
            )
        return self._forms[plant]

    @cached_property
    def _nominal(self) -> Forms:
        with phase("Finding the loop's modes"):
            return forms_of(self._setup.loop)

    @cached_property
    def _systems(self) -> list[System]:
        """The true plants, and last the model."""
        assert self._loops.plants is not None
        return [*self._loops.plants.systems, self._loops.feedback.plant]

    @cached_property
    def _most_states(self) -> int:
        model = self._loops.feedback
        return model.without_estimator().states - model.plant.states + max(system.states for system in self._systems)
