"""The basis: the signals of which the command is a weighted sum, r = Θ · window, and their filtered-x regressors.

It is the FIR filter's delay line, which may be warped, and then an oscillator for each order of a shaft. The plain loop
steps it, and the analysis uses the line's state-space form. The kernel and the C code have loops of their own for it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.support.matrices import eye
from afdr_core.trusted.state_space import System, from_enclosure, state_matrix

Stepper = Callable[[Array], Array]
"""Takes the input at time k and returns the output at time k. It keeps its state from call to call."""


@dataclass(frozen=True)
class DelayLine:
    """The window is (x₀, x₁, …), where x₀ is the input, and each later tap is the one before it through one section.

    A section is the all-pass (z⁻¹ - warp)/(1 - warp·z⁻¹). Without a warp, that is the unit delay.
    """

    taps: int
    warp: float = 0.0

    def width(self, channels: int) -> int:
        """Return the length of the window, for an input of so many channels."""
        return self.taps * channels

    def start(self, channels: int) -> Stepper:
        """Begin a run from rest. Each step returns the window, with the channels of each tap together."""
        taps, a = np.zeros((self.taps, channels)), self.warp

        def step(signal: Array) -> Array:
            nonlocal taps
            if a:  # x_h[k] + a·x_{h-1}[k] = x_{h-1}[k-1] + a·x_h[k-1], which is a recursion along h
                from scipy.signal import lfilter  # slow to import

                taps = lfilter([1], [1, a], np.vstack([signal, taps[:-1] + a * taps[1:]]), axis=0)
            else:
                taps = np.vstack([signal, taps[:-1]])
            return taps.ravel()

        return step

    def start_regressors(self, T: System, channels: int) -> Stepper:
        """Begin a run. Each step takes s and returns Φₖ, so that a constant Θ would give yₖ = Φₖ ζ + ŵₖ (Appendix A).

        ζ is Θ read row by row, so Φₖ has a row for each output of T, and a column for each entry of Θ. The paper passes
        each tap through its own copy of T. The delay line commutes with T, so here only s does, and is then delayed.
        """
        A, states = state_matrix(T), np.zeros((T.states, T.inputs * channels))
        delayed = self.start(T.outputs * T.inputs * channels)

        def step(s: Array) -> Array:
            nonlocal states
            inputs = np.kron(np.eye(T.inputs), s)
            filtered = T.C @ states + T.D @ inputs
            states = A @ states + T.B @ inputs
            by_tap = delayed(filtered.ravel()).reshape(-1, T.outputs, T.inputs, channels)
            return by_tap.transpose(1, 2, 0, 3).reshape(T.outputs, -1)

        return step

    def system(self, channels: int, dt: float) -> System:
        """Return the system from the input to the window. Its states are orthonormal, so it loses no digits."""
        width, order = self.width(channels), self.width(channels) - channels
        if not self.warp:  # a long line stays sparse
            A, B = eye(order, order, -channels), eye(order, channels)
            return from_enclosure(A, B, eye(width, order, -channels), eye(width, channels), dt)
        # Each signal is a row that gives its value from the states and the input.
        *states, tap = np.eye(self.taps)
        coupling, updates, taps = math.sqrt(1 - self.warp**2), [], [tap]
        for state in states:
            updates.append(self.warp * state + coupling * taps[-1])
            taps.append(coupling * state - self.warp * taps[-1])
        whole = np.kron([*updates, *taps], np.eye(channels))
        (A, B), (C, D) = (np.hsplit(rows, [order]) for rows in np.vsplit(whole, [order]))
        return from_enclosure(A, B, C, D, dt)


@dataclass(frozen=True)
class Basis:
    """The window is the `line`'s, and then the cosine and the sine of each order's angle.

    Its steps take s followed by those oscillators. They do not commute with T̂ while the speed changes, so each is
    filtered by itself, as if it were a line of one tap.
    """

    line: DelayLine
    orders: tuple[float, ...] = ()

    def width(self, channels: int) -> int:
        return self.line.width(channels) + 2 * len(self.orders)

    def oscillators(self, turns: Array) -> Array:
        """Return them for angles that do not wrap, with one more axis."""
        return _cosines_and_sines(turns[..., None] * self.orders)

    def start_oscillators(self) -> Callable[[float | None], Array]:
        """Begin a run. Each step takes the angle, which may wrap, or None to keep the last speed."""
        orders = np.array(self.orders)
        angle, speed, at_this_turn = math.nan, 0.0, np.zeros(len(orders))

        def step(turns: float | None) -> Array:
            nonlocal angle, speed, at_this_turn
            now = (angle + speed if turns is None else turns) % 1
            if not math.isnan(angle):
                wraps = round(angle - now)
                speed, at_this_turn = now - angle + wraps, (at_this_turn + wraps * orders) % 1
            angle = now
            return _cosines_and_sines(at_this_turn + orders * np.nan_to_num(angle))

        return step

    def start(self, channels: int) -> Stepper:
        parts = [(line.start(own.stop - own.start), own) for line, own in self._parts(channels)]
        return lambda inputs: np.concatenate([step(inputs[own]) for step, own in parts])

    def start_regressors(self, T: System, channels: int) -> Stepper:
        parts = [(line.start_regressors(T, own.stop - own.start), own) for line, own in self._parts(channels)]

        def step(inputs: Array) -> Array:
            by_command = [each(inputs[own]).reshape(T.outputs, T.inputs, -1) for each, own in parts]
            return np.concatenate(by_command, axis=2).reshape(T.outputs, -1)

        return step

    def _parts(self, channels: int) -> list[tuple[DelayLine, slice]]:
        parts = [(self.line, slice(0, channels)), (DelayLine(1), slice(channels, channels + 2 * len(self.orders)))]
        return [(line, own) for line, own in parts if line.width(own.stop - own.start)]


def _cosines_and_sines(turns: Array) -> Array:
    return np.exp(1j * math.tau * (turns % 1)).view(float)
