"""Close the inner loop of a plant and a controller, and bring out the signals of M."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array, InputError
from afdr_core.support.matrices import selectors
from afdr_core.trusted.balls import Ball, block_diag, coupling, hstack, solve, vstack
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import (
    System,
    balanced,
    enclosure,
    from_enclosure,
    have_equal_matrices,
    parallel,
    series,
    side_by_side,
    static_gain,
)


class Ports(NamedTuple):
    """The places, from 0, of the plant's inputs and outputs that play each part. `Channels` says what they mean."""

    actuators: tuple[int, ...]
    disturbances: tuple[int, ...]
    sensors: tuple[int, ...]
    references: tuple[int, ...]
    performance: tuple[int, ...]


SLOPE_LEAD = 0.3
"""F = 1 + 0.3 (1 - z⁻¹) has at least the gain of a sinusoid's slope over its change in a step, up to Nyquist."""


class Changes(NamedTuple):
    """How M's outputs a and b are formed: each is (1 - `growth` z⁻¹) times a signal as it would be on time.

    a and the input m also pass through F.
    """

    growth: float
    scale: float  # a power of two, in units of u per unit of y. It gives b and m about the size of a and n


@dataclass(frozen=True, eq=False, kw_only=True)
class FeedbackLoop(Loop):
    """A plant and a controller in negative feedback, with sizes that fit. `interconnect` says what the fields mean."""

    plant: System
    controller: System
    channels: Ports
    structure: str
    form: str
    injection: str
    weight: System | None
    input_weight: System | None
    has_excess: bool = False  # whether M has the input e
    d_is_baseline: bool = False  # whether d is (y, x) with K running and r = 0, and u is the change from that
    source: str = "d"  # the input whose place `at("d")` gives, so that the proofs bound the paths from e or from n
    has_reading_error: bool = False  # whether M has the input n, even without jitter
    has_jitter: bool = False  # whether M has the inputs n and m, of which the estimator does not know
    changes: Changes | None = None  # with which M has the outputs a and b too
    T_hat: System | None = None

    def __post_init__(self) -> None:
        actuators, disturbances, sensors, references, performance = map(len, self.channels)
        delta_outputs = actuators if self.form == "input_multiplicative" else sensors
        delta_inputs = sensors if self.form == "output_multiplicative" else actuators
        d_is_at_sensors = not (disturbances or references) and not self.d_is_baseline and self.source == "d"
        readings = sensors + references * (self.structure != "feedback")  # those that the loop depends on
        vars(self).update(
            n_q=self.weight.inputs if self.weight else delta_outputs,
            n_r=actuators if self.injection == "input" else sensors,
            n_e=actuators * self.has_excess,
            n_d=disturbances or sensors + references,
            n_n=(sensors + references) * (self.has_jitter or self.has_reading_error),
            n_m=actuators * self.has_jitter,
            n_a=readings if self.changes else 0,
            n_b=actuators if self.changes else 0,
            n_u=self.input_weight.outputs if self.input_weight else delta_inputs,
            n_y=sensors,
            n_x=references,
            n_z=performance,
            q_is_like_d=self.form == "additive" and self.weight is None and d_is_at_sensors,
            u_is_applied=self.form != "output_multiplicative" and self.input_weight is None,
        )

    @cached_property
    def inner(self) -> System:  # type: ignore[override]
        """From (q, r, e, d) to (u, y, x, z), without the weights."""
        return self._closed(u_is_output=self.form == "output_multiplicative")

    @cached_property
    def M(self) -> System:  # type: ignore[override]
        return self._as_M(self.inner) if self.changes is None else self._with_changes(self.changes)

    def at(self, signal: str, within: str | None = None) -> slice:
        return super().at(self.source if signal == "d" else signal, within)

    def around(self, plant: System) -> "FeedbackLoop":
        """Put a true plant in the model's place, and keep the model's estimator. The result need not be stable."""
        return self if have_equal_matrices(plant, self.plant) else replace(self, plant=plant, T_hat=self.estimator)

    def keeps_feedthrough(self, plant: System) -> bool:
        """Tell whether r has the model's direct effect on y and x. If not, it would reach s in an algebraic loop."""
        if np.array_equal(plant.D, self.plant.D):
            return True
        known, measured = self._estimated()
        difference = (enclosure(replace(self, plant=plant).inner).D - enclosure(self.inner).D)[measured, known]
        return not (np.abs(difference.mid) > difference.radius).any()

    def with_estimator(self, T_hat: System) -> Loop:
        return replace(self, T_hat=T_hat)

    def M_with_plant_input(self) -> System:
        return self._as_M(self._inner_with_plant_input())

    def without_estimator(self) -> System:
        """Return the system from (q, r, e, d) to (u, y, x, z), and to the plant's input unless that is u."""
        return _weighted(self._inner_with_plant_input(), self.weight, self.input_weight)

    def _as_M(self, closed: System) -> System:
        return _weighted(_with_estimates(closed, *self._estimated(), self.T_hat), self.weight, self.input_weight)

    def _with_changes(self, changes: Changes) -> System:
        plain = replace(self, changes=None)
        M, y, z = plain.M_with_plant_input(), plain.at("y").start, plain.at("z").stop
        applied = np.r_[plain.at("u")] if self.u_is_applied else np.r_[z : M.outputs]
        M = M[np.r_[:y, y : y + self.n_a, applied, y:z], :]
        # Those copies of the readings and of the plant's input hold the errors themselves, which are taken out.
        rows = np.eye(M.outputs)[np.r_[self.at("a"), self.at("b")]]
        errors = np.eye(M.inputs)[np.r_[np.r_[self.at("n")][: self.n_a], self.at("m")]]
        on_time = parallel([M, static_gain(-rows.T @ errors, M.dt)])
        into, out_of = np.ones(M.inputs), np.ones(M.outputs)
        into[self.at("m")], out_of[self.at("b")] = changes.scale, 1 / changes.scale
        is_change, lead_of_m, lead_of_a = rows.sum(axis=0), np.zeros(M.inputs), np.zeros(M.outputs)
        lead_of_m[self.at("m")] = lead_of_a[self.at("a")] = SLOPE_LEAD

        def two_taps(now: Array, before: Array) -> System:
            """Return a system that gives each channel `now` times its value, less `before` times its last value."""
            kept = np.eye(len(now))[before != 0]
            return System(np.zeros((len(kept), len(kept))), kept * before, -changes.growth * kept.T, np.diag(now), M.dt)

        stages = [
            two_taps(into * (1 + lead_of_m), into * lead_of_m),
            on_time,
            two_taps(out_of, out_of * is_change),
            two_taps(1 + lead_of_a, lead_of_a),
        ]
        return reduce(series, stages)

    def _estimated(self) -> tuple[slice, slice]:
        """Return the places of (r, e) among the inputs of `inner`, and of (y, x) among its outputs."""
        d, z = self.inner.inputs - self.n_d - self.n_n - self.n_m, self.inner.outputs - self.n_z
        return slice(d - self.n_r - self.n_e, d), slice(z - self.n_y - self.n_x, z)

    def _inner_with_plant_input(self) -> System:
        if self.u_is_applied:
            return self.inner
        (A, B, C, D), at_input = enclosure(self.inner), enclosure(self._closed(u_is_output=False))
        inputs = len(self.channels.actuators)
        return from_enclosure(A, B, vstack(C, at_input.C[:inputs]), vstack(D, at_input.D[:inputs]), self.plant.dt)

    def _closed(self, u_is_output: bool) -> System:
        """Return the loop from (q, r, e, d) to (u, y, x, z), where u is Ĝ's input or else its output."""
        G, K = enclosure(self.plant), enclosure(self.controller)
        actuators, disturbances, sensors, references, performance = map(list, self.channels)
        q_is_at_input, r_is_at_input = self.form == "input_multiplicative", self.injection == "input"

        # Each signal is a matrix that gives its value from the stacked vector (x_G, x_K, q, r, e, d, n, m).
        sizes = [len(G.A), len(K.A), len(actuators if q_is_at_input else sensors), self.n_r, self.n_e, self.n_d]
        sizes += [self.n_n, self.n_m]
        x_G, x_K, q, r, e, d, misread, mistimed = selectors(sizes)
        no_input, no_output = np.zeros((len(actuators), sum(sizes))), np.zeros((len(sensors), sum(sizes)))
        q_at_input = q if q_is_at_input else no_input
        known_at_input = (r if r_is_at_input else no_input) + (e if self.has_excess else no_input)
        setpoint = no_output if r_is_at_input else r
        q_at_outputs, d_at_outputs = np.zeros((2, self.plant.outputs, sum(sizes)))
        q_at_outputs[sensors] = no_output if q_is_at_input else q
        d_at_outputs[sensors + references] = 0 if disturbances or self.d_is_baseline else d
        d_at_outputs[sensors + references] += misread if self.n_n else 0
        driven, d_at_inputs = actuators + disturbances, d[: len(disturbances)]

        def of_the_model(rows: list[int], at_actuators: Ball) -> Ball:
            return G.C[rows] @ x_G + G.D[rows][:, driven] @ vstack(at_actuators, d_at_inputs)

        def outputs(rows: list[int], u: Ball) -> Ball:
            return of_the_model(rows, u + q_at_input) + (q_at_outputs + d_at_outputs)[rows]

        # u and y depend on each other through the feedthrough terms, so first leave y's part out of u.
        u_without_y = K.C @ x_K + K.D @ setpoint + (known_at_input + (mistimed if self.has_jitter else no_input))
        y = _solve_feedthrough(G.D[sensors][:, actuators] @ K.D, outputs(sensors, u_without_y))
        u = u_without_y - K.D @ y

        into_G = coupling(G.B[:, driven], vstack(u + q_at_input, d_at_inputs))
        next_state = vstack(G.A @ x_G + into_G, K.A @ x_K + coupling(K.B, setpoint - y))
        output = vstack(of_the_model(sensors, u) if u_is_output else u, y)
        if references or performance:
            output = vstack(output, outputs(references + performance, u))
        if self.d_is_baseline:  # K has already acted on d, which so goes straight to its own outputs
            is_own = np.equal.outer(sensors + references + performance, sensors + references)
            from_d, end = np.pad(1.0 * is_own, [(len(output) - len(is_own), 0), (0, 0)]), sum(sizes[:-2])
            output = hstack(output[:, : end - self.n_d], from_d, output[:, end:])
        n = len(next_state)
        return balanced(
            from_enclosure(next_state[:, :n], next_state[:, n:], output[:, :n], output[:, n:], self.plant.dt)
        )


def _solve_feedthrough(loop_gain: Ball, open_loop: Ball) -> Ball:
    return_difference = np.eye(len(loop_gain)) + loop_gain
    if not loop_gain.magnitude.any():  # as is usual, so that this is I, and its own inverse
        return return_difference @ open_loop
    with suppress(np.linalg.LinAlgError):
        if np.abs(np.linalg.eigvals(return_difference.mid)).min() >= 1e-10:
            return solve(return_difference, open_loop)
    raise InputError(
        "the nominal loop is ill-posed: I + D(plant)·D(controller) is singular, which puts a pole at "
        "z = infinity; change one of the two feedthrough terms",
        "controller",
    )


def _with_estimates(closed: System, known: slice, measured: slice, T_hat: System | None) -> System:
    """Put (ŵ, x̂) = (y, x) - T̂ (r, e) before the `measured` outputs.

    The `known` inputs get states of their own. With the nominal plant, the estimates then simply do not see those,
    which is exact.
    """
    A, B, C, D = enclosure(closed)
    n, first, is_known = len(A), measured.start, np.zeros(closed.inputs)
    is_known[known] = 1
    A, B, C = block_diag(A, A), vstack(B * (1 - is_known), B * is_known), hstack(C, C)
    if T_hat is None:
        C_w, D_w = hstack(C[measured, :n], np.zeros((measured.stop - first, n))), D[measured] * (1 - is_known)
    else:
        model, pick = enclosure(T_hat), np.eye(closed.inputs)[known]
        C_w, D_w = hstack(C[measured], -model.C), D[measured] - model.D @ pick
        D_w = D_w.moved_to(D_w.mid * (1 - is_known))  # what is left there is rounding: see `keeps_feedthrough`
        A, B, C = block_diag(A, model.A), vstack(B, model.B @ pick), hstack(C, np.zeros((len(C), len(model.A))))
    return from_enclosure(A, B, vstack(C[:first], C_w, C[first:]), vstack(D[:first], D_w, D[first:]), closed.dt)


def _weighted(M: System, after_delta: System | None, before_delta: System | None) -> System:
    if after_delta is not None:
        others = static_gain(np.eye(M.inputs - after_delta.outputs), M.dt)
        M = series(side_by_side([after_delta, others]), M)
    if before_delta is not None:
        others = static_gain(np.eye(M.outputs - before_delta.inputs), M.dt)
        M = series(M, side_by_side([before_delta, others]))
    return M
