"""Lay samples out for the compiled loop, call it, and turn its tallies into statistics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace

import numpy as np

from afdr_core.controller.basis import Basis
from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.rule import built_in_rule, rule_of
from afdr_core.simulation.kernel import loop as kernel
from afdr_core.simulation.kernel import tally
from afdr_core.simulation.kernel.basis import start_bank, start_sliding
from afdr_core.simulation.kernel.forms import Forms, ModalForm, modal_form
from afdr_core.simulation.kernel.linear import lay_out
from afdr_core.simulation.kernel.loop import Sparse, compress, lay_out_limits
from afdr_core.simulation.kernel.meters import filter_states, lay_out_meters, readings
from afdr_core.simulation.kernel.rules.protocol import Start, start
from afdr_core.simulation.outcome import (
    BASELINE,
    Outcomes,
    Output,
    Setup,
    Trace,
    amplification_in_db,
    at_plant_input,
    named_signals,
)
from afdr_core.simulation.sampling import Samples
from afdr_core.support.checks import Array
from afdr_core.support.jit.arrays import Arena, Block, constants, lane_zeros, shape_only, table
from afdr_core.support.jit.lanes import LANES
from afdr_core.support.memo import kept_with
from afdr_core.support.phases import phase
from afdr_core.trusted.state_space import static_gain

_STRETCH = 2**16  # steps times channels, which the kernel takes in one call
_SAVED_LIMIT = 2**28  # bytes, of the states that wait for the next stretch
_IN_A_TRACE = [each.name for each in fields(Trace) if each.name in Outcomes._fields]


class Simulator:
    """Runs samples through the compiled loop. It holds no state of a run, so threads can share it."""

    def __init__(self, setup: Setup, forms: Forms, weight: ModalForm) -> None:
        """The `forms` may be those of a true plant. Of the loop in `setup`, only the sizes are used."""
        self._setup, self._forms, self._weight, self._loop = setup, forms, weight, setup.loop

    def sweep(self, samples: Samples, learner: Learner, deltas: Sequence[float], betas: Array) -> Outcomes:
        """Run every sample at each δ and each β in that δ's row. Results have shape (samples, δ, β).

        The first column of `betas` may be all `BASELINE`, and no other has it.
        """
        knows_beta = rule_of(learner).knows_beta or self._setup.safety_filter.knows_beta
        if not knows_beta and self._lanes_would_idle(samples, betas):
            apart = self.sweep(samples, learner, np.repeat(deltas, betas.shape[1]).tolist(), betas.reshape(-1, 1))
            return apart.reshaped(len(samples), *betas.shape)
        if betas.size == 1 or not (knows_beta or self._is_too_large(samples, learner, betas)):
            return self._launch(samples, learner, deltas, betas)[0]
        outcomes = Outcomes.empty(len(samples), *betas.shape, meters=len(self._setup.meters))
        for level, arm in np.ndindex(betas.shape):
            arms = [0, arm] if arm and betas[level, 0] == BASELINE else [arm]  # each is compared with the baseline
            alone, _ = self._launch(samples, learner, [deltas[level]], betas[level, arms][None])
            for column, values in zip(outcomes, alone, strict=True):
                column[:, level, arm] = values[:, 0, -1]
        return outcomes

    def trace(self, samples: Samples, learner: Learner, delta: float, beta: float) -> Trace:
        """Run a single sample, and keep its signals. Its statistics are those of `sweep`, bit for bit."""
        loop = self._loop
        columns = np.arange(loop.M.inputs + len(self._forms.inner.rows))
        signals, outcomes, state = self._traced(samples, learner, delta, beta, columns)
        statistics = {name: getattr(outcomes, name).item() for name in _IN_A_TRACE}
        diverged_step = outcomes.diverged_step.item()
        return Trace(
            **named_signals(loop, *np.split(signals, [loop.M.inputs], axis=1)),
            theta=state.zeta[:, 0].reshape(loop.n_r, -1).copy(),
            diverged_at=None if diverged_step < 0 else diverged_step * loop.dt,
            **statistics,
        )

    def output(self, samples: Samples, learner: Learner, delta: float, beta: float) -> Output:
        """Run a single sample, and keep only y and z."""
        columns = self._loop.M.inputs + np.r_[self._loop.at("y"), self._loop.at("z")]
        signals, outcomes, _ = self._traced(samples, learner, delta, beta, columns)
        y, z = np.split(signals, [self._loop.n_y], axis=1)
        return Output(y, z, diverged=outcomes.diverged_step.item() >= 0)

    def _traced(
        self, samples: Samples, learner: Learner, delta: float, beta: float, columns: Array
    ) -> tuple[Array, Outcomes, kernel.State]:
        signals = np.empty((samples.signals.steps, len(columns)))

        def keep(first: int, rows: Array) -> None:
            signals[first : first + len(rows)] = rows[:, columns]

        outcomes, state = self._launch(samples, learner, [delta], np.array([[beta]]), keep)
        last = int(outcomes.diverged_step.item())
        return signals if last < 0 else signals[: last + 1], outcomes, state

    def _stretch(self, learner: Learner) -> int:
        return _STRETCH // max(self._loop.n_d, self._loop.n_q, self._loop.n_r, len(rule_of(learner).basis.orders) // 2)

    def _lanes_would_idle(self, samples: Samples, betas: Array) -> bool:
        """Tell whether it is quicker to give each β a lane than to share the steps before the switch-on."""
        (levels, arms), steps, shared = betas.shape, samples.signals.steps, self._setup.switch_on
        in_turn = math.ceil(len(samples) * levels / LANES) * (shared + arms * (steps - shared))
        return math.ceil(len(samples) * betas.size / LANES) * steps < in_turn and BASELINE not in betas

    def _is_too_large(self, samples: Samples, learner: Learner, betas: Array) -> bool:
        """Tell whether a run of several stretches would have too many states to keep between them."""
        if samples.signals.steps <= self._stretch(learner):
            return False
        state = self._initial_state(learner, samples.shapes.A.shape[1], BASELINE)
        return state.memory.array.nbytes * betas.size * len(samples) > _SAVED_LIMIT * LANES

    def _launch(
        self,
        samples: Samples,
        learner: Learner,
        deltas: Sequence[float],
        betas: Array,
        keep: Callable[[int, Array], None] | None = None,
    ) -> tuple[Outcomes, kernel.State]:
        """Run the cases, a stretch at a time. `keep` receives each stretch's signals in the first lane."""
        loop, steps, count = self._loop, samples.signals.steps, len(samples) * len(deltas)
        length, arms = min(steps, self._stretch(learner)), betas.shape[1]
        starts, columns, values = compress(samples.shapes)
        # The last case fills any lanes that are left over.
        case = np.minimum(np.arange(-(-count // LANES) * LANES), count - 1).reshape(-1, LANES)
        level, sample = np.divmod(case, len(samples))
        slots = 0 if length == steps else 1 + arms
        model = kept_with(self._forms, "laid out", self._model)._replace(
            effort=lay_out(self._effort(learner)),
            error_weight=lay_out(self._error_weight(learner)),
            fading=self._setup.safety_filter.fading,
            meters=lay_out_meters(self._setup, steps),
        )
        state = self._initial_state(learner, samples.shapes.A.shape[1], betas[0, -1])
        saved = lane_zeros(3 + len(case) * slots, len(state.memory), any_length=True)
        results = lane_zeros(len(case) * arms, len(state.tally.totals), any_length=True)
        thresholds = self._setup.threshold(samples.peaks())

        with phase("Simulating") as simulating:
            for index, (d, signs, turns) in enumerate(samples.signals.stretches(length)):
                oscillators, rotation_of = _oscillators(rule_of(learner).basis, turns, d.shape[1])
                cases = kernel.Cases(
                    groups=len(case),
                    arms=arms,
                    steps=d.shape[1],
                    switch_on=self._setup.switch_on,
                    slots=slots,
                    entries=len(columns),
                    is_model=self._forms.is_model,
                    sample=constants(sample, np.int64, any_length=True),
                    record=constants(sample % len(d), np.int64, any_length=True),
                    rotation=constants(rotation_of[sample % len(rotation_of)], np.int64, any_length=True),
                    oscillators=constants(oscillators, any_length=True),
                    gain=_in_lanes(np.asarray(deltas)[level] * samples.radii[sample]),
                    threshold=_in_lanes(thresholds[sample]),
                    beta=_in_lanes(betas[level].transpose(0, 2, 1)),
                    values=constants(values.ravel(), any_length=True),
                    d=constants(d.reshape(-1, loop.n_d), any_length=True),
                    signs=constants(np.reshape([] if signs is None else signs, (-1, loop.n_q)), any_length=True),
                )
                stretch = range(steps)[index * length :][: cases.steps]
                group = self._empty_group(
                    starts, columns, stretch, steps, signs is not None, bool(keep), oscillators.shape[1]
                )
                kernel.sweep(model, state, group, cases, saved, results)
                if keep is not None:
                    keep(group.start, group.trace[:, :, 0])
                simulating.done = stretch.stop / steps

        totals = results.array.reshape(len(case), arms, -1, LANES).transpose(2, 0, 3, 1)
        totals = totals.reshape(len(totals), -1, arms)[:, :count]
        totals = totals.reshape(len(totals), len(deltas), len(samples), -1).swapaxes(1, 2)
        return self._outcomes(totals, steps, betas), state

    def _model(self) -> kernel.Model:
        loop, inner, outer = self._loop, self._forms.inner, self._forms.outer
        return kernel.Model(
            inner=lay_out(inner.form),
            inner_rows=table(inner.rows),
            outer=lay_out(outer.form),
            outer_rows=table(outer.rows),
            outer_sign=float(outer.sign),
            T=lay_out(self._forms.T),
            effort=None,
            error_weight=None,
            estimates=shape_only(loop.n_y + loop.n_x),
            u=shape_only(loop.n_u),
            s=shape_only(loop.n_s),
            q_and_d=shape_only(loop.n_q + loop.n_d + loop.n_n + loop.n_m),
            actuator=lay_out_limits(self._setup.actuator),
            sensor_step=constants([] if self._setup.sensor_step is None else self._setup.sensor_step),
            meters=None,
            fading=math.nan,
            places=table([place.start for place in (*map(loop.at, kernel.PLACED), at_plant_input(loop))]),
        )

    def _empty_group(
        self,
        starts: Array,
        columns: Array,
        stretch: range,
        all_steps: int,
        time_varying: bool,
        tracing: bool,
        oscillators: int,
    ) -> kernel.Group:
        loop, steps = self._loop, len(stretch)
        return kernel.Group(
            delta=Sparse(
                starts=constants(starts, np.int64),
                columns=constants(columns, np.int64, any_length=True),
                values=lane_zeros(len(columns), any_length=True),
            ),
            gain=lane_zeros(1),
            threshold=lane_zeros(1),
            start=stretch.start,
            halfway=self._setup.halfway(all_steps),
            d=lane_zeros(steps, loop.n_d, any_length=True),
            signs=lane_zeros(steps * time_varying, loop.n_q, any_length=True),
            oscillators=lane_zeros(steps, oscillators, any_length=True),
            timing=constants(self._setup.timing(stretch), any_length=True),
            time_varying=time_varying,
            trace=lane_zeros(steps * tracing, loop.M.inputs + len(self._forms.inner.rows), any_length=True),
            tracing=tracing,
            commands=lane_zeros(steps, loop.n_r, any_length=True),
            baseline=lane_zeros(steps, any_length=True),
        )

    def _effort(self, learner: Learner) -> ModalForm:
        """Return effort·W, or a system with no channels if there is no such penalty."""
        if effort := rule_of(learner).effort:
            W = self._weight.system
            return self._weight._replace(system=replace(W, C=effort * W.C, D=effort * W.D))
        return ModalForm(static_gain(np.zeros((0, 0)), self._loop.dt), pairs=0)

    def _error_weight(self, learner: Learner) -> ModalForm:
        if (weight := rule_of(learner).error_weight(self._loop.dt)) is None:
            return ModalForm(static_gain(np.zeros((0, 0)), self._loop.dt), pairs=0)
        return kept_with(weight, "modes", lambda: modal_form(weight))

    def _initial_state(self, learner: Learner, delta_states: int, beta: float) -> kernel.State:
        loop, inner, outer, T = self._loop, self._forms.inner.form, self._forms.outer.form, self._forms.T
        efforts = len(self._forms.inner.rows[at_plant_input(loop)])
        spreads = {"y": loop.n_y, "settled": loop.n_y, "z": loop.n_z, "z_settled": loop.n_z, "effort": efforts}
        rule, safety_filter, penalised = built_in_rule(learner), self._setup.safety_filter, self._effort(learner)
        n = rule.sizes(loop)
        totals = [
            -1.0 if index == tally.DIVERGED_STEP else 0.0
            for index in range(tally.FIRST_METER + len(self._setup.meters))
        ]

        def state(arena: Arena) -> kernel.State:
            run = Start(n=n, weight=self._weight, beta=float(beta), has_actuator=bool(loop.n_e), arena=arena)
            return kernel.State(
                x_delta=arena.take(delta_states + loop.n_u),
                on_time=arena.take(loop.n_n if loop.n_m else 0),
                x_meters=arena.take(filter_states(self._setup)),
                held=arena.take(loop.n_m),
                x_inner=arena.take(inner.size),
                x_outer=arena.take(outer.size),
                free_inner=arena.take(len(inner.D)),
                free_outer=arena.take(len(outer.D)),
                through_T=start_bank(T, loop.n_s, arena),
                through_W=start_bank(penalised, loop.n_s, arena),
                through_error_weight=start_bank(self._error_weight(learner), loop.n_y + loop.n_x, arena),
                oscillators_through_T=start_bank(T, 2 * n.orders, arena),
                oscillators_through_W=start_bank(penalised, 2 * n.orders, arena),
                oscillators_through_error_weight=start_bank(self._error_weight(learner), 2 * n.orders, arena),
                window=start_sliding(rule.basis.line, (n.width,), n.n_s, arena),
                regressors=start_sliding(rule.basis.line, (n.rows, n.size), n.n_s, arena),
                targets=shape_only(n.rows),
                zeta=arena.take(n.size),
                learner=start(rule, run),
                safety_filter=start(safety_filter, run),
                tally=tally.Tally(
                    **{name: tally.Spread(arena.take(size), arena.take(size)) for name, size in spreads.items()},
                    running=arena.take(1),
                    totals=arena.take(len(totals), initial=totals),
                ),
                memory=arena.whole(),
            )

        return Arena.holding(state)

    def _outcomes(self, totals: Array, steps: int, betas: Array) -> Outcomes:
        step = totals[tally.DIVERGED_STEP]
        diverged = step >= 0
        z_diverged = diverged & (self._loop.n_z > 0)
        steps_taken = np.where(diverged, step + 1, steps)
        active_steps = steps_taken - self._setup.switch_on
        mean_square = totals[tally.ENERGY] / (steps_taken * self._loop.n_y)
        metered = np.reshape(readings(self._setup, list(totals[tally.FIRST_METER :]), steps), (-1, *step.shape))
        return Outcomes(
            readings=np.moveaxis(np.where(diverged, np.inf, metered), 0, -1),
            std_before=np.sqrt(np.where(diverged & (active_steps <= 0), np.inf, totals[tally.VARIANCE_BEFORE])),
            std_after=np.sqrt(np.where(diverged, np.inf, totals[tally.VARIANCE_AFTER])),
            peak=totals[tally.PEAK],
            diverged_step=step,
            saturation=totals[tally.CLIPPED_STEPS] / np.maximum(active_steps, 1),
            std_u=np.sqrt(np.where(diverged, np.inf, totals[tally.VARIANCE_OF_EFFORT])),
            peak_u=np.where(active_steps <= 0, np.inf, totals[tally.PEAK_OF_EFFORT]),
            rms=np.sqrt(np.where(np.isnan(mean_square), np.inf, mean_square)),
            std_settled=np.sqrt(np.where(diverged, np.inf, totals[tally.VARIANCE_SETTLED])),
            std_performance=np.sqrt(np.where(z_diverged, np.inf, totals[tally.VARIANCE_OF_Z])),
            settled_performance=np.sqrt(np.where(z_diverged, np.inf, totals[tally.VARIANCE_OF_Z_SETTLED])),
            actuator_saturation=np.where(active_steps > 0, totals[tally.STEPS_AT_A_LIMIT], 0)
            / np.maximum(active_steps, 1),
            had_excess=totals[tally.HAD_EXCESS],
            running_amplification_db=amplification_in_db(totals[tally.AMPLIFICATION], betas),
        )


def _oscillators(basis: Basis, turns: Array | None, steps: int) -> tuple[Array, Array]:
    """Return the oscillators of each distinct rotation in turn, and the rotation of each row of `turns`."""
    if turns is None or not basis.orders:
        return basis.oscillators(np.zeros(steps)), np.zeros(1, int)
    firsts: dict[bytes, int] = {}
    distinct, places = np.unique(
        [firsts.setdefault(each.tobytes(), i) for i, each in enumerate(turns)], return_inverse=True
    )
    return basis.oscillators(turns[distinct].ravel()), places


def _in_lanes(values: Array) -> Block:
    return Block(np.ascontiguousarray(values, dtype=float).reshape(-1, LANES), of_lanes=True, any_length=True)
