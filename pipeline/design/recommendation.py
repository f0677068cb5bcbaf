"""What `tune` finds."""

from __future__ import annotations

import math
from dataclasses import dataclass

from afdr_core import Learner
from pipeline.support.display import limit


@dataclass(frozen=True, repr=False)
class Recommendation:
    """The best certified design that `tune` found for one δ and learner.

    Its figures are observed on fresh Monte Carlo samples that the search never saw, and are in the output's units.
    A run that diverged counts as inf in them.

    Attributes
    ----------
    delta : float
        The bound on ‖Δ‖.
    beta_star : float
        The certified limit on β at this δ.
    beta : float or None
        The recommended β. None if no β is certified, and then there are no figures.
    name : str
        The learner's name in the study.
    learner : Learner
        That learner, with the recommended settings.
    samples, seed : int
        The number of fresh samples, and the seed that draws them.
    diverged : int
        How many of their runs passed the divergence threshold.
    mean_std_after : float
        The mean, over those runs, of the output's standard deviation after the switch-on.
    mean_interval : (float, float)
        Its 95% confidence interval. NaN for listed plants, which are no random sample.
    quantile_std_after : float
        The `quantile` that was minimised, or else the 95% one.
    baseline_mean_std_after : float
        The mean without adaptation.
    worst_plant : str or None
        The true plant with the largest mean, if there are true plants.
    worst_plant_std_after : float
        That plant's mean.
    long_duration : float
        The length of the long runs, in seconds.
    long_samples : int
        How many of the samples had a long run.
    long_mean_std_after, long_worst_plant_std_after : float
        The mean of the long runs, and the largest mean of any true plant in them.
    degrades, decays : bool
        Whether rejection is worse in the long runs, and no more cautious setting did better. The two are the same.
    advice : str or None
        What to try, if the safety filter costs much of the rejection.

    Examples
    --------
    Put a recommendation into the study, to run, save or export it:

    >>> from dataclasses import replace
    >>> from pipeline import load_study, tune
    >>> study = replace(load_study(), delta=[3e-4], duration=2, switch_on=1, samples=8)
    >>> (best,) = tune(study, progress=False)
    >>> tuned = replace(study, name="tuned", learner=best.learner, beta=[best.beta])
    >>> tuned.certify()[0].certifies(best.beta)
    True
    """

    delta: float
    beta_star: float
    beta: float | None
    name: str
    learner: Learner
    samples: int = 0
    seed: int = 0
    diverged: int = 0
    mean_std_after: float = math.nan
    mean_interval: tuple[float, float] = (math.nan, math.nan)
    quantile_std_after: float = math.nan
    baseline_mean_std_after: float = math.nan
    worst_plant: str | None = None
    worst_plant_std_after: float = math.nan
    long_duration: float = math.nan
    long_samples: int = 0
    long_mean_std_after: float = math.nan
    long_worst_plant_std_after: float = math.nan
    decays: bool = False
    advice: str | None = None

    def __repr__(self) -> str:
        limits = f"delta={self.delta:g}, beta_star={limit(self.beta_star)}, beta={self.beta}"
        figures = f"mean_std_after={self.mean_std_after:.4g}, degrades={self.degrades}"
        return f"Recommendation({limits}, learner={self.learner!r}, {figures})"

    @property
    def degrades(self) -> bool:
        """Whether rejection is worse in the long runs. `decays` is the same, although it sounds like good news."""
        return self.decays
