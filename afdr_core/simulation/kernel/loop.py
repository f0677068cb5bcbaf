"""The closed loop in SIMD lanes. Each lane is one case: a sample at one δ.

It follows `afdr_core.simulation.plain_loop` step for step, but keeps running statistics in place of signals.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from afdr_core.model.actuator import Saturation
from afdr_core.model.uncertainty import Shapes
from afdr_core.simulation.kernel.basis import Bank, Sliding, filter_in, finish_warp, slide, weigh
from afdr_core.simulation.kernel.linear import advance
from afdr_core.simulation.kernel.meters import measure
from afdr_core.simulation.kernel.rules.protocol import learn, limit, observe
from afdr_core.simulation.kernel.tally import (
    CLIPPED_STEPS,
    DIVERGED_STEP,
    FIRST_METER,
    VARIANCE_AFTER,
    VARIANCE_BEFORE,
    VARIANCE_OF_EFFORT,
    VARIANCE_OF_Z,
    VARIANCE_OF_Z_SETTLED,
    VARIANCE_SETTLED,
    Tally,
    count,
    count_amplification,
    count_excess,
    count_settled,
    running_energy,
    start_window,
    variance,
)
from afdr_core.simulation.kernel.vectors import add_dot, copy, fill
from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from afdr_core.support.jit.arrays import Block, by_lane, constants, scratch_like
from afdr_core.support.jit.compilation import compiled, inlined, subroutine
from afdr_core.support.jit.lanes import LANES, Lanes, any_lane, fma, nearest, where

# ---- The actuator's limits ----


class Limits(NamedTuple):
    """A `Saturation`, laid out. Without one, the blocks are empty, and no code is made for it."""

    low: Block
    high: Block
    step: Block


def lay_out_limits(actuator: Saturation | None) -> Limits:
    return Limits(*(constants(getattr(actuator, name, [])) for name in Limits._fields))


@inlined
def saturate(limits: Limits, asked: Block, applied: Block) -> Lanes:
    """Set `applied`. Return 1 in the lanes where any actuator is at a limit, and 0 elsewhere."""
    at_a_limit = 0.0
    for i in range(len(limits.low)):
        low, high, step = limits.low[i], limits.high[i], limits.step[i]
        rounded = nearest(asked[i] / step) * step if step > 0 else asked[i]
        applied[i] = where(rounded < low, low, where(rounded > high, high, rounded))
        at_a_limit = where((applied[i] > low) & (applied[i] < high), at_a_limit, 1.0)
    return at_a_limit


# ---- Each lane's own Δ ----

_DENSE = 6  # columns, up to which every entry is kept, so that the compiler knows the pattern


class Sparse(NamedTuple):
    """The matrix [A B; C 0] of Δ in compressed rows. The lanes share the pattern, and have their own values."""

    starts: Block  # (rows + 1,)
    columns: Block  # (entries,)
    values: Block  # (entries,) of lanes


def compress(shapes: Shapes) -> tuple[Any, Any, Array]:
    """Return the row starts, the columns and each sample's values of [A B; C 0], where any sample has one."""
    A, B, C = shapes
    matrices = np.block([[A, B], [C, np.zeros((len(A), C.shape[1], B.shape[2]))]])
    rows, columns = np.nonzero(matrices.any(axis=0) | (matrices.shape[2] <= _DENSE))
    return np.searchsorted(rows, np.arange(matrices.shape[1] + 1)), columns, matrices[:, rows, columns]


@inlined
def row_times(matrix: Sparse, row: int, vector: Block) -> Lanes:
    if len(vector) <= _DENSE:
        return add_dot(0.0, matrix.values, vector, row * len(vector))
    total = 0.0
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        total = fma(matrix.values[entry], vector[matrix.columns[entry]], total)
    return total


@inlined
def advance_delta(delta: Sparse, x_and_u: Block, outputs: Block, n_u: int) -> None:
    states, updated = len(x_and_u) - n_u, scratch_like(x_and_u)
    for i in range(n_u):
        x_and_u[states + i] = outputs[i]
    for s in range(states):
        updated[s] = row_times(delta, s, x_and_u)
    for s in range(states):
        x_and_u[s] = updated[s]


# ---- The loop ----

_CHECKPOINT = 128  # steps
PLACED = ("w", "s", "y", "z")  # and then the plant's input
_W, _S, _Y, _Z, _APPLIED = range(len(PLACED) + 1)


class Model(NamedTuple):
    """The loop's `Forms`, laid out."""

    inner: Any
    inner_rows: Block
    outer: Any
    outer_rows: Block
    outer_sign: float
    T: Any
    effort: Any  # effort·W, with no inputs or outputs if `effort` is 0
    error_weight: Any  # likewise, with none if the learner has none
    u: Block  # (n_u,): only its length is used
    s: Block  # (n_s,): likewise
    estimates: Block  # (n_y + n_x,): likewise
    q_and_d: Block  # with any n and m: likewise
    places: Block  # where each signal of `PLACED` starts among the outputs
    actuator: Limits
    sensor_step: Block  # empty unless the sensors round
    meters: Any
    fading: float  # of the running mean square of y


class State(NamedTuple):
    """All that changes during a run. Every block is a piece of `memory`. "Free" outputs are C x."""

    memory: Block
    x_delta: Block  # Δ's states, followed by its last input u
    on_time: Block  # under jitter, what (y, x) would have been in the last step without it
    held: Block  # likewise, the plant's input
    x_meters: Block
    x_inner: Block
    x_outer: Block
    free_inner: Block
    free_outer: Block
    through_T: Bank
    through_W: Bank
    through_error_weight: Bank  # for each channel of (ŵ, x̂)
    oscillators_through_T: Bank
    oscillators_through_W: Bank
    oscillators_through_error_weight: Bank
    window: Sliding
    regressors: Sliding  # (rows, entries of Θ): a row per output, and with `effort` one per command
    targets: Block  # (rows,): only its length is used
    zeta: Block
    learner: Any
    safety_filter: Any
    tally: Tally


class Group(NamedTuple):
    """The cases that are in the lanes now."""

    delta: Sparse
    gain: Block  # (1,): the norm of Δ
    threshold: Block  # (1,): of divergence
    start: int  # the step that the first row of the signals belongs to
    halfway: int  # the first step of `std_settled`
    d: Block  # (steps, n_d)
    signs: Block  # (steps, n_q), read if `time_varying`
    oscillators: Block  # (steps, two for each order)
    timing: Block  # (steps,): φ, read under jitter
    time_varying: bool
    trace: Block  # (steps, inputs and outputs of M), written if `tracing`
    tracing: bool
    commands: Block  # (steps, n_r): what the learner wanted, in the last arm that ran it
    baseline: Block  # (steps,): 1 over the running energy of y in the baseline arm, or 0 where there is none


class Cases(NamedTuple):
    """All the cases of one call, over a stretch of `steps`. Per-case data comes in groups of lanes."""

    groups: int
    arms: int
    steps: int
    switch_on: int
    slots: int  # of `saved`, for each group: 0 if the stretch is the whole run, and otherwise 1 + arms
    entries: int
    is_model: bool  # if so, r and e reach the estimates only through Δ
    sample: Block  # (groups, LANES)
    record: Block  # (groups, LANES)
    rotation: Block  # (groups, LANES)
    gain: Block  # (groups,)
    threshold: Block  # (groups,)
    beta: Block  # (groups · arms,)
    values: Block  # (samples · entries,)
    d: Block  # (records · steps, n_d)
    signs: Block  # (samples · steps, n_q)
    oscillators: Block  # (rotations · steps, two for each order)


@compiled
def sweep(model: Model, state: State, group: Group, cases: Cases, saved: Block, results: Block) -> None:
    """Run every arm of every case over a stretch, and put each one's `Tally.totals` in `results`.

    The arms of a case are the same until the switch-on, so that part runs once and is then copied. `saved` holds the
    state at time 0, a checkpoint, and then for each group the shared state and those from which its arms go on.
    Any baseline must be the first arm, since the others are compared with it.
    """
    start, stop, switch_on, totals = group.start, group.start + cases.steps, cases.switch_on, state.tally.totals
    if start == 0:
        copy(state.memory, saved[0])
    for g in range(cases.groups):
        _load(cases, g, group)
        first, shared = g * cases.arms, 2 + g * cases.slots
        if start <= switch_on:
            beta, until = cases.beta[first], min(stop, switch_on)
            learning = cases.arms > 1 or not any_lane(beta == BASELINE)
            copy(saved[shared if start else 0], state.memory)
            _run(model, state, group, 0, start, until, beta, learning, False, False)
            totals[VARIANCE_BEFORE] = variance(state.tally.y, until)
            copy(state.memory, saved[shared])
        # On the model itself, all arms see the same estimates. So the first to run the learner does so for the others.
        is_open_loop, has_commands = cases.is_model and not cases.slots and not any_lane(cases.gain[g] > 0.0), False
        # Until it first clips, a run is the same at any larger β. So those go on from its last checkpoint.
        checked_beta, checked_step = math.nan, 0
        for arm in range(cases.arms):
            beta, own = cases.beta[first + arm], shared + 1 + arm
            adaptive, slot, k = not any_lane(beta == BASELINE), own, start
            if not any_lane(where(checked_beta <= beta, 0.0, 1.0) > 0.0):
                slot, k = 1, checked_step
            elif start <= switch_on:
                slot, k = shared, switch_on
            copy(saved[slot], state.memory)
            may_serve_others = adaptive and arm + 1 < cases.arms
            while k < stop:
                until = min(k + _CHECKPOINT, stop) if may_serve_others else stop
                _run(model, state, group, switch_on, k, until, beta, adaptive, adaptive, has_commands)
                k, may_serve_others = until, may_serve_others and not any_lane(totals[CLIPPED_STEPS] > 0.0)
                if may_serve_others:
                    copy(state.memory, saved[1])
                    checked_beta, checked_step = beta, k
            has_commands |= is_open_loop and adaptive and not any_lane(totals[DIVERGED_STEP] > -1.0)
            totals[VARIANCE_AFTER] = variance(state.tally.y, stop - switch_on)
            totals[VARIANCE_SETTLED] = variance(state.tally.settled, stop - group.halfway)
            totals[VARIANCE_OF_Z] = variance(state.tally.z, stop - switch_on)
            totals[VARIANCE_OF_Z_SETTLED] = variance(state.tally.z_settled, stop - group.halfway)
            totals[VARIANCE_OF_EFFORT] = variance(state.tally.effort, stop - switch_on)
            if cases.slots:
                copy(state.memory, saved[own])
            copy(totals, results[first + arm])


@subroutine
def _load(cases: Cases, g: int, group: Group) -> None:
    group.gain[0], group.threshold[0] = cases.gain[g], cases.threshold[g]
    values, d, signs = by_lane(group.delta.values), by_lane(group.d), by_lane(group.signs)
    oscillators = by_lane(group.oscillators)
    for lane in range(LANES):
        for entry in range(cases.entries):
            values[entry, lane] = cases.values[cases.sample[g, lane] * cases.entries + entry]
    for k in range(cases.steps):
        group.baseline[k] = 0.0
        for lane in range(LANES):
            for c in range(len(d[0])):
                d[k, c, lane] = cases.d[cases.record[g, lane] * cases.steps + k, c]
            for c in range(len(oscillators[0])):
                oscillators[k, c, lane] = cases.oscillators[cases.rotation[g, lane] * cases.steps + k, c]
            for c in range(len(signs[0]) if group.time_varying else 0):
                signs[k, c, lane] = cases.signs[cases.sample[g, lane] * cases.steps + k, c]


@subroutine
def _run(
    model: Model,
    state: State,
    group: Group,
    since: int,
    start: int,
    stop: int,
    beta: Lanes,
    learning: bool,
    acting: bool,
    reusing: bool,
) -> None:
    """Take the steps from `start` to `stop`, or until all lanes diverge. The statistics are those `since` a step.

    While `reusing`, the commands are those of an earlier arm, and the learner stands still.
    """
    inner, outer, tally = model.inner, model.outer, state.tally
    inputs, known, outputs = scratch_like(inner.D[0]), scratch_like(outer.D[0]), scratch_like(model.inner_rows)
    r, e, s = scratch_like(group.commands[0]), scratch_like(model.actuator.low), scratch_like(model.s)
    y, z, effort = scratch_like(tally.y.mean), scratch_like(tally.z.mean), scratch_like(tally.effort.mean)
    w_hat, weighted_s, estimates = scratch_like(y), scratch_like(s), scratch_like(model.estimates)
    n_q, n_q_d, n_u = len(group.signs[0]), len(model.q_and_d), len(model.u)
    first_m = n_q_d - len(state.held)
    first_n = first_m - max(len(state.on_time), len(model.sensor_step))
    rounding, oscillators = scratch_like(model.sensor_step), scratch_like(group.oscillators[0])
    line = len(state.window.like) - len(oscillators)
    targets = scratch_like(state.targets)
    fill(targets, 0.0)
    fill(inputs, 0.0)
    fill(known, 0.0)
    if start == since:
        start_window(tally)

    for k in range(start, stop):
        row = k - group.start
        alive = tally.totals[DIVERGED_STEP] < 0.0
        if not any_lane(alive):
            break
        for i in range(n_q):
            gain = group.gain[0] * group.signs[row, i] if group.time_varying else group.gain[0]
            inputs[i] = gain * row_times(group.delta, len(state.x_delta) - n_u + i, state.x_delta)
        for i in range(n_q, first_n):
            inputs[i] = group.d[row, i - n_q]
        for o in range(len(outputs)):
            own, other = model.inner_rows[o], model.outer_rows[o]
            total = state.free_inner[own] if own >= 0 else 0.0
            total = fma(model.outer_sign, state.free_outer[other], total) if other >= 0 else total
            for i in range(first_n if own >= 0 else 0):
                total = fma(inner.D[own, i], inputs[i], total)
            outputs[o] = total
        if len(state.on_time):
            _add_jitter(model, group.timing[row], model.places[_Y], state.on_time, first_n, inputs, outputs)
        if len(rounding):
            _round_readings(model, rounding, first_n, len(state.on_time) > 0, inputs, outputs)

        if learning:
            _pick(outputs, model.places[_S], s)
            window = slide(state.window, k, len(s))
            if line:
                copy(s, window)
                finish_warp(state.window, len(window), len(s))
            for j in range(len(oscillators)):
                window[line + j] = oscillators[j] = group.oscillators[row, j]
            _pick(outputs, model.places[_W], w_hat)
            _pick(outputs, model.places[_Y], y)
            observe(state.safety_filter, s, w_hat, y, k)
            if not reusing:
                regressors = slide(state.regressors, k, len(s))
                _pick(outputs, model.places[_W], estimates)
                weigh(estimates, model.error_weight, state.through_error_weight)
                if line:
                    _pick(estimates, model.places[_S] - model.places[_W], weighted_s)
                    filter_in(weighted_s, model.T, state.through_T, regressors, 0, len(window), 0)
                    filter_in(s, model.effort, state.through_W, regressors, len(y), len(window), 0)
                    finish_warp(state.regressors, len(window), len(s))
                if len(oscillators):  # they come last, since the delay line's step passes over their places
                    filter_in(
                        oscillators, model.effort, state.oscillators_through_W, regressors, len(y), len(window), line
                    )
                    weigh(oscillators, model.error_weight, state.oscillators_through_error_weight)
                    filter_in(oscillators, model.T, state.oscillators_through_T, regressors, 0, len(window), line)
                _pick(estimates, 0, w_hat)
                copy(w_hat, targets)
                learn(state.learner, regressors, targets, state.zeta, window, group.commands[row])
        if acting:
            copy(group.commands[row], r)
            clipped = limit(state.safety_filter, beta, r)
            tally.totals[CLIPPED_STEPS] += where(alive, clipped, 0.0)
            _take_in(model, r, 0, known, inputs, outputs)
        if len(e):
            _pick(outputs, model.places[_APPLIED], e)  # so far, the input that is asked for
            at_a_limit = saturate(model.actuator, e, effort)
            for i in range(len(e)):
                e[i] = effort[i] - e[i]
            count_excess(tally, e, at_a_limit, alive)
            _take_in(model, e, len(r), known, inputs, outputs)
            for i in range(len(e)):
                outputs[model.places[_APPLIED] + i] = effort[i]  # the sum may be a rounding past the limit
        if len(state.held):
            _add_jitter(model, -group.timing[row], model.places[_APPLIED], state.held, first_m, inputs, outputs)
        if acting or len(e):
            advance(outer, state.x_outer, known, 0, state.free_outer)

        advance(inner, state.x_inner, inputs, 0, state.free_inner)
        advance_delta(group.delta, state.x_delta, outputs, n_u)
        for i in range(len(state.held)):
            outputs[model.places[_APPLIED] + i] = state.held[i]  # the statistics are of the value that is held
        for i in range(len(rounding)):
            outputs[model.places[_Y] + i] -= rounding[i]  # and of the true output
        measure(model.meters, outputs, k, state.x_meters, tally.totals, FIRST_METER)
        _pick(outputs, model.places[_Y], y)
        _pick(outputs, model.places[_Z], z)
        _pick(outputs, model.places[_APPLIED], effort)
        energy = running_energy(tally, y, model.fading)
        if acting:
            count_amplification(tally, energy * group.baseline[row], alive)
        elif not learning:
            group.baseline[row] = where(alive, 1.0 / energy, 0.0)
        count(tally, y, z, effort, k, 1.0 / (k - since + 1), group.threshold[0])
        count_settled(tally, y, z, k - group.halfway)
        if group.tracing:
            _record(group.trace[row], inputs, n_q, n_q_d, known, outputs)


@inlined
def _add_jitter(model: Model, phi: float, place: int, last: Block, first: int, inputs: Block, outputs: Block) -> None:
    """Put φ times the change of the signal at `place` into the inputs from `first` on, and add its feedthrough."""
    for i in range(len(last)):
        inputs[first + i] = phi * (outputs[place + i] - last[i])
        last[i] = outputs[place + i]
    for o in range(len(outputs)):
        own = model.inner_rows[o]
        for i in range(len(last) if own >= 0 else 0):
            outputs[o] = fma(model.inner.D[own, first + i], inputs[first + i], outputs[o])


@inlined
def _round_readings(model: Model, errors: Block, first: int, has_jitter: bool, inputs: Block, outputs: Block) -> None:
    """Set `errors`, add them to n, which starts at the input `first`, and add their feedthrough."""
    for i in range(len(errors)):
        value, step = outputs[model.places[_Y] + i], model.sensor_step[i]
        errors[i] = nearest(value / step) * step - value if step > 0 else 0.0 * value
        inputs[first + i] = inputs[first + i] + errors[i] if has_jitter else errors[i]
    for o in range(len(outputs)):
        if model.inner_rows[o] >= 0:
            outputs[o] = add_dot(outputs[o], model.inner.D[model.inner_rows[o]], errors, first)


@inlined
def _take_in(model: Model, signal: Block, first: int, known: Block, inputs: Block, outputs: Block) -> None:
    """Put r or e into (r, e) from `first` on, and add its feedthrough. The inner half may have those inputs too."""
    is_inner = len(model.inner.D[0]) > len(model.q_and_d)
    for i in range(len(signal)):
        known[first + i] = signal[i]
        if is_inner:
            inputs[len(model.q_and_d) + first + i] = signal[i]
    for o in range(len(outputs)):
        own, other = model.inner_rows[o], model.outer_rows[o]
        if own >= 0 and is_inner:
            outputs[o] = add_dot(outputs[o], model.inner.D[own], signal, len(model.q_and_d) + first)
        for i in range(len(signal) if other >= 0 else 0):
            outputs[o] = fma(model.outer_sign * model.outer.D[other, first + i], signal[i], outputs[o])


@inlined
def _pick(outputs: Block, start: int, signal: Block) -> None:
    for i in range(len(signal)):
        signal[i] = outputs[start + i]


@inlined
def _record(row: Block, inputs: Block, n_q: int, n_q_d: int, known: Block, outputs: Block) -> None:
    """Write the signals in M's order, which has (r, e) between q and d."""
    for i in range(n_q_d):
        row[i if i < n_q else i + len(known)] = inputs[i]
    for i in range(len(known)):
        row[n_q + i] = known[i]
    for o in range(len(outputs)):
        row[n_q_d + len(known) + o] = outputs[o]
