"""python -m tests.device_loops DESIGNS [SHARE]: try so many designs in both precisions, with β at that share of β*."""

import sys
from collections import Counter

from pipeline.export.precision import PRECISIONS
from tests.device_loops.judging import judged

designs, share = int(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else None
tally, faulty = Counter(), 0
for seed in range(designs):
    for precision in PRECISIONS:
        verdict = judged(seed, precision, share)
        outcome = f"refused: {verdict.refusal}" if verdict.refusal else "exported"
        tally.update((precision, each) for each in [outcome, *verdict.faults, *verdict.remarks])
        faulty += bool(verdict.faults)
        if verdict.faults or verdict.remarks:
            print(seed, precision, *verdict.faults, *verdict.remarks, sep="; ", flush=True)
for (precision, outcome), count in sorted(tally.items()):
    print(f"{count:5} {precision}: {outcome}")
sys.exit(bool(faulty))
