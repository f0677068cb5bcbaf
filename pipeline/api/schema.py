"""The JSON Schema of a study file. It is made from the very sections that read one, so the two cannot drift apart."""

import inspect
import re
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from pipeline.api.study import Study
from pipeline.study.settings import Settings
from pipeline.study.study_file import StudyKeys
from pipeline.study.validation import HELD

TITLE = "A study for afdr"


def study_schema() -> dict[str, Any]:
    """Return the JSON Schema of a study file, as `afdr schema` prints it.

    An editor uses it to complete keys and to mark mistakes. It checks the names and the types. Only `load_study`
    checks the rest, such as whether the files exist and the sizes agree.

    Returns
    -------
    dict
        A schema of draft 7, which `json.dump` can write.

    Examples
    --------
    >>> from pipeline import study_schema
    >>> study_schema()["properties"]["dt"]
    {'description': 'The sample time, in seconds.', 'type': 'number'}
    """
    whole, definitions = _schema_of(StudyKeys), dict[str, Any]()
    while pending := sorted(HELD.keys() - definitions.keys()):
        definitions |= {name: _schema_of(HELD[name]()) for name in pending}
    about = {"$schema": "http://json-schema.org/draft-07/schema#", "title": TITLE}
    return about | whole | {"definitions": dict(sorted(definitions.items()))}


class _Generator(GenerateJsonSchema):
    """It takes the keys' meanings from the docstrings, and leaves out titles, which would be the names of classes."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: Any) -> dict[str, Any]:
        found, section = super().model_schema(schema), schema["cls"]
        meanings = _meanings(Study if section.documented_by is Settings else section.documented_by)
        for name in meanings.keys() & found["properties"].keys():
            found["properties"][name].setdefault("description", meanings[name])
        return {key: value for key, value in found.items() if key not in ("title", "description")}


def _meanings(cls: Any) -> dict[str, str]:
    """Read the parameters of a docstring in NumPy's style."""
    entries = re.findall(r"^(\w+(?:, \w+)*) : .*\n((?: {4}.*\n)+)", inspect.getdoc(cls) or "", re.MULTILINE)
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}


def _schema_of(kind: Any) -> dict[str, Any]:
    """Write each section out where it stands. What a key `Holds` becomes a reference to a definition."""
    schema = TypeAdapter(kind).json_schema(schema_generator=_Generator)
    sections = schema.pop("$defs", {})

    def resolved(node: Any) -> Any:
        if not isinstance(node, dict):
            return [resolved(each) for each in node] if isinstance(node, list) else node
        own = {
            key: resolved(value) for key, value in node.items() if value is not None and key not in ("$ref", "holds")
        }
        if "holds" in node:  # in draft 7, a reference would hide the description beside it
            return own | {"allOf": [{"$ref": f"#/definitions/{node['holds']}"}]}
        return resolved(sections[node["$ref"].removeprefix("#/$defs/")]) | own if "$ref" in node else own

    return dict(resolved(schema))
