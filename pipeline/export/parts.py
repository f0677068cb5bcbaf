"""The parts of the C code: the frame, the learner and the filter. Each has a template, numbers, arrays and a cost."""

import math
from dataclasses import dataclass, field
from functools import singledispatch

import numpy as np

from afdr_core import InputError, Learner
from afdr_core.controller.device import Field, Operations, Sizes
from afdr_core.controller.filters.amplification_filter import ValidatedAmplificationFilter
from afdr_core.controller.filters.energy_filter import ValidatedEnergyFilter
from afdr_core.controller.filters.peak_filter import ValidatedPeakFilter
from afdr_core.controller.filters.safety_filter import SafetyFilter
from afdr_core.controller.learners.rule import LEARNERS, BuiltInRule, Rounding, rule_of
from afdr_core.support.checks import Array
from afdr_core.trusted.loop import Loop
from pipeline.export.coefficients import Table, rounded_weight
from pipeline.export.design import Design, check_loop, estimator_of, rounded_model
from pipeline.export.precision import PRECISIONS, Precision
from pipeline.plan.plan import Plan

# ---- The parts ----

# Once the budget is large, rounding can hide a step's cost from it. The fading must take away more than that.
_LEAST_FADING = 16  # roundings a step
_COARSEST_PHASE = 0.003  # turns, to which an order's phase may be rounded
_FOR_AN_OSCILLATOR = 20  # multiplications, about, in a library's cosine and sine


@dataclass(frozen=True, kw_only=True)
class Part:
    """The operations are those of a step at its slowest."""

    template: str
    settings: dict[str, float]
    fields: list[Field]
    operations: Operations
    tables: dict[str, Table] = field(default_factory=dict)
    # The powers that it forms, each with the gain from s to its signal.
    powers: dict[str, float] = field(default_factory=dict)
    # For a filter: from rest, the first command is at most this gain times the size of these estimates.
    first_step: tuple[float, range] = (0.0, range(0))


def _frame(design: Design, n: Sizes) -> Part:
    """Describe the internal model and, with a learner, the filtered-x regressors and the FIR filter."""
    copies, estimator, model, weight = (
        n.n_r * (n.n_s * bool(n.line) + 2 * n.orders),
        design.estimator,
        design.model,
        design.weight.shape,
    )
    fields = [
        Field(
            "window",
            (n.width,),
            "the FIR filter's delay line, newest input first" + "; then the oscillators" * bool(n.orders),
        ),
        Field("model", (estimator.states + n.n_r,), "the estimator's copy of the model"),
        Field("effect", (n.n_y + n.n_x,), "its latest output, such as T r"),
        Field("estimate", (n.n_y + n.n_x,), "the latest measurement, less that"),
    ]
    scratch = Field("scratch", (max(estimator.states, model.states, weight.states, n.size),), "for use within a step")
    settings, multiplications = {"BETA": design.beta}, len(estimator.values) + n.n_y + n.n_x
    tables = {"MODEL": model, "ESTIMATOR": estimator if n.n_x else None, "EXCESS": design.excess}
    if design.learner_name is None:
        fields[0] = Field("window", (n.width,), "the latest estimates that the filter goes by, newest first")
        tables["MODEL"] = None if n.n_x else model
    else:
        fields = [
            Field("theta", (n.size,), "the FIR filter, a row for each command", is_sum=True),
            *fields,
            Field("regressors", (n.rows, n.size), "the window, filtered"),
            Field("through_model", (copies, model.states + n.n_r), "the copies of T that filter it"),
        ]
        multiplications += copies * len(model.values) + n.size
    if effort := design.rule.effort:
        fields.append(Field("through_weight", (copies, weight.states + n.n_r), "the copies of W that filter it"))
        multiplications += copies * (len(weight.values) + len(design.weight.gain.values) + n.n_r)
        settings["EFFORT"] = effort
    if (error_weight := design.error_weight) is not None:
        fields += [
            Field(
                "through_error_weight",
                (seen := n.n_y + n.n_x + 2 * n.orders, error_weight.states + n.n_r),
                "copies of the error weight",
            ),
            Field("weighted", (seen,), "their outputs: the estimates and any oscillators, as the learner sees them"),
        ]
        scratch = scratch._replace(shape=(max(*scratch.shape, error_weight.states),))
        multiplications += seen * len(error_weight.values)
        tables["ERROR_WEIGHT"] = error_weight
    if orders := design.rule.basis.orders:
        fields.append(Field("shaft", (3,), "its angle, its turns in the last step, and 1 once it has been read"))
        if any(each % 1 for each in orders):
            fields.append(Field("phase", (n.orders,), "of each order at the start of this turn, in turns"))
        settings["LARGEST_ANGLE"] = _COARSEST_PHASE / (design.precision.roundoff * max(*orders, 1)) + 2
        settings["TWO_PI"] = math.tau
        multiplications += _FOR_AN_OSCILLATOR * n.orders
    if n.line and (warp := design.rule.basis.line.warp):
        settings["WARP"] = math.copysign(design.precision.rounded_down(abs(warp)), warp)  # it must not round to 1
        multiplications += (1 + n.rows * n.n_r) * (n.line - n.n_s)
    return Part(
        template="controller.c",
        settings=settings,
        fields=_with_carries([*fields, scratch], design.precision),
        operations=Operations(multiplications),
        tables={name: table for name, table in tables.items() if table} | (design.weight.tables if effort else {}),
        powers={"the disturbance's power": 1.0},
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
    fields = [Field("past", (n.past,), "the latest samples of s")] if design.rule.basis.line.warp or n.orders else []
    return Part(
        template="filters/peak.c", settings={}, fields=fields, operations=Operations(1), first_step=_from_s(design, n)
    )


@_filter_part.register
def _energy(safety_filter: ValidatedEnergyFilter, design: Design, n: Sizes) -> Part:
    precision, shape, gain = design.precision, design.weight.shape, design.weight.gain
    fading = precision.rounded_down(min(safety_filter.fading, 1 - _LEAST_FADING * precision.roundoff))
    return Part(
        template="filters/energy.c",
        settings={"FADING": fading, "MOST_ENERGY": precision.largest},
        fields=[
            Field("weight", (shape.states + n.n_r,), "the filter's copy of W"),
            Field("energy", (), "what W r may still spend"),
        ],
        operations=Operations(
            len(shape.values) + 2 * len(gain.values) + 3 * n.n_r + n.n_s + 3, divisions=1, square_roots=2
        ),
        tables=design.weight.tables,
        powers={"β² times the disturbance's power": design.beta},
        first_step=_from_s(design, n),
    )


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
    a, has_weight = factor.exact.a, "FROM_WEIGHT" in factor.tables
    fields = [Field("energy", (), "what V r may still spend")]
    if has_weight:
        fields.append(Field("weight", (shape.states + n.n_r,), "the filter's copy of W"))
    if design.excess:
        fields += [
            Field("missed_model", (design.estimator.states + n.n_r,), "a copy of the model for the actuator's excess"),
            Field("missed", (n.n_y + n.n_x,), "its latest output, which is part of `effect`"),
            Field("has_missed", (), "1 once there has been an excess, and that copy runs"),
        ]
    to_states = int(shape.starts[shape.states]) * has_weight
    multiplications = to_states + sum(len(each.values) for each in factor.tables.values())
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
        operations=Operations(
            multiplications + len(factor.tables["FACTOR"].values) + 3 * n.n_r + 5 * n.n_y + 3,
            divisions=1,
            square_roots=2,
        ),
        tables=factor.tables | ({"SHAPE": shape} if has_weight else {}),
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
    """Return the frame, the part of any learner, and the filter's. They need no certificate."""
    learners = [] if design.learner_name is None else [design.learner_name]
    return [
        _frame(design, design.sizes),
        *(_learner_part(name, design.learner, design.precision, design.plan.loop) for name in learners),
        _filter_part(design.plan.setup.safety_filter, design, design.sizes),
    ]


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
