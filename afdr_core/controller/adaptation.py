"""From the estimates ŵ and x̂ to the safe command r: `Learning` says what it wants, and `Limiting` makes that safe."""

import math

import numpy as np

from afdr_core.controller.basis import Basis, DelayLine
from afdr_core.controller.filters.safety_filter import SafetyFilter, Seen
from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.rule import rule_of
from afdr_core.support.checks import Array, InputError, refusal, under
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import System, on_each_channel, scaled


class Limiting:
    """One run of a safety filter, behind any learner. After each step, `clipped` tells whether it acted.

    The peak filter goes by the last `taps` samples of s. They are plain delays even for a warped FIR filter, since an
    all-pass has a peak gain above 1.
    """

    def __init__(self, loop: Loop, safety_filter: SafetyFilter, beta: float, basis: Basis) -> None:
        self.clipped = False
        self.estimates = np.zeros(loop.n_y + loop.n_x)  # the last (ŵ, x̂), which stand in for a lost measurement
        self._at_w, self._at_s = (loop.at(signal, within="estimates") for signal in "ws")
        self._past, self._no_command = DelayLine(max(basis.line.taps, 1)).start(loop.n_s), np.zeros(loop.n_r)
        self._references = np.ones(len(basis.orders))
        self._limit = safety_filter.start(beta) if beta < math.inf else None

    def step(self, wanted: Array, estimates: Array, active: bool, effect: Array | None = None) -> Array:
        """Return the safe command. `effect` is as in `Seen`."""
        self.estimates, wanted = estimates, wanted if active else self._no_command.copy()
        seen = Seen(self._past(estimates[self._at_s]), estimates[self._at_w], effect, self._references)
        return self._limited(wanted, seen, active)

    def step_without_estimate(self) -> Array:
        """Let a step pass that brings no income and wants no command. Return r."""
        self._past(self.estimates[self._at_s])
        r = self._limited(self._no_command.copy(), None, False)
        self.clipped = False
        return r

    def _limited(self, wanted: Array, seen: Seen | None, active: bool) -> Array:
        r = wanted if self._limit is None else self._limit(wanted, seen, active)
        self.clipped = self._limit is not None and bool((r != wanted).any())
        return r


class Learning:
    """One run of a learner and its FIR filter. After each step, `theta` holds the coefficients."""

    def __init__(self, loop: Loop, learner: Learner, weight: System, beta: float) -> None:
        rule = rule_of(learner)
        with under("learner"):
            shape = rule.theta_shape(loop.n_r, loop.n_s)
            self._update = learner.start(shape, beta)
            if not callable(self._update):
                raise refusal(self._update, "return the function update(regressors, w_hat)", "start")
        self.theta: Array = np.zeros(shape)
        self._at_w, self._at_s = (loop.at(signal, within="estimates") for signal in "ws")
        self._window, self._oscillators = rule.basis.start(loop.n_s), rule.basis.start_oscillators()
        self._to_y, self._to_effort = rule.basis.start_regressors(loop.T, loop.n_s), None
        if rule.effort:
            # effort·W r is one more output to keep small, and no disturbance acts on it.
            penalised = on_each_channel(scaled(weight, rule.effort), loop.n_r)
            self._to_effort = rule.basis.start_regressors(penalised, loop.n_s)
        with under("learner"):
            self._error_weight = rule.error_weight(loop.dt)
        self._weight_states = np.zeros((getattr(self._error_weight, "states", 0), 1))

    def step(self, estimates: Array, active: bool, turns: float | None = None) -> Array:
        """Learn from a finite (ŵ, x̂) and any angle, and return the wanted command, which is 0 unless `active`."""
        window, regressors, w_hat = self.shift_in(estimates, turns)
        targets = np.concatenate([w_hat, np.zeros(len(regressors) - len(w_hat))])
        theta = np.asarray(self._update(regressors, targets), dtype=float)
        if theta.shape not in (self.theta.shape, (self.theta.size,)):
            raise InputError(f"returned shape {theta.shape}; return Θ, of shape {self.theta.shape}", "learner")
        self.theta = theta.reshape(self.theta.shape)
        return self.theta @ window if active else np.zeros(len(self.theta))

    def shift_in(self, estimates: Array, turns: float | None = None) -> tuple[Array, Array, Array]:
        """Let a step pass, without learning. Return the FIR filter's window, the filtered-x regressors and ŵ.

        A SISO error weight commutes with T̂. So it is enough to pass the estimates through it, before T̂.
        """
        oscillators = self._oscillators(turns)
        inputs, weighted = np.r_[estimates[self._at_s], oscillators], self._weighted(np.r_[estimates, oscillators])
        regressors = self._to_y(np.r_[weighted[self._at_s], weighted[len(estimates) :]])
        if self._to_effort is not None:
            regressors = np.vstack([regressors, self._to_effort(inputs)])
        return self._window(inputs), regressors, weighted[self._at_w]

    def _weighted(self, estimates: Array) -> Array:
        if (weight := self._error_weight) is None:
            return estimates
        x, self._weight_states = self._weight_states, weight.A @ self._weight_states + weight.B * estimates
        return (weight.C @ x + weight.D * estimates)[0]
