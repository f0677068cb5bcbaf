"""JSON: an object of names, which may be nested."""

import json
from pathlib import Path
from typing import Any

from afdr_core import InputError
from pipeline.formats.contents import Contents, Hints
from pipeline.formats.files import MEGABYTE, read_text

_SIZE_LIMIT = 64 * MEGABYTE


def read(path: Path, hints: Hints) -> Contents:
    try:
        data = json.loads(read_text(path, _SIZE_LIMIT).text, object_pairs_hook=_flattened, parse_int=float)
    except json.JSONDecodeError as error:
        problem = f"is not valid JSON ({error.msg}, column {error.colno}); JSON has no comments or trailing commas"
        raise InputError(problem, source=f"{path}:{error.lineno}") from None
    except RecursionError:
        raise InputError("is nested too deeply; give matrices as lists of rows") from None
    return Contents(data if isinstance(data, dict) else {"data": data})


def _flattened(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, value in pairs:
        name = name.strip()
        entries = {f"{name}.{key}": item for key, item in value.items()} if isinstance(value, dict) else {name: value}
        for duplicate in entries.keys() & variables.keys():
            raise InputError("is a duplicate key; keep one of them", duplicate)
        variables |= entries
    return variables
