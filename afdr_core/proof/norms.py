"""The induced ℓ∞ norm, enclosed from both sides.

The norm is the largest row sum of the absolute impulse response. A truncated sum falls short of it, which would
make β* unsafe. So the upper end adds proven bounds on the tail, on the rounding in the sum, and on the rounding
that the system's matrices have gathered since the user gave them. docs/method.md has the proof.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from afdr_core.proof.modal_sums import Sum, sum_by_modes
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.systems.balls import EPS, UPWARD, Ball, vstack
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.diagonal import diagonalised
from afdr_core.systems.stability import check_stable, power_sums
from afdr_core.systems.state_space import ImpulseResponse, System, balanced, lean_balls, series
from afdr_core.systems.walk import Walk, next_stride

_TAIL_SHARE = 1e-14
# Past this many multiplications or steps the summing stops. The enclosure is then wider, but still valid.
_WORK_LIMIT = 5e10
_STEP_LIMIT = 5e8
_NOTHING = 1e-250  # the bounds for a row of zeros are tiny, but need not be 0
_JOINED_STATES, _LONGEST = 96, 2**22
_MODAL_TOLERANCE = 1e-10  # times the square of the number of states


@dataclass(frozen=True)
class NormBounds:
    """An interval that holds the true norm. Certificates use `upper`."""

    lower: float
    upper: float


class RowNorms(NamedTuple):
    lower: Array
    upper: Array


def induced_norm(system: SystemLike, dt: float | None = None) -> NormBounds:
    """Enclose the induced ℓ∞ norm of a stable system. A continuous one needs `dt`, and is sampled first."""
    # The norm of a discrete system does not depend on its sample time, so none need be stated.
    unstated = dt is None and getattr(system, "dt", True) in (True, None)
    discrete = as_system(system, 1.0 if unstated and not isinstance(system, System) else dt)
    check_stable(discrete, "the system", "only a stable system has a finite norm")
    lower, upper = row_norms(discrete)
    return NormBounds(float(lower.max()), float(upper.max()))


def row_norms(system: System, tail_share: float = _TAIL_SHARE) -> RowNorms:
    """Enclose the norm of each row of a system. The upper bounds are infinite if it is not shown to be stable."""
    A, B, C, D = lean_balls(balanced(system[:, :]))
    dynamic = _sum_response(A, B, C, tail_share, _STEP_LIMIT)
    lower = np.maximum(dynamic.total - dynamic.below, 0) + np.maximum(np.abs(D.mid) - D.radius, 0).sum(axis=1)
    upper = dynamic.total + dynamic.above + D.size.sum(axis=1)
    slack = EPS * (system.inputs + 8)
    return RowNorms(lower * (1 - slack), upper * (1 + slack))


def impulse_response(system: System, most_steps: int) -> ImpulseResponse:
    """Return the response, of shape (outputs, inputs, lags), with a bound on the error of each row."""
    A, B, C, D = lean_balls(balanced(system[:, :]))
    history = [D.mid[:, :, None]]
    dynamic = _sum_response(A, B, C, 1e-9, most_steps, history)
    return ImpulseResponse(np.concatenate(history, axis=2), (dynamic.above + D.radius.sum(axis=1)) * UPWARD)


def norm_of_series(first: System, second: System, tail_share: float) -> float:
    """Bound the norm of two SISO systems in series. Large ones are not joined, since they may have the same poles."""
    if first.states + second.states <= _JOINED_STATES:
        return float(row_norms(series(first, second), tail_share).upper[0])
    one, two = impulse_response(first, _LONGEST), impulse_response(second, _LONGEST)
    length = next_fast_len(one.values.size + two.values.size, real=True)
    response = irfft(rfft(one.values.ravel(), length) * rfft(two.values.ravel(), length), length)
    sizes = np.abs(one.values).sum(), np.abs(two.values).sum()
    from_errors = one.error * (sizes[1] + two.error) + sizes[0] * two.error
    return float((np.abs(response).sum() + from_errors[0] + transform_error(length) * sizes[0] * sizes[1]) * UPWARD)


def transform_error(length: int) -> float:
    """Bound the relative error of a sum or an FFT of this length. The true one grows like √length · log length."""
    return 64 * EPS * length


class Sensitivity(NamedTuple):
    """What holds for all systems within some balls. Both are infinite if those are not shown to be stable."""

    spread: Array  # bounds the norm of each row of the difference between any two of them, feedthrough aside
    reach: Array  # (outputs, states): bounds Σₖ |C Aᵏ|, the gain from the states to the outputs


def sensitivity(A: Ball, B: Ball, C: Ball) -> Sensitivity:
    found = _sum_response(A, B, C, 1e-7, _STEP_LIMIT)
    return Sensitivity(spread=2 * found.above, reach=found.reach)


@np.errstate(all="ignore")
def _sum_response(
    A: Ball, B: Ball, C: Ball, tail_share: float, step_limit: float, history: list[Array] | None = None
) -> Sum:
    """Enclose the row sums of Σₖ |C Aᵏ B|. The terms are added to `history`, if there is one."""
    if (parts := diagonalised(A)) is not None:
        terms: list[Array] = []
        found = sum_by_modes(parts, B, C, tail_share, step_limit, None if history is None else terms)
        # A change of basis costs digits. The larger the system, the more are worth the time that it saves.
        if (found.below <= _MODAL_TOLERANCE * len(A) ** 2 * found.total).all():
            if history is not None:
                history.extend(terms)
            return found
    return _sum_by_steps(A, B, C, tail_share, step_limit, history)


def _sum_by_steps(A: Ball, B: Ball, C: Ball, tail_share: float, step_limit: float, history: list[Array] | None) -> Sum:
    n, zeros, powers = len(A), np.zeros(len(C)), power_sums(A)
    if powers is None or n == 0:
        unknown = np.inf if powers is None else 0.0
        return Sum(total=zeros, below=zeros, above=zeros + unknown, reach=np.full(C.shape, unknown))
    forward, backward = Walk(vstack(A, C), B.mid.T, history), Walk(A.T, C.mid)
    work = forward.work_per_step + backward.work_per_step
    most_steps, steps, needs_reach = min(step_limit, _WORK_LIMIT / work), 0, True
    can_tighten = isinstance(powers, np.ndarray)  # a long system's bound is already scaled to its states
    with phase("Summing an impulse response") as summing:
        while True:
            more = next_stride(steps, work)
            forward.advance(more)
            if needs_reach:
                backward.advance(more)
            steps += more
            total, slips = forward.sums[:, n:].sum(axis=0), forward.slips().sum(axis=0)
            # Whatever enters the state reaches the outputs with a gain of at most `reach` + `late_reach`.
            from_powers = (C.radius + backward.slips()) @ powers
            reach = backward.sums * (1 + backward.summing_error) + from_powers
            late_reach = np.abs(backward.vectors) @ powers
            state_slips, left = slips[:n] + B.radius.sum(axis=1), np.abs(forward.vectors).sum(axis=0)
            rounding = (reach @ state_slips + slips[n:] + total * forward.summing_error) * UPWARD
            late_rounding, tail = late_reach @ state_slips * UPWARD, (reach + late_reach) @ left * UPWARD
            wanted = np.maximum(tail_share * total, rounding / 8) + _NOTHING
            needs_reach = bool((late_rounding > wanted / 2).any())
            if not (late_rounding + tail > wanted).any() or steps >= most_steps:
                # The bound on the powers matters only if it adds more than the rounding itself does.
                if not can_tighten or not (from_powers @ state_slips > backward.sums @ state_slips).any():
                    break
                powers, can_tighten = _tightened(powers, A, forward.sums[:, :n].sum(axis=0)), False
            # The tail falls geometrically, so its logarithm measures the progress.
            summing.done = float(np.fmin.reduce(np.log(tail / total) / np.log(wanted / total), initial=1).clip(0))
    below, above = rounding + late_rounding, rounding + late_rounding + tail
    below, above = np.where(below >= 0, below, np.inf), np.where(above >= 0, above, np.inf)
    return Sum(total=total, below=below, above=above, reach=(reach + late_reach) * UPWARD)


def _tightened(powers: Array, A: Ball, sizes: Array) -> Array:
    """Bound Σₖ|Aᵏ| again with more care, also with the states scaled to their own `sizes`.

    Balancing misjudges a nearly triangular A.
    """
    for scale in (np.ones(len(A)), np.where(sizes > 0, sizes, sizes.max())):
        if (scaled := power_sums(A.dense() * scale / scale[:, None], thorough=True)) is not None:
            powers = np.fmin(powers, scaled * scale[:, None] / scale * UPWARD)
    return powers
