"""The paper's M (its Figure 3): the nominal loop, as seen by the uncertainty and by the adaptive filter."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from afdr_core.model.wiring import Wiring
from afdr_core.support import limits
from afdr_core.support.checks import InputError, check_choice, check_count, under
from afdr_core.systems.conversion import SystemLike, as_system, sample_time
from afdr_core.systems.frequency import frequency_response
from afdr_core.systems.poles import poles_of
from afdr_core.systems.stability import check_stable
from afdr_core.systems.state_space import (
    System,
    have_equal_matrices,
    lean_balls,
    on_each_channel,
    parallel,
    series,
    state_matrix,
    static_gain,
)

FORMS = ("additive", "input_multiplicative", "output_multiplicative")
INJECTIONS = ("reference", "input")


@dataclass(frozen=True, eq=False)
class Interconnection:
    """A stable discrete system M from (q, r, d) to (u, ŵ, y), around which q = Δu and r = Θ·window(ŵ).

    `n_q`, `n_r` and `n_u` are the sizes of those signals. d takes the remaining inputs, and ŵ and y
    share the remaining outputs equally. `interconnect` builds M for the usual architectures.

    If M holds a true plant, and so has a path from r to ŵ, `T_hat` is the model's path from r to y.
    """

    M: System
    n_q: int = 1
    n_r: int = 1
    n_u: int = 1
    T_hat: SystemLike | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if wiring_of(self) is None:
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
        if wiring_of(self) is None:
            self._check_model()

    def _check_model(self) -> None:
        if self.T_hat is None:
            points = np.exp(1j * np.geomspace(1e-4, 3, 12))
            to_w, to_y = (np.abs(frequency_response(self.path("r", target), points)).max() for target in "wy")
            if to_w > 1e-9 * to_y:
                warnings.warn(
                    "M has a path from r to ŵ, so it seems to hold a true plant, but states no model. The learner "
                    "then learns on the true plant, which hides divergence. Give the model's path from r to y as T_hat",
                    stacklevel=4,
                )
            return
        with under("T_hat"):
            object.__setattr__(self, "T_hat", model := as_system(self.T_hat, self.dt))
            if model.D.shape != (self.n_y, self.n_r):
                raise InputError(f"has shape {model.D.shape}; give {self.n_y} outputs (y) and {self.n_r} inputs (r)")
            check_stable(model, "the model's path from r to y", "close its inner loop first")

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
        """The model's path from r to y, through which the learner filters its regressors."""
        return self.T_hat if isinstance(self.T_hat, System) else self.path("r", "y")

    def path(self, source: str, target: str) -> System:
        """Return the block of M from `source` ("q", "r" or "d") to `target` ("u", "w" or "y")."""
        check_choice(source, ("q", "r", "d"), "source")
        check_choice(target, ("u", "w", "y"), "target")
        return self.M[channels(self, target), channels(self, source)]


@dataclass(frozen=True, eq=False, kw_only=True)
class _WiredInterconnection(Interconnection):
    wiring: Wiring = field(repr=False)


def wiring_of(loop: Interconnection) -> Wiring | None:
    """Return what `interconnect` built the loop from, or None for a user's own M."""
    return loop.wiring if isinstance(loop, _WiredInterconnection) else None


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
    wiring = Wiring(plant=G, controller=K, form=form, injection=injection, weight=after, input_weight=before)

    check_stable(wiring.closed, "the nominal loop", partial(_advice, wiring), "controller")
    M = wiring.M()
    n_q, n_u = M.inputs - wiring.n_r - G.outputs, M.outputs - 2 * G.outputs
    loop = _WiredInterconnection(M, n_q=n_q, n_r=wiring.n_r, n_u=n_u, wiring=wiring)
    if loop.T.states == 0 and not loop.T.D.any():
        raise InputError("r has no effect on y; with a zero controller, set injection to input", "injection")
    return loop


def around(loop: Interconnection, plant: System) -> Interconnection:
    """Return the loop with a true plant in place of the model, and with the model's estimator. It may be unstable."""
    wiring = wiring_of(loop)
    assert wiring is not None
    if have_equal_matrices(plant, wiring.plant):
        return loop
    wiring = replace(wiring, plant=plant, T_hat=loop.T)
    return _WiredInterconnection(wiring.M(), n_q=loop.n_q, n_r=loop.n_r, n_u=loop.n_u, T_hat=loop.T, wiring=wiring)


def with_estimator(loop: Interconnection, T_hat: System) -> Interconnection:
    """Return the same loop with ŵ = y - T̂ r for another T̂, which has no feedthrough."""
    sizes: dict[str, Any] = {"n_q": loop.n_q, "n_r": loop.n_r, "n_u": loop.n_u, "T_hat": T_hat}
    if (wiring := wiring_of(loop)) is not None:
        wiring = replace(wiring, T_hat=T_hat)
        return _WiredInterconnection(wiring.M(), wiring=wiring, **sizes)
    u, w, y = (channels(loop, signal) for signal in "uwy")
    pick_r = static_gain(np.eye(loop.M.inputs)[channels(loop, "r")], loop.dt)
    take_from_w = static_gain(-np.eye(loop.M.outputs)[:, w], loop.dt)
    return Interconnection(parallel([loop.M[np.r_[u, y, y], :], series(series(pick_r, T_hat), take_from_w)]), **sizes)


def check_true_plant(loop: Interconnection, plant: System) -> None:
    """Require a plant that can take the model's place."""
    wiring = wiring_of(loop)
    if wiring is None:
        raise InputError("needs a loop from `interconnect`; with your own M, put the true plant in M and state T_hat")
    model = wiring.plant
    if plant.D.shape != model.D.shape:
        raise InputError(
            f"has {plant.outputs} outputs and {plant.inputs} inputs; "
            f"give {model.outputs} and {model.inputs}, as the model has"
        )
    if np.array_equal(plant.D, model.D):
        return
    r_to_y = np.s_[-loop.n_y :, -loop.n_r - loop.n_y : -loop.n_y]
    difference = lean_balls(replace(wiring, plant=plant).closed).D[r_to_y] - lean_balls(wiring.closed).D[r_to_y]
    if (np.abs(difference.mid) > difference.radius).any():
        raise InputError(
            "has a feedthrough D that differs from the model's, so r would reach ŵ within one step, an algebraic "
            "loop; model the sample of delay that the computation takes, as `delay` on the model and every plant"
        )


def to_plant_input(loop: Interconnection) -> System:
    """Return the path from (q, r, d) to the plant's input. For a user's own M, that is taken to be u."""
    wiring = wiring_of(loop)
    return loop.M[channels(loop, "u"), :] if wiring is None else wiring.to_plant_input()


def _advice(wiring: Wiring, pole: complex) -> str:
    for name, part in {"plant": wiring.plant, "controller": wiring.controller}.items():
        if part.D.size > 1 and (np.abs(poles_of(state_matrix(part)) - pole) < 1e-6).any():
            return (
                f"the feedback does not move this pole of the {name}. If the entries of a transfer matrix are meant "
                "to share it, they do not do so to within rounding, so give the model in state space or as modes"
            )
    return "check the controller's sign (u = K(r - y)) and gain"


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
