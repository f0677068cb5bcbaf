"""Search one learner's setting, its `effort` and β, for the lowest cost."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from afdr_core import Learner
from afdr_core.controller.learners.catalogue import Tunable, effort_of, kind_of
from afdr_core.support.checks import Array
from pipeline.support.display import round_down

Costs = Callable[[Learner, Sequence[float]], Array]
"""The cost of a learner at each of some β. They share their runs up to the switch-on, so they are tried together."""

_BETA_SPAN = 32  # β is tried from its ceiling down to this many times less
_DECADES = 6  # to either side of a setting that has units
_MOST_EXTRA_DECADES = 24
_EFFORT_EXPONENTS = np.arange(-3, 1, 0.5)  # as powers of ten, times the effort that weighs as much as the output
_RAISE, _MOST_RAISES = 1.6, 8
# Results within this share of the best are ties. The smallest β wins, and the setting nearest the study's own.
_TIE = 1e-3


def designs(costs: Costs, learner: Learner, ceiling: float, even_effort: float) -> Iterator[tuple[Learner, float]]:
    """Yield the best learner and β that were found, and then ever more cautious ones, in case that one does not last.

    The settings are found on a coarse grid of β, which is then looked at closely.
    """

    def cost(candidate: Learner) -> float:
        return min(costs(candidate, _betas(ceiling, 5)).min(), 1e300)

    def with_beta(candidate: Learner) -> tuple[Learner, float]:
        fine = _betas(ceiling, 26)
        values = costs(candidate, fine)
        return candidate, fine[int(np.argmax(values <= (1 + _TIE) * values.min()))]

    if (kind := kind_of(learner)) is None:
        yield with_beta(learner)
        return
    # A small P₀ does the work of `effort` at first, and then fades. So `effort` is chosen as if it had faded.
    settled = kind.settled(_tuned(learner, kind.tunable, cost))
    best = _tuned(_with_effort(learner, _best_effort(settled, even_effort, cost)), kind.tunable, cost)
    yield with_beta(best)
    if (lasting := kind.settled(best)) != best:
        yield with_beta(lasting)
    for _ in range(_MOST_RAISES):
        lasting = _with_effort(lasting, _RAISE * max(effort_of(lasting), 0.01 * even_effort))
        yield with_beta(lasting)


def _with_effort(learner: Any, effort: float) -> Learner:
    return replace(learner, effort=float(f"{effort:.3g}"))


def _best_effort(learner: Learner, even_effort: float, cost_of: Callable[[Learner], float]) -> float:
    """Scan by half decades, and refine the best. It is 0 unless some other does better."""
    tried = {0.0: cost_of(_with_effort(learner, 0.0))}

    def cost(exponent: float) -> float:
        if (effort := even_effort * 10**exponent) not in tried:
            tried[effort] = cost_of(_with_effort(learner, effort))
        return tried[effort]

    best = min(_EFFORT_EXPONENTS, key=cost)
    with np.errstate(all="ignore"):
        minimize_scalar(cost, bounds=(best - 0.5, best + 0.5), options={"xatol": 0.02})
    effort = min(tried, key=tried.__getitem__)
    return effort if (1 + _TIE) * tried[effort] < tried[0.0] else 0.0


def _betas(ceiling: float, count: int) -> list[float]:
    return [round_down(beta, 3) for beta in np.geomspace(ceiling / _BETA_SPAN, ceiling, count)]


def _tuned(learner: Any, setting: Tunable, cost_of: Callable[[Learner], float]) -> Learner:
    """Scan the setting by decades, and refine the best one."""
    tried: dict[float, float] = {}

    def cost(exponent: float) -> float:
        value = float(f"{10**exponent:.3g}")
        if value not in tried:
            tried[value] = cost_of(replace(learner, **{setting.name: value}))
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
