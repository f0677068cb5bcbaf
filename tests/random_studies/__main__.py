"""python -m tests.random_studies STOP [START]: try the studies with the seeds up to STOP."""

import contextlib
import sys
import tempfile
import traceback
from collections import Counter

from tests.random_studies import follow

tally = Counter()
for seed in range(int(sys.argv[2]) if sys.argv[2:] else 0, int(sys.argv[1])):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            outcome = "exported" if follow(seed) else "run, but the export was refused"
        except Exception:
            outcome = "FAILED"
            print(traceback.format_exc(limit=-3))
    tally[outcome] += 1
    print(seed, outcome, flush=True)
print(dict(tally))
sys.exit("FAILED" in tally)
