"""A hundred logs on fifty plants, on a local cluster that is killed half way."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from pipeline import Results
from tests.support import afdr, wait_until

STUDY = """
dt: 0.001
parameters: {pole: {nominal: 900, percent: 10}}
plant: {continuous: {poles: [-900], gain: pole}}
true_plants: {draws: 50}
controller: {continuous: {num: [80], den: [1, 0]}}
scenarios: [{disturbance: {file: "logs/*.csv", closed_loop: true}}]
requirements:
  - {name: pointing, rms: 0.5}
  - {name: drift, band_hz: [0, 5], over_baseline_db: 30}
  - {name: middle, band_hz: [100, 200], rms: 0.5}
  - {name: excursion, peak: 9, during: all}
  - {name: force, signal: u, peak: 30}
simulation: {duration: 10, switch_on: 1}
learner: {kind: rls, taps: 8}
sweep: {beta: {fractions: [0.3, 0.9]}, samples: 20000}
"""


def started():
    command = [Path(sys.executable).with_name("afdr"), "run", "logs.yaml", "--cluster", "cluster.yaml", "--no-report"]
    return psutil.Popen(command, stdout=subprocess.DEVNULL)


def parts():
    return len(list(Path("results/logs/runs").glob("part-*")))


@pytest.mark.slow
def test_it_survives_a_kill_and_the_clients_memory_stays_flat():
    rng, t = np.random.default_rng(0), np.arange(10_001) * 0.001
    Path("logs").mkdir()
    for number in range(100):
        y = np.sin(2 * np.pi * rng.uniform(20, 80) * t) + 0.05 * rng.standard_normal(len(t))
        np.savetxt(f"logs/{number:03}.csv", np.c_[t, y], delimiter=",", header="time,y", comments="", fmt="%.6f")
    Path("logs.yaml").write_text(STUDY)
    Path("cluster.yaml").write_text("{kind: local, workers: 2}")

    first = started()
    wait_until(lambda: parts() >= 2)
    for process in [*first.children(recursive=True), first]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    first.wait()
    assert (
        not Results("results/logs").complete and "samples not yet run" in afdr("check", "results/logs", status=3).stdout
    )

    second, before, sizes = started(), parts(), {}
    while second.poll() is None:
        with suppress(psutil.Error):
            sizes.setdefault(parts(), second.memory_info().rss / 1e6)
        time.sleep(0.1)
    during = [size for count, size in sizes.items() if count > before][:-1]
    print(f"The client had {min(during):.0f} to {max(during):.0f} MB, over {len(during)} parts.")
    rows = Results("results/logs").to_pandas()
    assert second.returncode == 0 and len(during) >= 3 and max(during) < min(during) + 30
    assert rows.run_id.tolist() == list(range(80_000)) and set(rows.groupby(["plant", "scenario"]).size()) == {16}
    assert afdr("check", "results/logs") and Results("results/logs").replay(79_997).matches
