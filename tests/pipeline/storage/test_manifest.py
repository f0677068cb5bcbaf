"""A manifest that is edited, damaged or lost is never believed, and running its study restores it."""

import copy
import json
import os
import platform
import shutil
from dataclasses import replace
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

from afdr_core import InputError
from pipeline import Results, load_study, run
from pipeline.storage.manifest import read_manifest
from pipeline.storage.stores.catalogue import store_at
from tests.support import ROOT, afdr

MANIFEST, REMOVED = Path("out/manifest.json"), object()
MESSAGE = r"manifest\.json.* is damaged or edited.*run the same study"


def folder_of(origin):
    """Make the folder `out`, as a stored format has it or as today's code writes it, and return its study."""
    source = ROOT / "tests/pipeline" / ("format-2" if origin == "today" else origin)
    study = load_study(source / "study.yaml")
    run(study, "out", progress=False) if origin == "today" else shutil.copytree(source / "results", "out")
    return study


def write_edited(data, key, value):
    data = copy.deepcopy(data)
    holder = reduce(getitem, key[:-1], data)
    if value is REMOVED:
        del holder[key[-1]]
    else:
        holder[key[-1]] = value
    MANIFEST.write_text(json.dumps(data))


def keys_of(data, key=()):
    inner = data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    for name, value in inner:
        yield (*key, name)
        yield from keys_of(value, (*key, name))


def assert_restored_by(study, before):
    parts = sorted(Path("out/runs").iterdir())
    with pytest.raises(InputError, match=r"not from exactly this study|a different study"):
        run(replace(study, seed=1), "out", progress=False)
    assert run(study, "out", progress=False).complete
    after = json.loads(MANIFEST.read_text())
    assert all(after[key] == before[key] for key in ("study", "study_id", "created", "packages", "format_version"))
    assert after["certificates"][1]["beta_star"] == pytest.approx(before["certificates"][1]["beta_star"], rel=1e-9)
    assert sorted(Path("out/runs").iterdir()) == parts
    assert Results("out").replay(5).trace.t.size


@pytest.mark.extended
@pytest.mark.parametrize("origin", ["format-1", "format-2", "today"])
@pytest.mark.parametrize(
    ("key", "value"),
    [
        (("study", "sweep", "beta", 0), 5.0),
        (("study", "sweep", "beta", 0), 1),
        (("study", "filter"), {"kind": "unknown"}),
        (("study", "output_unit"), REMOVED),
        (("study_id",), "0" * 16),
        (("certificates", 1), REMOVED),
        (("certificates", 1, "beta_star"), REMOVED),
        (("measured",), {"limits": [{"name": "a"}]}),
    ],
)
def test_an_edit_is_refused_and_the_study_restores_it(origin, key, value):
    study = folder_of(origin)
    write_edited(before := json.loads(MANIFEST.read_text()), key, value)
    with pytest.raises(InputError, match=MESSAGE):
        Results("out")
    assert_restored_by(study, before)


def test_no_value_that_a_proof_rests_on_can_change_unnoticed():
    folder_of("today")
    data = json.loads(MANIFEST.read_text())
    free = {("study", "output_unit"), ("study", "sweep", "samples")}
    keys = [key for key in keys_of(data) if key[0] in ("study", "certificates", "measured") and key not in free]
    assert len(keys) > 100
    for key in keys:
        for value in ("other", 12.5, [], {}, None, REMOVED):
            if value != (old := reduce(getitem, key, data)) and (old is not None or value is not REMOVED):
                write_edited(data, key, value)
                with pytest.raises(InputError, match=MESSAGE):
                    read_manifest(store_at("out"))


@pytest.mark.parametrize(
    ("origin", "key", "value"),
    [
        ("format-1", ("beta_star",), 4.75),
        ("format-1", ("beta_star_lti",), None),
        ("format-2", ("beta_star_lti",), 9.0),
        ("format-2", ("plants", 1, "beta_star"), 7.1),
        ("format-2", ("plants", 0), REMOVED),
        ("today", ("beta_star",), None),
    ],
)
def test_without_a_checksum_the_certificates_are_proved_again(origin, key, value):
    study = folder_of(origin)
    before = json.loads(MANIFEST.read_text())
    write_edited(before | {"checksum": None}, ("certificates", 1, *key), value)
    with pytest.warns(UserWarning, match=MESSAGE):
        shown = Results("out").stability_map().beta_star[1]
    assert shown == pytest.approx(before["certificates"][1]["beta_star"], rel=1e-9)
    assert_restored_by(study, before)


@pytest.mark.filterwarnings("error", "ignore:.*other package versions")
@pytest.mark.parametrize("origin", ["format-1", "format-2"])
def test_a_folder_of_an_earlier_release_is_believed_also_once_it_is_extended(origin):
    study = folder_of(origin)
    assert Results("out").complete
    run(replace(study, samples=6, output_unit="m"), "out", progress=False)
    before = json.loads(MANIFEST.read_text())
    MANIFEST.unlink()
    with pytest.raises(InputError, match=r"has lost its manifest.*run the same study"):
        Results("out")
    assert_restored_by(replace(study, output_unit="m"), before)


def test_a_folder_with_no_part_yet_is_restored_too():
    study = folder_of("today")
    shutil.rmtree("out/runs")
    MANIFEST.write_text("{")
    with pytest.raises(InputError, match="not from exactly this study"):
        run(replace(study, seed=1), "out", progress=False)
    assert run(study, "out", progress=False).complete


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the kernel is one for x86")
def test_a_lost_manifest_is_restored_where_blas_rounds_differently():
    command, other = ("run", "--samples", 2, "--no-report", "--out"), os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}
    afdr(*command, "out"), afdr(*command, "there", env=other)
    ids = [read_manifest(store_at(folder)).study_id for folder in ("out", "there")]
    if ids[0] == ids[1]:
        pytest.skip("this BLAS rounds alike with both kernels")
    MANIFEST.unlink()
    assert "so it is restored" in afdr(*command, "out", env=other).stderr
    assert read_manifest(store_at("out")).study_id == ids[0]
