"""Filtered-x regressors (Appendix A): the window of s, filtered by T̂, the model of the secondary path."""

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.state_space import System, state_matrix

# ---- The delay line ----


class DelayLine:
    """Holds the window (x₀, x₁, …): x₀ is the input, and each later tap is the one before it through one section.

    A section is the all-pass (z⁻¹ - a)/(1 - a z⁻¹), where a is the warp. At a = 0 that is the unit delay.
    """

    def __init__(self, taps: int, channels: int, warp: float = 0.0) -> None:
        self._taps, self._warp = np.zeros((taps, channels)), warp

    def step(self, signal: Array) -> Array:
        """Take the input at time k, and return the window, with the channels of each tap together."""
        old, a = self._taps, self._warp
        if a:  # x_h[k] + a·x_{h-1}[k] = x_{h-1}[k-1] + a·x_h[k-1], which is a recursion along h
            from scipy.signal import lfilter  # slow to import

            self._taps = lfilter([1], [1, a], np.vstack([signal, old[:-1] + a * old[1:]]), axis=0)
        else:
            self._taps = np.vstack([signal, old[:-1]])
        return self._taps.ravel()


# ---- The regressors ----


class Regressors:
    """Produces Φₖ, the last block row of M₁M₂, so that a constant Θ would give yₖ = Φₖ ζ + ŵₖ.

    ζ = vec(Θᵀ) is Θ read row by row, and r = (I ⊗ windowᵀ) ζ. The paper passes each column of that matrix through
    its own copy of T̂. The delay line commutes with T̂, so here only s does, and the results are then delayed.
    """

    def __init__(self, T: System, taps: int, channels: int, warp: float) -> None:
        self._T, self._A = T, state_matrix(T)
        self._states = np.zeros((T.states, T.inputs * channels))
        self._line = DelayLine(taps, T.outputs * T.inputs * channels, warp)

    def step(self, s: Array) -> Array:
        """Take s at time k and return Φₖ, of shape (outputs, entries of Θ)."""
        T = self._T
        inputs = np.kron(np.eye(T.inputs), s)
        filtered = T.C @ self._states + T.D @ inputs
        self._states = self._A @ self._states + T.B @ inputs
        by_tap = self._line.step(filtered.ravel()).reshape(-1, T.outputs, T.inputs, len(s))
        return by_tap.transpose(1, 2, 0, 3).reshape(T.outputs, -1)
