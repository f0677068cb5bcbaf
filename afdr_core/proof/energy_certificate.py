"""The energy filter's certificate: Theorem 1 in the ℓ2 norm, frequency by frequency. docs/method.md has the proof.

The filter bounds v = W r, so the gains from "r" here are those from v, through W⁻¹.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from afdr_core.model.interconnection import Interconnection
from afdr_core.model.true_plants import Loops
from afdr_core.proof.certificate import Bounds, Certificate, by_name, inverse_below, margin_below
from afdr_core.proof.each_plant import for_each_plant
from afdr_core.proof.loop_gains import Formula, Gains, LoopGains, Supremum
from afdr_core.proof.loop_norms import warn_of_loose_bounds
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.systems.balls import UPWARD
from afdr_core.systems.state_space import System, inverse, on_each_channel

_PATHS = ("wr", "wd", "yr", "yd")
_LIMIT_TOLERANCE, _BOUND_TOLERANCE = 0.002, 0.02
_KEPT_ENTRIES = 10**7  # plants times the square of M's states, up to which their gains are remembered


@dataclass(frozen=True, eq=False)
class _RmsBounds(Bounds):
    """Bounds on the H∞ norms of the paths, with the worst Δ in them. Each has an entry per plant."""

    wr: Array
    wd: Array
    yr: Array
    yd: Array

    def rms_gain(self, beta: float) -> float:
        to_w = self.wd / margin_below(beta * self.wr)
        return float((self.yd + beta * self.yr * to_w).max() * UPWARD)


def certify_all(loops: Loops, weight: System, delta: float, time_varying: bool) -> Certificate:
    """Nothing is proved for a Δ that varies with time, since it can move energy from one frequency to another."""
    norms = np.full((len(_PATHS), len(loops)), math.inf) if time_varying and delta else _norms(loops, weight, delta)
    limits = np.where(np.isfinite(norms).all(axis=0), inverse_below(norms[0]), 0.0)
    return Certificate(
        delta=float(delta),
        beta_star=float(limits.min()),
        beta_star_lti=None,
        _bounds=_RmsBounds(**dict(zip(_PATHS, norms, strict=True))),
        plants=by_name(loops, limits),
        weight=weight,
    )


def largest_delta_of_all(loops: Loops, weight: System, beta: float) -> float:
    """The test is the same with the loop through the filter closed first, and the one through Δ last."""

    def seen_by_delta(gains: Gains) -> Array:
        return _closed(gains["uq"], gains["ur"] * gains["wq"], gains["wr"], beta)[None]

    gain = _suprema(loops, weight, seen_by_delta, [_LIMIT_TOLERANCE]).upper.max()
    return float(inverse_below(gain * spectral_size(loops.nominal, 1.0)))


def error_bound(gains: Gains, size: float) -> Array:
    """Bound σ̄(T - T̂) at each frequency, for every Δ with σ̄(Δ) ≤ `size`. It is infinite where the inner test fails."""
    return _closed(gains["wr"], gains["wq"] * gains["ur"], gains["uq"], size)


def spectral_size(loop: Interconnection, delta: float) -> float:
    """Bound σ̄(Δ) at every frequency, for a time-invariant Δ with induced ℓ∞ norm at most `delta`."""
    return delta * math.sqrt(loop.n_q) * UPWARD


def inverse_weight(weight: System, loop: Interconnection) -> System:
    """Return the path from v to r."""
    return on_each_channel(inverse(weight), loop.n_r)


def _norms(loops: Loops, weight: System, delta: float) -> Array:
    """Return a row for each of `_PATHS`, and a column for each plant."""
    known = _known(loops, weight).norms
    if delta not in known:
        formula = partial(_with_delta, size=spectral_size(loops.nominal, delta))
        lower, known[delta] = _suprema(loops, weight, formula, [_LIMIT_TOLERANCE, *[_BOUND_TOLERANCE] * 3])
        to_w, _, to_y, _ = known[delta]
        # A path from r to ŵ that is far smaller than the one to y may be nothing but rounding.
        if (np.isfinite(to_w) & (lower[0] < 0.99 * to_w) & (to_w > 1e-4 * to_y)).any():
            warn_of_loose_bounds()
    return known[delta]


def _with_delta(gains: Gains, size: float) -> Array:
    def closed(target: str, source: str) -> Array:
        return _closed(gains[target + source], gains[target + "q"] * gains["u" + source], gains["uq"], size)

    return np.array([closed(target=path[0], source=path[1]) for path in _PATHS])


@np.errstate(all="ignore")
def _closed(direct: Array, through: Array, around: Array, size: float) -> Array:
    """Bound a path's gain when a block of gain `size` closes the loop `around`, which adds the path `through` it."""
    margin = margin_below(size * around)
    gain = direct + size * through / margin
    return np.where((margin > 0) & (gain >= 0), gain, math.inf)


@dataclass(eq=False)
class _Known:
    """What has been computed for a set of loops and a weight. It can take seconds, and is asked for several times."""

    gains: dict[int, LoopGains] = field(default_factory=dict)
    norms: dict[float, Array] = field(default_factory=dict)  # by δ


_by_set: WeakKeyDictionary[Loops, dict[System, _Known]] = WeakKeyDictionary()


def _known(loops: Loops, weight: System) -> _Known:
    return _by_set.setdefault(loops, {}).setdefault(weight, _Known())


def _suprema(loops: Loops, weight: System, formula: Formula, tolerances: list[float]) -> Supremum:
    """Return a row for each quantity of `formula`, and a column for each plant."""
    known, before_r = _known(loops, weight).gains, inverse_weight(weight, loops.nominal)
    is_kept = len(loops) * loops.nominal.M.states**2 <= _KEPT_ENTRIES

    @phase("Bounding the loop's frequency response")
    def of_one(index: int) -> Supremum:
        gains = known.get(index) or LoopGains(loops[index], before_r)
        if is_kept:
            known[index] = gains
        return gains.supremum(formula, np.array(tolerances))

    lower, upper = zip(*for_each_plant(of_one, len(loops)), strict=True)
    return Supremum(lower=np.transpose(lower), upper=np.transpose(upper))
