"""The paper's M (its Figure 3): the loop as the uncertainty and the adaptive filter see it. It is an upper LFT in Δ.

M goes from (q, r, d) to (u, ŵ, y). Around it, q = Δu, and the adaptive filter makes the command r from ŵ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from afdr_core.trusted.stability import is_proved_stable
from afdr_core.trusted.state_space import System, parallel, series, static_gain


class Loop(ABC):
    """`T_hat` is the estimator's model of the path from r to y, unless that is this loop's own path."""

    M: System
    n_q: int
    n_r: int
    n_u: int
    T_hat: System | None
    inner: System  # the loop without adaptation, with all its modes. A path of M leaves out those that it cannot reach
    plant: System | None = None
    injection: str | None = None
    q_is_like_d = False  # whether both enter at the same place, so that their paths are the same

    @property
    def dt(self) -> float:
        return self.inner.dt

    @property
    def n_d(self) -> int:
        return self.M.inputs - self.n_q - self.n_r

    @property
    def n_y(self) -> int:
        return (self.M.outputs - self.n_u) // 2

    @cached_property
    def T(self) -> System:
        """T̂: the internal model of the secondary path, from r to y."""
        return self.path("r", "y") if self.T_hat is None else self.T_hat

    def at(self, signal: str) -> slice:
        """Return the place of a signal among M's inputs (q, r, d) or among its outputs (u, w, y)."""
        names, counts = ("qrd", (self.n_q, self.n_r, self.n_d))
        if signal not in names:
            names, counts = ("uwy", (self.n_u, self.n_y, self.n_y))
        index = names.index(signal)
        return slice(sum(counts[:index]), sum(counts[: index + 1]))

    def path(self, source: str, target: str) -> System:
        return self.M[self.at(target), self.at(source)]

    def is_internally_stable(self) -> bool:
        return is_proved_stable(self.inner)

    @abstractmethod
    def with_estimator(self, T_hat: System) -> "Loop":
        """Return the same loop with ŵ = y - T̂ r for another T̂, which has no feedthrough."""

    @abstractmethod
    def to_plant_input(self) -> System:
        """Return the path from (q, r, d) to the plant's input."""

    @abstractmethod
    def M_with_plant_input(self) -> System:
        """Return M with the plant's input as its last outputs, unless that is u."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenLoop(Loop):
    """A user's own M, in which u is taken to be the plant's input."""

    M: System
    n_q: int
    n_r: int
    n_u: int
    T_hat: System | None

    @property
    def inner(self) -> System:  # type: ignore[override]
        return self.M

    def with_estimator(self, T_hat: System) -> Loop:
        u, w, y = (self.at(signal) for signal in "uwy")
        pick_r = static_gain(np.eye(self.M.inputs)[self.at("r")], self.dt)
        take_from_w = static_gain(-np.eye(self.M.outputs)[:, w], self.dt)
        M = parallel([self.M[np.r_[u, y, y], :], series(series(pick_r, T_hat), take_from_w)])
        return replace(self, M=M, T_hat=T_hat)

    def to_plant_input(self) -> System:
        return self.M[self.at("u"), :]

    def M_with_plant_input(self) -> System:
        return self.M
