"""The stability certificate: Theorem 1's scaled small-gain test, and Appendix B's LP for β*."""

import hashlib
import math
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linprog

from afdr_core.checks import Array, check_number
from afdr_core.interconnection import Interconnection, channels
from afdr_core.norms import row_norms
from afdr_core.systems.state_space import series


@dataclass(frozen=True, eq=False)
class LoopNorms:
    """Bounds on the norm of each row of M. `upper["u"]` has a row per channel, and columns q, r and d.

    `commuted` bounds ‖M_wq · M_ur‖. It is None unless q, r, u and ŵ are all scalars.
    """

    lower: dict[str, Array]
    upper: dict[str, Array]
    commuted: float | None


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
        u, w, y = (self._norms.upper[signal] * [self.delta, beta, 1] for signal in "uwy")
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
    beta_star = _largest_gain(delta * u[:, 0], u[:, 1], delta * w[:, 0], w[:, 1])
    beta_star_lti = None
    if norms.commuted is not None and not time_varying:
        # A scalar LTI Δ commutes with M's blocks, so r reaches ŵ through M_wr + M_wq M_ur Δ/(1 - M_uq Δ).
        margin = 1 - delta * u[0, 0]
        commuted = _ratio(margin, margin * w[0, 1] + delta * norms.commuted)
        beta_star_lti = max(commuted, beta_star)
    return Certificate(float(delta), beta_star, beta_star_lti, norms)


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
    margin = 1 - beta * w[0, 1]
    return max(limit, _ratio(margin, margin * u[0, 0] + beta * norms.commuted))


def _largest_gain(H11: Array, H12: Array, H21: Array, H22: Array) -> float:
    """Solve Appendix B's LP, with one constraint per row:

    maximise β  subject to  s(H11 - 1) + β H12 < 0  and  s H21 + β H22 < 1,  with s, β > 0.
    """
    if not (H11.max() < 1 and np.isfinite([H12.max(), H21.max(), H22.max()]).all()):
        return 0.0
    # The solver's tolerances are absolute, so s and β are measured in units that make the entries O(1).
    s_unit, beta_unit = H21.max(), max(H12.max() * H21.max(), H22.max())
    if beta_unit == 0:
        return math.inf
    first = np.column_stack([-np.ones_like(H11), H12 * s_unit / beta_unit / (1 - H11)])
    second = np.column_stack([H21 / (s_unit or 1), H22 / beta_unit])
    solution = linprog(
        c=[0, -1],
        A_ub=np.vstack([first, second]),
        b_ub=[0] * len(first) + [1] * len(second),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return float(solution.x[1] / beta_unit) if solution.success else 0.0


def _ratio(margin: float, gain: float) -> float:
    return 0.0 if not margin > 0 else math.inf if gain == 0 else float(margin / gain)


_known_norms: dict[bytes, LoopNorms] = {}


def loop_norms(loop: Interconnection) -> LoopNorms:
    """Enclose the norms of M's rows. They do not depend on β or δ, and can take seconds, so they are remembered."""
    M, sizes = loop.M, np.array([loop.n_q, loop.n_r, loop.n_u, *loop.M.D.shape])
    key = hashlib.sha256(b"".join(each.tobytes() for each in (sizes, M.A, M.B, M.C, M.D))).digest()
    if key not in _known_norms:
        _known_norms[key] = _enclose_rows(loop)
    return _known_norms[key]


def _enclose_rows(loop: Interconnection) -> LoopNorms:
    by_input = [row_norms(loop.M[:, channels(loop, source)]) for source in "qrd"]
    lower, upper = (
        {target: np.column_stack(side)[channels(loop, target)] for target in "uwy"}
        for side in zip(*by_input, strict=True)
    )
    # The path from r to ŵ is left out: it may be zero only because its parts cancel.
    blocks = [(target, source) for target in "uwy" for source in range(3) if (target, source) != ("w", 1)]
    if any(not lower[t][:, s].max() >= 0.999 * upper[t][:, s].max() for t, s in blocks):
        warnings.warn(
            "the loop's norms could only be enclosed loosely, so β* is safe but too low; "
            "look for a closed-loop pole very near the unit circle, or a high-order polynomial model",
            stacklevel=4,
        )
    commuted = None
    if loop.n_q == loop.n_r == loop.n_u == loop.n_y == 1:
        commuted = float(row_norms(series(loop.path("r", "u"), loop.path("q", "w")))[1][0])
    return LoopNorms(lower, upper, commuted)
