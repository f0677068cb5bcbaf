"""What a run is asked to do, and what comes of it. The plain loop and the kernel share these."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from afdr_core.controller.filters.safety_filter import SafetyFilter
from afdr_core.model.actuator import Saturation, with_excess_input
from afdr_core.model.jitter import timing_errors, with_jitter_inputs
from afdr_core.model.sensor import with_reading_error_input
from afdr_core.model.true_plants import LoopSet
from afdr_core.simulation.meters import Meter
from afdr_core.support.checks import Array, check_number, refusal
from afdr_core.support.keys import key
from afdr_core.systems.responses import respond
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.loop import Loop

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STEPS_OF_ROUNDING = 1000
BASELINE = -1.0
"""Stands in the place of β for the arm with r = 0, which needs no learner. β = inf is the unfiltered arm."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RunSettings:
    """The plain keys of a study that its runs see. Times are in seconds."""

    duration: float = key("simulation", check=check_number)
    switch_on: float = key("simulation", check=check_number, least=0)
    divergence_ratio: float = key("simulation", default=10.0, always_stored=True, check=check_number, above=1)
    jitter: float = key(default=0.0, check=check_number, least=0)


@dataclass(frozen=True, eq=False)
class Setup:
    """What all the runs of a study have in common. An `actuator` drives the loop's e."""

    loop: Loop
    safety_filter: SafetyFilter
    settings: RunSettings
    output_scale: float = 1.0  # the units of y over those of d
    actuator: Saturation | None = None
    sensor_step: Array | None = None
    meters: Sequence[Meter] = ()

    @property
    def switch_on(self) -> int:
        """The first step with a command."""
        return first_step_from(self.settings.switch_on, self.loop.dt)

    def timing(self, steps: range) -> Array:
        """Return the share of a step by which each sample is late. It is empty without jitter."""
        return timing_errors(steps, self.settings.jitter / self.loop.dt) if self.loop.n_m else np.zeros(0)

    def threshold(self, peak_of_d: Any) -> Any:
        """Return the size of y at which a run has diverged."""
        ratio = self.settings.divergence_ratio
        return np.clip(ratio * self.output_scale * peak_of_d, ratio * self._peak_of_rounding, np.finfo(float).max)

    @cached_property
    def _peak_of_rounding(self) -> float:
        """About what half a step does to y. A disturbance may be smaller than that."""
        peak = 0.0 if self.sensor_step is None else self.sensor_step[: self.loop.n_y].max() / 2
        if self.actuator is not None and self.actuator.step.any():
            held = np.tile(self.actuator.step / 2, (_STEPS_OF_ROUNDING, 1))
            peak += np.abs(respond(self.loop.estimator[: self.loop.n_y, self.loop.n_r :], held)).max()
        return float(peak)

    def halfway(self, steps: int) -> int:
        """Return the first step of `std_settled`, which covers the later half of those from the switch-on."""
        return (self.switch_on + steps) // 2


class Outcomes(NamedTuple):
    """Statistics of many runs, as arrays of one shape. `diverged_step` is -1 for a run that did not diverge."""

    std_before: Array
    std_after: Array
    peak: Array
    diverged_step: Array
    saturation: Array
    std_u: Array
    peak_u: Array
    rms: Array
    std_settled: Array
    std_performance: Array  # NaN without z
    settled_performance: Array  # as `std_settled`, of z
    actuator_saturation: Array
    had_excess: Array  # 0 if e was always 0, 1 if it only came from rounding, and 2 if it ever came from a limit
    running_amplification_db: Array  # NaN unless the sweep has a baseline arm to compare with
    readings: Array  # with one more axis, for the meters. They are infinite in a run that diverged

    @classmethod
    def empty(cls, *shape: int, meters: int) -> Outcomes:
        return cls._make([*np.empty((len(cls._fields) - 1, *shape)), np.empty((*shape, meters))])

    def reshaped(self, *shape: int) -> Outcomes:
        *others, readings = self
        runs = others[0].reshape(shape).shape
        return Outcomes._make([*(each.reshape(shape) for each in others), readings.reshape(*runs, readings.shape[-1])])


class Output(NamedTuple):
    """The outputs of one run, up to the step at which it diverged, if it did."""

    y: Array
    z: Array
    diverged: bool


def _no_signal() -> Array:
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Trace:
    """One run of the loop. If it diverged, its signals end with that step.

    Attributes
    ----------
    t : ndarray of shape (steps,)
        Time in seconds.
    d : ndarray of shape (steps, n_d)
        The disturbance.
    q, u : ndarray of shape (steps, n_q) and (steps, n_u)
        The output and the input of Δ. This u need not be the plant's input.
    w_hat : ndarray of shape (steps, n_y)
        The internal model's estimate ŵ of the output as it would be without r.
    r : ndarray of shape (steps, n_r)
        The command, after the safety filter.
    y : ndarray of shape (steps, n_y)
        The output, which the learner drives towards 0.
    theta : ndarray of shape (n_r, n_s · taps)
        The FIR filter's last coefficients. The first n_s columns act on its newest input.
    std_before, std_after : float
        The standard deviation of y before the switch-on, and from then on; for several outputs, the root of the mean
        variance. It is inf if the run diverged in or before that window, and NaN for an empty window.
    std_settled : float
        As `std_after`, over the later half of its steps.
    peak, rms : float
        The largest magnitude and the root mean square of y, over all outputs and the whole run.
    saturation : float
        The share of steps from the switch-on at which the safety filter changed the command.
    diverged_at : float or None
        The time in seconds at which y passed the divergence threshold, if it did.
    std_u, peak_u : float
        The standard deviation and the peak of the plant's input, from the switch-on.
    plant_input : ndarray of shape (steps, actuators)
        The input that the actuators applied.
    x, x_hat : ndarray of shape (steps, n_x)
        The reference sensors, and the estimate x̂ of them as they would be without r.
    z : ndarray of shape (steps, n_z)
        The performance outputs.
    e : ndarray of shape (steps, actuators)
        The applied input less the one that was asked for. It has no columns without an `Actuator`.
    std_performance : float
        As `std_after`, of z. It is NaN without z.
    actuator_saturation : float
        The share of steps from the switch-on at which an actuator was at a limit.

    Examples
    --------
    >>> import control
    >>> import numpy as np
    >>> from afdr_core import RLS, interconnect, simulate
    >>> loop = interconnect(control.tf([900], [1, 900]), 0, dt=1e-3, injection="input")
    >>> d = np.sin(2 * np.pi * 35 * loop.dt * np.arange(400))
    >>> trace = simulate(loop, RLS(taps=4), d, beta=2, switch_on=0.2)
    >>> trace
    Trace(steps=400, std_before=0.707, std_after=0.00598, peak=1)
    >>> trace.to_pandas().loc[[199, 201, 202], ["t", "d[0]", "r[0]", "y[0]"]].round(3)
             t   d[0]   r[0]   y[0]
    199  0.199 -0.218  0.000 -0.218
    201  0.201  0.218 -0.556  0.007
    202  0.202  0.426 -0.729  0.010

    To compare runs, draw the second on the axes of the first:

    >>> figure = trace.plot()
    >>> figure = simulate(loop, RLS(taps=4), d, beta=0.5, switch_on=0.2).plot(ax=figure.axes)
    """

    t: Array
    d: Array
    q: Array
    u: Array
    w_hat: Array
    r: Array
    y: Array
    theta: Array
    std_before: float
    std_after: float
    peak: float
    saturation: float
    diverged_at: float | None
    std_u: float = math.nan
    peak_u: float = math.nan
    rms: float = math.nan
    std_settled: float = math.nan
    plant_input: Array = field(default_factory=_no_signal)
    x: Array = field(default_factory=_no_signal)
    x_hat: Array = field(default_factory=_no_signal)
    z: Array = field(default_factory=_no_signal)
    e: Array = field(default_factory=_no_signal)
    std_performance: float = math.nan
    actuator_saturation: float = 0.0

    def __repr__(self) -> str:
        ending = f"diverged_at={self.diverged_at:g}" if self.diverged else f"std_after={self.std_after:.3g}"
        return f"Trace(steps={len(self.t)}, std_before={self.std_before:.3g}, {ending}, peak={self.peak:.3g})"

    @property
    def diverged(self) -> bool:
        """Whether the output was seen to pass the divergence threshold."""
        return self.diverged_at is not None

    def to_pandas(self) -> pd.DataFrame:
        """Return the signals as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each step. The columns are `t`, and each channel of d, y, u, r, w_hat and q, as in `y[0]`, and
            of any x, x_hat, z and e.
        """
        import pandas as pd  # slow to import

        signals = {name: getattr(self, name).T for name in ("d", "y", "u", "r", "w_hat", "q", "x", "x_hat", "z", "e")}
        columns = {f"{name}[{i}]": values for name, signal in signals.items() for i, values in enumerate(signal)}
        return pd.DataFrame({"t": self.t} | columns)

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Plot the output y and the command r against time.

        Parameters
        ----------
        ax : matplotlib Axes, or a pair of them, optional
            Where to draw: one takes y alone, and a pair takes y and r. The default is a new pyplot figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the axes.
        """
        import matplotlib.pyplot as plt  # slow to import

        if ax is None:
            ax = plt.subplots(2, sharex=True, layout="constrained")[1]
        axes = np.asarray(ax, dtype=object).ravel()
        if not 1 <= len(axes) <= 2 or not all(isinstance(each, plt.Axes) for each in axes):
            raise refusal(ax, "give one matplotlib Axes for y, or two for y and r", "ax")
        for panel, name, title in zip(axes, "yr", ("output y", "command r"), strict=False):
            for channel, values in enumerate(getattr(self, name).T):
                panel.plot(self.t, values, linewidth=1, label=f"{name}[{channel}]")
            panel.set_ylabel(title)
            if len(panel.lines) > 1:
                panel.legend(loc="upper right")
        axes[-1].set_xlabel("time (s)")
        return axes[0].figure


def simulated(loops: LoopSet, actuator: Saturation | None) -> LoopSet:
    """Return the loops that are run. They have an input for each error of the actuator, the sensor or the timing."""
    return with_reading_error_input(with_jitter_inputs(with_excess_input(loops, actuator)))


def output_scale(loop: Loop, stretches_of_d: Iterable[Array]) -> float:
    """Where the disturbance enters at an input, return the peak of the model's baseline over that of d."""
    if not (isinstance(loop, FeedbackLoop) and loop.channels.disturbances):
        return 1.0
    to_y = loop.path("d", "y")
    state = np.zeros(to_y.states)
    peak_y, peak_d = np.max(
        [[np.abs(respond(to_y, each, state)).max(), np.abs(each).max()] for each in stretches_of_d], axis=0
    )
    return float(peak_y / peak_d) if peak_y else 1.0


def named_signals(loop: Loop, inputs: Array, outputs: Array) -> dict[str, Any]:
    """Return a `Trace`'s signals from those of `M_with_plant_input`, which have a row for each step."""
    signals = {name: inputs[:, loop.at(name)] for name in ("q", "r", "e", "d")}
    signals |= {name: outputs[:, loop.at(name)] for name in ("u", "x_hat", "y", "x", "z")}
    t = np.arange(len(inputs)) * loop.dt
    return signals | {"t": t, "w_hat": outputs[:, loop.at("w")], "plant_input": outputs[:, at_plant_input(loop)]}


@np.errstate(divide="ignore")
def amplification_in_db(ratio_of_energies: Array, betas: Array) -> Array:
    """Convert the largest ratios of running energies. The baseline's own is 1, and 0 says that there is none."""
    in_db = (10 * np.log10(ratio_of_energies)).round(12) + 0.0  # so that a ratio of 1, to rounding, is 0 dB
    return np.where(betas == BASELINE, 0.0, np.where(ratio_of_energies > 0, in_db, np.nan))


def at_plant_input(loop: Loop) -> slice:
    """Return the place of the plant's input among the outputs of `M_with_plant_input`."""
    return loop.at("u") if loop.u_is_applied else slice(loop.at("z").stop, None)


def place_of(signal: str, loop: Loop) -> slice:
    """Return the place of what a meter calls y, z or u, among the outputs of `M_with_plant_input`."""
    if signal != "u":
        return loop.at(signal)
    start = at_plant_input(loop).start
    return slice(start, start + (len(loop.channels.actuators) if isinstance(loop, FeedbackLoop) else loop.n_u))


def first_step_from(time: float, dt: float) -> int:
    """Return the first k with k·dt ≥ time, forgiving the rounding in the quotient."""
    return math.ceil(time / dt - 1e-6)
