"""The paper's M (its Figure 3): the nominal loop, as seen by the uncertainty and by the adaptive filter."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from afdr_core.support import limits
from afdr_core.support.checks import InputError, check_choice, check_count, under
from afdr_core.systems.balls import Ball, block_diag, hstack, solve, vstack
from afdr_core.systems.conversion import SystemLike, as_system, sample_time
from afdr_core.systems.stability import check_stable
from afdr_core.systems.state_space import (
    System,
    balanced,
    balls,
    enclosed,
    on_each_channel,
    series,
    side_by_side,
    static_gain,
)

FORMS = ("additive", "input_multiplicative", "output_multiplicative")
INJECTIONS = ("reference", "input")


@dataclass(frozen=True, eq=False)
class Wiring:
    """What `interconnect` built M from."""

    plant: System
    controller: System
    form: str
    injection: str
    weight: System | None
    input_weight: System | None


@dataclass(frozen=True, eq=False)
class Interconnection:
    """A stable discrete system M from (q, r, d) to (u, ŵ, y), around which q = Δu and r = Θ·window(ŵ).

    `n_q`, `n_r` and `n_u` are the sizes of those signals. d takes the remaining inputs, and ŵ and y
    share the remaining outputs equally. `interconnect` builds M for the usual architectures.
    """

    M: System
    n_q: int = 1
    n_r: int = 1
    n_u: int = 1
    _wiring: Wiring | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self._wiring is None:
            with under("M"):
                object.__setattr__(self, "M", as_system(self.M))
            check_stable(self.M, "M", "close the inner loop before you form it", "M")
        for name in ("n_q", "n_r", "n_u"):
            check_count(getattr(self, name), name, most=limits.CHANNELS)
        if self.n_d < 1 or self.n_y < 1 or self.M.outputs != self.n_u + 2 * self.n_y:
            raise InputError(
                f"has {self.M.inputs} inputs and {self.M.outputs} outputs, which do not split into (q, r, d) "
                f"and (u, ŵ, y) with n_q = {self.n_q}, n_r = {self.n_r}, n_u = {self.n_u} "
                "and ŵ as large as y",
                "M",
            )
        if self.M.D[channels(self, "w"), channels(self, "r")].any():
            raise InputError("feeds r straight through to ŵ, an algebraic loop; delay that path", "M")

    @property
    def dt(self) -> float:
        """The sample time in seconds."""
        return self.M.dt

    @property
    def n_d(self) -> int:
        """The size of the disturbance."""
        return self.M.inputs - self.n_q - self.n_r

    @property
    def n_y(self) -> int:
        """The size of the output, and of ŵ."""
        return (self.M.outputs - self.n_u) // 2

    @cached_property
    def T(self) -> System:
        """The path from r to y, through which the learner filters its regressors."""
        return self.path("r", "y")

    def path(self, source: str, target: str) -> System:
        """Return the block of M from `source` ("q", "r" or "d") to `target` ("u", "w" or "y")."""
        check_choice(source, ("q", "r", "d"), "source")
        check_choice(target, ("u", "w", "y"), "target")
        return self.M[channels(self, target), channels(self, source)]


def channels(loop: Interconnection, signal: str) -> slice:
    """Return the place of a signal among M's inputs (q, r, d) or among its outputs (u, w, y)."""
    names, sizes = ("qrd", (loop.n_q, loop.n_r, loop.n_d))
    if signal not in names:
        names, sizes = ("uwy", (loop.n_u, loop.n_y, loop.n_y))
    index = names.index(signal)
    return slice(sum(sizes[:index]), sum(sizes[: index + 1]))


def interconnect(
    plant: SystemLike,
    controller: SystemLike,
    dt: float | None = None,
    *,
    form: str = "additive",
    injection: str = "reference",
    weight: SystemLike | None = None,
    input_weight: SystemLike | None = None,
) -> Interconnection:
    """Build M for the negative-feedback loop of a nominal plant Ĝ and a controller K.

    With E = weight · Δ · input_weight, the true plant is Ĝ + E, Ĝ(I + E) or (I + E)Ĝ, by `form`.
    The plant's input is K(r - y) for `injection="reference"`, and r - Ky for `injection="input"`.
    Continuous systems are sampled by the zero-order hold. The loop must be internally stable.
    """
    check_choice(form, FORMS, "form")
    check_choice(injection, INJECTIONS, "injection")
    dt = sample_time(dt, plant, controller)
    with under("plant"):
        G = as_system(plant, dt)
    with under("controller"):
        K = _fit_controller(as_system(controller, dt), G)
    after = _weight(weight, G.inputs if form == "input_multiplicative" else G.outputs, dt, "weight")
    before = _weight(input_weight, G.outputs if form == "output_multiplicative" else G.inputs, dt, "input_weight")
    wiring = Wiring(G, K, form, injection, after, before)

    closed = _close(wiring, tap_output=form == "output_multiplicative")
    check_stable(closed, "the nominal loop", "check the controller's sign (u = K(r - y)) and gain", "controller")
    n_r = G.inputs if injection == "input" else G.outputs
    M = _with_estimate(closed, closed.inputs - n_r - G.outputs, n_r, G.outputs)
    M = _weigh(M, after, before)
    loop = Interconnection(M, M.inputs - n_r - G.outputs, n_r, M.outputs - 2 * G.outputs, _wiring=wiring)
    if loop.T.states == 0 and not loop.T.D.any():
        raise InputError("r has no effect on y; with a zero controller, set injection to input", "injection")
    return loop


def to_plant_input(loop: Interconnection) -> System:
    """Return the path from (q, r, d) to the plant's input. For a user's own M, that is taken to be u."""
    if loop._wiring is None:
        return loop.M[channels(loop, "u"), :]
    closed = _close(loop._wiring, tap_output=False)
    return _weigh(closed[: loop._wiring.plant.inputs, :], loop._wiring.weight, None)


def _fit_controller(K: System, G: System) -> System:
    if K.states == 0 and K.D.shape == (1, 1) and not K.D.any():
        return static_gain(np.zeros(G.D.T.shape), G.dt)
    if K.D.shape != G.D.T.shape:
        raise InputError(
            f"has {K.outputs} outputs and {K.inputs} inputs; this plant needs {G.inputs} outputs and {G.outputs} inputs"
        )
    return K


def _weight(model: SystemLike | None, size: int, dt: float, key: str) -> System | None:
    if model is None:
        return None
    with under(key):
        system = on_each_channel(as_system(model, dt), size)
    side, found = ("outputs", system.outputs) if key == "weight" else ("inputs", system.inputs)
    if found != size:
        raise InputError(f"has {found} {side}; give a SISO weight, or one with {size} {side}", key)
    check_stable(system, "the weight", "move its poles inside the unit circle", key)
    return system


def _close(wiring: Wiring, tap_output: bool) -> System:
    """Close the inner loop: (q, r, d) to (u, y), where u is Ĝ's input, or its output if `tap_output`."""
    plant, G, K = wiring.plant, balls(wiring.plant), balls(wiring.controller)
    q_at_input, r_at_input = wiring.form == "input_multiplicative", wiring.injection == "input"
    # Each signal is a matrix that gives its value from the stacked vector (x_G, x_K, q, r, d).
    n_q, n_r = (plant.inputs if at_input else plant.outputs for at_input in (q_at_input, r_at_input))
    sizes = [len(G.A), len(K.A), n_q, n_r, plant.outputs]
    x_G, x_K, q, r, d = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    at_input, at_output = np.zeros((plant.inputs, sum(sizes))), np.zeros_like(d)
    q_in, q_out = (q, at_output) if q_at_input else (at_input, q)
    r_in, reference = (r, at_output) if r_at_input else (at_input, r)

    open_loop_input = K.C @ x_K + K.D @ reference + r_in
    y = _solve_feedthrough(G.D @ K.D, G.C @ x_G + G.D @ (open_loop_input + q_in) + q_out + d)
    u = open_loop_input - K.D @ y
    update = vstack(G.A @ x_G + G.B @ (u + q_in), K.A @ x_K + K.B @ (reference - y))
    output = vstack(G.C @ x_G + G.D @ u if tap_output else u, y)
    n = len(update)
    return balanced(enclosed(update[:, :n], update[:, n:], output[:, :n], output[:, n:], plant.dt))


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


def _with_estimate(closed: System, n_q: int, n_r: int, n_y: int) -> System:
    """Add the output ŵ = y - T r. Separate states for r make its independence of r exact, not rounded."""
    from_r = np.zeros(closed.inputs)
    from_r[n_q : n_q + n_r] = 1
    A, B, C, D = balls(closed)
    C_u, C_y, D_u, D_y = C[:-n_y], C[-n_y:], D[:-n_y], D[-n_y:]
    C = vstack(hstack(C_u, C_u), hstack(C_y, np.zeros(C_y.shape)), hstack(C_y, C_y))
    B, D = vstack(B * (1 - from_r), B * from_r), vstack(D_u, D_y * (1 - from_r), D_y)
    return enclosed(block_diag(A, A), B, C, D, closed.dt)


def _weigh(M: System, after_delta: System | None, before_delta: System | None) -> System:
    if after_delta is not None:
        others = static_gain(np.eye(M.inputs - after_delta.outputs), M.dt)
        M = series(side_by_side([after_delta, others]), M)
    if before_delta is not None:
        others = static_gain(np.eye(M.outputs - before_delta.inputs), M.dt)
        M = series(M, side_by_side([before_delta, others]))
    return M
