"""The rules of the safety filters. Each certificate assumes of the command only what its rule enforces."""

import math
import sys

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.state_space import System, state_matrix


def clip_command(command: Array, window: Array, beta: float) -> Array:
    """The peak filter (Corollary 1), which keeps ‖r‖∞ ≤ β‖window‖∞. A NaN from a failed learner becomes 0."""
    largest = np.abs(window).max()
    r_max = beta * largest if np.isfinite(largest) else 0.0
    return np.clip(np.where(np.isnan(command), 0.0, command), -r_max, r_max)


class EnergyBudget:
    """One run of the energy filter, which keeps Σ‖W r‖² ≤ β² Σ‖s‖². The budget E fades by the factor ρ ≤ 1."""

    def __init__(self, W: System, rho: float, beta: float) -> None:
        self._W, self._rho, self._beta = W, rho, beta
        self._state, self._E = np.zeros(W.states), 0.0

    @np.errstate(all="ignore")  # a learner that has failed may ask for anything
    def step(self, command: Array, s: Array, active: bool) -> Array:
        W = self._W
        kept = min(self._rho * self._E, self._E)  # a debt does not fade
        E = min(kept + _energy_of(self._beta * s), sys.float_info.max)
        free_response = W.C @ self._state  # W's output if r is 0

        if active and E >= 0:
            r = command if math.isfinite(_energy_of(free_response + W.D @ command)) else np.zeros(len(command))
            v = free_response + W.D @ r
            if _energy_of(v) > E:
                v = v * math.sqrt(E / _energy_of(v))
                r = np.linalg.solve(W.D, v - free_response)
            self._E = max(E - _energy_of(v), 0.0)
        else:
            # Switching off is instant, though W rings on. That is charged, and r stays 0 until it has been repaid.
            r = np.zeros(len(command))
            self._E = E - _energy_of(free_response)

        self._state = W.A @ self._state + W.B @ r
        return r


class AmplificationBudget:
    """One run of the amplification filter, which keeps ‖V r‖² ≤ share · ‖a ŵ - m/a‖² in the running norm.

    `watched` leads from r to m = T̂r, and then to V r. With a² = γ² - 1 and share ≤ (β/γ)²/`factor_gain`², that gives
    ‖y‖²/γ² + ‖W r‖²/β² ≤ ‖ŵ‖².
    """

    def __init__(self, watched: System, rho: float, a: float, share: float) -> None:
        self._A, self._B, self._C = state_matrix(watched), watched.B, watched.C
        self._D_m, self._D_v = np.vsplit(watched.D, [watched.outputs - watched.inputs])
        self._rho, self._a, self._share = rho, a, share
        self._state, self._E = np.zeros(watched.states), 0.0

    @np.errstate(all="ignore")  # a learner that has failed may ask for anything
    def step(self, command: Array, w_hat: Array | None, effect: Array | None, active: bool) -> Array:
        """`w_hat` is None for a lost sample. `effect` is y - ŵ before this step's r, if an actuator fell short."""
        m, free_response = np.split(self._C @ self._state, [len(self._D_m)])
        missed = np.zeros(len(m)) if effect is None else effect - m
        is_direct = self._D_m.any()  # the income then depends on r, so it comes in only afterwards
        E = self._rho * self._E
        if not is_direct:
            E = self._with_income(E, w_hat, m, missed)

        r = command if math.isfinite(_energy_of(free_response + self._D_v @ command)) else np.zeros(len(command))
        v = free_response + self._D_v @ r
        allowed = max(E, 0.0) if active else 0.0  # switching off lets V r go to 0, and r then dies out
        if not active or _energy_of(v) > allowed:
            v = v * math.sqrt(allowed / _energy_of(v)) if allowed else np.zeros(len(v))
            r = np.linalg.solve(self._D_v, v - free_response)
        E -= min(_energy_of(v), allowed)

        self._E = self._with_income(E, w_hat, m + self._D_m @ r, missed) if is_direct else E
        self._state = self._A @ self._state + self._B @ r
        return r

    def _with_income(self, E: float, w_hat: Array | None, m: Array, missed: Array) -> float:
        if w_hat is None:
            return E
        harm = missed @ (2 * (w_hat + m) + missed)  # |y|², less what it would have been if all of r had been applied
        income = self._share * (_energy_of(self._a * w_hat - m / self._a) - harm)
        return min(E + income, sys.float_info.max) if math.isfinite(income) else E


def _energy_of(signal: Array) -> float:
    return float(signal @ signal)
