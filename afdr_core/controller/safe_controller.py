"""The adaptive controller, one step at a time. `afdr export` writes the same in C."""

import math

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.controller.adaptation import Adaptation
from afdr_core.controller.filters.catalogue import Filter, validated
from afdr_core.controller.filters.safety_filter import FilterContext
from afdr_core.controller.learners.protocol import Learner
from afdr_core.model.interconnection import Interconnection, loop_of
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array, InputError, check_number, real_array
from afdr_core.systems.frequency import frequency_response
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import state_matrix


class SafeController:
    """The estimator, the learner, the FIR filter and the safety filter of the paper's Figures 1 and 3.

    After each step, `theta` holds the learner's coefficients and `clipped` tells whether the filter
    changed the command. `filter` is the paper's unless it is given, and `beta=inf` switches it off.
    A measurement that is not finite raises `InputError`, and leaves the controller as it was;
    call `step_without_measurement` for that sample.
    """

    def __init__(self, loop: Interconnection, learner: Learner, beta: float, *, filter: Filter | None = None) -> None:
        own = loop_of(loop)
        if beta != math.inf:
            check_number(beta, "beta", least=0)
        self._adaptation = Adaptation(own, learner, validated(filter, FilterContext(LoopSet(own))), beta)
        self.theta: Array = self._adaptation.theta
        self.clipped = False
        self._T, self._obstacle = own.T, why_y_is_not_enough(own)
        self._A, self._model_state = state_matrix(own.T), np.zeros(own.T.states)

    def step(self, y: ArrayLike, *, active: bool = True) -> Array:
        """Take the measured output and return the safe command r. While not `active`, it learns, and r = 0."""
        if self._obstacle:
            raise InputError(f"{self._obstacle}, or call step_from_estimate")
        return self.step_from_estimate(self._signal(y, "y") - self._T.C @ self._model_state, active=active)

    def step_from_estimate(self, w_hat: ArrayLike, *, active: bool = True) -> Array:
        """Take the disturbance estimate ŵ = y - T r, in place of y, and return the safe command."""
        r = self._adaptation.step(self._signal(w_hat, "w_hat"), active)
        self.theta, self.clipped = self._adaptation.theta, self._adaptation.clipped
        self._model_state = self._A @ self._model_state + self._T.B @ r
        return r

    def step_without_measurement(self) -> Array:
        """Let a sample pass whose y was lost. Its command is 0.

        Return the prediction T r + the last ŵ, which your controller K must act on in place of y. The last y would
        not do: it holds the effect of an earlier command, which then comes back as if it were a disturbance.
        """
        prediction = self._T.C @ self._model_state + self._adaptation.step_without_estimate()
        self.clipped, self._model_state = False, self._A @ self._model_state
        return prediction

    def _signal(self, value: ArrayLike, key: str) -> Array:
        signal = real_array(value, key).ravel()  # a NaN, once in the state, would never leave it
        if len(signal) != self._T.outputs:
            raise InputError(f"has {len(signal)} entries; give {self._T.outputs}, one per output", key)
        return signal


def why_y_is_not_enough(loop: Loop) -> str | None:
    """`step` forms ŵ = y - T r, which must be the ŵ that the certificate was computed for."""
    if loop.T.D.any():
        return (
            "T has feedthrough, so y depends on the command that it decides; "
            "model the computation delay, as `delay` on the plant and on any true plants, "
            "or set the first tap of a measured impulse response to 0 if it is only noise"
        )
    if loop.plant is None:
        points = np.exp(1j * np.geomspace(1e-4, 3, 12))
        response = frequency_response(loop.M, points)
        w, y = response[:, loop.at("w")], response[:, loop.at("y")]
        scale = np.abs(y).max(axis=(0, 1))
        y[:, :, loop.at("r")] -= frequency_response(loop.T, points)
        if (np.abs(w - y) > 1e-9 * scale).any():
            return "this M has an estimator of its own, as its ŵ is not y - T r; build M with that estimator"
    return None
