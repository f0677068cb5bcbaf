"""The largest value, over all frequencies, of a formula in the gains of M's blocks.

See "Between the grid points" in docs/method.md.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.balls import UPWARD
from afdr_core.trusted.frequency_bounds import approximant_of, first_edges, gain_of
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import System, inverse, on_each_channel, series

Gains = dict[str, Array]
"""Largest singular values by target and source: `gains["sv"]` is that of the path from v to s."""

Formula = Callable[[Gains], Array]
"""It returns a row for each quantity. None may fall when a gain rises, and none may be NaN."""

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
    chord_error: Array  # (sources, 1, rows, intervals)


def inverse_weight(W: System, loop: Loop) -> System:
    """Return the path from v to r."""
    return on_each_channel(inverse(W), loop.n_r)


class BlockGains:
    """The gains from each of some `systems`, by its source's name, to each group of `rows`, by its target's name.

    Without systems, or unless all are proved stable, every gain is infinite.
    """

    def __init__(self, systems: dict[str, System], rows: dict[str, slice]) -> None:
        self._rows = rows
        self._first: _Grid | None = None
        self._sources = {source: approximant_of(system) for source, system in systems.items()}
        if systems and all(np.isfinite(each.distance).all() for each in self._sources.values()):
            self._first = first = self._grid(first_edges(self._sources.values())[None])
            # An approximant's peak is above its largest value on the grid by at most `chord_error` times that peak.
            self._peaks = first.upper.max(axis=-1, keepdims=True) / (1 - first.chord_error.max(axis=-1, keepdims=True))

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
            bounds = formula(self._named(at_ends + grid.chord_error * self._peaks))
            low, high = grid.edges[:, :-1].ravel(), grid.edges[:, 1:].ravel()
            is_open = (bounds > ((1 + tolerances) * seen)[:, None]).any(axis=0) & (high - low > 1e-13)
            is_open &= is_open.sum() <= _MOST_INTERVALS
            upper = np.maximum(upper, bounds[:, ~is_open].max(axis=1, initial=0))
            if not is_open.any():
                return Supremum(lower, upper * UPWARD)
            grid = self._grid(np.linspace(low[is_open], high[is_open], _PARTS + 1, axis=1))

    def _chord_error(self, low: Array, high: Array) -> Array:
        return np.array([each.chord_error(low, high) for each in self._sources.values()])

    def _grid(self, edges: Array) -> _Grid:
        gains, errors = np.empty((2, len(self._sources), len(self._rows), edges.size))
        for source, each in enumerate(self._sources.values()):
            response, error = each.at(edges.ravel())
            for target, rows in enumerate(self._rows.values()):
                gains[source, target] = gain_of(response[:, rows])
                errors[source, target] = np.linalg.norm(error[:, rows] + each.distance[rows], axis=1)
        shape = (*gains.shape[:2], *edges.shape)
        chord_error = self._chord_error(edges[:, :-1].ravel(), edges[:, 1:].ravel())
        return _Grid(
            edges=edges,
            lower=np.maximum(gains - errors, 0).reshape(shape),
            upper=np.where(gains + errors >= 0, (gains + errors) * UPWARD, math.inf).reshape(shape),
            chord_error=chord_error.reshape(len(gains), 1, len(edges), -1),
        )

    def _named(self, gains: Array) -> Gains:
        return {
            target + source: values.ravel()
            for source, blocks in zip(self._sources, gains, strict=True)
            for target, values in zip(self._rows, blocks, strict=True)
        }


class LoopGains(BlockGains):
    """The gains of one loop, whose command is r = W⁻¹v. The loop need not be stable."""

    def __init__(self, loop: Loop, W_inverse: System) -> None:
        self.n_q, systems = loop.n_q, {}
        if loop.is_internally_stable():
            systems = {"v": series(W_inverse, loop.M[:, loop.at("r")])}
            systems |= {source: loop.M[:, loop.at(source)] for source in loop.sources if source not in "qr"}
            if not loop.q_is_like_d:
                systems["q"] = loop.M[:, loop.at("q")]
        super().__init__(systems, {target: loop.at(target) for target in loop.targets})

    def _named(self, gains: Array) -> Gains:
        named = super()._named(gains)
        return {target + "q": named[target + "d"] for target in self._rows} | named
