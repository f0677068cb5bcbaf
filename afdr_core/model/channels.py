"""Which of a plant's inputs and outputs play which part in the loop."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

from afdr_core.support.checks import InputError, refusal
from afdr_core.support.frozen import freeze
from afdr_core.support.reprs import brief, settings_repr
from afdr_core.systems.responses import delays_of
from afdr_core.trusted.feedback import FeedbackLoop, Ports
from afdr_core.trusted.state_space import System

STRUCTURES = ("feedback", "feedforward", "hybrid")

_FAINT, _STRONG = 0.02, 0.2  # of an impulse response's peak
_MOST_SHOWN = 24


@dataclass(frozen=True, kw_only=True)
class Channels:
    """The part that each of a plant's inputs and outputs plays. Those that are not listed are dropped.

    Each is a list of positions from 1, or of the names that a python-control system gives its signals.

    Parameters
    ----------
    actuators : list of int or str, optional
        The inputs that K and r drive. By default, all that are not `disturbances`.
    disturbances : list of int or str, optional
        The inputs at which the disturbance enters, one signal each. Without them it is added to the sensors and then
        the references, one signal each.
    sensors : list of int or str, optional
        The outputs y, which K reads and the learner drives to 0: the error sensors. By default, all that are in
        neither of the lists below.
    references : list of int or str, optional
        The measured outputs x, which announce the disturbance.
    performance : list of int or str, optional
        The outputs z that matter, measured or not.

    Examples
    --------
    A reference microphone hears the noise five samples before the error microphone does:

    >>> import control
    >>> import numpy as np
    >>> from afdr_core import RLS, Channels, interconnect, simulate
    >>> z = control.tf("z")
    >>> duct = control.combine_tf([[z**-6, z**-2], [z**-1, 0.3 * z**-3]])
    >>> channels = Channels(disturbances=[1], references=[2])
    >>> loop = interconnect(duct, 0, dt=1e-3, injection="input", channels=channels)
    >>> noise = np.random.default_rng(0).standard_normal(400)
    >>> trace = simulate(loop, RLS(taps=4), noise, beta=2, switch_on=0.2)
    >>> trace.std_settled < trace.std_before / 100
    True
    """

    actuators: Sequence[int | str] | None = None
    disturbances: Sequence[int | str] | None = None
    sensors: Sequence[int | str] | None = None
    references: Sequence[int | str] | None = None
    performance: Sequence[int | str] | None = None

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)


class Labels(NamedTuple):
    """The names of a plant's signals. One that has no name has the empty one."""

    inputs: Sequence[str]
    outputs: Sequence[str]

    @classmethod
    def of(cls, model: Any, shape: tuple[int, ...]) -> Labels:
        """Take a python-control system's names, but not those that it makes up, which count from 0."""

        def own(names: Sequence[str] | None, count: int, letter: str) -> list[str]:
            return [name * (name != f"{letter}[{i}]") for i, name in enumerate(names or [""] * count)]

        inputs, outputs = (getattr(model, f"{side}_labels", None) for side in ("input", "output"))
        return cls(own(inputs, shape[1], "u"), own(outputs, shape[0], "y"))

    def __str__(self) -> str:
        def listed(names: Sequence[str]) -> str:
            shown = [f"{place} {name}".strip() for place, name in enumerate(names, 1)]
            return ", ".join(shown if len(shown) <= _MOST_SHOWN else [*shown[: _MOST_SHOWN - 1], "…", shown[-1]])

        return f"The plant's inputs are {listed(self.inputs)}, and its outputs are {listed(self.outputs)}"


def labelled(plant: System, inputs: Sequence[str], outputs: Sequence[str]) -> System:
    """Return a copy that names its signals as python-control's systems do. Names of another count are left out."""
    named = copy.copy(plant)
    for side, names, count in [("input", inputs, plant.inputs), ("output", outputs, plant.outputs)]:
        vars(named)[f"{side}_labels"] = list(names) if len(names) == count else None
    return named


def ports_of(channels: Channels | None, labels: Labels) -> Ports:
    """Check the lists, and fill in those that are left out."""
    channels = Channels() if channels is None else channels
    if not isinstance(channels, Channels):
        raise refusal(channels, "give a Channels, as in Channels(disturbances=[1], references=[2])")
    try:
        given = {
            role: _places(listed, labels.inputs if role in ("actuators", "disturbances") else labels.outputs, role)
            for role, listed in vars(channels).items()
        }
        return _completed(Ports(**given), labels)
    except InputError as error:
        raise InputError(f"{error.problem}. {labels}", *error.key) from None


def channels_of(ports: Ports) -> Channels:
    return Channels(**{role: [place + 1 for place in places] or None for role, places in ports._asdict().items()})


def control_path(ports: Ports, plant: System) -> System:
    """Return the part of a plant between the actuators and the sensors."""
    is_whole = (len(ports.sensors), len(ports.actuators)) == plant.D.shape
    return plant if is_whole else plant[list(ports.sensors), list(ports.actuators)]


def _places(listed: Any, names: Sequence[str], role: str) -> tuple[int, ...]:
    if listed is None:
        return ()
    if isinstance(listed, str) or not hasattr(listed, "__len__"):
        raise refusal(listed, f"give a list, as in [{brief(listed)}]", role)
    if not len(listed):
        raise InputError("is empty; list at least one channel, or leave the key out", role)
    places = []
    for each in listed:
        is_position = isinstance(each, Integral) and not isinstance(each, bool)
        found = [i for i, name in enumerate(names) if (i + 1 == each if is_position else name and name == each)]
        if len(found) != 1:
            problem = "names several channels" if found else "is no channel of this kind"
            raise InputError(f"{brief(each)} {problem}; give a position from 1 to {len(names)}, or a name", role)
        if found[0] in places:
            raise InputError(f"lists channel {found[0] + 1} twice; remove one", role)
        places += found
    return tuple(places)


def _completed(given: Ports, labels: Labels) -> Ports:
    for first, second in [("actuators", "disturbances"), ("sensors", "references")]:
        for place in sorted({*getattr(given, first)} & {*getattr(given, second)}):
            raise InputError(f"channel {place + 1} is also among the {first}; keep it in one list", second)
    not_sensors = given.references + given.performance
    ports = given._replace(
        actuators=given.actuators or tuple(i for i in range(len(labels.inputs)) if i not in given.disturbances),
        sensors=given.sensors or tuple(i for i in range(len(labels.outputs)) if i not in not_sensors),
    )
    if not ports.actuators:
        raise InputError("leaves no input to be an actuator; list fewer", "disturbances")
    if not ports.sensors:
        raise InputError(
            "is needed, since every output is in another list; a sensor may be in `performance` too", "sensors"
        )
    return ports


def warn_of_idle_channels(loop: FeedbackLoop, labels: Labels) -> None:
    """Point out a performance output that the disturbance cannot reach, and references that come too late."""
    ports = loop.channels
    if not ports.disturbances and (unmeasured := {*ports.performance} - {*ports.sensors, *ports.references}):
        warnings.warn(
            f"channels: the disturbance is added to the measured outputs, so output {min(unmeasured) + 1} shows only "
            f"what the actuators do to it; list the input at which it enters under `disturbances`. {labels}",
            stacklevel=3,
        )
    if not ports.disturbances or loop.structure == "feedback":
        return
    # The faintest sign counts in the reference's favour, so that the noise in a measured path raises no alarm.
    heard, answered = delays_of(loop.path("d", "x"), _FAINT).min(), delays_of(loop.T, _FAINT).min()
    arrives = delays_of(loop.path("d", "y"), _STRONG).max()
    if heard == float("inf"):
        warnings.warn(f"channels: the disturbance does not reach the references. {labels}", stacklevel=3)
    elif heard + answered > arrives:
        warnings.warn(
            f"channels: the reference arrives too late. The disturbance reaches it in {heard:g} samples and a command "
            f"takes {answered:g} more, but it reaches the sensors in {arrives:g}. So only what can be predicted, such "
            f"as tones, can be cancelled; check the lists, or move the reference sensor nearer the source. {labels}",
            stacklevel=3,
        )
