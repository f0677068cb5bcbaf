"""Where the device keeps each state of a linear system: in a delay line, in a second-order mode, or among the others.

A layout only puts the states in an order. It changes no number.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array, hstack
from scipy.sparse.csgraph import connected_components

from afdr_core.controller.device import LONG_DOT
from afdr_core.support.checks import Array
from pipeline.export.realisations import Matrices

IDLE = -1
"""Stands for an entry of an array that is there only to round its length up."""

_SHORTEST_LINE = 4


class Span(NamedTuple):
    """Consecutive entries of a C array. `indices` has the row or column of a matrix that each stands for."""

    array: str
    first: int
    indices: Array
    offset: str = ""  # C that is added to every index: the place of a ring's newest sample

    def at(self, index: int | str) -> str:
        """Return the C for one entry."""
        terms = [self.offset, self.first + index] if isinstance(index, int) else [self.offset, self.first, index]
        return f"{self.array}[{' + '.join(str(each) for each in terms if each) or 0}]"

    def part(self, start: int, stop: int) -> "Span":
        return self._replace(first=self.first + start, indices=self.indices[start:stop])


class Channel(NamedTuple):
    """States that share no input and no entry of A with any others, apart from delay lines."""

    fast: Array  # those of its modes, two by two
    slow: Array  # the same for modes whose poles are held as their distance from 1
    others: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """A copy of the system is a C struct with the arrays `modes` and `others`, and a ring for each line."""

    channels: list[Channel]
    lines: list[Array]  # each has its newest state first. Each later one takes its value from the one before

    @property
    def modes(self) -> list[Span]:
        return _one_after_another("copy->modes", [np.r_[each.fast, each.slow] for each in self.channels])

    @property
    def others(self) -> list[Span]:
        return _one_after_another("copy->others", [each.others for each in self.channels])

    @property
    def rings(self) -> list[Span]:
        return [Span(f"copy->line_{k}", 0, line, f"copy->newest[{k}]") for k, line in enumerate(self.lines)]

    @property
    def spans(self) -> list[Span]:
        return [*self.modes, *self.others, *self.rings]

    @property
    def next(self) -> list[Span]:
        """The new values that cannot be written in place: those of the others, and then the newest of each line."""
        newest = np.array([line[0] for line in self.lines], dtype=int)
        return _one_after_another("next", [*(each.others for each in self.channels), newest])

    @property
    def arrays(self) -> dict[str, int]:
        """The length of each array of reals in the struct. A ring holds its line twice, to be read in one piece."""
        lengths = {"modes": length_of(self.modes), "others": length_of(self.others)}
        lengths |= {f"line_{k}": 2 * len(line) for k, line in enumerate(self.lines)}
        return {name: length for name, length in lengths.items() if length} or {"unused": 1}


def length_of(spans: list[Span]) -> int:
    return sum(len(each.indices) for each in spans)


def _one_after_another(array: str, groups: list[Array]) -> list[Span]:
    firsts = accumulate(map(len, groups), initial=0)
    return [Span(array, first, group) for first, group in zip(firsts, groups, strict=False) if len(group)]


def worth_rounding_up(length: int) -> int:
    """Return the length to give a dot product. For a long one, a few zeros cost less than a loop for the remainder."""
    return length if length < 3 * LONG_DOT else length + -length % LONG_DOT


def layout_of(system: Matrices, is_slow: Array) -> Layout:
    """Find the lines, and then the modes. `is_slow` marks the states that also add their own old value."""
    A, B = system.A, system.B
    lines = _lines(system, is_slow)
    in_line = np.isin(np.arange(len(is_slow)), np.concatenate([[], *lines]))
    core = np.flatnonzero(~in_line)
    links, drives = A[core][:, core] != 0, B[core] != 0
    _, block_of = connected_components(links, connection="weak")
    graph = block_array([[links, drives], [csr_array(drives.shape[::-1]), csr_array((B.shape[1],) * 2)]])
    channel_of = connected_components(graph, connection="weak")[1][: len(core)]

    size = np.bincount(block_of)[block_of]
    slow_share = np.bincount(block_of, is_slow[core])[block_of] / size
    reads_a_line = np.bincount(block_of, np.diff(A[core][:, in_line].indptr))[block_of] > 0
    is_mode = (size <= 2) & np.isin(slow_share, [0, 1]) & ~reads_a_line

    def paired(is_chosen: Array) -> Array:
        """Blocks of two come first. Real poles then pair up, and the last one may have an idle partner."""
        states = core[is_chosen][np.lexsort((block_of[is_chosen], -size[is_chosen]))]
        return np.pad(states, (0, len(states) % 2), constant_values=IDLE)

    channels = [
        Channel(paired(own & is_mode & ~is_slow[core]), paired(own & is_mode & is_slow[core]), core[own & ~is_mode])
        for own in (channel_of == channel for channel in np.unique(channel_of))
    ]
    padded = [np.pad(line, (0, worth_rounding_up(len(line)) - len(line)), constant_values=IDLE) for line in lines]
    return Layout(channels, padded)


def _lines(system: Matrices, is_slow: Array) -> list[Array]:
    """Return the chains in which each state after the first only takes the value of the one before it."""
    rows = hstack([system.A, system.B], format="csr")
    single = np.flatnonzero((np.diff(rows.indptr) == 1) & ~is_slow)
    sources, values = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
    is_shift = (values == 1) & (sources < len(is_slow))
    after = dict(zip(sources[is_shift].tolist(), single[is_shift].tolist(), strict=True))
    lines = []
    for newest in sorted(after.keys() - set(after.values())):
        line = [newest]
        while line[-1] in after:
            line.append(after[line[-1]])
        lines.append(np.array(line))
    return [line for line in lines if len(line) >= _SHORTEST_LINE]
