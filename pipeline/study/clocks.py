"""Find the time among a recording's columns, and check all that a file says about its sample time against dt."""

import itertools
import math
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import Column
from pipeline.formats.sample_times import SECONDS, Statement, from_variable
from pipeline.study.variables import without

_TIME = re.compile(
    r"(t|tout|time|timestamp|elapsed|zeit|temps|tiempo|tempo|seconds?|secs?)(?![a-z0-9])|(?-i:[Tt]ime|[Ee]lapsed)[A-Z]",
    re.I,
)
_COUNTER = re.compile(r"(|#|k|n|no\.?|index|samples?|sequence|step|row|unnamed: 0|__index_level_0__)", re.I)
_CLOCK_ERROR = 1e-3  # by which a recorder's rate may differ from dt
_RATE_ERROR = 0.05  # by which two accounts of a rate may differ, where rows are lost or times are coarse
_RESAMPLE = "change dt, or resample it (for a disturbance, add `resample: true`)"


def heeded(statements: Iterable[Statement], ignore: Collection[str]) -> list[Statement]:
    return [each for each in statements if without([each.name], ignore)]


def check_statements(statements: Iterable[Statement], dt: float) -> None:
    """Refuse a file that states another sample time."""
    for stated in statements:
        if not stated.agrees_with(dt):
            raise InputError(
                f"is {stated.text}, a sample time of {stated.seconds[0]:.9g} s, but the study's dt is {dt:.9g} s; "
                f"{_RESAMPLE}. If it means something else, add `ignore: [{stated.name}]` beside `file`",
                stated.name,
            )


def stated_in(column: Column) -> Statement | None:
    """Return what a column such as `fs` says, if it holds one value."""
    for label in column.labels:
        if from_variable(label, 1) and len(values := np.unique(column.values[np.isfinite(column.values)])) == 1:
            return from_variable(label, float(values[0]))
    return None


def is_aside(column: Column) -> bool:
    """Tell a row counter, or a column of text or an instrument's settings, from a signal."""
    is_counter = any(map(_COUNTER.fullmatch, column.labels[-1:])) and (_steps(column) == 1).all()
    return bool(is_counter or (column.fault and np.isnan(column.values).mean() > 0.5) or stated_in(column))


def time_columns(columns: Sequence[Column], dt: float, has_spare: bool) -> list[int]:
    """Find the time by its name or, failing that, as the first column of numbers.

    That column must rise. If the table has no column to spare for a time, it must also step by dt.
    """
    if named := [index for index, column in enumerate(columns) if is_named_as_time(column)]:
        return named
    for index, column in enumerate(columns):
        if not is_aside(column):
            steps = _steps(column)
            ticks_with_dt = any(np.allclose(steps * unit, dt, rtol=1e-3, atol=0) for unit in (1, 1e-3, 1e-6, 1e-9))
            is_time = (steps > 0).all() if has_spare else len(columns) > 1 and ticks_with_dt
            return [index] if is_time and len(steps) else []
    return []


def rows_in_one_turn(angle: Column) -> int:
    """Check the angles of a map, in degrees, radians or turns. A last row at a whole turn does not count."""
    for turn, rows in itertools.product((360, math.tau, 1), (len(angle.values), len(angle.values) - 1)):
        if np.allclose(angle.values * rows / turn, np.arange(len(angle.values)), rtol=0, atol=0.1):
            return rows
    raise InputError(
        f"has angles from {angle.values[0]:g} to {angle.values[-1]:g}, which are not even steps from 0 over one turn; "
        "give those, in degrees, radians or turns, or remove that column"
    )


def rises(column: Column) -> bool:
    steps = _steps(column)
    return len(steps) > 3 and bool((steps > 0).all())


def rises_evenly(column: Column) -> bool:
    steps = _steps(column)
    return len(steps) > 3 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)


def is_named_as_time(column: Column) -> bool:
    if column.is_clock or any(_TIME.match(label) for label in column.labels):
        return True
    return _unit(column) is not None and rises_evenly(column)


def _steps(column: Column) -> np.ndarray:
    """Return the steps of the first rows, up to any that is not a number. The last line may have been cut short."""
    values = column.values[: min(10_000, max(len(column.values) - 1, 3))]
    return np.diff(values[: leading(np.isfinite(values))])


def _unit(column: Column) -> float | None:
    words = re.findall(r"[a-zµμ]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(column.labels)).lower())
    units = [SECONDS[word] for word in words if word in SECONDS]
    return next((unit for unit in units if unit != 1), 1.0) if units else None


def in_seconds(column: Column, time_unit: str | None) -> Column:
    """Convert a time column. The result is marked as a clock if its unit was known, and not assumed."""
    if np.isnan(column.values).all():
        raise InputError("has dates or text in its time column; give seconds, or remove the column")
    own = 1.0 if column.is_clock else _unit(column)
    if own and time_unit and own != SECONDS[time_unit]:
        raise InputError(f"gives its time in units of {own:g} s, but time_unit is {time_unit}; remove that key")
    unit = SECONDS[time_unit] if time_unit else own
    values = np.where(np.isfinite(column.values), column.values * (unit or 1), np.nan)
    return replace(column, values=values, is_clock=unit is not None)


def times_of(rows: int, times: Sequence[Column], statements: Sequence[Statement], dt: float, path: Path) -> Array:
    """Return the seconds from the first sample, at whatever rate, from a time column or else from what is stated."""
    if times:
        column, *others = sorted(times, key=lambda each: each.is_added)  # only a logged time can show a gap
        _check_unit(column, dt)
        _warn_of_other_times(column, others, statements, path)
        return column.values[:rows] - column.values[0]
    if not statements:
        raise InputError("does not say its sample time, so it cannot be resampled; add a time column")
    step = min(statements, key=lambda each: each.tolerance).seconds[0]
    if not all(each._replace(seconds=(one,)).agrees_with(step) for each in statements for one in each.seconds):
        said = ", ".join(f"{each.name} = {each.text}" for each in statements)
        raise InputError(f"does not state one sample time ({said}); add a time column, or `ignore` all but one")
    return step * np.arange(rows)


def _check_unit(column: Column, dt: float) -> None:
    """Nothing checks a time that is resampled by, so seconds are assumed only where nothing speaks against them."""
    if column.is_clock:
        return
    fix = "say which unit it is in, with `time_unit: s`, or ms, us or ns"
    if unit := re.search(r"(?i)[(\[](?!rel|abs|elapsed|[kni][)\]])([^\W\d][^()\[\]]*)[)\]]", " ".join(column.labels)):
        raise InputError(f"has its time in {unit[1]}, which afdr does not know; convert it to seconds, or {fix}")
    if (step := _steps(column).mean()) > 20 * dt:
        raise InputError(
            f"its time column steps by {step:.6g}, which is {step / dt:.6g} times dt if it is in seconds; {fix}"
        )


def _warn_of_other_times(used: Column, others: Sequence[Column], statements: Sequence[Statement], path: Path) -> None:
    """Compare the mean step of the time column that is used with all else that the file says about it."""

    def mean_step(column: Column) -> float:
        finite = column.values[: leading(np.isfinite(column.values))]
        return float(np.diff(finite).mean()) if len(finite) > 1 else math.nan

    step = mean_step(used)
    said = {each.name: each.seconds for each in statements}
    said |= {each.origin or " ".join(each.labels): (mean_step(each),) for each in others if each.is_clock}
    for name, steps in said.items():
        if all(abs(each - step) > _RATE_ERROR * step for each in steps):
            problem = (
                f"its time column steps by {step:.6g} s on average, and is trusted, but {name} gives {steps[0]:.6g} s"
            )
            warnings.warn(f"{path}: {problem}; if that is as it should be, add `ignore: [{name}]`", stacklevel=2)


def rows_on_time(column: Column, dt: float, needed: int) -> int:
    """Check times in seconds, and return how many keep to dt. A gap after the `needed` rows ends the recording."""
    times = column.values
    unbroken = leading(np.abs(np.diff(times) - dt) <= 0.5 * dt)
    own_step = (times[unbroken] - times[0]) / max(unbroken, 1)
    # Printed times are rounded, so each may be off by a fraction of a step, but the error may not build up.
    k = max(
        leading(np.abs(times - times[:1] - step * np.arange(len(times))) <= 0.25 * dt)
        for step in (dt, own_step if abs(own_step - dt) <= _CLOCK_ERROR * dt else dt)
    )
    if k == len(times):
        return k
    if k >= needed and not abs(times[k] - times[k - 1] - dt) <= 0.25 * dt:
        return k
    if np.isnan(times[k]):
        raise InputError(column.fault or f"has no time for sample {k + 1}; fill it in")
    raise InputError(
        f"its time column steps by {np.nanmedian(np.diff(times)):.9g} s, and sample {k + 1} is at {times[k]:.9g} s "
        f"where dt = {dt:.9g} s puts it at {times[0] + k * dt:.9g} s; {_RESAMPLE}"
        + ("" if column.is_clock else ". If the column is not in seconds, add `time_unit: ms`, or us or ns")
    )


def leading(marks: np.ndarray) -> int:
    """Count the marks that are true, up to the first that is not."""
    return int(np.argmin(np.append(marks, False)))


def is_time_name(name: str) -> bool:
    return bool(_TIME.match(name))
