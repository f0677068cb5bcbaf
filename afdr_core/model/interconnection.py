"""The public loop, `Interconnection`, from a plant and a controller or from a user's own M."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from afdr_core.heuristics.poles import poles_of
from afdr_core.model.channels import STRUCTURES, Channels, Labels, ports_of, warn_of_idle_channels
from afdr_core.support import limits
from afdr_core.support.checks import InputError, check_choice, check_count, refusal, under
from afdr_core.systems.conversion import SystemLike, as_system, sample_time
from afdr_core.systems.responses import frequency_response, is_zero
from afdr_core.systems.stability import check_stable
from afdr_core.trusted.feedback import FeedbackLoop, Ports
from afdr_core.trusted.loop import GivenLoop, Loop
from afdr_core.trusted.state_space import System, on_each_channel, state_matrix, static_gain

# ---- A user's own M ----


def given_loop(given: Any) -> GivenLoop:
    """Check the fields of an `Interconnection`."""
    with under("M"):
        M = as_system(given.M)
    check_stable(M, "M", "close the inner loop before you form it", "M")
    for name in ("n_q", "n_r", "n_u"):
        check_count(getattr(given, name), name, most=limits.CHANNELS)
    with under("T_hat"):
        T_hat = None if given.T_hat is None else as_system(given.T_hat, M.dt)
    loop = GivenLoop(M=M, n_q=given.n_q, n_r=given.n_r, n_u=given.n_u, T_hat=T_hat)
    if loop.n_d < 1 or loop.n_y < 1 or M.outputs != loop.n_u + 2 * loop.n_y:
        raise InputError(
            f"has {M.inputs} inputs and {M.outputs} outputs, which do not split into (q, r, d) and (u, ŵ, y) "
            f"with n_q = {loop.n_q}, n_r = {loop.n_r}, n_u = {loop.n_u} and ŵ as large as y",
            "M",
        )
    if M.D[loop.at("w"), loop.at("r")].any():
        raise InputError("feeds r straight through to ŵ, an algebraic loop; delay that path", "M")
    if T_hat is None:
        _warn_of_true_plant(loop)
    elif T_hat.D.shape != (loop.n_y, loop.n_r):
        raise InputError(f"has shape {T_hat.D.shape}; give {loop.n_y} outputs (y) and {loop.n_r} inputs (r)", "T_hat")
    else:
        check_stable(T_hat, "the model's path from r to y", "close its inner loop first", "T_hat")
    return loop


def _warn_of_true_plant(loop: Loop) -> None:
    points = np.exp(1j * np.geomspace(1e-4, 3, 12))
    to_w, to_y = (np.abs(frequency_response(loop.path("r", target), points)).max() for target in "wy")
    if to_w > 1e-9 * to_y:
        warnings.warn(
            "M has a path from r to ŵ, so it seems to hold a true plant, but states no model. The learner "
            "then learns on the true plant, which hides divergence. Give the model's path from r to y as T_hat",
            stacklevel=5,
        )


# ---- The public loop ----

FORMS = ("additive", "input_multiplicative", "output_multiplicative")
INJECTIONS = ("reference", "input")


@dataclass(frozen=True, eq=False, repr=False)
class Interconnection:
    """The loop as an LFT: a stable discrete system M from (q, r, d) to (u, ŵ, y).

    Around M, the uncertainty gives q = Δu, and the adaptive filter gives the command r from the disturbance
    estimate ŵ. d is the disturbance, and y the output. `interconnect` builds M for the usual architectures.
    With references or performance outputs, the M that it builds has the outputs (u, ŵ, x̂, y, x, z).

    Parameters
    ----------
    M : System or a python-control system
        d takes the inputs that q and r leave. ŵ and y share equally the outputs that u leaves.
    n_q, n_r, n_u : int
        The numbers of channels of q, r and u.
    T_hat : System or a python-control system, optional
        The internal model of the path from r to y, with shape (n_y, n_r). Give it if M holds a true plant, and so
        has a path from r to ŵ.

    Examples
    --------
    Here u = r, and ŵ = q + d is added to a delayed r to give y.

    >>> from afdr_core import Interconnection, System
    >>> D = [[0, 1, 0], [1, 0, 1], [1, 0, 1]]
    >>> loop = Interconnection(System(A=0, B=[[0, 1, 0]], C=[[0], [0], [1]], D=D, dt=0.01))
    >>> loop
    Interconnection(n_q=1, n_r=1, n_d=1, n_u=1, n_y=1, dt=0.01)
    >>> loop.path("r", "y")
    System(1 outputs, 1 inputs, 1 states, dt=0.01)
    """

    M: System
    n_q: int = 1
    n_r: int = 1
    n_u: int = 1
    T_hat: SystemLike | None = field(default=None, kw_only=True)
    _loop: Loop = field(init=False)

    def __post_init__(self) -> None:
        _adopt(self, given_loop(self))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={getattr(self, name)}" for name in ("n_q", "n_r", "n_d", "n_u", "n_y"))
        return f"Interconnection({sizes}, dt={self.dt:g})"

    @property
    def dt(self) -> float:
        """The sample time in seconds."""
        return self.M.dt

    @property
    def n_d(self) -> int:
        """The number of channels of the disturbance."""
        return self._loop.n_d

    @property
    def n_y(self) -> int:
        """The number of channels of the output, and of ŵ."""
        return self._loop.n_y

    @property
    def T(self) -> System:
        """T̂, the model of the secondary path from r to y, through which the learner filters its regressors."""
        return self._loop.T

    def path(self, source: str, target: str) -> System:
        """Return one block of M.

        Parameters
        ----------
        source : {"q", "r", "d"}
            The input.
        target : {"u", "w", "y", "x", "x_hat", "z", "s"}
            The output, where "w" is ŵ. With `Channels`, there may be references x with their estimate x̂, and
            performance outputs z. "s" is the FIR filter's input.

        Returns
        -------
        System
            The path between them, without the states that it does not touch.
        """
        check_choice(source, ("q", "r", "d"), "source")
        check_choice(target, ("u", "w", "y", "x", "x_hat", "z", "s"), "target")
        return self._loop.path(source, target)


def interconnect(
    plant: SystemLike,
    controller: SystemLike,
    dt: float | None = None,
    *,
    form: str = "additive",
    injection: str = "reference",
    weight: SystemLike | None = None,
    input_weight: SystemLike | None = None,
    channels: Channels | None = None,
    structure: str | None = None,
) -> Interconnection:
    """Build M for the negative-feedback loop of a nominal plant Ĝ and a controller K.

    Each system may be a `System`, a python-control system, or a number or matrix for a static gain. A continuous one
    is sampled by the zero-order hold. The loop must be internally stable.

    Parameters
    ----------
    plant : system, shape (outputs, inputs)
        The nominal plant Ĝ.
    controller : system, shape (actuators, sensors)
        The fixed controller K. Give 0 if there is none.
    dt : float, optional
        The sample time in seconds. By default it is the plant's or the controller's own.
    form : {"additive", "input_multiplicative", "output_multiplicative"}
        With E = weight · Δ · input_weight, the true plant is Ĝ + E, Ĝ(I + E) or (I + E)Ĝ.
    injection : {"reference", "input"}
        Where the adaptive command r enters: the plant's input is K(r - y), or r - Ky.
    weight, input_weight : system, optional
        Stable weights after Δ and before it. A SISO weight acts on every channel.
    channels : Channels, optional
        The part that each of the plant's inputs and outputs plays. By default all are actuators and sensors.
        K and Δ act between those two.
    structure : {"feedback", "feedforward", "hybrid"}, optional
        Whether the FIR filter's input is the estimate ŵ of the sensors, x̂ of the references, or both.
        By default it is feedforward if there are references.

    Returns
    -------
    Interconnection
        The loop, for `certify`, `simulate` and studies.

    Examples
    --------
    >>> import control
    >>> from afdr_core import interconnect
    >>> interconnect(control.tf(10, [1, 10]), controller=0.5, dt=0.01, form="input_multiplicative")
    Interconnection(n_q=1, n_r=1, n_d=1, n_u=1, n_y=1, dt=0.01)
    """
    check_choice(form, FORMS, "form")
    check_choice(injection, INJECTIONS, "injection")
    dt = sample_time(dt, plant, controller)
    with under("plant"):
        G = as_system(plant, dt)
    with under("channels"):
        ports = ports_of(channels, labels := Labels.of(plant, G.D.shape))
    actuators, sensors = len(ports.actuators), len(ports.sensors)
    with under("controller"):
        K = _checked_controller(as_system(controller, dt), actuators, sensors)
    loop = FeedbackLoop(
        plant=G,
        controller=K,
        channels=ports,
        structure=_structure(structure, ports),
        form=form,
        injection=injection,
        weight=_weight(weight, actuators if form == "input_multiplicative" else sensors, dt, "weight"),
        input_weight=_weight(
            input_weight, sensors if form == "output_multiplicative" else actuators, dt, "input_weight"
        ),
    )

    check_stable(loop.inner, "the nominal loop", partial(_advice, loop), "controller")
    if is_zero(loop.T):
        if is_zero(G[list(ports.sensors), list(ports.actuators)]):
            raise InputError(f"no actuator has any effect on a sensor. {labels}", "channels" if channels else "plant")
        raise InputError("r has no effect on y; with a zero controller, set injection to input", "injection")
    warn_of_idle_channels(loop, labels)
    return as_interconnection(loop)


def as_interconnection(loop: Loop) -> Interconnection:
    """Return the public form of a loop that has been checked."""
    return _adopt(object.__new__(Interconnection), loop)


def loop_of(given: object) -> Loop:
    """Return the loop within what a user passed as one."""
    if isinstance(given, Interconnection):
        return given._loop  # noqa: SLF001 (the one way in, so that the loop is no part of the public class)
    if not isinstance(given, Loop):
        fix = "give study.loop" if hasattr(given, "loop") else "build a loop with interconnect(plant, controller)"
        raise refusal(given, fix, "loop")
    return given


def feedback_of(loop: Loop) -> FeedbackLoop:
    """Require a loop whose plant is known, so that another can take its place."""
    if not isinstance(loop, FeedbackLoop):
        fix = "with your own M, put the true plant in M and state T_hat"
        raise InputError(f"needs a loop from a plant and a controller; {fix}")
    return loop


def check_true_plant(loop: FeedbackLoop, plant: System) -> None:
    """Require a plant that can take the model's place."""
    if plant.D.shape != loop.plant.D.shape:
        raise InputError(
            f"has {plant.outputs} outputs and {plant.inputs} inputs; "
            f"give {loop.plant.outputs} and {loop.plant.inputs}, as the model has"
        )
    if not loop.keeps_feedthrough(plant):
        raise InputError(
            "has a feedthrough D that differs from the model's, so r would reach the estimates within one step, an "
            "algebraic loop; model the sample of delay that the computation takes, as `delay` "
            "on the model and every plant"
        )


def _adopt(public: Interconnection, loop: Loop) -> Interconnection:
    vars(public).update({name: getattr(loop, name) for name in ("M", "n_q", "n_r", "n_u", "T_hat")}, _loop=loop)
    return public


def _advice(loop: FeedbackLoop, pole: complex) -> str:
    for name, part in {"plant": loop.plant, "controller": loop.controller}.items():
        if part.D.size > 1 and (np.abs(poles_of(state_matrix(part)) - pole) < 1e-6).any():
            return (
                f"the feedback does not move this pole of the {name}. If the entries of a transfer matrix are meant "
                "to share it, they do not do so to within rounding, so give the model in state space or as modes"
            )
    return "check the controller's sign (u = K(r - y)) and gain"


def _checked_controller(K: System, actuators: int, sensors: int) -> System:
    if K.states == 0 and K.D.shape == (1, 1) and not K.D.any():
        return static_gain(np.zeros((actuators, sensors)), K.dt)
    if K.D.shape != (actuators, sensors):
        raise InputError(
            f"has {K.outputs} outputs and {K.inputs} inputs; this plant needs {actuators} outputs and {sensors} "
            "inputs. If not all of the plant's are actuators and sensors, say which are, in `channels`"
        )
    return K


def _structure(given: str | None, ports: Ports) -> str:
    if given is None:
        return "feedforward" if ports.references else "feedback"
    check_choice(given, STRUCTURES, "structure")
    if given != "feedback" and not ports.references:
        raise InputError(
            f"{given} needs a reference sensor; list its output under `references` in `channels`", "structure"
        )
    return given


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


# ---- A disturbance that was logged with the loop closed ----


def with_d_as_baseline(loop: Loop) -> FeedbackLoop:
    """Return the loop in which d is what was measured with K running, so that d does not pass through S."""
    if not isinstance(loop, FeedbackLoop):
        fix = "in your own M, pass d straight to ŵ and y, and leave this out"
        raise InputError(f"needs a loop from a plant and a controller; {fix}")
    ports = loop.channels
    if ports.disturbances:
        raise InputError(
            "says that the disturbance was logged at the sensors, but `channels.disturbances` lets it enter at the "
            "plant's inputs; remove one of them. Without that list, name the `actuators`"
        )
    if unmeasured := {*ports.performance} - {*ports.sensors, *ports.references}:
        raise InputError(
            f"the log does not say what the performance output {min(unmeasured) + 1} was, so adaptation cannot be "
            "judged by it; take it out of `channels.performance`, or log it too and list it under `references`, "
            "with `structure: feedback`"
        )
    return replace(loop, d_is_baseline=True)


def has_two_meanings(loop: Loop) -> bool:
    """Tell whether it matters if a signal at the sensors was taken with the loop open or closed."""
    return isinstance(loop, FeedbackLoop) and not (loop.channels.disturbances or is_zero(loop.controller))


def has_its_own_estimator(loop: Loop) -> bool:
    """Tell whether a user's own M has a ŵ other than y - T̂r."""
    if loop.plant is not None:
        return False
    points = np.exp(1j * np.geomspace(1e-4, 3, 12))
    response = frequency_response(loop.M, points)
    w, y = response[:, loop.at("w")], response[:, loop.at("y")]
    scale = np.abs(y).max(axis=(0, 1))
    y[:, :, loop.at("r")] -= frequency_response(loop.T, points)
    return bool((np.abs(w - y) > 1e-9 * scale).any())
