"""The largest value, over all frequencies, of a formula in the gains of M's blocks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from afdr_core.model.interconnection import Interconnection, channels, wiring_of
from afdr_core.proof.frequency_bounds import bounded_response
from afdr_core.support.checks import Array
from afdr_core.systems.balls import UPWARD
from afdr_core.systems.frequency import gain_of
from afdr_core.systems.stability import is_proved_stable
from afdr_core.systems.state_space import System, series

Gains = dict[str, Array]
"""Largest singular values by target and source: `gains["wr"]` is that of the block from r to ŵ."""

Formula = Callable[[Gains], Array]
"""It returns a row for each quantity. None may fall when a gain rises, and none may be NaN."""

_FIRST_BEND = 0.25
_PARTS = 6  # into which an interval is cut
_MOST_INTERVALS = 50_000  # past this the cutting stops. The bound is then higher, but still valid


class Supremum(NamedTuple):
    lower: Array
    upper: Array


class _Grid(NamedTuple):
    """Rows of consecutive intervals. The gains have the shape (sources, targets, *edges.shape)."""

    edges: Array
    lower: Array  # at the edges
    upper: Array
    bend: Array  # (sources, 1, rows, intervals)


class LoopGains:
    """The gains of one loop, in which r passes through `before_r` first. The loop need not be stable."""

    def __init__(self, loop: Interconnection, before_r: System) -> None:
        self._rows = [channels(loop, target) for target in "uwy"]
        self._first: _Grid | None = None
        wiring = wiring_of(loop)
        # A path of M leaves out the modes that it cannot reach, so the whole inner loop must be stable first.
        if wiring is not None and not is_proved_stable(wiring.closed):
            return
        systems = {"r": series(before_r, loop.M[:, channels(loop, "r")]), "d": loop.M[:, channels(loop, "d")]}
        if wiring is None or not wiring.q_is_like_d:
            systems["q"] = loop.M[:, channels(loop, "q")]
        self._sources = {source: bounded_response(system) for source, system in systems.items()}
        if all(np.isfinite(each.spread).all() for each in self._sources.values()):
            self._first = first = self._grid(self._first_edges()[None])
            # Nowhere is a stand-in above its largest value on the grid by more than `bend` times its own peak.
            self._peaks = first.upper.max(axis=-1, keepdims=True) / (1 - first.bend.max(axis=-1, keepdims=True))

    @np.errstate(all="ignore")
    def supremum(self, formula: Formula, tolerances: Array) -> Supremum:
        """Enclose each quantity, by cutting up the intervals that might hold more than has been seen so far."""
        lower, seen, upper = np.zeros((3, len(tolerances)))
        if (grid := self._first) is None:
            return Supremum(lower, upper + math.inf)
        while True:
            lower = np.maximum(lower, formula(self._named(grid.lower)).max(axis=1))
            seen = np.maximum(seen, formula(self._named(grid.upper)).max(axis=1))
            # The gain is convex, so along a chord it is largest at an end.
            at_ends = np.maximum(grid.upper[..., :-1], grid.upper[..., 1:])
            bounds = formula(self._named(at_ends + grid.bend * self._peaks))
            low, high = grid.edges[:, :-1].ravel(), grid.edges[:, 1:].ravel()
            is_open = (bounds > ((1 + tolerances) * seen)[:, None]).any(axis=0) & (high - low > 1e-13)
            is_open &= is_open.sum() <= _MOST_INTERVALS
            upper = np.maximum(upper, bounds[:, ~is_open].max(axis=1, initial=0))
            if not is_open.any():
                return Supremum(lower, upper * UPWARD)
            grid = self._grid(np.linspace(low[is_open], high[is_open], _PARTS + 1, axis=1))

    def _first_edges(self) -> Array:
        edges = np.linspace(0, math.nextafter(math.pi, 4), 65)
        low, high = edges[:-1], edges[1:]
        while len(low):
            is_coarse = self._bend(low, high).max(axis=0) > _FIRST_BEND
            middle = (low + high)[is_coarse] / 2
            edges, low, high = np.r_[edges, middle], np.r_[low[is_coarse], middle], np.r_[middle, high[is_coarse]]
        return np.sort(edges)

    def _bend(self, low: Array, high: Array) -> Array:
        return np.array([each.bend(low, high) for each in self._sources.values()])

    def _grid(self, edges: Array) -> _Grid:
        gains, errors = np.empty((2, len(self._sources), len(self._rows), edges.size))
        for source, each in enumerate(self._sources.values()):
            response, error = each.at(edges.ravel())
            for target, rows in enumerate(self._rows):
                gains[source, target] = gain_of(response[:, rows])
                errors[source, target] = np.linalg.norm(error[:, rows] + each.spread[rows], axis=1)
        shape = (*gains.shape[:2], *edges.shape)
        return _Grid(
            edges=edges,
            lower=np.maximum(gains - errors, 0).reshape(shape),
            upper=np.where(gains + errors >= 0, (gains + errors) * UPWARD, math.inf).reshape(shape),
            bend=self._bend(edges[:, :-1].ravel(), edges[:, 1:].ravel()).reshape(len(gains), 1, len(edges), -1),
        )

    def _named(self, gains: Array) -> Gains:
        by_source = dict(zip(self._sources, gains, strict=True))
        by_source.setdefault("q", by_source["d"])
        return {
            target + source: values.ravel()
            for source, blocks in by_source.items()
            for target, values in zip("uwy", blocks, strict=True)
        }
