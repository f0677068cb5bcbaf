"""Close the inner loop of a plant and a controller, and bring out the signals of M."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afdr_core.support.checks import InputError
from afdr_core.systems.balls import Ball, block_diag, coupling, hstack, solve, vstack
from afdr_core.systems.matrices import selectors
from afdr_core.systems.state_space import System, balanced, enclosed, lean_balls, series, side_by_side, static_gain


@dataclass(frozen=True, eq=False, kw_only=True)
class Wiring:
    """The parts of a loop, in discrete time and of sizes that fit. `interconnect` says what they mean."""

    plant: System
    controller: System
    form: str
    injection: str
    weight: System | None
    input_weight: System | None
    T_hat: System | None = None  # the estimator's path from r to y, unless that is this loop's own

    @property
    def n_r(self) -> int:
        return self.plant.inputs if self.injection == "input" else self.plant.outputs

    @cached_property
    def closed(self) -> System:
        """The inner loop from (q, r, d) to (u, y), without the weights."""
        return self._closed(u_is_output=self.form == "output_multiplicative")

    @property
    def q_is_like_d(self) -> bool:
        """Whether both enter at the same place, so that their paths are the same."""
        return self.form == "additive" and self.weight is None

    @property
    def u_is_plant_input(self) -> bool:
        return self.form != "output_multiplicative" and self.input_weight is None

    def M(self, with_plant_input: bool = False) -> System:
        """Return the system from (q, r, d) to (u, ŵ, y), and on request to the plant's input unless that is u."""
        closed = self._with_plant_input() if with_plant_input else self.closed
        y = slice(self.closed.outputs - self.plant.outputs, self.closed.outputs)
        return _weighted(_with_estimate(closed, self.n_r, y, self.T_hat), self.weight, self.input_weight)

    def weighted_loop(self) -> System:
        """Return the system from (q, r, d) to (u, y), and to the plant's input unless that is u."""
        return _weighted(self._with_plant_input(), self.weight, self.input_weight)

    def _with_plant_input(self) -> System:
        if self.u_is_plant_input:
            return self.closed
        (A, B, C, D), at_input = lean_balls(self.closed), lean_balls(self._closed(u_is_output=False))
        inputs = self.plant.inputs
        return enclosed(A, B, vstack(C, at_input.C[:inputs]), vstack(D, at_input.D[:inputs]), self.plant.dt)

    def to_plant_input(self) -> System:
        """Return the path from (q, r, d) to the plant's input."""
        return _weighted(self._closed(u_is_output=False)[: self.plant.inputs, :], self.weight, None)

    def _closed(self, u_is_output: bool) -> System:
        """Return the loop from (q, r, d) to (u, y), where u is Ĝ's input or else its output."""
        G, K = lean_balls(self.plant), lean_balls(self.controller)
        inputs, outputs = self.plant.inputs, self.plant.outputs
        q_is_at_input, r_is_at_input = self.form == "input_multiplicative", self.injection == "input"

        # Each signal is a matrix that gives its value from the stacked vector (x_G, x_K, q, r, d).
        sizes = [len(G.A), len(K.A), inputs if q_is_at_input else outputs, self.n_r, outputs]
        x_G, x_K, q, r, d = selectors(sizes)
        no_input, no_output = np.zeros((inputs, sum(sizes))), np.zeros((outputs, sum(sizes)))
        q_at_input = q if q_is_at_input else no_input
        q_at_output = no_output if q_is_at_input else q
        r_at_input = r if r_is_at_input else no_input
        reference = no_output if r_is_at_input else r

        # u and y depend on each other through the feedthrough terms, so first leave y's part out of u.
        u_without_y = K.C @ x_K + K.D @ reference + r_at_input
        y = _solve_feedthrough(G.D @ K.D, G.C @ x_G + G.D @ (u_without_y + q_at_input) + q_at_output + d)
        u = u_without_y - K.D @ y

        next_state = vstack(G.A @ x_G + coupling(G.B, u + q_at_input), K.A @ x_K + coupling(K.B, reference - y))
        output = vstack(G.C @ x_G + G.D @ u if u_is_output else u, y)
        n = len(next_state)
        return balanced(enclosed(next_state[:, :n], next_state[:, n:], output[:, :n], output[:, n:], self.plant.dt))


def _solve_feedthrough(loop_gain: Ball, open_loop: Ball) -> Ball:
    return_difference = np.eye(len(loop_gain)) + loop_gain
    with suppress(np.linalg.LinAlgError):
        if np.abs(np.linalg.eigvals(return_difference.mid)).min() >= 1e-10:
            return solve(return_difference, open_loop)
    raise InputError(
        "the nominal loop is ill-posed: I + D(plant)·D(controller) is singular, which puts a pole at "
        "z = infinity; change one of the two feedthrough terms",
        "controller",
    )


def _with_estimate(closed: System, n_r: int, y: slice, T_hat: System | None) -> System:
    """Put ŵ = y - T̂ r before the outputs `y`.

    r gets states of its own. With the nominal plant, ŵ then simply does not see them, which is exact.
    """
    A, B, C, D = lean_balls(closed)
    n, n_y = len(A), y.stop - y.start
    from_r = np.zeros(closed.inputs)
    from_r[-n_r - n_y : -n_y] = 1
    A, B, C = block_diag(A, A), vstack(B * (1 - from_r), B * from_r), hstack(C, C)
    if T_hat is None:
        C_w, D_w = hstack(C[y, :n], np.zeros((n_y, n))), D[y] * (1 - from_r)
    else:
        model, r = lean_balls(T_hat), np.eye(closed.inputs)[from_r == 1]
        C_w, D_w = hstack(C[y], -model.C), D[y] - model.D @ r
        D_w = D_w.moved_to(D_w.mid * (1 - from_r))  # what is left there is rounding: see `check_true_plant`
        A, B, C = block_diag(A, model.A), vstack(B, model.B @ r), hstack(C, np.zeros((len(C), len(model.A))))
    return enclosed(A, B, vstack(C[: y.start], C_w, C[y.start :]), vstack(D[: y.start], D_w, D[y.start :]), closed.dt)


def _weighted(M: System, after_delta: System | None, before_delta: System | None) -> System:
    if after_delta is not None:
        others = static_gain(np.eye(M.inputs - after_delta.outputs), M.dt)
        M = series(side_by_side([after_delta, others]), M)
    if before_delta is not None:
        others = static_gain(np.eye(M.outputs - before_delta.inputs), M.dt)
        M = series(M, side_by_side([before_delta, others]))
    return M
