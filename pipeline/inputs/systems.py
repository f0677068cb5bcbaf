"""The ways in which a study file can state a system. docs/systems.md describes each."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from afdr_core import InputError, System, as_system, limits
from afdr_core.checks import angular_frequency, real_array, under
from afdr_core.systems.conversion import check_size
from afdr_core.systems.discretisation import same_sample_time
from afdr_core.systems.realisation import flexible_mode, from_entries, from_polynomials, from_roots
from afdr_core.systems.shared_poles import add_sharing_poles
from afdr_core.systems.state_space import series, static_gain
from pipeline.inputs.array_files import read_arrays
from pipeline.inputs.text import data_path, inside
from pipeline.inputs.validation import Section, check_keys, mapping, parse

Numbers = float | list[float] | list[list[float]]


class _Sampled(Section):
    continuous: Any = None
    discrete: Any = None
    series: list[Any] | None = Field(None, min_length=1)
    method: Literal["zoh", "tustin"] = "zoh"
    prewarp_hz: float | None = None
    delay: float = 0.0


class _Polynomials(Section):
    num: Numbers | list[list[float | list[float]]]
    den: Numbers | list[list[float | list[float]]]


class _Roots(Section):
    zeros: list[Any] = Field(default_factory=list)
    poles: list[Any]
    gain: float


class _Matrices(Section):
    A: Numbers
    B: Numbers
    C: Numbers
    D: Numbers = 0.0


class _Gain(Section):
    gain: Numbers


class _Mode(Section):
    hz: float | None = None
    rad_per_s: float | None = None
    damping: float
    gain: float = 1.0
    inputs: list[float] = Field([1.0], min_length=1)
    outputs: list[float] = Field([1.0], min_length=1)


@dataclass(frozen=True)
class _Context:
    """`dt` is 0 inside `continuous:`."""

    dt: float
    folder: Path


def read_system(data: Any, dt: float, folder: Path) -> System:
    """Return the discrete system that `data` states. Files are looked for in `folder`."""
    if isinstance(data, int | float) and not isinstance(data, bool):
        return static_gain(data, dt)
    if set(mapping(data)) & set(_KEYS) - {"series"} and not set(data) & {"continuous", "discrete"}:
        check_keys(data, [*_Sampled.model_fields, *_KEYS])
        raise InputError("does not say its time domain; put the model under `continuous:` or `discrete:`")
    given = parse(_Sampled, data)
    if [given.continuous, given.discrete, given.series].count(None) != 2:
        raise InputError("give exactly one of continuous, discrete and series")
    if given.method != "zoh" and given.continuous is None:
        raise InputError("applies to a continuous model only; move it beside `continuous:`", "method")
    context = _Context(dt if given.continuous is None else 0.0, folder)
    if given.series is not None:
        with under("series"):
            model = reduce(series, _each(given.series, lambda item: read_system(item, dt, folder)))
    else:
        with under(domain := "discrete" if context.dt else "continuous"):
            model = _model(data[domain], context)
    return as_system(model, dt, method=given.method, delay=given.delay, prewarp_hz=given.prewarp_hz)


def _model(data: Any, context: _Context) -> System:
    if not isinstance(data, dict):
        return static_gain(parse(_Gain, {"gain": data}).gain, context.dt)
    for name in data.keys() & {"delay", "method", "prewarp_hz"}:
        raise InputError("belongs one level up; put it beside `continuous:` or `discrete:`", name)
    check_keys(data, [*_KEYS, "dt"])
    data = dict(data)
    _check_sample_time(data.pop("dt", None), context.dt)
    for name, combine in _COMBINATIONS.items():
        if name in data:
            check_keys(data, [name])
            with under(name):
                return combine(data[name], context)
    if data.keys() & {"num", "den"}:
        return _polynomials(parse(_Polynomials, data), context)
    if data.keys() & {"zeros", "poles"}:
        roots = parse(_Roots, data)
        return from_roots(_complex(roots.zeros, "zeros"), _complex(roots.poles, "poles"), roots.gain, context.dt)
    if data.keys() & set("ABCD"):
        return System(**dict(parse(_Matrices, data)), dt=context.dt)
    return static_gain(parse(_Gain, data).gain, context.dt)


def _check_sample_time(stated: Any, dt: float) -> None:
    """A model may carry its own `dt`: 0 if continuous, and MATLAB's -1 or python-control's true if unspecified."""
    if stated is None:
        return
    if (value := real_array(stated, "dt")).size != 1:
        raise InputError("give one number, in seconds", "dt")
    own = -1.0 if stated is True else value.item()
    if bool(own) != bool(dt):
        raise InputError(f"is {own:g}, so put this model under `{'discrete' if own else 'continuous'}:`", "dt")
    if own not in (0, -1) and not same_sample_time(own, dt):
        raise InputError(f"the sample time {own:.12g} s is not the study's dt, {dt:.12g} s; make them equal", "dt")


def _each(items: Any, read: Callable[[Any], System]) -> list[System]:
    if not isinstance(items, list) or not items:
        raise InputError(f"got {reprlib.repr(items)}; give a list with at least one entry")
    systems: list[System] = []
    for index, item in enumerate(items):
        with under(index):
            systems.append(read(item))
            check_size(systems[-1])
        if len(systems) > limits.STATES or sum(system.states for system in systems) > limits.STATES:
            raise InputError(f"has more than the limit of {limits.STATES:,} states or parts; reduce the model")
    return systems


def _series(items: Any, context: _Context) -> System:
    return reduce(series, _each(items, lambda item: _model(item, context)))


def _sum(items: Any, context: _Context) -> System:
    return add_sharing_poles(_each(items, lambda item: _model(item, context)))


def _matrix(rows: Any, context: _Context) -> System:
    if not isinstance(rows, list) or len(rows) > limits.CHANNELS:
        raise InputError(f"give a list of rows, one per output, up to the limit of {limits.CHANNELS}")
    entries = []
    for index, row in enumerate(rows):
        with under(index):
            entries.append(_each(row, lambda item: _model(item, context)))
    return from_entries(entries)


def _modes(items: Any, context: _Context) -> System:
    def mode(data: Any) -> System:
        given = parse(_Mode, data)
        omega = angular_frequency(given.hz, given.rad_per_s)
        return flexible_mode(omega, given.damping, given.gain * np.array(given.outputs), np.array(given.inputs))

    if context.dt:
        raise InputError("are in continuous time; put them under `continuous:`")
    return add_sharing_poles(_each(items, mode))


def _file(name: Any, context: _Context) -> System:
    path = data_path(name, context.folder)
    with inside(path):
        variables = read_arrays(path)
        # MATLAB's own spellings: [a,b,c,d] = ssdata(sys), and [z,p,k] = zpkdata(sys).
        for others, ours in (("abcd", "ABCD"), ("zpk", ("zeros", "poles", "gain"))):
            if set(others) <= set(variables) and not set(ours) & set(variables):
                variables |= {new: variables.pop(old) for old, new in zip(others, ours, strict=True)}
        for name in [name for name in variables if name.strip().lower() in ("dt", "ts")]:
            _check_sample_time(_plain(variables[name], "dt"), context.dt)
        forms = (("A", "B", "C", "D"), ("num", "den"), ("zeros", "poles", "gain"))
        found = [form for form in forms if form[1] in variables]
        if len(found) != 1:
            held = reprlib.repr(list(variables))
            raise InputError(f"holds {held}; give just one of: A, B, C and D; num and den; zeros, poles and gain")
        if found[0] == forms[0] and "D" not in variables:
            raise InputError("is missing; add it, as 0 if there is no feedthrough", "D")
        return _model({name: _plain(variables[name], name) for name in found[0] if name in variables}, context)


def _plain(value: Any, name: str) -> Any:
    """Turn an array into what the same model would be in YAML. MATLAB makes every vector a matrix."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype == object and name in ("num", "den"):  # a cell array, from tfdata
        return [[np.ravel(entry).tolist() for entry in row] for row in np.atleast_2d(value)]
    if name in ("gain", "dt") and value.size == 1:
        return value.item()
    is_vector = name in ("zeros", "poles") or (name in ("num", "den") and value.size == max(value.shape, default=1))
    return (value.ravel() if is_vector else value).tolist()


def _polynomials(given: _Polynomials, context: _Context) -> System:
    def is_matrix(value: Any) -> bool:
        return isinstance(value, list) and any(isinstance(row, list) for row in value)

    def has_polynomials(value: Any) -> bool:
        return is_matrix(value) and any(is_matrix(row) for row in value)

    num: Any = given.num
    den: Any = given.den
    if not is_matrix(num) and not is_matrix(den):
        return from_polynomials(num, den, context.dt)
    for name, value in (("num", num), ("den", den)):
        if not has_polynomials(value) and (name == "num" or is_matrix(value)):
            raise InputError("give one list of coefficients, or rows of such lists, as in [[[1], [2, 0]]]", name)
    if not is_matrix(den):
        den = [[den] * len(row) for row in num]
    if [len(row) for row in num] != [len(row) for row in den]:
        raise InputError("has other rows or columns than num; give one per entry, or one list for all", "den")
    rows = (zip(*pair, strict=True) for pair in zip(num, den, strict=True))
    return _matrix([[{"num": b, "den": a} for b, a in row] for row in rows], context)


def _complex(values: list[Any], key: str) -> list[complex]:
    roots = []
    for index, value in enumerate(values):
        try:
            if isinstance(value, list) and len(value) == 2:
                roots.append(complex(*map(float, value)))
            else:
                roots.append(complex(str(value).replace(" ", "").replace("i", "j")))
        except (TypeError, ValueError, OverflowError):
            problem = f"got {reprlib.repr(value)}; give a finite number, -1+2j, or [real, imaginary]"
            raise InputError(problem, key, index) from None
    return roots


_COMBINATIONS = {"series": _series, "sum": _sum, "matrix": _matrix, "modes": _modes, "file": _file}
_KEYS = ("num", "den", "zeros", "poles", "gain", "A", "B", "C", "D", *_COMBINATIONS)
