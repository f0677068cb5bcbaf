"""Families of uncertainties Δ. Every probability that a study reports is relative to one of these.

A family maps points of the unit cube to strictly proper systems of norm one. Uniform points give its
distribution, which docs/uncertainty.md spells out; a search can steer the points instead.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri

from afdr_core.model.shape_norms import upper_norm, upper_norms
from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, check_choice, check_count, check_number, under
from afdr_core.support.phases import phase
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.stability import check_stable
from afdr_core.systems.state_space import System

Size = tuple[int, int]
"""Δ's outputs and inputs."""


class Shapes(NamedTuple):
    """A stack of strictly proper systems. Each matrix has the sample as its first index."""

    A: Array
    B: Array
    C: Array

    def system(self, index: int, gain: float, dt: float) -> System:
        """Return one of the systems, multiplied by `gain`."""
        return System(self.A[index], self.B[index], gain * self.C[index], np.zeros(1), dt)


@dataclass(frozen=True, eq=False, kw_only=True)
class Family(ABC):
    """`placement="boundary"` gives every Δ the norm δ; `"interior"` draws a norm between 0 and δ."""

    family: ClassVar[str]
    placement: str = "interior"

    def __post_init__(self) -> None:
        check_choice(self.placement, ("interior", "boundary"), "placement")

    @abstractmethod
    def _states(self, size: Size) -> int: ...

    @abstractmethod
    def _dimension(self, size: Size) -> int:
        """Return the number of coordinates that decide a shape."""

    @abstractmethod
    def _shapes(self, points: Array, size: Size, dt: float) -> Shapes:
        """Map each row of `points` to a system whose norm is one, to rounding, and never more."""

    def _radii(self, uniform: Array, size: Size) -> Array:
        return uniform if self.placement == "interior" else np.ones_like(uniform)

    def _check(self, size: Size, dt: float) -> None:
        """Refuse settings that do not suit a Δ of this size and sample time."""
        if (states := self._states(size)) > limits.DELTA_STATES:
            raise InputError(f"Δ has {states:,} states; the limit is {limits.DELTA_STATES}, so lower its order")


@dataclass(frozen=True, eq=False)
class Rational(Family):
    """Each entry is a sum of second-order sections with random poles within `pole_radius`."""

    family: ClassVar[str] = "rational"
    order: int = 2
    _: KW_ONLY
    pole_radius: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.order, "order", most=limits.DELTA_STATES)
        check_number(self.pole_radius, "pole_radius", least=0, most=0.99999)

    def _states(self, size: Size) -> int:
        return size[0] * size[1] * self.order

    def _dimension(self, size: Size) -> int:
        return size[0] * size[1] * 5 * math.ceil(self.order / 2)

    def _shapes(self, points: Array, size: Size, dt: float) -> Shapes:
        kind, first, second, b1, b2 = _coordinates(points, size, 5)
        p1, p2 = self.pole_radius * (2 * first - 1), self.pole_radius * (2 * second - 1)
        radius = self.pole_radius * np.sqrt(first)
        a1 = np.where(kind < 0.5, -(p1 + p2), -2 * radius * np.cos(np.pi * second))
        a2 = np.where(kind < 0.5, p1 * p2, radius * radius)
        if self.order % 2:
            a1[..., -1] = -p1[..., -1]
        return from_sections(_normal(b1), _normal(b2), a1, a2, self.order)


@dataclass(frozen=True, eq=False)
class TimeVarying(Rational):
    """A `Rational` Δ whose outputs each change sign at random, on average every `dwell` seconds.

    Left out, `dwell` is 100 samples. The signs leave the norm as it is.
    """

    family: ClassVar[str] = "time_varying"
    _: KW_ONLY
    dwell: float | None = None

    def _check(self, size: Size, dt: float) -> None:
        super()._check(size, dt)
        if self.dwell is not None:
            check_number(self.dwell, "dwell", least=dt)

    def _signs(self, rng: np.random.Generator, steps: int, outputs: int, dt: float) -> Array:
        chance = 0.01 if self.dwell is None else dt / self.dwell
        return np.cumprod(np.where(rng.random((steps, outputs)) < chance, -1.0, 1.0), axis=0)


@dataclass(frozen=True, eq=False)
class Resonant(Family):
    """Each entry is a sum of `modes` lightly damped modes in `band_hz`, with damping ratios in `damping`.

    Left out, the band runs from a tenth to nine tenths of the Nyquist frequency.
    """

    family: ClassVar[str] = "resonant"
    band_hz: tuple[float, float] | None = None
    _: KW_ONLY
    modes: int = 1
    damping: tuple[float, float] = (0.005, 0.05)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.modes, "modes", most=limits.DELTA_STATES // 2)
        _check_range(self.damping, "damping", below=1)

    def _band(self, dt: float) -> tuple[float, float]:
        return (0.05 / dt, 0.45 / dt) if self.band_hz is None else self.band_hz

    def _check(self, size: Size, dt: float) -> None:
        super()._check(size, dt)
        _check_range(self._band(dt), "band_hz", most=0.5 / dt)
        if 2 * math.pi * self._band(dt)[0] * self.damping[0] * dt < 1e-6:
            raise InputError("lets a mode ring for over a million samples; raise it or band_hz", "damping")

    def _states(self, size: Size) -> int:
        return size[0] * size[1] * 2 * self.modes

    def _dimension(self, size: Size) -> int:
        return 2 * self._states(size)

    def _shapes(self, points: Array, size: Size, dt: float) -> Shapes:
        frequency, damping, cosine, sine = _coordinates(points, size, 4)
        low, high = self._band(dt)
        natural = 2 * np.pi * dt * (low + (high - low) * frequency)
        zeta = self.damping[0] * (self.damping[1] / self.damping[0]) ** damping
        radius, angle = np.exp(-zeta * natural), natural * np.sqrt(1 - zeta * zeta)
        # The impulse response is radiusᵏ (a cos(k·angle) + b sin(k·angle)), one sample late.
        a, b = _normal(cosine), _normal(sine)
        b2 = radius * (b * np.sin(angle) - a * np.cos(angle))
        return from_sections(a, b2, -2 * radius * np.cos(angle), radius * radius, 2 * self.modes)


@dataclass(frozen=True, eq=False)
class FIR(Family):
    """Delays of 1 to `taps` samples, with coefficients uniform in the ball of the norm, or on its surface."""

    family: ClassVar[str] = "fir"
    taps: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.taps, "taps", most=limits.DELTA_STATES)

    def _states(self, size: Size) -> int:
        return size[1] * self.taps

    def _dimension(self, size: Size) -> int:
        return size[0] * (self._states(size) + 1)

    def _radii(self, uniform: Array, size: Size) -> Array:
        return super()._radii(uniform, size) ** (1 / (size[0] * self._states(size)))

    def _shapes(self, points: Array, size: Size, dt: float) -> Shapes:
        # n + 1 Laplace variables over their absolute sum, less the last, are uniform in the ℓ1 ball.
        centred = 2 * _open(points).reshape(len(points), size[0], -1) - 1
        laplace = -np.sign(centred) * np.log1p(-np.abs(centred))
        rows = (laplace / np.abs(laplace).sum(axis=2, keepdims=True))[..., :-1]
        n, stack = self._states(size), (len(points), 1, 1)
        return _normalised(np.tile(np.eye(n, k=-size[1]), stack), np.tile(np.eye(n, size[1]), stack), rows)


@dataclass(frozen=True, eq=False)
class Fixed(Family):
    """One given Δ, stable and strictly proper, scaled to each δ."""

    family: ClassVar[str] = "fixed"
    system: SystemLike
    placement: str = field(default="boundary", kw_only=True)

    @cached_property
    def _norm(self) -> float:
        with phase("Scaling Δ"):
            return upper_norm(self.system)

    def _states(self, size: Size) -> int:
        return int(self.system.states)

    def _dimension(self, size: Size) -> int:
        return 0

    def _check(self, size: Size, dt: float) -> None:
        super()._check(size, dt)
        if not self.system[:, :].states:
            raise InputError("is zero; for the nominal plant, set delta to 0 instead", "system")

    def _shapes(self, points: Array, size: Size, dt: float) -> Shapes:
        matrices = self.system.A, self.system.B, self.system.C / self._norm
        return Shapes(*(np.broadcast_to(matrix, (len(points), *matrix.shape)) for matrix in matrices))


def fitted(family: Family, size: Size, dt: float) -> Family:
    """Check that `family` suits a loop, and return it with any system of its own sampled at `dt`."""
    if not isinstance(family, Family):
        raise InputError(f"got {family!r}; give Rational(), FIR(), Resonant(), TimeVarying() or Fixed(system)")
    if isinstance(family, Fixed):
        with under("system"):
            family = Fixed(checked_delta(family.system, size, dt), placement=family.placement)
    family._check(size, dt)
    return family


def checked_delta(model: SystemLike, size: Size, dt: float) -> System:
    """Return `model` as a Δ that the theory covers: of the right size, stable and strictly proper."""
    delta = as_system(model, dt)
    if delta.D.shape != size:
        raise InputError(
            f"has {delta.outputs} outputs and {delta.inputs} inputs; "
            f"this loop's Δ has {size[0]} outputs and {size[1]} inputs"
        )
    if delta.D.any():
        raise InputError("Δ is not strictly proper; make D zero, or num shorter than den, or add a delay")
    check_stable(delta, "Δ", "the certificate covers a stable Δ only")
    return delta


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
    return _normalised(A, B, C)


def _normalised(A: Array, B: Array, C: Array) -> Shapes:
    norms = upper_norms(A, B, C)
    return Shapes(A, B, C / np.where(norms > 0, norms, 1)[:, None, None])


def _coordinates(points: Array, size: Size, per_section: int) -> Array:
    """Split points into `per_section` contiguous arrays of shape (samples, outputs, inputs, sections)."""
    return np.moveaxis(points.reshape(len(points), *size, -1, per_section), -1, 0).copy()


def _open(uniform: Array) -> Array:
    return np.clip(uniform, 2.0**-53, 1 - 2.0**-53)


def _normal(uniform: Array) -> Array:
    return ndtri(_open(uniform))


def _check_range(pair: Any, key: str, **ceiling: float) -> None:
    if np.shape(pair) != (2,):
        raise InputError(f"got {pair!r}; give [lowest, highest]", key)
    check_number(pair[0], key, 0, above=0, **ceiling)
    check_number(pair[1], key, 1, least=pair[0], **ceiling)
