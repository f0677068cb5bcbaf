"""Search one learner's setting, and β, for the lowest cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from afdr_core import Learner
from afdr_core.controller.learners.catalogue import kind_of
from afdr_core.controller.learners.kind import Tunable
from afdr_core.support.checks import Array
from pipeline.support.display import round_down

Costs = Callable[[Learner, Sequence[float]], Array]
"""The cost of a learner at each of some β. They share their runs up to the switch-on, so they are tried together."""

_BETA_SPAN = 32  # β is tried from its ceiling down to this many times less
_DECADES = 6  # to either side of a setting that has units
_MOST_EXTRA_DECADES = 24
# Results within this share of the best are ties. The smallest β wins, and the setting nearest the study's own.
_TIE = 1e-3


def best_design(costs: Costs, learner: Learner, ceiling: float) -> tuple[Learner, float]:
    """Find the learner's setting on a coarse grid of β, and then look closely at β."""
    if (kind := kind_of(learner)) is not None:
        coarse = _betas(ceiling, 6)
        learner = _tuned(learner, kind.tunable, lambda candidate: costs(candidate, coarse).min())
    fine = _betas(ceiling, 26)
    values = costs(learner, fine)
    is_tie = values <= (1 + _TIE) * values.min()
    return learner, fine[int(np.argmax(is_tie))]


def _betas(ceiling: float, count: int) -> list[float]:
    return [round_down(beta, 3) for beta in np.geomspace(ceiling / _BETA_SPAN, ceiling, count)]


def _tuned(learner: Any, setting: Tunable, cost_of: Callable[[Learner], float]) -> Learner:
    """Scan the setting by decades, and refine the best one."""
    tried: dict[float, float] = {}

    def cost(exponent: float) -> float:
        value = float(f"{10**exponent:.3g}")
        if value not in tried:
            tried[value] = min(cost_of(replace(learner, **{setting.name: value})), 1e300)
        return tried[value]

    own = math.log10(getattr(learner, setting.name))
    low, high = (own - _DECADES, own + _DECADES) if setting.limits is None else map(math.log10, setting.limits)
    best = min(np.linspace(low, high, round(high - low) + 1), key=cost)
    # The study's own value may be far off. Follow a slope that runs out of the first range.
    for _ in range(_MOST_EXTRA_DECADES if setting.limits is None else 0):
        outward = best + (1 if best > high - 0.5 else -1)
        if low + 0.5 < best < high - 0.5 or cost(outward) >= (1 - _TIE) * cost(best):
            break
        best, low, high = outward, min(low, outward), max(high, outward)
    with np.errstate(all="ignore"):
        minimize_scalar(cost, bounds=(max(best - 1, low), min(best + 1, high)), options={"xatol": 0.05})

    ties = [value for value, result in tried.items() if result <= (1 + _TIE) * min(tried.values())]
    nearest = min(ties, key=lambda value: abs(math.log10(value) - own))
    return replace(learner, **{setting.name: nearest})
