import json
import shutil
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from afdr_core import (
    NLMS,
    OGD,
    RLS,
    ConstrainedRLS,
    Disturbance,
    Fixed,
    InputError,
    Interconnection,
    Rational,
    TimeVarying,
    Tone,
    interconnect,
)
from afdr_core.systems.stability import demanding
from pipeline import Results, load_study, run
from pipeline.execution.blocks import blocks
from pipeline.execution.rows import Rows
from pipeline.storage.document import to_document
from pipeline.storage.manifest import BACKUP, MANIFEST
from pipeline.storage.parts import part_name
from pipeline.storage.stores.catalogue import store_at
from pipeline.storage.writer import open_writer
from tests.support import CONTROLLER, PAPER_DELTA, PLANT, ROOT, as_control, paper_study, stored_rows

SMALL = paper_study(samples=24, beta=[1, 20], delta=[0, 3e-3])


def quiet(study, folder="out", **options):
    return run(study, folder, progress=False, **options)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_papers_statistics():
    """Against independent implementations, over 1,500 or 3,000 records. The margins are four standard errors."""
    interior = quiet(paper_study(beta=[2.8], delta=[0, 3e-4]), "a").to_pandas().groupby(["delta", "arm"])
    boundary = quiet(paper_study(beta=[2.8], delta=[3e-4], uncertainty=Rational(placement="boundary")), "b")
    boundary = boundary.to_pandas().groupby("arm")
    assert interior.std_before.mean()[0, "baseline"] == pytest.approx(0.2733, abs=1.5e-4)
    assert interior.std_after.mean()[0, "unfiltered"] == pytest.approx(0.0663, abs=3e-4)
    assert interior.std_after.mean()[0, "filtered"] == pytest.approx(0.0984, abs=1.3e-3)
    assert interior.std_after.mean()[3e-4, "filtered"] == pytest.approx(0.0998, abs=1.4e-3)
    assert boundary.std_after.mean()["filtered"] == pytest.approx(0.1044, abs=2.5e-3)
    assert interior.diverged.mean()[3e-4, "unfiltered"] == pytest.approx(0.045, abs=0.024)
    assert boundary.diverged.mean()["unfiltered"] == pytest.approx(0.17, abs=0.043)
    assert not boundary.diverged.any()["filtered"]


def test_the_columns_keep_their_meaning(finished):
    rows = stored_rows(finished.folder)
    assert_frame_equal(rows, finished.to_pandas())
    assert rows.run_id.tolist() == list(range(120 * 15))
    assert set(zip(rows.arm, rows.beta, strict=True)) == {
        ("baseline", 0),
        ("unfiltered", np.inf),
        *(("filtered", b) for b in (1, 2.8, 20)),
    }
    assert (rows.delta_norm <= rows.delta).all()
    assert (rows.diverged == rows.diverged_at.notna()).all()
    assert (rows.diverged == np.isinf(rows.std_after)).all()
    assert ((rows.diverged_at < 10) == np.isinf(rows.std_before)).all()
    assert (rows.certified == (rows.beta < rows.delta.map({0: np.inf, 3e-4: 4.7668, 3e-2: 0}))).all()
    assert (rows.certified == np.isfinite(rows.peak_bound)).all()
    assert (rows.peak <= rows.peak_bound).all()
    assert (rows.saturation[rows.arm != "filtered"] == 0).all()


def test_unstable_inner_loops_are_marked(finished):
    rows = finished.to_pandas().query("delta == 3e-2 and arm == 'baseline'").head(40)
    G, K = (control.ss(each).sample(0.01) for each in (PLANT, CONTROLLER))
    plants = (G + as_control(finished.replay(run_id).uncertainty) for run_id in rows.run_id)
    assert rows.inner_unstable.tolist() == [abs(control.feedback(plant * K).poles()).max() > 1 for plant in plants]
    assert rows.inner_unstable.nunique() == 2


@pytest.mark.parametrize("family", [Rational(placement="boundary"), TimeVarying(placement="boundary", dwell=0.05)])
def test_no_certified_run_passes_its_bound_even_with_a_reckless_learner(family):
    learners = [RLS(8, initial_covariance=1e9, forgetting=0.8), OGD(8, step_size=50)]
    study = paper_study(
        samples=100, learner=learners, uncertainty=family, beta=None, beta_fractions=[0.3, 0.999], divergence_ratio=1e12
    )
    rows = quiet(study).to_pandas().query("arm == 'filtered'")
    assert rows.certified.all()
    assert not rows.diverged.any()
    assert (rows.peak <= rows.peak_bound).all()


@settings(max_examples=10)
@given(st.lists(st.integers(1, 23), unique=True))
def test_rows_do_not_depend_on_the_blocks(cuts):
    rows, edges = Rows(SMALL._plan), [0, *sorted(cuts), 24]
    pieces = [rows(range(*pair)).to_pandas() for pair in pairwise(edges)]
    assert_frame_equal(pd.concat(pieces, ignore_index=True), rows(range(24)).to_pandas(), check_exact=True)


def test_rows_do_not_depend_on_threads_or_on_extension():
    once = quiet(replace(SMALL, samples=75), "once", threads=3).to_pandas()
    quiet(SMALL, threads=1)
    before = contents("out/runs")
    assert_frame_equal(quiet(replace(SMALL, samples=75), threads=2).to_pandas(), once, check_exact=True)
    assert before.items() <= contents("out/runs").items()


def test_running_again_or_asking_for_fewer_loses_nothing():
    quiet(SMALL)
    before = contents("out")
    assert quiet(SMALL).complete
    assert quiet(replace(SMALL, samples=3)).samples == 24
    assert contents("out") == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "sweep.seed was 0 and is now 1"),
        ({"beta": [1, 10]}, r"sweep.beta\[1\] was 20.0"),
        ({"learner": RLS(8, initial_covariance=5)}, r"learner\[0\].initial_covariance"),
        ({"loop": interconnect(PLANT * (1 + 1e-7), CONTROLLER, 0.01)}, "plant is another system"),
        ({"disturbance": replace(SMALL.disturbance, closed_loop=False, recording=np.ones(2001))}, "another recording"),
    ],
)
def test_a_different_study_is_refused(changes, message):
    quiet(SMALL)
    before = contents("out")
    with pytest.raises(InputError, match=message):
        quiet(replace(SMALL, **changes))
    assert contents("out") == before


def test_someone_elses_folder_is_left_alone():
    Path("out/runs").mkdir(parents=True)
    Path("out/runs/mine.parquet").write_text("precious")
    with pytest.raises(InputError, match="will not be overwritten"):
        quiet(SMALL)
    assert Path("out/runs/mine.parquet").read_text() == "precious"


def test_a_second_writer_is_refused():
    with open_writer(store_at("out"), SMALL._plan), pytest.raises(InputError, match="another afdr run"):
        quiet(SMALL)


def test_damaged_lost_and_doubled_parts_are_repaired():
    whole = quiet(replace(SMALL, samples=64), threads=4).to_pandas()
    flipped, cut, lost, doubled, *_ = sorted(Path("out/runs").iterdir())
    content = bytearray(flipped.read_bytes())
    content[len(content) // 3] ^= 1
    flipped.write_bytes(content)
    cut.write_bytes(cut.read_bytes()[:100])
    lost.unlink()
    shutil.copy(doubled, doubled.with_name("copy.parquet"))
    with pytest.warns(UserWarning, match="3 file.* damaged"):
        assert not Results("out").complete
    with pytest.warns(UserWarning, match="moved to"):
        quiet(replace(SMALL, samples=64))
    assert_frame_equal(stored_rows("out"), whole, check_exact=True)
    assert len(list(Path("out/damaged").iterdir())) == 3


def test_metres_and_nanometres_agree():
    def rows(unit):
        disturbance = Disturbance(
            tones=[Tone(1.4 * unit, rad_per_s=3), Tone(0.9 * unit, rad_per_s=5)], noise_std=0.05 * unit
        )
        loop, learners = (
            interconnect(PLANT * unit, CONTROLLER / unit, 0.01),
            [RLS(8), OGD(8), NLMS(8), ConstrainedRLS(8)],
        )
        study = paper_study(
            loop=loop, disturbance=disturbance, learner=learners, beta=[2.8, 5], delta=[3e-4 * unit], samples=8
        )
        found = quiet(study, f"{unit}").to_pandas()
        found[["delta", "delta_norm", "std_before", "std_after", "peak", "peak_bound", "rms"]] /= unit
        found["std_settled"] /= unit
        return found

    assert_frame_equal(rows(1e-9), rows(1), rtol=1e-6, atol=0)


@dataclass
class OwnGradient:
    taps: int
    step_size: float

    def start(self, shape, beta):
        return OGD(self.taps, step_size=self.step_size).start(shape, beta)


def test_a_users_learner_and_a_users_m(paper):
    learners = [OwnGradient(8, 0.02), OGD(8, step_size=0.02)]
    study = replace(SMALL, loop=Interconnection(paper.M), learner=learners, samples=2, duration=2, switch_on=1)
    results = quiet(study)
    own, built_in = (rows.std_after.tolist() for _, rows in results.to_pandas().groupby("learner"))
    assert own == pytest.approx(built_in, rel=1e-9)
    assert results.replay(1).matches
    assert Results("out").replay(1, learner=learners[0]).matches
    with pytest.raises(InputError, match="is Python code"):
        Results("out").replay(1)
    assert quiet(replace(study, samples=3)).complete
    with pytest.raises(InputError, match="step_size"):
        quiet(replace(study, learner=[OwnGradient(8, 0.03), learners[1]]))


class Wrapper:
    taps = 8

    def __init__(self, **parts):
        self.parts = parts

    def start(self, shape, beta):
        return self.parts["inner"].start(shape, beta)


def test_a_change_deep_inside_a_users_learner_is_noticed():
    def study(P0):
        learner = Wrapper(inner=RLS(8, initial_covariance=P0), model=control.tf(1, [1, 2]), shape=np.tanh)
        return replace(SMALL, learner=learner, samples=1, duration=0.2, switch_on=0.1)

    assert quiet(study(1)).complete
    assert quiet(study(1)).complete
    with pytest.raises(InputError, match=r"settings\.parts"):
        quiet(study(2))


def test_settings_of_other_number_types_replay_exactly():
    disturbance = Disturbance(tones=[Tone(np.ones(1), hz=np.float32(0.7))], noise_std=pd.Series([0.1]))
    results = quiet(replace(SMALL, disturbance=disturbance, switch_on=np.float32(10.1), samples=np.int16(2)))
    assert results.replay(1).matches


def test_a_recording_travels_with_the_results():
    record = Disturbance(closed_loop=False, recording=SMALL._plan.sampler.records(range(1))[0])
    quiet(replace(SMALL, disturbance=record, uncertainty=Fixed(PAPER_DELTA), delta=None, samples=1))
    results = Results(Path("out").rename("moved"))
    assert all(results.replay(run_id).matches for run_id in range(4))
    np.save("moved/recording.npy", np.ones(2001))
    with pytest.raises(InputError, match=r"recording.npy: is damaged"):
        Results("moved").replay(0)


def test_blocks_are_sized_by_work():
    paper, large = load_study()._plan, load_study(ROOT / "examples/tip-tilt-mirror.yaml")._plan
    assert 6e8 / len(list(blocks(paper, [range(10**7)], lambda: 100))) > 50_000  # rows a file
    assert len(list(blocks(large, [range(64)], lambda: 16))) >= 16


@pytest.mark.parametrize("cores", [200, 2000])
def test_tasks_lengthen_as_the_cluster_grows(cores):
    sizes = [len(block) for block in blocks(load_study()._plan, [range(2 * 10**8)], lambda: cores)]
    assert max(sizes) * 60 == pytest.approx(500 * cores, rel=0.01)  # rows a task
    assert min(sizes[:-1]) > max(sizes) / 8


@given(st.lists(st.integers(0, 5000), unique=True, min_size=2), st.integers(1, 64))
def test_blocks_cover_what_is_missing_once(edges, cores):
    stretches = [range(*pair) for pair in pairwise(sorted(edges))][::2]
    assert [i for block in blocks(SMALL._plan, stretches, lambda: cores) for i in block] == [
        i for s in stretches for i in s
    ]


def test_a_folder_of_format_1_opens_replays_and_extends():
    folder = shutil.copytree(ROOT / "tests/pipeline/format-1", "old")
    results = Results(f"{folder}/results")
    before = results.to_pandas()
    assert (results.complete, len(before), len(results.statistics())) == (True, 32, 8)
    assert results.replay(5).trace.std_after == pytest.approx(before.std_after[5], rel=1e-9)
    with pytest.warns(UserWarning, match="other package versions"):
        after = quiet(replace(load_study(f"{folder}/study.yaml"), samples=6), results.folder).to_pandas()
    assert_frame_equal(after.head(32), before, check_exact=True)


@contextmanager
def stored_as(study):
    """Run a study, and yield its document. The folder then looks as if afdr had written the changed one."""
    folder = quiet(study)._analysis.folder
    manifest = folder.manifest
    yield manifest.study
    manifest.study_id = manifest.possible_ids()[2]
    for name in (MANIFEST, BACKUP):
        folder.store.write(name, manifest.as_json())
    for part in folder.parts:
        name = part_name(part.samples, folder.store.read(part.path), manifest.study_id)
        folder.store.move(part.path, f"runs/{name}")


@pytest.mark.filterwarnings("ignore:a denominator of degree")
def test_a_stored_loop_that_fails_the_proof_still_replays_with_a_warning():
    with demanding("nothing"):
        plant = control.tf([1e-12], np.poly([1 - 2.0**-9] * 5), 0.01)
        unproved = replace(SMALL, loop=interconnect(plant, 0, injection="input"), samples=1)
    with stored_as(replace(SMALL, samples=1)) as study:
        study |= to_document(unproved._plan)
    with pytest.warns(RuntimeWarning, match="DO NOT RELY.*cannot be shown to be stable"):
        assert len(Results("out").replay(0).trace.t) == 2001


def test_the_same_study_in_another_basis_or_with_other_rounding_is_continued():
    study = replace(SMALL, beta=None, beta_fractions=[0.5], samples=2)
    with stored_as(study) as stored:
        plant = stored["plant"]["discrete"]
        plant["B"], plant["C"] = (-np.array(plant["B"])).tolist(), (-np.array(plant["C"])).tolist()
        stored["sweep"]["beta"][0] *= 1 + 1e-9
    assert quiet(replace(study, samples=3)).complete
    Path("out/manifest.json").unlink()
    assert quiet(replace(study, samples=4)).complete


def test_missing_damaged_and_newer_folders(finished):
    with pytest.raises(InputError, match="no such folder"):
        Results("nowhere")
    with pytest.raises(InputError, match=r"no manifest\.json"):
        Results(".")
    manifest = json.loads((finished.folder / "manifest.json").read_text())
    for text, message in [
        (json.dumps(manifest | {"format_version": 99}), "newer.*upgrade"),
        ("{", "damaged"),
        ("[]", "damaged"),
    ]:
        Path("manifest.json").write_text(text)
        with pytest.raises(InputError, match=message):
            Results(".")
