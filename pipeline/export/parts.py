"""What each learner and each filter adds to the C code. Its rule is in the template of the same name."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from afdr_core import NLMS, OGD, RLS, EnergyFilter, InputError, Learner, PeakFilter
from afdr_core.controller.learners.catalogue import effort_of, warp_of
from afdr_core.controller.learners.rls import WINDUP_LIMIT
from afdr_core.trusted.loop import Loop
from pipeline.export.coefficients import Table, rounded_weight
from pipeline.export.design import Design, check_loop, estimator_of, rounded_model
from pipeline.export.precision import PRECISIONS, Precision
from pipeline.plan.plan import Plan

# ---- The parts ----

# Once the budget is large, rounding can hide a step's cost from it. The fading must take away more than that.
_LEAST_FADING = 16  # roundings a step


class Sizes(NamedTuple):
    n_y: int
    n_x: int
    n_s: int
    first_s: int  # its place among the estimates
    n_r: int
    width: int  # of the window
    size: int  # of Θ
    rows: int  # of the regressors

    @classmethod
    def of(cls, loop: Loop, learner: Learner) -> "Sizes":
        width, rows = loop.n_s * learner.taps, loop.n_y + loop.n_r * bool(effort_of(learner))
        first_s = loop.at("s", within="estimates").start
        return cls(loop.n_y, loop.n_x, loop.n_s, first_s, loop.n_r, width=width, size=loop.n_r * width, rows=rows)


class Field(NamedTuple):
    """An array in the state struct."""

    name: str
    shape: tuple[int, ...]
    meaning: str
    initial: str = "0"


@dataclass(frozen=True, kw_only=True)
class Part:
    """The operations are those of a step at its slowest."""

    template: str
    settings: dict[str, float]
    fields: list[Field]
    multiplications: int
    divisions: int = 0
    square_roots: int = 0
    tables: dict[str, Table] = field(default_factory=dict)
    # The powers that it forms, each with the gain from s to its signal.
    powers: dict[str, float] = field(default_factory=dict)


def _frame(design: Design, n: Sizes) -> Part:
    """Describe what every design has: the internal model, the filtered-x regressors and the FIR filter."""
    copies, estimator, model, weight = n.n_r * n.n_s, design.estimator, design.model, design.weight.shape
    fields = [
        *_sum(Field("theta", (n.size,), "the FIR filter, a row for each command"), design.precision),
        Field("window", (n.width,), "the FIR filter's delay line, newest input first"),
        Field("model", (estimator.states + n.n_r,), "the estimator's copy of the model"),
        Field("effect", (n.n_y + n.n_x,), "its latest output, such as T r"),
        Field("estimate", (n.n_y + n.n_x,), "the latest measurement, less that"),
        Field("regressors", (n.rows, n.size), "the window, filtered"),
        Field("through_model", (copies, model.states + n.n_r), "the copies of T that filter it"),
        Field("scratch", (max(estimator.states, model.states, weight.states, n.size),), "for use within a step"),
    ]
    multiplications = len(estimator.values) + copies * len(model.values) + n.size + n.n_y + n.n_x
    if effort := effort_of(design.learner):
        fields.insert(-1, Field("through_weight", (copies, weight.states + n.n_r), "the copies of W that filter it"))
        multiplications += copies * (len(weight.values) + len(design.weight.gain.values) + n.n_r)
    settings = {"BETA": design.beta, **({"EFFORT": effort} if effort else {})}
    if warp := warp_of(design.learner):
        settings["WARP"] = math.copysign(design.precision.rounded_down(abs(warp)), warp)  # it must not round to 1
        multiplications += (1 + n.rows * n.n_r) * (n.width - n.n_s)
    tables = {"MODEL": model, "ESTIMATOR": estimator if n.n_x else None, "EXCESS": design.excess}
    return Part(
        template="controller.c",
        settings=settings,
        fields=fields,
        multiplications=multiplications,
        tables={name: table for name, table in tables.items() if table} | (design.weight.tables if effort else {}),
        powers={"the disturbance's power": 1.0},
    )


def _rls(learner: Any, precision: Precision, n: Sizes) -> Part:
    first = 1 / precision.setting(learner.initial_covariance, "initial_covariance")
    settings, forgets = {"FIRST_INVERSE_D": first}, learner.forgetting < 1
    if forgets:
        least = max(first / WINDUP_LIMIT, precision.smallest)
        settings |= {"FORGOTTEN": 1 - learner.forgetting, "LEAST_INVERSE_D": least}
    above_diagonal = n.size * (n.size - 1) // 2
    U = Field("U", (max(above_diagonal, 1),), "of P = U D U': what is above the diagonal, by column")
    inverse_D = Field("inverse_D", (n.size,), "one over D's diagonal", initial="FIRST_INVERSE_D")
    return Part(
        template="learners/rls.c",
        settings=settings,
        fields=[*_sum(U, precision), *_sum(inverse_D, precision)],
        multiplications=n.rows * (3 * above_diagonal + 4 * n.size) + forgets * n.size,
        divisions=n.rows * (2 * n.size + 1),
    )


def _nlms(learner: Any, precision: Precision, n: Sizes) -> Part:
    settings = {key.upper(): precision.setting(getattr(learner, key), key) for key in ("step_size", "regularisation")}
    multiplications = n.rows * (3 * n.size + 1)
    return Part(
        template="learners/gradient.c", settings=settings, fields=[], multiplications=multiplications, divisions=1
    )


def _ogd(learner: Any, precision: Precision, n: Sizes) -> Part:
    settings = {"STEP_SIZE": precision.setting(learner.step_size, "step_size")}
    return Part(template="learners/gradient.c", settings=settings, fields=[], multiplications=n.rows * (2 * n.size + 1))


def _peak(design: Design, n: Sizes) -> Part:
    fields = (
        [Field("past", (n.width,), "the FIR filter's latest inputs, not warped")] if warp_of(design.learner) else []
    )
    return Part(template="filters/peak.c", settings={}, fields=fields, multiplications=1)


def _energy(design: Design, n: Sizes) -> Part:
    energy_filter: Any = design.plan.setup.safety_filter
    precision, shape, gain = design.precision, design.weight.shape, design.weight.gain
    fading = precision.rounded_down(min(energy_filter.fading, 1 - _LEAST_FADING * precision.roundoff))
    return Part(
        template="filters/energy.c",
        settings={"FADING": fading, "MOST_ENERGY": precision.largest},
        fields=[
            Field("weight", (shape.states + n.n_r,), "the filter's copy of W"),
            Field("energy", (), "what W r may still spend"),
        ],
        multiplications=len(shape.values) + 2 * len(gain.values) + 3 * n.n_r + n.n_s + 3,
        divisions=1,
        square_roots=2,
        tables=design.weight.tables,
        powers={"β² times the disturbance's power": design.beta},
    )


def _sum(total: Field, precision: Precision) -> list[Field]:
    """Return an array that is built up over all steps, with the carries that it may need."""
    carry = Field(f"{total.name}_carry", total.shape, "what rounding has left out of it")
    return [total, carry] if precision.needs_carries else [total]


_LEARNERS: dict[type, Callable[[Any, Precision, Sizes], Part]] = {RLS: _rls, NLMS: _nlms, OGD: _ogd}
_FILTERS: dict[type, Callable[[Design, Sizes], Part]] = {PeakFilter: _peak, EnergyFilter: _energy}


def learner_part(name: str, learner: Learner, precision: Precision, n: Sizes) -> Part:
    if type(learner) not in _LEARNERS:
        kinds = ", ".join(getattr(each, "kind", "") for each in _LEARNERS)
        raise InputError(f"{name!r} has no C code; use a learner of one of the kinds {kinds}", "learner")
    return _LEARNERS[type(learner)](learner, precision, n)


def parts_of(design: Design) -> list[Part]:
    """Return the frame, the learner's part and the filter's. They need no proof."""
    n = Sizes.of(design.plan.loop, design.learner)
    return [
        _frame(design, n),
        learner_part(design.learner_name, design.learner, design.precision, n),
        _FILTERS[type(design.plan.setup.safety_filter.settings)](design, n),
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
            learner_part(name, learner, precision, Sizes.of(plan.loop, learner))
        except InputError as error:
            refusals.append(error)
    if len(refusals) == len(plan.learners):  # or else --learner can choose another
        raise refusals[0]
    if plan.setup.safety_filter.weight.states:
        rounded_weight(plan.setup.safety_filter.weight, precision)
    if plan.loop.estimator.states <= _MOST_STATES:
        rounded_model(estimator_of(plan), precision)
