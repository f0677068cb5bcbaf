"""Every public name has a NumPy-style docstring that covers its arguments, and an example that runs."""

import doctest
import inspect
import re
from typing import Protocol

import pytest

import afdr_core
import pipeline

NAMES = pytest.mark.parametrize(
    ("package", "name"),
    [pytest.param(package, name, id=name) for package in (afdr_core, pipeline) for name in package.__all__],
)
LONGEST_SIGNATURE = 900  # characters. That of a study has some twenty arguments


def section(thing, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", inspect.getdoc(thing) or "", re.M | re.S)
    return found[1] if found else ""


def described(thing, *titles):
    """Return the names that have a type, and a description below it."""
    entries = re.findall(r"^(\S.*?) : \S.*\n    \S", "".join(section(thing, title) for title in titles), re.M)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def arguments(thing):
    if inspect.isclass(thing) and (Protocol in thing.__bases__ or not inspect.isfunction(thing.__init__)):
        return set(getattr(thing, "_fields", ()))
    return {name for name in inspect.signature(thing).parameters if name != "self" and not name.startswith("_")}


def methods(thing):
    """Return the public methods that are ours, and not those of a tuple or an exception."""
    members = inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else []
    ours = ("afdr_core", "pipeline")
    return [each for name, each in members if name[0] != "_" and getattr(each, "__module__", "").startswith(ours)]


@NAMES
def test_every_argument_and_result_is_described(package, name):
    thing = getattr(package, name)
    for each in [thing, *methods(thing)]:
        assert arguments(each) <= described(each, "Parameters", "Attributes"), each
        if not inspect.isclass(each) and inspect.signature(each).return_annotation not in (None, "None"):
            assert section(each, "Returns"), each
        if section(each, "Parameters"):  # a result has attributes instead, and no user calls it
            assert len(str(inspect.signature(each))) <= LONGEST_SIGNATURE, each


@NAMES
def test_the_examples_run_and_show_every_method(package, name):
    thing = getattr(package, name)
    examples = [section(each, "Examples") for each in [thing, *methods(thing)]]
    assert ">>>" in examples[0]
    assert [each.__name__ for each in methods(thing) if f".{each.__name__}(" not in "".join(examples)] == []
    for text in examples:
        example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
        assert (
            doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
        )
