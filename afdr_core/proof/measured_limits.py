"""The energy filter's test, on the lines of a measured response."""

import numpy as np

from afdr_core.model.measured import MeasuredError
from afdr_core.model.nyquist import UNSTABLE
from afdr_core.proof.certificate import MeasuredLimit, inverse_below
from afdr_core.systems.balls import UPWARD
from afdr_core.systems.frequency import gain_of, response_on_grid
from afdr_core.systems.state_space import System, inverse


def measured_limit(measured: MeasuredError, weight: System) -> MeasuredLimit:
    """Return 1 / σ̄((T - T̂)W⁻¹) at the line where that is least, or 0 for a unit that is unstable."""
    undone = response_on_grid(inverse(weight), np.exp(2j * np.pi * weight.dt * measured.hz))
    gains = gain_of(measured.error * undone if weight.inputs == 1 else measured.error @ undone)
    return MeasuredLimit(
        name=measured.name,
        beta_limit=0.0 if measured.inner_loop == UNSTABLE else float(inverse_below(gains.max() * UPWARD)),
        worst_hz=float(measured.hz[gains.argmax()]),
        unchecked_hz=measured.unchecked_hz,
        inner_loop=measured.inner_loop,
    )
