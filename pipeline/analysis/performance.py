"""How good a design is: how far it is from the floor, what it amplifies, and what most likely holds it back."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdr_core import Disturbance, Learner, System
from afdr_core.controller.basis import DelayLine
from afdr_core.controller.filters.safety_filter import FilterContext
from afdr_core.controller.learners.rule import rule_of
from afdr_core.model.disturbance import RepeatablePart
from afdr_core.simulation.outcome import BASELINE
from afdr_core.simulation.sampling import Samples, Scenario
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.systems.responses import delays_of, respond
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import on_each_channel
from pipeline.analysis.example_runs import Spectrum, settled_spectrum
from pipeline.analysis.findings import Performance
from pipeline.plan.plan import Plan
from pipeline.support.display import decibels_between, figure, percent, spaced

# ---- The floor, and the best fixed filter ----
# Both are least-squares estimates from one run without adaptation. They prove nothing.

_STEPS = 2**14  # which leaves a scatter of 0.6% in the floor
_MOST_PREDICTORS, _MOST_WITH_REFERENCES = 256, 768  # the second must span the primary path
_STEPS_PER_PREDICTOR = 16
_MOST_SCENARIOS = 6  # over which they are averaged
_ROUNDING = 1e-10  # of the variance


def noise_floor(plan: Plan) -> float:
    """Return Harris's minimum-variance bound on `std_after`: what cannot be predicted across the loop's delay.

    Sinusoids, a shaft's orders and a recording that repeats can be predicted exactly, so they are left out.
    """
    return _mean_over_scenarios(plan, partial(_floor_under, plan))


def _mean_over_scenarios(plan: Plan, figure_under: Callable[[Disturbance], float]) -> float:
    return float(np.mean(list(map(figure_under, spaced(plan.sampler.disturbances, _MOST_SCENARIOS)))))


def _floor_under(plan: Plan, given: Disturbance) -> float:
    recording = None if given.repeat else given.recording
    measured = _baseline(
        plan, replace(given, tones=(), chirps=(), frequency_steps=(), orders=(), per_turn=None, recording=recording)
    )
    measured -= measured.mean(axis=0)
    y, most = measured[:, : plan.loop.n_y], _MOST_WITH_REFERENCES if plan.loop.n_x else _MOST_PREDICTORS
    lags = max(min(most, len(y) // _STEPS_PER_PREDICTOR) // measured.shape[1], 1)
    past = np.ascontiguousarray(sliding_window_view(measured, lags, axis=0).reshape(len(y) - lags + 1, -1))
    variances, delays = y.var(axis=0), delays_of(plan.loop.T)
    for delay in np.unique(delays[delays < len(past) // 2]).astype(int):
        known, coming = past[: len(past) - delay], y[lags - 1 + delay :, delays == delay]
        errors = coming - known @ _solve(known.T @ known, known.T @ coming)
        variances[delays == delay] = np.sum(errors**2, axis=0) / max(len(known) - known.shape[1], 1) if delay else 0
    return math.sqrt(variances.mean()) if variances.mean() > _ROUNDING * y.var(axis=0).mean() else 0.0


def best_fixed_filter(plan: Plan, basis: DelayLine, effort: float, weight: System, hybrid: bool = False) -> float:
    """Return the `std_after` of the Wiener filter: what a learner with these settings tends to on the model.

    With `hybrid`, it reads the sensors and the references, whatever the study's structure.
    """
    return _mean_over_scenarios(
        plan, lambda each: _wiener(plan.loop, _baseline(plan, each), basis, effort, weight, hybrid)
    )


def _wiener(loop: Loop, estimates: Array, basis: DelayLine, effort: float, weight: System, hybrid: bool) -> float:
    w_hat, s = estimates[:, : loop.n_y], estimates if hybrid else estimates[:, loop.at("s", within="estimates")]
    settled = slice(len(w_hat) // 4, None)
    to_y = _regressors(loop.T, s, basis)[settled].reshape(w_hat[settled].size, -1)
    gram = to_y.T @ to_y
    if effort:
        to_cost = _regressors(on_each_channel(weight, loop.n_r), s, basis)[settled].reshape(-1, len(gram))
        gram += effort**2 * (to_cost.T @ to_cost)
    y = w_hat[settled] - (to_y @ _solve(gram, to_y.T @ w_hat[settled].ravel())).reshape(-1, loop.n_y)
    return math.sqrt(y.var(axis=0).mean())


def _baseline(plan: Plan, disturbance: Disturbance) -> Array:
    """Return the model's sensors and references without adaptation, for the first sample's noise."""
    steps = _STEPS if disturbance.recording is None else min(plan.steps, 4 * _STEPS)
    scenario = Scenario(
        "", disturbance, RepeatablePart(disturbance, (steps, plan.loop.n_d), plan.loop.dt), plan.loop.dt
    )
    return respond(plan.loop.path("d", "measured"), next(scenario.records(plan.sampler.seed, [0], steps))[0])


def _regressors(system: System, s: Array, basis: DelayLine) -> Array:
    """Return each coefficient's effect on the outputs of a system that r drives, as (steps, outputs, coefficients)."""
    paths, line = [system[:, [i]] for i in range(system.inputs)], basis.system(1, system.dt)
    filtered = np.stack([respond(path, channel[:, None]) for path in paths for channel in s.T], axis=2)
    windows = [respond(line, signal[:, None]) for signal in filtered.reshape(len(s), -1).T]
    return np.stack(windows, axis=1).reshape(len(s), system.outputs, -1)


def _solve(gram: Array, right: Array) -> Array:
    """Solve normal equations, whatever the units of the unknowns. What the data do not determine stays near 0."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    balanced = gram / np.outer(scale, scale) + 1e-12 * np.eye(len(gram))
    return (np.linalg.solve(balanced, (right.T / scale).T).T / scale).T


# ---- The verdict on a design ----

_NEAR = 3  # dB, from the floor
_ENOUGH = 40  # dB of attenuation, for a disturbance that has next to no floor
_WORTH_SAYING = 1  # dB
_OFTEN = 0.01  # the share of steps at which the safety filter acts, or the actuator is at a limit
_FAINT = 1e-3  # of the output's mean density. What stays below that is not worth calling amplified
_LONG_TAPS, _LONG_WARP = 32, 0.9
_MOST_COEFFICIENTS = 512  # times the outputs, of a filter that is fitted
_UNLIMITED = "β* is infinite, so list a far larger β: `afdr tune` then searches up to the study's largest."


class Observed(NamedTuple):
    """One design, and means over its runs. `worst` is the sample on which it did worst."""

    learner: Learner
    delta: float
    beta: float
    beta_limit: float  # β*, or any measured limit that is lower
    baseline: float
    settled: float
    saturation: float
    actuator_saturation: float
    worst: Samples


@phase("Comparing the design with the noise floor")
@one_thread()
def performance(plan: Plan, design: Observed) -> Performance:
    simulator = plan.simulators.on(design.worst.plants[0], design.learner)
    before, after = (
        simulator.output(design.worst, design.learner, design.delta, beta) for beta in (BASELINE, design.beta)
    )
    floor = noise_floor(plan)
    db, hz = _largest_amplification(settled_spectrum(plan, before), settled_spectrum(plan, after), plan.loop.n_y)
    is_far = decibels_between(design.settled, floor) > _NEAR
    is_far &= decibels_between(design.baseline, design.settled) < _ENOUGH
    cause, advice = (
        _likeliest_cause(plan, design, floor) if is_far and rule_of(design.learner).is_built_in else (None, None)
    )
    ratios = () if before.diverged or after.diverged else _ratios(before.z, after.z, plan.setup.switch_on)
    return Performance(
        floor_std=floor, amplification_db=db, amplification_hz=hz, cause=cause, advice=advice, performance_ratios=ratios
    )


@np.errstate(all="ignore")
def _ratios(before: Array, after: Array, switch_on: int) -> tuple[float, ...]:
    return tuple((after[switch_on:].std(axis=0) / before[switch_on:].std(axis=0)).tolist())


def _largest_amplification(before: Spectrum | None, after: Spectrum | None, n_y: int) -> tuple[float, float]:
    """Return the largest ratio of y's spectra with and without adaptation, in dB, and its frequency in Hz."""
    if before is None or after is None or not before.density[1:, :n_y].any():
        return math.nan, math.nan
    without, with_it = (each.density[1:, :n_y].sum(axis=1) for each in (before, after))
    ratios = np.where(with_it > _FAINT * with_it.mean(), with_it, 0) / (without + _FAINT**2 * without.mean())
    return decibels_between(math.sqrt(ratios.max()), 1), float(before.hz[1 + ratios.argmax()])


def _likeliest_cause(plan: Plan, design: Observed, floor: float) -> tuple[str | None, str | None]:
    """Lift one limit after another on the model, and name the one whose lifting gains most."""
    loop, learner, safety_filter = plan.loop, design.learner, plan.setup.safety_filter
    if design.actuator_saturation > _OFTEN:
        return "actuator", "It saturates, so what would help is a stronger one, or a smaller disturbance."
    if rule_of(learner).error_weight(loop.dt) is not None:
        return "error_weight", "It makes the learner trade some bands for others. Without it, any other limit shows."
    if rule_of(learner).basis.orders:  # order tracking says what it lacks
        return None, None
    most_taps = _MOST_COEFFICIENTS // (loop.n_r * loop.n_s * loop.n_y)
    if learner.taps > most_taps:
        return None, None
    rule = rule_of(learner)
    warp, effort, long_taps = rule.basis.line.warp, rule.effort, min(max(4 * learner.taps, _LONG_TAPS), most_taps)
    if not (least := max(floor, design.baseline / 10 ** (_ENOUGH / 20))):  # there was nothing to reject
        return None, None

    def best(
        taps: int, warps: set[float], effort: float, weight: System = safety_filter.weight, hybrid: bool = False
    ) -> float:
        return max(min(best_fixed_filter(plan, DelayLine(taps, each), effort, weight, hybrid) for each in warps), least)

    converged = best(learner.taps, {warp}, effort)
    longer = best(long_taps, {warp, _LONG_WARP}, effort)
    unweighted = best(long_taps, {warp, _LONG_WARP}, 0) if effort else longer
    hybrid = unweighted
    if loop.n_s < loop.n_y + loop.n_x:
        taps = max(long_taps * loop.n_s // (loop.n_y + loop.n_x), 1)
        hybrid = min(best(taps, {warp, _LONG_WARP}, 0, hybrid=True), unweighted)

    is_unlimited = design.beta_limit == math.inf
    next_step = _UNLIMITED if is_unlimited else safety_filter.next_step
    on_the_model = "On the model, with no safety filter, these taps would settle near " + figure(converged, 2)
    if design.saturation > _OFTEN or rule.knows_beta:
        acts = f" The filter changed {percent(design.saturation)} of the commands." if design.saturation else ""
        first = "beta", f"{on_the_model}.{acts} {next_step}"
    else:
        fix = "If it is not tuned, run `afdr tune`. If it is, try more taps or a better model."
        first = "learner", f"{on_the_model}, so the learner is slow, or misled by the model's error. {fix}"
    without_effort = f"Without it, a long filter would settle near {figure(unweighted, 2)} on the model."
    if design.actuator_saturation:
        fix = "Tune without `actuator`, to see what a stronger one would give."
        held = "actuator", f"`effort` holds the command down, and still the limit is reached. {without_effort} {fix}"
    else:
        held = (
            "weight" if safety_filter.is_weighted and not is_unlimited else "beta",
            f"`effort` holds the command down to what is safe. {without_effort} {next_step}",
        )
    causes = [
        (design.settled / converged, *first),
        (
            converged / longer,
            "taps",
            f"On the model, {long_taps} taps with the right `warp` would settle near {figure(longer, 2)}. "
            f"Try `afdr tune --max-taps {long_taps}`.",
        ),
        (longer / unweighted, *held),
        (
            unweighted / hybrid,
            "structure",
            f"A long filter that reads both the sensors and the references would settle near {figure(hybrid, 2)} on "
            "the model. Try `structure: hybrid`.",
        ),
        (
            hybrid / least,
            "delay",
            f"Even {long_taps} taps with no limit on the command would settle near {figure(unweighted, 2)} on the "
            "model. Zeros outside the unit circle, or a path from r that is dead at some frequency, act like more "
            "delay. Look at the actuator and its filters.",
        ),
    ]
    _, cause, advice = max(causes)
    if effort and (weight := safety_filter.weight_per_channel(FilterContext(plan.loops, plan.grid.deltas))):
        apart = best(learner.taps, {warp}, effort, weight)
        if decibels_between(converged, apart) > _WORTH_SAYING:
            advice += f" With `weight: per_channel`, these taps would settle near {figure(apart, 2)} on the model."
    return cause, advice
