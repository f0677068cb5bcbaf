"""From continuous time to samples: the zero-order hold, Tustin's rule, and input delay."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np
import scipy.linalg

from afdr_core.support import limits
from afdr_core.support.checks import InputError, check_choice, check_number
from afdr_core.support.phases import phase
from afdr_core.systems.balls import Ball, exponential, hstack, rounded, solve, vstack
from afdr_core.systems.matrices import eye, is_sparse
from afdr_core.systems.modes import decoupled
from afdr_core.systems.state_space import System, balanced, balls, enclosed, lean_balls, parallel, series, state_matrix

# scipy's exponential is used unless it strays this far, relative to an entry, outside the proven enclosure.
_EXPONENTIAL_TOLERANCE = 1e-12
_SHARP = 1e-12
_BLOCKS_AT_ONCE = 24


def sample(
    system: System, dt: float, method: str = "zoh", delay: float = 0.0, prewarp_hz: float | None = None
) -> System:
    """Return `system` at sample time `dt`, with its inputs delayed by `delay` seconds.

    Under the zero-order hold any delay is exact. Otherwise it must be a whole number of samples.
    """
    check_choice(method, ("zoh", "tustin"), "method")
    check_number(delay, "delay", least=0)
    if system.dt and not same_sample_time(system.dt, dt):
        raise InputError(f"has sample time {system.dt:.12g} s, but dt is {dt:.12g} s; make them equal")
    if prewarp_hz is not None:
        check_number(prewarp_hz, "prewarp_hz", above=0, below=0.5 / dt)
        if method != "tustin":
            fix = "remove it, since this model is discrete already" if system.dt else "set method to tustin"
            raise InputError(f"applies to Tustin's rule only; {fix}", "prewarp_hz")
    whole, rest = _whole_samples(delay, dt, system.inputs)
    if rest and (system.dt or method != "zoh"):
        raise InputError(
            f"{delay:g} s is {delay / dt:g} samples; give a whole number of samples, "
            "or a continuous model with the zero-order hold",
            "delay",
        )
    if rest and system.D.any():
        _explain_late_feedthrough(system, whole, rest / dt)
    if system.dt or system.states == rest == 0:
        sampled = enclosed(*lean_balls(system), dt)
    elif method == "tustin":
        sampled = _part_by_part(system, lambda each: _tustin(each, dt, prewarp_hz))
    elif rest:  # which adds states that all parts share
        sampled = _in_a_sound_basis(system, lambda each: _hold(each, dt, whole, rest))
    else:
        sampled = _part_by_part(system, lambda each: _hold(each, dt, whole, rest))
    return series(delay_line(whole, system.inputs, dt), sampled) if whole else sampled


def _part_by_part(system: System, sampling: Callable[[System], System]) -> System:
    """Cut a large, block-diagonal system into sums of a few blocks, since the work grows with the cube of the size."""
    if not is_sparse(state_matrix(system)):
        return _in_a_sound_basis(system, sampling)
    (A, B, C, D), last_linked = lean_balls(system), np.arange(system.states)
    rows, columns = A.size.nonzero()
    np.maximum.at(last_linked, np.minimum(rows, columns), np.maximum(rows, columns))
    ends = np.flatnonzero(np.maximum.accumulate(last_linked) == np.arange(system.states)) + 1
    parts = []
    for start, end in pairwise([0, *ends[::-_BLOCKS_AT_ONCE][::-1]]):
        own = slice(start, end)
        part = enclosed(A[own, own], B[own], C[:, own], np.zeros(D.shape) if start else D, system.dt)
        parts.append(_in_a_sound_basis(part, sampling))
    return parallel(parts)


@phase("Sampling a model")
@np.errstate(all="ignore")
def _in_a_sound_basis(system: System, sampling: Callable[[System], System]) -> System:
    """Sample in the model's own basis if that is accurate.

    Where the states mix slow poles with fast ones, as they do after linearising a multibody model, it is not.
    """
    system, other = balanced(system), None
    try:
        own = sampling(system)
    except InputError:  # only the bound on the error may have overflowed
        with suppress(np.linalg.LinAlgError):
            return sampling(decoupled(system))
        raise
    if _blur(own) > _SHARP:
        with suppress(InputError, np.linalg.LinAlgError):
            other = sampling(decoupled(system))
    return other if other is not None and 100 * _blur(other) < _blur(own) else own


def _blur(system: System) -> float:
    """Estimate how far rounding could move the poles of a sampled system."""
    A = balls(system).A
    return float(A.radius.max(initial=0) * A.size.max(initial=1) ** 2)


def _whole_samples(delay: float, dt: float, channels: int) -> tuple[int, float]:
    """Split a delay into whole samples and the seconds that are left."""
    if delay / dt > (most := min(limits.TAPS, limits.LINE_STATES // channels)) + 1e-6:
        problem = f"{delay:g} s is {delay / dt:,.0f} samples, past the limit of {most:,}"
        raise InputError(f"{problem}; check that it is in seconds", "delay")
    whole = math.floor(delay / dt + 1e-6)
    return whole, delay - whole * dt if delay / dt - whole > 1e-6 else 0.0


def _explain_late_feedthrough(system: System, whole: int, fraction: float) -> None:
    part = "the feedthrough of this model" if system.states else "a static gain"
    averaging = f"{{impulse: [{1 - fraction:.6g}, {fraction:.6g}]}}"
    warnings.warn(
        f"a delay of {whole + fraction:g} samples acts as {whole + 1} on {part}, because its held input is read at "
        f"one instant. For a sensor that averages over a sample, delay by {whole} whole sample(s), in series with "
        f"`discrete: {averaging}`",
        stacklevel=2,
    )


def same_sample_time(first: float, second: float) -> bool:
    """Tell whether two sample times agree to the six digits that people copy."""
    return math.isclose(first, second, rel_tol=5e-6)


def _held_response(system: System, time: Ball) -> tuple[Ball, Ball]:
    """Return exp(A·time), and the state that a constant unit input leads to in that time."""
    A, B, _, _ = balls(system)
    n, size = system.states, np.abs(system.B).max(axis=0, initial=0) * time.mid
    size[size == 0] = 1  # B is scaled out, so that its units do not affect the rounding of the exponential
    generator = vstack(hstack(A, B / size) * time, np.zeros((system.inputs, n + system.inputs)))
    flow, usual = exponential(generator), scipy.linalg.expm(generator.mid)
    if not np.isfinite(flow.size).all():
        raise InputError("overflows within one sample; check dt, and the signs and units of the poles")
    # The usual result keeps stored studies as they were. In a stiff model it loses the slow poles' digits.
    if (np.abs(usual - flow.mid) <= flow.radius + _EXPONENTIAL_TOLERANCE * np.abs(flow.mid)).all():
        flow = flow.moved_to(usual)
    return flow[:n, :n], flow[:n, n:] * size


def _hold(system: System, dt: float, whole: int, delay: float) -> System:
    _, _, C, D = balls(system)
    A, B = _held_response(system, rounded(dt))
    if delay == 0:
        return enclosed(A, B, C, D, dt)
    # The previous input, kept as extra states, acts for the first `delay` seconds of each sample.
    _, B_new = _held_response(system, rounded(dt - delay, 4 * (whole + 1) * dt / (dt - delay)))
    m = system.inputs
    A = vstack(hstack(A, B - B_new), np.zeros((m, len(A) + m)))
    return enclosed(A, vstack(B_new, np.eye(m)), hstack(C, D), np.zeros(D.shape), dt)


def _tustin(system: System, dt: float, prewarp_hz: float | None) -> System:
    half = rounded(dt / 2)
    if prewarp_hz is not None:
        angle = math.pi * prewarp_hz * dt  # its five roundings grow in the tangent, by 2·angle / sin(2·angle)
        half = rounded(math.tan(angle) / (2 * math.pi * prewarp_hz), 8 + 10 * angle / math.sin(2 * angle))
    (A, B, C, D), identity = balls(system), np.eye(system.states)
    try:
        inverse = solve(identity - half * A, identity)
    except np.linalg.LinAlgError:
        raise InputError(f"Tustin's rule sends the pole at s = {1 / half.mid:g} to infinity; use zoh") from None
    B = inverse @ B * half
    return enclosed(2 * inverse - identity, 2 * B, C @ inverse, D + C @ B, dt)


def delay_line(samples: int, channels: int, dt: float) -> System:
    """Return the system that delays each channel by a number of samples."""
    n = samples * channels
    C, D = np.eye(channels, n, k=n - channels), np.eye(channels) * (samples == 0)
    return enclosed(eye(n, n, -channels), np.eye(n, channels), C, D, dt)
