"""Check one section of a file against a pydantic model, and word the first fault for its author."""

import dataclasses
import difflib
import functools
import math
import operator
import re
import reprlib
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar, get_args, get_origin, get_type_hints

from pydantic import BaseModel, ConfigDict, ValidationError, WithJsonSchema, create_model

from afdr_core import InputError, System
from afdr_core.support.checks import Key, under

S = TypeVar("S", bound="Section")
T = TypeVar("T")
Numbers = float | list[float] | list[list[float]]

_SYNONYMS = {
    "frequency": "hz", "freq": "hz", "omega": "rad_per_s", "numerator": "num", "denominator": "den",
    "ts": "dt", "sample_time": "dt", "type": "kind", "p0": "initial_covariance", "lambda": "forgetting",
    "h": "taps", "mu": "step_size", "learning_rate": "step_size", "zeta": "damping", "path": "file",
    "sheet": "variable", "dataset": "variable", "header": "heading", "recording": "file",
}  # fmt: skip
# By pydantic's type of error.
_ADVICE = {
    **dict.fromkeys(["int_type", "int_from_float"], "give a whole number"),
    **dict.fromkeys(["bool_type", "bool_parsing"], "give true or false"),
    **dict.fromkeys(["list_type", "tuple_type", "is_instance_of", "sequence_str"], "give a list, in square brackets"),
    "dict_type": "give settings as `key: value`",
    "string_type": "give text, in quotes if it looks like a number",
    "missing": "the list is too short, so add the missing entries",
    "too_short": "give a list with at least one entry",
    "too_long": "give a list with at most {max_length} entries",
    "greater_than_equal": "give a number of at least {ge}",
    "less_than_equal": "give a number of at most {le}",
}


class Section(BaseModel):
    """One mapping in a file. Nested sections are left as they come, and parsed in their turn."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)
    documented_by: ClassVar[Any] = None  # the class whose fields its keys become. Its public docstring explains them


@dataclasses.dataclass(frozen=True)
class Holds:
    """In `Annotated[Any, Holds(name, kind)]`, it says what a key holds that is parsed later, by a reader of its own.

    Only the JSON Schema needs that. `kind` returns the type, so that a section may hold itself.
    """

    name: str
    kind: Callable[[], Any]

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        HELD[self.name] = self.kind
        return {"holds": self.name}


HELD: dict[str, Callable[[], Any]] = {}
"""Each `Holds` that pydantic has met in making a JSON Schema."""

File = Annotated[Any, Holds("file", lambda: str)]


def extended(base: Any, **fields: Any) -> Any:
    """Return a section with further keys, each as a type and a default. A reader takes such keys out beforehand."""
    return create_model(base.__name__, __base__=base, **fields)


def named(section: Any) -> Any:
    """Return the section of an entry in a list, which may have a name."""
    return extended(section, name=(str | None, None))


def list_of(kind: Any) -> Any:
    return list[kind]


def one_of(key: str, options: Mapping[str, Any], default: str | None = None, **others: Any) -> Any:
    """Return the type of what `choose` and then `build` read."""
    sections = [
        extended(section_for(cls), **{key: (Literal[name], name if name == default else ...)}, **others)
        for name, cls in options.items()
    ]
    return functools.reduce(operator.or_, sections)


def parse(model: type[S], data: Any) -> S:
    """Return `data` as a `model`. A key with no value counts as left out."""
    check_keys(data, model.model_fields)
    given = {name: value for name, value in data.items() if value is not None}
    for name, value in given.items():
        field = model.model_fields[name]
        if field.annotation not in (bool, bool | None, Any):
            _refuse_booleans(value, (name,))
    try:
        return model.model_validate(given)
    except ValidationError as error:
        # A union reports a fault for each of its members. The deepest one is what the author meant.
        faults = [(*_follow(given, each["loc"]), each) for each in error.errors()]
        key, value, fault = max(faults, key=lambda found: len(found[0]))
        if fault["type"] == "missing" and len(fault["loc"]) == 1:
            raise InputError("is missing; add it", *fault["loc"]) from None
        raise InputError(f"got {reprlib.repr(value)}; {_advice(value, fault)}", *key) from None


def parse_value(kind: Any, data: Any) -> Any:
    """Return `data` as a `kind`, such as a list of numbers."""
    try:
        return parse(_section_of(kind), {"value": data}).value
    except InputError as error:
        error.key = error.key[1:]
        raise


@functools.cache
def _section_of(kind: Any) -> Any:
    return create_model("Value", __base__=Section, value=(kind, ...))


def read_each(items: list[Any], read: Callable[[Any], T]) -> list[T]:
    """Read the entries of a list. An error gets the place of its entry."""
    found = []
    for index, item in enumerate(items):
        with under(index):
            found.append(read(item))
    return found


def build(
    cls: Any, data: Any, siblings: Collection[str] = (), read_system: Callable[[Any, str], Any] | None = None
) -> Any:
    """Make one of `afdr_core`'s settings classes, whose fields serve as the schema.

    `siblings` are keys that the caller has taken out of `data`, and that a misspelt key may have meant.
    `read_system(data, key)` reads the fields that hold a system.
    """
    section = section_for(cls)
    check_keys(data, [*siblings, *section.model_fields])
    values = dict(parse(section, data))
    for name, hint in get_type_hints(cls).items():
        if _is_system(hint) and read_system is not None:
            values[name] = read_system(values[name], name)
    return cls(**values)


@functools.cache
def section_for(cls: Any) -> Any:
    """Return the section whose keys are the fields of a settings class."""
    hints = get_type_hints(cls)
    fields: dict[str, Any] = {}
    for field in dataclasses.fields(cls):
        hint = _system_or_words(hints[field.name]) if _is_system(hints[field.name]) else hints[field.name]
        fields[field.name] = hint, ... if field.default is dataclasses.MISSING else field.default
    section = create_model(cls.__name__, __base__=Section, **fields)
    section.documented_by = cls
    return section


def _system_or_words(hint: Any) -> Any:
    """A weight is a system, or one of a few words such as auto."""
    words = [word for each in get_args(hint) if get_origin(each) is Literal for word in get_args(each)]
    system = {"holds": "system"}
    return Annotated[Any, WithJsonSchema({"anyOf": [system, {"enum": words}]} if words else system)]


def _is_system(hint: Any) -> bool:
    return System in get_args(hint)


def mapping(data: Any, hint: str = "") -> dict[str, Any]:
    """Require a mapping. `hint` ends the message, with the keys or an example."""
    if not isinstance(data, dict):
        raise InputError(f"got {reprlib.repr(data)}; give settings as `key: value`{hint}")
    return data


def check_keys(data: Any, known: Collection[str]) -> None:
    """Refuse a key that is not among `known`, and suggest the one that was meant."""
    for name in mapping(data, f". The keys here are {', '.join(known)}"):
        if name not in known:
            if re.fullmatch(r"\d+(e[-+]?\d+)?", name):
                raise InputError("is not a key; write numbers with a decimal point, not a comma", name)
            hint = "; put a space after the colon." if ":" in name else suggestion(name, known)
            raise InputError(f"unknown key{hint} The keys here are {', '.join(known)}", name)


def warn_of_no_effect(keys: Sequence[str], reason: str, path: Path | None = None, fix: str = "") -> None:
    """Point out any `keys` that are valid but do nothing. `path` is the file that they stand beside."""
    if keys:
        verb, them = ("have", "them") if len(keys) > 1 else ("has", "it")
        listed = ", ".join(f"`{key}`" for key in keys)
        message = f"{listed} {verb} no effect, since {reason}; {f'{fix}, or ' if fix else ''}remove {them}"
        warnings.warn(f"{path}: {message}" if path else message, stacklevel=2)


def choose(data: Any, key: str, options: Mapping[str, T], default: str | None = None) -> tuple[T, dict[str, Any]]:
    """Return the option that `data[key]` names, and the rest of `data`."""
    example = data if isinstance(data, str) and data in options else next(iter(options))
    rest = dict(mapping(data, f", as in `{{{key}: {example}}}`"))
    name = rest.pop(key, default)
    if name is None:
        for other in rest:
            if suggestion(other, [key]) != ".":
                check_keys({other: None}, [key])
        raise InputError(f"is missing; choose one of {', '.join(options)}", key)
    if not isinstance(name, str) or name not in options:
        hint = suggestion(str(name), options)
        raise InputError(f"got {reprlib.repr(name)}{hint} Choose one of {', '.join(options)}", key)
    return options[name], rest


def suggestion(word: str, known: Collection[str]) -> str:
    """End a sentence about an unknown word, with the known one that was probably meant."""
    by_lower = {name.lower(): name for name in known}
    word = word.lower()
    close = [_SYNONYMS[word]] if _SYNONYMS.get(word) in known else difflib.get_close_matches(word, by_lower, 1)
    return f"; did you mean {by_lower[close[0]]}?" if close else "."


def _refuse_booleans(value: Any, key: Key) -> None:
    """pydantic would read true as 1."""
    if isinstance(value, bool):
        raise InputError(f"got {str(value).lower()}; this is not a yes-or-no setting, so give its value", *key)
    for index, item in enumerate(value) if isinstance(value, list) else ():
        _refuse_booleans(item, (*key, index))


def _follow(data: Any, location: Key) -> tuple[Key, Any]:
    """Follow pydantic's location through `data`, skipping the names that it gives to the members of a union."""
    key: Key = ()
    for part in location:
        in_list = isinstance(data, list) and isinstance(part, int) and part < len(data)
        if in_list or (isinstance(data, dict) and part in data):
            key, data = (*key, part), data[part]
    return key, data


def _advice(value: Any, fault: Mapping[str, Any]) -> str:
    """Say how to fix a fault. Most of pydantic's own messages are written for Python programmers."""
    message = fault["msg"]
    if isinstance(value, float) and not math.isfinite(value):
        return "give a finite number, not NaN or infinity"
    if isinstance(value, str) and re.search("number|integer", message):
        if re.search(r"\d;?\s+[-+.]?\d", value):
            return "separate numbers with commas, and write a matrix as a list of rows: [[1, 2], [3, 4]]"
        return "give a plain number such as 0.25 or 3e-4: a decimal point, an ASCII minus, and no unit or formula"
    if fault["type"] in _ADVICE:
        return _ADVICE[fault["type"]].format_map(fault.get("ctx", {}))
    return re.sub(r"^(Input|Value) should be (a valid )?", lambda m: "give a " if m[2] else "give ", message)
