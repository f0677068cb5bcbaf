"""Send random signals to the workers, the scheduler and the client of a study, and check that no row suffers.

    python -m tests.random_signals [SIGNALS] [SEED]

The workers write their own parts. Those of a killed client live on, and go on writing. All the while pandas reads the
folder, and must never see a row twice. At the end the rows must be those of an undisturbed run.
"""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pandas as pd
from pandas.testing import assert_frame_equal

from pipeline import Results, load_study, run
from tests.support import AFDR, free_port, stored_rows, write_study

SIGNALS = signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGSTOP
TARGETS = {"worker 1": 4, "worker 2": 4, "client": 1.5, "scheduler": 0.5}
NETWORK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Cluster:
    """Starts again whichever process has ended."""

    def __init__(self):
        self.processes, self._port, self.log = {}, free_port(), Path("log").open("a")  # noqa: SIM115

    def revive(self, samples):
        address, dask = f"127.0.0.1:{self._port}", (sys.executable, "-m")
        worker = *dask, "distributed.cli.dask_worker", address, "--nthreads", 1, "--no-nanny", *NETWORK
        commands = {
            "scheduler": (*dask, "distributed.cli.dask_scheduler", "--port", self._port, *NETWORK),
            "worker 1": worker,
            "worker 2": worker,
            "client": (
                AFDR,
                "run",
                "study.yaml",
                "--out",
                "out",
                "--no-report",
                "--scheduler",
                address,
                "--samples",
                samples,
            ),
        }
        for name, command in commands.items():
            if name not in self.processes or self.processes[name].poll() is not None:
                self.processes[name] = subprocess.Popen(list(map(str, command)), stdout=self.log, stderr=self.log)

    def stop(self):
        for process in self.processes.values():
            process.kill()
            process.wait()


def disturb(cluster, count, rng):
    sent = Counter()
    for _ in range(count):
        cluster.revive(samples=10**6)
        time.sleep(rng.uniform(0.5, 4))
        (name,), number = rng.choices(list(TARGETS), list(TARGETS.values())), rng.choice(SIGNALS)
        cluster.processes[name].send_signal(number)
        if number == signal.SIGSTOP:
            time.sleep(rng.uniform(0.2, 2))
            cluster.processes[name].send_signal(signal.SIGCONT)
        sent[name.split()[0], number.name] += 1
        if any(Path("out/runs").glob("part-*")):
            assert pd.read_parquet("out/runs", columns=["run_id"]).run_id.is_unique
    return sent


def main(count=100, seed=0):
    os.chdir(home := tempfile.mkdtemp(prefix="afdr-signals-"))
    print(f"Working in {home}")
    write_study(("[0.5, 1, 1.5, 2, 2.8, 3.5, 4.5, 6, 10, 20]", "[1, 2.8, 20]"), ("duration: 20", "duration: 60"))
    cluster = Cluster()
    try:
        sent = disturb(cluster, count, random.Random(seed))
    finally:
        cluster.stop()
    stored = stored_rows("out")
    samples = int(stored["sample"].max()) + 1
    afdr_run = AFDR, "run", "study.yaml", "--out", "out", "--no-report", "--samples", str(samples)
    subprocess.run(afdr_run, stdout=cluster.log, stderr=cluster.log, check=True)  # fills the gaps
    assert Results("out").complete and not Path("out/damaged").exists()
    undisturbed = run(replace(load_study("study.yaml"), samples=samples), "undisturbed", progress=False).to_pandas()
    assert_frame_equal(stored_rows("out"), undisturbed, check_exact=True)
    print(f"{len(stored):,} of {len(undisturbed):,} rows were stored under {count} signals, and all are identical.")
    print(", ".join(f"{number} to a {name}: {times}" for (name, number), times in sorted(sent.items())))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
