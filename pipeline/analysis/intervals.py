"""Interval estimates for independent samples."""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from afdr_core.model.true_plants import PlantList
from afdr_core.simulation.sampling import scenario_of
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
    k = 1 + bisect.bisect_left(range(n), confidence, key=lambda fewer: special.bdtr(fewer, n, 1 - risk))
    return k if k <= n else None


def samples_needed(risk: float, confidence: float = 0.95) -> int:
    """Return how many samples must all pass to show, at this confidence, that under `risk` of all would fail.

    The bound is one-sided. The same count makes the largest value an upper tolerance bound (Wilks).

    Parameters
    ----------
    risk : float
        The share of plants that may fail, between 0 and 1.
    confidence : float
        The level of the claim, between 0 and 1.

    Returns
    -------
    int
        The number of independent Monte Carlo samples.

    Examples
    --------
    >>> from pipeline import samples_needed
    >>> samples_needed(0.01)
    299
    """
    check_number(risk, "risk", above=0, below=1)
    check_number(confidence, "confidence", above=0, below=1)
    return math.ceil(math.log1p(-confidence) / math.log1p(-risk))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Which of a study's samples are independent. Those that share a drawn plant are not, and a list has none.

    `unit_of` numbers the independent unit, a sample or a drawn plant, that each stored sample belongs to.
    Scenarios are no random sample either. So without true plants, a unit is one round of them.
    """

    unit_of: Array | None
    scenario_of: Array | None = None  # if there are several
    scenarios: int = 1

    @classmethod
    def of(cls, samples: Array, plants: PlantList | None, scenarios: int = 1) -> "Evidence":
        if plants is not None and not plants.is_random:
            return cls(None)
        units = samples // scenarios if plants is None else samples % len(plants.names)
        own = None if scenarios == 1 else scenario_of(samples, len(plants.names) if plants else 1, scenarios)
        return cls(np.unique(units, return_inverse=True)[1], own, scenarios)

    @cached_property
    def independent(self) -> Array:
        """The first sample of each unit."""
        if self.unit_of is None:
            return np.empty(0, dtype=int)
        is_one_each = (self.unit_of[1:] > self.unit_of[:-1]).all()
        return self.unit_of if is_one_each else np.unique(self.unit_of, return_index=True)[1]

    def probability(self, events: Array, confidence: float) -> tuple[float, float, float]:
        """Return the share of `events`, and an interval that counts each unit as one trial."""
        share, trials, count = float(events.mean()), len(self.independent), int(events.sum())
        if not trials:
            return share, math.nan, math.nan
        # The share, as a count of the trials, is rounded down for the lower end and up for the upper.
        fewest, most = count * trials // len(events), -(-count * trials // len(events))
        return share, clopper_pearson(fewest, trials, confidence)[0], clopper_pearson(most, trials, confidence)[1]

    def mean(self, values: Array, included: Array, confidence: float) -> tuple[float, float, float]:
        """Return the mean of the `included` values, with an interval as wide as the spread between units makes it."""
        mean, low, high = mean_interval(values[included], confidence)
        if self.unit_of is None or not included.any():
            return mean, math.nan, math.nan
        if len(self.independent) < len(values):
            units = self.unit_of[included]
            sums, counts = np.bincount(units, values[included]), np.bincount(units)
            middle, low, high = mean_interval(sums[counts > 0] / counts[counts > 0], confidence)
            low, high = low + mean - middle, high + mean - middle
        return mean, low, high

    def upper_bound(self, values: Array, risk: float, confidence: float) -> float:
        """Return Wilks's bound on all but a share `risk` of the family, or NaN if there are too few units."""
        known = values if len(self.independent) == len(values) else values[self.independent]
        if self.scenario_of is not None:
            known = self._worst_of_each_unit(values, self.scenario_of)
        known = known[~np.isnan(known)]
        rank = tolerance_rank(len(known), risk, confidence)
        return math.nan if rank is None else float(np.partition(known, rank - 1)[rank - 1])

    def _worst_of_each_unit(self, values: Array, scenario_of: Array) -> Array:
        """A unit counts once it has met every scenario, and then by its worst run."""
        assert self.unit_of is not None
        worst = np.full(len(self.independent), -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(worst, self.unit_of, values)
        met = np.bincount(np.unique(self.unit_of * self.scenarios + scenario_of) // self.scenarios)
        return worst[met == self.scenarios]
