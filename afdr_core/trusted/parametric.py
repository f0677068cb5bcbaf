"""A plant as a function of its parameters, whose state-space matrices are enclosed over whole cells of a box.

The parts mirror those of a study file. Coordinate 0 of a cell is the frequency, on which nothing here depends.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.affine import Affine, block, constant, exponential, solve
from afdr_core.trusted.balls import EPS, UPWARD, Ball, Operand, rounded
from afdr_core.trusted.discretisation import delay_line, sample, tustin_half_step
from afdr_core.trusted.state_space import System, dense_enclosure


class Cells(NamedTuple):
    """The ends of each coordinate, as (cells, coordinates)."""

    low: Array
    high: Array

    def take(self, which: Array | slice) -> "Cells":
        return Cells(self.low[which], self.high[which])

    def constant(self, value: Operand) -> Affine:
        return constant(value, self.low.shape[1])

    def distinct(self, coordinates: Sequence[int]) -> tuple["Cells", Array]:
        """Return the cells that differ in these coordinates, and the place of each cell among those."""
        keys = np.ascontiguousarray(np.c_[self.low[:, coordinates], self.high[:, coordinates], np.zeros(len(self.low))])
        _, first, places = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
        return self.take(first), places


class Entries(NamedTuple):
    """A matrix of decimals and parameters. `coordinates` is 0 where the entry is the one in `numbers`."""

    numbers: Array
    coordinates: Array

    def over(self, cells: Cells) -> Affine:
        if not self.coordinates.any():
            return cells.constant(rounded(self.numbers))
        low, high = (np.where(self.coordinates > 0, each[:, self.coordinates], self.numbers) for each in cells)
        is_own = self.coordinates[:, None, :] == np.arange(cells.low.shape[1])[:, None]
        terms = np.concatenate([(low + high)[:, :, None] / 2, (high - low)[:, :, None] / 2 * is_own], axis=2)
        shares = np.zeros(terms.shape)
        shares[:, :, 0] = 4 * EPS * np.maximum(np.abs(low), np.abs(high))
        return Affine(terms, shares)


class Matrices(NamedTuple):
    A: Affine
    B: Affine
    C: Affine
    D: Affine


class Family(ABC):
    """A system for each value of the parameters."""

    @abstractmethod
    def over(self, cells: Cells) -> Matrices: ...

    @cached_property
    def coordinates(self) -> list[int]:
        """Those that it depends on."""

        def within(part: object) -> set[int]:
            if isinstance(part, Family | Entries):
                return set(np.ravel(part.coordinates).tolist())
            return set().union(*map(within, part)) if isinstance(part, list) else set()

        return sorted(within(list(vars(self).values())) - {0})

    @cached_property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, outputs and inputs."""
        with np.errstate(all="ignore"):
            A, _, _, D = self.over(Cells(*np.ones((2, 1, 1 + max(self.coordinates, default=0)))))
        return A.shape[0], *D.shape


def _zeros(like: Affine, rows: int, columns: int) -> Affine:
    return like.constant(np.zeros((rows, columns)))


def _diagonal(first: Affine, second: Affine) -> Affine:
    (a, b), (c, d) = first.shape, second.shape
    return block([[first, _zeros(first, a, d)], [_zeros(first, c, b), second]])


@dataclass(frozen=True, eq=False)
class Fixed(Family):
    system: System

    def over(self, cells: Cells) -> Matrices:
        return Matrices(*map(cells.constant, dense_enclosure(self.system)))


@dataclass(frozen=True, eq=False)
class StateSpace(Family):
    """E x' = A x + B u, and y = C x + D u."""

    A: Entries
    B: Entries
    C: Entries
    D: Entries
    E: Entries | None = None

    def over(self, cells: Cells) -> Matrices:
        A, B, C, D = (each.over(cells) for each in (self.A, self.B, self.C, self.D))
        if self.E is not None:
            A, B = (solve(self.E.over(cells), each)[0] for each in (A, B))
        return Matrices(A, B, C, D)


def gain(D: Entries) -> StateSpace:
    outputs, inputs = D.numbers.shape
    A, B, C = (Entries(np.zeros(shape), np.zeros(shape, int)) for shape in [(0, 0), (0, inputs), (outputs, 0)])
    return StateSpace(A, B, C, D)


@dataclass(frozen=True, eq=False)
class Fraction(Family):
    """Two rows of coefficients, of the same length, in descending powers. It is realised in companion form."""

    num: Entries
    den: Entries

    def over(self, cells: Cells) -> Matrices:
        num, den = self.num.over(cells), self.den.over(cells)
        return _companion(*(solve(den[:, :1], each)[0] for each in (num, den)))


def _companion(num: Affine, den: Affine) -> Matrices:
    """`den` starts with 1."""
    n = den.shape[1] - 1
    A = block([[-den[:, 1:]], [den.constant(np.eye(n, n, -1)[1:])]])[:n, :]
    return Matrices(A, den.constant(np.eye(n, 1)), num[:, 1:] - num[:, :1] @ den[:, 1:], num[:, :1])


@dataclass(frozen=True, eq=False)
class Section(Family):
    """Π(s - zero) / Π(s - pole). Each root is a row: a real one, or the real and imaginary parts of a pair."""

    zeros: list[Entries]
    poles: list[Entries]

    def over(self, cells: Cells) -> Matrices:
        def times(polynomial: Affine, root: Affine) -> Affine:
            def shifted(before: int, after: int) -> Affine:
                return block([[_zeros(root, 1, before), polynomial, _zeros(root, 1, after)]])

            if root.shape[1] == 1:
                return shifted(0, 1) - root @ shifted(1, 0)
            real, imag = root[:, :1], root[:, 1:]
            return shifted(0, 2) - real @ shifted(1, 1) * 2 + (real @ real + imag @ imag) @ shifted(2, 0)

        one = cells.constant(1.0)
        num, den = (reduce(times, [each.over(cells) for each in roots], one) for roots in (self.zeros, self.poles))
        return _companion(block([[_zeros(one, 1, den.shape[1] - num.shape[1]), num]]), den)


@dataclass(frozen=True, eq=False)
class Mode(Family):
    """1 / (s² + 2·damping·ω·s + ω²), where ω is `unit` times the frequency. `scale` is a power of two near ω."""

    frequency: Entries
    damping: Entries
    unit: float
    scale: float

    def over(self, cells: Cells) -> Matrices:
        omega, fixed = self.frequency.over(cells) @ cells.constant(rounded(self.unit)), cells.constant
        last_row = [omega @ omega * (-1 / self.scale), omega @ self.damping.over(cells) * -2]
        A = block([[fixed(np.array([[0, self.scale]]))], last_row])
        return Matrices(A, fixed(np.array([[0], [1 / self.scale]])), fixed(np.eye(1, 2)), fixed(0.0))


@dataclass(frozen=True, eq=False)
class Series(Family):
    first: Family
    second: Family

    def over(self, cells: Cells) -> Matrices:
        one, two = self.first.over(cells), self.second.over(cells)
        A = block([[one.A, _zeros(one.A, one.A.shape[0], two.A.shape[0])], [two.B @ one.C, two.A]])
        return Matrices(A, block([[one.B], [two.B @ one.D]]), block([[two.D @ one.C, two.C]]), two.D @ one.D)


@dataclass(frozen=True, eq=False)
class Sum(Family):
    parts: list[Family]

    def over(self, cells: Cells) -> Matrices:
        A, B, C, D = zip(*(each.over(cells) for each in self.parts), strict=True)
        return Matrices(reduce(_diagonal, A), block([[each] for each in B]), block([C]), reduce(Affine.__add__, D))


@dataclass(frozen=True, eq=False)
class Held(Family):
    """The zero-order hold. With a `delay`, the last input acts for the part of it that is beyond `whole` samples."""

    continuous: Family
    dt: float
    delay: Entries | None
    whole: int

    def over(self, cells: Cells) -> Matrices:
        cells, places = cells.distinct(self.coordinates)
        (A, B, C, D), dt = self.continuous.over(cells), cells.constant(rounded(self.dt))
        n, m = B.shape
        generator = block([[A, B], [_zeros(A, m, n + m)]])

        def flow(time: Affine) -> Affine:
            return exponential(generator @ reduce(_diagonal, [time] * (n + m)))[:n, :]

        in_a_sample = flow(dt)
        A, B = in_a_sample[:, :n], in_a_sample[:, n:]
        if self.delay is not None:
            B_new = flow(dt * (self.whole + 1) - self.delay.over(cells))[:, n:]
            A, B = block([[A, B - B_new], [_zeros(A, m, n + m)]]), block([[B_new], [A.constant(np.eye(m))]])
            C, D = block([[C, D]]), _zeros(D, *D.shape)
        return Matrices(*(each.take(places) for each in (A, B, C, D)))


@dataclass(frozen=True, eq=False)
class Tustin(Family):
    continuous: Family
    half: Ball  # of the sample time, with any prewarping

    def over(self, cells: Cells) -> Matrices:
        A, B, C, D = self.continuous.over(cells)
        identity, half = (cells.constant(each * np.eye(A.shape[0])) for each in (1.0, self.half))
        inverse = solve(identity - half @ A, identity)[0]
        B = inverse @ half @ B
        return Matrices(inverse * 2 - identity, B * 2, C @ inverse, D + C @ B)


def sampled(
    family: Family, dt: float, method: str, prewarp_hz: float | None, whole: int, delay: Entries | None
) -> Family:
    """Sample a continuous family. `delay` is None if it is `whole` samples, and else lies between that and one more.

    Sampling is linear. So it is done term by term, and static gains stay outside it.
    """

    def part(own: Family) -> Family:
        if isinstance(own, Sum):
            return Sum([part(each) for each in own.parts])
        if isinstance(own, Series) and not own.second.sizes[0]:
            return Series(part(own.first), own.second)
        if isinstance(own, Series) and not own.first.sizes[0]:
            return Series(own.first, part(own.second))
        if delay is None and isinstance(own, Fixed):
            return Fixed(sample(own.system, dt, method, (0, 0.0), prewarp_hz))
        if delay is None and not own.sizes[0]:
            return own
        return Held(own, dt, delay, whole) if method == "zoh" else Tustin(own, tustin_half_step(dt, prewarp_hz))

    return delayed(part(family), whole, dt)


def delayed(family: Family, samples: int, dt: float) -> Family:
    return Series(Fixed(delay_line(samples, family.sizes[2], dt)), family) if samples else family


def delay_ranges(low: float, high: float, dt: float) -> dict[int, tuple[float, float]]:
    """Cut a range of delays by the number of whole samples in them. The parts overlap by more than any rounding."""
    wholes = range(math.floor(low / dt / UPWARD), math.floor(high / dt * UPWARD) + 1)
    ranges = {k: np.clip([k * dt / UPWARD, (k + 1) * dt * UPWARD], low, high) for k in wholes if k >= 0}
    return {k: (float(start), float(end)) for k, (start, end) in ranges.items()}


@dataclass(frozen=True, eq=False)
class Discounted(Family):
    """As `state_space.discounted`, for each value of the parameters."""

    family: Family
    growth: float

    def over(self, cells: Cells) -> Matrices:
        A, B, C, D = self.family.over(cells)
        return Matrices(A * self.growth, B * self.growth, C, D)
