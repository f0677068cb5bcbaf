"""From continuous time to samples: the zero-order hold, Tustin's rule, and input delay."""

import math

import numpy as np
import scipy.linalg

from afdr_core import limits
from afdr_core.checks import Array, InputError, check_choice, check_number
from afdr_core.systems.state_space import System, balanced, series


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
            raise InputError("applies to Tustin's rule only; set method to tustin", "prewarp_hz")
    if delay / dt * system.inputs > limits.STATES:
        problem = f"{delay:g} s is {delay / dt:,.0f} samples, past the limit of {limits.STATES:,} states"
        raise InputError(f"{problem}; check that it is in seconds", "delay")
    whole = math.floor(delay / dt + 1e-6)
    rest = delay - whole * dt if delay / dt - whole > 1e-6 else 0.0
    if rest and (system.dt or method != "zoh"):
        raise InputError(
            f"{delay:g} s is {delay / dt:g} samples; give a whole number of samples, "
            "or a continuous model with the zero-order hold",
            "delay",
        )
    if system.dt or system.states == rest == 0:
        sampled = System(system.A, system.B, system.C, system.D, dt)
    elif method == "tustin":
        sampled = _tustin(balanced(system), dt, prewarp_hz)
    else:
        sampled = _hold(balanced(system), dt, rest)
    return series(_delay_line(whole, system.inputs, dt), sampled) if whole else sampled


def same_sample_time(first: float, second: float) -> bool:
    """Tell whether two sample times agree to the six digits that people copy."""
    return math.isclose(first, second, rel_tol=5e-6)


def _held_response(system: System, time: float) -> tuple[Array, Array]:
    """Return exp(A·time), and the state that a constant unit input leads to in that time."""
    n, size = system.states, np.abs(system.B).max(axis=0, initial=0) * time
    size[size == 0] = 1  # B is scaled out, so that its units do not affect the rounding of the exponential
    generator = np.zeros((n + system.inputs,) * 2)
    generator[:n] = np.hstack([system.A, system.B / size]) * time
    with np.errstate(all="ignore"):
        flow = scipy.linalg.expm(generator)
    if not np.isfinite(flow).all():
        raise InputError("overflows within one sample; check dt, and the signs and units of the poles")
    return flow[:n, :n], flow[:n, n:] * size


def _hold(system: System, dt: float, delay: float) -> System:
    A, B = _held_response(system, dt)
    if delay == 0:
        return System(A, B, system.C, system.D, dt)
    # The previous input, kept as extra states, acts for the first `delay` seconds of each sample.
    _, B_new = _held_response(system, dt - delay)
    m = system.inputs
    A = np.vstack([np.hstack([A, B - B_new]), np.zeros((m, len(A) + m))])
    return System(A, np.vstack([B_new, np.eye(m)]), np.hstack([system.C, system.D]), 0 * system.D, dt)


def _tustin(system: System, dt: float, prewarp_hz: float | None) -> System:
    half = dt / 2 if prewarp_hz is None else math.tan(math.pi * prewarp_hz * dt) / (2 * math.pi * prewarp_hz)
    identity = np.eye(system.states)
    try:
        inverse = np.linalg.inv(identity - half * system.A)
    except np.linalg.LinAlgError:
        raise InputError(f"Tustin's rule sends the pole at s = {1 / half:g} to infinity; use zoh") from None
    B = inverse @ system.B * half
    return System(2 * inverse - identity, 2 * B, system.C @ inverse, system.D + system.C @ B, dt)


def _delay_line(samples: int, channels: int, dt: float) -> System:
    n = samples * channels
    C = np.eye(channels, n, k=n - channels)
    return System(np.eye(n, k=-channels), np.eye(n, channels), C, np.zeros((channels, channels)), dt)
