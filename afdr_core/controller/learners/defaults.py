"""Fill in the settings that have units, from the size of the signals in the nominal loop."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from afdr_core.controller.learners.gradient import NLMS, OGD
from afdr_core.controller.learners.rls import LeastSquares
from afdr_core.model.interconnection import Interconnection
from afdr_core.support.checks import Array, InputError
from afdr_core.support.phases import phase
from afdr_core.systems.response import respond

L = TypeVar("L")


def with_defaults(learner: L, loop: Interconnection, parts: Callable[[], Iterable[Array]]) -> L:
    """Return `learner` with every setting given. The mean squares of `parts()` add up to the disturbance's."""

    def estimates() -> Iterator[Array]:
        d_to_w = loop.path("d", "w")
        return (respond(d_to_w, part) for part in parts())

    def regressor_power(taps: int) -> float:
        columns = [loop.T[:, [i]] for i in range(loop.n_r)]
        channels = (channel[:, None] for w in estimates() for channel in w.T if channel.any())
        return taps * loop.n_y * _mean_square(respond(T, channel) for channel in channels for T in columns)

    if isinstance(learner, LeastSquares) and learner.initial_covariance is None:
        return replace(learner, initial_covariance=1 / _mean_square(estimates()))
    if isinstance(learner, OGD) and learner.step_size is None:
        return replace(learner, step_size=0.01 / regressor_power(learner.taps))
    if isinstance(learner, NLMS) and learner.regularisation is None:
        return replace(learner, regularisation=0.1 * regressor_power(learner.taps))
    return learner


@phase("Choosing the learner's defaults")
def _mean_square(parts: Iterable[Array]) -> float:
    power = float(sum(np.mean(np.square(part, out=part)) for part in parts))
    if not 0 < power < np.inf:
        raise InputError(f"sees signals of mean square {power:g} in the nominal loop; check the disturbance")
    return power
