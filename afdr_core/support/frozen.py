"""Read-only copies of what a public object is given.

Proofs are made late and kept, so a list, dict or array that its owner changed afterwards would change them. Each public
dataclass therefore calls `freeze` first thing. Code is left as it is: a user's learner, or the function of a plant.
"""

import copy
import dataclasses
from collections.abc import Mapping, MutableSequence
from typing import Any, NoReturn

import numpy as np


def freeze(settings: Any) -> None:
    """Replace each field of a frozen dataclass by its `frozen` copy."""
    for field in dataclasses.fields(settings):
        if field.init:
            object.__setattr__(settings, field.name, frozen(getattr(settings, field.name)))


def frozen(value: Any) -> Any:
    """Return data that equals `value` and shares nothing with it. Lists, dicts and arrays also refuse to change."""
    if isinstance(value, float | int | str | FrozenList | FrozenDict):
        return value
    if isinstance(value, np.ndarray):
        array = copy.deepcopy(value)
        array.flags.writeable = False
        return array
    if isinstance(value, Mapping):
        return FrozenDict({key: frozen(item) for key, item in value.items()})
    if isinstance(value, MutableSequence):
        return FrozenList(map(frozen, value))
    if type(value) is tuple:
        return tuple(map(frozen, value))
    if isinstance(value, tuple) and hasattr(value, "_make") and not hasattr(value, "start"):  # that would be a learner
        return value._make(map(frozen, value))
    # Such as a pandas Series, or a system of python-control, which is slow to import.
    is_foreign_data = hasattr(value, "__array__") or hasattr(value, "input_labels")
    return copy.deepcopy(value) if is_foreign_data and not dataclasses.is_dataclass(value) else value


def _refuse(self: Any, *arguments: Any, **keywords: Any) -> NoReturn:
    raise TypeError("afdr's settings are read-only; change a copy, and pass that to dataclasses.replace")


class FrozenList(list[Any]):
    """A list that cannot change. Its copies, slices and sums are ordinary lists."""

    append = extend = insert = pop = remove = clear = sort = reverse = _refuse
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenList, (list(self),)

    def __copy__(self) -> list[Any]:
        return list(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> list[Any]:
        return copy.deepcopy(list(self), memo)


class FrozenDict(dict[Any, Any]):
    """A dict that cannot change. Its copies and unions are ordinary dicts."""

    pop = popitem = clear = update = setdefault = __setitem__ = __delitem__ = __ior__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)

    def __copy__(self) -> dict[Any, Any]:
        return dict(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[Any, Any]:
        return copy.deepcopy(dict(self), memo)
