"""The JSON Schema agrees with the reader of study files."""

import copy
import json
import re
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from ruamel.yaml import YAML

from afdr_core import InputError
from pipeline import load_study, study_schema
from pipeline.cli.new_study import write_new_study
from pipeline.study.study_file import PAPER_STUDY, TEMPLATE
from tests.support import ROOT, example

VALIDATOR = Draft7Validator(study_schema())
FILES = [PAPER_STUDY, TEMPLATE, *sorted(ROOT.glob("examples/*.yaml"))]


def read(source):
    return YAML(typ="safe", pure=True).load(source)


def faults(data):
    return [f"{list(each.absolute_path)}: {each.message[:200]}" for each in VALIDATOR.iter_errors(data)]


def mappings(data, key=()):
    if isinstance(data, dict):
        yield key
    for part, item in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        yield from mappings(item, (*key, part))


def changed(data, key, **entries):
    whole = part = copy.deepcopy(data)
    for each in key:
        part = part[each]
    part.update(entries)
    return whole


def test_it_is_a_schema_in_which_every_key_has_a_type_and_the_main_ones_a_meaning():
    schema = json.loads(json.dumps(study_schema(), allow_nan=False))
    Draft7Validator.check_schema(schema)
    assert all("description" in each for each in schema["properties"].values())
    for key in mappings(schema):
        if key[-2:-1] in [("properties",), ("definitions",)] or key[-1:] == ("items",):
            part = schema
            for each in key:
                part = part[each]
            assert part.keys() & {"type", "anyOf", "allOf", "enum"}, key


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_an_example_passes_but_not_with_an_unknown_key_anywhere(path):
    data = read(path)
    assert faults(data) == []
    assert [key for key in mappings(data) if VALIDATOR.is_valid(changed(data, key, tpyo=1))] == []


def test_the_manuals_fragments_pass():
    base, count = read(PAPER_STUDY), 0
    for page in ROOT.glob("docs/*.md"):
        for text in re.findall(r"^```yaml\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
            if "kind" not in (fragment := read(text)):  # that is a cluster's file
                assert faults(base | fragment) == [], page.name
                count += 1
    assert count > 15


@pytest.mark.parametrize("name", ["duct", "spindle", "tip-tilt-mirror"])
def test_a_saved_study_passes(name):
    example(name).save("saved.yaml")
    assert faults(read(Path("saved.yaml"))) == []


@pytest.mark.parametrize(
    ("key", "entries"),
    [
        ((), {"dt": "1 ms"}),
        ((), {"filter": {"kind": "amplification"}}),
        ((), {"filter": {"kind": "peak", "memory": 1}}),
        ((), {"plant": {"num": [1], "den": [1, 1]}}),
        ((), {"plant": {"continuous": {"num": ["2*k"], "den": [1, 1]}}}),
        (("learner",), {"kind": "lms"}),
        (("learner",), {"step_size": 0.1}),
        (("learner",), {"taps": 2.5}),
        (("sweep",), {"beta": {"start": 1}}),
    ],
)
def test_both_refuse_a_mistake(key, entries):
    data = changed(read(PAPER_STUDY), key, **entries)
    assert faults(data)
    Path("study.yaml").write_text(json.dumps(data))
    with pytest.raises(InputError):
        load_study("study.yaml")


def test_a_new_study_points_to_its_schema_and_overwrites_no_other():
    write_new_study(Path("rigs/first.yaml"))
    name = re.match(r"# yaml-language-server: \$schema=(.*)", Path("rigs/first.yaml").read_text(encoding="utf-8"))[1]
    schema = Path("rigs", name)
    assert json.loads(schema.read_text()) == study_schema()
    schema.write_text("{}")
    with pytest.warns(UserWarning, match="is not afdr's schema"):
        write_new_study(Path("rigs/second.yaml"))
    assert schema.read_text() == "{}"
