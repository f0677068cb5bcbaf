"""Accept the systems that users have: python-control objects, and plain gains."""

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.support import limits
from afdr_core.support.checks import InputError, check_number
from afdr_core.systems.discretisation import sample
from afdr_core.systems.realisation import check_states, from_entries, from_polynomials
from afdr_core.systems.state_space import System, static_gain


class LTI(Protocol):
    """A python-control `StateSpace` or `TransferFunction`. That package is slow to import, and so is not named here."""

    @property
    def dt(self) -> float | bool | None: ...


SystemLike: TypeAlias = System | LTI | ArrayLike
"""A python-control `StateSpace` or `TransferFunction`, a `System`, or a number or matrix (a static gain)."""


def as_system(
    model: SystemLike,
    dt: float | None = None,
    *,
    method: str = "zoh",
    delay: float = 0.0,
    prewarp_hz: float | None = None,
) -> System:
    """Return `model` as a discrete `System`, sampling it by `method` (zoh or tustin) if it is continuous.

    `dt` may be left out if the model has a sample time. `delay` is an input delay in seconds.
    """
    dt = sample_time(dt, model)
    if isinstance(model, System):
        system = model
    elif isinstance(model, int | float | list | tuple | np.ndarray | np.number):
        system = static_gain(model, dt)
    else:
        system = _from_python_control(model, dt)
    if system.states and getattr(model, "dt", dt) is None:
        raise InputError("has dt=None, so it could be continuous or discrete; give it dt=0 or its sample time")
    check_size(system)
    return sample(system, dt, method, delay, prewarp_hz)


def _from_python_control(model: Any, dt: float) -> System:
    import control  # slow to import, and study files do without it

    if not isinstance(model, control.StateSpace | control.TransferFunction):
        raise InputError(f"got a {type(model).__name__}; give a python-control StateSpace or TransferFunction")
    # python-control marks an unspecified sample time with True, and a static gain with None.
    own_dt = dt if model.dt is True else float(model.dt or 0)
    if isinstance(model, control.StateSpace):
        system = System(model.A, model.B, model.C, model.D, own_dt)
    else:
        rows = (zip(nums, dens, strict=True) for nums, dens in zip(model.num, model.den, strict=True))
        system = from_entries([[from_polynomials(b, a, own_dt) for b, a in row] for row in rows], model.num)
    return system


def sample_time(dt: float | None, *models: SystemLike) -> float:
    """Return `dt`, or failing that the first sample time that one of the models has."""
    stated = (getattr(model, "dt", None) for model in models)
    if dt is None and (dt := next((each for each in stated if each and each is not True), None)) is None:
        raise InputError("no system has a sample time; pass dt, in seconds", "dt")
    check_number(dt, "dt", above=0)
    return float(dt)


def check_size(system: System) -> None:
    """Refuse a system with no channels, or one that is past the limits."""
    check_states([system])
    if not 1 <= min(system.D.shape) <= max(system.D.shape) <= limits.CHANNELS:
        raise InputError(
            f"has {system.outputs} outputs and {system.inputs} inputs; "
            f"give from 1 to the limit of {limits.CHANNELS} of each"
        )
