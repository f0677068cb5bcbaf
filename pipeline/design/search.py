"""Search one learner's settings and β, for the lowest cost. It goes one setting at a time, with a scan of each."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from afdr_core import Learner
from afdr_core.controller.learners.rule import built_in_rule, is_built_in
from afdr_core.support.checks import Array
from pipeline.support.display import round_down

_BETA_SPAN = 32  # β is tried from its ceiling down to this many times less
_DECADES = 6  # to either side of a setting that has units
_MOST_EXTRA_DECADES = 24
_MOST_ROUNDS = 3
_RAISE, _MOST_RAISES = 1.6, 8
# Results within this share of the best are ties. The smallest β wins, and the setting nearest the study's own.
_TIE = 1e-3
_WORTH_IT = 0.01  # what more warp or forgetting must gain, since they cost operations and digits on the device
ENOUGH_DB = 0.5  # from the best length


class _Axis(NamedTuple):
    """A setting that can be switched off, and then is `idle`. It is scanned at `value(x)`, for evenly spaced x."""

    name: str
    idle: float
    scan: Array
    value: Callable[[float], float]
    tie: float


_WARP = _Axis("warp", 0.0, np.arange(-0.4, 2.9, 0.4), lambda x: round(math.tanh(x), 2 + (x > 1.5)), _WORTH_IT)
_FORGETTING = _Axis("forgetting", 1.0, np.arange(-5, -1.4, 0.5), lambda x: 1 - float(f"{10**x:.1g}"), _WORTH_IT)


def betas_up_to(ceiling: float, count: int) -> list[float]:
    return [round_down(beta, 3) for beta in np.geomspace(ceiling / _BETA_SPAN, ceiling, count)]


@dataclass(frozen=True, kw_only=True)
class Search:
    """The settings are found on the `coarse` grid of β, and β itself on the `fine` one."""

    costs: Callable[[Learner, Sequence[float]], Array]  # at each β. They share their runs up to the switch-on
    coarse: Sequence[float]
    fine: Sequence[float]
    even_effort: float  # at which the command weighs as much as the output
    kept: Collection[str]  # the settings that stay as they are
    headroom: float = 1  # β is raised by up to this factor, where that costs nothing
    _tried: dict[Learner, Array] = field(default_factory=dict)  # the costs on the coarse grid

    def cost(self, learner: Learner) -> float:
        if learner not in self._tried:
            self._tried[learner] = self.costs(learner, self.coarse)
        return float(min(self._tried[learner].min(), 1e300))

    def best_so_far(self) -> tuple[Learner, float] | None:
        """Return the best learner that has been tried, with its β on the coarse grid. It takes no further runs."""
        learner = min(self._tried, key=self.cost, default=None)
        return None if learner is None else (learner, self._chosen(self.coarse, self._tried[learner]))

    def best_beta(self, learner: Learner) -> float:
        return self._chosen(self.fine, self.costs(learner, self.fine))

    def _chosen(self, betas: Sequence[float], costs: Array) -> float:
        ties = [beta for beta, cost in zip(betas, costs, strict=True) if not cost > (1 + _TIE) * costs.min()]
        return max(beta for beta in ties if beta <= self.headroom * ties[0])

    def best_settings(self, learner: Learner) -> Learner:
        """Return the best learner of this kind and length. A user's own has no settings that we know."""
        if not is_built_in(learner):
            return learner
        effort = _Axis("effort", 0.0, np.arange(-3, 1, 0.5), lambda x: float(f"{self.even_effort * 10**x:.3g}"), _TIE)
        axes = [
            each for each in (effort, _WARP, _FORGETTING) if hasattr(learner, each.name) and each.name not in self.kept
        ]
        axes = [each for each in axes if each is not _WARP or learner.taps]
        # A small P₀ does the work of `effort` at first, and then fades. So the rest is chosen as if it had faded.
        found: Any = self._settled(self._with_best_rate(learner))
        moved = None
        for axis in _MOST_ROUNDS * axes:
            if axis is moved:  # nothing else has moved since it did
                break
            before, found = found, self._along(found, axis)
            if moved is None or (1 + _WORTH_IT) * self.cost(found) < self.cost(before):
                moved = axis
        rate = built_in_rule(learner).rate.name
        return self._with_best_rate(replace(found, **{rate: getattr(learner, rate)}))

    def lengths(self, learner: Any, most_taps: int) -> list[Learner]:
        """Return the best learner of each length: the study's doubled up to `most_taps`, and halved while that pays."""
        found: list[Any] = [self.best_settings(replace(learner, taps=min(learner.taps, most_taps)))]
        while found[-1].taps < most_taps:
            found.append(self.best_settings(replace(found[-1], taps=min(2 * found[-1].taps or 1, most_taps))))
        while found[0].taps > 1 and self.shortest_good(found) is found[0]:
            found.insert(0, self.best_settings(replace(found[0], taps=found[0].taps // 2)))
        return found

    def shortest_good(self, learners: Sequence[Learner]) -> Any:
        enough = 10 ** (ENOUGH_DB / 20) * min(map(self.cost, learners))
        return next(each for each in learners if self.cost(each) <= enough)

    def more_cautious(self, learner: Any) -> Iterator[Learner]:
        """Yield ever more cautious learners, for when the best one does not last."""
        if not is_built_in(learner):
            return
        if (lasting := self._settled(learner)) != learner:
            yield lasting
        for _ in range(0 if "effort" in self.kept else _MOST_RAISES):
            effort = _RAISE * max(lasting.effort, 0.01 * self.even_effort)
            yield (lasting := replace(lasting, effort=float(f"{effort:.3g}")))

    def _settled(self, learner: Learner) -> Any:
        rule = built_in_rule(learner)
        return learner if rule.rate.name in self.kept else rule.settled()

    def _along(self, learner: Any, axis: _Axis) -> Any:
        """Scan the axis, and refine its best point. Of the values that tie with that, take the nearest to idle."""

        def cost(value: float) -> float:
            tried[value] = self.cost(replace(learner, **{axis.name: value}))
            return tried[value]

        tried: dict[float, float] = {}
        for value in (axis.idle, getattr(learner, axis.name)):
            cost(value)
        best, step = min(axis.scan, key=lambda x: cost(axis.value(x))), axis.scan[1] - axis.scan[0]
        _refine(lambda x: cost(axis.value(x)), best - step, best + step, step / 10)
        return _nearest_tie(learner, axis.name, tried, axis.tie, lambda value: abs(value - axis.idle))

    def _with_best_rate(self, learner: Any) -> Learner:
        """Scan P₀ or the step size by decades, and refine the best one."""
        if (setting := built_in_rule(learner).rate).name in self.kept:
            return learner
        tried: dict[float, float] = {}

        def cost(exponent: float) -> float:
            value = float(f"{10**exponent:.3g}")
            tried[value] = self.cost(replace(learner, **{setting.name: value}))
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
        _refine(cost, max(best - 1, low), min(best + 1, high), 0.05)
        return _nearest_tie(learner, setting.name, tried, _TIE, lambda value: abs(math.log10(value) - own))


def _nearest_tie(
    learner: Any, name: str, costs: dict[float, float], tie: float, distance: Callable[[float], float]
) -> Learner:
    ties = [value for value, cost in costs.items() if cost <= (1 + tie) * min(costs.values())]
    return replace(learner, **{name: min(ties, key=distance)})


@np.errstate(all="ignore")
def _refine(cost: Callable[[float], float], low: float, high: float, tolerance: float) -> None:
    """Call `cost` ever nearer to its minimum."""
    minimize_scalar(cost, bounds=(low, high), options={"xatol": tolerance})
