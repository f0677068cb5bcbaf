"""A stated system as a tree, in which the `Name` of a parameter may stand for a number. `systems.py` parses it.

Each node has two readings. `at` gives the system for one value of each parameter, and is what the runs simulate. `over`
gives the trusted core's enclosure for all the values in a box, and is what `whole_box` proves. A part without
parameters is a `Constant`, which holds whatever was read from a file. A `dt` of 0 means continuous time.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from afdr_core import InputError, System, as_system
from afdr_core.support.checks import Array, Key, angular_frequency, check_number, paired_roots, under
from afdr_core.systems.conversion import check_size, check_states, from_entries, in_series, whole_samples
from afdr_core.trusted import parametric as enclosed
from afdr_core.trusted import realisation
from afdr_core.trusted.box_loop import Piece
from afdr_core.trusted.parametric import Cells, Entries, Family
from afdr_core.trusted.shared_poles import add_sharing_poles
from afdr_core.trusted.state_space import static_gain
from pipeline.study.validation import read_each

Values = Mapping[str, float]

_MOST_PIECES, _MOST_STATES = 64, 150
_INSTEAD = "or leave out `whole_box`, to prove the draws alone"


class Name(str):
    """A parameter, where a number is expected."""


class Signals(NamedTuple):
    """The names that a model's file gives its inputs and outputs, if it gives any."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()


@dataclass(frozen=True)
class Box:
    """Each parameter's lowest and highest value. One that is a delay stays between two whole numbers of samples."""

    ends: Mapping[str, tuple[float, float]]
    whole_samples: Mapping[str, int]

    @property
    def cell(self) -> Cells:
        """The box as one cell. Its first coordinate is the frequency, which the proof fills in."""
        return Cells(*np.array([(0.0, 0.0), *self.ends.values()]).T[:, None])

    @property
    def middle(self) -> Values:
        return {name: sum(ends) / 2 for name, ends in self.ends.items()}

    def entries(self, numbers: Any) -> Entries:
        """Return a matrix in which each parameter is replaced by its coordinate."""
        cells = np.array(numbers, dtype=object, ndmin=2)
        places = {name: place for place, name in enumerate(self.ends, 1)}
        coordinates = np.array([places.get(each, 0) for each in cells.flat], int).reshape(cells.shape)
        return Entries(np.where(coordinates, 0, cells).astype(float), coordinates)


@dataclass(frozen=True, eq=False)
class Node(ABC):
    key: Key = field(default=(), kw_only=True)  # of its data, within that of its parent

    def at(self, values: Values) -> System:
        with under(*self.key):
            return self._at(values)

    def over(self, box: Box) -> Family:
        with under(*self.key):
            return self._over(box)

    @property
    def signals(self) -> Signals:
        return Signals()

    def walk(self) -> Iterator[Any]:
        """Yield this node, and every node and every `Name` below it."""
        yield self
        yield from _within(list(vars(self).values()))

    @abstractmethod
    def _at(self, values: Values) -> System: ...

    @abstractmethod
    def _over(self, box: Box) -> Family: ...


def folded(node: Node) -> Node:
    """Build a node once and for all, if it has no parameter."""
    if isinstance(node, Constant) or any(isinstance(each, Name) for each in node.walk()):
        return node
    lacks_delay = not isinstance(node, Sampled) and any(getattr(each, "lacks_delay", False) for each in node.walk())
    return Constant(node.at({}), node.signals, lacks_delay)


def pieces_of(plant: Node, ends: Mapping[str, tuple[float, float]], dt: float) -> list[Piece]:
    """Return the plant over the box with these ends, cut wherever a delay passes a whole sample."""
    delays = {each.delay for each in plant.walk() if isinstance(each, Sampled)}
    ranges = [enclosed.delay_ranges(*own, dt) if name in delays else {0: own} for name, own in ends.items()]
    if (count := math.prod(map(len, ranges))) > _MOST_PIECES:
        raise InputError(f"its delay spans {count} samples, and the limit is {_MOST_PIECES}; narrow it, {_INSTEAD}")
    pieces = []
    for wholes in itertools.product(*ranges):
        own = {name: each[whole] for name, each, whole in zip(ends, ranges, wholes, strict=True)}
        family = plant.over(box := Box(own, dict(zip(ends, wholes, strict=True))))
        if (states := family.sizes[0]) > _MOST_STATES:
            problem = f"has {states:,} states with its delay, over the limit of {_MOST_STATES}"
            raise InputError(f"{problem}; reduce it, {_INSTEAD}")
        pieces.append(Piece(family, box.cell))
    return pieces


# ---- Models ----


@dataclass(frozen=True, eq=False)
class Constant(Node):
    system: System
    named: Signals = field(default_factory=Signals)
    lacks_delay: bool = False  # that its file states. It is continuous, so the `Sampled` above it applies that

    @property
    def signals(self) -> Signals:
        return self.named

    def _at(self, values: Values) -> System:
        return self.system

    def _over(self, box: Box) -> Family:
        if self.lacks_delay:
            problem = "has a delay in its file, which the proof of the box cannot take"
            raise InputError(f"{problem}; give it as `delay` instead, or leave out `whole_box`")
        return enclosed.Fixed(self.system)


@dataclass(frozen=True, eq=False)
class Gain(Node):
    gain: Any
    dt: float

    def _at(self, values: Values) -> System:
        return static_gain(_numbers(self.gain, values), self.dt)

    def _over(self, box: Box) -> Family:
        return enclosed.gain(box.entries(self.gain))


@dataclass(frozen=True, eq=False)
class Polynomials(Node):
    """One transfer function. Its coefficients are those of falling powers of s or z, or else `of_delays`."""

    num: list[Any]
    den: list[Any]
    of_delays: bool
    dt: float

    def in_falling_powers(self, values: Values) -> tuple[Any, Any]:
        num, den = _numbers(self.num, values), _numbers(self.den, values)
        if not self.of_delays:
            return num, den
        b, a = np.atleast_1d(num), np.atleast_1d(den)
        if a.any() and np.argmax(a != 0) > (np.argmax(b != 0) if b.any() else np.inf):
            raise InputError("starts with 0, so the system is not causal; its first coefficient is that of z⁰", "den")
        b, a = np.trim_zeros(b, "b"), np.trim_zeros(a, "b")
        length = max(len(b), len(a))
        return np.pad(b, (0, length - len(b))), np.pad(a, (0, length - len(a)))

    def _at(self, values: Values) -> System:
        return realisation.from_polynomials(*self.in_falling_powers(values), self.dt)

    def _over(self, box: Box) -> Family:
        def padded(own: list[Any]) -> list[Any]:
            zeros = [0] * (max(len(self.num), len(self.den)) - len(own))
            return [*own, *zeros] if self.of_delays else [*zeros, *own]

        num, den = padded(self.num), padded(self.den)
        while num[0] == den[0] == 0:
            num, den = num[1:], den[1:]
        low, high = box.ends[den[0]] if _varies(den[0]) else [den[0]] * 2
        if low <= 0 <= high:
            raise InputError(f"may start with 0, so its order changes within the box; narrow that, {_INSTEAD}", "den")
        return enclosed.Fraction(box.entries(num), box.entries(den))


@dataclass(frozen=True, eq=False)
class Roots(Node):
    """Each root is its real and its imaginary part."""

    zeros: list[list[Any]]
    poles: list[list[Any]]
    gain: Any
    dt: float

    def _at(self, values: Values) -> System:
        zeros, poles = ([complex(*root) for root in _numbers(each, values)] for each in (self.zeros, self.poles))
        return realisation.from_roots(zeros, poles, _numbers(self.gain, values), self.dt)

    def _over(self, box: Box) -> Family:
        """Give each section two poles, and then as many zeros as are left."""
        zeros, poles = _factors(self.zeros, box, "zeros"), _factors(self.poles, box, "poles")
        sections = [enclosed.Section(zeros[i] if i < len(zeros) else [], own) for i, own in enumerate(poles)]
        return reduce(enclosed.Series, [*sections, enclosed.gain(box.entries(self.gain))])


def _factors(roots: list[list[Any]], box: Box, key: str) -> list[list[Entries]]:
    """Group roots into conjugate pairs, and the real ones two by two."""
    fixed = paired_roots([complex(*each) for each in roots if not _varies(each)], key)
    listed = [[each.real, each.imag] for each in fixed.tolist()] + [each for each in roots if _varies(each)]
    if any(_varies(imag) for _, imag in listed):
        raise InputError(f"has a parameter for an imaginary part; state that pair under `modes`, {_INSTEAD}", key)
    upper, lower = (sorted((re, abs(im)) for re, im in listed if _varies(re) and sign * im > 0) for sign in (1, -1))
    if upper != lower:
        raise InputError(f"has a complex root without its conjugate; give both the same real part, {_INSTEAD}", key)
    pairs = [[box.entries([re, im])] for re, im in listed if im > 0]
    real = [box.entries(re) for re, im in listed if im == 0]
    return pairs + [real[i : i + 2] for i in range(0, len(real), 2)]


@dataclass(frozen=True, eq=False)
class StateSpace(Node):
    """E x⁺ = A x + B u, y = C x + D u. With `places`, which are rows and columns from 0, A lists only those entries."""

    A: Any
    B: Any
    C: Any
    D: Any
    E: Any
    dt: float
    places: Array | None = None

    def _at(self, values: Values) -> System:
        A, B, C, D, E = _numbers([self.A, self.B, self.C, self.D, self.E], values)
        if self.places is None:
            system = System(A, B, C, D, self.dt)
        else:
            system = realisation.from_sparse(self.places[0], self.places[1], np.array(A), B, C, D, self.dt)
        check_size(system)
        return system if E is None else realisation.from_descriptor(system, E)

    def _over(self, box: Box) -> Family:
        """The shapes, which a vector or a single number leaves open, are those of the system at the middle."""
        if self.places is not None:
            raise _not_provable()

        def shaped(numbers: Any, like: Array) -> Entries:
            parts = box.entries(numbers)
            return Entries(*(x.reshape(like.shape) if x.size != 1 else np.full(like.shape, x.item()) for x in parts))

        middle = self._at(box.middle)
        A, B, C, D = (shaped(getattr(self, name), getattr(middle, name)) for name in "ABCD")
        return enclosed.StateSpace(A, B, C, D, None if self.E is None else shaped(self.E, middle.A))


@dataclass(frozen=True, eq=False)
class Mode(Node):
    hz: Any
    rad_per_s: Any
    damping: Any
    gain: Any
    inputs: list[Any]
    outputs: list[Any]

    def _at(self, values: Values) -> System:
        omega = angular_frequency(*_numbers([self.hz, self.rad_per_s], values))
        damping, gain, inputs, outputs = _numbers([self.damping, self.gain, self.inputs, self.outputs], values)
        return realisation.flexible_mode(omega, damping, gain * np.array(outputs), np.array(inputs))

    def _over(self, box: Box) -> Family:
        unit, frequency = (1.0, self.rad_per_s) if self.hz is None else (2 * math.pi, self.hz)
        scale = 2.0 ** round(math.log2(unit * _numbers(frequency, box.middle) or 1))
        family: Family = enclosed.Mode(box.entries(frequency), box.entries(self.damping), unit, scale)
        for gain in (self.gain, [[each] for each in self.outputs]):
            family = enclosed.Series(family, enclosed.gain(box.entries(gain)))
        return enclosed.Series(enclosed.gain(box.entries(self.inputs)), family)


@dataclass(frozen=True, eq=False)
class Impulse(Node):
    """The taps of a list, or those of a file times a `scale`."""

    taps: list[Any] | Array
    dt: float
    scale: Any = 1.0

    def _at(self, values: Values) -> System:
        return realisation.from_impulse(_numbers(self.scale, values) * np.array(_numbers(self.taps, values)), self.dt)

    def _over(self, box: Box) -> Family:
        if not isinstance(self.taps, list):
            raise _not_provable()
        return Polynomials(self.taps, [1], of_delays=True, dt=self.dt).over(box)


def _not_provable() -> InputError:
    fix = f"write the model out in full, or put the parameter in a `gain` in series, {_INSTEAD}"
    return InputError(f"has a parameter in a form for which the box cannot be proved; {fix}")


# ---- Combinations ----


@dataclass(frozen=True, eq=False)
class Series(Node):
    parts: list[Node]

    @property
    def signals(self) -> Signals:
        return Signals(self.parts[0].signals.inputs, self.parts[-1].signals.outputs)

    def _at(self, values: Values) -> System:
        return in_series(_systems(self.parts, values))

    def _over(self, box: Box) -> Family:
        return reduce(_in_series, read_each(self.parts, lambda part: part.over(box)))


@dataclass(frozen=True, eq=False)
class Sum(Node):
    parts: list[Node]

    def _at(self, values: Values) -> System:
        return add_sharing_poles(_systems(self.parts, values))

    def _over(self, box: Box) -> Family:
        """The constant terms are added first, so that they share their poles."""
        families = read_each(self.parts, lambda part: None if isinstance(part, Constant) else part.over(box))
        constant = [part.system for part in self.parts if isinstance(part, Constant)]
        first = [enclosed.Fixed(add_sharing_poles(constant))] if constant else []
        return enclosed.Sum([*first, *(each for each in families if each is not None)])


@dataclass(frozen=True, eq=False)
class Matrix(Node):
    """A SISO entry for each output and input. Knowing that all are `Polynomials` helps to find their shared poles."""

    rows: list[list[Node]]
    dt: float

    def _at(self, values: Values) -> System:
        def numerator(entry: Node) -> Any:
            return entry.in_falling_powers(values)[0] if isinstance(entry, Polynomials) else None

        systems = read_each(self.rows, lambda row: _systems(row, values))
        numerators = [[numerator(entry) for entry in row] for row in self.rows]
        return from_entries(systems, numerators if self._has_only_polynomials() else ())

    def _over(self, box: Box) -> Family:
        """The constant entries are assembled first, so that they share their poles."""
        shape, zero, terms = (len(self.rows), len(self.rows[0])), Constant(static_gain(0.0, self.dt)), []
        rows = [[folded(entry) for entry in row] for row in self.rows]
        for i, j in np.ndindex(shape):
            with under(i, j):
                terms += [] if isinstance(rows[i][j], Constant) else [_as_entry(rows[i][j].over(box), i, j, shape)]
        constant = Matrix([[entry if isinstance(entry, Constant) else zero for entry in row] for row in rows], self.dt)
        return enclosed.Sum([enclosed.Fixed(constant.at({})), *terms])

    def _has_only_polynomials(self) -> bool:
        return all(isinstance(entry, Polynomials) for row in self.rows for entry in row)


@dataclass(frozen=True, eq=False)
class Sampled(Node):
    """A model at the study's sample time, with its delay. `delay_in_files` is what a continuous model's files state."""

    model: Node
    is_continuous: bool
    dt: float
    method: str
    prewarp_hz: Any
    delay: Any
    delay_in_files: float

    @property
    def signals(self) -> Signals:
        return self.model.signals

    def _at(self, values: Values) -> System:
        delay, prewarp_hz = _numbers([self.delay, self.prewarp_hz], values)
        check_number(delay, "delay", least=0)
        model, delay = self.model.at(values), delay + self.delay_in_files
        return as_system(model, self.dt, method=self.method, delay=delay, prewarp_hz=prewarp_hz)

    def _over(self, box: Box) -> Family:
        if _varies(self.prewarp_hz):
            raise InputError(f"cannot be a parameter in the proof of the box; give a number, {_INSTEAD}", "prewarp_hz")
        whole, rest = whole_samples(_numbers(self.delay, box.middle), self.dt, 1)
        family, method = self.model.over(box), "zoh" if self.method == "zoh" else "tustin"
        if _varies(self.delay):
            whole = box.whole_samples[self.delay]
            if not self.is_continuous or method != "zoh" or _has_feedthrough(family, box):
                fix = f"put it on a model under `continuous:`, with the zero-order hold and no feedthrough, {_INSTEAD}"
                raise InputError(f"makes the plant jump as it varies, so the box cannot be proved; {fix}", "delay")
        if not self.is_continuous:
            return enclosed.delayed(family, whole, self.dt)
        delay = box.entries(self.delay) if rest or _varies(self.delay) else None
        return enclosed.sampled(family, self.dt, method, self.prewarp_hz, whole, delay)


@np.errstate(all="ignore")
def _has_feedthrough(family: Family, box: Box) -> bool:
    return bool(family.over(box.cell).D.terms.any())


def _in_series(first: Family, second: Family) -> Family:
    """Connect two families in series.

    A SISO system acts on every channel of the other. A number goes last, where it changes the fewest rows.
    """
    if first.sizes == (0, 1, 1) and second.sizes[0]:
        first, second = second, first
    if first.sizes[1] != second.sizes[2]:
        first, second = _on_each_channel(first, second.sizes[2]), _on_each_channel(second, first.sizes[1])
    return enclosed.Series(first, second)


def _on_each_channel(family: Family, channels: int) -> Family:
    if family.sizes[1:] != (1, 1):
        return family
    return enclosed.Sum([_as_entry(family, i, i, (channels, channels)) for i in range(channels)])


def _as_entry(family: Family, row: int, column: int, shape: tuple[int, int]) -> Family:
    into, out_of = (static_gain(each, 0.0) for each in (np.eye(shape[1])[[column]], np.eye(shape[0])[:, [row]]))
    return enclosed.Series(enclosed.Series(enclosed.Fixed(into), family), enclosed.Fixed(out_of))


def _systems(parts: Sequence[Node], values: Values) -> list[System]:
    """Stop as soon as they are too large together."""
    systems: list[System] = []
    for index, part in enumerate(parts):
        with under(index):
            systems.append(part.at(values))
            check_size(systems[-1])
        check_states(systems)
    return systems


# ---- Numbers and names, in lists of any depth ----


def _numbers(stated: Any, values: Values) -> Any:
    if isinstance(stated, list):
        return [_numbers(each, values) for each in stated]
    return values[stated] if isinstance(stated, Name) else stated


def _varies(stated: Any) -> bool:
    return any(_within(stated))


def _within(stated: Any) -> Iterator[Any]:
    if isinstance(stated, Name):
        yield stated
    elif isinstance(stated, Node):
        yield from stated.walk()
    elif isinstance(stated, list):
        for each in stated:
            if not isinstance(each, float):
                yield from _within(each)
