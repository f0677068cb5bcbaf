"""Find out at once what `afdr export` would refuse whatever β is, so that nobody learns of it after all the tuning."""

from afdr_core import InputError
from pipeline.export.design import check_loop, estimator_of, rounded_model
from pipeline.export.parts import Sizes, learner_part
from pipeline.export.precision import PRECISIONS, Precision
from pipeline.export.weight import rounded_weight
from pipeline.plan.plan import Plan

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
