"""Finite impulse responses."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from afdr_core.model.families.family import Distribution, Family, Shapes, Size, in_open_interval, normalised
from afdr_core.support import limits
from afdr_core.support.checks import Array, check_count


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
