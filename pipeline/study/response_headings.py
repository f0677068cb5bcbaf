"""What the headings of a frequency response say: which column is which, and in which unit."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, TypeAlias, TypeVar

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import Column

T = TypeVar("T")

FrequencyUnit: TypeAlias = Literal["hz", "khz", "rad_per_s"]

_LARGEST_LOGARITHM = math.log(1e6)  # of a frequency
HERTZ = {"hz": 1.0, "khz": 1e3, "rad_per_s": 1 / (2 * math.pi), "mHz": 1e-3, "MHz": 1e6}
_FREQUENCY_UNITS = {
    "hz": r"(?<![a-z])(hz|hertz)(?![a-z])|(?<=(?-i:[a-z][a-jln-z]))(?-i:Hz)",  # FreqHz, but not mHz
    "khz": r"khz(?![a-z])",
    "rad_per_s": r"((?<![a-z])r|(?-i:R))ad(ians?)?[ _]?(/|per)?[ _]?s(ec(ond)?)?(?![a-z])",
    "mHz": r"(?<![a-z])(?-i:mHz)",
    "MHz": r"(?-i:MHz)",
}
# A setting in a title, and the unit of a spectral density.
_NO_AXIS = re.compile(r"\d\s*[km]?hz|(per|/|rt|√)[ _]?(sq)?(rt|root)?[ _]?hz", re.IGNORECASE)
_FREQUENCY = re.compile(r"freq|omega|hz|rad(ians?)?[ _]?(/|per)[ _]?s|^[fw]$", re.IGNORECASE)
_COHERENCE = re.compile(r"coh|kohär", re.IGNORECASE)
RATIO = re.compile(r"(°|[^\W\d_]+) ?/ ?(?!(db|deg|rad)\b|°)[^\W\d_]+\^?\d?", re.IGNORECASE)  # m/V, but not Phase/deg
_MAGNITUDE = {"mag", "magnitude", "gain", "amp", "ampl", "amplitude", "betrag"}
_PHASE = {"ph", "phase", "angle", "arg"}
# A heading of just "magnitude" or "phase" is in none of these.
_PARTS = {
    "db": {"db"},  # first, for "dB re 1 m/V"
    "real": {"re", "real", "realteil"},
    "imag": {"im", "imag", "imaginary", "imaginärteil"},
    "linear": {"abs", "lin", "linear"},
    "deg": {"deg", "degs", "degree", "degrees", "grad", "°"},
    "rad": {"rad", "radian", "radians"},
}
# Words by which a column holds something other than its quantity in a unit that we know.
_FUNCTION = r"(?<![a-z])(log(10|2)?|ln|lg|squared)(?![a-z0-9]) | \|\s*(\^2|²)"
_FACTOR = r"""
      (?<![a-z]) ( (?-i:[Pp]i) | pi(?=\s*rad) | π | normali[sz]ed ) (?![a-z])                 # not a PI controller
    | (?<![a-z]) ( [rc]pm | cycles | turns | [mµμu](rad|deg) | rad/sample | [gµμu]hz ) (?![a-z])
    | (?-i:mhz|MHZ|Mhz)                                                                     # milli or mega
    | (?<![a-z]) ((?-i:x)|[×*/]) \s* 10+ (?!\d) | (?<![\w.]) (10\^|1e) [-+]?\d
    | (?<=[(\[]) (10+|0\.0*1) \s* (k?hz|rad|deg)
"""
_HARMLESS = re.compile(
    r"""
      (±|\+/?-) \s* (pi|π) | (-\s*(pi|π)|\b0) \W+ (to\W+)? 2?\*?(pi|π)   # a range of angles
    | 2\W?(pi|π)\W?f\b | 180\s*/\s*(pi|π) | cycles\s*(/|per)\s*s\w*      # how the unit is defined
    | log[ _-]*(spac|sweep|scale)\w* | (un)?wrapped | \bin\b
    """,
    re.IGNORECASE | re.VERBOSE,
)
_KNOWN_UNIT = re.compile(
    "|".join([*_FREQUENCY_UNITS.values(), r"°|\b(deg|degs|degrees?|grad|rad|radians?)\b"]), re.IGNORECASE
)


def nearest(column: Column, read: Callable[[str], T | None]) -> T | None:
    """Return what the lowest label says, of those that say anything. The upper ones may be titles."""
    return next((found for label in reversed(column.labels) if (found := read(label)) is not None), None)


def names_frequency(label: str) -> bool:
    return _FREQUENCY.search(label) is not None


def names_frequency_axis(label: str) -> bool:
    """Do as `names_frequency`, but not for `w`, nor for a setting or a density, as in `50 Hz` or `m/√Hz`."""
    return bool(frequency_units(label)) or re.fullmatch(r"(?i)f|freq(uency|uencies|s)?", label.strip()) is not None


def names_coherence(label: str) -> bool:
    return _COHERENCE.search(label) is not None


def names_variance(label: str) -> bool:
    return "variance" in words(label)


def names_result(label: str) -> bool:
    """Tell whether a name is that of something measured at each frequency."""
    return names_coherence(label) or names_variance(label) or bool(words(label) & {*_MAGNITUDE, *_PHASE, "db"})


def frequency_units(label: str) -> list[str]:
    label = _NO_AXIS.sub(" ", re.sub(r"(?i)^(f|freq\w*)\s*/", "", label))  # f/Hz is a frequency
    return [unit for unit, pattern in _FREQUENCY_UNITS.items() if re.search(pattern, label, re.IGNORECASE)]


def words(label: str) -> set[str]:
    """Split a heading. A unit such as rad/V belongs to the plant, and is no angle."""
    label = re.sub(r"dB|(?<=[a-z])[A-Z]", r" \g<0>", RATIO.sub(" ", label))  # MagdB, PhaseDeg, ReH
    return set(re.findall(r"°|[a-zä]+", label.lower()))


def part(label: str) -> str | None:
    return next((name for name, spellings in _PARTS.items() if words(label) & spellings), None)


def comes_first(label: str) -> bool | None:
    """Tell a real part or a magnitude from an imaginary part or a phase, if the heading does."""
    if words(label) & (_MAGNITUDE | _PHASE):
        return bool(words(label) & _MAGNITUDE)
    return None if (found := part(label)) is None else found in ("real", "db", "linear")


def own_headings(columns: Sequence[Column]) -> list[str]:
    """Return each column's name, with any unit that stands under it, but without the titles above."""
    lowest = " ".join(label for column in columns for label in column.labels[-1:])
    has_names = "freq" in lowest.lower() or words(lowest) & (_MAGNITUDE | _PHASE)
    is_filled = all(any(column.labels[-2:-1]) for column in columns[1:])
    rows = 2 if is_filled and not has_names and not _is_under_a_title(columns) else 1
    return [" ".join(filter(None, column.labels[-rows:])) for column in columns]


def _is_under_a_title(columns: Sequence[Column]) -> bool:
    """Tell whether the row above the headings is a title, and not a row of names.

    A title may have a word for each column. "Normalized" alone is no name, unless a gain or a phase has its own.
    """
    pairs = [column.labels[-2:] for column in columns if len(column.labels) > 1]
    has_a_name = any(comes_first(upper) is comes_first(lower) is not None for upper, lower in pairs)
    return not has_a_name and any(words(upper) in ({"normalized"}, {"normalised"}) for upper, _ in pairs)


def check_understood(heading: str, unit: str | None, is_stated: bool, path: Path) -> None:
    """Do not pass over what qualifies the `unit` of a column, as in `log10 Frequency (Hz)` or `Phase (pi rad)`.

    A word that is known to change the numbers is refused, unless a key has stated the unit. Any other is warned of.
    A gain has the plant's units, which could be anything, so it is compared with the model instead.
    """
    is_gain, text = unit in ("real", "imag", "linear", "db"), _HARMLESS.sub(" ", heading)
    changes = re.search(_FUNCTION if is_gain else f"{_FUNCTION}|{_FACTOR}", text, re.IGNORECASE | re.VERBOSE)
    unknown = changes[0] if changes else None if is_gain else _unknown_unit(text)
    if unknown is None or unit == "db":  # "Log Mag (dB)" is dB
        return
    problem = f"has the heading {heading!r}, in which afdr does not understand {unknown!r}"
    fix = "export plain numbers, with frequencies in Hz or rad/s and phases in deg or rad, and head them so"
    if changes and not is_stated:
        raise InputError(f"{problem}; {fix}")
    if unit is not None:  # or else the caller asks for it
        warnings.warn(f"{path}: {problem}. The column is read as {unit}; if that is wrong, {fix}", stacklevel=2)


def _unknown_unit(heading: str) -> str | None:
    """Return a word that shares the brackets of a known unit, or that stands in the place of one.

    Those of `phase(sys)` hold no unit, and names such as H or CH2 do not look like one.
    """
    brackets = re.findall(r"[(\[]([^()\[\],]*)", heading)
    own = [each for each in brackets if _KNOWN_UNIT.search(each)]
    if not _KNOWN_UNIT.search(heading):
        own = re.findall(r"(?:\s\(|\[)([^()\[\],]*)", heading)[-1:]
    return next(iter(re.findall(r"\b[^\W\d_A-Z]{2,}\b", _KNOWN_UNIT.sub(" ", " ".join(own)))), None)


def in_hertz(frequencies: Array, labels: list[str], heading: str, stated: str | None, path: Path) -> Array:
    """Apply the unit in the lowest of `labels` that has one. `heading` is those that are no titles."""
    if not frequencies.size:
        raise InputError("holds no frequencies; save one for each line")
    label = " ".join(labels)
    named = next(filter(None, map(frequency_units, reversed(labels))), [])
    unit = stated or (named[0] if len(named) == 1 else None)
    if named and unit and unit not in named:
        raise InputError(f"calls its frequencies {label!r}, but frequency_unit is {unit}; remove or correct that key")
    if frequencies.max() > _LARGEST_LOGARITHM:  # so "log" tells how they are spaced
        heading = re.sub("(?i)log(10)?", "", heading)
    check_understood(heading, unit, stated is not None, path)
    if not unit:
        raise InputError(
            f"does not say the unit of its frequencies ({label or 'no heading'}: {frequencies.min():.6g} to "
            f"{frequencies.max():.6g}); beside `file`, add `frequency_unit: hz`, or khz, or rad_per_s"
        )
    return frequencies * HERTZ[unit]
