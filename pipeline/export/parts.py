"""The parts of the C code: the frame, the learner and the filter. Each has a template, numbers, arrays and a cost."""

import math
from dataclasses import dataclass, field, replace
from functools import singledispatch

import numpy as np

from afdr_core import InputError, Learner
from afdr_core.controller.device import Field, Operations, Sizes, dot_product, times_theta
from afdr_core.controller.filters.amplification_filter import ValidatedAmplificationFilter
from afdr_core.controller.filters.energy_filter import ValidatedEnergyFilter
from afdr_core.controller.filters.peak_filter import ValidatedPeakFilter
from afdr_core.controller.filters.safety_filter import SafetyFilter
from afdr_core.controller.learners.rule import LEARNERS, BuiltInRule, Rounding, rule_of
from afdr_core.support.checks import Array
from afdr_core.trusted.loop import Loop
from pipeline.export.coefficients import rounded_weight
from pipeline.export.design import Design, check_loop, estimator_of, rounded_model
from pipeline.export.layout import Layout, length_of
from pipeline.export.precision import PRECISIONS, Precision
from pipeline.export.routines import Routine, addition, gain
from pipeline.plan.plan import Plan

# ---- The parts ----

# Once the budget is large, rounding can hide a step's cost from it. The fading must take away more than that.
_LEAST_FADING = 16  # roundings a step
_COARSEST_PHASE = 0.003  # turns, to which an order's phase may be rounded
_AN_OSCILLATOR = Operations(20, instructions=300)  # about what a library's cosine and sine take


@dataclass(frozen=True, kw_only=True)
class Part:
    """The operations are those of a step at its slowest."""

    template: str
    settings: dict[str, float]
    fields: list[Field]
    operations: Operations
    systems: dict[str, Layout] = field(default_factory=dict)  # of which the fields hold copies
    routines: list[Routine] = field(default_factory=list)
    on_the_stack: int = 0  # entries of its local arrays
    # The powers that it forms, each with the gain from s to its signal.
    powers: dict[str, float] = field(default_factory=dict)
    # For a filter: from rest, the first command is at most this gain times the size of these estimates.
    first_step: tuple[float, range] = (0.0, range(0))


def _frame(design: Design, n: Sizes) -> Part:
    """Describe the internal model, and the step that calls the other parts."""
    model, measured = design.estimator, n.n_y + n.n_x
    one_copy = [model.free_response("model"), model.advance("model")]
    routines = list(one_copy)
    if design.actuators:
        purpose = "Add what an actuator's excess u has done to x."
        routines.append(addition("model_add", purpose, "model", model.layout, design.known.matrices.B[:, n.n_r :]))
    for_the_excess = one_copy if design.keeps_excess_apart else []
    checked = measured + design.actuators
    around_them = Operations(checked, instructions=70 + 20 * checked + 18 * n.n_r)
    return Part(
        template="controller.c",
        settings={},
        fields=[
            Field("model", (), "the estimator's copy of the model", holds="model"),
            Field("effect", (measured,), "its latest output, such as T r"),
            Field("estimate", (measured,), "the latest measurement, less that"),
            Field("slot", (), "where the newest sample is, in each ring of the window's length", holds="index"),
        ],
        operations=sum((each.operations for each in [*routines, *for_the_excess]), around_them),
        systems={"model": model.layout},
        routines=routines,
        on_the_stack=measured + 2 * n.n_r,
        powers={"the disturbance's power": 1.0},
    )


def _fir_filter(design: Design, n: Sizes) -> Part:
    """Describe the window, and the filtered-x regressors that every learner works from."""
    inputs, seen = n.n_s * bool(n.line) + 2 * n.orders, n.n_y + n.n_x + 2 * n.orders
    fields = [
        Field("theta", (n.size,), "the FIR filter, a row for each command", is_sum=True),
        Field("window", (n.held,), "its delay line" + ", and then the oscillators" * bool(n.orders)),
        Field("regressors", (n.rows, n.n_r, n.held), "the window, filtered, for each row and command"),
    ]
    filters = {"path": (design.secondary_path, inputs, "the copies of T that filter each input of the FIR filter")}
    if design.rule.effort:
        filters["effort"] = design.effort_path, inputs, "the copies of W that do"
    if design.error_weight is not None:
        filters["error_weight"] = design.error_weight, seen, "copies of the error weight"
        fields.append(Field("weighted", (seen,), "the estimates and any oscillators, as the learner sees them"))

    lines, routines = 1 + n.rows * n.n_r, []
    operations = n.n_r * times_theta(n) + Operations(instructions=inputs * (15 + 11 * lines))
    for name, (rounded, copies, meaning) in filters.items():
        routines += (own := [rounded.response(name), rounded.advance(name)])
        fields.append(Field(name, (copies,), meaning, holds=name))
        operations += copies * (own[0].operations + own[1].operations)

    settings = {}
    if orders := design.rule.basis.orders:
        fields.append(Field("shaft", (3,), "its angle, its turns in the last step, and 1 once it has been read"))
        if any(each % 1 for each in orders):
            fields.append(Field("phase", (n.orders,), "of each order at the start of this turn, in turns"))
        settings["LARGEST_ANGLE"] = _COARSEST_PHASE / (design.precision.roundoff * max(*orders, 1)) + 2
        settings["TWO_PI"] = math.tau
        operations += (n.orders + 1) * _AN_OSCILLATOR
    if n.line and (warp := design.rule.basis.line.warp):
        settings["WARP"] = math.copysign(design.precision.rounded_down(abs(warp)), warp)  # it must not round to 1
        operations += lines * (n.line - n.n_s) * Operations(1, instructions=10)
    return Part(
        template="fir_filter.c",
        settings=settings,
        fields=_with_carries(fields, design.precision),
        operations=operations,
        systems={name: rounded.layout for name, (rounded, _, _) in filters.items()},
        routines=routines,
        on_the_stack=n.rows * (n.n_r + 3),  # with a pointer to each row, for which registers may run out
    )


def _learner_part(name: str, learner: Learner, precision: Precision, loop: Loop) -> Part:
    rule = rule_of(learner)
    if not (rule.is_built_in and isinstance(rule, BuiltInRule) and rule.has_c_code):
        kinds = ", ".join(each.kind for each, its in LEARNERS.items() if its.has_c_code)
        raise InputError(
            f"{name!r} has no C code; use a learner of one of the kinds {kinds}, or export with --no-learner", "learner"
        )
    return Part(
        template=f"learners/{rule.module}.c",
        settings=rule.constants(Rounding(precision.setting, precision.smallest)),
        fields=_with_carries(rule.fields(rule.sizes(loop)), precision),
        operations=rule.operations(rule.sizes(loop)),
    )


@singledispatch
def _filter_part(safety_filter: SafetyFilter, design: Design, n: Sizes) -> Part:
    raise NotImplementedError


@_filter_part.register
def _peak(safety_filter: ValidatedPeakFilter, design: Design, n: Sizes) -> Part:
    return Part(
        template="filters/peak.c",
        settings={"BETA": design.beta},
        fields=[Field("peaks", (2 * n.slots,), "the size of each recent s, under a tree of the largest")],
        operations=Operations(1, instructions=30 + 13 * n.levels + 9 * n.n_s + 16 * n.n_r),
        first_step=_from_s(design, n),
    )


@_filter_part.register
def _energy(safety_filter: ValidatedEnergyFilter, design: Design, n: Sizes) -> Part:
    precision, shape = design.precision, design.weight.shape
    fading = precision.rounded_down(min(safety_filter.fading, 1 - _LEAST_FADING * precision.roundoff))
    to_W = gain("weight_gain", "Give W r, for the output u of the weight's shape.", design.weight.gain.matrices.D)
    of_the_shape = [shape.free_response("weight"), shape.advance("weight")] if shape.states else []
    return Part(
        template="filters/energy.c",
        settings={"BETA": design.beta, "FADING": fading, "MOST_ENERGY": precision.largest},
        fields=[*_copy_of_W(bool(shape.states)), Field("energy", (), "what W r may still spend")],
        operations=sum((each.operations for each in [to_W, to_W, *of_the_shape]), _scaling(n) + dot_product(n.n_s)),
        systems={"weight": shape.layout} if shape.states else {},
        routines=[to_W, *of_the_shape],
        on_the_stack=3 * n.n_r,
        powers={"β² times the disturbance's power": design.beta},
        first_step=_from_s(design, n),
    )


def _copy_of_W(is_needed: bool) -> list[Field]:
    return [Field("weight", (), "the filter's copy of W", holds="weight")] if is_needed else []


def _scaling(n: Sizes) -> Operations:
    """Count what it takes to keep a budget, and to scale a command down to it."""
    return Operations(3 * n.n_r + 3, divisions=1, square_roots=2, instructions=80 + 30 * n.n_r)


def _from_s(design: Design, n: Sizes) -> tuple[float, range]:
    return design.beta * _inverse_gain(design.weight.system.D), range(n.first_s, n.first_s + n.n_s)


def _inverse_gain(matrix: Array) -> float:
    return float(np.linalg.norm(np.linalg.inv(matrix), 2))


@_filter_part.register
def _amplification(safety_filter: ValidatedAmplificationFilter, design: Design, n: Sizes) -> Part:
    precision, shape, factor = design.precision, design.weight.shape, design.factor
    assert factor is not None
    # Each step rounds the budget three times. It fades by more than that, so the stated memory is never exceeded.
    fading = min(safety_filter.fading * (1 - 4 * precision.roundoff), 1 - _LEAST_FADING * precision.roundoff)
    a, has_weight, to_V = factor.exact.a, "weight" in factor.ringing, factor.gain
    routines = [*factor.ringing.values(), *([shape.advance("weight")] if has_weight else [])]
    fields = [Field("energy", (), "what V r may still spend"), *_copy_of_W(has_weight)]
    if design.keeps_excess_apart:
        fields += [
            Field("missed_model", (), "a copy of the model for the actuator's excess", holds="model"),
            Field("missed", (n.n_y + n.n_x,), "its latest output, which is part of `effect`"),
            Field("has_missed", (), "1 once there has been an excess, and that copy runs", holds="index"),
        ]
    for_the_income = n.n_y * Operations(5, instructions=30)
    return Part(
        template="filters/amplification.c",
        settings={
            "FADING": precision.rounded_down(fading),
            "MOST_ENERGY": precision.largest,
            "ALLOWANCE": a,
            "INVERSE_ALLOWANCE": precision.setting(1 / a, "1/√(γ² - 1)"),
            "ROOT_OF_SHARE": factor.root_of_share,
        },
        fields=fields,
        operations=sum((each.operations for each in [to_V, to_V, *routines]), _scaling(n) + for_the_income),
        systems={"weight": shape.layout} if has_weight else {},
        routines=[to_V, *routines],
        on_the_stack=4 * n.n_r,
        powers={"β² times the disturbance's power": design.beta, "the filter's income": (a + 1 / a) * design.beta},
        first_step=(factor.root_of_share * a * _inverse_gain(factor.exact.G), range(n.n_y)),
    )


def _with_carries(fields: list[Field], precision: Precision) -> list[Field]:
    """Follow each sum by its carry, if this precision needs them."""
    found = []
    for each in fields:
        found.append(each)
        if each.is_sum and precision.needs_carries:
            found.append(Field(f"{each.name}_carry", each.shape, "what rounding has left out of it"))
    return found


def parts_of(design: Design) -> list[Part]:
    """Return the parts of any FIR filter and its learner, and then the frame and the filter's. None needs the proof."""
    n, learning = design.sizes, []
    if design.learner_name is not None:
        learner = _learner_part(design.learner_name, design.learner, design.precision, design.plan.loop)
        learning = [_fir_filter(design, n), learner]
    frame, safety_filter = _frame(design, n), _filter_part(design.plan.setup.safety_filter, design, n)
    layouts = [layout for part in [*learning, frame, safety_filter] for layout in part.systems.values()]
    longest = max(1, *(length_of(layout.next) for layout in layouts))
    scratch = Field("next", (longest,), "within a step: the new states of a linear system")
    return [*learning, replace(frame, fields=[*frame.fields, scratch]), safety_filter]


# ---- What an export would refuse, whatever β is ----

_MOST_STATES = 100  # rounding a larger model takes seconds


def export_obstacle(plan: Plan) -> str | None:
    for precision in PRECISIONS.values():
        try:
            _try_export(plan, precision)
        except InputError as error:
            option = "" if precision.name == "double" else f" --precision {precision.name}"
            return f"`afdr export{option}` will refuse this study: {error.problem}"
    return None


def _try_export(plan: Plan, precision: Precision) -> None:
    check_loop(plan.loop)
    refusals = []
    for name, learner in plan.learners.items():
        try:
            _learner_part(name, learner, precision, plan.loop)
        except InputError as error:
            refusals.append(error)
    if len(refusals) == len(plan.learners):  # or else --learner can choose another
        raise refusals[0]
    if plan.setup.safety_filter.weight.states:
        rounded_weight(plan.setup.safety_filter.weight, precision)
    if plan.loop.estimator.states <= _MOST_STATES:
        rounded_model(estimator_of(plan), precision)
