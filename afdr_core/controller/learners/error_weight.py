"""The filter through which a learner sees the output that it minimises."""

import functools
import math
from typing import Any, Literal, TypeAlias

import numpy as np

from afdr_core.support.checks import InputError, under
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.responses import frequency_response, is_zero
from afdr_core.systems.stability import check_stable
from afdr_core.trusted.state_space import System, scaled, series

ErrorWeight: TypeAlias = SystemLike | Literal["a"] | None

# The poles of A-weighting in Hz, from IEC 61672-1. Each of the first four comes with a zero at 0 Hz.
_HIGH_PASS, _LOW_PASS = (20.598997, 20.598997, 107.65265, 737.86223), (12194.217, 12194.217)
_REFERENCE_HZ = 1000.0


def checked_error_weight(given: Any, dt: float) -> System:
    with under("error_weight"):
        if isinstance(given, str):
            if given.lower() != "a":
                raise InputError(f"got {given!r}; give a, for A-weighting, or a stable system")
            return a_weighting(dt)
        weight = as_system(given, dt)
        if weight.D.shape != (1, 1) or is_zero(weight):
            raise InputError("must be a SISO system other than 0. It weights every sensor alike")
        check_stable(weight, "the weight", "move its poles inside the unit circle")
    return weight


@functools.cache
def a_weighting(dt: float) -> System:
    """Return it by the matched z-transform. Tustin's rule would put false zeros at the Nyquist frequency."""

    def gain(hz: float) -> float:
        return hz ** len(_HIGH_PASS) / math.prod(math.hypot(hz, pole) for pole in _HIGH_PASS + _LOW_PASS)

    def first_order(pole: float, residue: float, direct: float) -> System:
        return System(np.array(pole), np.ones(1), np.array(residue), np.array(direct), dt)

    high, low = (np.exp(-math.tau * dt * np.array(poles)).tolist() for poles in (_HIGH_PASS, _LOW_PASS))
    sections = [first_order(pole, pole - 1, 1) for pole in high]
    sections += [first_order(pole, pole * (1 - pole), 1 - pole) for pole in low if pole > 0.01]
    whole, hz = functools.reduce(series, sections), min(_REFERENCE_HZ, 0.15 / dt)
    own = abs(frequency_response(whole, np.exp([1j * math.tau * dt * hz])).item())
    return scaled(whole, gain(hz) / gain(_REFERENCE_HZ) / own)
