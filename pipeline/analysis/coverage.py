"""The filter's weight, the model error that it covers, and the disturbance that it must let the loop reject."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from afdr_core import Disturbance, System
from afdr_core.certification.model_error import compared_model
from afdr_core.model.disturbance import frequencies_of
from afdr_core.support.checks import Array
from afdr_core.systems.responses import response_at_hz
from afdr_core.trusted.frequency_bounds import gain_of
from pipeline.analysis.example_runs import Spectrum, spectrum_of
from pipeline.plan.plan import Plan
from pipeline.support.display import spaced

_LONGEST_RECORD = 2**18  # steps
_PROMINENCE = 100  # of a tone in a recording, in power over its surroundings
_MOST_RECORDED_TONES, _MOST_SCENARIOS = 12, 4


class Gains(NamedTuple):
    """Largest singular values, of the columns of some commands."""

    weight: Array
    T_hat: Array
    error: Array  # the bound on T - T̂, over all true plants and every Δ within `Coverage.delta`


@dataclass(frozen=True, eq=False, kw_only=True)
class Coverage:
    hz: Array
    gains: list[Gains]  # for each command, unless they share a SISO weight
    delta: float
    measured_hz: Array
    measured_error: Array
    disturbance: Spectrum
    tones: Array  # in Hz
    hard_tones: Array | None  # those at which the error exceeds T̂, for every command; None if the error is not T's


def coverage(plan: Plan, measured: dict[str, Any] | None) -> Coverage | None:
    """Return the curves at the largest δ that can be covered. `measured` is the manifest's entry of that name."""
    loop, safety_filter = plan.proved_loops.nominal, plan.setup.safety_filter
    if not (covered := safety_filter.covered_errors(plan.loops, plan.grid.deltas)):
        return None
    delta, (angles, _) = covered[0][1]
    hz, tones = angles[1:] / (2 * math.pi * loop.dt), _tones(plan)
    measured_hz, measured_error = (np.array((measured or {}).get(name, [])) for name in ("hz", "error"))

    def gain(system: System, at_hz: Array, commands: slice = slice(None)) -> Array:
        return gain_of(response_at_hz(system, at_hz)[:, :, commands])

    gains, is_hard, model = [], np.ones(len(tones), dtype=bool), compared_model(loop)
    for commands, (_, error) in covered:
        gains.append(Gains(gain(safety_filter.weight, hz, commands), gain(model, hz, commands), error.gains[1:]))
        is_hard &= np.interp(tones, hz, error.gains[1:]) > gain(loop.T, tones, commands)
    if len(measured_hz):
        is_hard |= np.interp(tones, measured_hz, measured_error, left=0, right=0) > gain(loop.T, tones)
    scenarios = spaced(plan.sampler.scenarios, _MOST_SCENARIOS)
    record = np.hstack([next(each.records(plan.sampler.seed, [0], _LONGEST_RECORD))[0] for each in scenarios])
    return Coverage(
        hz=hz,
        gains=gains,
        delta=delta,
        measured_hz=measured_hz,
        measured_error=measured_error,
        disturbance=spectrum_of(record, loop.dt),
        tones=tones,
        hard_tones=tones[is_hard] if loop.structure == "feedback" else None,
    )


def _tones(plan: Plan) -> Array:
    scenarios = spaced(plan.sampler.disturbances, _MOST_SCENARIOS)
    return np.unique(np.concatenate([_tones_of(each, plan.loop.dt) for each in scenarios]))


def _tones_of(disturbance: Disturbance, dt: float) -> Array:
    """Return the tones that it states, as they alias, and those that stand out in its recording."""
    terms = [*disturbance.tones, *disturbance.frequency_steps]
    stated = np.ravel([frequencies_of(term) for term in terms]) / (2 * math.pi)
    tones = np.abs(stated - np.round(stated * dt) / dt)
    if disturbance.recording is not None:
        from scipy.signal import find_peaks  # slow to import

        hz, density = spectrum_of(np.asarray(disturbance.recording)[:_LONGEST_RECORD], dt)
        level = np.log(density.sum(axis=1) + 1e-6 * density.max() + np.finfo(float).tiny)
        peaks = find_peaks(level, prominence=math.log(_PROMINENCE))[0]
        tones = np.r_[tones, hz[peaks[np.argsort(-level[peaks])[:_MOST_RECORDED_TONES]]]]
    return np.unique(tones[tones > 0])
