"""One Δ that the user gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from afdr_core.model.families.family import Distribution, Family, Shapes, Size
from afdr_core.model.families.scaling import upper_norm
from afdr_core.support.checks import Array, InputError, under
from afdr_core.support.phases import phase
from afdr_core.support.reprs import settings_repr
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.stability import check_stable
from afdr_core.trusted.state_space import System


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
