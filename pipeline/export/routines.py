"""The C functions that run a linear system, as lists of statements. `templates/linear.j2` has the C for each kind.

Each block of a matrix gets the loop that suits it. Every entry that is not 0 is used once, as it stands.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from afdr_core.controller.device import LONG_DOT, Operations, dot_product
from afdr_core.support.checks import Array
from afdr_core.support.matrices import runs_of
from pipeline.export.layout import IDLE, Layout, Span, length_of, worth_rounding_up
from pipeline.export.realisations import Matrices

_MOST_WRITTEN_OUT = 16  # entries
_LEAST_DENSITY = 0.4  # below which indices cost less than zeros


# ---- Statements ----


class Sums(NamedTuple):
    """The entries that a statement uses, and how many of its additions each product goes through."""

    rows: Array
    columns: Array
    additions: Array
    adds: bool  # whether the sum is then added to what the target held


@dataclass(frozen=True, eq=False)
class Block:
    """target = matrix · source, or with `adds`, target += that."""

    target: Span
    source: Span
    matrix: csr_array
    adds: bool

    @property
    def kind(self) -> str:
        rows, columns = self.matrix.shape
        if self.matrix.nnz <= _MOST_WRITTEN_OUT:
            return "written_out"
        return "dense" if self.matrix.nnz >= _LEAST_DENSITY * rows * columns else "sparse"

    @property
    def terms(self) -> dict[int, list[tuple[float, int]]]:
        """For each row that has entries, their values and columns."""
        rows = {row: self.matrix[[row]] for row in np.flatnonzero(np.diff(self.matrix.indptr)).tolist()}
        return {row: list(zip(own.data, own.indices.tolist(), strict=True)) for row, own in rows.items()}

    @property
    def written(self) -> Array:
        """The places in the target's array that it writes to."""
        rows = np.diff(self.matrix.indptr) > 0 if self.kind == "written_out" else np.ones(self.matrix.shape[0])
        return self.target.first + np.flatnonzero(rows)

    @property
    def sums(self) -> Sums:
        """A sum goes from left to right, except in a long dot product. Adding a 0 rounds nothing."""
        entries, terms = self.matrix.tocoo(), np.diff(self.matrix.indptr)
        (rows, columns), (rounds, remainder) = entries.coords, divmod(self.matrix.shape[1], LONG_DOT)
        if self.kind == "dense" and rounds:
            additions = np.minimum(terms[rows] - 1, max(rounds + 4, remainder))
        else:
            additions = terms[rows] - np.maximum(np.arange(entries.nnz) - self.matrix.indptr[rows], 1)
        return Sums(self.target.indices[rows], self.source.indices[columns], additions, self.adds)

    @property
    def index_bytes(self) -> int:
        return 2 if max(self.matrix.nnz, self.matrix.shape[1]) < 2**15 else 4

    def bytes(self, of_a_real: int) -> int:
        (rows, columns), entries = self.matrix.shape, self.matrix.nnz
        if self.kind == "sparse":
            return of_a_real * entries + self.index_bytes * (entries + rows + 1)
        return of_a_real * (rows * columns if self.kind == "dense" else entries)

    @property
    def operations(self) -> Operations:
        (rows, columns), entries = self.matrix.shape, self.matrix.nnz
        if self.kind == "written_out":
            return Operations(entries, instructions=4 * entries + 2 * min(rows, entries) + 3)
        if self.kind == "dense":
            return rows * (dot_product(columns) + Operations(instructions=5))
        return Operations(entries, instructions=10 * entries + 14 * rows + 6)


@dataclass(frozen=True, eq=False)
class Modes:
    """Step second-order modes in place. `matrix` has [A B] for each, with the shape (modes, 2, 2 + inputs)."""

    kind: ClassVar[str] = "modes"

    states: Span
    inputs: Span
    matrix: Array
    are_slow: bool

    @property
    def sums(self) -> Sums:
        is_used, pairs = self.matrix != 0, self.states.indices.reshape(-1, 2)
        additions = is_used.sum(axis=2, keepdims=True) - np.maximum(is_used.cumsum(axis=2) - 1, 1)
        columns = np.hstack([pairs, np.tile(self.inputs.indices, (len(pairs), 1))])
        mode, row, column = np.nonzero(is_used)
        return Sums(pairs[mode, row], columns[mode, column], additions[is_used], self.are_slow)

    def bytes(self, of_a_real: int) -> int:
        return of_a_real * self.matrix.size

    @property
    def operations(self) -> Operations:
        each = 18 + 7 * len(self.inputs.indices) + 2 * self.are_slow
        return Operations(self.matrix.size, instructions=each * len(self.matrix) + 5)


class Move(NamedTuple):
    """A statement with no arithmetic.

    "clear" sets the target to 0, and "assign" sets it to the source. "push" takes the source into a ring, and
    "repeat" writes a ring's newest sample to its second place.
    """

    kind: str
    target: Span
    source: Span | None = None

    def bytes(self, of_a_real: int) -> int:
        return 0

    @property
    def operations(self) -> Operations:
        is_loop = self.kind in ("clear", "assign")
        return Operations(instructions=4 * len(self.target.indices) + 24 if is_loop else 12)


Statement: TypeAlias = Block | Modes | Move


class Routine(NamedTuple):
    name: str
    purpose: str
    parameters: dict[str, str]  # the C type of each pointer. "copy" stands for the struct of `system`
    statements: list[Statement]
    system: str = ""

    @property
    def operations(self) -> Operations:
        return sum((each.operations for each in self.statements), Operations(instructions=4))

    def bytes(self, of_a_real: int) -> int:
        return sum(each.bytes(of_a_real) for each in self.statements)

    def additions(self, shape: tuple[int, int]) -> csr_array:
        """Count, for each entry of the routine's matrix, the additions that its product goes through."""
        total, later = csr_array(shape), np.zeros(shape[0], dtype=int)
        for sums in (each.sums for each in reversed(self.statements) if not isinstance(each, Move)):
            later[sums.rows] += sums.adds
            total += csr_array((sums.additions + later[sums.rows], (sums.rows, sums.columns)), shape=shape)
        return total


# ---- Routines ----


def gain(name: str, purpose: str, matrix: csr_array) -> Routine:
    """Return y = matrix · u."""
    statements = _assigned([matrix], [_array("y", matrix.shape[0])], [_array("u", matrix.shape[1])])
    return Routine(name, purpose, {"u": "const real", "y": "real"}, statements)


def output(name: str, purpose: str, system: str, layout: Layout, C: csr_array, D: csr_array | None = None) -> Routine:
    """Return y = C x, or y = C x + D u, where x is a copy of `system`."""
    matrix, sources, parameters = C, layout.spans, {"copy": "const copy"}
    if D is not None:
        matrix, parameters = hstack([C, D], format="csr"), parameters | {"u": "const real"}
        sources = [*sources, _array("u", D.shape[1], after=C.shape[1])]
    statements = _assigned([matrix], [_array("y", C.shape[0])], sources)
    return Routine(name, purpose, parameters | {"y": "real"}, statements, system)


def advance(system: str, layout: Layout, matrices: Matrices, is_slow: Array) -> Routine:
    """Return x = A x + B u. A slow state adds its old value last, so that this is rounded only once."""
    rows, u = hstack([matrices.A, matrices.B], format="csr"), _array("u", matrices.B.shape[1], after=len(is_slow))
    old_values = csr_array(diags_array(is_slow.astype(float), shape=rows.shape)) if is_slow.any() else 0 * rows
    statements = _assigned([rows, old_values], layout.next, [*layout.spans, u])
    with_modes = [each for each in layout.channels if len(each.fast) + len(each.slow)]
    for channel, span in zip(with_modes, layout.modes, strict=True):
        parts = {False: span.part(0, len(channel.fast)), True: span.part(len(channel.fast), len(span.indices))}
        statements += [_modes(rows, part, u, are_slow) for are_slow, part in parts.items() if len(part.indices)]
    if others := length_of(layout.others):
        statements.append(Move("assign", _array("copy->others", others), _array("next", others)))
    statements += [
        Move("push", ring, Span("next", others + k, ring.indices[:1])) for k, ring in enumerate(layout.rings)
    ]
    parameters = {"copy": "copy", "u": "const real", "next": "real"}
    return Routine(f"{system}_advance", "Set x = A x + B u.", parameters, statements, system)


def addition(name: str, purpose: str, system: str, layout: Layout, matrix: csr_array) -> Routine:
    """Return x += matrix · u. Of a line, only the newest state can have an entry."""
    targets = [*layout.modes, *layout.others, *(ring.part(0, 1) for ring in layout.rings)]
    blocks = _blocks(matrix, targets, [_array("u", matrix.shape[1])])
    changed = {block.target.array for block in blocks}
    statements: list[Statement] = [*blocks, *(Move("repeat", ring) for ring in layout.rings if ring.array in changed)]
    return Routine(name, purpose, {"copy": "copy", "u": "const real"}, statements, system)


def _array(name: str, length: int, after: int = 0) -> Span:
    return Span(name, 0, after + np.arange(length))


def _modes(rows: csr_array, states: Span, u: Span, are_slow: bool) -> Modes:
    pairs = states.indices.reshape(-1, 2)
    own_rows = csr_array(rows[states.indices] * (states.indices != IDLE)[:, None])
    B = own_rows[:, u.indices].toarray()
    used = np.flatnonzero(B.any(axis=0))
    start, stop = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)
    A = np.array([own_rows[2 * k : 2 * k + 2][:, pair].toarray() * (pair != IDLE) for k, pair in enumerate(pairs)])
    matrix = np.concatenate([A, B[:, start:stop].reshape(len(pairs), 2, stop - start)], axis=2)
    return Modes(states, u.part(start, stop), matrix, are_slow)


def _assigned(matrices: list[csr_array], targets: list[Span], sources: list[Span]) -> list[Statement]:
    """Set the targets, which make up one array, to the sum of each matrix times the sources, taken in that order."""
    statements: list[Statement] = []
    is_set, adds_to_unset = np.zeros(length_of(targets), dtype=bool), False
    for block in (block for matrix in matrices for block in _blocks(matrix, targets, sources)):
        was_set = is_set[block.written]
        adds_to_unset |= bool(was_set.any() and not was_set.all())
        statements.append(replace(block, adds=bool(was_set.any())))  # the first to reach an entry sets it
        is_set[block.written] = True
    to_clear = [(0, len(is_set))] if adds_to_unset else runs_of(~is_set)
    return [*(Move("clear", _array(targets[0].array, stop).part(start, stop)) for start, stop in to_clear), *statements]


def _blocks(matrix: csr_array, targets: list[Span], sources: list[Span]) -> list[Block]:
    """Return target += matrix · source for each pair that has entries, cut to the rows and columns that have them."""
    rows, columns = matrix.nonzero()
    (target_of, row_in), (source_of, column_in) = _places(targets, matrix.shape[0]), _places(sources, matrix.shape[1])
    is_wanted = target_of[rows] != IDLE
    rows, columns = rows[is_wanted], columns[is_wanted]
    blocks = []
    for t, s in np.unique([target_of[rows], source_of[columns]], axis=1).T:
        is_own = (target_of[rows] == t) & (source_of[columns] == s)
        i, j = row_in[rows[is_own]], column_in[columns[is_own]]
        top, bottom, room = int(i.min()), int(i.max()) + 1, len(sources[s].indices)
        width = min(worth_rounding_up(int(np.ptp(j)) + 1), room)
        left = min(int(j.min()), room - width)
        part = csr_array((matrix[rows[is_own], columns[is_own]], (i - top, j - left)), shape=(bottom - top, width))
        blocks.append(Block(targets[t].part(top, bottom), sources[s].part(left, left + width), part, adds=True))
    return blocks


def _places(spans: list[Span], size: int) -> tuple[Array, Array]:
    """Return, for each row or column of a matrix, the span that it is in and its place there."""
    span_of, place = np.full(size, IDLE), np.zeros(size, dtype=int)
    for k, span in enumerate(spans):
        is_used = span.indices != IDLE
        span_of[span.indices[is_used]], place[span.indices[is_used]] = k, np.flatnonzero(is_used)
    return span_of, place
