"""How large an additive Δ it would take to reach the true plants from the model."""

import math
from collections.abc import Sequence

import numpy as np

from afdr_core.heuristics.poles import Undamped, poles_of
from afdr_core.support.blas import one_thread
from afdr_core.support.phases import phase
from afdr_core.systems.frequency import frequency_response
from afdr_core.trusted.balls import UPWARD
from afdr_core.trusted.norms import row_norms
from afdr_core.trusted.partial_fractions import split
from afdr_core.trusted.short_responses import SMALL, short_responses
from afdr_core.trusted.state_space import System, balanced, parallel, scaled, state_matrix, static_gain

_SAME, _TAIL_SHARE = 1e-8, 1e-5
_POINTS = np.exp(1j * np.geomspace(1e-3, 3, 9)) * 1.001  # at which the undamped parts are compared


@one_thread()
def covering_delta(model: System, plants: Sequence[System]) -> float:
    """Bound the largest ‖plant - model‖.

    It is infinite unless all have the same integrators and unstable parts, to rounding.
    """
    largest = 0.0
    with phase("Comparing the plants with the model") as comparing:
        try:
            undamped, stable = _by_stability(model)
            expected, negated = frequency_response(undamped, _POINTS), scaled(stable, -1.0)
            tolerance = _SAME * np.abs(expected).max(axis=(1, 2), keepdims=True)
            for index, (undamped, stable) in enumerate(map(_by_stability, plants)):
                if (np.abs(frequency_response(undamped, _POINTS) - expected) > tolerance).any():
                    return math.inf
                largest, comparing.done = max(largest, _norm(parallel([stable, negated]))), index / len(plants)
        except np.linalg.LinAlgError:
            return math.inf
    return largest


def _by_stability(system: System) -> tuple[System, System]:
    if not Undamped().holds(poles_of(state_matrix(system))).any():
        return static_gain(np.zeros(system.D.shape), system.dt), system
    return split(balanced(system), Undamped())


def _norm(system: System) -> float:
    if system.states <= SMALL and (found := short_responses(system, _SAME)) is not None:
        response = found.from_inputs(slice(None))
        sums = np.abs(response.values).sum(axis=(1, 2))
        if response.error.max() <= _TAIL_SHARE * sums.max():
            return float((sums + response.error).max() * UPWARD)
    return float(row_norms(system, _TAIL_SHARE).upper.max())
