"""Random poles and zeros, and the same with signs that flip at random."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from afdr_core.model.families.family import Distribution, Family, Shapes, Size, coordinates, from_sections, normal
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_count, check_number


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
