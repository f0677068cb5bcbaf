"""What Windows does differently, imitated on Linux."""

import errno
import ntpath
import os
import sys
from pathlib import Path

import pytest

from pipeline.cli import commands, streams
from pipeline.storage.saved_study import relocated
from pipeline.support.display import quoted
from pipeline.support.errors import RunError
from tests.support import write_study


def test_a_tuned_study_on_another_drive_names_its_files_in_full(monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda path, start: ntpath.relpath(f"C:{path}", f"D:{start}"))
    moved = relocated({"disturbance": {"file": "d.npy"}}, Path("in"), Path("out"))
    assert moved == {"disturbance": {"file": str(Path("in/d.npy").resolve())}}


@pytest.mark.slow
def test_a_tuned_study_that_cannot_be_written_does_not_cost_the_search(capsys, monkeypatch):
    monkeypatch.setattr(commands, "check_writable", lambda path: None)  # as if the place had been lost since
    study = write_study(("[0, 1e-4, 3e-4, 1e-3, 3e-3]", "[3e-4]"))
    with pytest.raises(RunError, match=r"could not write study\.yaml.*--out"):
        commands.tune(study=study, samples=4, search_samples=4, out=study / "tuned.yaml")
    assert "4.7668" in capsys.readouterr().out


def test_a_pipe_whose_reader_has_gone_may_give_einval():
    invalid = os.eventfd(0)  # it gives that error for a write of less than eight bytes
    with pytest.raises(OSError, match=f"Errno {errno.EINVAL}"):
        os.write(invalid, b"abc")
    with streams._IgnoringClosedPipe(invalid, "w") as pipe:
        assert pipe.write(b"abc") == 3
    with streams._IgnoringClosedPipe("/dev/full", "w") as disk, pytest.raises(OSError, match="No space"):
        disk.write(b"abc")


@pytest.mark.parametrize(
    ("platform", "path", "shown"),
    [
        ("win32", r"results\paper", r"results\paper"),
        ("win32", r"C:\my rig\R&D", r'"C:\my rig\R&D"'),
        ("linux", "my rig/$a", "'my rig/$a'"),
    ],
)
def test_a_path_in_a_printed_command_suits_the_shell(monkeypatch, platform, path, shown):
    monkeypatch.setattr(sys, "platform", platform)
    assert quoted(path) == shown
