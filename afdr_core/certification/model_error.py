"""How far the true plants are from the model. No β* rests on this file.

The error T - T̂ is sampled against frequency, to design a weight on and to plot. In feedforward it is F - F̂, of the
path from r to the references. `covering_delta` gives the plants' own error as one number, to compare with δ.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from afdr_core.certification.many_plants import over_plants
from afdr_core.certification.tolerance_box import largest_error
from afdr_core.heuristics.poles import Undamped, poles_of
from afdr_core.model.jitter import jitter_loops, scaled_aliased_gain
from afdr_core.model.measured import MeasuredError, model_to_s
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array
from afdr_core.support.memo import kept_with
from afdr_core.support.phases import phase
from afdr_core.systems.responses import frequency_response, is_zero, response_on_grid
from afdr_core.trusted.balls import UPWARD
from afdr_core.trusted.energy_certificate import gain_with_delta, spectral_bound
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.norms import row_norms
from afdr_core.trusted.partial_fractions import split
from afdr_core.trusted.short_responses import SMALL, short_responses
from afdr_core.trusted.state_space import System, balanced, parallel, scaled, state_matrix, static_gain

# ---- The error against frequency ----

ALL_COMMANDS = slice(None)
_POINTS, _POINTS_PER_BAND = 1000, 5
_NEGLIGIBLE = 0.04  # of the model's gain: an error that is under the automatic weight's floor
_DECADES = 3, 6  # below the Nyquist frequency: the least, and the most if the loop is that slow


class Curve(NamedTuple):
    """Gains at rising frequencies, in radians a sample."""

    angles: Array
    gains: Array


class Covered(NamedTuple):
    delta: float
    error: Curve


def each_command(loop: Loop) -> list[slice]:
    return [slice(i, i + 1) for i in range(loop.n_r)]


def model_gain(loop: Loop, commands: slice = ALL_COMMANDS) -> Curve:
    """Return the gain of `compared_model`, evenly in log frequency. Here and below, `commands` picks the columns."""
    angles = _logarithmic_grid(loop)
    return Curve(angles, gain_of(response_on_grid(compared_model(loop), np.exp(1j * angles))[:, :, commands]))


def compared_model(loop: Loop) -> System:
    """Return the model that the error is of: T̂, F̂ or both. Where r does not reach the references, T̂ gives the scale."""
    return loop.T if is_zero(model := model_to_s(loop)) else model


def measured_curve(measured: MeasuredError, dt: float, commands: slice = ALL_COMMANDS) -> Curve:
    """Return the error that a weight must cover: each line's with its radius, and the one that is assumed elsewhere."""
    doubt, assumed = measured.doubt, measured.assumed_lines()
    gains = gain_of(measured.error[:, :, commands]) + gain_of(measured.radius[:, :, commands])
    hz, gains = (
        np.r_[measured.hz[doubt.is_known], assumed],
        np.r_[gains[doubt.is_known], assumed * 0 + doubt.assumed_error],
    )
    order = np.argsort(hz, kind="stable")
    return Curve(2 * math.pi * dt * hz[order], gains[order])


def jitter_curve(loops: LoopSet, error: Curve, commands: slice = ALL_COMMANDS) -> Curve:
    """Return about the gain from r to s by way of the jitter, on a plant with this `error`."""
    assert loops.jitter
    loop, points = jitter_loops(loops).nominal, np.exp(1j * error.angles)
    response, c = response_on_grid(loop.M, points), scaled_aliased_gain(loops)

    def peak(target: str, source: str) -> float:
        return float(gain_of(response[:, loop.at(target), loop.at(source)]).max())

    a, b = (gain_of(response[:, loop.at(change), loop.at("r")][:, :, commands]) for change in "ab")
    a = a + np.abs(points - 1) * error.gains + c * b
    eta = loops.jitter.share
    by_readings = a * eta * peak("s", "n") / max(1 - eta * peak("a", "n"), 0.1)
    by_commands = b * eta * (peak("s", "m") + c * peak("s", "n")) / max(1 - eta * peak("b", "m"), 0.1)
    return Curve(error.angles, by_readings + by_commands)


def largest_covered(loops: LoopSet, deltas: Sequence[float], commands: slice = ALL_COMMANDS) -> Covered:
    """Return the largest of `deltas` that passes the inner test, or else 0, and the bound on σ̄(T - T̂) there.

    The bound is the largest over the plants, or over a whole box. Unstable loops are left out.
    """
    levels = sorted({0.0, *deltas})
    angles = angles_for(loops.nominal)
    if loops.whole_box is not None and (covered := _covered_over_box(loops, levels, angles, commands)):
        return covered
    work = partial(_largest_bounds, deltas=levels, commands=commands)
    largest = over_plants(work, loops, "Finding each plant's error").max(axis=0)
    level = np.flatnonzero(np.isfinite(largest).all(axis=1)).max()
    return Covered(delta=levels[level], error=Curve(angles, largest[level]))


def angles_for(loop: Loop) -> Array:
    """Return a grid in radians a sample, which is fine on both a logarithmic and a linear scale."""
    return kept_with(loop, "angles", lambda: np.union1d(_logarithmic_grid(loop), np.linspace(0, math.pi, _POINTS // 2)))


def _largest_bounds(loops: LoopSet, block: range, deltas: list[float], commands: slice) -> Array:
    """Return the largest over some of the plants, as (1, deltas, angles)."""
    angles = angles_for(loops.nominal)
    largest = np.zeros((len(deltas), len(angles)))
    for loop in (loops[index] for index in block):
        poles = poles_of(state_matrix(loop.inner))
        if np.abs(poles).max(initial=0) >= 1 or (len(poles) < loop.inner.states and not loop.is_internally_stable()):
            continue
        # A narrow resonance is evaluated at its own frequency, and counts for the point below it.
        own = np.abs(np.angle(poles))
        bounds = _bounds(loop, np.r_[angles, own], deltas, commands)
        places = np.r_[np.arange(len(angles)), np.searchsorted(angles, own, side="right") - 1]
        np.maximum.at(largest.T, places, bounds.T)
    return largest[None]


def _covered_over_box(loops: LoopSet, deltas: list[float], angles: Array, commands: slice) -> Covered | None:
    edges = np.union1d(angles[::_POINTS_PER_BAND], [math.pi])
    floor = _NEGLIGIBLE * np.quantile(model_gain(loops.nominal, commands).gains, 0.75)
    for delta in reversed(deltas):
        if (largest := largest_error(loops, delta, commands, edges.tolist(), floor)) is not None:
            return Covered(delta, Curve(angles, largest[np.searchsorted(edges[:-1], angles, side="right") - 1]))
    return None


def _bounds(loop: Loop, angles: Array, deltas: list[float], commands: slice) -> Array:
    gains = dict.fromkeys(("uq", "sq"), np.zeros(len(angles)))
    for source in "qr" if any(deltas) else "r":
        response = response_on_grid(loop.M[: loop.at("s").stop, loop.at(source)], np.exp(1j * angles))
        columns = commands if source == "r" else slice(None)
        gains |= {target + source: gain_of(response[:, loop.at(target), columns]) for target in "us"}
    return np.array([gain_with_delta(gains, "sr", spectral_bound(loop.n_q, delta)) for delta in deltas])


def _logarithmic_grid(loop: Loop) -> Array:
    slowest = np.abs(poles_of(state_matrix(loop.T)) - 1).min(initial=1)
    decades = np.clip(math.ceil(math.log10(math.pi / slowest)), *_DECADES)
    return np.geomspace(math.pi / 10.0**decades, math.pi, _POINTS)


# ---- The additive Δ that would cover the true plants ----

_SAME, _TAIL_SHARE = 1e-8, 1e-5
_COMPARED_AT = np.exp(1j * np.geomspace(1e-3, 3, 9)) * 1.001  # at which the undamped parts are compared


@one_thread()
def covering_delta(model: System, plants: Sequence[System]) -> float:
    """Bound the largest ‖plant - model‖.

    It is infinite unless all have the same integrators and unstable parts, to rounding.
    """
    largest = 0.0
    with phase("Comparing the plants with the model") as comparing:
        try:
            undamped, stable = _by_stability(model)
            expected, negated = frequency_response(undamped, _COMPARED_AT), scaled(stable, -1.0)
            tolerance = _SAME * np.abs(expected).max(axis=(1, 2), keepdims=True)
            for index, (undamped, stable) in enumerate(map(_by_stability, plants)):
                if (np.abs(frequency_response(undamped, _COMPARED_AT) - expected) > tolerance).any():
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
