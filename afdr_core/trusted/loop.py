"""The paper's M (its Figure 3): the loop as the uncertainty and the adaptive filter see it. It is an upper LFT in Δ.

Around M, q = Δu, and the adaptive filter makes the command r from s. M's signals are named here, and only here:

    inputs    q      the output of Δ                  outputs   u          the input of Δ
              r      the adaptive command                       w, x_hat   ŵ and x̂: y and x as without r and e
              e      the actuator's excess                      y          the sensors, which the learner drives to 0
              d      the disturbance                            x          the reference sensors
              n, m   jitter's errors in (y, x) and in u         z          the performance outputs
                                                                a, b       the changes over a step that cause n and m

s is ŵ, x̂ or both, by the `structure`. The paper's loop has only q, r, d, u, ŵ and y.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from afdr_core.trusted.stability import is_proved_stable
from afdr_core.trusted.state_space import System, parallel, series, static_gain


class Loop(ABC):
    """`T_hat` is the estimator's model of the path from (r, e) to (y, x), unless that is this loop's own path."""

    M: System
    n_q: int
    n_r: int
    n_d: int
    n_u: int
    n_y: int
    n_e = n_n = n_m = n_a = n_b = n_x = n_z = 0
    T_hat: System | None
    inner: System  # the loop without adaptation, with all its modes. A path of M leaves out those that it cannot reach
    structure = "feedback"
    plant: System | None = None
    injection: str | None = None
    q_is_like_d = False  # whether both enter at the same place, so that their paths are the same
    u_is_applied = True  # whether Δ's input is the plant's

    @property
    def dt(self) -> float:
        return self.inner.dt

    @property
    def n_s(self) -> int:
        return self.at("s").stop - self.at("s").start

    @cached_property
    def estimator(self) -> System:
        return self.path("known", "measured") if self.T_hat is None else self.T_hat

    @cached_property
    def T(self) -> System:
        """T̂: the internal model of the secondary path, from r to y."""
        return self.estimator[: self.n_y, : self.n_r] if self.n_e or self.n_x else self.estimator

    def at(self, signal: str, within: str | None = None) -> slice:
        """Return the place of a signal or a group of them, among M's inputs or outputs or `within` a group."""
        inputs = {"q": self.n_q, "r": self.n_r, "e": self.n_e, "d": self.n_d, "n": self.n_n, "m": self.n_m}
        outputs = {"u": self.n_u, "w": self.n_y, "x_hat": self.n_x, "a": self.n_a, "b": self.n_b}
        outputs |= {"y": self.n_y, "x": self.n_x, "z": self.n_z}
        s = {"feedback": ["w"], "feedforward": ["x_hat"], "hybrid": ["w", "x_hat"]}[self.structure]
        groups = {"known": ["r", "e"], "estimates": ["w", "x_hat"], "measured": ["y", "x"], "s": s}
        groups["outside"] = ["d", "n", "m"]
        parts = groups.get(signal, [signal])
        counts = inputs if parts[0] in inputs else outputs
        order = groups[within] if within else list(counts)
        start = sum(counts[name] for name in order[: order.index(parts[0])])
        return slice(start, start + sum(counts[name] for name in parts))

    @property
    def sources(self) -> str:
        """The inputs whose paths a proof bounds."""
        return "qrdnm" if self.n_a else "qrd"

    @property
    def targets(self) -> str:
        return "usyab" if self.n_a else "usy"

    def path(self, source: str, target: str) -> System:
        return self.M[self.at(target), self.at(source)]

    def is_internally_stable(self) -> bool:
        return is_proved_stable(self.inner)

    @abstractmethod
    def with_estimator(self, T_hat: System) -> "Loop":
        """Return the same loop with another estimator, which has no feedthrough."""

    def M_with_plant_input(self) -> System:
        """Return M with the plant's input as its last outputs, unless `u_is_applied`."""
        return self.M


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

    @property
    def n_d(self) -> int:  # type: ignore[override]
        return self.M.inputs - self.n_q - self.n_r

    @property
    def n_y(self) -> int:  # type: ignore[override]
        return (self.M.outputs - self.n_u) // 2

    def with_estimator(self, T_hat: System) -> Loop:
        u, w, y = (self.at(signal) for signal in "uwy")
        pick_r = static_gain(np.eye(self.M.inputs)[self.at("r")], self.dt)
        take_from_w = static_gain(-np.eye(self.M.outputs)[:, w], self.dt)
        M = parallel([self.M[np.r_[u, y, y], :], series(series(pick_r, T_hat), take_from_w)])
        return replace(self, M=M, T_hat=T_hat)
