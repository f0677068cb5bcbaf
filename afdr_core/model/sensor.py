"""A sensor that quantises, such as an encoder or a converter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from afdr_core.model.actuator import quantised, why_excess_is_unknown
from afdr_core.model.disturbance import PerChannel, per_channel
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array, InputError, refusal, under
from afdr_core.support.frozen import freeze
from afdr_core.support.memo import kept_with
from afdr_core.support.reprs import settings_repr


@dataclass(frozen=True)
class Sensor:
    """The resolution of what the controller and the learner read. All statistics stay those of the true output.

    Parameters
    ----------
    step : float or list of float
        Each reading is rounded to a multiple of this, in its own units. A list has an entry for each sensor and then
        for each reference, and 0 there leaves that one exact.

    Examples
    --------
    >>> import control
    >>> import numpy as np
    >>> from afdr_core import RLS, Sensor, interconnect, simulate
    >>> loop = interconnect(control.tf([900], [1, 900]), 0, dt=1e-3, injection="input")
    >>> d = np.sin(2 * np.pi * 35 * loop.dt * np.arange(400))
    >>> runs = [simulate(loop, RLS(4), d, beta=2, switch_on=0.2, sensor=each) for each in (None, Sensor(0.2))]
    >>> runs[1].std_after > 5 * runs[0].std_after
    True
    """

    step: PerChannel

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)


def with_sensor(loops: LoopSet, sensor: Sensor | None) -> LoopSet:
    """Return the loops with the sensor's `step`. Refuse one that does not suit them."""
    if sensor is None:
        return loops
    with under("sensor"):
        if not isinstance(sensor, Sensor):
            raise refusal(sensor, "give a Sensor, as in Sensor(step=0.01)")
        if obstacle := why_excess_is_unknown(loops):  # with feedthrough, a reading would depend on its own error
            raise InputError(obstacle)
        step = per_channel(sensor.step, loops.nominal.n_y + loops.nominal.n_x, "step", per="sensor and reference")
        if step.min() < 0 or not step.any():
            raise InputError(f"got {step.min():g}; give a number above 0", "step")
    return replace(loops, sensor_step=step.copy())


def with_reading_error_input(loops: LoopSet) -> LoopSet:
    """Return the loops that are run, which have the input n if the sensor rounds."""
    return (
        loops if loops.sensor_step is None else replace(loops, nominal=replace(loops.feedback, has_reading_error=True))
    )


def reading_error_loops(loops: LoopSet) -> LoopSet:
    """Return the loops that have n in d's place, so that a proof bounds the paths from n."""
    nominal = replace(loops.feedback, has_reading_error=True, source="n")
    return kept_with(loops, "reading error", lambda: replace(loops, nominal=nominal))


def rounding_error(values: Array, step: Array) -> Array:
    return np.where(step > 0, quantised(values, step) - values, 0.0)
