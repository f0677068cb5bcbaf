"""Recorded signals: find those that a study wants in a file of any format."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import Column, Contents
from pipeline.formats.files import inside
from pipeline.formats.sample_times import Start, Statement, from_text, from_variable, start_from_variable
from pipeline.signals.sample_rate import resampled
from pipeline.study import clocks
from pipeline.study.data_files import TableChoices, read_file, recorded_part, warn_of_idle_ignore
from pipeline.study.response_headings import names_frequency_axis
from pipeline.study.validation import warn_of_no_effect
from pipeline.study.variables import bears_on, find, is_within, last_part, parent, without
from pipeline.support.display import count, listing


class Choices(TableChoices):
    """The keys that may stand beside a recording's `file`."""

    ignore: list[str] = Field(default_factory=list)
    time_unit: Literal["s", "ms", "us", "ns"] | None = None


def read_recording(
    path: Path,
    channels: int,
    dt: float,
    choices: Choices,
    needed: int | None = None,
    is_impulse: bool = False,
    is_one_turn: bool = False,
    resample: bool = False,
    prepare: Callable[[Array, Array, int], Array] = lambda signal, times, needed: signal,
) -> Array:
    """Return the signal, with shape (samples, channels). A fault after the `needed` rows only ends it early.

    Before any resampling, the signal passes through `prepare`, with its times and the number of rows that are used.
    """
    with inside(path):
        contents = read_file(path, choices, channels)
        if not contents.columns:
            contents = as_table(recorded_part(contents, choices.variable, choices.columns), choices.variable, channels)
        columns = contents.columns
        stated = [*contents.sample_times, *filter(None, map(clocks.stated_in, columns))]
        names = [*contents.variables, *(each.name for each in stated), *(each.name for each in contents.start_times)]
        warn_of_idle_ignore(choices.ignore, [*names, *(label for each in columns for label in each.labels)], path)
        _refuse_a_spectrum(columns, choices.ignore)
        signals, times = _signals_and_times(columns, channels, dt, choices, path)
        if is_one_turn and times and not clocks.is_named_as_time(times[0]):  # that column is the angle
            needed = clocks.rows_in_one_turn(times[0])
            signals, times = [replace(each, values=each.values[:needed]) for each in signals], []
        unused = {each.origin for each in columns} - {each.origin for each in signals + times} - {""}
        stated = [each for each in clocks.heeded(stated, choices.ignore) if each.owner not in unused]
        warn_of_no_effect(["time_unit"] * bool(choices.time_unit and not times), "no time column was found", path)
        times = [clocks.in_seconds(each, choices.time_unit) for each in times]
        if len({len(column.values) for column in signals}) > 1:
            raise InputError("holds signals of different lengths; cut them to one length")

        steps, rows = needed, len(signals[0].values)
        at = clocks.times_of(rows, times, stated, dt, path) if resample else None
        if at is not None and steps is not None:
            needed = int(np.searchsorted(at, (steps - 1) * dt * (1 - 1e-9))) + 1
        if contents.break_off is not None and (needed is None or rows < needed):
            raise contents.break_off
        needed = min(needed or rows, rows)
        rows = min([rows, *(_rows_of_numbers(column, needed) for column in signals)])
        for doubt in contents.doubts:
            if doubt.row < needed and not (times and doubt.shows_in_time and not resample):
                warnings.warn(doubt.message, stacklevel=2)
        if contents.is_normalised and "scale" not in choices.model_fields_set:
            advice = "beside `file`, give its peak value before that as `scale`"
            warnings.warn(f"{path}: its header says that it is normalised; {advice}", stacklevel=2)

        signal = np.column_stack([column.values[:rows] for column in signals])
        if at is not None:
            rows = min([rows, *(_rows_of_numbers(column, needed) for column in times)])
            return resampled(prepare(signal[:rows], at[:rows], needed), at[:rows], dt, steps, path)
        rows = _rows_at_dt(rows, times, stated, dt, needed, path)
        if is_impulse:
            starts = [each.seconds for each in contents.start_times if without([each.name], choices.ignore)]
            _warn_unless_from_zero([*(column.values[0] for column in times), *starts], dt, path)
        return prepare(signal[:rows], dt * np.arange(rows), needed)


def _warn_unless_from_zero(starts: list[float], dt: float, path: Path) -> None:
    for start in [each for each in starts if abs(each) > dt / 2][:1]:
        problem = f"its time starts at {start:g} s, but its first row is taken as the response at 0"
        fix = f"remove its first {count(round(-start / dt), 'sample')}" if start < 0 else "make it start at 0"
        warnings.warn(f"{path}: {problem}; {fix}, and give any `delay` apart", stacklevel=2)


def _rows_at_dt(rows: int, times: list[Column], stated: list[Statement], dt: float, needed: int, path: Path) -> int:
    """Check all that the file says of its sample time, and return how many rows keep to dt."""
    for column in times:
        if (on_time := clocks.rows_on_time(column, dt, needed)) < len(column.values):
            rows = min(rows, on_time)
    try:
        clocks.check_statements(stated, dt)
    except InputError as error:
        if not times:
            raise
        warnings.warn(f"{path}: its time column agrees with dt, and is trusted. But {error}", stacklevel=2)
    return rows


def _refuse_a_spectrum(columns: Sequence[Column], ignore: list[str]) -> None:
    """A table with rising frequencies and no time is not a signal in time."""
    if any(clocks.is_named_as_time(column) for column in columns):
        return
    for column in columns:
        heading = next((label for label in column.labels[-2:] if names_frequency_axis(label)), None)
        if heading and without(_names(column), ignore) == _names(column) and clocks.rises(column):
            raise InputError(
                f"has a column of frequencies ({heading}), so it is not a signal in time. Give a spectrum as "
                "`spectrum: {file: …, kind: asd}` in `disturbance`, and a frequency response under `measured`. "
                f'If it is a signal, add `ignore: ["{heading}"]` beside `file`'
            )


def as_table(contents: Contents, wanted: str | None, channels: int) -> Contents:
    """Set the arrays among a file's variables side by side, and take its single values as settings."""
    arrays = {name: _as_array(value) for name, value in contents.variables.items()}
    tables = {name: each for name, each in arrays.items() if each.size > 1 and each.dtype.kind in "iufcmM"}
    chosen = "" if wanted is None else find(wanted, arrays)
    own = [name for name in tables if is_within(name, chosen)]
    if not own:
        raise InputError(f"holds no array of numbers{f' in {chosen}' if chosen else ''}; save the signal as one")
    others = [name for name in tables if name not in own]
    lengths = {max(tables[name].shape) for name in own}
    columns: list[Column] = []
    stated: list[Statement] = []
    starts: list[Start] = []
    for name, array in arrays.items():
        if not bears_on(name, chosen, others):
            continue
        is_its_time = name in tables and clocks.is_time_name(last_part(name)) and array.size in lengths
        if name in own or is_its_time:
            found = _titled(_columns(name, array, channels), contents.titles.get(name, []), name in contents.times)
            columns += [replace(each, aliases=contents.aliases.get(name, ())) for each in found]
        elif array.size == 1 and array.dtype.kind in "iuf":
            stated += filter(None, [from_variable(name, float(array.item()))])
            starts += filter(None, [start_from_variable(name, float(array.item()))])
        elif array.size == 1 and array.dtype.kind in "US":
            said = from_text(f"{last_part(name)}={array.astype(str).item()}")
            stated += [each._replace(owner=parent(name)) for each in said]
    times = dict.fromkeys(contents.times[name] for name in own if name in contents.times)
    for name in times:
        columns += [] if name in own else _columns(name, arrays[name], channels)
    columns = [replace(each, labels=["time"], is_added=True) if each.origin in times else each for each in columns]
    return replace(contents, columns=columns, sample_times=stated, start_times=starts)


def _titled(columns: list[Column], titles: list[str], has_times: bool) -> list[Column]:
    """Name the columns by their titles.

    A signal that comes with its times is not a time itself, even if it is called T_oil.
    """
    if has_times:
        columns = [replace(each, labels=[x for x in each.labels if not clocks.is_time_name(x)]) for each in columns]
    if len(titles) != len(columns):
        return columns
    return [replace(column, name=title) for column, title in zip(columns, titles, strict=True)]


def _as_array(value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:  # rows of unequal length
        return np.asarray(None)
    is_bytes = array.size == 1 and isinstance(array.item(), bytes)
    return np.asarray(array.item().decode(errors="replace")) if is_bytes else array


def _columns(name: str, array: Array, channels: int) -> list[Column]:
    if array.dtype.kind == "c":
        raise InputError("holds complex numbers; give real ones", name)
    labels, table = [last_part(name)], np.squeeze(array)
    if table.ndim > 2:
        raise InputError(f"has shape {array.shape}; give a row per sample and a column per output", name)
    if array.dtype.kind in "mM":
        return [Column(labels, (table - table[0]) / np.timedelta64(1, "s"), origin=name, is_clock=True)]
    table = table.astype(float, copy=False)
    if table.ndim == 1:
        return [Column(labels, table, origin=name)]
    # Time runs along the longer axis, unless there is already a column for each output.
    is_turned = len(table) < table.shape[1] and table.shape[1] != channels
    return [Column([], values, origin=name) for values in (table if is_turned else table.T)]


def _signals_and_times(
    columns: Sequence[Column], channels: int, dt: float, choices: Choices, path: Path
) -> tuple[list[Column], list[Column]]:
    chosen = [pick_column(columns, each, path) for each in choices.columns or ()]
    has_spare = len(columns) > channels
    times = clocks.time_columns(columns, dt, has_spare) if len(chosen) < len(columns) else []
    checked = [index for index in times if without(_names(columns[index]), choices.ignore) == _names(columns[index])]
    for index in set(checked) & set(chosen):
        heading = next(filter(None, columns[index].labels), None)
        advice = f". If it is a signal, add `ignore: [{heading}]` beside `file`" if heading else ""
        raise InputError(f"column {index + 1} is the time; choose among {column_listing(columns, times)}{advice}")
    unused = [i for i, each in enumerate(columns) if i in times or (len(columns) > 1 and clocks.is_aside(each))]
    signals = chosen or [index for index in range(len(columns)) if index not in unused]
    if len(signals) != channels:
        origins = list(dict.fromkeys(columns[index].origin for index in signals))
        by_name = f"`variable: {origins[0]}` or " if len(origins) > 1 else ""
        shown = column_listing(columns, [index for index in range(len(columns)) if index not in signals])
        raise InputError(
            f"has {count(len(signals), 'column')} of signal ({shown}) but needs {channels}, one per output; "
            f"export those, or choose with {by_name}`columns: [name or number, …]`{first_fault(columns)}"
        )
    for index in signals if len(columns) > 1 and not chosen else ():
        if clocks.rises_evenly(columns[index]):
            doubt = f"column {index + 1} rises evenly, like a time or a counter, but is used as a signal"
            warnings.warn(f"{path}: {doubt}; if that is right, list it in `columns`", stacklevel=2)
    # Where signals were logged at several rates, the other times are not those of these signals.
    own = [index for index in checked if len(columns[index].values) == len(columns[signals[0]].values)]
    return [columns[index] for index in signals], [columns[index] for index in own or checked]


def _names(column: Column) -> list[str]:
    return [*column.labels, *filter(None, [column.origin, column.name, *column.aliases])]


def _without_unit(name: str) -> str:
    """Return a heading in lower case, without its unit.

    A heading such as `Position [µm]` would need quotes in YAML. `x(2)` is an entry of a vector, and has no unit.
    """
    return re.sub(r"\s*(\[(?!\d+\])[^\]]*\]|\((?!\d+\))[^)]*\))$", "", name).casefold()


def column_listing(columns: Sequence[Column], leaving_out: Sequence[int] = ()) -> str:
    names = (" / ".join(filter(None, [each.origin, each.name] if each.origin else each.labels)) for each in columns)
    return listing(f"{index + 1} {name}".strip() for index, name in enumerate(names) if index not in leaving_out)


def first_fault(columns: Sequence[Column]) -> str:
    """Return a sentence to end a message with. A column with too many faults is left out, which upsets the count."""
    return next((f". Also, {column.fault}" for column in columns if any(column.labels) and column.fault), "")


def pick_column(columns: Sequence[Column], wanted: str | int, path: Path) -> int:
    """Find a column by its name, or by its position from 1."""
    named = [index for index, column in enumerate(columns) if str(wanted) in _names(column)]
    if not named:
        named = [i for i, column in enumerate(columns) if str(wanted).casefold() in map(str.casefold, _names(column))]
    if not named and isinstance(wanted, str):
        named = [i for i, column in enumerate(columns) if wanted.casefold() in map(_without_unit, _names(column))]
    found = named if isinstance(wanted, str) else [index for index in range(len(columns)) if index + 1 == wanted]
    if len(found) != 1:
        problem = f"has {len(found)} columns called {wanted!r}" if found else f"has no column {wanted!r}"
        raise InputError(f"{problem}; choose by name or number among {column_listing(columns)}")
    if isinstance(wanted, str):
        warn_of_shifted_names([columns[found[0]]], path)
    elif named and named != found:
        warnings.warn(
            f"{path}: {wanted} in `columns` is read as a position, the column headed "
            f'{" / ".join(columns[found[0]].labels)}. For the column headed {wanted}, write "{wanted}" in quotes',
            stacklevel=2,
        )
    elif any(each.is_added for each in columns[: found[0]]):
        taken = columns[found[0]]
        warnings.warn(
            f"{path}: {wanted} in `columns` is {taken.name or taken.origin}, since positions count the time as a "
            f"column ({column_listing(columns)}). Give its name instead",
            stacklevel=2,
        )
    return found[0]


def warn_of_shifted_names(columns: Sequence[Column], path: Path) -> None:
    if any(column.may_be_mislabelled for column in columns):
        warnings.warn(
            f"{path}: its heading does not have one name for each column, so the names may have shifted. They are "
            "counted from the left; give each column one, in quotes if it has spaces",
            stacklevel=2,
        )


def _rows_of_numbers(column: Column, needed: int) -> int:
    good = clocks.leading(np.isfinite(column.values))
    if good < needed:
        name = column.origin or " / ".join(column.labels) or "the signal"
        raise InputError(column.fault or f"{name} has NaN or infinity at sample {good + 1}; give finite numbers")
    return good
