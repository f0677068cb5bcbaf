"""What both certificates have in common: a limit on β for each loop, and a bound on the output below it."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.balls import EPS


class Proof(ABC):
    """The small-gain test on a set of loops, at one δ. Its arrays have the loop as their first axis."""

    norm: ClassVar[str]  # in which it bounds the signals: "peak" or "RMS"

    @abstractmethod
    def limits(self) -> Array:
        """Return each loop's own β*, which is 0 if even its inner loop has no proof."""

    @abstractmethod
    def _output_gain(self, beta: float) -> float: ...

    @abstractmethod
    def of_a_reference(self) -> "Proof":
        """Return the proof in which d's place is taken by a signal that reaches the filter, and nothing else."""

    @cached_property
    def beta_star(self) -> float:
        return float(self.limits().min())

    def output_gain(self, beta: float) -> float:
        """Bound the gain from d to y on every loop. It is finite exactly where β is certified."""
        return self._output_gain(beta) if beta < self.beta_star else math.inf

    def excess_gain(self, beta: float) -> float:
        """Bound what the actuator's excess adds to y, if these loops have e in d's place."""
        return self.output_gain(beta)


def margin_below(gain: Array) -> Array:
    """Return 1 - gain, rounded down."""
    return 1 - gain * (1 + 2 * EPS)


@np.errstate(divide="ignore")
def inverse_below(gain: Array) -> Array:
    """Return 1 / gain, rounded down by more than the few operations that made `gain`."""
    return np.where(gain < math.inf, (1 - 16 * EPS) / gain, 0.0)
