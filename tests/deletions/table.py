"""Read the tables of terms.

Each heading names a file of afdr_core, and the test in `TESTS` that must fail without any one of the terms below it.
A term has one of these forms:

    "its name" = "text to delete"
    "its name" = ["text", "what replaces it"]
    "its name" = [["text", "what replaces it"], ["other text", "…"]]

The last makes all its edits at once, for allowances that cover each other, or a change that takes two edits.
A check is not listed if the code without it would only crash, be slower, or give a looser or infinite bound.
"""

import tomllib
from pathlib import Path
from typing import NamedTuple

import afdr_core

SOURCE = Path(afdr_core.__file__).parent
_FOLDER = Path(__file__).parents[1] / "afdr_core"
TESTS = [
    *sorted(_FOLDER.glob("trusted/terms/test_*.py")),
    _FOLDER / "certification/test_whole_box.py",
    _FOLDER / "certification/test_many_plants.py",
]


class Term(NamedTuple):
    name: str
    path: Path
    edits: list[tuple[str, str]]  # each text, and what takes its place
    test: str | None

    def __str__(self):
        return f"{self.path.relative_to(SOURCE)}: {self.name}"

    def misplaced(self):
        """Say what is wrong, unless each text is in the file exactly once."""
        source = self.path.read_text(encoding="utf-8") if self.path.exists() else ""
        texts = [old for old, _ in self.edits if source.count(old) != 1]
        return f"{self}: {texts} must be there exactly once" if texts else None

    def source_without(self):
        source = self.path.read_text(encoding="utf-8")
        for old, new in self.edits:
            source = source.replace(old, new)
        return source


def tested_terms():
    return [
        Term(name, SOURCE / file, _edits(row), test)
        for table in ("systems.toml", "models.toml", "proof.toml", "boxes.toml", "amplification.toml", "rig.toml")
        for file, tests in _read(table).items()
        for test, rows in tests.items()
        for name, row in rows.items()
    ]


def untested_terms():
    return [
        Term(name, SOURCE / file, [(text, "") for text in entry["texts"]], None)
        for file, entries in _read("untested.toml").items()
        for name, entry in entries.items()
    ]


def _read(name):
    return tomllib.loads(Path(__file__).with_name(name).read_text(encoding="utf-8"))


def _edits(row):
    if isinstance(row, str):
        return [(row, "")]
    return [tuple(row)] if isinstance(row[0], str) else [tuple(pair) for pair in row]
