"""python -m tests.random_boxes COUNT [FIRST]: prove random boxes, and compare each limit with dense sampling."""

import collections
import sys
import time

from tests.random_boxes import draw, largest_gain, proved, sampled_limit

count, seed = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0
tally, slowest = collections.Counter(), 0.0
while tally["boxes"] < count:
    box, started, seed = draw(seed), time.perf_counter(), seed + 1
    if (certificate := proved(box)) is None:
        continue
    slowest = max(slowest, time.perf_counter() - started)
    # The plant that afdr names is judged independently too, since it may be worse than any that was sampled.
    truth = min(sampled_limit(box), 1 / largest_gain(box, certificate.worst_found.parameters))
    limit, at_corners = certificate.beta_star, min(certificate.plants.values())
    outcome = "ABOVE THE TRUTH" if not limit <= truth else "within 1%" if limit >= 0.99 * truth else "loose"
    if outcome != "within 1%":
        print(f"seed {seed - 1}: {outcome}, {limit:.6g} for {truth:.6g}", flush=True)
    tally.update(["boxes", outcome])
    tally["unstable inside, and at no corner"] += bool(truth == 0 < at_corners)
    tally["stable, and a tenth worse inside than at any corner"] += bool(0 < truth < 0.9 * at_corners)
print(dict(tally), f"the slowest took {slowest:.1f} s")
sys.exit(tally["ABOVE THE TRUTH"] > 0)
