"""Choose, among the models that fit, one that the controller is proved to stabilise and that can be exported."""

import itertools
import math
import warnings
from collections.abc import Sequence

import numpy as np

from afdr_core import InputError, interconnect
from afdr_core.heuristics.poles import spectral_radius
from afdr_core.model.interconnection import loop_of
from afdr_core.systems.response import is_zero
from pipeline.export.design import check_loop, rounded_model
from pipeline.export.precision import PRECISIONS
from pipeline.identification.orders import candidates, most_states, smooth_power
from pipeline.identification.refining import refined
from pipeline.identification.sections import Lines, Sections
from pipeline.identification.units import Rig, Unit

_MOST_TRIED = 4
# The weighted error that is not noise, relative to the response.
_GOOD, _POOR, _USELESS = 0.05, 0.15, 0.5
_CAUSES = (
    "Check that a lag is a negative phase, that the frequencies have the right unit, and that the response includes "
    "the hold and the delay. Records that were taken in closed loop need `excitation`, and an unstable plant needs "
    "a controller that stabilises it, with u = K(r - y). Or fit a narrower band"
)


def best_model(unit: Unit, order: int | None) -> Sections:
    """Unstable poles are a last resort, since noise alone can suggest them."""
    rig, lines, subject = unit.rig, unit.lines, repr(unit.name)
    if order is not None and order > (most := most_states(lines)):
        raise InputError(f"is {order}, but {subject} has lines enough for only {most} states; ask for fewer", "order")
    model, obstacle = _first_usable(lines, order, rig, stable=True)
    if (obstacle or misfit(lines, model) > _GOOD) and not is_zero(rig.controller):
        other, its_obstacle = _first_usable(lines, order, rig, stable=False)
        if not its_obstacle and lines.cost(other) < (1.1 if obstacle else 0.5) * lines.cost(model):
            model, obstacle = other, None
    error = misfit(lines, model)
    poor = f"the best model of {subject}, of order {model.order}, misses it by {error:.0%}, noise aside"
    advice = _CAUSES + ("" if order is None else ", or leave the order open")
    if error > _USELESS or (obstacle and error > _POOR):
        raise InputError(f"{poor}. {advice}", "measured")
    if obstacle:
        raise InputError(f"the model of {subject}, of order {model.order}, cannot be used: {obstacle}", "measured")
    if error > _POOR:
        warnings.warn(f"{poor}. {advice}", stacklevel=2)
    return model


def middle_model(units: Sequence[Unit], own_models: Sequence[Sections]) -> Sections:
    """Refine the most central unit's model on them all. A new search would take their spread for noise."""
    lines = Lines(*map(np.concatenate, zip(*(unit.lines for unit in units), strict=True)))
    central = min(own_models, key=lines.cost)
    is_stable = spectral_radius(central.poles.A) <= 1
    model = refined(central, lines, is_stable, iterations=40)
    return central if _obstacle(model, units[0].rig) else model


def misfit(lines: Lines, model: Sections) -> float:
    errors, size = lines.errors(model), np.linalg.norm(lines.weights * lines.response)
    is_dense = len(errors) >= 100  # or else a line has no neighbour by which to tell noise
    return math.sqrt(smooth_power(errors) if is_dense else lines.cost(model)) / float(size)


def _first_usable(lines: Lines, order: int | None, rig: Rig, stable: bool) -> tuple[Sections, str | None]:
    """If none can be used, return the first, and why."""
    tried = []
    for model in itertools.islice(candidates(lines, order, stable), _MOST_TRIED):
        tried.append((model, _obstacle(model, rig)))
        if tried[-1][1] is None:
            return tried[-1]
    return tried[0]


def _obstacle(model: Sections, rig: Rig) -> str | None:
    wiring = {"injection": rig.injection, "channels": rig.channels, "structure": rig.structure}
    try:
        with warnings.catch_warnings(action="ignore"):  # those of the chosen model are given when its study is read
            loop = loop_of(interconnect(model.system(rig.dt), rig.controller, rig.dt, **wiring))
            check_loop(loop)
            rounded_model(loop.estimator, PRECISIONS["double"])
    except InputError as error:
        if error.key[:1] in [("injection",), ("structure",)]:
            raise
        return (
            f"{error.problem}. If this loop runs on the rig, check the response's sign and units, or try another order"
        )
    return None
