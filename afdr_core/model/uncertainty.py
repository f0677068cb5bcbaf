"""The families that Δ is drawn from. Each has public settings, and a `Distribution` that draws from them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri

from afdr_core.model.uncertainty_norms import responses, upper_norm, upper_norms
from afdr_core.support import limits
from afdr_core.support.checks import (
    Array,
    InputError,
    check_choice,
    check_count,
    check_number,
    check_range,
    refusal,
    under,
)
from afdr_core.support.frozen import freeze
from afdr_core.support.phases import phase
from afdr_core.support.reprs import settings_repr
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.stability import check_stable
from afdr_core.trusted.state_space import ImpulseResponse, System

# ---- What every family has ----

Size = tuple[int, int]
"""Δ's outputs and inputs."""


class Shapes(NamedTuple):
    """A stack of strictly proper systems. Each matrix has the sample as its first index."""

    A: Array
    B: Array
    C: Array

    def take(self, rows: Array) -> Shapes:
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
        """Advise on families that stay within the limit on states.

        An entry of any family has at least one state of its own, except in an FIR, whose rows share theirs.
        """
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


# ---- Random poles and zeros ----


@dataclass(frozen=True, eq=False)
class Rational(Family):
    """Random transfer functions, as the Δ of a Monte Carlo study. This is the default family.

    Each entry of Δ is a sum of sections (b₁z + b₂) / ((z - p₁)(z - p₂)), with standard normal b. The poles are real or
    a conjugate pair, with equal chance. Δ is then scaled in its induced ℓ∞ norm, the peak-to-peak gain.

    Parameters
    ----------
    order : int
        The number of poles of each entry.
    pole_radius : float
        The largest magnitude of a pole, below 1.
    placement : {"interior", "boundary"}
        With "boundary" every Δ has the norm δ. With "interior" the norm is uniform between 0 and δ.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from afdr_core import Rational, induced_norm
    >>> from pipeline import load_study, run
    >>> study = replace(load_study(), name="rational", delta=[1e-3], samples=1)
    >>> study = replace(study, uncertainty=Rational(order=2, placement="boundary"))
    >>> delta = run(study, progress=False).replay(0).uncertainty
    >>> delta.states, round(induced_norm(delta).upper, 9)
    (2, 0.001)
    """

    family: ClassVar[str] = "rational"
    order: int = 2
    _: KW_ONLY
    pole_radius: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.order, "order", most=limits.DELTA_STATES)
        check_number(self.pole_radius, "pole_radius", least=0, most=0.99999)


class RationalDistribution(Distribution):
    settings: Rational

    def __init__(self, settings: Rational, size: Size, dt: float) -> None:
        self.states = math.prod(size) * settings.order
        self.dimension = math.prod(size) * 5 * math.ceil(settings.order / 2)
        super().__init__(settings, size, dt)

    def shapes(self, points: Array) -> Shapes:
        order, largest = self.settings.order, self.settings.pole_radius
        kind, first, second, b1, b2 = coordinates(points, self.size, 5)
        are_real = kind < 0.5
        p1, p2 = largest * (2 * first - 1), largest * (2 * second - 1)
        radius, angle = largest * np.sqrt(first), np.pi * second
        a1 = np.where(are_real, -(p1 + p2), -2 * radius * np.cos(angle))
        a2 = np.where(are_real, p1 * p2, radius * radius)
        if order % 2:
            a1[..., -1] = -p1[..., -1]
        return from_sections(normal(b1), normal(b2), a1, a2, order)


@dataclass(frozen=True, eq=False)
class TimeVarying(Rational):
    """A `Rational` Δ whose outputs each change sign at random times, which leaves its norm as it is.

    The peak filter's certificate covers such a Δ. The energy filter's does not.

    Parameters
    ----------
    order : int
        The number of poles of each entry.
    pole_radius : float
        The largest magnitude of a pole, below 1.
    dwell : float, optional
        The mean time in seconds between changes of sign, at least the sample time. The default is 100 samples.
    placement : {"interior", "boundary"}
        With "boundary" every Δ has the norm δ. With "interior" the norm is uniform between 0 and δ.

    Examples
    --------
    The built-in study lasts 20 s, so a sign changes about 40 times:

    >>> from dataclasses import replace
    >>> from afdr_core import TimeVarying
    >>> from pipeline import load_study, run
    >>> study = replace(load_study(), name="varying", uncertainty=TimeVarying(dwell=0.5), delta=[1e-3], samples=1)
    >>> sign = run(study, progress=False).replay(0).to_pandas()["sign[0]"]
    >>> int((sign.diff().abs() > 0).sum())
    41
    """

    family: ClassVar[str] = "time_varying"
    _: KW_ONLY
    dwell: float | None = None


class TimeVaryingDistribution(RationalDistribution):
    is_time_varying = True

    def __init__(self, settings: TimeVarying, size: Size, dt: float) -> None:
        super().__init__(settings, size, dt)
        if settings.dwell is not None:
            check_number(settings.dwell, "dwell", least=dt)
        self._chance = 0.01 if settings.dwell is None else dt / settings.dwell

    def signs(self, rng: np.random.Generator, steps: int) -> Array:
        flips = rng.random((steps, self.size[0])) < self._chance
        return np.cumprod(np.where(flips, -1.0, 1.0), axis=0)


# ---- Finite impulse responses ----


@dataclass(frozen=True, eq=False)
class FIR(Family):
    """Random finite impulse responses, as the Δ of a Monte Carlo study: Δ(z) = h₁z⁻¹ + … + hₙz⁻ⁿ.

    This is a model error, and not the adaptive FIR filter, whose length is a learner's `taps`.

    Parameters
    ----------
    taps : int
        n, the longest delay in samples.
    placement : {"interior", "boundary"}
        The coefficients are uniform in the ball ‖Δ‖ ≤ δ of the induced ℓ∞ norm, or on its surface.

    Examples
    --------
    On the boundary, the magnitudes of the coefficients add up to δ:

    >>> from dataclasses import replace
    >>> from afdr_core import FIR
    >>> from pipeline import load_study, run
    >>> study = replace(load_study(), name="fir", delta=[1e-3], samples=1)
    >>> study = replace(study, uncertainty=FIR(taps=2, placement="boundary"))
    >>> delta = run(study, progress=False).replay(0).uncertainty
    >>> print(abs(delta.C).sum().round(9))
    0.001
    """

    family: ClassVar[str] = "fir"
    taps: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.taps, "taps", most=limits.DELTA_STATES)


class FIRDistribution(Distribution):
    def __init__(self, settings: FIR, size: Size, dt: float) -> None:
        self.states = size[1] * settings.taps
        self.dimension = size[0] * (self.states + 1)
        super().__init__(settings, size, dt)

    def radii(self, uniform: Array) -> Array:
        return super().radii(uniform) ** (1 / (self.size[0] * self.states))

    def shapes(self, points: Array) -> Shapes:
        # n + 1 Laplace variables over their absolute sum, less the last, are uniform in the ℓ1 ball.
        (outputs, inputs), n, stack = self.size, self.states, (len(points), 1, 1)
        centred = 2 * in_open_interval(points).reshape(len(points), outputs, -1) - 1
        laplace = -np.sign(centred) * np.log1p(-np.abs(centred))
        rows = (laplace / np.abs(laplace).sum(axis=2, keepdims=True))[..., :-1]
        return normalised(np.tile(np.eye(n, k=-inputs), stack), np.tile(np.eye(n, inputs), stack), rows)


# ---- Lightly damped modes ----


@dataclass(frozen=True, eq=False)
class Resonant(Family):
    """Random lightly damped modes that the model lacks, as the Δ of a Monte Carlo study.

    A mode's impulse response is exp(-ζωt) times a sinusoid of random amplitude and phase, one sample late.
    Δ is then scaled in its induced ℓ∞ norm, the peak-to-peak gain.

    Parameters
    ----------
    band_hz : (float, float), optional
        Natural frequencies are uniform in this band, in Hz. The default is 0.1 to 0.9 of the Nyquist frequency.
    modes : int
        The number of modes in each entry of Δ.
    damping : (float, float)
        Damping ratios ζ are log-uniform in this range, within 0 and 1.
    placement : {"interior", "boundary"}
        With "boundary" every Δ has the norm δ. With "interior" the norm is uniform between 0 and δ.

    Examples
    --------
    >>> import numpy as np
    >>> from dataclasses import replace
    >>> from afdr_core import Resonant
    >>> from pipeline import load_study, run
    >>> study = replace(load_study(), name="resonant", delta=[1e-3], samples=1)
    >>> study = replace(study, uncertainty=Resonant(band_hz=(20, 25)))
    >>> delta = run(study, progress=False).replay(0).uncertainty
    >>> pole = np.linalg.eigvals(delta.A)[0]
    >>> print(f"{abs(np.log(pole)) / (2 * np.pi * delta.dt):.1f} Hz")
    24.7 Hz
    """

    family: ClassVar[str] = "resonant"
    band_hz: tuple[float, float] | None = None
    _: KW_ONLY
    modes: int = 1
    damping: tuple[float, float] = (0.005, 0.05)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.modes, "modes", most=limits.DELTA_STATES // 2)
        check_range(self.damping, "damping", above=0, below=1)


class ResonantDistribution(Distribution):
    settings: Resonant

    def __init__(self, settings: Resonant, size: Size, dt: float) -> None:
        self.states = math.prod(size) * 2 * settings.modes
        self.dimension = 2 * self.states
        super().__init__(settings, size, dt)
        self._band = (0.05 / dt, 0.45 / dt) if settings.band_hz is None else settings.band_hz
        check_range(self._band, "band_hz", above=0, most=0.5 / dt)
        if 2 * math.pi * self._band[0] * settings.damping[0] * dt < 1e-6:
            raise InputError(
                f"{settings.damping[0]:g} at {self._band[0]:g} Hz lets a mode ring for over a million samples; "
                "raise the lowest damping, or the low end of band_hz",
                "damping",
            )

    def shapes(self, points: Array) -> Shapes:
        frequency, damping, cosine, sine = coordinates(points, self.size, 4)
        (low, high), (lightest, heaviest) = self._band, self.settings.damping
        natural = 2 * np.pi * self.dt * (low + (high - low) * frequency)
        zeta = lightest * (heaviest / lightest) ** damping
        radius, angle = np.exp(-zeta * natural), natural * np.sqrt(1 - zeta * zeta)
        # The impulse response is radiusᵏ (a cos(k·angle) + b sin(k·angle)), one sample late.
        a, b = normal(cosine), normal(sine)
        b2 = radius * (b * np.sin(angle) - a * np.cos(angle))
        return from_sections(a, b2, -2 * radius * np.cos(angle), radius * radius, 2 * self.settings.modes)


# ---- One given Δ ----


@dataclass(frozen=True, eq=False)
class Fixed(Family):
    """One Δ that you give, scaled so that its induced ℓ∞ norm is each δ of the study.

    If the study lists no δ, it is used as it is.

    Parameters
    ----------
    system : system
        Δ, stable and strictly proper, from n_u inputs to n_q outputs. A continuous one is sampled by the zero-order
        hold.
    placement : {"boundary", "interior"}
        With "interior", each sample scales it further, by a factor that is uniform between 0 and 1.

    Examples
    --------
    The impulse response is 0.001 · (1 + ½ + ¼ + …), so δ is 0.002:

    >>> import control
    >>> from dataclasses import replace
    >>> from afdr_core import Fixed
    >>> from pipeline import load_study, run
    >>> lag = Fixed(control.tf([1e-3, 0], [1, -0.5, 0], 0.01))
    >>> study = replace(load_study(), name="fixed", uncertainty=lag, delta=None, samples=1)
    >>> print(run(study, progress=False).to_pandas().delta.unique())
    [0.002]
    """

    family: ClassVar[str] = "fixed"
    system: SystemLike
    placement: str = field(default="boundary", kw_only=True)

    __repr__ = settings_repr


class FixedDistribution(Distribution):
    def __init__(self, settings: Fixed, size: Size, dt: float) -> None:
        with under("system"):
            self._system = checked_delta(settings.system, size, dt)
        self.states, self.dimension = self._system.states, 0
        super().__init__(Fixed(self._system, placement=settings.placement), size, dt)
        if not self._system[:, :].states:
            raise InputError("is zero; for the nominal plant, set delta to 0 instead", "system")

    @cached_property
    def own_norm(self) -> float:
        with phase("Scaling Δ"):
            return upper_norm(self._system)

    def shapes(self, points: Array) -> Shapes:
        matrices = self._system.A, self._system.B, self._system.C / self.own_norm
        return Shapes(*(np.broadcast_to(each, (len(points), *each.shape)) for each in matrices))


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


# ---- The list of families ----

FAMILIES: dict[type[Family], type[Distribution]] = {
    Rational: RationalDistribution,
    FIR: FIRDistribution,
    Resonant: ResonantDistribution,
    TimeVarying: TimeVaryingDistribution,
    Fixed: FixedDistribution,
}


def validated(family: Family, size: Size, dt: float, is_used: bool = True) -> Distribution:
    """Check that `family` suits a loop, and return its distribution there.

    Where every δ is 0, Δ `is_used` by no run, so the smallest family stands in for one that would be too large.
    """
    for ancestor in type(family).__mro__:
        if ancestor in FAMILIES:
            try:
                return FAMILIES[ancestor](family, size, dt)
            except TooManyStates:
                if is_used or FAMILIES[ancestor].is_time_varying:  # that changes what is certified at other δ
                    raise
                return FIRDistribution(FIR(taps=1), size, dt)
    raise refusal(family, f"give one of {', '.join(f'{each.__name__}(…)' for each in FAMILIES)}")
