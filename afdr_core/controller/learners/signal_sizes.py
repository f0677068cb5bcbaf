"""How large the signals are in the nominal loop. The defaults of settings that have units follow from that."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from afdr_core.model.interconnection import Interconnection
from afdr_core.support.checks import Array, InputError
from afdr_core.support.phases import phase
from afdr_core.systems.response import respond


@dataclass(frozen=True)
class SignalSizes:
    """The mean squares of `parts()` add up to the disturbance's. Nothing is computed until it is asked for."""

    loop: Interconnection
    parts: Callable[[], Iterable[Array]]

    def estimate_power(self) -> float:
        """Return the mean square of ŵ."""
        return _mean_square(self._estimates())

    def regressor_power(self, taps: int) -> float:
        """Return the mean of ‖Φ‖² (Frobenius)."""
        return taps * self.loop.n_y * _mean_square(self._regressors())

    def _estimates(self) -> Iterator[Array]:
        d_to_w = self.loop.path("d", "w")
        for part in self.parts():
            yield respond(d_to_w, part)

    def _regressors(self) -> Iterator[Array]:
        columns_of_T = [self.loop.T[:, [i]] for i in range(self.loop.n_r)]
        for estimate in self._estimates():
            for channel in filter(np.any, estimate.T):
                yield from (respond(column, channel[:, None]) for column in columns_of_T)


@phase("Choosing the learner's defaults")
def _mean_square(parts: Iterable[Array]) -> float:
    power = float(sum(np.mean(np.square(part, out=part)) for part in parts))
    if not 0 < power < np.inf:
        raise InputError(f"sees signals of mean square {power:g} in the nominal loop; check the disturbance")
    return power
