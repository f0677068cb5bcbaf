"""One Δ that the user gives."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from afdr_core.model.families.family import Distribution, Family, Shapes, Size
from afdr_core.model.families.scaling import upper_norm
from afdr_core.support.checks import Array, InputError, under
from afdr_core.support.phases import phase
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.stability import check_stable
from afdr_core.trusted.state_space import System


@dataclass(frozen=True, eq=False)
class Fixed(Family):
    """One given Δ, stable and strictly proper, scaled to each δ."""

    family: ClassVar[str] = "fixed"
    system: SystemLike
    placement: str = field(default="boundary", kw_only=True)


class FixedDistribution(Distribution):
    def __init__(self, settings: Fixed, size: Size, dt: float) -> None:
        with under("system"):
            self._system = checked_delta(settings.system, size, dt)
        super().__init__(Fixed(self._system, placement=settings.placement), size, dt)
        if not self._system[:, :].states:
            raise InputError("is zero; for the nominal plant, set delta to 0 instead", "system")

    @property
    def states(self) -> int:
        return self._system.states

    @property
    def dimension(self) -> int:
        return 0

    @cached_property
    def own_norm(self) -> float:
        with phase("Scaling Δ"):
            return upper_norm(self._system)

    def shapes(self, points: Array) -> Shapes:
        def stacked(matrix: Array) -> Array:
            return np.broadcast_to(matrix, (len(points), *matrix.shape))

        delta = self._system
        return Shapes(A=stacked(delta.A), B=stacked(delta.B), C=stacked(delta.C / self.own_norm))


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
