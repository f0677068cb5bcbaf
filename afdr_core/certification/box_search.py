"""Search the box of a study's parameters for the plant with the lowest β*. This proves nothing of the box."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from afdr_core.certification.certificate import Certificate, WorstFound
from afdr_core.model.interconnection import check_true_plant
from afdr_core.model.tolerances import Tolerances, ends_of, in_words
from afdr_core.model.true_plants import LoopSet, PlantList
from afdr_core.support.memo import kept_with
from afdr_core.support.phases import phase
from afdr_core.systems.conversion import as_system

WORST_FOUND = "worst found"

_Point = tuple[float, ...]
_STEPS = (1,), (1 / 4, 1 / 2, 3 / 4), (1 / 8,), (1 / 16,), (1 / 32,)  # of a parameter's range, each way
_ALL_CORNERS_UP_TO = 4  # parameters
_FEWEST_TRIALS, _MOST_TRIALS, _WORK = 8, 300, 2e5  # the last is trials times the square of the states


def with_worst_found(certificate: Certificate, loops: LoopSet, beta_star: Callable[[LoopSet], float]) -> Certificate:
    """Go downhill along one parameter at a time, from the worst of the study's plants and of the corners."""
    if (box := loops.box) is None:
        return certificate
    limits = _known_limits(certificate, loops, box)
    invalid: list[dict[str, float]] = []
    most = len(limits) + np.clip(_WORK / (1 + loops.feedback.plant.states**2), _FEWEST_TRIALS, _MOST_TRIALS)

    def best_after(points: list[_Point]) -> _Point:
        for point in points:
            if point not in limits and len(limits) < most and min(limits.values(), default=1):
                values = dict(zip(box.parameters, point, strict=True))
                if (own := loops_at(loops, values)) is None:
                    invalid.append(values)
                limits[point] = math.inf if own is None else beta_star(own)
        return min(limits, key=limits.__getitem__)

    ends = [tuple(map(float, ends_of(each))) for each in box.parameters.values()]
    with phase("Searching the box for its worst plant"), warnings.catch_warnings(action="ignore"):
        hint = [] if certificate.worst_found is None else [tuple(certificate.worst_found.parameters.values())]
        best = best_after(hint or [tuple(float(each.nominal) for each in box.parameters.values())])
        best = best_after(list(itertools.product(*ends)) if len(ends) <= _ALL_CORNERS_UP_TO and not hint else [])
        for steps in () if hint and certificate.costliest_parameter is None else _STEPS:
            start = None
            while best != start:
                start = best
                for i, (low, high) in enumerate(ends):
                    values = np.clip(best[i] + np.outer([-1, 1], steps).ravel() * (high - low), low, high).tolist()
                    best = best_after([(*best[:i], value, *best[i + 1 :]) for value in values])
    if invalid:
        problem = f"there is no valid plant at {in_words(invalid[0])}, so the search for the worst plant left that out"
        warnings.warn(f"{problem}; narrow the tolerances", stacklevel=2)
    values = dict(zip(box.parameters, best, strict=True))
    own = loops_at(loops, values)
    is_stable = own is None or own[0].is_internally_stable()
    # The box's limit holds for this plant too, and may be the sharper of the two.
    limit = max(limits[best], certificate.beta_star) if certificate.whole_box else limits[best]
    return replace(
        certificate, worst_found=WorstFound(beta_star=limit, parameters=values, inner_unstable=not is_stable)
    )


def loops_at(loops: LoopSet, values: dict[str, float]) -> LoopSet | None:
    """Return the loop around the plant with these parameters, or None if they make no valid plant."""

    def build() -> LoopSet | None:
        assert loops.box is not None
        try:
            plant = as_system(loops.box.plant(**values), loops.nominal.dt)
            check_true_plant(loops.feedback, plant)
        except Exception:  # a user's function may fail in any way at an end, which no draw reaches
            return None
        return LoopSet(loops.nominal, PlantList(names=[WORST_FOUND], systems=[plant]))

    return kept_with(loops, tuple(values.values()), build)


def _known_limits(certificate: Certificate, loops: LoopSet, box: Tolerances) -> dict[_Point, float]:
    if loops.plants is None or list(loops.plants.parameters) != list(box.parameters):
        return {}
    points = zip(*(each.tolist() for each in loops.plants.parameters.values()), strict=True)
    return dict(zip(points, certificate.plants.values(), strict=True))
