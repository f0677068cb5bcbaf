"""Say what to measure next: the bands in which doubt about the plant keeps a design from the disturbance."""

import numpy as np

from afdr_core.model.measured import MeasuredError
from afdr_core.support.checks import Array
from afdr_core.support.reprs import bands_in_words
from afdr_core.systems.responses import respond, response_at_hz
from afdr_core.trusted.frequency_bounds import gain_of
from pipeline.plan.plan import Plan
from pipeline.support.display import spaced

_HAMPERS, _ENOUGH = 0.5, 0.25  # a radius over |T̂|: one that costs rejection, and the one to aim for
_WORTH_IT = 0.03  # of the baseline's power
_RECORD, _SEGMENT = 2**16, 2**12  # steps
_MOST_UNITS, _MOST_SCENARIOS = 3, 8


def what_to_measure(plan: Plan) -> list[str]:
    """Return a sentence for each unit and cause, where a better measurement would let the design reject more."""
    if not (units := plan.setup.safety_filter.measured):
        return []
    hz, shares = _predictable_power(plan)
    model = gain_of(response_at_hz(plan.loop.T, hz))
    advice = [own for unit in units if (own := _for_unit(unit, hz, shares, model))]
    return [sentence for own in advice[:_MOST_UNITS] for sentence in own]


def _predictable_power(plan: Plan) -> tuple[Array, Array]:
    """Return frequencies, and the share of the baseline's power at each that is above its flat part."""
    from scipy.signal import welch  # slow to import

    sampler = plan.sampler if plan.steps >= _RECORD else plan.sampler.lengthened(-(-_RECORD // plan.steps))
    records = (next(each.records(sampler.seed, [0], _RECORD))[0] for each in spaced(sampler.scenarios, _MOST_SCENARIOS))
    y = np.hstack([respond(plan.loop.path("d", "y"), each) for each in records])
    hz, density = welch(y, 1 / plan.loop.dt, nperseg=min(len(y), _SEGMENT), axis=0, detrend=False)
    power = density.sum(axis=1) + np.finfo(float).tiny
    flat = 2 * np.exp(np.log(power).mean())  # what no filter can predict, with room for the scatter of the estimate
    return hz, np.maximum(power - flat, 0) / power.sum()


def _for_unit(unit: MeasuredError, hz: Array, shares: Array, model: Array) -> list[str]:
    (is_known, assumed_hz, assumed_error), advice = unit.doubt, []
    is_assumed = np.zeros(len(hz), bool)
    for low, high in assumed_hz:
        is_assumed |= (own := (low <= hz) & (hz <= high))
        if (share := shares[own & (assumed_error > _HAMPERS * model)].sum()) > _WORTH_IT:
            advice.append(
                f"{unit.name} has no data above the noise from {bands_in_words([(low, high)])} Hz, so adaptation stays "
                f"out of that band, which holds {share:.0%} of the disturbance's power. Excite it, and measure again."
            )
    if not is_known.any():
        return advice
    radius = np.interp(hz, unit.hz[is_known], gain_of(unit.radius[is_known]))
    is_noisy = ~is_assumed & (radius > _HAMPERS * model) & (shares > 0.01 * _WORTH_IT)
    if (share := shares[is_noisy].sum()) > _WORTH_IT:
        excess = np.exp(
            np.average(np.log(radius[is_noisy] / (_ENOUGH * model[is_noisy] + 1e-300)), weights=shares[is_noisy])
        )
        advice.append(
            f"On {unit.name}, noise leaves T in doubt from {hz[is_noisy].min():.3g} to {hz[is_noisy].max():.3g} Hz, "
            f"which holds {share:.0%} of the disturbance's power. To reject more of it, excite that band "
            f"{excess:.2g} times as strongly, or record {float(f'{excess**2:.2g}'):,g} times as long."
        )
    return advice
