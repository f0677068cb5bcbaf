"""The energy filter's certificate: the small-gain test in ℓ2, frequency by frequency.

See "The energy filter's certificate" in docs/method.md, whose symbols these are. The filter bounds v = W r.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.balls import UPWARD
from afdr_core.trusted.loop_gains import Gains, LoopGains, Supremum
from afdr_core.trusted.proof import Proof, inverse_below, margin_below

PATHS: tuple[str, ...] = ("sv", "sd", "yv", "yd")
_LIMIT_TOLERANCE, _BOUND_TOLERANCE = 0.002, 0.02


@dataclass(frozen=True, eq=False)
class EnergyProof(Proof):
    """`G` stacks the upper `path_norms` of the loops."""

    norm = "RMS"

    G: Array

    def limits(self) -> Array:
        return np.where(np.isfinite(self.G).all(axis=1), inverse_below(self.G[:, 0]), 0.0)

    def of_a_reference(self) -> Proof:
        G = self.G.copy()
        G[:, PATHS.index("sd")], G[:, PATHS.index("yd")] = 1.0, 0.0
        return replace(self, G=G)

    def _output_gain(self, beta: float) -> float:
        G_sv, G_sd, G_yv, G_yd = self.G.T
        to_s = G_sd / margin_below(beta * G_sv)
        return float((G_yd + beta * G_yv * to_s).max() * UPWARD)


def path_norms(gains: LoopGains, delta: float, time_varying: bool, paths: tuple[str, ...] = PATHS) -> Supremum:
    """Enclose the H∞ norms of some paths, with the worst Δ in them. The first is enclosed most tightly."""
    if time_varying and delta:  # such a Δ can move energy from one frequency to another, so nothing is proved
        return Supremum(lower=np.zeros(len(paths)), upper=np.full(len(paths), math.inf))
    delta_2 = spectral_bound(gains.n_q, delta)
    return gains.supremum(
        lambda at_each: np.array([gain_with_delta(at_each, path, delta_2) for path in paths]),
        np.array([_LIMIT_TOLERANCE, *[_BOUND_TOLERANCE] * (len(paths) - 1)]),
    )


def largest_delta_at(gains: LoopGains, beta: float) -> float:
    """The test is the same with the loop through the filter closed first, and the one through Δ last."""

    def seen_by_delta(at_each: Gains) -> Array:
        return closed_gain(at_each["uq"], at_each["uv"] * at_each["sq"], at_each["sv"], beta)[None]

    (gain,) = gains.supremum(seen_by_delta, np.array([_LIMIT_TOLERANCE])).upper
    return float(inverse_below(gain * spectral_bound(gains.n_q, 1.0)))


def gain_with_delta(gains: Gains, path: str, delta_2: float) -> Array:
    """Bound a path's gain at each frequency, for every Δ with σ̄(Δ) ≤ δ₂. It is infinite where the inner test fails."""
    target, source = path[0], path[1]
    return closed_gain(gains[path], gains[target + "q"] * gains["u" + source], gains["uq"], delta_2)


def spectral_bound(n_q: int, delta: float) -> float:
    """Return δ₂, which bounds σ̄(Δ) at every frequency for a time-invariant Δ with induced ℓ∞ norm at most δ."""
    return delta * math.sqrt(n_q) * UPWARD


@np.errstate(all="ignore")
def closed_gain(direct: Array, through: Array, around: Array, bound: float) -> Array:
    """Bound a path's gain when a block within `bound` closes the loop `around`, which adds the path `through` it."""
    margin = margin_below(bound * around)
    gain = direct + bound * through / margin
    return np.where((margin > 0) & (gain >= 0), gain, math.inf)
