"""Apply the delays that a model file states. As in MATLAB, those of a discrete model are in samples."""

import reprlib

import numpy as np

from afdr_core import InputError, System, as_system
from afdr_core.support.checks import Array
from afdr_core.trusted.state_space import series, side_by_side


def delayed(system: System, delays: dict[str, Array], may_defer: bool) -> tuple[System, float]:
    """Return the system, and its longest delay in the file's unit.

    A discrete system comes back delayed. A continuous one comes back as it was, and the caller applies the delay
    when it samples the model. `may_defer` is false if the caller cannot do that, as inside a sum or a matrix.
    """
    at_input = _delay(delays, "InputDelay", (1, system.inputs))
    at_output = _delay(delays, "OutputDelay", (system.outputs, 1))
    by_entry = _delay(delays, "IODelay", system.D.shape)
    total = at_input + at_output + by_entry
    if not total.any():
        return system, 0.0
    name = next(name for name, value in delays.items() if value.any())
    if system.dt:
        if (total != total.round()).any() or by_entry.min() != by_entry.max():
            problem = "is not a whole number of samples, or IODelay differs from entry to entry"
            raise InputError(f"{problem}; in MATLAB, save absorbDelay(sys) instead", name)
        before, after = (_delay_lines(samples, system.dt) for samples in (at_input + by_entry.min(), at_output))
        system = series(series(before, system), after)
    elif total.min() != total.max() or not may_defer:
        raise InputError(
            "delays only some paths of a continuous model; in MATLAB, save absorbDelay(c2d(sys, dt)) instead", name
        )
    return system, float(total.max())


def _delay(delays: dict[str, Array], name: str, shape: tuple[int, ...]) -> Array:
    value = delays.get(name, np.zeros(1))
    if value.size not in (1, np.prod(shape)) or value.min() < 0:
        or_several = f", or {np.prod(shape)} of them, one for each channel" if np.prod(shape) > 1 else ""
        raise InputError(f"got {reprlib.repr(value.ravel().tolist())}; give one delay of at least 0{or_several}", name)
    return np.full(shape, value.item()) if value.size == 1 else value.reshape(shape)


def _delay_lines(samples: Array, dt: float) -> System:
    return side_by_side([as_system(1.0, dt, delay=count * dt) for count in samples.ravel()])
