"""What a data file holds, whatever its format."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.files import MEGABYTE
from pipeline.formats.sample_times import Start, Statement

DATA_LIMIT = 512 * MEGABYTE


@dataclass(frozen=True)
class Hints:
    """What is known beforehand, for the formats that leave something open. None means that the user did not say."""

    channels: int = 1
    decimal: str | None = None
    heading: bool | None = None  # whether a first row of 0, 1, … is a heading
    sheet: str | None = None
    columns_are_chosen: bool = False
    wants_spectrum: bool = False
    names: tuple[str, ...] = ()  # those that the user wrote, for what can be spelled in several ways


@dataclass(frozen=True)
class Column:
    """A column of numbers, with the cells above it as `labels`. A cell that is not a number is NaN."""

    labels: list[str]
    values: Array
    fault: str = ""  # says where the first NaN is
    origin: str = ""  # the variable that it is a part of
    name: str = ""  # which the file gives that variable, apart from its path
    is_clock: bool = False  # its values are seconds, taken from dates or times of day
    is_added: bool = False  # it holds a signal's times, which the file keeps apart, and not as one of its columns
    is_per_line: bool = False  # it holds the power of each line of a spectrum, and not a density
    aliases: Sequence[str] = ()  # further names that it answers to
    may_be_mislabelled: bool = False  # the heading has more or fewer names than the table has columns


class Doubt(NamedTuple):
    """A reading of one line that could be wrong."""

    row: int
    message: str
    shows_in_time: bool = True  # a time column would not fit, if the reading were wrong


@dataclass(frozen=True)
class Unreadable:
    """Stands for a part of a file that could not be read."""

    problem: str  # follows the part's name, and ends with the fix
    may_be_wanted: bool = True  # false if it can be neither a model nor a signal


@dataclass(frozen=True)
class Contents:
    """A file holds named `variables`, or a table of `columns`."""

    variables: dict[str, Any] = field(default_factory=dict)  # by dotted path, such as out.signals.values
    objects: set[str] = field(default_factory=set)  # the paths of objects, which carry all their own settings
    columns: list[Column] = field(default_factory=list)
    sample_times: list[Statement] = field(default_factory=list)  # those that are not variables
    start_times: list[Start] = field(default_factory=list)  # likewise
    is_normalised: bool = False  # its header says that the numbers were scaled to a peak of 1
    doubts: list[Doubt] = field(default_factory=list)
    break_off: InputError | None = None  # why the table ends before the file does
    is_text: bool = False  # so that a decimal mark and a heading had to be found
    has_sheets: bool = False
    times: dict[str, str] = field(default_factory=dict)  # the variable with each signal's times, if the layout says
    titles: dict[str, list[str]] = field(default_factory=dict)  # what the file calls each column of a signal
    aliases: dict[str, list[str]] = field(default_factory=dict)  # further names of a signal with one column
    fallbacks: set[str] = field(default_factory=set)  # parts that are used only if named, or if nothing else serves
    caveats: dict[str, str] = field(default_factory=dict)  # warnings, each to be given if that part is used

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Read one part of a file. If that fails, the part is `Unreadable`, and the others can still be used."""
        try:
            yield
        except MemoryError:
            raise
        except InputError as error:
            self.variables[name] = Unreadable(error.problem)
        except Exception as error:  # the libraries report damage through many types
            self.variables[name] = Unreadable(f"cannot be read ({error}); save it again, as plain arrays")

    def add_signal(self, name: str, values: Array, titles: Sequence[str], clock: str, seconds: Array) -> None:
        """Add a signal with a row per sample. Its times go under `clock`, which equal times share."""
        self.titles[name] = list(titles)
        if len(values) != len(seconds):
            raise InputError(f"has {len(values):,} samples but {len(seconds):,} times; save it again")
        if len(values) < 2 or values.dtype.kind not in "biuf":
            problem = "has fewer than two samples" if len(values) < 2 else "does not hold real numbers"
            self.variables[name] = Unreadable(f"{problem}; choose another signal", may_be_wanted=False)
            return
        clock = self.unused(clock, unless=seconds)
        self.variables.update({clock: seconds, name: values.astype(float, copy=False)})
        self.times[name] = clock

    def unused(self, name: str, unless: Array | None = None) -> str:
        """Number a name that is taken, `unless` it holds just these values."""
        own, count = name, 1
        while own in self.variables and not (unless is not None and np.array_equal(self.variables[own], unless)):
            count += 1
            own = f"{name} #{count}"
        return own


def numbered(names: Sequence[str]) -> list[str]:
    """Number every name that occurs more than once, so that the bare name fits neither and has to be settled."""
    counts, seen, result = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        result.append(name if counts[name] == 1 else f"{name} #{seen[name]}")
    return result


def check_unpacked(size: int) -> None:
    """Refuse a compressed file by the size that it says it has, before unpacking it."""
    if size > DATA_LIMIT:
        raise InputError(f"unpacks to over the limit of {DATA_LIMIT // MEGABYTE} MB; save only what the study needs")


def fields(name: str, array: Array) -> dict[str, Array]:
    """Return an array by its name, or each field of a record array."""
    return {f"{name}.{each}": array[each] for each in array.dtype.names} if array.dtype.names else {name: array}
