"""Nyquist's test on a measured response: does the controller stabilise this unit?

It stabilises the model. So if the unit has as many unstable poles as the model, its loop is stable exactly when
det(I + GK) / det(I + ĜK) makes no net turn round the origin. Outside its measured band, the unit is taken to be like
the model. This is a check at the measured frequencies, not a proof.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array

STABLE, UNSTABLE, UNDECIDED = "stable", "unstable", "undecided"

# The most that the phase may change from one frequency to the next. More is asked of the verdict that clears a unit.
_STEP_IF_STABLE, _STEP_IF_UNSTABLE = np.radians(90), np.radians(150)
_SHARPEST = 20  # the peak of a resonance that falls between two frequencies, over the change between them
_DECADES_BELOW = 4


class Verdict(NamedTuple):
    """`hz` is where the data say least, if the `inner_loop` is undecided."""

    inner_loop: str
    hz: float = np.nan


@np.errstate(all="ignore")
def inner_loop_verdict(hz: Array, loop_gain: Array, model_loop_gain: Callable[[Array], Array], dt: float) -> Verdict:
    """`loop_gain` is GK at the rising frequencies `hz`. `model_loop_gain` gives ĜK at any."""
    model = model_loop_gain(hz)
    is_finite = np.isfinite(model).all(axis=(1, 2))  # the model may have a pole at a measured frequency
    hz, loop_gain, model = hz[is_finite], loop_gain[is_finite], model[is_finite]
    if not loop_gain.any() or not len(hz):
        return Verdict(STABLE if len(hz) else UNDECIDED)

    # An output of the opposite sign shows below the band too, where it decides the verdict on an integrator.
    alignment = np.sum(loop_gain * model.conj(), axis=2).real
    signs = np.where((alignment[0] < 0) & (np.median(alignment, axis=0) < 0), -1, 1)[:, None]
    below = model_loop_gain(hz[0] * np.logspace(-_DECADES_BELOW, 0, 50 * _DECADES_BELOW))
    start = np.unwrap(np.angle(_return_difference(signs * below) / _return_difference(below)))
    start -= np.pi * np.round(start[0] / np.pi)

    own = _return_difference(loop_gain)
    ratio = own / _return_difference(model)
    first = _return_difference(signs * model[:1]) / _return_difference(model[:1])
    last = np.sign(ratio[-1:].real) if hz[-1] * dt > 0.49 else np.ones(1)  # it is real at the Nyquist frequency
    steps = _phase_steps(np.r_[first, ratio, last])
    half_turns = np.round((start[-1] + steps.sum()) / np.pi)

    largest_steps = np.maximum(np.abs(steps), np.pad(np.abs(_phase_steps(own)), 1))
    if half_turns < 0 and largest_steps.max() < _STEP_IF_UNSTABLE:
        return Verdict(UNSTABLE)
    doubts = np.maximum(largest_steps / _STEP_IF_STABLE, np.pad(_hidden_resonances(hz, loop_gain), 1))
    if half_turns == 0 and doubts.max() < 1:
        return Verdict(STABLE)
    return Verdict(UNDECIDED, hz=float(hz[min(doubts.argmax(), len(hz) - 1)]))


def _return_difference(loop_gain: Array) -> Array:
    return np.linalg.det(np.eye(loop_gain.shape[1]) + loop_gain)


def _phase_steps(values: Array) -> Array:
    return np.angle(values[1:] / values[:-1])


def _hidden_resonances(hz: Array, loop_gain: Array) -> Array:
    """Estimate how far GK may stray between two frequencies, over its distance from -1.

    A resonance is a circle through the origin. If GK turns by θ over a chord, the diameter is that chord over sin θ.
    The rest of the loop adds to θ, by up to a radian or so for each relative step in frequency.
    """
    before, after = loop_gain[:-1], loop_gain[1:]
    gains = np.linalg.norm(loop_gain, axis=(1, 2))
    cosine = np.sum(before * after.conj(), axis=(1, 2)).real / (gains[:-1] * gains[1:])
    sine = np.fmax(np.sqrt(1 - cosine**2) - np.diff(np.log(hz)), 1 / _SHARPEST)
    diameter = np.linalg.norm(after - before, axis=(1, 2)) / sine
    distance = np.linalg.svd(np.eye(loop_gain.shape[1]) + loop_gain, compute_uv=False)[:, -1]
    return np.where(cosine < 0, diameter / np.minimum(distance[:-1], distance[1:]), 0)
