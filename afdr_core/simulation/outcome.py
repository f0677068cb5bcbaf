"""What a run is asked to do, and what comes of it. The plain loop and the kernel share these."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afdr_core.controller.filters.safety_filter import SafetyFilter
from afdr_core.support.checks import Array
from afdr_core.trusted.loop import Loop

BASELINE = -1.0
"""Stands in the place of β for the arm with r = 0, which needs no learner. β = inf is the unfiltered arm."""


@dataclass(frozen=True, eq=False)
class Setup:
    """What all the runs of a study have in common. `switch_on` is a step."""

    loop: Loop
    safety_filter: SafetyFilter
    switch_on: int
    divergence_ratio: float


class Outcomes(NamedTuple):
    """Statistics of many runs, as arrays of one shape. `diverged_step` is -1 for a run that did not diverge."""

    std_before: Array
    std_after: Array
    peak: Array
    diverged_step: Array
    saturation: Array
    std_u: Array
    peak_u: Array
    rms: Array

    @classmethod
    def empty(cls, *shape: int) -> "Outcomes":
        return cls._make(np.empty((len(cls._fields), *shape)))


class Output(NamedTuple):
    """The output of one run, up to the step at which it diverged, if it did."""

    y: Array
    diverged: bool


@dataclass(frozen=True, eq=False)
class Trace:
    """One run: its signals, each of shape (steps, channels), its last Θ, and its statistics.

    The signals end with the step at which the run diverged, if it did. The statistics are defined
    as the columns of the same names in docs/results.md.
    """

    t: Array
    d: Array
    q: Array
    u: Array
    w_hat: Array
    r: Array
    y: Array
    theta: Array
    std_before: float
    std_after: float
    peak: float
    saturation: float
    diverged_at: float | None
    std_u: float = math.nan
    peak_u: float = math.nan
    rms: float = math.nan

    @property
    def diverged(self) -> bool:
        """Whether the output was seen to pass the divergence threshold."""
        return self.diverged_at is not None


def first_step_from(time: float, dt: float) -> int:
    """Return the first k with k·dt ≥ time, forgiving the rounding in the quotient."""
    return math.ceil(time / dt - 1e-6)
