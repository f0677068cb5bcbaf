"""What a data file holds, whatever its format."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.files import MEGABYTE
from pipeline.formats.sample_times import Statement

DATA_LIMIT = 512 * MEGABYTE


@dataclass(frozen=True)
class Hints:
    """What is known beforehand, for the formats that leave something open. None means that the user did not say."""

    channels: int = 1
    decimal: str | None = None
    heading: bool | None = None  # whether a first row of 0, 1, … is a heading
    sheet: str | None = None
    columns_are_chosen: bool = False


@dataclass(frozen=True)
class Column:
    """A column of numbers, with the cells above it as `labels`. A cell that is not a number is NaN."""

    labels: list[str]
    values: Array
    fault: str = ""  # says where the first NaN is
    origin: str = ""  # the variable that it is a part of
    name: str = ""  # which the file gives that variable, apart from its path
    is_clock: bool = False  # its values are seconds, taken from dates or times of day
    may_be_mislabelled: bool = False  # the heading has more or fewer names than the table has columns


class Doubt(NamedTuple):
    """A reading of one line that could be wrong."""

    row: int
    message: str
    shows_in_time: bool = True  # a time column would not fit, if the reading were wrong


class Unreadable(NamedTuple):
    """An object that only MATLAB understands."""

    kind: str


@dataclass(frozen=True)
class Contents:
    """A file holds named `variables`, or a table of `columns`."""

    variables: dict[str, Any] = field(default_factory=dict)  # by dotted path, such as out.signals.values
    objects: frozenset[str] = frozenset()  # the paths of objects, which carry all their own settings
    columns: list[Column] = field(default_factory=list)
    sample_times: list[Statement] = field(default_factory=list)  # those that are not variables
    doubts: list[Doubt] = field(default_factory=list)
    break_off: InputError | None = None  # why the table ends before the file does
    is_text: bool = False  # so that a decimal mark and a heading had to be found
    has_sheets: bool = False
    times: dict[str, str] = field(default_factory=dict)  # the variable with each signal's times, if the layout says


def check_unpacked(size: int) -> None:
    """Refuse a compressed file by the size that it says it has, before unpacking it."""
    if size > DATA_LIMIT:
        raise InputError(f"unpacks to over the limit of {DATA_LIMIT // MEGABYTE} MB; save only what the study needs")


def fields(name: str, array: Array) -> dict[str, Array]:
    """Return an array by its name, or each field of a record array."""
    return {f"{name}.{each}": array[each] for each in array.dtype.names} if array.dtype.names else {name: array}
