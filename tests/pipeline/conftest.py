import subprocess
from contextlib import suppress

import psutil
import pytest

from pipeline import run
from tests.support import SAMPLES, paper_study


@pytest.fixture
def spawn(tmp_path):
    """Start processes, each with a `log`. They and their children end with the test."""
    started = []

    def start(*command, **options):
        log = tmp_path / f"process-{len(started)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file, **options)
        process.log = log
        started.append(process)
        return process

    yield start
    for process in reversed(started):
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children(recursive=True) if process.poll() is None else ():
                child.kill()
        process.kill()
        process.wait()


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The rows that every cluster test must end with."""
    return run(paper_study(samples=SAMPLES), tmp_path_factory.mktemp("undisturbed"), progress=False).to_pandas()
