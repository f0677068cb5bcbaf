"""How large an additive Δ it would take to reach a true plant from the model."""

import math
from copy import copy

import numpy as np

from afdr_core.heuristics.poles import Undamped, poles_of
from afdr_core.support.blas import one_thread
from afdr_core.support.memo import kept_with
from afdr_core.systems.frequency import frequency_response
from afdr_core.trusted.norms import row_norms
from afdr_core.trusted.partial_fractions import split
from afdr_core.trusted.state_space import System, balanced, parallel, scaled, state_matrix, static_gain

_SAME = 1e-8


@one_thread()
def additive_distance(model: System, plant: System) -> float:
    """Bound ‖plant - model‖. It is infinite unless they have the same integrators and unstable parts, to rounding."""
    try:
        model_part, model_rest = kept_with(model, "parts", lambda: _by_stability(model))
        plant_part, plant_rest = _by_stability(plant)
    except np.linalg.LinAlgError:
        return math.inf
    points = np.exp(1j * np.geomspace(1e-3, 3, 9)) * 1.001
    theirs, ours = frequency_response(plant_part, points), frequency_response(model_part, points)
    if (np.abs(theirs - ours) > _SAME * np.abs(ours).max(axis=(1, 2), keepdims=True)).any():
        return math.inf
    difference = parallel([plant_rest, scaled(model_rest, -1.0)])
    return float(row_norms(difference, tail_share=1e-5).upper.max())


def _by_stability(system: System) -> tuple[System, System]:
    if not Undamped().holds(poles_of(state_matrix(system))).any():
        return static_gain(np.zeros(system.D.shape), system.dt), copy(system)  # what is kept must not hold its key
    return split(balanced(system), Undamped())
