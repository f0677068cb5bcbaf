"""The statistics of a run, kept as it goes."""

import math
from typing import NamedTuple

from afdr_core.simulation.kernel.vectors import add_dot, fill
from afdr_core.support.jit.arrays import Block
from afdr_core.support.jit.compilation import inlined
from afdr_core.support.jit.lanes import Lanes, Mask, fma, larger, where


class Spread(NamedTuple):
    """The running mean and sum of squares of each channel of a signal, by Welford's rule."""

    mean: Block
    squares: Block


class Tally(NamedTuple):
    """Running statistics. The spreads are over the current window."""

    y: Spread
    settled: Spread  # of y, over the window's later half
    z: Spread
    z_settled: Spread
    effort: Spread  # of the plant's input
    running: Block  # (1,): the running energy of y
    totals: Block  # indexed as below


VARIANCE_BEFORE, VARIANCE_AFTER, PEAK, DIVERGED_STEP, CLIPPED_STEPS = range(5)
VARIANCE_OF_EFFORT, PEAK_OF_EFFORT, ENERGY, VARIANCE_SETTLED = range(5, 9)
VARIANCE_OF_Z, VARIANCE_OF_Z_SETTLED, STEPS_AT_A_LIMIT, HAD_EXCESS, AMPLIFICATION = range(9, 14)
FIRST_METER = 14


@inlined
def start_window(tally: Tally) -> None:
    fill(tally.y.mean, 0.0)
    fill(tally.y.squares, 0.0)
    fill(tally.z.mean, 0.0)
    fill(tally.z.squares, 0.0)
    fill(tally.effort.mean, 0.0)
    fill(tally.effort.squares, 0.0)
    tally.totals[PEAK_OF_EFFORT] = 0.0
    tally.totals[STEPS_AT_A_LIMIT] = 0.0


@inlined
def count(tally: Tally, y: Block, z: Block, effort: Block, k: int, weight: float, threshold: Lanes) -> None:
    """Take in step k, which has `weight` in the means. A diverged lane runs on, but its peaks and verdict stand."""
    totals, peak = tally.totals, _accumulate(tally.y, y, weight)
    _accumulate(tally.z, z, weight)
    alive = totals[DIVERGED_STEP] < 0.0
    totals[PEAK] = where(alive, larger(peak, totals[PEAK]), totals[PEAK])
    peak_of_effort = larger(_accumulate(tally.effort, effort, weight), totals[PEAK_OF_EFFORT])
    totals[PEAK_OF_EFFORT] = where(alive, peak_of_effort, totals[PEAK_OF_EFFORT])
    totals[ENERGY] = where(alive, add_dot(totals[ENERGY], y, y, 0), totals[ENERGY])
    totals[DIVERGED_STEP] = where(alive & (peak > threshold), k, totals[DIVERGED_STEP])


@inlined
def count_settled(tally: Tally, y: Block, z: Block, steps_past_halfway: int) -> None:
    if steps_past_halfway >= 0:
        _accumulate(tally.settled, y, 1.0 / (steps_past_halfway + 1))
        _accumulate(tally.z_settled, z, 1.0 / (steps_past_halfway + 1))


@inlined
def running_energy(tally: Tally, y: Block, fading: float) -> Lanes:
    """Take in a step, and return Σ ρᵏ⁻ʲ|yⱼ|²."""
    tally.running[0] = add_dot(fading * tally.running[0], y, y, 0)
    return tally.running[0]


@inlined
def count_amplification(tally: Tally, ratio: Lanes, alive: Mask) -> None:
    """Keep the largest ratio of the running energy to the baseline's. NaN, as from 0/0, does not count."""
    most = tally.totals[AMPLIFICATION]
    tally.totals[AMPLIFICATION] = where(alive & (ratio > most), ratio, most)


@inlined
def count_excess(tally: Tally, e: Block, at_a_limit: Lanes, alive: Mask) -> None:
    tally.totals[STEPS_AT_A_LIMIT] += where(alive, at_a_limit, 0.0)
    for i in range(len(e)):
        level = where(alive & (e[i] != 0.0), 1.0 + at_a_limit, 0.0)
        tally.totals[HAD_EXCESS] = larger(level, tally.totals[HAD_EXCESS])


@inlined
def _accumulate(spread: Spread, signal: Block, weight: float) -> Lanes:
    """Return the signal's largest entry, where NaN counts as infinite."""
    mean, squares = spread
    peak = 0.0
    for o in range(len(signal)):
        peak = larger(where(signal[o] == signal[o], abs(signal[o]), math.inf), peak)
        deviation = signal[o] - mean[o]
        mean[o] = fma(deviation, weight, mean[o])
        squares[o] = fma(deviation, signal[o] - mean[o], squares[o])
    return peak


@inlined
def variance(spread: Spread, steps: int) -> Lanes:
    """Return the mean over the channels, or NaN if there are none."""
    total = 0.0
    for o in range(len(spread.squares)):
        total += spread.squares[o]
    return total / (len(spread.squares) * steps)
