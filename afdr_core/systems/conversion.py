"""Accept the systems that users have: python-control objects, and plain gains."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.heuristics.delay_lines import delay_line_states
from afdr_core.support import limits
from afdr_core.support.checks import InputError, check_choice, check_number, real_array
from afdr_core.support.memo import kept_with
from afdr_core.trusted.discretisation import sample
from afdr_core.trusted.realisation import from_polynomials
from afdr_core.trusted.shared_poles import transfer_matrix
from afdr_core.trusted.state_space import System, series, state_matrix, static_gain


class LTI(Protocol):
    """A python-control `StateSpace` or `TransferFunction`. That package is slow to import, and so is not named here."""

    @property
    def dt(self) -> float | bool | None: ...


SystemLike: TypeAlias = System | LTI | ArrayLike
"""A python-control `StateSpace` or `TransferFunction`, a `System`, or a number or matrix (a static gain)."""

_ORIGINS = "continuous models"


def as_system(
    model: SystemLike,
    dt: float | None = None,
    *,
    method: str = "zoh",
    delay: float = 0.0,
    prewarp_hz: float | None = None,
) -> System:
    """Return a model as a discrete `System`, and sample it if it is continuous.

    Parameters
    ----------
    model : control.StateSpace, control.TransferFunction, System or array_like
        A number, or a matrix of shape (outputs, inputs), is a static gain.
    dt : float, optional
        The sample time in seconds. By default it is the model's own.
    method : {"zoh", "tustin", "bilinear"}
        How a continuous model is sampled. The last two are the same rule.
    delay : float
        An input delay in seconds. Only "zoh" takes a fraction of a sample.
    prewarp_hz : float, optional
        The frequency in hertz at which Tustin's rule is to be exact.

    Returns
    -------
    System
        The sampled model, which keeps account of its rounding for the proofs.

    Examples
    --------
    >>> import control
    >>> from afdr_core import as_system
    >>> integrator = as_system(control.tf(1, [1, 0]), dt=0.1, method="bilinear")
    >>> print(integrator.D.round(6))
    [[0.05]]
    """
    dt = sample_time(dt, model)
    if isinstance(model, System):
        system = model
    elif isinstance(model, int | float | list | tuple | np.ndarray | np.number):
        system = _from_tuple(model, dt) if isinstance(model, tuple) else static_gain(model, dt)
    else:
        system = _from_python_control(model, dt)
    if system.states and getattr(model, "dt", dt) is None:
        raise InputError("has dt=None, so it could be continuous or discrete; give it dt=0 or its sample time")
    check_size(system)
    return _sampled(system, dt, method, delay, prewarp_hz)


def _from_tuple(model: tuple[Any, ...], dt: float) -> System:
    """SciPy writes a system as a tuple, which does not say whether it is continuous. Some are also matrices."""
    fix = "for (num, den) give control.tf(num, den), with dt as well if it is in z"
    try:
        gain = static_gain(model, dt)
    except InputError:
        raise InputError(f"got a tuple, which is no system; {fix}, and for (A, B, C, D) give control.ss") from None
    shape = f"{gain.outputs}×{gain.inputs}"
    warnings.warn(f"a tuple is read as a {shape} static gain; {fix}, and for a gain give a list", stacklevel=3)
    return gain


def _from_python_control(model: Any, dt: float) -> System:
    import control  # slow to import, and study files do without it

    if not isinstance(model, control.StateSpace | control.TransferFunction):
        raise InputError(f"got a {type(model).__name__}; give a python-control StateSpace or TransferFunction")
    # python-control marks an unspecified sample time with True, and a static gain with None.
    own_dt = dt if model.dt is True else float(model.dt or 0)
    if isinstance(model, control.StateSpace):
        return System(model.A, model.B, model.C, model.D, own_dt)
    rows = (zip(nums, dens, strict=True) for nums, dens in zip(model.num, model.den, strict=True))
    return from_entries([[from_polynomials(b, a, own_dt) for b, a in row] for row in rows], model.num)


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


def check_states(systems: Sequence[System]) -> None:
    """Refuse systems that together are past the limits. Delay lines are cheap, and have their own."""
    if (states := sum(system.states for system in systems)) <= limits.STATES:
        return
    in_lines = sum(delay_line_states(state_matrix(system)).sum() for system in systems if system.dt and system.states)
    if states - in_lines > limits.STATES:
        raise InputError(f"has {states - in_lines:,} states; the limit is {limits.STATES:,}, so reduce the model")
    if in_lines > limits.LINE_STATES:
        raise InputError(f"has {in_lines:,} taps in all; the limit is {limits.LINE_STATES:,}, so shorten its paths")


def from_entries(entries: Sequence[Sequence[System]], numerators: Sequence[Sequence[ArrayLike]] = ()) -> System:
    """Assemble a matrix of SISO systems, one row per output. Pass the `numerators` of a matrix of polynomials."""
    rows, columns = len(entries), len(entries[0]) if entries else 0
    flat = [entry for row in entries for entry in row]
    if not flat or any(len(row) != columns for row in entries) or any(e.D.shape != (1, 1) for e in flat):
        raise InputError("give one row per output, each with one SISO system per input")
    check_states(flat)
    return transfer_matrix(
        flat, (rows, columns), [np.atleast_1d(real_array(each)) for row in numerators for each in row]
    )


def _sampled(system: System, dt: float, method: str, delay: float, prewarp_hz: float | None) -> System:
    check_choice(method, ("zoh", "tustin", "bilinear"), "method")
    method = "tustin" if method == "bilinear" else method
    check_number(delay, "delay", least=0)
    if system.dt and not same_sample_time(system.dt, dt):
        raise InputError(f"has sample time {system.dt:.12g} s, but dt is {dt:.12g} s; make them equal")
    if prewarp_hz is not None:
        check_number(prewarp_hz, "prewarp_hz", above=0, below=0.5 / dt)
        if method != "tustin":
            fix = "remove it, since this model is discrete already" if system.dt else "set method to tustin"
            raise InputError(f"applies to Tustin's rule only; {fix}", "prewarp_hz")
    whole, rest = whole_samples(delay, dt, system.inputs)
    if rest and (system.dt or method != "zoh"):
        raise InputError(
            f"{delay:g} s is {delay / dt:g} samples; give a whole number of samples, "
            "or a continuous model with the zero-order hold",
            "delay",
        )
    if rest and system.D.any():
        _explain_late_feedthrough(system, whole, rest / dt)
    sampled = sample(system, dt, method, (whole, rest), prewarp_hz)
    kept_with(sampled, _ORIGINS, lambda: origins_of(system) if system.dt else [Origin(system, delay, method == "zoh")])
    return sampled


class Origin(NamedTuple):
    model: System  # in continuous time
    delay: float  # in seconds
    is_held: bool  # whether it was sampled by the zero-order hold


def origins_of(sampled: System) -> list[Origin]:
    """Return the continuous models from which this very object was sampled: one, or one for each part of a series."""
    return kept_with(sampled, _ORIGINS, list)


def in_series(parts: Sequence[System]) -> System:
    """Return the parts in series, and remember their origins."""
    whole = reduce(series, parts)
    kept_with(whole, _ORIGINS, lambda: [origin for part in parts for origin in origins_of(part)])
    return whole


def whole_samples(delay: float, dt: float, channels: int) -> tuple[int, float]:
    """Split a delay into whole samples and the seconds that are left."""
    if delay / dt > (most := min(limits.TAPS, limits.LINE_STATES // channels)) + 1e-6:
        problem = f"{delay:g} s is {delay / dt:,.0f} samples, past the limit of {most:,}"
        raise InputError(f"{problem}; check that it is in seconds", "delay")
    whole = math.floor(delay / dt + 1e-6)
    return whole, delay - whole * dt if delay / dt - whole > 1e-6 else 0.0


def _explain_late_feedthrough(system: System, whole: int, fraction: float) -> None:
    part = "the feedthrough of this model" if system.states else "a static gain"
    averaging = f"{{impulse: [{1 - fraction:.6g}, {fraction:.6g}]}}"
    warnings.warn(
        f"a delay of {whole + fraction:g} samples acts as {whole + 1} on {part}, because its held input is read at "
        f"one instant. For a sensor that averages over a sample, delay by {whole} whole sample(s), in series with "
        f"`discrete: {averaging}`",
        stacklevel=2,
    )


def same_sample_time(first: float, second: float) -> bool:
    """Tell whether two sample times agree to the six digits that people copy."""
    return math.isclose(first, second, rel_tol=5e-6)
