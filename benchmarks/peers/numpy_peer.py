"""NumPy, batched over cases on the last axis, with the same savings as the JAX peer."""

import copy

import numpy as np

from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from benchmarks.peers.problem import Cases, Problem


def run(problem: Problem, betas: tuple[float, ...], cases: Cases, batch: int) -> Array:
    """Return (cases, arms, 2)."""
    results = np.empty((len(cases.d), len(betas), 2))
    for start in range(0, len(results), batch):
        here = slice(start, start + batch)
        group = Cases(*(np.moveaxis(each[here], 0, -1).copy() for each in cases))
        shared = _Loop(problem, group)
        results[here, :, 0] = shared.run(problem, group, slice(problem.switch_on), None, True)[:, None]
        for arm, beta in enumerate(betas):
            command = (None, False) if beta == BASELINE else (beta, True)
            results[here, arm, 1] = copy.deepcopy(shared).run(problem, group, slice(problem.switch_on, None), *command)
    return results


class _Loop:
    def __init__(self, problem: Problem, cases: Cases) -> None:
        n, n_r, n_y = len(cases.threshold), problem.outer.inputs, problem.n_y
        size = n_r * n_y * problem.taps
        self.inner, self.outer = np.zeros((problem.inner.states, n)), np.zeros((problem.outer.states, n))
        self.delta, self.filters = np.zeros((len(cases.A), n)), np.zeros((n_r, n_y, problem.outer.states, n))
        self.window, self.regressors = np.zeros((size // n_r, n)), np.zeros((n_y, n_r, size // n_r, n))
        self.zeta, self.P = np.zeros((size, n)), np.repeat(problem.P0 * np.eye(size)[..., None], n, -1)
        self.peak, self._update = np.zeros(n), np.empty_like(self.P)

    @np.errstate(all="ignore")
    def run(self, problem: Problem, cases: Cases, steps: slice, beta: float | None, learning: bool) -> Array:
        inner, outer, n_u, n_y = problem.inner, problem.outer, problem.n_u, problem.n_y
        y = np.empty((len(cases.d[steps]), n_y, len(self.peak)))
        for k, d in enumerate(cases.d[steps]):
            q_d = np.vstack([np.einsum("ijn,jn->in", cases.C, self.delta), d])
            outputs = inner.C @ self.inner + inner.D @ q_d
            self.inner = inner.A @ self.inner + inner.B @ q_d
            if learning:
                self._learn(problem, outputs[n_u : n_u + n_y])
            if beta is not None:
                r = np.einsum("ijn,jn->in", self.zeta.reshape(-1, *self.window.shape), self.window)
                if beta < np.inf:
                    r_max = beta * np.abs(self.window).max(axis=0)
                    r = np.minimum(np.maximum(r, -r_max), r_max)
                outputs += outer.C @ self.outer + outer.D @ r
                self.outer = outer.A @ self.outer + outer.B @ r
            self.delta = np.einsum("ijn,jn->in", cases.A, self.delta) + np.einsum("ijn,jn->in", cases.B, outputs[:n_u])
            y[k] = outputs[-n_y:]
        self.peak = np.maximum(self.peak, np.abs(y).max(axis=(0, 1)))
        return np.where(self.peak <= cases.threshold, np.sqrt(y.var(axis=0).mean(axis=0)), np.inf)

    def _learn(self, problem: Problem, w: Array) -> None:
        T, n_y = problem.outer, problem.n_y
        self.window = np.vstack([w, self.window[:-n_y]])
        newest = (T.C[-n_y:] @ self.filters).transpose(2, 0, 1, 3) + T.D[-n_y:, :, None, None] * w
        self.regressors = np.concatenate([newest, self.regressors[:, :, :-n_y]], axis=2)
        self.filters = T.A @ self.filters + T.B.T[:, None, :, None] * w[:, None]
        for phi, target in zip(self.regressors.reshape(n_y, *self.zeta.shape), w, strict=True):
            v = np.einsum("ijn,jn->in", self.P, phi)
            root = 1 / np.sqrt(1 + np.einsum("in,in->n", phi, v))
            v *= root
            self.zeta -= v * (root * (np.einsum("in,in->n", phi, self.zeta) + target))
            self.P -= np.multiply(v[:, None], v, out=self._update)
