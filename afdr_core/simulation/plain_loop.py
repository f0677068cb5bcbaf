"""The closed loop of the paper's Figure 3, one step at a time. Slow, and open to any learner."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.controller.adaptation import Learning, Limiting
from afdr_core.controller.filters.catalogue import Filter, validated
from afdr_core.controller.filters.safety_filter import FilterContext
from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.rule import is_built_in, rule_of
from afdr_core.controller.learners.signal_powers import SignalPowers
from afdr_core.model import actuator as actuators
from afdr_core.model.actuator import Actuator
from afdr_core.model.disturbance import Disturbance
from afdr_core.model.interconnection import Interconnection, check_true_plant, feedback_of, loop_of
from afdr_core.model.jitter import with_jitter
from afdr_core.model.rotation import unwrapped
from afdr_core.model.sensor import Sensor, rounding_error, with_sensor
from afdr_core.model.true_plants import LoopSet, PlantList
from afdr_core.model.uncertainty import checked_delta
from afdr_core.simulation.outcome import (
    BASELINE,
    Outcomes,
    Output,
    RunSettings,
    Setup,
    Trace,
    amplification_in_db,
    at_plant_input,
    named_signals,
    output_scale,
    simulated,
)
from afdr_core.simulation.sampling import Samples
from afdr_core.support.checks import Array, InputError, check_beta, check_number, signal_array, under
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.trusted.state_space import System, state_matrix, static_gain


def simulate(
    loop: Interconnection,
    learner: Learner,
    d: ArrayLike,
    *,
    beta: float,
    switch_on: float = 0.0,
    uncertainty: SystemLike | None = None,
    divergence_ratio: float = 10.0,
    true_plant: SystemLike | None = None,
    filter: Filter | None = None,
    actuator: Actuator | None = None,
    jitter: float = 0.0,
    sensor: Sensor | None = None,
    angle: ArrayLike | None = None,
) -> Trace:
    """Run the adaptive loop once, from rest, and keep every signal. For a Monte Carlo study, see `pipeline.run`.

    Parameters
    ----------
    loop : Interconnection
        The nominal loop.
    learner : Learner
        Such as ``RLS(taps=8)``. It learns from time 0.
    d : array_like of shape (steps, n_d)
        The disturbance, in the units of where it enters, with a row for each sample. A vector will do for one channel.
    beta : float
        The safety filter's bound on the gain from ŵ to r, or to W r for the energy filter. With inf there is no filter.
    switch_on : float
        Time in seconds before which r = 0.
    uncertainty : system, optional
        One Δ, stable and strictly proper, from n_u inputs to n_q outputs. It closes the upper LFT: q = Δu.
    divergence_ratio : float
        The run ends as diverged once the peak of y passes this multiple of the peak of d or, if d enters at an
        input, of the model's y without adaptation.
    true_plant : system, optional
        Takes the model's place in the loop, with any Δ on top of it. The internal model stays as it is.
    filter : PeakFilter, EnergyFilter or AmplificationFilter, optional
        The safety filter. The default is the paper's peak filter.
    actuator : Actuator, optional
        Limits on the plant's input.
    jitter : float
        The seconds within which each step is early or late, at random. y is then the output as it was sampled.
    sensor : Sensor, optional
        The resolution of the readings.
    angle : array_like of shape (steps,), optional
        A shaft's angle in turns, which a learner with `orders` needs.

    Returns
    -------
    Trace
        The signals, the last Θ and the statistics.

    Examples
    --------
    The true plant has the opposite sign to the model. Without the safety filter the loop diverges:

    >>> import control
    >>> import numpy as np
    >>> from afdr_core import RLS, interconnect, simulate
    >>> loop = interconnect(control.tf([900], [1, 900]), 0, dt=1e-3, injection="input")
    >>> d = np.sin(2 * np.pi * 35 * loop.dt * np.arange(400))
    >>> wrong = control.tf([-900], [1, 900])
    >>> simulate(loop, RLS(taps=4), d, beta=2, switch_on=0.2)
    Trace(steps=400, std_before=0.707, std_after=0.00598, peak=1)
    >>> [simulate(loop, RLS(taps=4), d, beta=beta, true_plant=wrong).diverged for beta in (0.4, np.inf)]
    [False, True]
    """
    own = loop_of(loop)
    if isinstance(d, Disturbance):
        raise InputError("is a Disturbance, which goes in a Study; give an array with a row per step", "d")
    signal = signal_array(d, own.n_d, "d")
    check_beta(beta)
    check_number(switch_on, "switch_on", least=0, most=(len(signal) - 1 + 1e-6) * own.dt)
    check_number(divergence_ratio, "divergence_ratio", above=0)
    size = (own.n_q, own.n_u)
    with under("uncertainty"):
        delta = checked_delta(static_gain(np.zeros(size), own.dt) if uncertainty is None else uncertainty, size, own.dt)
    safety_filter = validated(filter, FilterContext(LoopSet(own)))
    with under("angle"):
        turns = np.zeros(len(signal)) if angle is None else unwrapped(signal_array(angle, 1).ravel())
        if len(turns) != len(signal) or (angle is None and is_built_in(learner) and rule_of(learner).basis.orders):
            raise InputError(f"must have {len(signal):,} entries: the shaft's angle in turns, at each step of d")
    learner = rule_of(learner).with_defaults(SignalPowers(own, safety_filter, lambda: [signal], lambda: [turns]))
    loops = LoopSet(own)
    if true_plant is not None:
        with under("true_plant"):
            check_true_plant(feedback_of(own), plant := as_system(true_plant, own.dt))
        loops = LoopSet(own, PlantList(names=["true"], systems=[plant]))
    with under("actuator"):
        saturation = actuators.validated(actuator, loops)
    loops = with_jitter(with_sensor(loops, sensor), jitter)
    setup = Setup(
        simulated(loops, saturation)[0],
        safety_filter,
        RunSettings(
            duration=(len(signal) - 1) * own.dt, switch_on=switch_on, divergence_ratio=divergence_ratio, jitter=jitter
        ),
        output_scale=output_scale(own, [signal]),
        actuator=saturation,
        sensor_step=loops.sensor_step,
    )
    return _run(setup, learner, delta, None, signal, turns, beta)


@np.errstate(all="ignore")  # overflow is one way to diverge, and is reported as such
def _run(
    setup: Setup, learner: Learner, delta: System, signs: Array | None, d: Array, turns: Array, beta: float
) -> Trace:
    loop, M, switch_on = setup.loop, setup.loop.M_with_plant_input(), setup.switch_on
    at_q, at_r, at_e, at_d, at_u, at_estimates, at_y = map(loop.at, ("q", "r", "e", "d", "u", "estimates", "y"))
    at_input, actuator = at_plant_input(loop), setup.actuator
    learning = None if beta == BASELINE else Learning(loop, learner, setup.safety_filter.weight, beta)
    limiting = Limiting(loop, setup.safety_filter, math.inf if learning is None else beta, rule_of(learner).basis)
    state, delta_state, A, A_delta = np.zeros(M.states), np.zeros(delta.states), state_matrix(M), state_matrix(delta)
    threshold = setup.threshold(np.abs(d).max())
    history, clipped, diverged = [], 0, False
    timing, at_measured, before = setup.timing(range(len(d))), loop.at("measured"), np.zeros(loop.n_n)
    held = np.zeros(loop.n_m)

    for k in range(len(d)):
        inputs = np.zeros(M.inputs)
        inputs[at_q], inputs[at_d] = delta.C @ delta_state * (1 if signs is None else signs[k]), d[k]
        if loop.n_m:
            on_time = M.C[at_measured] @ state + M.D[at_measured] @ inputs
            inputs[loop.at("n")], before = timing[k] * (on_time - before), on_time
        rounding = np.zeros(loop.n_y + loop.n_x)
        if setup.sensor_step is not None:
            rounding = rounding_error(M.C[at_measured] @ state + M.D[at_measured] @ inputs, setup.sensor_step)
            inputs[loop.at("n")] += rounding
        estimates = M.C[at_estimates] @ state + M.D[at_estimates] @ inputs
        if learning is not None and np.isfinite(estimates).all():
            effect = None if actuator is None else M.C[at_y] @ state + M.D[at_y] @ inputs - estimates[: loop.n_y]
            inputs[at_r] = limiting.step(
                learning.step(estimates, k >= switch_on, turns[k]), estimates, k >= switch_on, effect
            )
            clipped += limiting.clipped
        outputs = M.C @ state + M.D @ inputs
        if actuator is not None:
            applied = actuator.applied(outputs[at_input])
            inputs[at_e] = applied - outputs[at_input]
            outputs += M.D[:, at_e] @ inputs[at_e]
            outputs[at_input] = applied
        outputs[at_estimates] = estimates
        outputs[at_measured] -= rounding
        if loop.n_m:
            inputs[loop.at("m")], held = timing[k] * (held - outputs[at_input]), outputs[at_input]
        into_delta = outputs[at_u] + M.D[at_u, loop.at("m")] @ inputs[loop.at("m")]
        history.append((inputs, outputs))
        if diverged := not np.abs(outputs[at_y]).max() <= threshold:
            break
        state, delta_state = A @ state + M.B @ inputs, A_delta @ delta_state + delta.B @ into_delta

    signals = named_signals(loop, *map(np.array, zip(*history, strict=True)))
    y, applied, steps = signals["y"], signals["plant_input"][switch_on:], len(history)
    return Trace(
        **signals,
        theta=np.zeros((loop.n_r, rule_of(learner).basis.width(loop.n_s))) if learning is None else learning.theta,
        std_before=math.inf if diverged and steps <= switch_on else _std(y[:switch_on]),
        std_after=math.inf if diverged else _std(y[switch_on:]),
        peak=_peak(y),
        saturation=clipped / max(steps - switch_on, 1),
        diverged_at=(steps - 1) * loop.dt if diverged else None,
        std_u=math.inf if diverged else _std(applied),
        peak_u=_peak(applied) if len(applied) else math.inf,
        rms=math.sqrt(np.mean(np.where(np.isnan(y), np.inf, y) ** 2)),
        std_settled=math.inf if diverged else _std(y[setup.halfway(steps) :]),
        std_performance=math.inf if diverged and loop.n_z else _std(signals["z"][switch_on:]),
        actuator_saturation=float(actuator.is_at_a_limit(applied).mean()) if actuator and len(applied) else 0.0,
    )


def _peak(signal: Array) -> float:
    return float(np.where(np.isnan(signal), np.inf, np.abs(signal)).max())


def _std(y: Array) -> float:
    return math.sqrt(y.var(axis=0).mean()) if y.size else math.nan


class PlainSimulator:
    """Runs samples through the plain loop. It answers the same calls as the compiled `Simulator`."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup

    def sweep(self, samples: Samples, learner: Learner, deltas: Sequence[float], betas: Array) -> Outcomes:
        """Run every sample at each δ and each β in that δ's row. Results have shape (samples, δ, β)."""
        outcomes = Outcomes.empty(len(samples), *betas.shape, meters=len(self._setup.meters))
        for cell in np.ndindex(outcomes.peak.shape):
            sample, level, arm = cell
            run = self.trace(samples, learner, deltas[level], float(betas[level, arm]), sample)
            if betas[level, arm] == BASELINE:
                baseline = run
            ratio = self._largest_ratio(run.y, baseline.y) if betas[level, 0] == BASELINE else 0.0
            found = vars(run) | {
                "running_amplification_db": amplification_in_db(np.array(ratio), betas[level, arm]),
                "diverged_step": len(run.t) - 1 if run.diverged else -1,
                "settled_performance": run.std_performance
                if run.diverged
                else _std(run.z[self._setup.halfway(len(run.t)) :]),
                "readings": self._readings(run),
                "had_excess": self._excess_level(run),
            }
            for name, column in outcomes._asdict().items():
                column[cell] = found[name]
        return outcomes

    def _readings(self, run: Trace) -> list[float]:
        setup, signals = self._setup, {"y": run.y, "z": run.z, "u": run.plant_input}
        window = setup.switch_on, setup.halfway(len(run.t))
        return [math.inf if run.diverged else each.of(signals[each.signal], *window) for each in setup.meters]

    def _excess_level(self, run: Trace) -> float:
        if (actuator := self._setup.actuator) is None:
            return 0.0
        return float((run.e.any(axis=1) * (1 + actuator.is_at_a_limit(run.plant_input))).max())

    @np.errstate(all="ignore")
    def _largest_ratio(self, y: Array, baseline: Array) -> float:
        """Compare the running energies from the switch-on, for as long as neither run has diverged."""
        from scipy.signal import lfilter  # slow to import

        steps, fading = min(len(y), len(baseline)), self._setup.safety_filter.fading
        own, other = (lfilter([1], [1, -fading], np.sum(each[:steps] ** 2, axis=1)) for each in (y, baseline))
        return float(np.fmax.reduce((own / other)[self._setup.switch_on :], initial=0.0))

    def trace(self, samples: Samples, learner: Learner, delta: float, beta: float, index: int = 0) -> Trace:
        """Run one sample, and keep its signals."""
        system = samples.shapes.system(index, delta * samples.radii[index], self._setup.loop.dt)
        signs = None if samples.signs is None else samples.signs[index]
        d = samples.d[index % len(samples.d)]
        turns = np.zeros(len(d)) if samples.turns is None else samples.turns[index % len(samples.turns)]
        return _run(self._setup, learner, system, signs, d, turns, beta)

    def output(self, samples: Samples, learner: Learner, delta: float, beta: float) -> Output:
        """Run a single sample, and keep only y and z."""
        run = self.trace(samples, learner, delta, beta)
        return Output(run.y, run.z, run.diverged)
