"""Fill in the templates."""

import re
import textwrap
import zlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jinja2
import numpy as np

from afdr_core import InputError
from afdr_core.controller.device import LONG_DOT
from afdr_core.support.checks import Array
from pipeline.export import fmu, parts, record
from pipeline.export.design import Design
from pipeline.export.folder import TEMPLATES, mark
from pipeline.export.needs import needs_of
from pipeline.export.precision import Precision
from pipeline.export.vectors import vectors_of
from pipeline.support.display import round_up
from pipeline.support.versions import installed_versions

_WIDTH = 100
# A header of ours with one of these names would hide the library's.
_STANDARD_HEADERS = (
    "assert complex ctype endian errno features fenv float inttypes iso646 limits locale math memory newlib setjmp "
    "signal stdarg stdbool stddef stdint stdio stdlib string strings tgmath time unistd wchar wctype"
)


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", prefix) or len(prefix) > 22:
        problem = "give a C name of at most 22 letters, digits and single underscores, such as tip_tilt"
        raise InputError(f"got {prefix!r}; {problem}", "prefix")
    if prefix.lower() in _STANDARD_HEADERS.split():
        raise InputError(f"{prefix}.h is the name of a standard header; choose another", "prefix")


class Sources(NamedTuple):
    """Each file's text by its name, the header's record, and the files of any FMU by their place in it."""

    files: dict[str, str]
    record: record.Record
    in_the_fmu: dict[str, str]


def sources(design: Design, source: str, prefix: str, with_fmu: bool = False) -> Sources:
    """`source` says where the study is from."""
    n, precision = design.sizes, design.precision
    *learning, frame, safety_filter = all_parts = parts.parts_of(design)
    first_gain, first_inputs = safety_filter.first_step
    vectors = vectors_of(design, first_gain)
    rms = float(np.sqrt(np.mean(vectors.estimates**2)))
    for name, gain in (frame.powers | safety_filter.powers).items():
        precision.setting((gain * rms) ** 2, name)
    paragraphs = record.record(design, source, needs_of(design, all_parts))
    values = {
        "p": prefix,
        "P": prefix.upper(),
        "mark": mark(prefix),
        "version": installed_versions()["afdr"],
        "record": paragraphs,
        "design": design,
        "n": n,
        "systems": {name: layout for part in all_parts for name, layout in part.systems.items()},
        "routines": [routine for part in all_parts for routine in part.routines],
        "numbers": {name: value for part in all_parts for name, value in part.settings.items()},
        "fields": [field for part in all_parts for field in part.fields],
        "learner": [part.template for part in learning],
        "safety_filter": safety_filter.template,
        "signals": fmu.signals_of(design),
        "vectors": vectors,
        "first_gain": first_gain,
        "bound_db": design.amplification_bound_db and round_up(design.amplification_bound_db, 4),
        "first_inputs": first_inputs,
        "far_too_much": min(1e6 * (1 + first_gain), precision.largest),
    }
    templates = _templates(precision)
    values["export_id"] = zlib.crc32(
        templates.get_template("controller.c").render(values, export_id=0).encode() + repr(paragraphs).encode()
    )

    def rendered(names: dict[str, str]) -> dict[str, str]:
        return {name.format(prefix): templates.get_template(own).render(values) for name, own in names.items()}

    files = rendered(TEMPLATES)
    if not with_fmu:
        return Sources(files, paragraphs, {})
    controller = {f"sources/{name}": files[name] for name in (f"{prefix}.h", f"{prefix}.c")}
    return Sources(files, paragraphs, rendered(fmu.TEMPLATES) | controller)


def _templates(precision: Precision) -> jinja2.Environment:
    literal = precision.literal
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.export"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.globals |= {"precision": precision, "zero": literal(0), "one": literal(1), "LONG_DOT": LONG_DOT}
    templates.filters |= {
        "real": literal,
        "reals": lambda values: _initialiser(map(literal, np.ravel(values))),
        "nested": lambda values: _nested(values, literal),
        "sum_of": _sum_of,
        "integers": lambda values: _initialiser(str(int(each)) for each in values),
        "comment": _comment,
    }
    return templates


def _initialiser(numbers: Iterable[str]) -> str:
    indent = " " * 4
    lines = textwrap.fill(
        ", ".join(numbers), _WIDTH, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )
    return f"{{\n{lines}\n}}"


def _nested(values: Array, literal: Callable[[float], str]) -> str:
    """Return the initialiser of an array of several dimensions, with a line or more for each of its rows."""

    def braced(part: Array) -> str:
        return "{" + ", ".join(map(braced if part.ndim > 1 else literal, part)) + "}"

    wrapping: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 5, "break_on_hyphens": False}
    return "{\n" + ",\n".join(textwrap.fill(braced(row), _WIDTH, **wrapping) for row in values) + "\n}"


def _sum_of(terms: Iterable[str], indent: int) -> str:
    """Join terms by plus signs, and begin a new line before one that would make the line long."""
    lines = [""]
    for term in terms:
        if lines[-1] and len(lines[-1] + term) + indent > _WIDTH - 20:
            lines.append("")
        lines[-1] += f" + {term}"
    return ("\n" + " " * (indent - 1)).join(lines).removeprefix(" + ")


def _comment(text: Any, heading: str) -> str:
    """Return lines of a block comment, in ASCII. Nothing in them can end it, form a trigraph or join two lines."""
    plain = re.sub(r"(?<!beta)\*|\*(?=/)|[?\\]|[^ -~]", lambda found: f"<U+{ord(found[0]):04X}>", str(text))
    return textwrap.fill(plain, _WIDTH, initial_indent=f" * {heading:<14}", subsequent_indent=f" * {'':<14}")
