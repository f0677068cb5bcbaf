"""Find a model among a file's variables, with everything there that changes its dynamics."""

import re
import reprlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from afdr_core import InputError, System, as_system
from afdr_core.support.checks import Array, real_array
from afdr_core.trusted.state_space import series, side_by_side
from pipeline.formats.contents import Column, Contents, Hints, Unreadable
from pipeline.formats.kinds import read_data
from pipeline.formats.sample_times import SECONDS, Statement, from_text, from_variable
from pipeline.study import clocks
from pipeline.study.data_files import warn_of_idle_ignore, warn_of_left_out
from pipeline.study.response_headings import names_frequency
from pipeline.study.validation import File, Section, check_keys
from pipeline.study.variables import bears_on, find, find_one, is_within, last_part, parent, without
from pipeline.support.display import listing

# ---- Advice on a file that holds no model ----

_RECORDS = ", inputs: […], outputs: […]"
_LONGEST_FILTER = 100  # longer vectors, if they are of one length, are more likely records than coefficients


def advice_on_a_table(columns: Sequence[Column], file: str) -> str:
    if any(names_frequency(label) for column in columns for label in column.labels[-2:]) and len(columns) > 2:
        return f"holds a frequency response, and no model; {_to_fit(file)}"
    times = clocks.time_columns(columns, dt=1.0, has_spare=len(columns) > 1)
    signals = [each for index, each in enumerate(columns) if index not in times and not clocks.is_aside(each)]
    if len(signals) < 2:
        return f"holds a table. {_as_impulse('that', file)}"
    return (
        f"holds a table, and no model. If those are records of inputs and outputs, {_to_fit(file, _RECORDS)}. "
        + _as_impulse("one of them", file, ", columns: […]")
    )


def advice_on_variables(contents: Contents, group: str, file: str) -> str:
    held = {name: value for name, value in contents.variables.items() if is_within(name, group)}
    unread = [name for name, value in held.items() if isinstance(value, Unreadable)]
    for name in (name for name in unread if held[name].may_be_wanted):
        return f"{name} {held[name].problem}"
    chosen = f", variable: {group}" if group else ""
    sizes = {name: len(value) if isinstance(value, list) else np.size(value) for name, value in held.items()}
    vectors = [name for name in held if sizes[name] > 1]
    arrays = [name for name in vectors if isinstance(held[name], np.ndarray)]
    if any(last_part(name) == "response" for name in held) or any(
        held[name].dtype.kind == "c" and (sizes[name] > _LONGEST_FILTER or any(map(_is_frequency, contents.variables)))
        for name in arrays
    ):
        return f"holds a frequency response, and no model; {_to_fit(file, chosen)}"
    if unread and not vectors:
        return f"{unread[0]} {held[unread[0]].problem}"
    vectors = [name for name in vectors if name not in contents.times.values()]
    signals = [name for name in vectors if not clocks.is_time_name(last_part(name))]
    lengths = [max(held[name].shape) if name in arrays else sizes[name] for name in signals]
    is_table = len(signals) == 1 and sizes[signals[0]] > lengths[0]
    are_long = len(set(lengths)) == 1 and lengths[0] > _LONGEST_FILTER and (len(signals) > 1 or is_table)
    short = {last_part(name).lower(): name for name in vectors}
    num, den = (short.get(name, "…") for name in "ba")
    advice = (
        f"Say which is which, as in `variables: {{num: {num}, den: {den}}}` or `variables: {{A: …, B: …, C: …, D: …}}`"
        " beside `file`, with `powers: z^-1` for coefficients of 1/z"
    )
    if are_long or sum(len(contents.titles.get(name, ())) for name in signals) > 1:
        advice = f"If those are records of inputs and outputs, {_to_fit(file, chosen + _RECORDS)}"
    elif len(signals) == 1:
        advice = _as_impulse(signals[0], file, chosen)
    return f"holds {listing(held)}, but not A, B, C and D; num and den; or zeros, poles and gain. {advice}"


def _is_frequency(name: str) -> bool:
    return names_frequency(last_part(name))


def _to_fit(file: str, keys: str = "") -> str:
    return f"write `measured: [{{file: {file}{keys}}}]`, leave `plant` out, and run `afdr fit` for a model"


def _as_impulse(what: str, file: str, keys: str = "") -> str:
    return f"If {what} is an impulse response, write `impulse: {{file: {file}{keys}}}`"


# ---- Finding the model ----

_STATE_SPACE, _POLYNOMIALS, _ROOTS = ("A", "B", "C", "D"), ("num", "den"), ("zeros", "poles", "gain")
# The names under which each form is found. MATLAB's habits are [a,b,c,d] = ssdata(sys) and [z,p,k] = zpkdata(sys).
_SPELLINGS: dict[tuple[str, ...], list[tuple[str, ...]]] = {
    _STATE_SPACE: [_STATE_SPACE, ("a", "b", "c", "d")],
    _POLYNOMIALS: [_POLYNOMIALS, ("Numerator", "Denominator")],
    _ROOTS: [_ROOTS, ("z", "p", "k"), ("Z", "P", "K")],
}
DELAYS = ("InputDelay", "OutputDelay", "IODelay")
_NAMES = ("InputName", "OutputName")
_SETTINGS = ("E", "dt", "TimeUnit", "Variable", "powers", *DELAYS, *_NAMES)
_ROLES = {name.lower(): name for name in _SETTINGS} | {"ts": "dt", "iodelaymatrix": "IODelay"}
_TO_REAL = (
    "give a real model. If A is diagonal, with conjugate pairs side by side as from vector fitting, MATLAB converts it "
    "with [V, A] = cdf2rdf(eye(size(A)), A); B = real(V \\ B); C = real(C * V)"
)
_OTHER_DELAY = re.compile(r"delay|dead_?time|latency|totzeit|^td$", re.IGNORECASE)


class ModelFile(Section):
    file: File
    variable: str | None = None
    variables: dict[str, str] = Field(default_factory=dict)
    powers: Literal["z", "z^-1"] | None = None
    ignore: list[str] = Field(default_factory=list)


@dataclass
class Found:
    """A model from a file, with what the file says about it."""

    model: dict[str, Any]  # as it would be written in a study
    time_unit: float = 1.0  # in seconds; the model, its sample times and a continuous model's delays use it
    sample_times: list[Any] = field(default_factory=list)  # each a `dt` or `Ts`, which also says the time domain
    rates: list[Statement] = field(default_factory=list)
    delays: dict[str, Array] = field(default_factory=dict)
    names: dict[str, list[str]] = field(default_factory=dict)  # under InputName and OutputName
    doubt: str = ""  # to be shown if the model is discrete


def find_model(path: Path, given: ModelFile) -> Found:
    """Read the model that `given` points to."""
    contents = read_data(path, Hints(names=tuple(filter(None, [given.variable, *given.variables.values()]))))
    if contents.columns:
        raise InputError(advice_on_a_table(contents.columns, given.file))
    warn_of_idle_ignore(given.ignore, list(contents.variables), path)
    variables = {name: contents.variables[name] for name in without(contents.variables, given.ignore)}
    groups = {parent(name) for name in variables}
    candidates = [(group, names) for group in sorted(groups) for names in _models_in(group, variables)]
    check_keys(given.variables, [*_STATE_SPACE, *_POLYNOMIALS, *_ROOTS, *_SETTINGS])
    group = "" if given.variable is None else find(given.variable, variables, "variable")
    named = {role: _named(name, group, variables, role) for role, name in given.variables.items()}
    if named.keys() - set(_SETTINGS):
        roles, group = named, group or parent(next(iter(named.values())))
    else:
        group, roles = _only_one(candidates, contents, None if given.variable is None else group, given, path)
        roles = roles | named

    others = [each for each, _ in candidates if each != group]
    is_whole = group in contents.objects  # the rest of the workspace has no bearing on an object
    nearby = [name for name in variables if (parent(name) == group if is_whole else bears_on(name, group, others))]
    settings = {name: variables[name] for name in nearby if name not in roles.values()}
    for name in [*roles.values(), *(name for name in settings if _role(name) or _OTHER_DELAY.search(last_part(name)))]:
        if isinstance(variables[name], Unreadable):
            raise InputError(variables[name].problem, name)
    if given.variable is None and not given.variables:
        warn_of_left_out(variables, path)
    if group in contents.caveats:
        warnings.warn(f"{path}: {group} {contents.caveats[group]}", stacklevel=2)
    found = Found({role: _plain(variables[name], role) for role, name in roles.items() if role not in _SETTINGS})
    if "A" in found.model and "D" not in found.model and not given.variables:
        raise InputError("is missing; add it, as 0 if there is no feedthrough", "D")
    for own in roles.keys() & set(_SETTINGS):
        _apply(found, own, roles[own], variables[roles[own]])
    for name, value in settings.items():
        if (role := _role(name)) is None:
            _check_other(found, name, value)
            if parent(name) == group and last_part(name).lower() in ("gain", "zeros") and not given.variables:
                advice = f"if it belongs to the model, name all its parts in `variables`, or add `ignore: [{name}]`"
                warnings.warn(f"{path}: {name} is not used; {advice}", stacklevel=2)
        elif role not in roles and (role != "E" or _is_descriptor(found.model, name, value, path)):
            _apply(found, role, name, value)
    if given.powers is not None:
        found.model["powers"] = given.powers
    elif "num" in named and "powers" not in found.model and _lengths_differ(found.model):
        found.doubt = (
            f"{path}: {named['num']} and {named.get('den')} are read in descending powers of z. Beside `file`, "
            "say `powers: z` to confirm that, or `powers: z^-1` if they are a filter's coefficients"
        )
    return found


def _role(name: str) -> str | None:
    return _ROLES.get(last_part(name).lower().replace("_", ""))


def _named(name: str, group: str, variables: dict[str, Any], role: str) -> str:
    """Look in the chosen group first. A full name also serves, since that is what the messages suggest."""
    in_group = f"{group}.{name}" if group else name
    is_full_name = in_group not in variables and name in variables
    return name if is_full_name else find_one(in_group, variables, "variables", role)


def _lengths_differ(model: dict[str, Any]) -> bool:
    """Powers of z and of 1/z give different systems only if num and den differ in length."""
    num, den = model["num"], model.get("den")
    return isinstance(den, list) and len(den) != (len(num) if isinstance(num, list) else 1)


def _models_in(group: str, variables: dict[str, Any]) -> list[dict[str, str]]:
    """Return, for each model that is directly in `group`, the variable that holds each of its parts."""
    prefix, models = f"{group}." if group else "", []
    for form, spellings in _SPELLINGS.items():
        for spelling in spellings:
            names = {role: prefix + name for role, name in zip(form, spelling, strict=True)}
            names = {role: name for role, name in names.items() if name in variables}
            optional = {"D", "zeros"} if spelling is form else set()
            for other in ("z", "Z", "Zeros", "zero") if form is _ROOTS else ():
                if prefix + other in variables:
                    names.setdefault("zeros", prefix + other)
            if names.keys() >= set(form) - optional:
                models.append(names)
                break
    return models


def _only_one(
    candidates: list[tuple[str, dict[str, str]]], contents: Contents, group: str | None, given: ModelFile, path: Path
) -> tuple[str, dict[str, str]]:
    if group is not None:
        exact = [each for each in candidates if each[0] == group]
        candidates = exact or [each for each in candidates if is_within(each[0], group)]
    if not candidates:
        raise InputError(advice_on_variables(contents, group or "", given.file))
    if len(candidates) == 1:
        return candidates[0]
    choices = listing(
        f"`variable: {name}`"
        if name and [each for each, _ in candidates].count(name) == 1
        else f"`variables: {{{', '.join(f'{role}: {variable}' for role, variable in roles.items())}}}`"
        for name, roles in candidates
    )
    plain = [each for each in candidates if each[0] not in contents.objects]
    used = "its plain arrays are"
    if not plain and (plain := [each for each in candidates if each[0] not in contents.fallbacks]):
        used = f"{plain[0][0]} is"
    if len(plain) != 1:
        raise InputError(f"holds {len(candidates)} models; beside `file`, add one of {choices}")
    # A warning only, so that saving an object beside the arrays, or a pid beside an ss, does not break a study.
    warnings.warn(f"{path} holds several models, and {used} used; choose with {choices}", stacklevel=2)
    return plain[0]


def _is_descriptor(model: dict[str, Any], name: str, value: Any, path: Path) -> bool:
    """E is also a common name for an error, for Young's modulus, and for a disturbance's input matrix."""
    if "A" not in model or not _is_numeric(value) or not (size := np.size(value)):
        return False
    states_squared, advice = real_array(model["A"], "A").size, f"add `ignore: [{name}]` beside `file`"
    if size != states_squared:
        warnings.warn(
            f"{path}: {name} does not have the size of A, so it is not used; {advice} to confirm", stacklevel=2
        )
    elif size == 1 and "." not in name:
        doubt = f"{name} is applied as in E x' = A x + B u; if it is something else, {advice}"
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return size == states_squared


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "iuf"
    except ValueError:  # rows of unequal length, which are refused where they are used
        return True


def _apply(found: Found, role: str, name: str, value: Any) -> None:
    """Record in `found` the setting `role`, which the variable `name` holds. An empty one counts as not set."""
    if value is None or (len(value) if isinstance(value, list | str) else np.size(value)) == 0:
        return
    text = str(np.ravel(value)[0]).strip().lower() if role in ("TimeUnit", "Variable", "powers") else ""
    if role == "E":
        found.model["E"] = _plain(value, role)
    elif role == "dt":
        found.sample_times.append(_plain(value, role))
    elif role in _NAMES:
        found.names[role] = [_name(each) for each in np.ravel(np.asarray(value, dtype=object))]
    elif role in DELAYS:
        found.delays[role] = real_array(value, name)
    elif role == "TimeUnit":
        if text not in SECONDS:
            raise InputError(f"is {text!r}; convert the model to seconds (in MATLAB: chgTimeUnit)", name)
        found.time_unit = SECONDS[text]
    elif "num" in found.model and text in ("z^-1", "q^-1"):
        found.model["powers"] = "z^-1"
    elif "num" in found.model and role == "powers" and isinstance(value, str):
        found.model["powers"] = text  # so that a spelling such as 1/z is refused, and not read as z


def _name(value: Any) -> str:
    """Return the text of a name. A cell of MATLAB's holds it in an array, and HDF5 holds it as bytes."""
    parts = (each.decode(errors="replace") if isinstance(each, bytes) else each for each in np.ravel(value))
    return "".join(each for each in parts if isinstance(each, str)).strip()


def _check_other(found: Found, name: str, value: Any) -> None:
    """Take note of a sample rate, and refuse a delay whose place or unit is not known."""
    if _OTHER_DELAY.search(last_part(name)) and _is_set(value):
        if "internal" in name.lower():
            raise InputError("is a delay inside the model; in MATLAB, remove it with absorbDelay or pade", name)
        raise InputError(
            f"looks like a delay. Beside `file`, add `variables: {{InputDelay: {name}}}` to apply it (in seconds, "
            f"or in samples for a discrete model), or `ignore: [{name}]`",
            name,
        )
    if isinstance(value, str) and from_variable(name, 1):  # a rate that was saved as text, such as "1 kHz"
        found.rates += from_text(f"{last_part(name)}={value}")
    elif isinstance(value, float) or (isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "iuf"):
        found.rates += filter(None, [from_variable(name, float(np.ravel(value)[0]))])


def _is_set(value: Any) -> bool:
    """Text may hold a number, or be a note."""
    try:
        return value is not None and bool(np.asarray(value, dtype=float).any())
    except (TypeError, ValueError):
        return bool(re.search("[1-9]", str(value)))


def _plain(value: Any, role: str) -> Any:
    """Turn an array into what the same model would be in YAML. MATLAB makes every vector a matrix."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype == object:  # a cell array with a vector for each entry, as from tfdata or zpkdata
        return Entries([np.ravel(entry).tolist() for entry in row] for row in np.atleast_2d(value))
    if value.dtype.kind == "c" and role not in ("zeros", "poles"):
        if value.imag.any():
            raise InputError(f"is complex; {_TO_REAL if role in _STATE_SPACE else 'give real numbers'}", role)
        value = value.real
    if role in ("gain", "dt") and value.size == 1:
        return value.item()
    is_vector = role in ("zeros", "poles") or (role in ("num", "den") and value.size == max(value.shape, default=1))
    return (value.ravel() if is_vector else value).tolist()


class Entries(list[list[Any]]):
    """A row per output, each with a list per input."""


# ---- The delays that its file states ----


def delayed(system: System, delays: dict[str, Array], may_defer: bool) -> tuple[System, float]:
    """Return the system, and its longest delay in the file's unit.

    A discrete system comes back delayed. A continuous one comes back as it was, and the caller applies the delay
    when it samples the model. `may_defer` is false if the caller cannot do that, as inside a sum or a matrix.
    """
    at_input = _delay(delays, "InputDelay", (1, system.inputs))
    at_output = _delay(delays, "OutputDelay", (system.outputs, 1))
    by_entry = _delay(delays, "IODelay", system.D.shape)
    total = at_input + at_output + by_entry
    if not total.any():
        return system, 0.0
    name = next(name for name, value in delays.items() if value.any())
    if system.dt:
        if (total != total.round()).any() or by_entry.min() != by_entry.max():
            problem = "is not a whole number of samples, or IODelay differs from entry to entry"
            raise InputError(f"{problem}; in MATLAB, save absorbDelay(sys) instead", name)
        before, after = (_delay_lines(samples, system.dt) for samples in (at_input + by_entry.min(), at_output))
        system = series(series(before, system), after)
    elif total.min() != total.max() or not may_defer:
        raise InputError(
            "delays only some paths of a continuous model; in MATLAB, save absorbDelay(c2d(sys, dt)) instead", name
        )
    return system, float(total.max())


def _delay(delays: dict[str, Array], name: str, shape: tuple[int, ...]) -> Array:
    value = delays.get(name, np.zeros(1))
    if value.size not in (1, np.prod(shape)) or value.min() < 0:
        or_several = f", or {np.prod(shape)} of them, one for each channel" if np.prod(shape) > 1 else ""
        raise InputError(f"got {reprlib.repr(value.ravel().tolist())}; give one delay of at least 0{or_several}", name)
    return np.full(shape, value.item()) if value.size == 1 else value.reshape(shape)


def _delay_lines(samples: Array, dt: float) -> System:
    return side_by_side([as_system(1.0, dt, delay=count * dt) for count in samples.ravel()])
