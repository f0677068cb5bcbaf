"""What the unit of a spectrum says about it, in a table's heading or in an instrument's label.

The rule is that whatever speaks of frequency, of time or of a logarithm must be one of the few spellings that are known
here. The unit of the signal itself, such as µm or g, is the user's own affair.
"""

import re
from typing import Literal

from afdr_core import InputError

Measure = Literal["asd", "psd", "per_hz", "power", "amplitude", "none"]
"""Per √Hz; squared and per Hz; per Hz with no square; squared alone; a unit with neither; and no unit at all."""

_SPELLINGS = {
    "**": "^",
    "²": "^2",
    "³": "^3",
    "⁴": "^4",
    "⁻": "^-",
    "¹": "1",
    "½": "0.5",
    "−": "-",
    "_": " ",
    "hertz": "hz",
}
_HALF, _PER = r"[({]?(?:0?[.,]5|1/2)[)}]?", r"(?:/|per)[ (]*"
_PER_ROOT_HERTZ = re.compile(
    rf"(?:{_PER})?(?:√|\\?sqrt|sqr|root|rt)[ ({{-]*hz|{_PER}hz\)? ?\^?{_HALF}|hz ?\^?[({{]?-{_HALF}"
)
_PER_HERTZ = re.compile(rf"{_PER}hz(?![)\] ]*[\^\d])|hz ?\^?[({{]?-1(?![\d./])")
_SETTING = re.compile(r"(?<![\^\w.-])\d[\d.,]*(?: ?(?:-|to|\.\.) ?\d[\d.,]*)? ?[km]?hz(?![)\] ]*[\^\d])")  # RBW 10 Hz
_LOGARITHM = re.compile(r"(?<![a-z])(db\w*|decibels?|nepers?|log(10|2)?|lg|ln)(?![a-z])")
_OTHER_FREQUENCY = re.compile(
    rf"[km]?hz|{_PER}(?:√|sqrt|rt)?[ (]*(?:rad ?(?:/|per) ?s|[rc]pm|oct|order|bin|line|dec)\w*"
)
_TIMES_SECONDS = re.compile(r"(?:\^2|\))[ *·.×-]+s(?:ec)?(?![\w^-])|(?<![a-z])esd(?![a-z])")
_SQUARE = r"(?:\^ ?2|(?<=[^\W\d])2| squared)(?![\d.])"


def measure_of(label: str) -> Measure:
    """Tell what a spectrum with this unit holds, or refuse a unit that cannot be turned into a density per hertz."""
    text = re.sub(r"(?<=[a-z])(?=dB)", " ", label).lower()
    for theirs, ours in _SPELLINGS.items():
        text = text.replace(theirs, ours)
    if _LOGARITHM.search(text):
        raise InputError(f"is in dB or another logarithm ({label}); export a linear PSD")
    if _TIMES_SECONDS.search(text):
        raise InputError(f"is an energy density ({label}); export the power spectral density")
    text, roots = _PER_ROOT_HERTZ.subn("", text)
    text, per_hertz = _PER_HERTZ.subn("", text)
    if _OTHER_FREQUENCY.search(_SETTING.sub("", text)) or roots + per_hertz > 1:
        fix = "give the density per Hz or per √Hz. A PSD per Hz is 2π times one per rad/s"
        raise InputError(f"is in a unit that afdr does not know ({label}); {fix}")
    if roots:
        return "asd"
    if per_hertz:
        return "psd" if re.search(_SQUARE + r"[)\] *·.]*(?:$|[)\],])", text) or _is_squared(text) else "per_hz"
    return "power" if _is_squared(text) else "none" if text.strip() in ("", "none") else "amplitude"


def _is_squared(unit: str) -> bool:
    """(m/s²)² and m²/s⁴ are squares, but m/s² and N/m² are not."""
    numerator, *_ = re.sub(r"\([^()]*\)(?=\^|2)", "x", unit).split("/")
    return bool(re.search(_SQUARE, numerator) or re.search(r"2\^2", unit))
