"""Read the file that a section of a study names, and warn of the keys beside `file` that it has no use for."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from afdr_core import InputError
from pipeline.formats.contents import Contents, Hints, Unreadable
from pipeline.formats.kinds import read_data
from pipeline.formats.sample_times import from_variable
from pipeline.study.clocks import is_time_name
from pipeline.study.validation import Section, warn_of_no_effect
from pipeline.study.variables import bears_on, find, is_within, last_part, parent, without
from pipeline.support.display import listing

# ---- The parts that a study means ----


def check_unreadable(contents: Contents, names: Sequence[str], ignore: Collection[str], path: Path) -> None:
    """Refuse a part that could not be read, if the study `names` it or there is no other. Warn if it may be missed."""
    unread = {name: value for name, value in contents.variables.items() if isinstance(value, Unreadable)}
    if not unread:
        return
    arrays = [name for name, value in contents.variables.items() if _is_array(value)]
    for wanted in names or [""]:
        own = [name for name in unread if _answers_to(contents, name, wanted)]
        if own and not any(_answers_to(contents, name, wanted) for name in arrays):
            name = max(own, key=lambda each: unread[each].may_be_wanted)
            raise InputError(f"{name} {unread[name].problem}")

    def may_be_missed(name: str) -> bool:
        is_timing = is_time_name(last_part(name)) or from_variable(name, 1) is not None
        return is_timing or all(_answers_to(contents, name, wanted) for wanted in names)

    warn_of_left_out({name: unread[name] for name in without(unread, ignore) if may_be_missed(name)}, path)


def warn_of_left_out(variables: Mapping[str, Any], path: Path) -> None:
    """Name the variables that could not be read, since one of them may be the one that was meant."""
    if names := [name for name, value in variables.items() if isinstance(value, Unreadable) and value.may_be_wanted]:
        others = f". Also left out: {listing(names[1:], most=5)}" if names[1:] else ""
        warnings.warn(f"{path}: {names[0]} is left out, since it {variables[names[0]].problem}{others}", stacklevel=2)


def preferred(contents: Contents, names: list[str]) -> list[str]:
    """Pass over the fallbacks among `names`, if that leaves just one."""
    if len(plain := [name for name in names if not _is_fallback(contents, name)]) != 1 or len(names) == 1:
        return names
    warnings.warn(f"{plain[0]} is used, of {listing(names)}; choose with `variable:` beside `file`", stacklevel=2)
    return plain


def _is_fallback(contents: Contents, name: str) -> bool:
    return any(is_within(name, each) for each in contents.fallbacks)


def recorded_part(contents: Contents, variable: str | None, columns: Sequence[int | str] | None) -> Contents:
    """Leave out what cannot be the recording. Signals that have their own times need no other array."""
    group = "" if variable is None else find(variable, contents.variables)
    arrays = [name for name, value in contents.variables.items() if is_within(name, group) and _is_array(value)]
    plain = [name for name in arrays if not _is_fallback(contents, name)]
    timed = [name for name in arrays if name in contents.times]
    if arrays and not plain and not timed:
        held = listing(dict.fromkeys(parent(name) or name for name in arrays))
        raise InputError(f"holds no signal in time, but only models, responses or spectra ({held}); give a time record")
    titles, names = contents.titles, [each for each in columns or () if isinstance(each, str)]
    by_name = {wanted: _called(contents, wanted, plain, timed) for wanted in names}
    if is_named := bool(names) and len(names) == len(columns or ()) and all(by_name.values()):
        picked = list(dict.fromkeys(name for found in by_name.values() for name in found))
        titles = {name: titles[name] for name in picked if name in titles}
        titles |= {found[0]: [wanted] for wanted, found in by_name.items() if len(titles.get(found[0], ())) == 1}
        _check_times(contents, [name for name in picked if name in contents.times])
    else:  # an iddata stands for its outputs, unless more is asked of it
        outputs = [name for name in timed if columns or last_part(name) != "InputData"]
        picked = plain or outputs or timed
    kept = {*picked, *(contents.times[name] for name in picked if name in contents.times)}
    is_complete = kept and kept <= {*contents.times, *contents.times.values()} and kept & contents.times.keys()
    rest = [name for name in contents.variables if name not in kept and not _is_fallback(contents, name)]
    if is_complete and (is_named or not columns):  # a position counts all the columns
        others = {name for name in rest if _is_array(contents.variables[name])} - _times_beside(contents, picked)
        rest = [name for name in rest if name not in others and any(bears_on(name, x, others) for x in picked)]
    kept.update(rest)
    variables = {name: value for name, value in contents.variables.items() if name in kept}
    return replace(contents, variables=variables, titles=titles)


def _is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > 1 and value.dtype.kind in "iufcmM"
    return isinstance(value, list)


def _answers_to(contents: Contents, name: str, wanted: str) -> bool:
    """Tell whether `wanted` is a title of the variable, or a run of the parts of its path."""
    dotted = wanted.strip().strip("/").replace("/", ".")
    tails = (name.split(".", index)[-1] for index in range(name.count(".") + 1))
    return wanted in _titles(contents, name) or any(is_within(tail, dotted) for tail in tails)


def _titles(contents: Contents, name: str) -> list[str]:
    return [*contents.titles.get(name, ()), *contents.aliases.get(name, ())]


def _called(contents: Contents, wanted: str, plain: list[str], timed: list[str]) -> list[str]:
    """Find a column by its full path, or else by any name of its own, or else by the object that holds it."""
    arrays = dict.fromkeys(plain + timed)
    found = [wanted] if wanted in plain else []
    found = found or [
        name for name in arrays if wanted in _titles(contents, name) or (name in plain and wanted == last_part(name))
    ]
    found = found or [name for name in timed if _answers_to(contents, name, wanted)]
    if len(found) > 1 and all(name in timed for name in found):
        advice = f"write a full name, such as {found[0]!r}"
        if len({*map(parent, found)}) == len(found):
            advice = f"choose with `variable: {parent(found[0]) or found[0]}`, or write a full name"
        raise InputError(f"has {len(found)} signals called {wanted!r} ({listing(found)}); {advice}")
    return found


def _times_beside(contents: Contents, signals: list[str]) -> set[str]:
    """Return the arrays of times that lie beside these signals, and belong to no other. They are checked too."""
    taken = {*contents.times, *contents.times.values()}
    places = {(parent(name), len(contents.variables[name])) for name in signals}
    return {
        name
        for name, value in contents.variables.items()
        if name not in taken and is_time_name(last_part(name)) and _is_array(value)
        if (parent(name), len(value)) in places
    }


def _check_times(contents: Contents, signals: list[str]) -> None:
    """Samples that stand in one row must have been taken together, to a quarter of a step."""
    times = [np.ravel(contents.variables[contents.times[name]]) for name in signals]
    for name, own in zip(signals[1:], times[1:], strict=True):
        if len(own) != len(times[0]) or np.abs(own - times[0]).max() > np.ptp(own) / (4 * len(own)):
            raise InputError(
                f"{signals[0]} and {name} were not sampled at the same times; export them on one time base"
            )


# ---- Reading the file ----


class TableChoices(Section):
    """The keys that may stand beside any `file` that could hold a table."""

    variable: str | None = None
    columns: list[int | str] | None = None
    decimal: Literal[".", ","] | None = None
    heading: bool | None = None


def read_file(
    path: Path, given: TableChoices, channels: int, for_tables: Collection[str] = (), wants_spectrum: bool = False
) -> Contents:
    """Read a table or named arrays. The keys `for_tables` are of no use to the caller unless it gets a table."""
    columns = [each for each in given.columns or () if isinstance(each, str)]
    names = [*filter(None, [given.variable]), *columns, *getattr(given, "variables", {}).values()]
    hints = Hints(
        channels=channels,
        decimal=given.decimal,
        heading=given.heading,
        sheet=given.variable,
        columns_are_chosen=bool(given.columns),
        wants_spectrum=wants_spectrum,
        names=tuple(names) if len(columns) == len(given.columns or ()) else (),  # a position counts all the columns
    )
    contents = read_data(path, hints)
    check_unreadable(contents, names, getattr(given, "ignore", ()), path)

    def warn(keys: Collection[str], reason: str) -> None:
        warn_of_no_effect(sorted(given.model_fields_set.intersection(keys)), reason, path)

    if not contents.is_text:
        warn(["decimal", "heading"], "the file is not a table of text")
    if contents.columns:
        warn(
            ["variables"] if contents.has_sheets else ["variable", "variables"],
            "the file is a table, whose signals are chosen with `columns`",
        )
    else:
        warn(for_tables, "the file holds arrays, and not a table")
    return contents


def require_every_row(contents: Contents) -> None:
    """Raise or warn of a fault in any row.

    A recording may have faults after the rows that a run needs, but a table over frequency is used whole.
    """
    if contents.break_off is not None:
        raise contents.break_off
    for doubt in contents.doubts:
        warnings.warn(doubt.message, stacklevel=2)


def warn_of_idle_ignore(ignore: Iterable[str], names: list[str], path: Path) -> None:
    """Point out the entries of `ignore` that are none of a file's `names`."""
    idle = [f"ignore: [{entry}]" for entry in ignore if without(names, [entry]) == names]
    warn_of_no_effect(idle, "the file has no such name", path)
