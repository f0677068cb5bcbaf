"""The ways in which a study file can state a system. docs/systems.md describes each."""

import reprlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from afdr_core import InputError, System, as_system
from afdr_core.support import limits
from afdr_core.support.checks import Array, angular_frequency, check_number, real_array, under
from afdr_core.support.phases import phase
from afdr_core.systems.conversion import check_size
from afdr_core.systems.discretisation import same_sample_time
from afdr_core.systems.realisation import (
    flexible_mode,
    from_descriptor,
    from_entries,
    from_impulse,
    from_polynomials,
    from_roots,
    in_time_unit,
)
from afdr_core.systems.shared_poles import add_sharing_poles
from afdr_core.systems.state_space import series, side_by_side, static_gain
from pipeline.formats.files import data_path, inside
from pipeline.study.clocks import check_statements
from pipeline.study.model_files import DELAYS, Entries, ModelFile, find_model
from pipeline.study.recordings import Choices, read_recording
from pipeline.study.validation import Section, check_keys, mapping, parse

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
    powers: Literal["z", "z^-1"] = "z"


class _Roots(Section):
    zeros: list[Any] = Field(default_factory=list)
    poles: list[Any]
    gain: float


class _Matrices(Section):
    A: Numbers
    B: Numbers
    C: Numbers
    D: Numbers = 0.0
    E: Numbers | None = None


class _Impulse(Section):
    impulse: list[float] = Field(min_length=1)


class _ImpulseFile(Choices):
    file: Any
    scale: float = 1.0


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
    """`dt` is 0 inside `continuous:`. A file adds its delay to `delays`, which is None in a sum or a matrix."""

    dt: float
    folder: Path
    delays: list[float] | None


@phase("Building a model")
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
    delays: list[float] = []
    context = _Context(dt if given.continuous is None else 0.0, folder, delays)
    if given.series is not None:
        with under("series"):
            model = reduce(series, _each(given.series, lambda item: read_system(item, dt, folder)))
    else:
        with under(domain := "discrete" if context.dt else "continuous"):
            model = _model(data[domain], context)
    check_number(given.delay, "delay", least=0)
    if given.delay and delays:
        warnings.warn(f"`delay: {given.delay:g}` is added to the delay that the model's file states", stacklevel=2)
    delay = given.delay + (0.0 if context.dt else sum(delays))
    return as_system(model, dt, method=given.method, delay=delay, prewarp_hz=given.prewarp_hz)


def _model(data: Any, context: _Context) -> System:
    if not isinstance(data, dict):
        return static_gain(parse(_Gain, {"gain": data}).gain, context.dt)
    for name in data.keys() & {"delay", "method", "prewarp_hz"}:
        raise InputError("belongs one level up; put it beside `continuous:` or `discrete:`", name)
    check_keys(data, [*_KEYS, "dt"])
    data = dict(data)
    _check_sample_time(data.pop("dt", None), context.dt)
    if "file" in data:
        return _file(parse(ModelFile, data), context)
    for name, combine in _COMBINATIONS.items():
        if name in data:
            check_keys(data, [name])
            with under(name):
                return combine(data[name], context)
    if data.keys() & {"num", "den"}:
        return _polynomials(parse(_Polynomials, data), context)
    if "powers" in data:
        raise InputError("applies to num and den only; remove it", "powers")
    if isinstance(data.get("poles"), Entries):
        return _matrix_of_roots(data, context)
    if data.keys() & {"zeros", "poles"}:
        roots = parse(_Roots, data)
        return from_roots(_complex(roots.zeros, "zeros"), _complex(roots.poles, "poles"), roots.gain, context.dt)
    if data.keys() & set("ABCD"):
        given = parse(_Matrices, data)
        system = System(**given.model_dump(exclude={"E"}), dt=context.dt)
        check_size(system)
        return system if given.E is None else from_descriptor(system, given.E)
    return static_gain(parse(_Gain, data).gain, context.dt)


def _check_sample_time(stated: Any, dt: float, time_unit: float = 1.0) -> None:
    """A model may carry its own `dt`: 0 if continuous, and MATLAB's -1 or python-control's true if unspecified."""
    if stated is None:
        return
    if (value := real_array(stated, "dt")).size != 1:
        raise InputError("give one number, in seconds", "dt")
    own = -1.0 if stated is True else value.item()
    if bool(own) != bool(dt):
        raise InputError(f"is {own:g}, so put this model under `{'discrete' if own else 'continuous'}:`", "dt")
    if own not in (0, -1) and not same_sample_time(own := own * time_unit, dt):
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
    return add_sharing_poles(_each(items, lambda item: _model(item, replace(context, delays=None))))


def _matrix(rows: Any, context: _Context) -> System:
    if not isinstance(rows, list) or len(rows) > limits.CHANNELS:
        raise InputError(f"give a list of rows, one per output, up to the limit of {limits.CHANNELS}")
    entries = []
    for index, row in enumerate(rows):
        with under(index):
            entries.append(_each(row, lambda item: _model(item, replace(context, delays=None))))
    return from_entries(entries)


def _matrix_of_roots(data: dict[str, Any], context: _Context) -> System:
    """MATLAB keeps a list of zeros and a list of poles for each entry."""
    gains = np.atleast_2d(real_array(data["gain"], "gain"))
    zeros, poles = data.get("zeros") or [[[]] * gains.shape[1]] * len(gains), data["poles"]
    if not isinstance(zeros[0], list) or any((len(each), len(each[0])) != gains.shape for each in (zeros, poles)):
        raise InputError("has other rows or columns than zeros and poles; give one per entry", "gain")
    entries = [
        [{"zeros": zeros[i][j], "poles": poles[i][j], "gain": gain} for j, gain in enumerate(row)]
        for i, row in enumerate(gains.tolist())
    ]
    return _matrix(entries, context)


def _impulse(data: Any, context: _Context) -> System:
    if not context.dt:
        raise InputError("is in discrete time; put it under `discrete:`")
    if not isinstance(data, dict):
        try:
            return from_impulse(parse(_Impulse, {"impulse": data}).impulse, context.dt)
        except InputError as error:
            error.key = error.key[1:]
            raise
    given = parse(_ImpulseFile, data)
    with under("file"):
        response = read_recording(data_path(given.file, context.folder), 1, context.dt, given)
        return from_impulse(given.scale * response[:, 0], context.dt)


def _modes(items: Any, context: _Context) -> System:
    def mode(data: Any) -> System:
        given = parse(_Mode, data)
        omega = angular_frequency(given.hz, given.rad_per_s)
        return flexible_mode(omega, given.damping, given.gain * np.array(given.outputs), np.array(given.inputs))

    if context.dt:
        raise InputError("are in continuous time; put them under `continuous:`")
    return add_sharing_poles(_each(items, mode))


def _file(given: ModelFile, context: _Context) -> System:
    with under("file"), inside(path := data_path(given.file, context.folder)):
        found = find_model(path, given)
        for stated in found.sample_times:
            _check_sample_time(stated, context.dt, found.time_unit)
        system = _model(found.model, context)
        if context.dt:
            check_statements(found.rates, context.dt, given.ignore)
            if found.doubt:
                warnings.warn(found.doubt, stacklevel=2)
        elif found.time_unit != 1:
            system = in_time_unit(system, found.time_unit)
        return _delayed(system, found.delays, found.time_unit, context)


def _delayed(system: System, delays: dict[str, Array], time_unit: float, context: _Context) -> System:
    """Apply MATLAB's delays, which are in samples if the model is discrete."""
    shapes = [(1, system.inputs), (system.outputs, 1), system.D.shape]
    at_input, at_output, by_entry = (_delay(delays, *each) for each in zip(DELAYS, shapes, strict=True))
    total = at_input + at_output + by_entry
    if not total.any():
        return system
    name = next(name for name, value in delays.items() if value.any())
    if context.dt:
        if (total != total.round()).any() or by_entry.min() != by_entry.max():
            raise InputError("must be whole samples, for whole inputs or outputs; use absorbDelay in MATLAB", name)
        before, after = (_delay_lines(samples, context.dt) for samples in (at_input + by_entry.min(), at_output))
        system = series(series(before, system), after)
    elif total.min() != total.max() or context.delays is None:
        raise InputError(
            "delays only some paths of a continuous model; in MATLAB, save absorbDelay(c2d(sys, dt)) instead", name
        )
    if context.delays is not None:
        context.delays.append(float(total.max()) * (context.dt or time_unit))
    return system


def _delay(delays: dict[str, Array], name: str, shape: tuple[int, ...]) -> Array:
    value = delays.get(name, np.zeros(1))
    if value.size not in (1, np.prod(shape)) or value.min() < 0:
        raise InputError(f"give one number, or {np.prod(shape)}, and none below 0", name)
    return np.full(shape, value.item()) if value.size == 1 else value.reshape(shape)


def _delay_lines(samples: Array, dt: float) -> System:
    return side_by_side([as_system(1.0, dt, delay=count * dt) for count in samples.ravel()])


def _polynomials(given: _Polynomials, context: _Context) -> System:
    def is_matrix(value: Any) -> bool:
        return isinstance(value, list) and any(isinstance(row, list) for row in value)

    def has_polynomials(value: Any) -> bool:
        return is_matrix(value) and any(is_matrix(row) for row in value)

    num: Any = given.num
    den: Any = given.den
    if given.powers != "z" and not context.dt:
        raise InputError("is for a discrete model; put it under `discrete:`", "powers")
    if not is_matrix(num) and not is_matrix(den):
        if given.powers != "z":
            num, den = _in_powers_of_z(np.atleast_1d(num), np.atleast_1d(den))
        return from_polynomials(num, den, context.dt)
    for name, value in (("num", num), ("den", den)):
        if not has_polynomials(value) and (name == "num" or is_matrix(value)):
            raise InputError("give one list of coefficients, or rows of such lists, as in [[[1], [2, 0]]]", name)
    if not is_matrix(den):
        den = [[den] * len(row) for row in num]
    if [len(row) for row in num] != [len(row) for row in den]:
        raise InputError("has other rows or columns than num; give one per entry, or one list for all", "den")
    rows = (zip(*pair, strict=True) for pair in zip(num, den, strict=True))
    return _matrix([[{"num": b, "den": a, "powers": given.powers} for b, a in row] for row in rows], context)


def _in_powers_of_z(num: Array, den: Array) -> tuple[Array, Array]:
    """Multiply two polynomials in 1/z by the same power of z."""
    if den.any() and np.argmax(den != 0) > (np.argmax(num != 0) if num.any() else np.inf):
        raise InputError("starts with 0, so the system is not causal; its first coefficient is that of z⁰", "den")
    num, den = np.trim_zeros(num, "b"), np.trim_zeros(den, "b")
    length = max(len(num), len(den))
    return np.pad(num, (0, length - len(num))), np.pad(den, (0, length - len(den)))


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


_COMBINATIONS = {"series": _series, "sum": _sum, "matrix": _matrix, "modes": _modes, "impulse": _impulse}
_KEYS = ("num", "den", "zeros", "poles", "gain", "A", "B", "C", "D", "E", *_COMBINATIONS, *ModelFile.model_fields)
