"""Time the built-in study with five requirements and with none: python -m benchmarks.requirements [SAMPLES]"""

import sys
import time
from dataclasses import replace

from pipeline import Requirement, load_study
from pipeline.api.study import plan_of
from pipeline.execution.rows import Rows

TYPICAL = [
    Requirement("pointing", rms=0.2),
    Requirement("low", band_hz=[0, 2], over_baseline_db=3),
    Requirement("middle", band_hz=[2, 10], rms=0.2),
    Requirement("excursion", peak=3, during="all"),
    Requirement("force", signal="u", peak=50, during="all"),
]
COSTLIEST = [Requirement(f"band {low}", band_hz=[low, 2 * low], rms=1, during="all") for low in (1, 2, 4, 8, 16)]


def main(samples: int) -> None:
    sets = {"none": [], "five, two with a band": TYPICAL, "five, each with two edges": COSTLIEST}
    rows = {name: Rows(plan_of(replace(load_study(), requirements=each))) for name, each in sets.items()}
    best = dict.fromkeys(rows, float("inf"))
    for _ in range(4):  # in turns, since the host's speed drifts. The first round compiles
        for name, compute in rows.items():
            start = time.perf_counter()
            compute(range(samples))
            best[name] = min(best[name], time.perf_counter() - start)
    for name, seconds in best.items():
        print(f"{name}: {seconds:.3f} s, {seconds / best['none']:.2f} times")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
