"""ASAM's MDF, versions 2 to 4, through asammdf. A channel is the variable group.channel, in its physical unit."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from asammdf import MDF

from afdr_core import InputError
from pipeline.formats.contents import Contents, Hints, Unreadable, check_unpacked

_TIME = 1  # the format's code for a master channel that is neither an angle, a distance nor an index
_FORMULA = "is scaled by a formula, which afdr does not evaluate; export its physical values"


def read(path: Path, hints: Hints) -> Contents:
    contents = Contents()
    with MDF(path, process_bus_logging=False) as file:
        is_named = hints.names and all(name in file.channels_db for name in hints.names)  # a log can have thousands
        wanted = {
            number: [
                index
                for index, channel in enumerate(group.channels)
                if index != file.masters_db.get(number) and (channel.name in hints.names or not is_named)
            ]
            for number, group in enumerate(file.groups)
        }
        check_unpacked(sum(8 * len(wanted[number]) * _samples(file, number) for number in wanted))
        formulas = _without_formulas(file)
        for number, indices in wanted.items():
            group, master = file.groups[number], file.masters_db.get(number)
            stem = (getattr(group.channel_group, "acq_name", "") or f"group{number + 1}").replace("/", ".")
            signals = _in_one_pass(file, number, indices)
            for index in indices:
                title = group.channels[index].name
                with contents.part(name := contents.unused(f"{stem}.{title.replace('/', '.')}")):
                    if {(number, index), (number, master)} & formulas:
                        raise InputError(_FORMULA)
                    if master is None or getattr(group.channels[master], "sync_type", _TIME) != _TIME:
                        raise InputError("was not recorded against time; export it with a time channel")
                    signal = signals.pop(index) if index in signals else _alone(file, number, index)
                    _add(contents, name, signal, title, f"{stem}.timestamps")
    return contents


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


def _add(contents: Contents, name: str, signal: Any, title: str, clock: str) -> None:
    values = signal.samples
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        problem = "does not hold one number per sample; choose another channel"
        contents.variables[name] = Unreadable(problem, may_be_wanted=False)
        return
    if signal.invalidation_bits is not None:  # so that a sample that is marked as invalid is refused, and not dropped
        values = np.where(signal.invalidation_bits, np.nan, values)
    contents.add_signal(name, values, [title], clock, signal.timestamps)
