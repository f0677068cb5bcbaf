"""Values in few words, for reprs and error messages. An array or a python-control system would fill the screen."""

import dataclasses
import reprlib
from typing import Any

_LONGEST = 100  # characters


class _Brief(reprlib.Repr):
    repr_FrozenList, repr_FrozenDict = reprlib.Repr.repr_list, reprlib.Repr.repr_dict

    def repr_instance(self, value: Any, level: int) -> str:
        text = repr(value)
        if len(text) <= _LONGEST and "\n" not in text and not text.startswith("<"):
            return text
        shape = f" of shape {value.shape}" if hasattr(value, "__array__") and hasattr(value, "shape") else ""
        return f"<{type(value).__name__}{shape}>"


brief = _Brief().repr


def settings_repr(settings: Any) -> str:
    """Show a dataclass by the fields that differ from their defaults, with the positional ones first."""
    fields = sorted(dataclasses.fields(settings), key=lambda field: field.kw_only is True)
    shown = [(field.name, brief(getattr(settings, field.name)), brief(field.default)) for field in fields]
    listed = ", ".join(f"{name}={value}" for name, value, default in shown if value != default)
    return f"{type(settings).__name__}({listed})"


_MOST_BANDS = 3


def bands_in_words(bands: list[tuple[float, float]]) -> str:
    """List the widest few bands."""
    widest = sorted(sorted(bands, key=lambda band: band[0] - band[1])[:_MOST_BANDS])
    others = f" and {len(bands) - len(widest):,} more" if len(bands) > len(widest) else ""
    return ", ".join(f"{low:.5g} to {high:.5g}" for low, high in widest) + others
