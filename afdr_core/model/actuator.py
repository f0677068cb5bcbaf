"""An actuator that saturates or quantises. Both are simulated, and the proofs cover the quantisation."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from afdr_core.model.disturbance import PerChannel, per_channel
from afdr_core.model.true_plants import LoopSet, Quantiser
from afdr_core.support.checks import Array, InputError, refusal
from afdr_core.support.frozen import freeze
from afdr_core.support.memo import kept_with
from afdr_core.support.reprs import settings_repr
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.loop import Loop


@dataclass(frozen=True)
class Actuator:
    """The limits of the plant's input, in its own units. The estimator is told what was applied; K has no anti-windup.

    The input that is asked for is first rounded to a multiple of `step`, and then held within the limits. Each setting
    is one number, or one for each actuator.

    Parameters
    ----------
    limit : float or list of float, optional
        The input stays within ± this.
    low, high : float or list of float, optional
        Limits that differ, in place of `limit`. They are measured from the operating point, so 0 lies between them.
    step : float or list of float, optional
        The resolution, as of a DAC.

    Examples
    --------
    >>> import control
    >>> import numpy as np
    >>> from afdr_core import RLS, Actuator, interconnect, simulate
    >>> loop = interconnect(control.tf([900], [1, 900]), 0, dt=1e-3, injection="input")
    >>> d = np.sin(2 * np.pi * 35 * loop.dt * np.arange(400))
    >>> trace = simulate(loop, RLS(taps=4), d, beta=2, switch_on=0.2, actuator=Actuator(0.8))
    >>> trace.peak_u, round(trace.actuator_saturation, 1), round(trace.std_after, 1)
    (0.8, 0.4, 0.1)
    """

    limit: PerChannel | None = None
    low: PerChannel | None = None
    high: PerChannel | None = None
    step: PerChannel | None = None

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)


class Saturation(NamedTuple):
    """An `Actuator` that suits one loop, with an entry for each of its actuators. A `step` of 0 is none."""

    settings: Actuator
    low: Array
    high: Array
    step: Array

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def applied(self, asked: Array) -> Array:
        return np.clip(quantised(asked, self.step), self.low, self.high)

    def is_at_a_limit(self, applied: Array) -> Array:
        """Tell, for each row, whether any actuator is."""
        return np.asarray(~((applied > self.low) & (applied < self.high)).all(axis=1))


def validated(actuator: Actuator | None, loops: LoopSet) -> Saturation | None:
    if actuator is None:
        return None
    if not isinstance(actuator, Actuator):
        raise refusal(actuator, "give an Actuator, as in Actuator(limit=1.2)")
    if obstacle := why_excess_is_unknown(loops):
        raise InputError(obstacle)
    count = len(loops.feedback.channels.actuators)
    given = {
        key: per_channel(value, count, key, per="actuator").copy()
        for key, value in vars(actuator).items()
        if value is not None
    }
    if not given:
        raise InputError("is empty; give `limit`, or `low` and `high`, or `step`")
    if "limit" in given and given.keys() & {"low", "high"}:
        raise InputError("cannot go with `low` and `high`; give one or the other", "limit")
    for key in given.keys() & {"limit", "step"}:
        if given[key].min() <= 0:
            raise InputError(f"got {given[key].min():g}; give a number above 0", key)
    limit = given.get("limit", np.full(count, math.inf))
    low, high = given.get("low", -limit), given.get("high", limit)
    if not ((low <= 0) & (high >= 0) & (low < high)).all():
        fix = "measure them from the operating point, so that low ≤ 0 ≤ high"
        raise InputError(f"has limits from {low.tolist()} to {high.tolist()}; {fix}")
    step = given.get("step", np.zeros(count))
    if (step > high - low).any():
        problem = "`step` is wider than the whole range between the limits"
        warnings.warn(f"actuator: {problem}; give one count in the input's units, not a number of bits", stacklevel=2)
    settings = Actuator(**{key: value.tolist() for key, value in given.items()})
    return Saturation(settings, low, high, step)


def why_excess_is_unknown(loops: LoopSet) -> str | None:
    """Say why the estimator cannot be told of the actuator's excess e, or return None if it can.

    The estimator learns of e after the step, so e must take a sample to reach what is measured.
    """
    if not isinstance(loop := loops.nominal, FeedbackLoop):
        return "needs a loop from a plant and a controller, since your own M does not say where the actuator is"
    place = np.ix_(loop.channels.sensors + loop.channels.references, loop.channels.actuators)
    if any(plant.D[place].any() for plant in [loop.plant, *(loops.plants.systems if loops.plants else [])]):
        return (
            "needs a plant without feedthrough from the actuators to what is measured; model the sample of delay "
            "that the computation takes, as `delay` on the model and every plant"
        )
    return None


def with_excess(loop: Loop) -> FeedbackLoop:
    """Return a nominal loop with the input e, of which its estimator knows."""
    assert isinstance(loop, FeedbackLoop)
    return replace(loop, has_excess=True, T_hat=None)


def with_quantiser(loops: LoopSet, saturation: Saturation | None) -> LoopSet:
    if saturation is None or not saturation.step.any():
        return loops
    return replace(loops, quantiser=Quantiser(saturation.step))


def excess_loops(loops: LoopSet, quantiser: Quantiser) -> LoopSet:
    """Return the loops that have e in d's place, so that a proof bounds the paths from e."""

    def build() -> LoopSet:
        nominal = replace(with_excess(loops.nominal), source="e", T_hat=quantiser.estimator)
        return replace(loops, nominal=nominal, quantiser=None)

    return kept_with(loops, "excess", build)


def with_excess_input(loops: LoopSet, saturation: Saturation | None) -> LoopSet:
    """Return the loops that are run, which have the input e if the actuator saturates or rounds."""
    return loops if saturation is None else replace(loops, nominal=with_excess(loops.nominal))


def quantised(values: Array, step: Array) -> Array:
    """Round each value to a multiple of its step. A step of 0 leaves it as it is."""
    in_steps = np.divide(values, step, out=np.zeros(len(values)), where=step > 0)
    return np.where(step > 0, np.rint(in_steps) * step, values)
