"""What `afdr init` writes."""

import json
import warnings
from pathlib import Path

from afdr_core import InputError
from pipeline.api.schema import TITLE, study_schema
from pipeline.study.study_file import TEMPLATE

_SCHEMA_FILE = "afdr.schema.json"  # the template's first line names it


def schema_text() -> str:
    return json.dumps(study_schema(), indent=2)


def write_new_study(file: Path) -> None:
    """Write the template, and bring the schema beside it up to date."""
    if file.exists():
        raise InputError("exists already, and will not be overwritten; choose another name", source=str(file))
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("xb") as target:
        target.write(TEMPLATE.read_bytes())
    schema = file.with_name(_SCHEMA_FILE)
    if schema.exists() and not (schema.is_file() and TITLE.encode() in schema.read_bytes()):
        warnings.warn(f"{schema} is not afdr's schema, so it is left as it is; `afdr schema` prints that", stacklevel=2)
    else:
        schema.write_text(schema_text() + "\n", encoding="utf-8")
