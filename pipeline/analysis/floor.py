"""How quiet the model's loop could be: under any linear controller, and under the best fixed FIR filter of one shape.

Both are least-squares estimates from one run without adaptation. They prove nothing.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdr_core import Disturbance, System
from afdr_core.model.disturbance import RepeatablePart
from afdr_core.support.checks import Array
from afdr_core.systems.response import delays_of, respond
from afdr_core.trusted.state_space import on_each_channel
from pipeline.plan.plan import Plan

_STEPS = 2**14  # which leaves a scatter of 0.6% in the floor
_MOST_PREDICTORS, _MOST_WITH_REFERENCES = 256, 768  # the second must span the primary path
_STEPS_PER_PREDICTOR = 16
_ROUNDING = 1e-10  # of the variance


def noise_floor(plan: Plan) -> float:
    """Return Harris's minimum-variance bound on `std_after`: what cannot be predicted across the loop's delay.

    Sinusoids and a recording that repeats can be predicted exactly, so they are left out.
    """
    given = plan.sampler.disturbance
    recording = None if given.repeat else given.recording
    measured = _baseline(plan, replace(given, tones=(), chirps=(), frequency_steps=(), recording=recording))
    measured -= measured.mean(axis=0)
    y, most = measured[:, : plan.loop.n_y], _MOST_WITH_REFERENCES if plan.loop.n_x else _MOST_PREDICTORS
    lags = max(min(most, len(y) // _STEPS_PER_PREDICTOR) // measured.shape[1], 1)
    past = np.ascontiguousarray(sliding_window_view(measured, lags, axis=0).reshape(len(y) - lags + 1, -1))
    variances, delays = y.var(axis=0), delays_of(plan.loop.T)
    for delay in np.unique(delays[delays < len(past) // 2]).astype(int):
        known, coming = past[: len(past) - delay], y[lags - 1 + delay :, delays == delay]
        errors = coming - known @ _solve(known.T @ known, known.T @ coming)
        variances[delays == delay] = np.sum(errors**2, axis=0) / max(len(known) - known.shape[1], 1) if delay else 0
    return math.sqrt(variances.mean()) if variances.mean() > _ROUNDING * y.var(axis=0).mean() else 0.0


def best_fixed_filter(plan: Plan, taps: int, warp: float, effort: float, weight: System, hybrid: bool = False) -> float:
    """Return the `std_after` of the Wiener filter: what a learner with these settings tends to on the model.

    With `hybrid`, it reads the sensors and the references, whatever the study's structure.
    """
    loop, estimates = plan.loop, _baseline(plan, plan.sampler.disturbance)
    w_hat, s = estimates[:, : loop.n_y], estimates if hybrid else estimates[:, loop.at("s", within="estimates")]
    settled = slice(len(w_hat) // 4, None)
    to_y = _regressors(loop.T, s, taps, warp)[settled].reshape(w_hat[settled].size, -1)
    gram = to_y.T @ to_y
    if effort:
        to_cost = _regressors(on_each_channel(weight, loop.n_r), s, taps, warp)[settled].reshape(-1, len(gram))
        gram += effort**2 * (to_cost.T @ to_cost)
    y = w_hat[settled] - (to_y @ _solve(gram, to_y.T @ w_hat[settled].ravel())).reshape(-1, loop.n_y)
    return math.sqrt(y.var(axis=0).mean())


def _baseline(plan: Plan, disturbance: Disturbance) -> Array:
    """Return the model's sensors and references without adaptation, for the first sample's noise."""
    steps = _STEPS if disturbance.recording is None else min(plan.steps, 4 * _STEPS)
    sampler = replace(plan.sampler, signal=RepeatablePart(disturbance, (steps, plan.loop.n_d), plan.loop.dt))
    return respond(plan.loop.path("d", "measured"), sampler.records(range(1))[0])


def _regressors(system: System, s: Array, taps: int, warp: float) -> Array:
    """Return each coefficient's effect on the outputs of a system that r drives, as (steps, outputs, coefficients)."""
    paths = [system[:, [i]] for i in range(system.inputs)]
    tap = np.stack([respond(path, channel[:, None]) for path in paths for channel in s.T], axis=2)
    A, B, C, D = np.reshape([warp, 1 - warp**2, 1, -warp], (4, 1, 1))  # the all-pass
    section, line = on_each_channel(System(A, B, C, D, system.dt), tap[0].size), [tap]
    for _ in range(taps - 1):
        line.append(respond(section, line[-1].reshape(len(tap), -1)).reshape(tap.shape))
    return np.concatenate(line, axis=2)


def _solve(gram: Array, right: Array) -> Array:
    """Solve normal equations, whatever the units of the unknowns. What the data do not determine stays near 0."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    balanced = gram / np.outer(scale, scale) + 1e-12 * np.eye(len(gram))
    return (np.linalg.solve(balanced, (right.T / scale).T).T / scale).T
