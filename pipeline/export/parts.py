"""The parts of the C code: the frame, the learner and the filter. Each has a template, numbers, arrays and a cost."""

import math
from dataclasses import dataclass, field
from functools import singledispatch

from afdr_core import InputError, Learner
from afdr_core.controller.device import Field, Operations, Sizes
from afdr_core.controller.filters.energy_filter import ValidatedEnergyFilter
from afdr_core.controller.filters.peak_filter import ValidatedPeakFilter
from afdr_core.controller.filters.safety_filter import SafetyFilter
from afdr_core.controller.learners.rule import LEARNERS, BuiltInRule, Rounding, rule_of
from afdr_core.trusted.loop import Loop
from pipeline.export.coefficients import Table, rounded_weight
from pipeline.export.design import Design, check_loop, estimator_of, rounded_model
from pipeline.export.precision import PRECISIONS, Precision
from pipeline.plan.plan import Plan

# ---- The parts ----

# Once the budget is large, rounding can hide a step's cost from it. The fading must take away more than that.
_LEAST_FADING = 16  # roundings a step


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


def _frame(design: Design, n: Sizes) -> Part:
    """Describe what every design has: the internal model, the filtered-x regressors and the FIR filter."""
    copies, estimator, model, weight = n.n_r * n.n_s, design.estimator, design.model, design.weight.shape
    fields = [
        Field("theta", (n.size,), "the FIR filter, a row for each command", is_sum=True),
        Field("window", (n.width,), "the FIR filter's delay line, newest input first"),
        Field("model", (estimator.states + n.n_r,), "the estimator's copy of the model"),
        Field("effect", (n.n_y + n.n_x,), "its latest output, such as T r"),
        Field("estimate", (n.n_y + n.n_x,), "the latest measurement, less that"),
        Field("regressors", (n.rows, n.size), "the window, filtered"),
        Field("through_model", (copies, model.states + n.n_r), "the copies of T that filter it"),
        Field("scratch", (max(estimator.states, model.states, weight.states, n.size),), "for use within a step"),
    ]
    multiplications = len(estimator.values) + copies * len(model.values) + n.size + n.n_y + n.n_x
    if effort := design.rule.effort:
        fields.insert(-1, Field("through_weight", (copies, weight.states + n.n_r), "the copies of W that filter it"))
        multiplications += copies * (len(weight.values) + len(design.weight.gain.values) + n.n_r)
    settings = {"BETA": design.beta, **({"EFFORT": effort} if effort else {})}
    if warp := design.rule.basis.warp:
        settings["WARP"] = math.copysign(design.precision.rounded_down(abs(warp)), warp)  # it must not round to 1
        multiplications += (1 + n.rows * n.n_r) * (n.width - n.n_s)
    tables = {"MODEL": model, "ESTIMATOR": estimator if n.n_x else None, "EXCESS": design.excess}
    return Part(
        template="controller.c",
        settings=settings,
        fields=_with_carries(fields, design.precision),
        operations=Operations(multiplications),
        tables={name: table for name, table in tables.items() if table} | (design.weight.tables if effort else {}),
        powers={"the disturbance's power": 1.0},
    )


def _learner_part(name: str, learner: Learner, precision: Precision, loop: Loop) -> Part:
    rule = rule_of(learner)
    if not (rule.is_built_in and isinstance(rule, BuiltInRule) and rule.has_c_code):
        kinds = ", ".join(each.kind for each, its in LEARNERS.items() if its.has_c_code)
        raise InputError(f"{name!r} has no C code; use a learner of one of the kinds {kinds}", "learner")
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
    fields = [Field("past", (n.width,), "the FIR filter's latest inputs, not warped")] if design.rule.basis.warp else []
    return Part(template="filters/peak.c", settings={}, fields=fields, operations=Operations(1))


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
    """Return the frame, the learner's part and the filter's. They need no proof."""
    return [
        _frame(design, design.sizes),
        _learner_part(design.learner_name, design.learner, design.precision, design.plan.loop),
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
