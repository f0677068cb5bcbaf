"""What every family of Δ has: public settings, and a `Distribution` that draws from them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri

from afdr_core.model.families.scaling import responses, upper_norms
from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, check_choice
from afdr_core.support.frozen import freeze
from afdr_core.trusted.state_space import ImpulseResponse, System

Size = tuple[int, int]
"""Δ's outputs and inputs."""


class Shapes(NamedTuple):
    """A stack of strictly proper systems. Each matrix has the sample as its first index."""

    A: Array
    B: Array
    C: Array

    def take(self, rows: Array) -> "Shapes":
        return Shapes(A=self.A[rows], B=self.B[rows], C=self.C[rows])

    def system(self, index: int, gain: float, dt: float) -> System:
        """Return one of the systems, multiplied by `gain`."""
        return System(self.A[index], self.B[index], gain * self.C[index], np.zeros(1), dt)


@dataclass(frozen=True, eq=False, kw_only=True)
class Family:
    """`placement="boundary"` gives every Δ the norm δ; `"interior"` draws a norm between 0 and δ."""

    family: ClassVar[str]
    placement: str = "interior"

    def __post_init__(self) -> None:
        freeze(self)
        check_choice(self.placement, ("interior", "boundary"), "placement")


class TooManyStates(InputError):
    """A family's Δ would be too large to simulate on this loop."""


class Distribution(ABC):
    """A family's Monte Carlo distribution for one loop.

    It maps points of the unit cube to strictly proper systems of norm one. Uniform points give the distribution
    that docs/uncertainty.md spells out.
    """

    is_time_varying: ClassVar[bool] = False
    states: int  # of each Δ
    dimension: int  # the number of coordinates that decide a shape

    def __init__(self, settings: Family, size: Size, dt: float) -> None:
        """Each family sets `states` and `dimension` before it calls this."""
        self.settings, self.size, self.dt = settings, size, dt
        if self.states > limits.DELTA_STATES:
            raise TooManyStates(f"Δ has {self.states:,} states, and the limit is {limits.DELTA_STATES}; {self._fix()}")

    def _fix(self) -> str:
        """An entry of any family has at least one state of its own, except in an FIR, whose rows share theirs."""
        (outputs, inputs), most = self.size, limits.DELTA_STATES
        order = f"`family: rational` with an `order` of at most {most // (outputs * inputs)}, or "
        taps = f"`family: fir` with at most {most // inputs} `taps`"
        return f"at {outputs}×{inputs}, use {order * (outputs * inputs <= most)}{taps}"

    @abstractmethod
    def shapes(self, points: Array) -> Shapes:
        """Map each row of `points` to a system whose norm is one, to rounding, and never more."""

    @property
    def own_norm(self) -> float | None:
        """The δ to use if the study lists none."""
        return None

    def radii(self, uniform: Array) -> Array:
        """Map numbers between 0 and 1 to each Δ's norm, as a share of δ."""
        return uniform if self.settings.placement == "interior" else np.ones_like(uniform)

    def responses(self, shapes: Shapes, length: int) -> ImpulseResponse:
        """Return the first lags of each shape's impulse response."""
        return responses(shapes.A, shapes.B, shapes.C, length)

    def signs(self, rng: np.random.Generator, steps: int) -> Array:
        """Return what multiplies the outputs of Δ at each step."""
        return np.ones((steps, self.size[0]))


def from_sections(b1: Array, b2: Array, a1: Array, a2: Array, order: int) -> Shapes:
    """Sum the sections (b1·z + b2) / (z² + a1·z + a2), and scale the sum to norm one.

    The arguments have shape (samples, outputs, inputs, sections). If `order` is odd, each entry's
    last section is b1 / (z + a1).
    """
    count, outputs, inputs, sections = b1.shape
    n = outputs * inputs * order
    A, B, C = np.zeros((count, n, n)), np.zeros((count, n, inputs)), np.zeros((count, outputs, n))
    for i, j, section in np.ndindex(outputs, inputs, sections):
        s, at = (i * inputs + j) * order + 2 * section, (slice(None), i, j, section)
        A[:, s, s], B[:, s, j], C[:, i, s] = -a1[at], 1, b1[at]
        if 2 * section + 1 < order:
            A[:, s, s + 1], A[:, s + 1, s], C[:, i, s + 1] = -a2[at], 1, b2[at]
    return normalised(A, B, C)


def normalised(A: Array, B: Array, C: Array) -> Shapes:
    norms = upper_norms(A, B, C)
    return Shapes(A, B, C / np.where(norms > 0, norms, 1)[:, None, None])


def coordinates(points: Array, size: Size, per_section: int) -> Array:
    """Split points into `per_section` contiguous arrays of shape (samples, outputs, inputs, sections)."""
    return np.moveaxis(points.reshape(len(points), *size, -1, per_section), -1, 0).copy()


def in_open_interval(uniform: Array) -> Array:
    return np.clip(uniform, 2.0**-53, 1 - 2.0**-53)


def normal(uniform: Array) -> Array:
    return ndtri(in_open_interval(uniform))
