"""The stability certificate: Theorem 1's scaled small-gain test, and Appendix B's LP for β*.

Every array here has the loop as its first axis: one for each true plant, or just the nominal one.
"""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np

from afdr_core.model import true_plants as plant_sets
from afdr_core.model.interconnection import Interconnection, wiring_of
from afdr_core.model.true_plants import Loops, TruePlants
from afdr_core.proof.loop_norms import LoopNorms, commuted_norms, commutes, norms_of_all
from afdr_core.support.checks import Array, check_number, under
from afdr_core.systems.balls import EPS


@dataclass(frozen=True, eq=False)
class Certificate:
    """What is proved for every Δ with ‖Δ‖ ≤ `delta`, on every true plant, whatever the learner does.

    The filtered loop is stable for each β below `beta_star`, which is infinite where there is no limit
    and 0 where the inner loop itself fails the test. `beta_star_lti` is the larger limit that holds for
    a time-invariant scalar Δ; it is None where that argument does not apply. `plants` has each true
    plant's own β* by name, and is empty if there are none.
    """

    delta: float
    beta_star: float
    beta_star_lti: float | None
    _norms: LoopNorms = field(repr=False)
    plants: dict[str, float] = field(default_factory=dict, repr=False)

    def certifies(self, beta: float) -> bool:
        """Tell whether Theorem 1's test holds strictly at `beta`."""
        return math.isfinite(self.peak_gain(beta))

    def peak_gain(self, beta: float) -> float:
        """Return g such that ‖y‖∞ ≤ g‖d‖∞ under the filter at `beta`; infinite if not certified."""
        if beta == math.inf:
            return math.inf
        check_number(beta, "beta", least=0)
        if not beta < self.beta_star:
            return math.inf
        # Every term is rounded up, by enough to cover the cancellation in the determinant.
        u, w, y = (self._norms.upper[signal] * [self.delta, beta, 1] * (1 + 4 * EPS) for signal in "uwy")
        # The peaks of u and ŵ are each reached in some row. Solve the 2×2 system for every pair of rows.
        uq, ur, ud = np.moveaxis(u, -1, 0)[..., :, None]
        wq, wr, wd = np.moveaxis(w, -1, 0)[..., None, :]
        determinant = (1 - uq) * (1 - wr) - ur * wq
        if not ((uq < 1).all() and (determinant > 0).all()):
            return math.inf
        peak_u = (((1 - wr) * ud + ur * wd) / determinant).max(axis=(1, 2))
        peak_w = ((wq * ud + (1 - uq) * wd) / determinant).max(axis=(1, 2))
        yq, yr, yd = y.max(axis=1).T
        return float((yq * peak_u + yr * peak_w + yd).max())


def certify(
    loop: Interconnection, delta: float = 0.0, *, time_varying: bool = False, true_plants: TruePlants | None = None
) -> Certificate:
    """Certify `loop` against every Δ with induced ℓ∞ norm at most `delta`, on top of each of `true_plants`.

    `beta_star` covers time-varying Δ in any case. Pass `time_varying=True` to withhold `beta_star_lti`.
    """
    with under("true_plants"):
        loops = plant_sets.fitted(true_plants, loop)
    return certify_all(loops, delta, time_varying)


def largest_delta(
    loop: Interconnection, beta: float, *, lti: bool = False, true_plants: TruePlants | None = None
) -> float | None:
    """Return the δ below which the filter at `beta` is certified: the inverse of β*.

    With `lti=True` it is the inverse of `beta_star_lti`, and None where that does not apply.
    """
    with under("true_plants"):
        loops = plant_sets.fitted(true_plants, loop)
    return largest_delta_of_all(loops, beta, lti)


@np.errstate(all="ignore")  # an unstable loop has infinite norms, which give it the limit 0
def certify_all(loops: Loops, delta: float, time_varying: bool) -> Certificate:
    check_number(delta, "delta", least=0)
    norms = norms_of_all(loops)
    _warn_if_powerless(loops.nominal, norms)
    (uq, ur, _), (wq, wr, _) = np.moveaxis(norms.upper["u"], -1, 0), np.moveaxis(norms.upper["w"], -1, 0)
    limits = _largest_gain(delta * uq, ur, delta * wq, wr)
    beta_star_lti = None
    if commutes(loops.nominal) and not time_varying:
        # A scalar LTI Δ commutes with M's blocks, so r reaches ŵ through M_wr + M_wq M_ur Δ/(1 - M_uq Δ).
        commuted = _commuted_limit(delta * uq[:, 0], wr[:, 0], delta * commuted_norms(loops)) if delta else limits
        beta_star_lti = float(np.maximum(commuted, limits).min())
    return Certificate(
        delta=float(delta),
        beta_star=float(limits.min()),
        beta_star_lti=beta_star_lti,
        _norms=norms,
        plants={} if loops.plants is None else dict(zip(loops.names, limits.tolist(), strict=True)),
    )


@np.errstate(all="ignore")
def largest_delta_of_all(loops: Loops, beta: float, lti: bool = False) -> float | None:
    check_number(beta, "beta", least=0)
    norms = norms_of_all(loops)
    (uq, ur, _), (wq, wr, _) = np.moveaxis(norms.upper["u"], -1, 0), np.moveaxis(norms.upper["w"], -1, 0)
    limits = _largest_gain(beta * wr, wq, beta * ur, uq)
    if not lti:
        return float(limits.min())
    if not commutes(loops.nominal):
        return None
    commuted = _commuted_limit(beta * wr[:, 0], uq[:, 0], beta * commuted_norms(loops))
    return float(np.maximum(commuted, limits).min())


def _warn_if_powerless(loop: Interconnection, norms: LoopNorms) -> None:
    """At the reference, r acts through the controller. A β* that is huge for that reason is of no use."""
    wiring, gain = wiring_of(loop), norms.upper["y"][..., 1].max()
    if wiring is not None and wiring.injection == "reference" and gain < 0.01:
        warnings.warn(
            f"r has almost no effect on y (a gain of {gain:.2g}); with a controller that is nearly zero, "
            "set injection to input",
            stacklevel=3,
        )


def _largest_gain(H11: Array, H12: Array, H21: Array, H22: Array) -> Array:
    """Solve Appendix B's LP, with one constraint per row, which is the last axis:

    maximise β  subject to  s(H11 - 1) + β H12 < 0  and  s H21 + β H22 < 1,  with s, β > 0.

    The first constraints give the least s for each β, and the others then give β. No solver's tolerance enters.
    """
    margins = _margin(H11)
    least_s = (H12 / margins).max(axis=-1, keepdims=True)
    return np.where(margins.min(axis=-1) > 0, _inverse((least_s * H21 + H22).max(axis=-1)), 0.0)


def _commuted_limit(inner: Array, direct: Array, through: Array) -> Array:
    margin = _margin(inner)
    return np.where(margin > 0, _inverse(direct + through / margin), 0.0)


def _margin(gain: Array) -> Array:
    """Return 1 - gain, rounded down."""
    return 1 - gain * (1 + 2 * EPS)


def _inverse(gain: Array) -> Array:
    """Return 1 / gain, rounded down by more than the few operations that made `gain`."""
    return np.where(gain < math.inf, (1 - 16 * EPS) / gain, 0.0)
