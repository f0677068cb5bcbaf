"""python-control: the whole loop as one discrete `nlsys`, which avoids the cost of `interconnect`."""

import control
import numpy as np

from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from benchmarks.peers.problem import Cases, Problem


def run(problem: Problem, cases: Cases) -> Array:
    """Return (cases, arms, 2). It has RLS and the peak filter."""
    each = map(Cases._make, zip(*cases, strict=True))
    return np.array([[_one(problem, beta, case) for beta in problem.betas] for case in each])


@np.errstate(all="ignore")
def _one(problem: Problem, beta: float, case: Cases) -> list[float]:
    loop, T, (n_y, n_r) = problem.loop, problem.T, problem.T.D.shape
    width = n_y * problem.learner.taps
    size, from_r = n_r * width, slice(len(case.C), -n_y)
    # The last output is kept in the state, so that the output function need not repeat the step.
    sizes = [size * size, size, loop.states, T.states, len(case.A), width, n_y * size, n_r * n_y * T.states, n_y]
    places = [slice(end - length, end) for end, length in zip(np.cumsum(sizes), sizes, strict=True)]

    def update(k: float, state: Array, d: Array, parameters: dict[str, float]) -> Array:
        P, zeta, x, x_model, x_delta, window, regressors, filters, _ = (state[place] for place in places)
        inputs = np.concatenate([case.C @ x_delta, np.zeros(n_r), d])
        outputs = loop.C @ x + loop.D @ inputs
        if beta != BASELINE:
            w, filters, P = outputs[-n_y:] - T.C @ x_model, filters.reshape(n_r, n_y, -1), P.reshape(size, size)
            window = np.concatenate([w, window[:-n_y]])
            newest = (filters @ T.C.T).transpose(2, 0, 1) + T.D[:, :, None] * w
            regressors = np.concatenate([newest, regressors.reshape(n_y, n_r, width)[..., :-n_y]], axis=2)
            filters = filters @ T.A.T + T.B.T[:, None, :] * w[:, None]
            for phi, target in zip(regressors.reshape(n_y, size), w, strict=True):
                v = P @ phi
                zeta, P = (zeta - v * ((phi @ zeta + target) / (1 + phi @ v)), P - np.outer(v, v) / (1 + phi @ v))
            if k >= problem.switch_on:
                r_max = beta * np.abs(window).max()
                inputs[from_r] = r = np.clip(zeta.reshape(n_r, width) @ window, -r_max, r_max)
                outputs, x_model = outputs + loop.D[:, from_r] @ r, T.A @ x_model + T.B @ r
        states = loop.A @ x + loop.B @ inputs, x_model, case.A @ x_delta + case.B @ outputs[:-n_y]
        return np.concatenate([P, zeta, *states, window, regressors, filters, outputs[-n_y:]], axis=None)

    system = control.nlsys(update, lambda k, x, d, _: x[-n_y:], inputs=n_y, outputs=n_y, states=sum(sizes), dt=1)
    start = np.pad(problem.learner.initial_covariance * np.eye(size).ravel(), (0, sum(sizes[1:])))
    d = np.pad(case.d, ((0, 1), (0, 0))).T
    y = control.input_output_response(system, np.arange(d.shape[1]), d, start, squeeze=False).outputs[:, 1:]
    windows = (y[:, : problem.switch_on], y[:, : problem.switch_on]), (y[:, problem.switch_on :], y)
    return [
        np.sqrt(own.var(axis=1).mean()) if np.abs(so_far).max() <= case.threshold else np.inf for own, so_far in windows
    ]
