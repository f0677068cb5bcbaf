"""Arrays of numbers in C: `const float taps[] = {0.5f, 0.25f};`, or just the braces, which are then called `data`."""

import json
import re
from pathlib import Path

import numpy as np

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import DATA_LIMIT, Contents, Hints, numbered
from pipeline.formats.files import MEGABYTE, decoded, read_bytes, read_text
from pipeline.formats.sample_times import from_text

_SIZE_LIMIT = 64 * MEGABYTE
_HEAD = 20_000  # bytes, in which the first array must start
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_DIRECTIVE = re.compile(r"^[ \t]*#.*", re.MULTILINE)
_CONDITION = re.compile(r"^[ \t]*#[ \t]*(else|elif|if[ \t]+0)\b", re.MULTILINE)
_SIZES = r"(?P<sizes>(\[[^\[\]\n]*\]\s*)+)"
_DECLARATION = rf"(?P<type>[^;={{}}\[\n]{{0,200}}?)\b(?P<name>[A-Za-z_]\w*)\s*{_SIZES}"
# Attributes may stand on either side of the name, and C++ needs no `=`.
_START = re.compile(rf"(\A\s*|(^|(?<=;)){_DECLARATION}([^;={{}}\[]{{0,200}}=)?\s*)(?=\{{)", re.MULTILINE)
_INTEGER_TYPE = re.compile(r"\b(char|short|int|long|unsigned|signed|q\d+_t|(?P<unsigned>u?)int(?P<bits>\d+)_t)\b")
_SCALAR = re.compile(
    r"(?:^[ \t]*#[ \t]*define[ \t]+(\w+)[ \t]+|\b(\w+)\s*=\s*)\(?([-+\w.]+)\)?[ \t]*(?:;|$)", re.MULTILINE
)
_DECIMAL = re.compile(
    r"([-+]?((\d+\.\d*|\.\d+)(e[-+]?\d+)?|\d+e[-+]?\d+|0+|[1-9]\d*))[ful]{0,3}", re.IGNORECASE | re.ASCII
)
_HEXADECIMAL = re.compile(r"0x([0-9a-f]+)[ul]{0,3}", re.IGNORECASE)


def is_c(path: Path) -> bool:
    """Tell C from a table, whose notes may have braces too."""
    head = _code(decoded(read_bytes(path, DATA_LIMIT, first=_HEAD)).text.replace("\r", "\n"))
    if (start := _START.search(head)) is None or not re.match(r"[{\s]+[-+.\d]", head[start.end() :]):
        return False
    # A table has rows of numbers after the last brace.
    _, brace, rest = _code(read_text(path, DATA_LIMIT).text).rpartition("}")
    return not (brace and re.search(r"^[ \t]*[-+.]?\d", rest, re.MULTILINE))


def _code(text: str) -> str:
    return _DIRECTIVE.sub("", _COMMENT.sub(" ", text))


def read(path: Path, hints: Hints) -> Contents:
    text = read_text(path, _SIZE_LIMIT).text
    source = _COMMENT.sub(lambda found: "\n" * found[0].count("\n") + " ", text)  # each line keeps its number
    if _CONDITION.search(source):
        raise InputError("has parts that are compiled only on a condition; keep just the arrays that are meant")
    contents, code = Contents(), _DIRECTIVE.sub("", source)
    starts, lines = list(_START.finditer(code)), source.split("\n")
    for name, start in zip(numbered([each["name"] or "data" for each in starts]), starts, strict=True):
        with contents.part(name):
            contents.variables[name] = _array(code, start, lines)
    if not contents.variables:
        raise InputError("holds no array in C; write one as in `const float taps[] = {0.5f, 0.25f};`")
    for defined, assigned, value in _SCALAR.findall(source):
        if number := _DECIMAL.fullmatch(value):
            contents.variables.setdefault(defined or assigned, np.array(float(number[1])))
    for stated in (each for comment in _COMMENT.findall(text) for each in from_text(comment)):
        contents.variables.setdefault(stated.name, stated.text)
    return contents


def _array(code: str, start: re.Match[str], lines: list[str]) -> Array:
    """`code` has neither comments nor directives. Its `lines` have the directives."""
    body = code[start.end() :].partition(";")[0].rstrip()
    if not body.endswith("}"):
        raise InputError("has no closing brace; complete it")
    first = code.count("\n", 0, start.end())
    for number, line in enumerate(lines[first : first + body.count("\n")], first + 1):
        if _DIRECTIVE.match(line) and "pragma" not in line:
            raise InputError(f"has {line.strip()[:40]!r} among its numbers, on line {number}; write just the numbers")

    def as_json(cell: re.Match[str]) -> str:
        if number := _DECIMAL.fullmatch(cell[0]):
            return repr(float(number[1]))
        # Whether 0xFFFF is 65535 or −1 depends on the type.
        if (number := _HEXADECIMAL.fullmatch(cell[0])) and re.search(r"\b(unsigned|uint\w*)\b", start["type"] or ""):
            return str(int(number[1], 16))
        line = code.count("\n", 0, start.end() + cell.start()) + 1
        raise InputError(f"has {cell[0][:40]!r} on line {line}; write plain decimal numbers, with commas between them")

    nested = re.sub(r",\s*\}", "}", re.sub(r"[^\s,{}]([^,{}]*[^\s,{}])?", as_json, body))
    try:
        values = np.array(json.loads(nested.replace("{", "[").replace("}", "]")), dtype=float)
    except (ValueError, RecursionError):
        raise InputError("has a missing number, or rows of different lengths; complete it") from None
    sizes = [each.strip() for each in re.findall(r"\[(.*?)\]", start["sizes"] or "")]
    if sizes and (
        len(sizes) != values.ndim or any(a.isdigit() and int(a) != b for a, b in zip(sizes, values.shape, strict=True))
    ):
        problem = f"is declared as {start['sizes'].strip()}, but its numbers have the shape {list(values.shape)}"
        raise InputError(f"{problem}; write them all, with braces around each row")
    _check_type(
        values, re.split("[;{}]", code[max(start.start() - 200, 0) : start.start()])[-1] + (start["type"] or "")
    )
    return values


def _check_type(values: Array, declared: str) -> None:
    """Refuse numbers that an integer type would not hold as they are written."""
    if not (kind := _INTEGER_TYPE.search(declared)) or re.search("(?i)float|double|accum|fract", declared):
        return
    span = 2.0 ** int(kind["bits"] or 65)
    least = 0 if kind["unsigned"] else -span / 2
    if (values != values.round()).any() or not ((least <= values) & (values < least + span)).all():
        raise InputError(f"is declared as {kind[0]}, which cannot hold its numbers as they are; declare it as float")
