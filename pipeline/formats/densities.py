"""What the unit of a spectrum says about it, in a table's heading or in an instrument's label.

The rule is that a density must be per Hz or per √Hz, in one of the spellings that are known here. Any other frequency
below the line is refused, and so is a logarithm. The unit of the signal itself, such as µm or g, is the user's affair.
"""

import re
from typing import Literal

from afdr_core import InputError

Measure = Literal["asd", "psd", "per_hz", "power", "amplitude", "none"]
"""Per √Hz; squared and per Hz; per Hz with no square; squared alone; a unit with neither; and no unit at all."""

_SPELLINGS = {
    "**": "^", "²": "^2", "³": "^3", "⁴": "^4", "⁻": "^-", "¹": "1", "½": "0.5", "−": "-", "_": " ", "hertz": "hz",
    "\\mathrm": "", "\\": "", "$": "", "[": "(", "]": ")", "{": "(", "}": ")",
}  # fmt: skip
_PER, _HALF = r"(?:/|(?<![a-z])per(?= |\(|√|rt|root|sqrt|hz))[ (]*", r"\(?(?:0?[.,]5|1/2)\)?"
_ROOT = r"(?:√|sqrt|sqr|root|rt)[ (-]*"
# In a legacy code page, √ becomes ? or v.
_PER_ROOT_HERTZ = re.compile(rf"(?:{_PER})?{_ROOT}hz|/[?v]hz|{_PER}hz\)? ?\^?{_HALF}|(?<![a-z])hz ?\^?\(?-{_HALF}")
_PER_HERTZ = re.compile(rf"{_PER}hz(?!\)? ?\^|\d)|(?<![a-z])hz ?\^?\(?-1(?![\d./])|(?<=[^\W\d]2) ?hz$")
_FREQUENCY = r"[km]?hz|rad ?(?:/|per)? ?s(?:ec)?|cycles?|[rc]pm|orders?|bins?|lines?|decades?"
_OTHER_DENOMINATOR = re.compile(
    rf"(?:{_PER}|{_ROOT}|[*·] ?)[\d. ]*(?:{_FREQUENCY})(?![a-z])|hz ?\^?\(?-\d|(?<![a-z])oct(?:aves?)?(?![a-z]| ?\d)"
)
_LOGARITHM = re.compile(r"(?<![a-z])(db\w*|decibels?|nepers?|log10|(log|lg|ln) ?(?=\(|[ap]sd|mag)\(?\w*)(?![a-z])")
_LEVEL = re.compile(r"(?<![a-z])(spl|esd)(?![a-z])")  # in dB, and an energy density, unless a unit says otherwise
_TIMES_SECONDS = re.compile(r"\^2[ *·.×-]+s(?:ec)?(?![\w^-])")
_SQUARE = r"(?:\^ ?2|(?<=[^\W\d])2| squared)(?![\d.])"


def measure_of(label: str) -> Measure:
    """Tell what a spectrum with this unit holds, or refuse a unit that cannot be turned into a density per hertz."""
    text = re.sub("dB(?!ack)", " dB", label).lower()
    for theirs, ours in _SPELLINGS.items():
        text = text.replace(theirs, ours)
    if _LOGARITHM.search(text):
        raise InputError(f"is in dB or another logarithm ({label}); export a linear PSD")
    text, roots = _PER_ROOT_HERTZ.subn("", text)
    text, per_hertz = _PER_HERTZ.subn("", text)
    has_seconds = _TIMES_SECONDS.search(text) is not None
    if has_seconds and per_hertz:
        raise InputError(f"is an energy density ({label}); export the power spectral density")
    if _OTHER_DENOMINATOR.search(text) or roots + per_hertz > 1 or (_LEVEL.search(text) and not roots + per_hertz):
        fix = "give a linear density per Hz or per √Hz. A PSD per Hz is 2π times one per rad/s"
        raise InputError(f"is in a unit that afdr does not know ({label}); {fix}")
    if roots or has_seconds:  # g²·s is g²/Hz
        return "asd" if roots else "psd"
    if per_hertz:
        return "psd" if re.search(_SQUARE + r"[) *·.]*(?:$|[),])", text) or _is_squared(text) else "per_hz"
    return "power" if _is_squared(text) else "none" if text.strip() in ("", "none") else "amplitude"


def _is_squared(unit: str) -> bool:
    """(m/s²)², m²/s⁴ and m/s² rms² are squares, but m/s² and N/m² are not."""
    numerator, *_ = re.sub(r"\([^()]*\)(?=\^|2)", "x", unit).split("/")
    return bool(re.search(_SQUARE, numerator) or re.search(r"(2|rms|pk|peak) ?\^2", unit))
