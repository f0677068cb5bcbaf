"""Measure how the built-in study scales, and what the pipeline costs around the kernel.

python -m benchmarks.scaling [--rounds N] [SECTION ...]
"""

import argparse
import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import random
from statistics import median
from typing import Any

import pipeline
from afdr_core.simulation.kernel import loop as kernel
from afdr_core.simulation.sampling import Sampler
from benchmarks import studies
from benchmarks.measuring import afdr, alternate, describe_machine, print_table, ratios, spread, timed
from pipeline.api.study import plan_of
from pipeline.execution.backends import Backend
from pipeline.execution.cluster_file import ClusterSettings
from pipeline.execution.sample_proofs import Limits
from pipeline.storage import writer

Lines = Iterator[tuple[str, str]]


def _seconds(study: pipeline.Study, **backend: Any) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return timed(lambda: pipeline.run(study, folder, progress=False, **backend))


def commands(rounds: int) -> Lines:
    """Whole commands, from the shell."""
    cold = [afdr("run", cold=True) for _ in range(rounds)]
    yield "`afdr run`, empty cache, report included: s", spread(each.seconds for each in cold)
    yield "its peak memory: MB", spread((each.megabytes for each in cold), ".0f")
    afdr("run", "--samples", 10, "--no-report")
    for arguments in (["run"], ["run", "--no-report"], ["run", "--samples", "10", "--no-report"], ["--help"]):
        yield (f"`afdr {' '.join(arguments)}`, warm cache: s", spread(afdr(*arguments).seconds for _ in range(rounds)))


def overhead(rounds: int) -> Lines:
    """Processor time by stage, against the wall time of a run that is confined to one core."""
    study, shares = pipeline.load_study(), []
    with _on_one_core():
        _seconds(replace(study, samples=8), threads=1)
        for _ in range(rounds):
            with ExitStack() as stack:
                stages = (kernel, "sweep"), (Limits, "__call__"), (Sampler, "draw"), (writer, "encoded")
                spent = [stack.enter_context(_clocked(*stage)) for stage in stages]
                total = _seconds(study, threads=1)
            shares.append([100 * sum(each) / total for each in spent])
    yield "time outside the kernel: %", spread((100 - each[0] for each in shares), ".1f")
    for stage, name in enumerate(("each sample's limit", "sampling", "Parquet"), 1):
        yield f"{name}: %", f"{median(each[stage] for each in shares):.1f}"


@contextmanager
def _on_one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@contextmanager
def _clocked(owner: Any, name: str) -> Iterator[list[float]]:
    original, spent = getattr(owner, name), []

    def clocked(*arguments: Any, **options: Any) -> Any:
        start = time.thread_time()
        result = original(*arguments, **options)
        spent.append(time.thread_time() - start)
        return result

    setattr(owner, name, clocked)
    try:
        yield spent
    finally:
        setattr(owner, name, original)


def parallel(rounds: int) -> Lines:
    """Two against one, once the workers have started. The bare kernel shows what the machine itself allows."""
    study = replace(pipeline.load_study(), samples=4000)
    plan = plan_of(study)
    (learner,), samples = plan.learners.values(), plan.sampler.draw(range(40))

    def bare(threads: int) -> float:
        sweep = partial(plan.simulators.sweep, samples, learner, plan.grid.deltas)
        with ThreadPoolExecutor(threads) as pool:
            return timed(lambda: list(pool.map(sweep, [plan.grid.arms] * 50)))

    with ExitStack() as stack:
        clusters = {n: stack.enter_context(Backend(cluster=ClusterSettings("local", (n, n))).start()) for n in (1, 2)}
        ways = {
            "the bare kernel, two threads against one": bare,
            "240,000 runs, two threads against one": lambda n: _seconds(study, threads=n),
            "240,000 runs, two worker processes against one": lambda n: _seconds(study, cluster=clusters[n].client),
        }
        contenders = {f"{name}{n}": partial(way, n) for name, way in ways.items() for n in (1, 2)}
        times = alternate(contenders, 1 + rounds)  # the first round warms up
    for name in ways:
        yield name, spread(ratios(times[f"{name}1"], times[f"{name}2"])[1:])


def size(rounds: int) -> Lines:
    """Ten times the runs, and ten times the steps."""
    with tempfile.TemporaryDirectory() as folder:
        cluster = Path(folder, "cluster.yaml")
        cluster.write_text("kind: local\nworkers: 2\n")
        usage = [[afdr("run", "--cluster", cluster, "--samples", n) for n in (2_000, 20_000)] for _ in range(rounds)]
    yield ("1.2 million runs against 120,000, two processes: time", spread(b.seconds / a.seconds for a, b in usage))
    yield "the client's peak memory", spread(b.megabytes / a.megabytes for a, b in usage)
    short = replace(pipeline.load_study(), samples=1000)
    long = replace(short, duration=10 * short.duration, switch_on=10 * short.switch_on)
    _seconds(replace(short, samples=8))
    times = alternate({"short": lambda: _seconds(short, threads=1), "long": lambda: _seconds(long, threads=1)}, rounds)
    yield "ten times the steps: time", spread(ratios(times["long"], times["short"]))


def long_paths(rounds: int) -> Lines:
    """Whole commands on one core, and how the time and the compilation grow with a path's length."""
    with _on_one_core(), tempfile.TemporaryDirectory() as folder:
        room = studies.room(1024, 512, samples=8)
        controlled = room | {"name": "the same with an inner controller", "controller": 0.2}
        for stated in (room, controlled, studies.many_modes()):
            seconds = [afdr("certify", studies.written(stated, folder)).seconds for _ in range(1 + rounds)]
            yield f"`afdr certify`, {stated['name']}: s", spread(seconds[1:])
        rooms = {taps: studies.room(taps, 64, samples=64) for taps in (400, 4_000)}
        times = alternate({str(taps): partial(_whole, each) for taps, each in rooms.items()}, 1 + rounds)
        yield "4,000 taps against 400: time", spread(ratios(times["4000"], times["400"])[1:])
        for taps, coefficients in ((256, 64), (4_096, 4_096)):
            path = studies.written(studies.room(taps, coefficients, samples=1), folder)
            command = partial(afdr, "run", path, "--no-report")
            command()
            extra = spread(command(cold=True).seconds - command().seconds for _ in range(rounds))
            yield f"compilation for {taps:,} taps and {coefficients:,} coefficients: s", extra
        exported = (afdr("export", path, "--beta", 0.25, "--out", "c").seconds for _ in range(rounds))
        yield "`afdr export` of that: s", spread(exported)


def many_plants(rounds: int) -> Lines:
    """Whole commands on one core. Proofs are kept on disk, so each round has tolerances that are new."""
    sets = {
        "1,000 draws": (2, {"draws": 1_000}),
        "10,000 draws": (2, {"draws": 10_000}),
        "the corners of 10 parameters": (10, {"corners": True}),
    }
    with _on_one_core(), tempfile.TemporaryDirectory() as folder:

        def seconds(modes: int, plants: studies.Stated) -> float:
            return afdr("certify", studies.written(studies.stage(modes, plants, 2 + random() / 100), folder)).seconds

        yield "`afdr certify`, one draw: s", spread([seconds(2, {"draws": 1}) for _ in range(1 + rounds)][1:])
        for name, each in sets.items():
            yield f"`afdr certify`, {name}: s", spread(seconds(*each) for _ in range(rounds))


def _whole(stated: studies.Stated) -> float:
    return timed(lambda: _seconds(studies.loaded(stated), threads=1))


def main() -> None:
    sections = {each.__name__: each for each in (commands, size, overhead, parallel, long_paths, many_plants)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{describe_machine()}\n")
    for name in arguments.sections or sections:
        print_table([name, f"median of {arguments.rounds} (range)"], sections[name](arguments.rounds))


if __name__ == "__main__":
    main()
