"""A shaft's rotation, and the disturbance that repeats with its angle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.support.checks import Array, InputError, check_number, signal_array, under
from afdr_core.support.frozen import freeze
from afdr_core.support.reprs import settings_repr


@dataclass(frozen=True, kw_only=True)
class Rotation:
    """The angle of a shaft, in turns. Give `hz`, or `start_hz` and `end_hz`, or `angle`. A speed may be negative.

    Parameters
    ----------
    hz : float, optional
        A steady speed, in turns a second. A known frequency, such as that of the mains, is stated in this way too.
    start_hz, end_hz : float, optional
        The speeds at the two ends of the run. The speed changes evenly between them.
    angle : array_like of shape (steps,), optional
        A recording, in turns, at the loop's sample time. It may wrap from 1 to 0.

    Examples
    --------
    >>> from afdr_core import Disturbance, Order, Rotation
    >>> Disturbance(rotation=Rotation(start_hz=10, end_hz=50), orders=[Order(2, amplitude=0.1)]).rotation
    Rotation(start_hz=10, end_hz=50)
    """

    hz: float | None = None
    start_hz: float | None = None
    end_hz: float | None = None
    angle: ArrayLike | None = None

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)
        given = [name for name, value in vars(self).items() if value is not None]
        if given not in (["hz"], ["start_hz", "end_hz"], ["angle"]):
            has = " and ".join(given) or "no speed"
            raise InputError(f"has {has}; give `hz`, or `start_hz` and `end_hz`, or a recording of the angle")
        for name in set(given) - {"angle"}:
            check_number(getattr(self, name), name)


@dataclass(frozen=True)
class Order:
    """amplitude · sin(2π · order · angle + phase), where the angle is that of the disturbance's `Rotation`, in turns.

    Parameters
    ----------
    order : float
        Its periods in one turn. It need not be whole, as behind a gear.
    amplitude : float, or one per channel
        In the units of the disturbance.
    phase : float, or one per channel
        In radians.

    Examples
    --------
    >>> from afdr_core import Order
    >>> Order(7, amplitude=0.2).phase
    0.0
    """

    order: float
    amplitude: float | Sequence[float]
    _: KW_ONLY
    phase: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        freeze(self)
        check_number(self.order, "order", above=0)


def validated(rotation: Rotation, steps: int, dt: float) -> Rotation:
    """Check that `rotation` suits a run. Return it with any recording cut to length and `unwrapped`."""
    for name in ("hz", "start_hz", "end_hz"):
        if (hz := getattr(rotation, name)) is not None and abs(hz) * dt >= 0.5:
            raise InputError(f"is {hz:g}, which is half a turn or more in a step; give turns a second, not rpm", name)
    if rotation.angle is None:
        return rotation
    with under("angle"):
        angle = signal_array(rotation.angle, 1).ravel()
        if len(angle) < steps:
            raise InputError(
                f"is too short: it has {len(angle):,} samples and the run needs {steps:,}; lower `duration`"
            )
        return replace(rotation, angle=unwrapped(angle[:steps]))


def unwrapped(angle: Array) -> Array:
    """Add whole turns, so that the angle begins in its first turn and has no jumps."""
    changes = np.diff(angle)
    if (jump := np.abs(changes).max(initial=0)) > 1.5:
        raise InputError(f"jumps by {jump:.4g} in one step; give it in turns, with a `scale` such as 1/360 for degrees")
    return angle - (math.floor(angle[0]) + np.r_[0, np.cumsum(np.rint(changes))])


def turns_of(rotation: Rotation, steps: Array, dt: float, all_steps: int, restarts: bool = False) -> Array:
    """Return the angle at some steps of a run.

    Past the end of a recording, its speeds repeat. If it `restarts`, so does the angle, to suit a recorded disturbance.
    """
    if rotation.angle is not None:
        angle = np.asarray(rotation.angle)
        travel = angle[-1] - angle[0]
        loops, within = np.divmod(steps, len(angle))
        return angle[within] + loops * (round(travel) if restarts else travel + np.diff(angle[-2:]).sum())
    t = steps * dt
    if rotation.hz is not None:
        return rotation.hz * t
    assert rotation.start_hz is not None and rotation.end_hz is not None
    return t * (rotation.start_hz + (rotation.end_hz - rotation.start_hz) * t / (2 * dt * max(all_steps - 1, 1)))


def fastest_hz(rotation: Rotation, dt: float) -> float:
    if rotation.angle is not None:
        return float(np.abs(np.diff(np.asarray(rotation.angle))).max(initial=0) / dt)
    return max(abs(each or 0) for each in (rotation.hz, rotation.start_hz, rotation.end_hz))


def from_map(per_turn: Array, turns: Array) -> Array:
    """Interpolate linearly in a map of one turn, which has a row for each of its even angles."""
    before, share = np.divmod(turns % 1 * len(per_turn), 1)
    rows = before.astype(int) % len(per_turn)
    return per_turn[rows] + share[:, None] * (per_turn[(rows + 1) % len(per_turn)] - per_turn[rows])
