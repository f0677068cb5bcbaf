"""National Instruments' TDMS, through npTDMS. A channel is the variable group.channel, scaled as the file says."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile
from nptdms.log import log_manager
from nptdms.scaling import get_scaling

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import Contents, Hints, Unreadable
from pipeline.formats.sample_times import SECONDS, from_variable, seconds_in

_TIME = re.compile(r"(time|zeit)( ?stamp)?\W*(\(\w+\)|\[\w+\])?", re.IGNORECASE)
_SCALE_TYPE = re.compile(r"NI_Scale\[\d+\]_Scale_Type")
_UNSET = np.datetime64("1904-01-02")  # LabVIEW's times count from the day before


def read(path: Path, hints: Hints) -> Contents:
    with path.open("rb") as stream, _complaints() as complaints:  # given a path, npTDMS would trust an index beside it
        file = TdmsFile.read(stream)
    if file.file_status.incomplete_final_segment:
        complaints.append("its last segment is incomplete")
    for complaint in complaints[:1]:
        warnings.warn(f"{path} may be damaged or cut short ({complaint}); what it holds is used", stacklevel=2)
    contents, starts = Contents(_rates("", file.properties)), _starts(file)
    for group in file.groups():
        stem, lengths = group.name.replace("/", "."), _common_lengths(file, group)
        contents.variables.update(_rates(f"{stem}.", group.properties))
        channels = {f"{stem}.{each.name.replace('/', '.')}": each for each in group.channels()}
        scaled = {}
        for name, channel in channels.items():
            with contents.part(name):
                scaled[name] = _scaled(channel, group, file)[: lengths[channel.path]]
        has_time = any(_is_time(channels[name]) for name in scaled)
        for name, values in scaled.items():
            with contents.part(name):
                _add(contents, name, channels[name], values, f"{stem}.wf_time", starts, has_time)
                contents.variables.update(_rates(f"{name}.", channels[name].properties))
                contents.variables.pop(f"{name}.wf_increment", None)  # that has given it its times
    return contents


def _common_lengths(file: Any, group: Any) -> dict[str, int]:
    """Return the number of samples to read from each channel.

    In a file that was cut short, channels that were to be equally long end where the shortest of them does.
    """
    statuses, planned = file.file_status.channel_statuses or {}, {}
    for channel in group.channels():
        status = statuses.get(channel.path)
        planned[channel.path] = len(channel) + (status.expected_length - status.read_length if status else 0)
    shortest: dict[int, int] = {}
    for channel in group.channels():
        shortest[planned[channel.path]] = min(len(channel), shortest.get(planned[channel.path], len(channel)))
    return {path: shortest[length] for path, length in planned.items()}


def _scaled(channel: Any, group: Any, file: Any) -> Array:
    """npTDMS passes over a scale that it does not know. It would use that of the level above, or give raw counts."""
    for properties in (channel.properties, group.properties, file.properties):
        kinds = [str(value) for key, value in properties.items() if _SCALE_TYPE.fullmatch(key)]
        if kinds and properties.get("NI_Scaling_Status") != "scaled" and properties.get("NI_Number_Of_Scales") != 0:
            with _complaints():
                if get_scaling(properties, {}, {}) is None:
                    raise InputError(f"cannot be scaled ({', '.join(kinds)} is not supported); save the scaled values")
            break
    return channel[:]


def _starts(file: Any) -> dict[str, float]:
    """Return the seconds from the file's earliest waveform to each one, by its path. Tasks need not start together."""
    stamps = {each.path: each.properties.get("wf_start_time") for group in file.groups() for each in group.channels()}
    known = {path: stamp for path, stamp in stamps.items() if isinstance(stamp, np.datetime64) and stamp > _UNSET}
    first = min(known.values(), default=None)
    return {path: (stamp - first) / np.timedelta64(1, "s") for path, stamp in known.items()}


def _add(
    contents: Contents, name: str, channel: Any, values: Array, clock: str, starts: dict[str, float], has_time: bool
) -> None:
    step, unit = channel.properties.get("wf_increment"), channel.properties.get("wf_xunit_string") or "s"
    if _is_time(channel):
        unit = channel.properties.get("unit_string") or "s"
        contents.variables[name if unit == "s" or values.dtype.kind == "M" else f"{name} ({unit})"] = values
    elif values.dtype.kind not in "biuf":
        contents.variables[name] = Unreadable("does not hold real numbers; choose another channel", may_be_wanted=False)
    elif not step or (step == 1 and has_time):  # LabVIEW writes a step of 1 where it knows none
        contents.variables[name], contents.titles[name] = values.astype(float), [channel.name]
    elif unit.lower() not in SECONDS:
        raise InputError(f"steps in {unit}, so it is not a signal in time; export it as a table")
    else:
        since_start = channel.properties.get("wf_start_offset", 0) + step * np.arange(len(values))
        contents.add_signal(
            name, values, [channel.name], clock, starts.get(channel.path, 0) + seconds_in(unit) * since_start
        )


def _is_time(channel: Any) -> bool:
    return channel.dtype.kind == "M" or _TIME.fullmatch(channel.name) is not None


def _rates(prefix: str, properties: dict[str, Any]) -> dict[str, Any]:
    return {prefix + key: np.asarray(value) for key, value in properties.items() if from_variable(key, 1)}


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect what npTDMS would print."""
    found: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        found.append(record.getMessage())
        return False

    log_manager.console_handler.addFilter(keep)
    try:
        yield found
    finally:
        log_manager.console_handler.removeFilter(keep)
