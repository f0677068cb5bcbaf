"""python-control: the whole loop as one discrete `nlsys`, which avoids the cost of `interconnect`."""

import control
import numpy as np

from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from benchmarks.peers.problem import Cases, Problem


def run(problem: Problem, betas: tuple[float, ...], cases: Cases) -> Array:
    """Return (cases, arms, 2)."""
    return np.array([[_one(problem, beta, Cases(*case)) for beta in betas] for case in zip(*cases, strict=True)])


@np.errstate(all="ignore")
def _one(problem: Problem, beta: float, case: Cases) -> list[float]:
    inner, outer, n_u, n_y = problem.inner, problem.outer, problem.n_u, problem.n_y
    n_r, width = outer.inputs, n_y * problem.taps
    size = n_r * width
    # The last output is kept in the state, so that the output function need not repeat the step.
    sizes = [
        size * size,
        size,
        inner.states,
        outer.states,
        len(case.A),
        width,
        n_y * size,
        n_r * n_y * outer.states,
        n_y,
    ]
    places = [slice(end - length, end) for end, length in zip(np.cumsum(sizes), sizes, strict=True)]

    def update(k: float, x: Array, d: Array, parameters: dict[str, float]) -> Array:
        P, zeta, x_inner, x_outer, x_delta, window, regressors, filters, _ = (x[place] for place in places)
        q_d, r = np.concatenate([case.C @ x_delta, d]), np.zeros(n_r)
        outputs = inner.C @ x_inner + inner.D @ q_d
        if beta != BASELINE:
            w, filters, P = outputs[n_u : n_u + n_y], filters.reshape(n_r, n_y, -1), P.reshape(size, size)
            window = np.concatenate([w, window[:-n_y]])
            newest = (filters @ outer.C[-n_y:].T).transpose(2, 0, 1) + outer.D[-n_y:, :, None] * w
            regressors = np.concatenate([newest, regressors.reshape(n_y, n_r, width)[..., :-n_y]], axis=2)
            filters = filters @ outer.A.T + outer.B.T[:, None, :] * w[:, None]
            for phi, target in zip(regressors.reshape(n_y, size), w, strict=True):
                v = P @ phi
                zeta, P = (zeta - v * ((phi @ zeta + target) / (1 + phi @ v)), P - np.outer(v, v) / (1 + phi @ v))
            if k >= problem.switch_on:
                r_max = beta * np.abs(window).max()
                r = np.clip(zeta.reshape(n_r, width) @ window, -r_max, r_max)
        outputs = outputs + outer.C @ x_outer + outer.D @ r
        states = (
            inner.A @ x_inner + inner.B @ q_d,
            outer.A @ x_outer + outer.B @ r,
            case.A @ x_delta + case.B @ outputs[:n_u],
        )
        return np.concatenate([P, zeta, *states, window, regressors, filters, outputs[-n_y:]], axis=None)

    system = control.nlsys(
        update, lambda k, x, d, _: x[-n_y:], inputs=case.d.shape[1], outputs=n_y, states=sum(sizes), dt=1
    )
    start = np.pad(problem.P0 * np.eye(size).ravel(), (0, sum(sizes[1:])))
    d = np.pad(case.d, ((0, 1), (0, 0))).T
    y = control.input_output_response(system, np.arange(d.shape[1]), d, start, squeeze=False).outputs[:, 1:]
    windows = (y[:, : problem.switch_on], y[:, : problem.switch_on]), (y[:, problem.switch_on :], y)
    return [
        np.sqrt(own.var(axis=1).mean()) if np.abs(so_far).max() <= case.threshold else np.inf for own, so_far in windows
    ]
