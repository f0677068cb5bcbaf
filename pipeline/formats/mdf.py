"""ASAM's MDF, versions 2 to 4, through asammdf. A channel is the variable group.channel, in its physical unit."""

import itertools
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from asammdf import MDF

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import Contents, Hints, Unreadable, check_unpacked, numbered
from pipeline.formats.sample_times import SECONDS

_TIME = 1  # the format's code for a master channel that is neither an angle, a distance nor an index
_ALL_INVALID = 1  # among a channel's flags. asammdf heeds it only in a group that has invalidation bits
_FORMULA = "is scaled by a formula, which afdr does not evaluate; export its physical values"


def read(path: Path, hints: Hints) -> Contents:
    contents = Contents()
    with MDF(path, process_bus_logging=False) as file:
        names = _names(file)
        is_named = hints.names and all(name in file.channels_db for name in hints.names)  # a log can have thousands
        wanted = [place for place in names if not is_named or {*hints.names} & {*names[place]}]
        check_unpacked(sum(8 * _samples(file, number) for number, _ in wanted))
        formulas = _without_formulas(file)
        paths = numbered([f"{_stem(file, place[0])}.{names[place][0].replace('/', '.')}" for place in wanted])
        variables = dict(zip(wanted, paths, strict=True))
        for number, places in itertools.groupby(wanted, key=lambda place: place[0]):
            channels, master = file.groups[number].channels, file.masters_db.get(number)
            signals = _in_one_pass(file, number, indices := [index for _, index in places])
            for index in indices:
                title, *aliases = names[number, index]
                name = variables[number, index]
                contents.titles[name], contents.aliases[name] = [title], aliases
                with contents.part(name):
                    if {(number, index), (number, master)} & formulas:
                        raise InputError(_FORMULA)
                    if master is None or getattr(channels[master], "sync_type", _TIME) != _TIME:
                        raise InputError("was not recorded against time; export it with a time channel")
                    if file.version >= "4" and channels[index].flags & _ALL_INVALID:
                        raise InputError("is marked as invalid throughout; choose another channel")
                    signal = signals.pop(index) if index in signals else _alone(file, number, index)
                    # The standard puts it in seconds, whatever it is labelled, but not every writer does.
                    seconds = signal.timestamps * SECONDS.get((channels[master].unit or "").lower(), 1.0)
                    _add(contents, name, signal, title, f"{_stem(file, number)}.timestamps", seconds)
    return contents


def _names(file: Any) -> dict[tuple[int, int], list[str]]:
    """Return each channel's own name and then its others, such as a display name, by its group and its index."""
    names = {
        (number, index): [channel.name]
        for number, group in enumerate(file.groups)
        for index, channel in enumerate(group.channels)
        if index != file.masters_db.get(number)
    }
    for name, places in file.channels_db.items():
        for place in places:
            if place in names and name not in names[place]:
                names[place].append(name)
    return names


def _stem(file: Any, number: int) -> str:
    return (getattr(file.groups[number].channel_group, "acq_name", "") or f"group{number + 1}").replace("/", ".")


def _samples(file: Any, number: int) -> int:
    return int(file.groups[number].channel_group.cycles_nr)


def _alone(file: Any, number: int, index: int) -> Any:
    return file.get(group=number, index=index, ignore_invalidation_bits=True)


def _in_one_pass(file: Any, number: int, indices: list[int]) -> dict[int, Any]:
    """Return channels of one group, or none if it is damaged. To read one alone takes a pass over the whole group."""
    with suppress(Exception):
        # `select` trusts the stated number of samples, and would fill any that are missing with arbitrary values.
        if len(indices) > 2 and len(_alone(file, number, indices[0])) == _samples(file, number):
            signals = file.select([(None, number, index) for index in indices], copy_master=False)
            return dict(zip(indices, signals, strict=True))
    return {}


def _without_formulas(file: Any) -> set[tuple[int, int]]:
    """Take away the conversions that asammdf would evaluate as code, and return the places of their channels."""
    found = set()
    for number, group in enumerate(file.groups):
        for index, channel in enumerate(group.channels):
            if _has_formula(channel.conversion):
                channel.conversion = None
                found.add((number, index))
    return found


def _has_formula(conversion: Any) -> bool:
    inner = getattr(conversion, "referenced_blocks", None) or {}
    return bool(getattr(conversion, "formula", "")) or any(map(_has_formula, inner.values()))


def _add(contents: Contents, name: str, signal: Any, title: str, clock: str, seconds: Array) -> None:
    values = signal.samples
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        problem = "does not hold one number per sample; choose another channel"
        contents.variables[name] = Unreadable(problem, may_be_wanted=False)
        return
    if signal.invalidation_bits is not None:  # so that a sample that is marked as invalid is refused, and not dropped
        values = np.where(signal.invalidation_bits, np.nan, values)
    contents.add_signal(name, values, [title], clock, seconds)
