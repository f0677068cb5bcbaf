"""The closed loop in SIMD lanes. Each lane is one case: a sample at one δ.

It follows `afdr_core.simulation.plain_loop` step for step, but keeps running statistics in place of signals.
"""

import math
from typing import Any, NamedTuple

from afdr_core.simulation.kernel.arrays import Block, by_lane, scratch_like
from afdr_core.simulation.kernel.lanes import LANES, Lanes, any_lane, where
from afdr_core.simulation.kernel.linear import Modal, Sparse, add_dot, advance, copy, fill, row_times
from afdr_core.simulation.kernel.regressors import Bank, filter_in, shift_in
from afdr_core.simulation.kernel.rules.catalogue import learn, limit, observe
from afdr_core.simulation.kernel.tally import (
    CLIPPED_STEPS,
    DIVERGED_STEP,
    VARIANCE_AFTER,
    VARIANCE_BEFORE,
    VARIANCE_OF_EFFORT,
    Tally,
    count,
    start_window,
    variance,
)
from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.compilation import compiled, inlined, subroutine


class Model(NamedTuple):
    """The loop's `Forms`, laid out."""

    inner: Modal
    outer: Modal
    T: Modal
    effort: Modal  # effort·W, with no inputs or outputs if `effort` is 0
    u: Block  # (n_u,): only its length is used


class State(NamedTuple):
    """All that changes during a run. Every block is a piece of `memory`. "Free" outputs are C x."""

    memory: Block
    x_delta: Block  # Δ's states, followed by its last input u
    x_inner: Block
    x_outer: Block
    free_inner: Block
    free_outer: Block
    through_T: Bank
    through_W: Bank
    window: Block
    regressors: Block  # (rows, entries of Θ): a row per output, and with `effort` one per command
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
    d: Block  # (steps, n_d)
    signs: Block  # (steps, n_q), read if `time_varying`
    time_varying: bool
    trace: Block  # (steps, channels of q, d, r, u, ŵ and y), written if `tracing`
    tracing: bool
    commands: Block  # (steps, n_r): what the learner wanted, in the last arm that ran it


class Cases(NamedTuple):
    """All the cases of one call, over a stretch of `steps`. Per-case data comes in groups of lanes."""

    groups: int
    arms: int
    steps: int
    switch_on: int
    slots: int  # of `saved`, for each group: 0 if the stretch is the whole run, and otherwise 1 + arms
    entries: int
    is_model: bool  # if so, r reaches ŵ only through Δ
    sample: Block  # (groups, LANES)
    record: Block  # (groups, LANES)
    gain: Block  # (groups,)
    threshold: Block  # (groups,)
    beta: Block  # (groups · arms,)
    values: Block  # (samples · entries,)
    d: Block  # (records · steps, n_d)
    signs: Block  # (samples · steps, n_q)


@compiled
def sweep(model: Model, state: State, group: Group, cases: Cases, saved: Block, results: Block) -> None:
    """Run every arm of every case over a stretch, and put each one's `Tally.totals` in `results`.

    The arms of a case are the same until the switch-on, so that part runs once and is then copied. `saved` holds
    the state at time 0, and then for each group the shared state and those from which its arms go on.
    """
    start, stop, switch_on, totals = group.start, group.start + cases.steps, cases.switch_on, state.tally.totals
    if start == 0:
        copy(state.memory, saved[0])
    for g in range(cases.groups):
        _load(cases, g, group)
        first, shared = g * cases.arms, 1 + g * cases.slots
        if start <= switch_on:
            beta = cases.beta[first]
            learning = cases.arms > 1 or not any_lane(beta == BASELINE)
            copy(saved[shared if start else 0], state.memory)
            totals[VARIANCE_BEFORE] = _run(model, state, group, 0, min(stop, switch_on), beta, learning, False, False)
            copy(state.memory, saved[shared])
        # On the model itself, all arms see the same ŵ. So the first to run the learner does so for the others.
        is_open_loop = cases.is_model and not cases.slots and not any_lane(cases.gain[g] > 0.0)
        never_clipped_at, has_commands = math.nan, False
        for arm in range(cases.arms):
            beta, own = cases.beta[first + arm], shared + 1 + arm
            # A run that has never clipped would be the same at any larger β, and `state` still holds it.
            if any_lane(where(never_clipped_at <= beta, 0.0, 1.0) > 0.0):
                adaptive = not any_lane(beta == BASELINE)
                copy(saved[shared if start <= switch_on else own], state.memory)
                totals[VARIANCE_AFTER] = _run(
                    model, state, group, switch_on, stop, beta, adaptive, adaptive, has_commands
                )
                has_commands |= is_open_loop and adaptive and not any_lane(totals[DIVERGED_STEP] > -1.0)
                totals[VARIANCE_OF_EFFORT] = variance(state.tally.effort, stop - switch_on)
                never_clipped_at = beta if adaptive and not any_lane(totals[CLIPPED_STEPS] > 0.0) else math.nan
            if cases.slots:
                copy(state.memory, saved[own])
            copy(totals, results[first + arm])


@subroutine
def _load(cases: Cases, g: int, group: Group) -> None:
    group.gain[0], group.threshold[0] = cases.gain[g], cases.threshold[g]
    values, d, signs = by_lane(group.delta.values), by_lane(group.d), by_lane(group.signs)
    for lane in range(LANES):
        for entry in range(cases.entries):
            values[entry, lane] = cases.values[cases.sample[g, lane] * cases.entries + entry]
    for k in range(cases.steps):
        for lane in range(LANES):
            for c in range(len(d[0])):
                d[k, c, lane] = cases.d[cases.record[g, lane] * cases.steps + k, c]
            for c in range(len(signs[0]) if group.time_varying else 0):
                signs[k, c, lane] = cases.signs[cases.sample[g, lane] * cases.steps + k, c]


@subroutine
def _run(
    model: Model,
    state: State,
    group: Group,
    since: int,
    stop: int,
    beta: Lanes,
    learning: bool,
    acting: bool,
    recalling: bool,
) -> Lanes:
    """Take the stretch's steps from `since` to `stop`, or until all lanes diverge. Return y's mean variance since.

    While `recalling`, the commands are those of an earlier arm, and the learner stands still.
    """
    inner, outer, tally = model.inner, model.outer, state.tally
    q_d, r, outputs = scratch_like(inner.D[0]), scratch_like(outer.D[0]), scratch_like(state.free_inner)
    w_hat, y, effort = scratch_like(tally.y.mean), scratch_like(tally.y.mean), scratch_like(tally.effort.mean)
    n_q, n_u = len(group.signs[0]), len(model.u)
    first_effort = 0 if len(outputs) == n_u + 2 * len(y) else n_u + 2 * len(y)
    targets = scratch_like(state.targets)
    fill(targets, 0.0)
    fill(r, 0.0)
    if group.start <= since:
        start_window(tally)

    for k in range(max(since, group.start), stop):
        row = k - group.start
        alive = tally.totals[DIVERGED_STEP] < 0.0
        if not any_lane(alive):
            break
        for i in range(n_q):
            gain = group.gain[0] * group.signs[row, i] if group.time_varying else group.gain[0]
            q_d[i] = gain * row_times(group.delta, len(state.x_delta) - n_u + i, state.x_delta)
        for i in range(len(q_d) - n_q):
            q_d[n_q + i] = group.d[row, i]
        for o in range(len(outputs)):
            outputs[o] = add_dot(state.free_inner[o] + state.free_outer[o], inner.D[o], q_d, 0)
        advance(inner, state.x_inner, q_d, 0, state.free_inner)

        if learning:
            for o in range(len(w_hat)):
                w_hat[o] = outputs[n_u + o]
            shift_in(w_hat, state.window)
            observe(state.safety_filter, w_hat)
        if learning and not recalling:
            filter_in(w_hat, model.T, state.through_T, state.regressors, 0, len(state.window))
            filter_in(w_hat, model.effort, state.through_W, state.regressors, len(w_hat), len(state.window))
            copy(w_hat, targets)
            learn(state.learner, state.regressors, targets, state.zeta)
        if acting:
            for i in range(0 if recalling else len(r)):
                group.commands[row, i] = add_dot(0.0, state.zeta, state.window, i * len(state.window))
            copy(group.commands[row], r)
            clipped = limit(state.safety_filter, state.window, beta, r)
            tally.totals[CLIPPED_STEPS] += where(alive, clipped, 0.0)
            for o in range(len(outputs)):
                outputs[o] = add_dot(outputs[o], outer.D[o], r, 0)
            advance(outer, state.x_outer, r, 0, state.free_outer)

        _advance_delta(group.delta, state.x_delta, outputs, n_u)
        for o in range(len(y)):
            y[o] = outputs[n_u + len(y) + o]
        for o in range(len(effort)):
            effort[o] = outputs[first_effort + o]
        count(tally, y, effort, k, 1.0 / (k - since + 1), group.threshold[0])
        if group.tracing:
            _record(group.trace[row], q_d, r, outputs)

    return variance(tally.y, stop - since)


@inlined
def _advance_delta(delta: Sparse, x_and_u: Block, outputs: Block, n_u: int) -> None:
    states, updated = len(x_and_u) - n_u, scratch_like(x_and_u)
    for i in range(n_u):
        x_and_u[states + i] = outputs[i]
    for s in range(states):
        updated[s] = row_times(delta, s, x_and_u)
    for s in range(states):
        x_and_u[s] = updated[s]


@inlined
def _record(row: Block, q_d: Block, r: Block, outputs: Block) -> None:
    copy(q_d, row)
    for i in range(len(r)):
        row[len(q_d) + i] = r[i]
    for o in range(len(outputs)):
        row[len(q_d) + len(r) + o] = outputs[o]
