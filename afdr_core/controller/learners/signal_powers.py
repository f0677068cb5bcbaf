"""The mean squares of the signals in the nominal loop. The defaults of settings that have units follow from them."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from afdr_core.controller.basis import Basis, DelayLine
from afdr_core.controller.filters.safety_filter import SafetyFilter
from afdr_core.support.checks import Array, InputError
from afdr_core.support.phases import phase
from afdr_core.systems.responses import respond
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import System, on_each_channel, series


@dataclass(frozen=True)
class SignalPowers:
    """The mean squares of `parts()` add up to the disturbance's. Nothing is computed until it is asked for."""

    loop: Loop
    safety_filter: SafetyFilter
    parts: Callable[[], Iterable[Array]]
    rotations: Callable[[], Iterable[Array]] = tuple  # the shaft's angle in each scenario
    error_weight: System | None = None  # through which the learner sees ŵ and T̂

    def estimate_power(self) -> float:
        """Return the mean square of ŵ, which sets P₀.

        Θ has units if its input is a reference sensor, or if r enters at the plant's input. P₀ then goes by s filtered
        by T̂, which has the units of y. The second case does so only with a weight, which frees β of those units too.
        """
        if self.loop.n_x or (self.safety_filter.is_weighted and self.loop.injection != "reference"):
            return self.regressor_power(Basis(DelayLine(1)), effort=0) / (self.loop.n_r * self.loop.n_s)
        return _mean_square(self._estimates(self.error_weight))

    def regressor_power(self, basis: Basis, effort: float) -> float:
        """Return the mean of ‖Φ‖² (Frobenius), with the rows that `effort` adds."""
        power = self._oscillator_power(basis) if basis.orders else 0.0
        if taps := basis.line.taps:
            power += taps * self.loop.n_y * _mean_square(self._passed_through(self.loop.T, self.error_weight))
        return power * (1 + (effort / self.even_effort()) ** 2) if effort else power

    def even_effort(self) -> float:
        """Return the `effort` at which a command costs as much as its effect on the output."""
        T, W = self.loop.T, on_each_channel(self.safety_filter.weight, self.loop.n_r)
        effect = T.outputs * _mean_square(self._passed_through(T, self.error_weight))
        return math.sqrt(effect / (W.outputs * _mean_square(self._passed_through(W, None))))

    def _oscillator_power(self, basis: Basis) -> float:
        T, angles = self.loop.T, list(self.rotations())
        T = T if self.error_weight is None else series(T, on_each_channel(self.error_weight, T.outputs))
        columns = [T[:, [i]] for i in range(T.inputs)]
        signals = (each[:, None] for turns in angles for each in basis.oscillators(turns).T)
        return T.outputs * _mean_square(respond(column, each) for each in signals for column in columns) / len(angles)

    def _estimates(self, weight: System | None) -> Iterator[Array]:
        d_to_s = self.loop.path("d", "s")
        d_to_s = d_to_s if weight is None else series(d_to_s, on_each_channel(weight, self.loop.n_s))
        for part in self.parts():
            yield respond(d_to_s, part)

    def _passed_through(self, system: System, weight: System | None) -> Iterator[Array]:
        """Yield each channel of s, as it comes out when it enters each input of `system`."""
        columns = [system[:, [i]] for i in range(system.inputs)]
        for estimate in self._estimates(weight):
            for channel in filter(np.any, estimate.T):
                yield from (respond(column, channel[:, None]) for column in columns)


@phase("Choosing the learner's defaults")
def _mean_square(parts: Iterable[Array]) -> float:
    power = float(sum(np.mean(np.square(part, out=part)) for part in parts))
    if not 0 < power < np.inf:
        raise InputError(
            f"the signals that the learner sees in the nominal loop have a mean square of {power:g}, so its "
            "defaults cannot be scaled to them; check the amplitude of the disturbance, and that it reaches the output"
        )
    return power
