"""The largest gain of a path, over all frequencies and a whole box of parameters.

See "The whole tolerance box" in docs/method.md. The proof is only that the cells always cover the box, and that each
has a bound. Which is cut, and when the cutting stops, decides no more than how tight the result is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.trusted.affine import Affine, gain_above, solve, total
from afdr_core.trusted.balls import UPWARD
from afdr_core.trusted.box_loop import BoxLoop, Response
from afdr_core.trusted.energy_certificate import gain_with_delta
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.parametric import Cells

WHOLE_CIRCLE = 0.0, math.nextafter(math.pi, 4)
_WORK_AT_ONCE = 1e6  # a cell's work is about the count of numbers that it takes
_PROBES = 8
_LOOSEST_OTHER = 1.25
_FINEST = 1e-12  # of a coordinate's range


@dataclass(frozen=True, kw_only=True)
class Goal:
    """Bound a `path`, such as "sv", when a block within `bound` closes the loop `around`, such as "uq".

    The bound is sought within `tolerance` of the largest value seen in each of the `bands` of frequency, or below the
    `floor`. That tolerance grows once a tenth of the `work` is spent. The `others` are bounded loosely on the way.
    """

    path: str
    around: str
    bound: float
    tolerance: float
    work: float
    others: Sequence[str] = ()
    bands: Sequence[float] = WHOLE_CIRCLE
    floor: float = 0.0


class Bounds(NamedTuple):
    upper: Array  # for the path, and then the others
    seen: Array  # the largest value of the path, in each band
    point: Array  # the frequency and the parameters at which the largest was seen, or of a plant that is not stable
    is_unstable: bool
    cuts: Array  # how often each coordinate was cut


class _Bounded(NamedTuple):
    """Cells, with what is known of each."""

    low: Array
    high: Array
    piece: Array
    band: Array
    upper: Array  # (cells, paths)
    value: Array  # the same, at the centre
    corner: Array  # at which the path is likely to be largest
    axes: Array  # (cells, 2): the coordinate to cut for the path's sake, and for that of the others

    def take(self, which: Array) -> "_Bounded":
        return _Bounded(*(each[which] for each in self))


def _joined(parts: Sequence[_Bounded]) -> _Bounded:
    return _Bounded(*map(np.concatenate, zip(*parts, strict=True)))


@np.errstate(all="ignore")
def bound_over_box(loops: Sequence[BoxLoop], W_inverse: Response, goal: Goal) -> Bounds:
    """Bound the goal's paths over all frequencies and all plants of the pieces.

    A finite result also proves that the controller stabilises every plant of every piece.
    """
    search = _Search(loops, W_inverse, goal)
    for loop in loops:
        if not (loop.has_stable_centre and W_inverse.is_bounded):
            return search.result(np.inf, unstable=None if loop.is_stable_at(loop.centre) else loop.centre)
    cells, upper = search.first_cells(), np.zeros(1 + len(goal.others))
    with phase("Proving the whole box") as proving:
        while True:
            if (unstable := search.unstable_plant(cells)) is not None or np.isinf(search.seen).any():
                return search.result(np.inf, unstable)
            excess = search.excess(cells)
            is_open = (excess > 1) & (search.work < goal.work) & (cells.axes >= 0).all(axis=1) & np.isfinite(upper[0])
            upper = np.maximum(upper, cells.upper[~is_open].max(axis=0, initial=0))
            if not is_open.any():
                return search.result(upper * UPWARD)
            order = np.flatnonzero(is_open)[np.argsort(-excess[is_open].astype(np.float32), kind="stable")]
            cut, waiting = cells.take(order[: search.batch]), cells.take(order[search.batch :])
            cells, proving.done = _joined([search.halves(cut), waiting]), search.work / goal.work


class _Search:
    def __init__(self, loops: Sequence[BoxLoop], W_inverse: Response, goal: Goal) -> None:
        self._loops, self._W_inverse, self._goal = loops, W_inverse, goal
        self._widths = np.ptp([each for loop in loops for each in np.vstack(loop.box)], axis=0)
        self._widths[0] = math.pi
        self._cost = (1 + len(self._widths)) * (50 + max(loop.size for loop in loops))
        self._others, self._cuts = np.zeros(len(goal.others)), np.zeros(len(self._widths), int)
        self._best, self._is_checked = (0, loops[0].centre), True
        self.seen, self.work, self.batch = np.zeros(len(goal.bands) - 1), 0.0, math.ceil(_WORK_AT_ONCE / self._cost)

    def result(self, upper: Array | float, unstable: Array | None = None) -> Bounds:
        point = self._best[1] if unstable is None else unstable
        return Bounds(upper + np.zeros(1 + len(self._others)), self.seen, point, unstable is not None, self._cuts)

    def first_cells(self) -> _Bounded:
        piece, band = np.indices((len(self._loops), len(self.seen))).reshape(2, -1)
        low, high = (np.vstack(ends)[piece] for ends in zip(*(loop.box for loop in self._loops), strict=True))
        low[:, 0], high[:, 0] = np.take(self._goal.bands, band), np.take(self._goal.bands, band + 1)
        return self._explored(Cells(low, high), piece, band)

    def halves(self, cells: _Bounded) -> _Bounded:
        axis = np.where(self._own_excess(cells) > 1, cells.axes[:, 0], cells.axes[:, 1])
        is_cut, middle = axis[:, None] == np.arange(len(self._widths)), (cells.low + cells.high) / 2
        self._cuts += is_cut.sum(axis=0)
        low = np.r_[cells.low, np.where(is_cut, middle, cells.low)]
        high = np.r_[np.where(is_cut, middle, cells.high), cells.high]
        return self._explored(Cells(low, high), np.tile(cells.piece, 2), np.tile(cells.band, 2))

    def excess(self, cells: _Bounded) -> Array:
        """Return each bound over the one that would do. Of those with none the smallest come first, to find a pole."""
        own = self._own_excess(cells)
        others = (cells.upper[:, 1:] / (_LOOSEST_OTHER * self._others + self._floor)).max(axis=1, initial=0)
        depth = -np.log2((cells.high - cells.low + 1e-300) / (self._widths + 1e-300)).sum(axis=1)
        return np.where(np.isfinite(cells.upper).all(axis=1), np.maximum(own, others).clip(max=1e6), 1e6 * (2 + depth))

    def _own_excess(self, cells: _Bounded) -> Array:
        tolerance = self._goal.tolerance * max(1, 10 * self.work / self._goal.work)
        return cells.upper[:, 0] / np.maximum((1 + tolerance) * self.seen[cells.band], self._floor)

    @property
    def _floor(self) -> float:
        """Return the gain below which a bound need not be sharpened, since the path may be nothing but rounding."""
        return max(self._goal.floor, 1e-7 * self._others.max(initial=0), 1e-300)

    def unstable_plant(self, cells: _Bounded) -> Array | None:
        """Try the worst plant yet, and the middle of the smallest cell that has no bound."""
        tried, self._is_checked = [] if self._is_checked else [self._best], True
        if np.isinf(cells.upper[:, 0]).any():
            smallest = self.excess(cells).argmax()
            tried.append((cells.piece[smallest], (cells.low[smallest] + cells.high[smallest]) / 2))
        return next((point for piece, point in tried if not self._loops[piece].is_stable_at(point)), None)

    def _explored(self, cells: Cells, piece: Array, band: Array) -> _Bounded:
        """Bound the cells, and look at the corners where the best of them are likely to be largest."""
        found = self._bounded(cells, piece, band)
        order = np.argsort(-np.where(np.isfinite(found.upper[:, 0]), found.value[:, 0] + found.upper[:, 0], 0))
        best = found.take(np.union1d(order[:_PROBES], order[np.unique(found.band[order], return_index=True)[1]]))
        self._bounded(Cells(best.corner, best.corner), best.piece, best.band)
        return found

    def _bounded(self, cells: Cells, piece: Array, band: Array) -> _Bounded:
        parts = []
        for index in np.unique(piece):
            for own in np.array_split(places := np.flatnonzero(piece == index), -(-len(places) // self.batch)):
                found = _bound(self._loops[index], cells.take(own), self._W_inverse, self._goal, self._widths)
                parts.append(_Bounded(*cells.take(own), piece[own], band[own], *found))
        bounded = _joined(parts)
        if bounded.value[top := bounded.value[:, 0].argmax(), 0] > self.seen.max():
            self._best, self._is_checked = (bounded.piece[top], (bounded.low[top] + bounded.high[top]) / 2), False
        np.maximum.at(self.seen, bounded.band, bounded.value[:, 0])
        self._others = np.maximum(self._others, bounded.value[:, 1:].max(axis=0))
        self.work += self._cost * len(piece)
        return bounded


def _bound(loop: BoxLoop, cells: Cells, W_inverse: Response, goal: Goal, widths: Array) -> tuple[Array, ...]:
    """Return `upper`, `value`, `corner` and `axes`."""
    paths, in_solve = loop.paths(cells, W_inverse)
    into, out_of = goal.around[0] + goal.path[1], goal.path[0] + goal.around[1]
    names = [goal.path, *([into, out_of, goal.around] if goal.bound else [])]
    centres = {name: gain_of(np.nan_to_num(each.centre, posinf=0, neginf=0)) for name, each in paths.items()}
    sizes = {
        name: (centres[name] + np.linalg.norm(total(each.deviations), axis=(1, 2))) * UPWARD
        for name, each in paths.items()
    }

    gain, value = gain_above(paths[goal.path]), centres[goal.path]
    if goal.bound:
        first, second, around = (gain_above(paths[name]) for name in names[1:])
        margin = around.constant(1.0) - around * goal.bound
        gain = gain + solve(margin, first @ second * goal.bound)[0]
        gain.shares[margin.centre[:, 0, 0] <= 0] = np.inf  # where it is regular, it has this sign throughout
        value = value + goal.bound * centres[into] * centres[out_of] / (1 - goal.bound * centres[goal.around]).clip(0)
    upper = np.array([gain.magnitude[:, 0, 0], *(gain_with_delta(sizes, each, goal.bound) for each in goal.others)]).T
    values = np.array([value, *(gain_with_delta(centres, each, goal.bound) for each in goal.others)]).T
    corner = np.where(gain.terms[:, 0, 1:, 0] > 0, cells.high, cells.low)

    own = np.sum([_looseness(paths[name], centres[name]) for name in names], axis=0)
    others = [
        paths[name].deviations[:, :, 1:].sum(axis=(1, 3)) / (sizes[name][:, None] + 1e-300)
        for name in [*names[1:], *goal.others]
    ]
    widths = (cells.high - cells.low) / (widths + 1e-300)
    axes = np.transpose([_axis([each, in_solve[:, 1:]], widths) for each in (own, np.sum([0 * own, *others], axis=0))])
    return np.where(upper >= 0, upper, np.inf), np.nan_to_num(values, posinf=np.inf), corner, axes


def _looseness(path: Affine, gain: Array) -> Array:
    """Estimate each coordinate's share in what the bound has over the truth, relative to the gain."""
    slopes = np.abs(path.terms[:, :, 1:]).sum(axis=(1, 3)) / (gain[:, None] + 1e-300)
    second_order = slopes * np.minimum(slopes.sum(axis=1, keepdims=True), 1) / 4
    return path.shares[:, :, 1:].sum(axis=(1, 3)) / (gain[:, None] + 1e-300) + second_order


def _axis(shares: list[Array], widths: Array) -> Array:
    """Go by the first of the `shares` that are finite, or else by the widths. -1 says that no cut is left."""
    chosen = widths
    for each in reversed(shares):
        chosen = np.where(np.isfinite(each).all(axis=1, keepdims=True) & each.any(axis=1, keepdims=True), each, chosen)
    axis = (chosen / (chosen.max(axis=1, keepdims=True) + 1e-300)).astype(np.float32).argmax(axis=1)
    return np.where(widths[np.arange(len(axis)), axis] > _FINEST, axis, -1)
