"""A hand-written numba loop for noise control: one FIR path, no inner controller, NLMS and the peak filter.
In feedforward it filters the source by the primary and the reference paths once for each case.

Signals are stored newest first, so every sum is a forward pass that the compiler vectorises. The path is read once for
both of its convolutions, and ζ once for the update, the command and the next error. The arms share their steps
before the switch-on, on the model they share one learner, and a run that never clipped stands for every larger β.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba import uint64

from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from afdr_core.systems.responses import respond
from benchmarks.peers.problem import Cases, Problem

_FAST: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}


class _Signals(NamedTuple):
    """Step k is at place steps - k, and zeros follow."""

    w: Array
    source: Array  # the FIR filter's input, which in feedback is the same array as w
    phi: Array
    r: Array
    y: Array
    command: Array
    largest: Array  # of the window


def run(problem: Problem, cases: Cases) -> Array:
    """Return (cases, arms, 2)."""
    learner, path = problem.learner, respond(problem.T, np.eye(problem.T.states + 1, 1)).ravel()
    assert path[0] == 0 and problem.betas[0] == BASELINE
    signals = _Signals(*np.zeros((7, cases.d.shape[1] + 1 + len(path) + learner.taps)))
    if problem.from_d is None:
        signals, primary, reference = signals._replace(source=signals.w), np.zeros(0), np.zeros(0)
    else:
        responses = respond(problem.from_d, np.eye(problem.from_d.states + 1, 1)).T
        primary, reference = (np.trim_zeros(each, "b")[::-1].copy() for each in responses)
    settings = path[1:].copy(), float(learner.step_size), float(learner.regularisation), problem.switch_on
    settings += primary, reference
    results, cases = np.empty((len(cases.d), len(problem.betas), 2)), Cases(*map(np.ascontiguousarray, cases))
    _cases(cases, np.array(problem.betas), settings, learner.taps, problem.is_exact, signals, results)
    return results


@numba.njit(**_FAST)
def _cases(cases: Cases, betas: Array, settings: Any, taps: int, is_exact: bool, s: _Signals, results: Array) -> None:
    switch_on, steps = settings[3], cases.d.shape[1]
    for c in range(len(results)):
        d = cases.d[c]
        if len(settings[4]):
            s.source[1 : steps + 1] = _filtered(settings[5], d)[::-1, 0]
            d = _filtered(settings[4], d)
        case, threshold, zeta = (cases.A[c], cases.B[c], cases.C[c], d), cases.threshold[c], np.zeros(taps)
        _adapt(case, 0.0, 0, switch_on, settings, zeta, s)
        results[c, :, 0] = _std(s.y[steps - switch_on + 1 : steps + 1], threshold)
        results[c, 0, 1] = _std(d.ravel()[switch_on:], threshold)
        has_clipped = True
        for arm in range(1, len(betas)):
            if has_clipped and is_exact and arm > 1:
                has_clipped = _follow(betas[arm], steps - switch_on, settings[0], s)
            elif has_clipped:
                has_clipped = _adapt(case, betas[arm], switch_on, steps, settings, zeta.copy(), s)
            results[c, arm, 1] = _std(s.y[1 : steps - switch_on + 1], threshold)


@numba.njit(**_FAST)
def _adapt(case: Any, beta: float, start: int, stop: int, settings: Any, zeta: Array, s: _Signals) -> bool:
    """Take some steps, and tell whether any clipped."""
    (A, B, C, d), (path, step_size, floor, _, _, _), (w, source, phi, r, y, commands, largests) = case, settings, s
    x, new, taps, has_clipped = np.zeros(len(A)), np.zeros(len(A)), len(zeta), False
    older = slice(len(d) - start + 1, len(d) - start + taps)
    error, power, largest, age = np.sum(zeta[1:] * phi[older]), np.sum(phi[older] ** 2), 0.0, taps
    for k in range(start, stop):
        at, q = len(d) - k, 0.0
        for i in range(len(x)):
            q += C[0, i] * x[i]
        w[at] = now = q + d[k, 0]
        filtered, heard = 0.0, 0.0
        if start:
            for j in range(len(path)):
                filtered += path[j] * source[uint64(at + 1 + j)]
                heard += path[j] * r[uint64(at + 1 + j)]
        else:
            for j in range(len(path)):
                filtered += path[j] * source[uint64(at + 1 + j)]
        phi[at], y[at], power = filtered, now + heard, power + filtered * filtered
        step = -step_size * (now + error + zeta[0] * filtered) / (floor + power)
        power -= phi[at + taps - 1] ** 2
        command, error, phi[at - 1] = 0.0, 0.0, 0.0
        for j in range(taps):
            zeta[j] = coefficient = zeta[j] + step * phi[uint64(at + j)]
            command += coefficient * source[uint64(at + j)]
            error += coefficient * phi[uint64(at - 1 + j)]

        largest, age = (abs(source[at]), 0) if abs(source[at]) >= largest else (largest, age + 1)
        if age >= taps or k == start:  # the largest entry has left the window
            largest = 0.0
            for j in range(taps):
                if abs(source[uint64(at + j)]) > largest:
                    largest, age = abs(source[uint64(at + j)]), j
        commands[at], largests[at], r[at] = command, largest, min(max(command, -beta * largest), beta * largest)
        has_clipped |= r[at] != command
        for i in range(len(x)):
            new[i] = B[i, 0] * r[at]
            for j in range(len(x)):
                new[i] += A[i, j] * x[j]
        for i in range(len(x)):
            x[i] = new[i]
    return has_clipped


@numba.njit(**_FAST)
def _filtered(reversed_path: Array, d: Array) -> Array:
    padded, result = np.concatenate((np.zeros(len(reversed_path) - 1), d.ravel())), np.empty(d.shape)
    for k in range(len(d)):
        total = 0.0
        for j in range(len(reversed_path)):
            total += reversed_path[j] * padded[uint64(k + j)]
        result[k, 0] = total
    return result


@numba.njit(**_FAST)
def _follow(beta: float, steps: int, path: Array, s: _Signals) -> bool:
    """Clip an earlier arm's commands anew, and tell whether that changed any."""
    w, _, _, r, y, commands, largests = s
    has_clipped = False
    for at in range(1, steps + 1):
        r[at] = min(max(commands[at], -beta * largests[at]), beta * largests[at])
        has_clipped |= r[at] != commands[at]
    for at in range(1, steps + 1):
        heard = 0.0
        for j in range(len(path)):
            heard += path[j] * r[uint64(at + 1 + j)]
        y[at] = w[at] + heard
    return has_clipped


@numba.njit(**_FAST)
def _std(y: Array, threshold: float) -> float:
    total, squares, beyond = 0.0, 0.0, 0
    for value in y:
        total, squares, beyond = total + value, squares + value * value, beyond + (not abs(value) <= threshold)
    return np.inf if beyond else np.sqrt(squares / len(y) - (total / len(y)) ** 2)
