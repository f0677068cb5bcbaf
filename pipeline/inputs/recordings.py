"""Recorded disturbances: find the signal in a file, and check its time column against dt."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from afdr_core import InputError
from afdr_core.checks import Array, real_array
from pipeline.inputs.array_files import DATA_LIMIT, check_unpacked, read_arrays
from pipeline.inputs.delimited import Column, read_table
from pipeline.inputs.text import inside, read_bytes

_TIME = re.compile(r"(t|tout|time|timestamp|zeit|temps|tiempo|seconds?|secs?)(?![a-z0-9])", re.I)
_COUNTER = re.compile(r"(|#|k|n|no\.?|index|samples?|sequence|step|row|unnamed: 0|__index_level_0__)", re.I)
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}


def read_recording(
    path: Path, channels: int, dt: float, wanted: Sequence[str | int] | None = None, decimal: str | None = None
) -> Array:
    """Return the signal, with shape (samples, channels). `wanted` picks columns by name, or by number from 1."""
    with inside(path):
        suffix, blank_line = path.suffix.lower(), None
        if suffix in (".xls", ".xlsx", ".ods"):
            raise InputError("is a workbook; save the sheet as CSV")
        if suffix in (".parquet", ".pq"):
            columns = _parquet(path)
        elif suffix in (".npy", ".npz", ".mat"):
            columns = _arrays(path, dt)
        else:
            columns, blank_line = read_table(path, decimal, single_column=channels == 1)
        chosen = [_pick(columns, each) for each in wanted or ()]
        clocks = _time_columns(columns, dt, len(columns) > channels) if len(chosen) < len(columns) else []
        for index in clocks:
            if index in chosen:
                raise InputError(f"column {index + 1} is the time; choose among {_listing(columns, clocks)}")
            _check_times(columns[index], dt)
        if blank_line and not clocks:
            message = f"{path}:{blank_line}: a blank line was skipped; if it stands for a missing sample, fill it in"
            warnings.warn(message, stacklevel=2)
        unused = [i for i, each in enumerate(columns) if i in clocks or (len(columns) > 1 and _is_aside(each))]
        signals = [columns[i] for i in chosen or range(len(columns)) if chosen or i not in unused]
        if len(signals) != channels:
            faults = [f". Also, {column.fault}" for column in columns if any(column.labels) and column.fault]
            raise InputError(
                f"has {len(signals)} column(s) of signal ({_listing(columns, unused)}) and the loop has {channels} "
                "output(s); export one column per output, or choose with `columns: [name or number, …]`"
                + "".join(faults[:1])
            )
        if len({len(column.values) for column in signals}) > 1:
            raise InputError("holds signals of different lengths; cut them to one length")
        return np.column_stack([_numbers(column) for column in signals])


def _parquet(path: Path) -> list[Column]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    raw = read_bytes(path, DATA_LIMIT)
    try:
        file = pq.ParquetFile(io.BytesIO(raw))
        check_unpacked(8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"is not a readable Parquet file ({error}); save it again") from None
    columns = []
    for name, data in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_timestamp(data.type) or pa.types.is_duration(data.type):
            times = data.to_numpy()
            columns.append(Column(["time"], (times - times[:1]) / np.timedelta64(1, "s")))
        elif pa.types.is_floating(data.type) or pa.types.is_integer(data.type):
            columns.append(Column([name], data.to_numpy().astype(float)))
    return columns


def _arrays(path: Path, dt: float) -> list[Column]:
    columns = []
    for name, array in read_arrays(path).items():
        for label, data in {n: array[n] for n in array.dtype.names}.items() if array.dtype.names else [(name, array)]:
            if data.dtype.kind == "c":
                raise InputError("holds complex numbers; give real ones", label)
            if data.dtype.kind not in "iuf" or data.size == 0:
                continue
            if data.size == 1:
                _check_stated_rate(label, float(data.item()), dt)
                continue
            table = np.squeeze(data).astype(float)
            if table.ndim > 2:
                raise InputError(f"has shape {data.shape}; give a row per sample and a column per output", label)
            table = table.reshape(len(table), -1)
            table = table.T if len(table) < table.shape[1] else table  # time runs along the longer axis
            named = table.shape[1] == 1 and (path.suffix.lower() != ".npy" or array.dtype.names)
            columns += [Column([label] if named else [], values) for values in table.T]
    return columns


def _check_stated_rate(name: str, value: float, dt: float) -> None:
    expected = {"dt": dt, "ts": dt, "fs": 1 / dt}.get(name.lower())
    if expected is not None and not np.isclose(value, expected, rtol=1e-5, atol=0):
        raise InputError(f"is {value:g}, but the study's dt makes it {expected:g}; resample, or change dt", name)


def _listing(columns: list[Column], without: Sequence[int] = ()) -> str:
    names = [f"{i + 1} {' / '.join(filter(None, c.labels))}".strip() for i, c in enumerate(columns) if i not in without]
    return ", ".join(names[:20]) or "none"


def _pick(columns: list[Column], wanted: str | int) -> int:
    found = [i for i, column in enumerate(columns) if wanted == i + 1 or wanted in column.labels]
    if len(found) != 1:
        raise InputError(f"has {len(found)} columns that match {wanted!r}; its columns are {_listing(columns)}")
    return found[0]


def _time_columns(columns: list[Column], dt: float, has_spare: bool) -> list[int]:
    """Find the time by its name or, failing that, as the first column of numbers if it does nothing but rise."""
    if named := [i for i, column in enumerate(columns) if any(_TIME.match(label) for label in column.labels)]:
        return named
    for index, column in enumerate(columns):
        if not _is_aside(column):
            steps = np.diff(column.values)
            is_time = (steps > 0).all() if has_spare else len(columns) > 1 and np.allclose(steps, dt, 1e-3, 0)
            return [index] if is_time and len(steps) else []
    return []


def _is_aside(column: Column) -> bool:
    """Tell a row counter, or a column of text or an instrument's settings, from a signal."""
    is_counter = any(map(_COUNTER.fullmatch, column.labels[-1:])) and (np.diff(column.values) == 1).all()
    return bool(is_counter or (column.fault and np.isnan(column.values).mean() > 0.5))


def _check_times(column: Column, dt: float) -> None:
    if np.isnan(column.values).all():
        raise InputError("has clock times or text in its time column; give seconds, or remove the column")
    words = re.findall(r"[a-zµμ]+", " ".join(column.labels).lower())
    times = _numbers(column) * next((_SECONDS[word] for word in words if word in _SECONDS), 1.0)
    # Printed times are rounded, so each may be off by a fraction of a step, but the error may not build up.
    late = np.flatnonzero(np.abs(times - times[:1] - dt * np.arange(len(times))) > 0.25 * dt)
    if len(late):
        k, mean_step = late[0], (times[-1] - times[0]) / (len(times) - 1)
        raise InputError(
            f"its time column steps by {mean_step:.9g} s on average, and sample {k + 1} is at {times[k]:.9g} s where "
            f"dt = {dt:.9g} s puts it at {times[0] + k * dt:.9g} s; resample the recording, change dt, "
            "or name the column's unit, as in `time (ms)`"
        )


def _numbers(column: Column) -> Array:
    if column.fault:
        raise InputError(column.fault)
    return real_array(column.values, *column.labels[-1:])
