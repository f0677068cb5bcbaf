"""Declare a study's key once, as a dataclass field. Reading, checking, storing and comparing follow from that.

>>> from dataclasses import dataclass
>>> from afdr_core.support.checks import check_number
>>> @dataclass
... class Timing:
...     duration: float = key("simulation", check=check_number, above=0)
>>> checked(Timing, Timing(duration=2))
Timing(duration=2.0)
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast, get_type_hints

T = TypeVar("T")
REQUIRED: Any = ...


class Declared(NamedTuple):
    """One key. `kind` is its type, and the rest is as for `key`."""

    name: str
    kind: Any
    section: str
    default: Any
    check: Callable[[Any, str], None] | None
    always_stored: bool
    identifies: bool

    @property
    def place(self) -> tuple[str, ...]:
        """Its path in a study file."""
        return (self.section, self.name) if self.section else (self.name,)


def key(
    section: str = "",
    *,
    default: Any = REQUIRED,
    check: Callable[..., None] | None = None,
    always_stored: bool = False,
    identifies: bool = True,
    **bounds: float,
) -> Any:
    """Return the field of a key that a study file keeps in `section`, or at its top.

    `check(value, name, **bounds)` refuses a bad value. A key is left out of the stored study while it has its default,
    so that a new key changes no earlier study's id; only those of format 1 are `always_stored`. A key that affects no
    row, and may change while a results folder is continued, has `identifies=False`.
    """
    bounded = None if check is None else functools.partial(check, **bounds)
    declared = {"section": section, "check": bounded, "always_stored": always_stored, "identifies": identifies}
    return dataclasses.field(default=dataclasses.MISSING if default is REQUIRED else default, metadata=declared)


@functools.cache
def keys_of(cls: Any) -> list[Declared]:
    """Return the keys that a dataclass declares or inherits."""
    hints = get_type_hints(cls)
    return [
        Declared(
            name=field.name,
            kind=hints[field.name],
            default=REQUIRED if field.default is dataclasses.MISSING else field.default,
            **field.metadata,
        )
        for field in dataclasses.fields(cls)
        if field.metadata
    ]


def checked(cls: type[T], given: Any) -> T:
    """Check each key of `cls` on `given`, and return them as a `cls`. Numbers take the declared type."""
    values = {}
    for each in keys_of(cast(Any, cls)):
        value = getattr(given, each.name)
        is_left_out = type(value) is type(each.default) and value == each.default
        if each.check is not None and not is_left_out:
            each.check(value, each.name)
        values[each.name] = each.kind(value) if each.kind in (bool, int, float) else value
    return cls(**values)
