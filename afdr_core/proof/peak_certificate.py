"""The paper's certificate: Theorem 1's scaled small-gain test, and Appendix B's LP for β*.

Every array here has the loop as its first axis: one for each true plant, or just the nominal one.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from afdr_core.model.interconnection import Interconnection, wiring_of
from afdr_core.model.true_plants import Loops
from afdr_core.proof.certificate import Bounds, Certificate, by_name, inverse_below, margin_below
from afdr_core.proof.loop_norms import LoopNorms, commuted_norms, commutes, norms_of_all
from afdr_core.support.checks import Array
from afdr_core.systems.balls import EPS


@dataclass(frozen=True, eq=False)
class _PeakBounds(Bounds):
    delta: float
    norms: LoopNorms

    def peak_gain(self, beta: float) -> float:
        # Every term is rounded up, by enough to cover the cancellation in the determinant.
        u, w, y = (self.norms.upper[signal] * [self.delta, beta, 1] * (1 + 4 * EPS) for signal in "uwy")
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


@np.errstate(all="ignore")  # an unstable loop has infinite norms, which give it the limit 0
def certify_all(loops: Loops, delta: float, time_varying: bool) -> Certificate:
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
        _bounds=_PeakBounds(float(delta), norms),
        plants=by_name(loops, limits),
    )


@np.errstate(all="ignore")
def largest_delta_of_all(loops: Loops, beta: float, lti: bool = False) -> float | None:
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
    margins = margin_below(H11)
    least_s = (H12 / margins).max(axis=-1, keepdims=True)
    return np.where(margins.min(axis=-1) > 0, inverse_below((least_s * H21 + H22).max(axis=-1)), 0.0)


def _commuted_limit(inner: Array, direct: Array, through: Array) -> Array:
    margin = margin_below(inner)
    return np.where(margin > 0, inverse_below(direct + through / margin), 0.0)
