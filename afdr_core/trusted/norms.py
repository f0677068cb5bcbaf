"""The induced ℓ∞ norm, enclosed from both sides. See "Norms" in docs/method.md, whose symbols these are.

The norm is the largest row sum of the absolute impulse response. A truncated sum falls short of it, which would
make β* unsafe. So the upper end adds proven bounds on the tail, on the rounding in the sum, and on the rounding
that the system's matrices have gathered since the user gave them.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from afdr_core.support.checks import Array
from afdr_core.support.matrices import Matrix
from afdr_core.support.phases import phase
from afdr_core.trusted.balls import EPS, UPWARD, Ball, vstack
from afdr_core.trusted.recursion import ImpulseSum, Recursion, next_stride
from afdr_core.trusted.stability import power_sums
from afdr_core.trusted.state_space import ImpulseResponse, System, balanced, enclosure, series

_TAIL_SHARE = 1e-14
# Past this many multiplications or steps the summing stops. The enclosure is then wider, but still valid.
_WORK_LIMIT = 5e10
_STEP_LIMIT = 5e8
NEARLY_ZERO = 1e-250  # the bounds for a row of zeros are tiny, but need not be 0
_JOINED_STATES, _LONGEST = 96, 2**22


class RowNorms(NamedTuple):
    lower: Array
    upper: Array


def row_norms(system: System, tail_share: float = _TAIL_SHARE) -> RowNorms:
    """Enclose the norm of each row of a system. The upper bounds are infinite if it is not shown to be stable."""
    A, B, C, D = enclosure(balanced(system[:, :]))
    dynamic = _sum_response(A, B, C, tail_share, _STEP_LIMIT)
    lower = np.maximum(dynamic.total - dynamic.below, 0) + np.maximum(np.abs(D.mid) - D.radius, 0).sum(axis=1)
    upper = dynamic.total + dynamic.above + D.magnitude.sum(axis=1)
    slack = EPS * (system.inputs + 8)
    return RowNorms(lower * (1 - slack), upper * (1 + slack))


def impulse_response(system: System, most_steps: int) -> ImpulseResponse:
    """Return the response, of shape (outputs, inputs, lags), with a bound on the error of each row."""
    A, B, C, D = enclosure(balanced(system[:, :]))
    history = [D.mid[:, :, None]]
    dynamic = _sum_response(A, B, C, 1e-9, most_steps, history)
    return ImpulseResponse(np.concatenate(history, axis=2), (dynamic.above + D.radius.sum(axis=1)) * UPWARD)


def norm_of_series(first: System, second: System, tail_share: float) -> float:
    """Bound the norm of two SISO systems in series. Large ones are not joined, since they may have the same poles."""
    if first.states + second.states <= _JOINED_STATES:
        return float(row_norms(series(first, second), tail_share).upper[0])
    return norm_of_convolution(impulse_response(first, _LONGEST), impulse_response(second, _LONGEST))


def norm_of_convolution(one: ImpulseResponse, two: ImpulseResponse) -> float:
    length = next_fast_len(one.values.size + two.values.size, real=True)
    response = irfft(rfft(one.values.ravel(), length) * rfft(two.values.ravel(), length), length)
    norms = np.abs(one.values).sum(), np.abs(two.values).sum()
    from_errors = one.error * (norms[1] + two.error) + norms[0] * two.error
    return float((np.abs(response).sum() + from_errors[0] + fft_error(length) * norms[0] * norms[1]) * UPWARD)


def fft_error(length: int) -> float:
    """Bound the relative error of a sum or an FFT of this length. The true one grows like √length · log length."""
    return 64 * EPS * length


class PerturbationBounds(NamedTuple):
    """What holds for all systems within some balls. Both are infinite if those are not shown to be stable."""

    distance: Array  # bounds the norm of each row of the difference between any two of them, feedthrough aside
    R: Array  # (outputs, states): bounds Σₖ |C Aᵏ|, the gain from the states to the outputs


def perturbation_bounds(A: Ball, B: Ball, C: Ball) -> PerturbationBounds:
    found = _sum_response(A, B, C, 1e-7, _STEP_LIMIT)
    return PerturbationBounds(distance=2 * found.above, R=found.R)


@np.errstate(all="ignore")
def _sum_response(
    A: Ball, B: Ball, C: Ball, tail_share: float, step_limit: float, history: list[Array] | None = None
) -> ImpulseSum:
    """Enclose the row sums of Σₖ |C Aᵏ B|. The terms are added to `history`, if there is one.

    It steps until the bounds are tight. They hold after any number of steps, so nothing rests on when it stops.
    """
    n, zeros, P = len(A), np.zeros(len(C)), power_sums(A)
    if P is None or n == 0:
        unknown = np.inf if P is None else 0.0
        return ImpulseSum(total=zeros, below=zeros, above=zeros + unknown, R=np.full(C.shape, unknown))
    forward, backward = Recursion(vstack(A, C), B.mid.T, history), Recursion(A.T, C.mid)
    work = forward.work_per_step + backward.work_per_step
    most_steps, steps, needs_R = min(step_limit, _WORK_LIMIT / work), 0, True
    can_tighten = isinstance(P, np.ndarray)  # the bound for a long delay line is already scaled to its states
    with phase("Summing an impulse response") as summing:
        while True:
            more = next_stride(steps, work)
            forward.advance(more)
            if needs_R:
                backward.advance(more)
            steps += more
            bounds = _StepBounds.of(forward, backward, B, C, P)
            total, tail = bounds.total, bounds.tail
            wanted = np.maximum(tail_share * total, bounds.rounding / 8) + NEARLY_ZERO
            needs_R = bool((bounds.late_rounding > wanted / 2).any())
            if not (bounds.late_rounding + tail > wanted).any() or steps >= most_steps:
                if not (can_tighten and bounds.suffers_from_P):
                    return bounds.result()
                P, can_tighten = _tightened(P, A, forward.sums[:, :n].sum(axis=0)), False
            # The tail falls geometrically, so its logarithm measures the progress.
            summing.done = float(np.fmin.reduce(np.log(tail / total) / np.log(wanted / total), initial=1).clip(0))


class _StepBounds(NamedTuple):
    """R (error of B + E Σₖ|x̃ₖ| + |x̃ₙ|), term by term. R is a part that has been summed, and a late part after that."""

    total: Array
    rounding: Array
    late_rounding: Array
    tail: Array
    R: Array
    suffers_from_P: bool  # the bound on the powers adds more than the rounding itself does

    @classmethod
    def of(cls, forward: Recursion, backward: Recursion, B: Ball, C: Ball, P: Matrix) -> "_StepBounds":
        """`forward` has stepped the columns of AᵏB, and `backward` the rows of CAᵏ."""
        n, errors = len(B), forward.rounding_errors().sum(axis=0)
        total, remaining_state = forward.sums[:, n:].sum(axis=0), np.abs(forward.vectors).sum(axis=0)
        state_error = errors[:n] + B.radius.sum(axis=1)
        error_of_R = (C.radius + backward.rounding_errors()) @ P
        R = backward.sums * (1 + backward.summing_error) + error_of_R
        late_R = np.abs(backward.vectors) @ P
        return cls(
            total=total,
            rounding=(R @ state_error + errors[n:] + total * forward.summing_error) * UPWARD,
            late_rounding=late_R @ state_error * UPWARD,
            tail=(R + late_R) @ remaining_state * UPWARD,
            R=(R + late_R) * UPWARD,
            suffers_from_P=bool((error_of_R @ state_error > backward.sums @ state_error).any()),
        )

    def result(self) -> ImpulseSum:
        total, rounding, late_rounding, tail, R, _ = self
        below, above = rounding + late_rounding, rounding + late_rounding + tail
        return ImpulseSum(total, np.where(below >= 0, below, np.inf), np.where(above >= 0, above, np.inf), R)


def _tightened(P: Array, A: Ball, state_sums: Array) -> Array:
    """Bound Σₖ|Aᵏ| again with more care, also with each state scaled to its own sum.

    Balancing misjudges a nearly triangular A.
    """
    for scale in (np.ones(len(A)), np.where(state_sums > 0, state_sums, state_sums.max())):
        if (scaled := power_sums(A.dense() * scale / scale[:, None], thorough=True)) is not None:
            P = np.fmin(P, scaled * scale[:, None] / scale * UPWARD)
    return P
