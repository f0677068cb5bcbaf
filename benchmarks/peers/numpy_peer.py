"""NumPy, batched over cases on the last axis, with the JAX peer's savings. It has RLS and the peak filter."""

import copy
from collections.abc import Iterable

import numpy as np

from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from benchmarks.peers.problem import Cases, Problem


@np.errstate(all="ignore")
def run(problem: Problem, cases: Cases) -> Array:
    """Return (cases, arms, 2)."""
    results = np.empty((len(cases.d), len(problem.betas), 2))
    cases = Cases(*(np.moveaxis(each, 0, -1).copy() for each in cases))
    shared, rest = _Loop(problem, cases), cases.d[problem.switch_on :]
    results[:, :, 0] = shared.std(shared.step(d, None, True) for d in cases.d[: problem.switch_on])[:, None]
    if problem.is_exact:
        adviser = shared.copy()
        advice = [(adviser.step(d, None, True), *adviser.command()) for d in rest]
    for arm, beta in enumerate(problem.betas):
        own = shared.copy()
        if problem.is_exact:
            outputs = (w if beta == BASELINE else w + own.through_T(_clipped(beta, *wanted)) for w, *wanted in advice)
        else:
            outputs = (own.step(d, None, False) if beta == BASELINE else own.step(d, beta, True) for d in rest)
        results[:, arm, 1] = own.std(outputs)
    return results


def _clipped(beta: float, r: Array, largest: Array) -> Array:
    return r if beta == np.inf else np.minimum(np.maximum(r, -beta * largest), beta * largest)


class _Loop:
    def __init__(self, problem: Problem, cases: Cases) -> None:
        n, (n_y, n_r), P0 = len(cases.threshold), problem.T.D.shape, problem.learner.initial_covariance
        size, self.problem, self.cases = n_r * n_y * problem.learner.taps, problem, cases
        self.x, self.model = np.zeros((problem.loop.states, n)), np.zeros((problem.T.states, n))
        self.delta, self.filters = np.zeros((len(cases.A), n)), np.zeros((n_r, n_y, problem.T.states, n))
        self.window, self.regressors = np.zeros((size // n_r, n)), np.zeros((n_y, n_r, size // n_r, n))
        self.zeta, self.P = np.zeros((size, n)), np.repeat(P0 * np.eye(size)[..., None], n, -1)
        self.peak, self._update = np.zeros(n), np.empty_like(self.P)

    def copy(self) -> "_Loop":
        return copy.deepcopy(self, {id(self.problem): self.problem, id(self.cases): self.cases})

    def std(self, outputs: Iterable[Array]) -> Array:
        y = np.array(list(outputs))
        self.peak = np.maximum(self.peak, np.abs(y).max(axis=(0, 1)))
        return np.where(self.peak <= self.cases.threshold, np.sqrt(y.var(axis=0).mean(axis=0)), np.inf)

    def step(self, d: Array, beta: float | None, learning: bool) -> Array:
        """Return y. Without a β, r is 0."""
        loop, T, (A, B, C, _, _), n_y = self.problem.loop, self.problem.T, self.cases, len(d)
        inputs = np.vstack([np.einsum("ijn,jn->in", C, self.delta), np.zeros((T.inputs, len(self.peak))), d])
        outputs, from_r = loop.C @ self.x + loop.D @ inputs, slice(len(C), -n_y)
        if learning:
            self._learn(outputs[-n_y:] - (0 if beta is None else T.C @ self.model))
        if beta is not None:
            inputs[from_r] = r = _clipped(beta, *self.command())
            outputs += loop.D[:, from_r] @ r
            self.model = T.A @ self.model + T.B @ r
        self.x = loop.A @ self.x + loop.B @ inputs
        self.delta = np.einsum("ijn,jn->in", A, self.delta) + np.einsum("ijn,jn->in", B, outputs[:-n_y])
        return outputs[-n_y:]

    def command(self) -> tuple[Array, Array]:
        """Return what the learner wants, and the window's largest entry."""
        theta = self.zeta.reshape(-1, *self.window.shape)
        return np.einsum("ijn,jn->in", theta, self.window), np.abs(self.window).max(axis=0)

    def through_T(self, r: Array) -> Array:
        T = self.problem.T
        y, self.model = T.C @ self.model + T.D @ r, T.A @ self.model + T.B @ r
        return y

    def _learn(self, w: Array) -> None:
        T, n_y = self.problem.T, len(w)
        self.window = np.vstack([w, self.window[:-n_y]])
        newest = (T.C @ self.filters).transpose(2, 0, 1, 3) + T.D[:, :, None, None] * w
        self.regressors = np.concatenate([newest, self.regressors[:, :, :-n_y]], axis=2)
        self.filters = T.A @ self.filters + T.B.T[:, None, :, None] * w[:, None]
        for phi, target in zip(self.regressors.reshape(n_y, *self.zeta.shape), w, strict=True):
            v = np.einsum("ijn,jn->in", self.P, phi)
            root = 1 / np.sqrt(1 + np.einsum("in,in->n", phi, v))
            v *= root
            self.zeta -= v * (root * (np.einsum("in,in->n", phi, self.zeta) + target))
            self.P -= np.multiply(v[:, None], v, out=self._update)
