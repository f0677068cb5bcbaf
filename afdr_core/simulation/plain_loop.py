"""The closed loop of the paper's Figure 3, one step at a time. Slow, and open to any learner."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.controller.adaptation import Adaptation
from afdr_core.controller.filters.catalogue import Filter, validated
from afdr_core.controller.filters.safety_filter import FilterContext
from afdr_core.controller.learners.catalogue import with_defaults
from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.signal_powers import SignalPowers
from afdr_core.model.disturbance import Disturbance
from afdr_core.model.families.fixed import checked_delta
from afdr_core.model.interconnection import Interconnection, check_true_plant, feedback_of, loop_of
from afdr_core.model.true_plants import LoopSet
from afdr_core.simulation.outcome import BASELINE, Outcomes, Output, Setup, Trace, first_step_from
from afdr_core.simulation.sampling import Samples
from afdr_core.support.checks import Array, InputError, check_number, real_array, under
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.response import respond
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
) -> Trace:
    """Run the loop once on the disturbance `d`, of shape (steps, channels).

    `true_plant` takes the model's place, and `uncertainty` is the system Δ on top of it. With neither, the plant
    is the model. `filter` is the paper's unless it is given, and `beta=inf` is the unfiltered loop.
    """
    own = loop_of(loop)
    if isinstance(d, Disturbance):
        raise InputError("is a Disturbance, which goes in a Study; give an array with a row per step", "d")
    signal = real_array(d, "d")
    signal = signal[:, None] if signal.ndim == 1 else signal
    if signal.ndim != 2 or signal.shape[1] != own.n_d or not len(signal):
        raise InputError(f"has shape {signal.shape}; give a row per step and {own.n_d} column(s)", "d")
    if beta != math.inf:
        check_number(beta, "beta", least=0)
    check_number(switch_on, "switch_on", least=0, most=(len(signal) - 1 + 1e-6) * own.dt)
    check_number(divergence_ratio, "divergence_ratio", above=0)
    size = (own.n_q, own.n_u)
    with under("uncertainty"):
        delta = checked_delta(static_gain(np.zeros(size), own.dt) if uncertainty is None else uncertainty, size, own.dt)
    safety_filter = validated(filter, FilterContext(LoopSet(own)))
    learner = with_defaults(learner, SignalPowers(own, safety_filter, lambda: [signal]))
    if true_plant is not None:
        with under("true_plant"):
            check_true_plant(feedback_of(own), plant := as_system(true_plant, own.dt))
        own = feedback_of(own).around(plant)
    setup = Setup(own, safety_filter, switch_on=first_step_from(switch_on, own.dt), divergence_ratio=divergence_ratio)
    return _run(setup, learner, delta, None, signal, beta)


@np.errstate(all="ignore")  # overflow is one way to diverge, and is reported as such
def _run(setup: Setup, learner: Learner, delta: System, signs: Array | None, d: Array, beta: float) -> Trace:
    loop, M, switch_on = setup.loop, setup.loop.M, setup.switch_on
    at_u, at_w, at_y = loop.at("u"), loop.at("w"), loop.at("y")
    controller = None if beta == BASELINE else Adaptation(loop, learner, setup.safety_filter, beta)
    x, x_delta, no_command = np.zeros(M.states), np.zeros(delta.states), np.zeros(loop.n_r)
    A, A_delta = state_matrix(M), state_matrix(delta)
    threshold = setup.divergence_ratio * np.abs(d).max()
    history, clipped, diverged = [], 0, False

    for k in range(len(d)):
        q = delta.C @ x_delta * (1 if signs is None else signs[k])
        w_hat = M.C[at_w] @ x + M.D[at_w] @ np.concatenate([q, no_command, d[k]])
        r = no_command
        if controller is not None and np.isfinite(w_hat).all():
            r = controller.step(w_hat, active=k >= switch_on)
            clipped += controller.clipped
        inputs = np.concatenate([q, r, d[k]])
        outputs = M.C @ x + M.D @ inputs
        u, y = outputs[at_u], outputs[at_y]
        history.append((q, u, w_hat, r, y))
        if diverged := not np.abs(y).max() <= threshold:
            break
        x, x_delta = A @ x + M.B @ inputs, A_delta @ x_delta + delta.B @ u

    q, u, w_hat, r, y = (np.array(signal) for signal in zip(*history, strict=True))
    steps = len(y)
    effort = respond(loop.to_plant_input(), np.hstack([q, r, d[:steps]]))[switch_on:]
    return Trace(
        t=np.arange(steps) * loop.dt,
        d=d[:steps],
        q=q,
        u=u,
        w_hat=w_hat,
        r=r,
        y=y,
        theta=np.zeros((loop.n_r, loop.n_y * learner.taps)) if controller is None else controller.theta,
        std_before=math.inf if diverged and steps <= switch_on else _std(y[:switch_on]),
        std_after=math.inf if diverged else _std(y[switch_on:]),
        peak=_peak(y),
        saturation=clipped / max(steps - switch_on, 1),
        diverged_at=(steps - 1) * loop.dt if diverged else None,
        std_u=math.inf if diverged else _std(effort),
        peak_u=_peak(effort) if len(effort) else math.inf,
        rms=math.sqrt(np.mean(np.where(np.isnan(y), np.inf, y) ** 2)),
    )


def _peak(signal: Array) -> float:
    return float(np.where(np.isnan(signal), np.inf, np.abs(signal)).max())


def _std(y: Array) -> float:
    return math.sqrt(y.var(axis=0).mean()) if len(y) else math.nan


class PlainSimulator:
    """Runs samples through the plain loop. It answers the same calls as the compiled `Simulator`."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup

    def sweep(self, samples: Samples, learner: Learner, deltas: Sequence[float], betas: Array) -> Outcomes:
        """Run every sample at each δ and each β in that δ's row. Results have shape (samples, δ, β)."""
        outcomes = Outcomes.empty(len(samples), *betas.shape)
        for cell in np.ndindex(outcomes.peak.shape):
            sample, level, arm = cell
            run = self.trace(samples, learner, deltas[level], float(betas[level, arm]), sample)
            outcomes.std_before[cell], outcomes.std_after[cell] = run.std_before, run.std_after
            outcomes.peak[cell], outcomes.saturation[cell] = run.peak, run.saturation
            outcomes.std_u[cell], outcomes.peak_u[cell], outcomes.rms[cell] = run.std_u, run.peak_u, run.rms
            outcomes.diverged_step[cell] = len(run.t) - 1 if run.diverged else -1
        return outcomes

    def trace(self, samples: Samples, learner: Learner, delta: float, beta: float, index: int = 0) -> Trace:
        """Run one sample, and keep its signals."""
        system = samples.shapes.system(index, delta * samples.radii[index], self._setup.loop.dt)
        signs = None if samples.signs is None else samples.signs[index]
        d = samples.d[index % len(samples.d)]
        return _run(self._setup, learner, system, signs, d, beta)

    def output(self, samples: Samples, learner: Learner, delta: float, beta: float) -> Output:
        """Run a single sample, and keep only y."""
        run = self.trace(samples, learner, delta, beta)
        return Output(run.y, run.diverged)
