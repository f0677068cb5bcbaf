"""The adaptive controller, one step at a time. This is the part that would be ported to hardware."""

import math

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.checks import Array, InputError, check_number
from afdr_core.interconnection import Interconnection
from afdr_core.learners.protocol import Learner, theta_shape
from afdr_core.regressors import Regressors
from afdr_core.safety_filter import safe_command


class SafeController:
    """The estimator, the learner, the FIR filter and the safety filter of the paper's Figures 1 and 3.

    After each step, `theta` holds the learner's coefficients and `clipped` tells whether the filter
    changed the command. `beta=inf` switches the filter off.
    """

    def __init__(self, loop: Interconnection, learner: Learner, beta: float) -> None:
        if beta != math.inf:
            check_number(beta, "beta", least=0)
        shape = theta_shape(learner, loop.n_r, loop.n_y)
        self.theta: Array = np.zeros(shape)
        self.clipped = False
        self._beta = beta
        self._T = loop.T
        self._model_state = np.zeros(loop.T.states)
        self._window = np.zeros(shape[1])
        self._regressors = Regressors(loop.T, shape[1])
        self._update = learner.start(shape, beta)

    def step(self, y: ArrayLike, *, active: bool = True) -> Array:
        """Take the measured output and return the safe command r. While not `active`, it learns, and r = 0."""
        if self._T.D.any():
            raise InputError(
                "T has feedthrough, so y already depends on the command that it should decide; "
                "model the computation delay in the plant, or call step_from_estimate"
            )
        return self.step_from_estimate(self._signal(y, "y") - self._T.C @ self._model_state, active=active)

    def step_from_estimate(self, w_hat: ArrayLike, *, active: bool = True) -> Array:
        """Take the disturbance estimate ŵ = y - T r, in place of y, and return the safe command."""
        w_hat = self._signal(w_hat, "w_hat")
        self._window = np.concatenate([w_hat, self._window[: -len(w_hat)]])
        theta = np.asarray(self._update(self._regressors.step(self._window), w_hat.copy()), dtype=float)
        if theta.shape not in (self.theta.shape, (self.theta.size,)):
            raise InputError(f"returned shape {theta.shape}; return Θ, of shape {self.theta.shape}", "learner")
        self.theta = theta.reshape(self.theta.shape)

        wanted = self.theta @ self._window if active else np.zeros(len(self.theta))
        r = safe_command(wanted, self._window, self._beta)
        self.clipped = self._beta < math.inf and bool((r != wanted).any())
        self._model_state = self._T.A @ self._model_state + self._T.B @ r
        return r

    def _signal(self, value: ArrayLike, key: str) -> Array:
        signal = np.array(value, dtype=float).ravel()
        if len(signal) != self._T.outputs:
            raise InputError(f"has {len(signal)} entries; give {self._T.outputs}, one per output", key)
        return signal
