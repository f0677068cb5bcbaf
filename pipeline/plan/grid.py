"""The cells of a study, and the numbering of its runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array


class Cell(NamedTuple):
    """One combination of δ, learner and arm, as it is stored: β is 0 for the baseline and inf if unfiltered."""

    delta: float
    learner: str
    arm: str
    beta: float


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells run through δ, then learner, then arm: the baseline, each β as listed, and the unfiltered loop.

    A run's id is sample · len(cells) + the index of its cell, so it stays the same as samples are added.
    """

    deltas: Sequence[float]
    learners: Sequence[str]
    betas: Array  # a row per δ

    @cached_property
    def arms(self) -> Array:
        """Each δ's β values as the simulators take them, between `BASELINE` and infinity."""
        return np.pad(self.betas, ((0, 0), (1, 1)), constant_values=(BASELINE, math.inf))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of δ values, learners and arms."""
        return len(self.deltas), len(self.learners), self.arms.shape[1]

    @cached_property
    def cells(self) -> list[Cell]:
        """All cells, in the order of their runs."""
        names = ["baseline", *["filtered"] * self.betas.shape[1], "unfiltered"]
        return [
            Cell(delta=delta, learner=learner, arm=arm, beta=max(beta, 0.0))
            for delta, row in zip(self.deltas, self.arms.tolist(), strict=True)
            for learner in self.learners
            for arm, beta in zip(names, row, strict=True)
        ]
