"""Read YAML 1.2 as plain data, and remember the line of every key."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events, nodes
from ruamel.yaml.error import YAMLError

from afdr_core import InputError
from afdr_core.support.checks import Key
from pipeline.formats.files import MEGABYTE, read_text

_SIZE_LIMIT = MEGABYTE
_DEPTH_LIMIT = 32
_VALUE_LIMIT = 500_000  # with aliases expanded
_CORE = "tag:yaml.org,2002:"
# These hold text even when it looks like a number: `name: 1.10` is not 1.1.
_TEXT_KEYS = ("name", "file", "archive", "output_unit", "variable", "walltime")
_ESCAPED = r"[\x00-\x1f\x85\xa0\u2028\u2029]"  # what \a, \t, \N, \_ and the like stand for
_BACKSLASH = "a backslash in double quotes starts an escape, so write a path with / or in single quotes"


class YamlFile:
    """A file's `data`, made of dicts, lists and scalars only. No tag can make it construct anything else."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines: dict[Key, int] = {}
        self._texts: dict[Key, str] = {}
        self._yaml = YAML(typ="safe", pure=True)
        self._count = 0
        text, self._is_legacy = read_text(path, _SIZE_LIMIT)
        # Text pasted from a web page or a word processor is indented with no-break spaces.
        text = text.replace("\xa0", " ")
        try:
            self._check_events(text)
            root = YAML(typ="safe", pure=True).compose(text)
        except YAMLError as error:
            raise self._syntax_error(error, text) from None
        if not isinstance(root, nodes.MappingNode):
            raise InputError("holds no settings; write lines of `key: value`", source=str(path))
        with self.locating():
            self.data: dict[str, Any] = self._convert(root, ())

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Add this file, and the line of the nearest key, to any InputError raised inside."""
        try:
            yield
        except InputError as error:
            if not error.source:
                known = (error.key[:length] for length in range(len(error.key), 0, -1))
                line = next((self._lines[key] for key in known if key in self._lines), None)
                error.source = f"{self.path}:{line}" if line else str(self.path)
            raise

    def as_written(self, key: Key, value: Any) -> Any:
        """Return the text of a value that was read as a number or as true or false. Any other is returned as it is."""
        return self._texts.get(key, str(value)) if isinstance(value, int | float) else value

    def _check_events(self, text: str) -> None:
        """Refuse deep nesting as it streams past, before the composer can run out of stack on it."""
        depth = 0
        for event in YAML(typ="safe", pure=True).parse(text):
            depth += isinstance(event, events.CollectionStartEvent) - isinstance(event, events.CollectionEndEvent)
            if depth > _DEPTH_LIMIT:
                source = f"{self.path}:{event.start_mark.line + 1}"
                raise InputError(f"is nested past the limit of {_DEPTH_LIMIT} levels; flatten it", source=source)

    def _syntax_error(self, error: YAMLError, text: str) -> InputError:
        mark = getattr(error, "problem_mark", None)
        line = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        fix = "check the indentation, brackets and quotes"
        if "escape" in problem:
            fix = _BACKSLASH
        elif "\t" in "".join(text.split("\n")[line : line + 1]):
            fix = "replace the tabs with spaces"
        elif (start := getattr(error, "context_mark", None)) and start.line != line:
            fix += f" from line {start.line + 1} on"
        return InputError(f"is not valid YAML ({problem}); {fix}", source=f"{self.path}:{line + 1}")

    def _convert(self, node: Any, key: Key) -> Any:
        self._lines.setdefault(key, node.start_mark.line + 1)
        self._count += 1
        if self._count > _VALUE_LIMIT or len(key) > _DEPTH_LIMIT:
            limit = f"{_VALUE_LIMIT:,} values or {_DEPTH_LIMIT} levels"
            raise InputError(f"its aliases expand past the limit of {limit}; use fewer", *key[:1])
        kind = str(node.tag).removeprefix(_CORE)
        if kind == "map" and isinstance(node, nodes.MappingNode):
            return self._mapping(node, key)
        if kind == "seq" and isinstance(node, nodes.SequenceNode):
            return [self._convert(item, (*key, index)) for index, item in enumerate(node.value)]
        if isinstance(node, nodes.ScalarNode):
            self._check_encoding(node.value, key)
            if key[-1] in ("file", "archive") and node.style == '"' and re.search(_ESCAPED, node.value):
                raise InputError(f"is read as {node.value!r}; {_BACKSLASH}", *key)
            if kind in ("str", "timestamp", "value") or (kind != "null" and key[-1] in _TEXT_KEYS):
                return node.value
            if kind in ("int", "float", "bool", "null"):
                self._texts[key] = node.value
                try:
                    return self._yaml.constructor.construct_object(node)
                except (ValueError, KeyError, IndexError):
                    return node.value
        raise InputError(f"has the tag {node.tag}; remove it and write plain values", *key)

    def _check_encoding(self, text: str, key: Key) -> None:
        """Refuse or point out a value whose characters may have been misread.

        In a comment, a legacy code page does no harm. Nor does it in µ or °, which the common ones share.
        """
        if "\ufffd" in text:
            raise InputError("holds characters in an unknown encoding; save the file as UTF-8", *key)
        if self._is_legacy and re.search(r"[^\x00-\x7fµ°]", text):
            place = f"{self.path}:{self._lines[key]}"
            warnings.warn(f"{place}: is read as {text!r}; if that is wrong, save the file as UTF-8", stacklevel=2)

    def _mapping(self, node: Any, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for name_node, value in node.value:
            name, line = name_node.value, name_node.start_mark.line + 1
            if not isinstance(name, str):
                raise InputError("has a list or mapping as a key; use a word", *key, source=f"{self.path}:{line}")
            if name in lines:
                problem = f"is a duplicate of the key on line {lines[name]}; keep one of them"
                raise InputError(problem, *key, name, source=f"{self.path}:{line}")
            lines[name] = self._lines[(*key, name)] = line
            if name == "<<":
                for source in reversed(value.value if isinstance(value, nodes.SequenceNode) else [value]):
                    content = self._convert(source, (*key, name))
                    if not isinstance(content, dict):
                        raise InputError("can only merge a mapping; point it at one", *key, name)
                    merged |= content
            else:
                own[name] = self._convert(value, (*key, name))
        return merged | own
