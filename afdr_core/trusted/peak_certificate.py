"""The paper's certificate: Theorem 1's scaled small-gain test in ℓ∞, and Appendix B's LP for β*.

See "The peak filter's certificate" in docs/method.md, whose symbols these are.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.balls import EPS, UPWARD
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.norms import impulse_response, norm_of_convolution, norm_of_series, row_norms
from afdr_core.trusted.proof import Proof, inverse_below, margin_below
from afdr_core.trusted.short_responses import short_responses
from afdr_core.trusted.state_space import ImpulseResponse

_SHORT, _TIGHT = 2**16, 1e-6  # lags; and an error, as a share of its norm
_NEGLIGIBLE = 1e-8  # the norm of the power of A at which a short response ends


class BlockNorms(NamedTuple):
    """Bounds on the norm of each row of M. `upper["u"]` has a row per channel of u, and columns for q, r and d."""

    lower: dict[str, Array]
    upper: dict[str, Array]


def block_norms(loop: Loop, tail_share: float) -> BlockNorms:
    """Enclose the induced ℓ∞ norms of M's rows.

    The upper bounds are infinite unless the inner loop is proved stable.
    """
    lower, upper = np.zeros((loop.M.outputs, 3)), np.full((loop.M.outputs, 3), math.inf)
    if loop.is_internally_stable():
        for column, source in reversed(list(enumerate("qrd"))):
            if source == "q" and loop.q_is_like_d:
                lower[:, column], upper[:, column] = lower[:, -1], upper[:, -1]
            else:
                lower[:, column], upper[:, column] = row_norms(loop.M[:, loop.at(source)], tail_share)
    return BlockNorms(*({target: bounds[loop.at(target)] for target in "usy"} for bounds in (lower, upper)))


class ShortResponses:
    """A faster way to the same bounds, for many small loops that share an estimator.

    Each loop's impulse responses are found without the estimator. That one's is then taken off.
    """

    def __init__(self, nominal: FeedbackLoop) -> None:
        self._estimator = impulse_response(nominal.estimator[:, : nominal.n_r], _SHORT)

    def __call__(self, loop: FeedbackLoop) -> tuple[dict[str, Array], float] | None:
        """Return the upper `block_norms` and any `commuted_norm`, or None if this way gives no tight bounds."""
        if (found := short_responses(loop.without_estimator(), _NEGLIGIBLE)) is None:
            return None
        u, y, s = slice(loop.n_u), slice(loop.n_u, loop.n_u + loop.n_y), loop.at("s", within="estimates")
        paths: dict[str, ImpulseResponse] = {}
        for source in "qrd":
            whole = found.from_inputs(loop.at(source))
            measured = _rows(whole, slice(y.start, y.stop + loop.n_x))
            estimates = _difference(measured, self._estimator) if source == "r" else measured
            paths |= {"u" + source: _rows(whole, u), "y" + source: _rows(whole, y), "s" + source: _rows(estimates, s)}
        sums = {name: np.abs(each.values).sum(axis=(1, 2)) for name, each in paths.items()}
        if not all((each.error <= _TIGHT * sums[name]).all() for name, each in paths.items()):
            return None
        upper = {name: (sums[name] + each.error) * UPWARD for name, each in paths.items()}
        commuted = norm_of_convolution(paths["ur"], paths["sq"]) if commutes(loop, time_varying=False) else math.nan
        return {target: np.transpose([upper[target + source] for source in "qrd"]) for target in "usy"}, commuted


def _rows(response: ImpulseResponse, rows: slice) -> ImpulseResponse:
    return ImpulseResponse(response.values[rows], response.error[rows])


def _difference(one: ImpulseResponse, two: ImpulseResponse) -> ImpulseResponse:
    values = np.zeros(np.maximum(one.values.shape, two.values.shape))
    values[..., : one.values.shape[2]] = one.values
    values[..., : two.values.shape[2]] -= two.values
    return ImpulseResponse(values, one.error + two.error)


def commutes(loop: Loop, time_varying: bool) -> bool:
    """Tell whether Δ commutes with M's blocks: it is time-invariant, and q, r, u and s are all scalars."""
    return loop.n_q == loop.n_r == loop.n_u == loop.n_s == 1 and not time_varying


def commuted_norm(loop: Loop, tail_share: float) -> float:
    """Bound ‖M_sq · M_ur‖."""
    return norm_of_series(loop.path("r", "u"), loop.path("q", "s"), tail_share)


@dataclass(frozen=True, eq=False)
class PeakProof(Proof):
    """`N` stacks the upper `block_norms` of the loops."""

    norm = "peak"

    N: dict[str, Array]
    delta: float

    @np.errstate(all="ignore")  # an unstable loop has infinite norms, which give it the limit 0
    def limits(self) -> Array:
        N_uq, N_ur, N_sq, N_sr = self._feedback_blocks()
        return _largest_gain(self.delta * N_uq, N_ur, self.delta * N_sq, N_sr)

    @np.errstate(all="ignore")
    def beta_star_lti(self, N_commuted: Array) -> float:
        """Return the limit for a Δ that `commutes`. `N_commuted` has each loop's `commuted_norm`."""
        N_uq, _, _, N_sr = self._feedback_blocks()
        limits = _commuted_limit(self.delta * N_uq[:, 0], N_sr[:, 0], self.delta * N_commuted)
        return float(np.maximum(limits, self.limits()).min())

    @np.errstate(all="ignore")
    def largest_delta(self, beta: float, N_commuted: Array | None = None) -> float:
        """Return the δ below which β is certified. It is the test for β*, with Δ and the filter exchanged."""
        N_uq, N_ur, N_sq, N_sr = self._feedback_blocks()
        limits = _largest_gain(beta * N_sr, N_sq, beta * N_ur, N_uq)
        if N_commuted is not None:
            limits = np.maximum(_commuted_limit(beta * N_sr[:, 0], N_uq[:, 0], beta * N_commuted), limits)
        return float(limits.min())

    def of_a_reference(self) -> Proof:
        N = {target: norms.copy() for target, norms in self.N.items()}
        for target, norms in N.items():
            norms[..., 2] = float(target == "s")
        return replace(self, N=N)

    def _output_gain(self, beta: float) -> float:
        # Every term is rounded up, by enough to cover the cancellation in the determinant.
        u, s, y = (self.N[signal] * [self.delta, beta, 1] * (1 + 4 * EPS) for signal in "usy")
        # The peaks of u and s are each reached in some row. Solve the 2×2 system for every pair of rows.
        uq, ur, ud = np.moveaxis(u, -1, 0)[..., :, None]
        sq, sr, sd = np.moveaxis(s, -1, 0)[..., None, :]
        determinant = (1 - uq) * (1 - sr) - ur * sq
        if not ((uq < 1).all() and (determinant > 0).all()):
            return math.inf
        peak_u = (((1 - sr) * ud + ur * sd) / determinant).max(axis=(1, 2))
        peak_s = ((sq * ud + (1 - uq) * sd) / determinant).max(axis=(1, 2))
        yq, yr, yd = y.max(axis=1).T
        return float((yq * peak_u + yr * peak_s + yd).max())

    def _feedback_blocks(self) -> list[Array]:
        return [self.N[target][..., source] for target in "us" for source in (0, 1)]


def _largest_gain(H11: Array, H12: Array, H21: Array, H22: Array) -> Array:
    """Solve Appendix B's LP, with one constraint per row, which is the last axis:

    maximise β  subject to  c(H11 - 1) + β H12 < 0  and  c H21 + β H22 < 1,  with c, β > 0.

    The first constraints give the least scaling c for each β, and the others then give β. No solver's tolerance enters.
    """
    margins = margin_below(H11)
    least_c = (H12 / margins).max(axis=-1, keepdims=True)
    return np.where(margins.min(axis=-1) > 0, inverse_below((least_c * H21 + H22).max(axis=-1)), 0.0)


def _commuted_limit(inner: Array, direct: Array, through: Array) -> Array:
    margin = margin_below(inner)
    return np.where(margin > 0, inverse_below(direct + through / margin), 0.0)
