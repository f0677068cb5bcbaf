"""From the estimates ŵ and x̂ to the safe command r: the learner, the FIR filter and the safety filter."""

import math

import numpy as np

from afdr_core.controller.basis import DelayLine
from afdr_core.controller.filters.safety_filter import SafetyFilter
from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.rule import rule_of
from afdr_core.support.checks import Array, InputError, refusal, under
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import on_each_channel, scaled


class Adaptation:
    """One run. After each step, `theta` holds the coefficients, and `clipped` tells whether the filter acted."""

    def __init__(self, loop: Loop, learner: Learner, safety_filter: SafetyFilter, beta: float) -> None:
        rule = rule_of(learner)
        with under("learner"):
            shape = rule.theta_shape(loop.n_r, loop.n_s)
            self._update = learner.start(shape, beta)
            if not callable(self._update):
                raise refusal(self._update, "return the function update(regressors, w_hat)", "start")
        self.theta: Array = np.zeros(shape)
        self.clipped = False
        self._at_w, self._at_s = (loop.at(signal, within="estimates") for signal in "ws")
        self._estimates = np.zeros(loop.n_y + loop.n_x)
        self._window = rule.basis.start(loop.n_s)
        # An all-pass has a peak gain above 1, so the safety filter goes by plain delays.
        self._past = DelayLine(learner.taps).start(loop.n_s)
        self._regressors = [rule.basis.start_regressors(loop.T, loop.n_s)]
        if rule.effort:
            # effort·W r is one more output to keep small, and no disturbance acts on it.
            penalised = on_each_channel(scaled(safety_filter.weight, rule.effort), loop.n_r)
            self._regressors.append(rule.basis.start_regressors(penalised, loop.n_s))
        self._limit = safety_filter.start(beta) if beta < math.inf else None

    def step(self, estimates: Array, active: bool) -> Array:
        """Learn from a finite (ŵ, x̂), and return the command. While not `active`, that is 0."""
        self._estimates, w_hat = estimates, estimates[self._at_w]
        window, past, regressors = self._shift_in(estimates[self._at_s])
        targets = np.concatenate([w_hat, np.zeros(len(regressors) - len(w_hat))])
        theta = np.asarray(self._update(regressors, targets), dtype=float)
        if theta.shape not in (self.theta.shape, (self.theta.size,)):
            raise InputError(f"returned shape {theta.shape}; return Θ, of shape {self.theta.shape}", "learner")
        self.theta = theta.reshape(self.theta.shape)

        wanted = self.theta @ window if active else np.zeros(len(self.theta))
        if self._limit is None:
            return wanted
        r = self._limit(wanted, past, active)
        self.clipped = bool((r != wanted).any())
        return r

    def step_without_estimate(self) -> Array:
        """Let a step pass with r = 0, and return the last estimates. They stand in, but teach and allow nothing."""
        _, past, _ = self._shift_in(self._estimates[self._at_s])
        if self._limit is not None:
            self._limit(np.zeros(len(self.theta)), np.zeros(len(past)), False)
        self.clipped = False
        return self._estimates

    def _shift_in(self, s: Array) -> tuple[Array, Array, Array]:
        """Return the FIR filter's window, the latest samples of its input s, and the filtered-x regressors."""
        return self._window(s), self._past(s), np.vstack([step(s) for step in self._regressors])
