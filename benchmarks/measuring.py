"""What the benchmarks have in common."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import llvmlite.binding

from pipeline.support.versions import installed_versions


def pin_to_one_core() -> None:
    """Confine this process to one core. Libraries size their thread pools as they load, so start it again."""
    cores = os.sched_getaffinity(0)
    if len(cores) > 1:
        os.sched_setaffinity(0, {max(cores)})
        os.execv(sys.executable, sys.orig_argv)


def describe_machine() -> str:
    versions = ", ".join(f"{name} {installed_versions()[name]}" for name in ("python", "numpy", "numba", "distributed"))
    return f"{llvmlite.binding.get_host_cpu_name()}, {os.cpu_count()} cores, {platform.system()}; {versions}"


def timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def alternate(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, list[float]]:
    """Measure each in turn, round after round, so that a drift in the machine's speed touches all alike."""
    results: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, measure in contenders.items():
            results[name].append(measure())
    return results


def spread(values: Iterable[float], form: str = ".2f") -> str:
    """Show the median, and the range over the rounds."""
    values = list(values)
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def ratios(above: Sequence[float], below: Sequence[float]) -> list[float]:
    return [a / b for a, b in zip(above, below, strict=True)]


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |", flush=True)
    print()


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def afdr(*arguments: Any, cold: bool = False) -> Usage:
    """Run the command in a folder of its own. Return its time, and the peak memory of its largest process."""
    command = [str(Path(sys.executable).with_name("afdr")), *map(str, arguments)]
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        environment = os.environ | ({"AFDR_CACHE_DIR": f"{folder}/cache"} if cold else {})
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=log)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{command} failed: {log.read()}")
    return Usage(seconds, usage.ru_maxrss / 1024)
