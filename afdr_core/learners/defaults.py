"""Fill in the settings that have units, from the size of the signals in the nominal loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from afdr_core.checks import Array, InputError
from afdr_core.interconnection import Interconnection
from afdr_core.learners.gradient import NLMS, OGD
from afdr_core.learners.rls import LeastSquares
from afdr_core.systems.state_space import respond

L = TypeVar("L")


def with_defaults(learner: L, loop: Interconnection, parts: Callable[[], list[Array]]) -> L:
    """Return `learner` with every setting given. The mean squares of `parts()` add up to the disturbance's."""

    def estimates() -> list[Array]:
        return [respond(loop.path("d", "w"), part) for part in parts()]

    def regressor_power(taps: int) -> float:
        columns = [loop.T[:, [i]] for i in range(loop.n_r)]
        filtered = [respond(T, w[:, [j]]) for w in estimates() for j in range(loop.n_y) for T in columns]
        return taps * loop.n_y * _mean_square(filtered)

    if isinstance(learner, LeastSquares) and learner.initial_covariance is None:
        return replace(learner, initial_covariance=1 / _mean_square(estimates()))
    if isinstance(learner, OGD) and learner.step_size is None:
        return replace(learner, step_size=0.01 / regressor_power(learner.taps))
    if isinstance(learner, NLMS) and learner.regularisation is None:
        return replace(learner, regularisation=0.1 * regressor_power(learner.taps))
    return learner


def _mean_square(parts: list[Array]) -> float:
    power = float(sum(np.mean(part**2) for part in parts))
    if not 0 < power < np.inf:
        raise InputError(f"sees signals of mean square {power:g} in the nominal loop; check the disturbance")
    return power
