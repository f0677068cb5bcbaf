"""Shape a learner's error weight, so that the output meets the requirements on its bands.

Each band gets a shelf with |E|² = 1 + (g² - 1)|B|², where B is that band's Butterworth filter. To minimise y through it
adds g² - 1 times the band's power to the cost, so g plays the part of the requirement's Lagrange multiplier.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from afdr_core import Learner, System
from afdr_core.controller.learners.rule import rule_of
from afdr_core.simulation.meters import Meter
from afdr_core.support.checks import Array
from afdr_core.trusted.state_space import series

_ORDER = 4
_MOST_DB, _LONGEST_STEP_DB, _CLOSE_DB = 70, 10, 0.15
_ROUNDS = 14
_TIE = 1.01


class Shaper:
    """Holds the gain of each band's shelf in dB, which one call of `shaped` hands on to the next."""

    def __init__(self, meters: Sequence[Meter], learner: Learner, dt: float) -> None:
        self._meters, self._own = meters, rule_of(learner).error_weight(dt)
        self.bands = [index for index, each in enumerate(meters) if each.edges and each.signal != "u"]
        self._gains_db = np.zeros(len(self.bands))

    def shaped(self, learner: Any, judge: Callable[[Learner], tuple[float, Array]]) -> Learner:
        """Return the best learner that is found. `judge` gives one's cost, and how far in dB it misses each limit.

        A gain rises while its band misses, and falls while it has room. Its step is halved each time that it turns.
        """
        best, gains = (judge(learner)[0], learner, self._gains_db), self._gains_db
        rates, last = np.full(len(gains), 2.0), np.zeros(len(gains))
        for _ in range(_ROUNDS):
            cost, misses = judge(tried := self._with(learner, gains))
            best = min(best, (cost, tried, gains), key=lambda each: each[0])
            misses = np.nan_to_num(misses[self.bands])
            rates, last = rates * np.where(misses * last < 0, 0.5, np.where(misses * last > 0, 1.3, 1)), misses
            moved = np.clip(gains + np.clip(rates * misses, -_LONGEST_STEP_DB, _LONGEST_STEP_DB), 0, _MOST_DB).round(1)
            if np.abs(moved - gains).max() < _CLOSE_DB:
                break
            gains = moved
        if best[2].any() and (cost := judge(plain := self._with(learner, 0 * gains))[0]) <= _TIE * best[0]:
            best = cost, plain, 0 * gains  # a weight costs time on the device
        _, learner, self._gains_db = best
        return learner

    def _with(self, learner: Any, gains_db: Array) -> Learner:
        raised = [(band, db) for band, db in zip(self.bands, gains_db, strict=True) if db]
        shelves = [shelf(self._meters[band], 10 ** (db / 20)) for band, db in raised]
        parts = shelves if self._own is None else [self._own, *shelves]
        return replace(learner, error_weight=functools.reduce(series, parts) if gains_db.any() else self._own)


def shelf(meter: Meter, gain: float) -> System:
    """Return a minimum-phase filter whose gain is `gain` in the meter's band, and 1 far from it."""
    from scipy import signal  # slow to import

    _, poles, _ = signal.buttap(_ORDER)
    prototype, edges = (poles * gain ** (1 / _ORDER), poles, 1), 2 * np.tan(np.pi * meter.dt * np.array(meter.edges))
    if len(edges) == 2:
        analogue = signal.lp2bp_zpk(*prototype, np.sqrt(edges.prod()), np.ptp(edges))
    else:
        analogue = (signal.lp2hp_zpk if meter.band_hz[0] else signal.lp2lp_zpk)(*prototype, edges[0])
    zeros, poles, scale = signal.bilinear_zpk(*analogue, fs=1)
    zeros, poles = (sorted(each[each.imag > 0], key=np.angle) for each in (zeros, poles))
    scales = np.r_[scale, np.ones(len(poles) - 1)]
    return functools.reduce(series, (_section(*each, meter.dt) for each in zip(zeros, poles, scales, strict=True)))


def _section(zero: complex, pole: complex, scale: float, dt: float) -> System:
    """Return a pair of zeros over a pair of poles, in the coupled form, which stays accurate near z = 1."""
    residue = (pole - zero) * (pole - zero.conjugate()) / (2j * pole.imag)
    A = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
    return System(
        A, np.array([[1.0], [0.0]]), 2 * scale * np.array([[residue.real, -residue.imag]]), np.array([[scale]]), dt
    )
