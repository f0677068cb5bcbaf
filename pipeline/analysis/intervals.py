"""Interval estimates for independent samples."""

import math

import numpy as np
from scipy import special

from afdr_core.support.checks import Array, check_number


def clopper_pearson(events: int, trials: int, confidence: float) -> tuple[float, float]:
    """Return the exact two-sided interval for a probability."""
    tail = (1 - confidence) / 2
    low = special.betaincinv(events, trials - events + 1, tail) if events else 0.0
    high = special.betaincinv(events + 1, trials - events, 1 - tail) if events < trials else 1.0
    return float(low), float(high)


def mean_interval(values: Array, confidence: float) -> tuple[float, float, float]:
    """Return the mean and Student's two-sided interval for it, with NaN where there are too few values."""
    n = len(values)
    if n < 2:
        return float(values[0]) if n else math.nan, math.nan, math.nan
    mean = float(values.mean())
    half = float(special.stdtrit(n - 1, (1 + confidence) / 2) * values.std(ddof=1) / math.sqrt(n))
    return mean, mean - half, mean + half


def tolerance_rank(n: int, risk: float, confidence: float) -> int | None:
    """Return the least k such that, at this confidence, at most `risk` of any distribution lies above the k-th of n.

    That is Wilks's bound. The k-th smallest value is below the (1 - risk) quantile only if k or more
    samples are, and their number is binomial. None means that even the largest value will not do.
    """
    k = 1 + int(np.searchsorted(special.bdtr(np.arange(n), n, 1 - risk), confidence))
    return k if k <= n else None


def samples_needed(risk: float, confidence: float = 0.95) -> int:
    """Return how many samples must all pass to show, at this confidence, that under `risk` of all would fail.

    The bound is one-sided. The same count makes the largest value an upper tolerance bound.
    """
    check_number(risk, "risk", above=0, below=1)
    check_number(confidence, "confidence", above=0, below=1)
    return math.ceil(math.log1p(-confidence) / math.log1p(-risk))
