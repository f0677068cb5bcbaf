"""`python -m tests.exact_loops 20000` is the long form of the check in test_soundness.py."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tests.exact_loops.judging import is_unsound, judge


def main(count):
    with ProcessPoolExecutor() as pool:
        verdicts = list(pool.map(judge, range(count), chunksize=13))
    stable = [each for each in verdicts if each.margin > 0]
    print(f"{count:,} loops, {len(stable):,} of them stable")
    print("unsound:", [seed for seed, each in enumerate(verdicts) if is_unsound(each)])
    for low, high in [(0, 1e-9), (1e-9, 1e-7), (1e-7, 1e-5), (1e-5, 1)]:
        band = [each for each in stable if low < each.margin <= high]
        refused = Counter(each.form for each in band if not each.accepted)
        print(f"margin {low:g} to {high:g}: {refused.total():,} of {len(band):,} refused {dict(refused)}")
    tight = [1 - each.beta_star / each.true_beta_star for each in stable if each.is_tight and each.margin > 1e-3]
    print(f"the true β* is known to nine digits for {sum(each.is_tight for each in stable):,} accepted loops")
    print("with a margin over 1e-3, ours is lower by (median, 99%, most):", np.quantile(tight, [0.5, 0.99, 1]))


if __name__ == "__main__":
    main(int(sys.argv[1]))
