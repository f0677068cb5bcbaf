"""Who may write a folder, how parts get into it, and how often it is read."""

import errno
import json
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from afdr_core import InputError
from pipeline import Results, RunError, load_study, run
from pipeline.analysis import digest
from pipeline.analysis.digest import Digest
from pipeline.api.runner import run_plan
from pipeline.execution.backends import Backend
from pipeline.execution.rows import Rows
from pipeline.storage.resume import differences
from pipeline.storage.stores import lease
from pipeline.storage.stores.catalogue import store_at
from pipeline.storage.stores.local import LocalStore
from pipeline.storage.writer import open_writer
from tests.support import ROOT, paper_study, stored_rows, wait_until

SMALL = paper_study(samples=24, beta=[1, 20], delta=[0, 3e-3])


def quiet(study, folder="out"):
    return run(study, folder, progress=False)


def test_a_worker_writes_its_part_if_it_can_and_otherwise_returns_it():
    with open_writer(store_at("out"), SMALL._plan) as writer:
        near = writer.delivery(Rows(SMALL._plan))
        far = replace(near, store=store_at("another machine/out"))
        receipts = near(range(8)), near(range(8)), far(range(8, 24))
        assert [each.content is None for each in receipts] == [True, True, False]
        assert pd.read_parquet("out/runs").empty  # nothing counts until the client says so
        writer.add(receipts[1]), writer.add(receipts[2])
    assert not Path("another machine").exists()
    assert not any(Path("out/.staging").iterdir())
    assert_frame_equal(stored_rows("out"), quiet(SMALL, "whole").to_pandas(), check_exact=True)


def test_a_worker_that_is_left_over_cannot_spoil_the_next_run():
    with open_writer(store_at("out"), SMALL._plan) as writer:
        leftover = writer.delivery(Rows(SMALL._plan))
        leftover(range(5))
        shutil.copytree("out", "as a killed client leaves it")
    shutil.rmtree("out")
    Path("as a killed client leaves it").rename("out")
    with open_writer(store_at("out"), SMALL._plan):
        assert leftover(range(3, 9)).staged is None
    assert quiet(SMALL).to_pandas().run_id.tolist() == stored_rows("out").run_id.tolist() == list(range(24 * 8))


@pytest.fixture
def no_flock(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(lease, "_RENEWAL", 0.1)
    monkeypatch.setattr(lease, "_EXPIRY", 2.0)


def test_without_flock_one_of_many_gets_the_folder(no_flock):
    with ExitStack() as stack, ThreadPoolExecutor(8) as pool:
        tries = [pool.submit(stack.enter_context, store_at("out").owning()) for _ in range(8)]
        assert sorted(type(each.exception()).__name__ for each in tries) == ["InputError"] * 7 + ["NoneType"]
        with pytest.raises(InputError, match=rf"another afdr run \(process {os.getpid()} on "):
            quiet(SMALL)
    assert quiet(SMALL).complete


@pytest.mark.slow
def test_without_flock_a_stopped_owner_loses_the_folder_and_knows_it(no_flock, spawn):
    script = """if True:
        import pathlib, time
        from pipeline.storage.stores import lease, local
        lease._RENEWAL, lease._EXPIRY = 0.1, 2.0
        with lease.leasing(store := local.LocalStore(pathlib.Path("out"))):
            while True:
                store.write(".sign", b""), time.sleep(0.05)"""
    owner = spawn(sys.executable, "-c", script)
    wait_until(Path("out/.sign").exists)
    owner.send_signal(signal.SIGSTOP)
    assert quiet(SMALL).complete
    owner.send_signal(signal.SIGCONT)
    assert owner.wait(60) == 1
    assert "another run took over out" in owner.log.read_text()


def test_an_owner_that_has_been_replaced_changes_nothing_more(monkeypatch):
    with (first := store_at("out")).owning():
        monkeypatch.setattr("pipeline.storage.stores.local._flock", lambda file: False)
        monkeypatch.setattr(lease, "_RENEWAL", 0.05)
        with (second := store_at("out")).owning():
            with pytest.raises(RunError, match="took over out, from a machine that cannot see"):
                first.write("a", b"")
            Path("out/.owner/2").touch()
            wait_until(lambda: second.confirm.__self__._renewed_at is None)
            with pytest.raises(RunError, match="another run took over"):
                second.write("a", b"")


def test_a_lease_whose_owner_died_here_is_taken_at_once(no_flock, monkeypatch):
    monkeypatch.setattr(lease, "_EXPIRY", 1e6)
    with store_at("out").owning():
        holder = json.loads(Path("out/.owner/1").read_text())
    Path("out/.owner/1").write_text(json.dumps(holder | {"pid": 2**22 + 1}))
    assert quiet(SMALL).complete


@pytest.fixture
def reads(monkeypatch):
    """The names of the parts that are read, once for each time."""
    names, read = [], LocalStore.read
    monkeypatch.setattr(LocalStore, "read", lambda store, name: (names.append(name), read(store, name))[1])
    return lambda: sorted(name for name in names if name.startswith("runs/"))


@pytest.mark.parametrize("use", [Results.statistics, Results.to_pandas, Results.report])
def test_opening_reads_each_part_once(finished, reads, use):
    results = Results(shutil.copytree(finished.folder, "out"))
    use(results)
    assert results.complete
    assert reads() == sorted(f"runs/{path.name}" for path in Path("out/runs").iterdir())


def test_resuming_and_summarising_reads_each_part_once_and_in_any_order(finished, reads):
    shutil.copytree(finished.folder, "out")
    min(Path("out/runs").iterdir()).unlink()
    plan = finished._analysis.plan
    findings = run_plan(plan, store_at("out"), Backend(), False, Digest(plan.grid)).findings()
    assert reads() == sorted(f"runs/{path.name}" for path in Path("out/runs").iterdir())
    assert_frame_equal(findings.cells, finished.statistics(), rtol=1e-13)
    assert_frame_equal(findings.worst_runs, finished.worst_runs())


def test_damage_is_found_by_whatever_reads_it(finished):
    path = max(Path(shutil.copytree(finished.folder, "out"), "runs").iterdir())
    content, times = bytearray(path.read_bytes()), path.stat()
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    for use in (Results.statistics, Results.to_pandas, repr):
        with pytest.warns(UserWarning, match="1 file.* damaged"):
            use(results := Results("out"))
        assert not results.complete
    with pytest.warns(UserWarning, match="damaged"), pytest.raises(InputError, match="lacks run 1799"):
        Results("out").replay(1799)


def test_statistics_are_the_same_from_a_temporary_file(finished, monkeypatch):
    monkeypatch.setattr(digest, "_NUMBERS_HELD", 200)
    spilt = Results(finished.folder)
    assert_frame_equal(spilt.statistics(), finished.statistics(), check_exact=True)
    assert_frame_equal(spilt.stability_map(), finished.stability_map(), check_exact=True)
    monkeypatch.setattr("tempfile.tempdir", "absent")
    with pytest.raises(RunError, match="set TMPDIR"):
        Results(finished.folder).statistics()


@given(st.integers(1, 40), st.lists(st.integers(0, 30), min_size=1))
def test_a_spill_gives_back_what_was_put_in(rows, widths):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(digest, "_NUMBERS_HELD", 30)
        table, pieces = digest.Spill(rows), [np.random.default_rng(width).random((rows, width)) for width in widths]
    for piece in pieces:
        table.add(piece)
    assert np.array_equal([table.row(index) for index in range(rows)], np.hstack(pieces))


@pytest.mark.parametrize("text", ["", "{", None])
def test_a_lost_manifest_is_restored_by_the_same_study_only(text):
    rows = quiet(SMALL).to_pandas()
    Path("out/manifest.json").unlink() if text is None else Path("out/manifest.json").write_text(text)
    before = {path: path.stat().st_mtime_ns for path in Path("out/runs").iterdir()}
    with pytest.raises(InputError, match="not from exactly this study"):
        quiet(replace(SMALL, seed=1))
    assert_frame_equal(quiet(replace(SMALL, samples=3)).to_pandas(), rows, check_exact=True)
    assert before == {path: path.stat().st_mtime_ns for path in Path("out/runs").iterdir()}


def test_a_learners_setting_named_discrete_is_not_taken_for_a_system():
    stored, asked = ({"settings": {"discrete": text}} for text in ("True", "False"))
    assert list(differences(stored, stored)) == []
    assert list(differences(stored, asked)) == ["settings.discrete was 'True' and is now 'False'"]


def test_a_reader_that_holds_the_manifest_open_does_not_end_the_run(monkeypatch):
    """Windows refuses to replace such a file."""
    quiet(SMALL)
    replace_file, refusals = Path.replace, iter([False, *[True] * 100])

    def as_on_windows(path, target):
        if target.name == "manifest.json" and next(refusals):
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace_file(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert quiet(replace(SMALL, samples=30)).complete
    assert Results("out").complete


@pytest.mark.parametrize("method", ["replace", "unlink", "open"])
def test_a_file_that_a_virus_scanner_holds_for_a_moment(monkeypatch, method):
    quiet(SMALL)
    original, refused = getattr(Path, method), set()

    def as_on_windows(path, *arguments, **options):
        if path.parent.name in (".staging", "runs") and path.suffix != ".tmp" and path not in refused:
            refused.add(path)
            raise PermissionError(errno.EACCES, "Access is denied", str(path))
        return original(path, *arguments, **options)

    monkeypatch.setattr(Path, method, as_on_windows)
    assert quiet(replace(SMALL, samples=30)).complete
    assert refused


def test_a_failure_to_read_is_not_called_a_failure_to_write():
    class Reading:
        taps = 1

        def start(self, shape, beta):
            Path("gains.txt").read_text()

    with pytest.raises(FileNotFoundError, match=r"gains\.txt"):
        quiet(replace(SMALL, learner=Reading()), "own")
    quiet(SMALL)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "read_bytes", lambda path: os.read(-1, 1))
        with pytest.raises(RunError, match=r"could not read out/manifest\.json: Bad file"):
            quiet(SMALL)


@pytest.mark.filterwarnings("ignore:.*damaged")
@pytest.mark.parametrize(
    ("spoil", "digest"),
    [
        (Path.unlink, None),
        (lambda path: os.truncate(path, 100), None),
        (lambda path: path.write_bytes(bytes(path.stat().st_size)), Digest(SMALL._plan.grid)),
    ],
    ids=["deleted", "cut short", "zeroed"],
)
def test_a_run_whose_part_is_spoilt_after_it_was_stored_fails(monkeypatch, spoil, digest):
    move = LocalStore.move
    with monkeypatch.context() as patch:
        patch.setattr(LocalStore, "move", lambda store, old, new: (move(store, old, new), spoil(store.place(new))))
        with pytest.raises(RunError, match="24 of 24 samples are missing or damaged"):
            run_plan(SMALL._plan, store_at("out"), Backend(), False, digest)
    assert quiet(SMALL).complete


def test_asking_for_fewer_samples_than_a_folder_has_still_fills_its_gaps():
    quiet(replace(SMALL, samples=8)), quiet(replace(SMALL, samples=16))
    whole = quiet(SMALL).to_pandas()
    next(Path("out/runs").glob("part-0000000008-*")).unlink()
    assert_frame_equal(quiet(replace(SMALL, samples=8)).to_pandas(), whole, check_exact=True)


@pytest.mark.filterwarnings("error")
def test_compiling_for_a_queue_warns_of_nothing():
    Rows(SMALL._plan).compile()


def test_a_numpy_with_other_samplers_is_noticed(monkeypatch):
    class Changed(np.random.Generator):
        def standard_normal(self, *arguments, **options):
            return np.negative(found := super().standard_normal(*arguments, **options), out=found)

    old = shutil.copytree(ROOT / "tests/pipeline/format-1", "old")
    quiet(SMALL)
    monkeypatch.setattr(np.random, "Generator", Changed)
    for folder, study in (("out", SMALL), (f"{old}/results", load_study(f"{old}/study.yaml"))):
        with pytest.warns(RuntimeWarning, match=r"NOT BE THE STORED RUNS.*install numpy==\d"):
            Results(folder).replay(1)
        with pytest.raises(InputError, match="draws other random numbers"):
            quiet(replace(study, samples=30), folder)
        assert Results(folder).statistics().runs.min() > 0


@pytest.mark.parametrize("address", ["gs://bucket/a", "s3://key:SECRET@bucket/a", "s3://bucket/../a", "s3://"])
def test_bad_addresses(address):
    with pytest.raises(InputError, match="s3://bucket/path") as caught:
        quiet(SMALL, address)
    assert "SECRET" not in str(caught.value)
