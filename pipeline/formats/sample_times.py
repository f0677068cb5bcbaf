"""Recognise a sample time, a sample rate or a start time, as instruments and people write one down."""

import math
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from afdr_core import InputError

SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "µs", "μs", "usec", "micros", "microsecond", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nsec", "nanosecond", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    "hours": 3600.0,
    "days": 86400.0,
}
_HERTZ = {
    prefix + unit: factor
    for prefix, factor in {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}.items()  # nobody samples in millihertz
    for unit in ("hz", "s/s", "sa/s", "sps", "samples/s", "fps")
}

_INTERVAL = (
    r"dt|t_?s|t_?samp(?:le)?|delta[ _]?[tx]|timedel|(?:wf|x)?[ _]?increment|xincr|time[ _]?step|abtastzeit"
    r"|sampl(?:e|ing)[ _]?(?:interval|time|period)|abtastintervall"
)
_RATE = r"f_?s|f_?samp(?:le)?|fps|srate|(?:sampl(?:e|ing)|frame|scan|loop)[ _]?(?:rate?|freq(?:uency)?)|abtastrate"
_UNIT = "|".join(sorted(map(re.escape, [*SECONDS, *_HERTZ]), key=len, reverse=True))
_NAME = rf"(?P<name>(?P<interval>{_INTERVAL})|{_RATE})(?:[ _]*(?:in )?[(\[/]?(?P<unit>{_UNIT})[)\]]?)?"
_IN_TEXT = re.compile(
    rf"""(?<![a-z0-9_]){_NAME}[\s:=,;|"]+(?P<number>\+?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?)(?![-/:.]?\d)"""
    r"""(?:[\s,;"]*[(\[]?(?P<word>[a-zµμ/]+))?""",
    re.IGNORECASE,
)
_START = r"start[ _]?time|time[ _]?(?:start|offset)|t_?start|t_?0|xzero"
_START_NAME = rf"(?P<name>{_START})(?:[ _]*(?:in )?[(\[/]?(?P<unit>{_UNIT})[)\]]?)?"
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?"
_START_IN_TEXT = re.compile(
    rf"""(?<![a-z0-9_]){_START_NAME}[\s:=,;|"]+(?P<number>{_NUMBER})(?![-/:.]?\d) ?[(\[]?(?P<word>[a-zµμ]*)""",
    re.IGNORECASE,
)
_VALUE_FIRST = re.compile(rf"\s*({_NUMBER})\s*(?://|[#%!])\s*(.*?)\s*", re.IGNORECASE)  # 0.001 // Sample interval
KEYWORDS = f"(?i){_INTERVAL}|{_RATE}"
"""A quick first filter for the lines that could state one."""


class Statement(NamedTuple):
    """A stated sample time. `seconds` has each way to read it, and `tolerance` allows for its few digits."""

    name: str
    text: str
    seconds: tuple[float, ...]
    tolerance: float = 1e-5
    owner: str = ""  # the variable or group that it is a part of

    def agrees_with(self, dt: float) -> bool:
        return any(math.isclose(each, dt, rel_tol=self.tolerance) for each in self.seconds)


class Start(NamedTuple):
    """The stated time of the first sample."""

    name: str
    seconds: float


def seconds_in(unit: str) -> float:
    """Return the length of a unit of time that a file names. None at all is the second."""
    if (known := SECONDS.get(unit.strip("[](). ").lower() or "s")) is None:
        raise InputError(f"has its time in {unit}, which afdr does not know; convert it to seconds")
    return known


def start_from_variable(path: str, value: float) -> Start | None:
    found = re.fullmatch(_START_NAME, path.rpartition(".")[2].strip(), re.IGNORECASE)
    return None if found is None else Start(path, value * SECONDS.get((found["unit"] or "").lower(), 1.0))


def starts_from_text(line: str) -> Iterator[Start]:
    """Find statements such as `Start time: -10 ms`. A number before any other word, as in a date, is none."""
    for found in _START_IN_TEXT.finditer(_name_first(line)):
        if unit := SECONDS.get((found["word"] or found["unit"] or "s").lower()):
            yield Start(found["name"], float(found["number"].replace(",", ".")) * unit)


def _name_first(line: str) -> str:
    """Rewrite a line that has its value first, and its name in a comment, as `name: value`."""
    found = _VALUE_FIRST.fullmatch(line)
    if found and any(re.fullmatch(name, found[2], re.IGNORECASE) for name in (_NAME, _START_NAME)):
        return f"{found[2]}: {found[1]}"
    return line


def from_variable(path: str, value: float) -> Statement | None:
    """Return what a number says about the sample time, if its name is one for that. 0 and -1 leave it open."""
    found = re.fullmatch(_NAME, path.rpartition(".")[2].strip(), re.IGNORECASE)
    if found is None or not value > 0:
        return None
    seconds = _seconds(value, found["unit"], is_interval=bool(found["interval"]))
    return Statement(name=path, text=f"{value:g}", seconds=(seconds,), owner=path.rpartition(".")[0])


def from_text(line: str) -> Iterator[Statement]:
    """Find statements such as `Sample rate: 50 kHz` or `Delta_X,2.0E-5`."""
    for found in _IN_TEXT.finditer(line := _name_first(line)):
        word = (found["word"] or "").lower()
        unit = word if word in SECONDS or word in _HERTZ else found["unit"]
        if len(found["name"]) <= 3 and _is_something_else(found, line):
            continue
        if readings := [each for each in _readings(found["number"]) if 0 < float(each) < math.inf]:
            seconds = tuple(_seconds(float(each), unit, bool(found["interval"])) for each in readings)
            half_digit = float(Decimal("0.5").scaleb(int(readings[0].as_tuple().exponent)) / readings[0])
            text = f"{found['number']} {unit or ''}".strip()
            yield Statement(name=found["name"], text=text, seconds=seconds, tolerance=_tolerance(half_digit))


def _is_something_else(found: re.Match[str], line: str) -> bool:
    """dt, Ts and Fs are also parts of model names, time stamps and full scales."""
    is_in_a_name = line[found.end("name") : found.start("number")] == " " and not found["word"]
    is_time_stamp = bool(found["interval"]) and re.match(r"\d{9}", found["number"]) is not None
    return (
        is_in_a_name
        or is_time_stamp
        or (found["word"] or "").lower() in ("v", "mv", "g", "nm", "um", "µm", "mm", "bit")
    )


def from_rate(name: str, hertz: int) -> Statement:
    """Return the statement of a format that rounds its rate to whole hertz."""
    return Statement(name=name, text=f"{hertz} Hz", seconds=(1 / hertz,), tolerance=_tolerance(0.5 / hertz))


def _tolerance(rounding: float) -> float:
    """Allow for a number's relative rounding, but not so far that `1 ms` would cover 1.4 ms."""
    return min(max(rounding, 1e-5), 5e-3)


def _readings(number: str) -> list[Decimal]:
    """Return each value that a number may have. A comma may be a decimal mark, group thousands, or end the cell."""
    spellings = [number.replace(",", "."), number.partition(",")[0]]
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", number):
        spellings.insert(0, number.replace(",", ""))
    if re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+(,\d+)?", number):
        spellings.append(number.replace(".", "").replace(",", "."))
    return [Decimal(each) for each in spellings if each.count(".") <= 1 and len(each) < 40]


def _seconds(value: float, unit: str | None, is_interval: bool) -> float:
    unit = (unit or ("s" if is_interval else "hz")).lower()
    return value * SECONDS[unit] if unit in SECONDS else 1 / (value * _HERTZ[unit])
