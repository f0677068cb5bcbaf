"""The stability certificate: Theorem 1's scaled small-gain test, and Appendix B's LP for β*."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

from afdr_core.model.interconnection import Interconnection, wiring_of
from afdr_core.proof.loop_norms import LoopNorms, loop_norms
from afdr_core.support.checks import Array, check_number
from afdr_core.systems.balls import EPS


@dataclass(frozen=True, eq=False)
class Certificate:
    """What is proved for every Δ with ‖Δ‖ ≤ `delta`, whatever the learner does.

    The filtered loop is stable for each β below `beta_star`, which is infinite where there is no limit
    and 0 where the inner loop itself fails the test. `beta_star_lti` is the larger limit that holds for
    a time-invariant scalar Δ; it is None where that argument does not apply.
    """

    delta: float
    beta_star: float
    beta_star_lti: float | None
    _norms: LoopNorms = field(repr=False)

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
        (uq, ur, ud), (wq, wr, wd) = u.T[:, :, None], w.T[:, None, :]
        determinant = (1 - uq) * (1 - wr) - ur * wq
        if not ((uq < 1).all() and (determinant > 0).all()):
            return math.inf
        peak_u = (((1 - wr) * ud + ur * wd) / determinant).max()
        peak_w = ((wq * ud + (1 - uq) * wd) / determinant).max()
        return float(y.max(axis=0) @ [peak_u, peak_w, 1])


def certify(loop: Interconnection, delta: float, *, time_varying: bool = False) -> Certificate:
    """Certify `loop` against every Δ with induced ℓ∞ norm at most `delta`.

    `beta_star` covers time-varying Δ in any case. Pass `time_varying=True` to withhold `beta_star_lti`.
    """
    check_number(delta, "delta", least=0)
    norms = loop_norms(loop)
    u, w = norms.upper["u"], norms.upper["w"]
    _warn_if_powerless(loop, norms)
    beta_star = _largest_gain(delta * u[:, 0], u[:, 1], delta * w[:, 0], w[:, 1])
    beta_star_lti = None
    if norms.commuted is not None and not time_varying:
        # A scalar LTI Δ commutes with M's blocks, so r reaches ŵ through M_wr + M_wq M_ur Δ/(1 - M_uq Δ).
        beta_star_lti = max(_commuted_limit(delta * u[0, 0], w[0, 1], delta * norms.commuted), beta_star)
    return Certificate(delta=float(delta), beta_star=beta_star, beta_star_lti=beta_star_lti, _norms=norms)


def largest_delta(loop: Interconnection, beta: float, *, lti: bool = False) -> float | None:
    """Return the δ below which the filter at `beta` is certified: the inverse of β*.

    With `lti=True` it is the inverse of `beta_star_lti`, and None where that does not apply.
    """
    check_number(beta, "beta", least=0)
    norms = loop_norms(loop)
    u, w = norms.upper["u"], norms.upper["w"]
    limit = _largest_gain(beta * w[:, 1], w[:, 0], beta * u[:, 1], u[:, 0])
    if not lti:
        return limit
    if norms.commuted is None:
        return None
    return max(limit, _commuted_limit(beta * w[0, 1], u[0, 0], beta * norms.commuted))


def _warn_if_powerless(loop: Interconnection, norms: LoopNorms) -> None:
    """At the reference, r acts through the controller. A β* that is huge for that reason is of no use."""
    wiring, gain = wiring_of(loop), norms.upper["y"][:, 1].max()
    if wiring is not None and wiring.injection == "reference" and gain < 0.01:
        warnings.warn(
            f"r has almost no effect on y (a gain of {gain:.2g}); with a controller that is nearly zero, "
            "set injection to input",
            stacklevel=3,
        )


def _largest_gain(H11: Array, H12: Array, H21: Array, H22: Array) -> float:
    """Solve Appendix B's LP, with one constraint per row:

    maximise β  subject to  s(H11 - 1) + β H12 < 0  and  s H21 + β H22 < 1,  with s, β > 0.

    The first constraints give the least s for each β, and the others then give β. No solver's tolerance enters.
    """
    margins = _margin(H11)
    if not margins.min() > 0:
        return 0.0
    least_s = (H12 / margins).max()
    return _inverse((least_s * H21 + H22).max())


def _commuted_limit(inner: float, direct: float, through: float) -> float:
    margin = _margin(inner)
    return _inverse(direct + through / margin) if margin > 0 else 0.0


def _margin(gain: Any) -> Any:
    """Return 1 - gain, rounded down."""
    return 1 - gain * (1 + 2 * EPS)


def _inverse(gain: float) -> float:
    """Return 1 / gain, rounded down by more than the few operations that made `gain`."""
    return math.inf if gain == 0 else float((1 - 16 * EPS) / gain) if gain < math.inf else 0.0
