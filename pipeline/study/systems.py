"""The one parser of the ways in which a study can state a system. docs/systems.md describes each.

It reads any files, and returns a tree of the nodes in `system_tree.py`.
"""

import reprlib
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, WithJsonSchema, WrapValidator

from afdr_core import InputError, System
from afdr_core.support import limits
from afdr_core.support.checks import Key, real_array, under
from afdr_core.support.phases import phase
from afdr_core.systems.conversion import check_size, check_states, same_sample_time
from afdr_core.trusted.realisation import in_time_unit
from pipeline.formats.files import data_path, inside
from pipeline.study import system_tree as tree
from pipeline.study.clocks import check_statements, heeded
from pipeline.study.entries import files_in, with_texts
from pipeline.study.model_files import Entries, ModelFile, delayed, find_model
from pipeline.study.recordings import Choices, read_recording
from pipeline.study.system_tree import Constant, Name, Node, Signals, folded
from pipeline.study.validation import (
    File,
    Holds,
    Section,
    check_keys,
    extended,
    parse,
    parse_value,
    read_each,
    warn_of_no_effect,
)

TEXT_KEYS = {"file", "variable", "variables", "method", "powers", "ignore", "columns", "decimal", "time_unit"}
"""The keys of a system that hold words. Any other word stands for a number."""

_Number = Annotated[
    float,
    WrapValidator(lambda value, check: value if isinstance(value, Name) else check(value)),
    WithJsonSchema({"type": ["number", "string"], "pattern": r"^[^\s\d.+-][^\s*/+-]*$"}),  # or a parameter's name
]
_Numbers = _Number | list[_Number] | list[list[_Number]]
_Places = list[Annotated[int, Field(ge=1, le=10**9)]]
_Taps = Annotated[list[_Number], Field(min_length=1)]
_EXAMPLES = "as in `{num: [1], den: [1, 2]}` or `{file: model.mat}`"


_Root = Annotated[Any, Holds("root", lambda: float | str | list[_Number])]
_Model = Annotated[Any, Holds("model", lambda: _Numbers | _model_sections())]
SystemData = Annotated[Any, Holds("system", lambda: _Number | Sampled)]


class Sampled(Section):
    continuous: _Model = Field(None, description="A model in s, which is sampled at dt.")
    discrete: _Model = Field(None, description="A model in z.")
    series: list[SystemData] | None = Field(None, min_length=1, description="Systems that are each sampled alone.")
    method: Literal["zoh", "tustin", "bilinear"] = Field("zoh", description="How to sample a continuous model.")
    prewarp_hz: _Number | None = Field(None, description="The frequency at which Tustin's rule is exact.")
    delay: _Number = Field(0.0, description="A delay at the input, in seconds.")


class _Gain(Section):
    gain: _Numbers


class _Polynomials(Section):
    num: _Numbers | list[list[_Number | list[_Number]]]
    den: _Numbers | list[list[_Number | list[_Number]]]
    powers: Literal["z", "z^-1"] = "z"


class _Roots(Section):
    zeros: list[_Root] = Field(default_factory=list)
    poles: list[_Root]
    gain: _Number


class _Matrices(Section):
    A: _Numbers
    B: _Numbers
    C: _Numbers
    D: _Numbers = 0.0
    E: _Numbers | None = None


class _SparseMatrix(Section):
    rows: _Places
    columns: _Places
    values: list[_Number]


class _Mode(Section):
    hz: _Number | None = None
    rad_per_s: _Number | None = None
    damping: _Number
    gain: _Number = 1.0
    inputs: list[_Number] = Field([1.0], min_length=1)
    outputs: list[_Number] = Field([1.0], min_length=1)


class _ImpulseFile(Choices):
    file: File
    scale: _Number = 1.0


@dataclass(frozen=True)
class _Context:
    """Where in a study a model stands."""

    dt: float  # 0 inside `continuous:`
    folder: Path
    delays: list[float] | None  # collects those that files state; None in a sum or a matrix, whose parts share none
    constants: dict[int, System] = field(default_factory=dict)  # each part without parameters, by the id of its data


@dataclass(frozen=True)
class Parsed:
    tree: Node
    data: Any  # as it was stated, with a `Constant` in the place of each part that was read from a file


def read_system(data: Any, dt: float, folder: Path) -> System:
    """Return the discrete system that `data` states. Files are looked for in `folder`."""
    return parse_system(data, dt, folder).tree.at({})


@phase("Building a model")
def parse_system(data: Any, dt: float, folder: Path, parameters: Collection[str] = ()) -> Parsed:
    """Parse a system in which the names of `parameters` may stand for numbers."""
    marked = with_texts(
        data, (), lambda text, key: text in parameters and is_parameter(text, key), lambda x, _: Name(x)
    )
    context = _Context(dt, folder, delays=None)
    return Parsed(_system(marked, context), _with_constants(marked, context.constants))


def is_parameter(text: str, key: Key = ()) -> bool:
    """Tell whether a text at this key could be the name of a parameter."""
    return text.isidentifier() and not TEXT_KEYS.intersection(key)


def is_word(data: Any) -> bool:
    """Tell text from anything else, and from a number in quotes or a parameter."""
    if isinstance(data, str) and not isinstance(data, Name):
        try:
            float(data)
        except ValueError:
            return True
    return False


def _with_constants(data: Any, constants: dict[int, System]) -> Any:
    if not files_in(data):
        return data
    if isinstance(data, list):
        return [_with_constants(each, constants) for each in data]
    if id(data) in constants and data.keys() & {"continuous", "discrete"}:
        return {"discrete": Constant(constants[id(data)])}
    if id(data) in constants and data.keys() & {"file", "impulse"}:
        return Constant(constants[id(data)])
    return {key: _with_constants(value, constants) for key, value in data.items()}


def _finished(data: Any, node: Node, context: _Context) -> Node:
    if isinstance(node := folded(node), Constant):
        context.constants[id(data)] = node.system
    return node


def _system(data: Any, context: _Context) -> Node:
    if isinstance(data, int | float | str) and not isinstance(data, bool) and not is_word(data):
        return folded(tree.Gain(float(data) if type(data) is str else data, context.dt))
    if not isinstance(data, dict):
        raise InputError(f"got {reprlib.repr(data)}; {_advice_on_a_system(data)}")
    has_model_keys = any(name in _KEYS and name != "series" for name in data)
    if has_model_keys and not data.keys() & {"continuous", "discrete"}:
        check_keys(data, [*Sampled.model_fields, *_KEYS])
        raise InputError("does not say its time domain; put the model under `continuous:` or `discrete:`")
    given = parse(Sampled, data)
    if [given.continuous, given.discrete, given.series].count(None) != 2:
        raise InputError("give exactly one of `continuous:`, `discrete:` and `series:`")
    if given.method != "zoh" and given.continuous is None:
        raise InputError("applies to a continuous model only; move it beside `continuous:`", "method")
    if "method" in given.model_fields_set and given.continuous is None:
        warn_of_no_effect(["method: zoh"], "it is not beside `continuous:`", fix="move it there")

    is_continuous, delays = given.continuous is not None, list[float]()
    with under(key := "series" if given.series else "continuous" if is_continuous else "discrete"):
        if given.series:
            model: Node = tree.Series(_each(data[key], lambda item: _system(item, context)))
        else:
            model = _model(data[key], replace(context, dt=0.0 if is_continuous else context.dt, delays=delays))
    if given.delay and delays:
        stated = given.delay if isinstance(given.delay, Name) else f"{given.delay:g}"
        warnings.warn(f"`delay: {stated}` is added to the delay that the model's file states", stacklevel=2)
    sampled = tree.Sampled(
        replace(model, key=(key, *model.key)),
        is_continuous=is_continuous,
        dt=context.dt,
        method=given.method,
        prewarp_hz=given.prewarp_hz,
        delay=given.delay,
        delay_in_files=sum(delays) if is_continuous else 0.0,  # a discrete model already has its files' delay
    )
    return _finished(data, sampled, context)


def _advice_on_a_system(data: Any) -> str:
    if isinstance(data, list):
        return "write a matrix of gains as `discrete: {gain: [[1, 0], [0, 2]]}`, or a chain of systems under `series:`"
    return f"give a number such as 0.2, or put a model under `continuous:` or `discrete:`, {_EXAMPLES}"


def _model(data: Any, context: _Context) -> Node:
    """Parse what stands under `continuous:` or `discrete:`."""
    if data == {} or is_word(data):
        raise InputError(f"got {reprlib.repr(data)}; give a number such as 0.2, or a model, {_EXAMPLES}")
    if not isinstance(data, dict):
        return folded(tree.Gain(parse(_Gain, {"gain": data}).gain, context.dt))
    for name in data.keys() & {"delay", "method", "prewarp_hz"}:
        raise InputError("belongs one level up; put it beside `continuous:` or `discrete:`", name)
    for name in sorted(data.keys() & {"inputs", "outputs", "input", "output", "channels"}):
        example = "`channels: {actuators: [2], sensors: [2]}`"
        raise InputError(f"is not a key of a model. To use some of the plant's, put {example} beside `plant`", name)
    check_keys(data, [*_KEYS, "dt"])
    _check_sample_time(data.get("dt"), context.dt)
    return _finished(data, _form({key: value for key, value in data.items() if key != "dt"}, context), context)


def _form(data: dict[str, Any], context: _Context) -> Node:
    if "file" in data:
        return _file(parse(ModelFile, data), context)
    for name, combination in _COMBINATIONS.items():
        if name in data:
            check_keys(data, [name])
            with under(name):
                node = combination.read(data[name], context)
            return replace(node, key=(name, *node.key))
    if data.keys() & {"num", "den"}:
        return _polynomials(parse(_Polynomials, data), context.dt)
    if "powers" in data:
        raise InputError("applies to num and den only; remove it", "powers")
    if data.keys() & {"zeros", "poles"}:
        return _roots(data, context.dt)
    if data.keys() & set("ABCD"):
        return _state_space(data, context.dt)
    return tree.Gain(parse(_Gain, data).gain, context.dt)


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


# ---- Single models ----


def _polynomials(given: _Polynomials, dt: float) -> Node:
    num: Any = given.num
    den: Any = given.den
    if given.powers != "z" and not dt:
        raise InputError("is for a discrete model; put it under `discrete:`", "powers")

    def entry(*polynomials: Any) -> Node:
        b, a = (each if isinstance(each, list) else [each] for each in polynomials)
        return tree.Polynomials(b, a, of_delays=given.powers != "z", dt=dt)

    if not _is_nested(num) and not _is_nested(den):
        return entry(num, den)
    for name, value in (("num", num), ("den", den)):
        holds_polynomials = _is_nested(value) and any(map(_is_nested, value))
        if not holds_polynomials and (name == "num" or _is_nested(value)):
            raise InputError("give one list of coefficients, or rows of such lists, as in [[[1], [2, 0]]]", name)
    if not _is_nested(den):
        den = [[den] * len(row) for row in num]
    if [len(row) for row in num] != [len(row) for row in den]:
        raise InputError("does not have the shape of num; give a polynomial per entry, or one for all", "den")
    return tree.Matrix(_by_entry(num, lambda i, j: entry(num[i][j], den[i][j])), dt)


def _is_nested(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(item, list) for item in value)


def _by_entry(rows: list[list[Any]], read: Callable[[int, int], Node]) -> list[list[Node]]:
    if max(len(rows), *map(len, rows)) > limits.CHANNELS:
        raise InputError(f"has more than the limit of {limits.CHANNELS} outputs or inputs")
    return [[read(i, j) for j in range(len(row))] for i, row in enumerate(rows)]


def _roots(data: dict[str, Any], dt: float) -> Node:
    """Read zeros, poles and a gain. A MATLAB file may have those for each entry of a matrix."""

    def entry(zeros: list[Any], poles: list[Any], gain: Any) -> Node:
        with under("zeros"):
            zeros = read_each(zeros, _root)
        with under("poles"):
            return tree.Roots(zeros, read_each(poles, _root), gain, dt)

    if not isinstance(data.get("poles"), Entries):
        given = parse(_Roots, data)
        return entry(given.zeros, given.poles, given.gain)
    if "gain" not in data:
        raise InputError("is missing; add it", "gain")
    gains = np.atleast_2d(real_array(data["gain"], "gain"))
    zeros, poles = data.get("zeros") or [[[]] * gains.shape[1]] * len(gains), data["poles"]
    if not isinstance(zeros[0], list) or any((len(each), len(each[0])) != gains.shape for each in (zeros, poles)):
        raise InputError("does not have the shape of zeros and poles; give a gain per entry", "gain")
    return tree.Matrix(_by_entry(poles, lambda i, j: entry(zeros[i][j], poles[i][j], gains[i, j])), dt)


def _root(value: Any) -> list[Any]:
    """Return its real and its imaginary part."""
    if isinstance(value, Name):
        return [value, 0.0]
    try:
        if isinstance(value, list) and len(value) == 2:
            return [each if isinstance(each, Name) else float(each) for each in value]
        root = complex(str(value).replace(" ", "").replace("i", "j"))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"got {reprlib.repr(value)}; give a finite number, -1+2j, or [real, imaginary]") from None
    return [root.real, root.imag]


def _state_space(data: dict[str, Any], dt: float) -> Node:
    """A large A may be given by its entries that are not zero."""
    if not isinstance(data.get("A"), dict):
        return tree.StateSpace(**dict(parse(_Matrices, data)), dt=dt)
    given = parse(_Matrices, data | {"A": 0})
    with under("A"):
        A = parse(_SparseMatrix, data["A"])
        if not len(A.rows) == len(A.columns) == len(A.values):
            raise InputError("has lists of different lengths; give a row and a column for each of the values")
    places = np.array([A.rows, A.columns], dtype=int) - 1
    return tree.StateSpace(A.values, given.B, given.C, given.D, given.E, dt, places)


def _impulse(data: Any, context: _Context) -> Node:
    if not context.dt:
        raise InputError("is in discrete time; put it under `discrete:`")
    if isinstance(data, str):
        raise InputError(f"got {reprlib.repr(data)}; give a list of numbers, or a file, as in `{{file: path.wav}}`")
    if not isinstance(data, dict):
        return tree.Impulse(parse_value(_Taps, data), context.dt)
    given = parse(_ImpulseFile, data)
    with under("file"):
        response = read_recording(data_path(given.file, context.folder), 1, context.dt, given, is_impulse=True)
    return tree.Impulse(response[:, 0], context.dt, given.scale, key=("file",))


def _file(given: ModelFile, context: _Context) -> Node:
    with under("file"), inside(path := data_path(given.file, context.folder)):
        found = find_model(path, given)
        for stated in found.sample_times:
            _check_sample_time(stated, context.dt, found.time_unit)
        system = _model(found.model, replace(context, constants={})).at({})
        if context.dt:
            check_statements(heeded(found.rates, given.ignore), context.dt)
            if found.doubt:
                warnings.warn(found.doubt, stacklevel=2)
        else:
            system = system if found.time_unit == 1 else in_time_unit(system, found.time_unit)
            for rate in found.rates[:1]:
                advice = f"if it is discrete, put it under `discrete:`, and otherwise add `ignore: [{rate.name}]`"
                warnings.warn(f"{path} states {rate.name}, but its model is read as continuous; {advice}", stacklevel=2)
        system, delay = delayed(system, found.delays, may_defer=context.delays is not None)
        if delay and context.delays is not None:
            context.delays.append(delay * (context.dt or found.time_unit))
        signals = Signals(found.names.get("InputName", []), found.names.get("OutputName", []))
        return Constant(system, signals, lacks_delay=bool(delay) and not context.dt)


# ---- Combinations ----


def _each(items: Any, read: Callable[[Any], Node]) -> list[Node]:
    """Parse the parts of a list, and stop as soon as they are too many or too large."""
    if not isinstance(items, list) or not items:
        raise InputError(f"got {reprlib.repr(items)}; give a list with at least one entry")
    parts: list[Node] = []
    for index, item in enumerate(items):
        with under(index):
            parts.append(part := read(item))
            if isinstance(part, Constant):
                check_size(part.system)
        if len(parts) > limits.STATES:
            raise InputError(f"has more than the limit of {limits.STATES:,} parts; reduce the model")
        check_states([each.system for each in parts if isinstance(each, Constant)])
    return parts


def _series(items: Any, context: _Context) -> Node:
    return tree.Series(_each(items, lambda item: _model(item, context)))


def _sum(items: Any, context: _Context) -> Node:
    return tree.Sum(_each(items, lambda item: _model(item, replace(context, delays=None))))


def _matrix(rows: Any, context: _Context) -> Node:
    if not isinstance(rows, list) or len(rows) > limits.CHANNELS:
        raise InputError(f"give a list of rows, one per output, up to the limit of {limits.CHANNELS}")
    inner = replace(context, delays=None)
    return tree.Matrix(read_each(rows, lambda row: _each(row, lambda item: _model(item, inner))), context.dt)


def _modes(items: Any, context: _Context) -> Node:
    if context.dt:
        raise InputError("are in continuous time; put them under `continuous:`")
    return tree.Sum(_each(items, lambda item: folded(tree.Mode(**dict(parse(_Mode, item))))))


def _model_sections() -> Any:
    """Return the type of the mappings that `_form` tells apart. Each may also state its `dt`."""
    combined = [extended(Section, **{name: (each.kind, ...)}) for name, each in _COMBINATIONS.items()]
    matrices = extended(_Matrices, A=(_Numbers | _SparseMatrix, ...))
    forms = [_Polynomials, _Roots, matrices, _Gain, ModelFile, *combined]
    return reduce(or_, (extended(each, dt=(float | bool | None, None)) for each in forms))


class _Combination(NamedTuple):
    read: Callable[[Any, _Context], Node]
    kind: Any


_COMBINATIONS = {
    "series": _Combination(_series, list[_Model]),
    "sum": _Combination(_sum, list[_Model]),
    "matrix": _Combination(_matrix, list[list[_Model]]),
    "modes": _Combination(_modes, list[_Mode]),
    "impulse": _Combination(_impulse, _Taps | _ImpulseFile),
}
_KEYS = ("num", "den", "zeros", "poles", "gain", "A", "B", "C", "D", "E", *_COMBINATIONS, *ModelFile.model_fields)
