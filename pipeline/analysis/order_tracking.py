"""Order tracking: what is left of each order of a shaft at each speed, and so which orders are worth learning."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from afdr_core import Learner
from afdr_core.controller.learners.rule import is_built_in, rule_of
from afdr_core.simulation.outcome import BASELINE
from afdr_core.simulation.sampling import Scenario
from afdr_core.support.checks import Array
from pipeline.plan.plan import Plan
from pipeline.support.display import spaced

_MOST_SCENARIOS, _MOST_PIECES, _MOST_STEPS = 8, 6, 2**18
_FEWEST_STEPS = 16
_TURNS = 3  # in a piece, so that neighbouring whole orders can be told apart
_BINS, _HIGHEST = 2**13, 256  # of one turn; and the whole orders that are looked for
WORTH_IT_DB, _MOST_ADVISED = 0.5, 6
_RESOLVED = 2  # periods of the difference between two orders in a piece


class Piece(NamedTuple):
    """A stretch of one scenario's run at about one speed. Each pair is without adaptation and with it."""

    scenario: str
    is_steady: bool
    hz: float
    rms: Array
    by_order: Array  # (2, orders): the RMS of each. It is NaN for one that this piece cannot tell from another


class Tracked(NamedTuple):
    orders: Array
    is_learnt: Array
    pieces: list[Piece]


class OrderWorth(NamedTuple):
    """The dB that an order gains, or would gain if it were learnt, at the speed where that is most."""

    order: float
    is_learnt: bool
    gain_db: float


def tracked(plan: Plan, learner: Learner, delta: float, beta: float) -> Tracked | None:
    """Run one sample of each scenario that rotates, or return None if that shows nothing."""
    rotating = [each for each in plan.sampler.scenarios if each.disturbance.rotation is not None]
    learnt = rule_of(learner).basis.orders
    stated = [each.order for scenario in rotating for each in scenario.disturbance.orders]
    orders, pieces = np.union1d(np.arange(1.0, _HIGHEST + 1), [*learnt, *stated]), list[Piece]()
    for scenario in spaced(rotating, _MOST_SCENARIOS) if rotating else ():
        scenario = _long_enough(plan, scenario) if is_built_in(learner) else scenario
        samples = replace(plan.sampler, scenarios=[scenario]).draw(range(1))
        runs = [plan.simulators.on(0, learner).output(samples, learner, delta, each) for each in (BASELINE, beta)]
        if not any(each.diverged for each in runs):
            pieces += _pieces(plan, scenario, np.array([each.y for each in runs]), orders, learnt, stated)
    return Tracked(orders, np.isin(orders, learnt), pieces) if pieces else None


def worth_of_orders(found: Tracked) -> list[OrderWorth]:
    """Return every order that is learnt, and those others that would gain most."""
    gains = np.full(len(found.orders), np.nan)
    with np.errstate(all="ignore"):
        for piece in found.pieces:
            before, after = (piece.by_order / piece.rms[1]) ** 2
            ratios = np.where(found.is_learnt, np.maximum(1 + before - after, 0.01), 1 / np.maximum(1 - after, 0.01))
            gains = np.fmax(gains, 10 * np.log10(ratios))
    others = np.flatnonzero(~found.is_learnt & (gains > WORTH_IT_DB))
    chosen = sorted([*np.flatnonzero(found.is_learnt), *others[np.argsort(-gains[others])][:_MOST_ADVISED]])
    return [OrderWorth(float(found.orders[i]), bool(found.is_learnt[i]), float(gains[i])) for i in chosen]


def _long_enough(plan: Plan, scenario: Scenario) -> Scenario:
    """Lengthen a slow, steady rotation until its settled part has enough turns."""
    assert scenario.disturbance.rotation is not None
    if not (hz := scenario.disturbance.rotation.hz):
        return scenario
    steps = min(plan.setup.switch_on + 2 * _TURNS / (abs(hz) * scenario.dt), _MOST_STEPS)
    return scenario.lengthened(factor) if (factor := math.ceil(steps / (plan.steps - 1))) > 1 else scenario


def _pieces(
    plan: Plan, scenario: Scenario, y: Array, orders: Array, learnt: Sequence[float], stated: Sequence[float]
) -> Iterator[Piece]:
    assert scenario.disturbance.rotation is not None
    gaps = np.abs(orders[:, None] - [*learnt, *stated]).min(axis=1, initial=np.inf)  # to the nearest that is known
    turns, is_steady = scenario.turns(slice(None)), scenario.disturbance.rotation.hz is not None
    steps = np.arange(plan.setup.halfway(len(turns)) if is_steady else plan.setup.switch_on, len(turns))
    travel = np.cumsum(np.abs(np.diff(turns[steps], prepend=turns[steps[0]])))
    count = 1 if is_steady else int(np.clip(travel[-1] // _TURNS, 1, _MOST_PIECES))
    for own in np.split(steps, np.searchsorted(travel, travel[-1] * np.arange(1, count) / count)):
        if len(own) < _FEWEST_STEPS:
            continue
        moves = np.abs(np.diff(turns[own]))
        by_order = np.array([_rms_by_order(each[own], turns[own], orders) for each in y])
        # An order above the Nyquist frequency looks like a lower one, so it is reported only if it is learnt.
        is_aliased = (orders * moves.max(initial=0) >= 0.5) & ~np.isin(orders, learnt)
        is_leakage = (gaps > 0) & (gaps * moves.sum() < _RESOLVED)
        is_hidden = (moves.sum() < _RESOLVED) | is_aliased | is_leakage
        rms = np.sqrt(y[:, own].var(axis=1).mean(axis=1))
        yield Piece(scenario.name, is_steady, moves.mean() / scenario.dt, rms, np.where(is_hidden, np.nan, by_order))


def _rms_by_order(y: Array, turns: Array, orders: Array) -> Array:
    """Correlate y with each order under a Hann window. For the whole orders, one FFT over the angle does them all."""
    window = np.hanning(len(y) + 2)[1:-1] * (np.abs(np.gradient(turns)) + 1e-300)
    window /= window.sum()
    weighted, bins = window[:, None] * (y - window @ y), np.rint(turns * _BINS).astype(int) % _BINS
    of_whole = np.fft.rfft([np.bincount(bins, each, _BINS) for each in weighted.T])
    sums = [
        of_whole[:, int(order)]
        if order % 1 == 0 and order <= _HIGHEST
        else np.exp(-2j * np.pi * order * turns) @ weighted
        for order in orders
    ]
    return np.sqrt(2 * np.mean(np.abs(sums) ** 2, axis=1))
