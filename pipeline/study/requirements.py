"""What a design must achieve in every run. docs/requirements.md is the reference."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from afdr_core import InputError
from afdr_core.simulation.meters import Meter
from afdr_core.support.checks import Array, check_choice, check_label, check_number, real_array, refusal, under
from afdr_core.support.frozen import freeze
from afdr_core.support.reprs import settings_repr
from afdr_core.systems.responses import is_zero
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.loop import Loop

_LIMITS = ("rms", "peak", "over_baseline_db")
_MOST = 32
_FEWEST_PERIODS = 5  # of a band's resolution, in the window


@dataclass(frozen=True)
class Requirement:
    """One limit on one signal. It is measured in every run, so it is observed and not proved.

    Parameters
    ----------
    name : str
        Labels it in the results, whose column ``requirement_NAME`` holds each run's value.
    rms : float, optional
        The most that the root mean square may be, over all the signal's channels, in its units. Give one of the three.
    peak : float, optional
        The most that the magnitude of any channel may be.
    over_baseline_db : float, optional
        The most by which the RMS may be above that of the same sample without adaptation. A negative number asks for
        so much rejection.
    signal : {"y", "z", "u"}
        The sensors, the performance outputs or the plant's input.
    band_hz : (float, float), optional
        Only what passes a Butterworth filter with these edges counts. The first may be 0.
    during : {"settled", "all"}
        The later half of the time from the switch-on, or all of it.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from pipeline import Requirement, load_study, run
    >>> needs = [Requirement("quiet", rms=0.2), Requirement("hiss", band_hz=(10, 50), over_baseline_db=20)]
    >>> study = replace(load_study(), name="needs", beta=[2.8], delta=[0], samples=4, requirements=needs)
    >>> run(study, progress=False).check().passed
    True
    """

    name: str
    _: KW_ONLY
    rms: float | None = None
    peak: float | None = None
    over_baseline_db: float | None = None
    signal: Literal["y", "z", "u"] = "y"
    band_hz: Sequence[float] | None = None
    during: Literal["settled", "all"] = "settled"

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)
        check_label(self.name, "name")
        if not self.name.strip():
            raise InputError("is empty; give the requirement a name", "name")
        if len(given := [key for key in _LIMITS if getattr(self, key) is not None]) != 1:
            has = " and ".join(given) or "no limit"
            raise InputError(f"has {has}; give one of rms, peak and over_baseline_db, and a requirement for each")
        check_number(limit_of(self), *given, **({} if is_relative(self) else {"above": 0}))
        check_choice(self.signal, ["y", "z", "u"], "signal")
        check_choice(self.during, ["settled", "all"], "during")
        if self.band_hz is not None:
            band = real_array(self.band_hz, "band_hz")
            if band.shape != (2,) or not 0 <= band[0] < band[1]:
                raise refusal(self.band_hz, "give two rising frequencies in Hz, as in [0, 1]", "band_hz")


def limit_of(requirement: Requirement) -> float:
    return next(value for key in _LIMITS if (value := getattr(requirement, key)) is not None)


def is_relative(requirement: Requirement) -> bool:
    return requirement.over_baseline_db is not None


def column_of(requirement: Requirement) -> str:
    return f"requirement_{requirement.name}"


@np.errstate(all="ignore")
def margin_db(requirement: Requirement, values: Array | float) -> Array:
    """Return how far values are below the limit. It is negative for those that miss it."""
    limit = limit_of(requirement)
    return np.subtract(limit, values) if is_relative(requirement) else 20 * np.log10(np.divide(limit, values))


@np.errstate(all="ignore")
def values_from(requirements: Sequence[Requirement], readings: Array, baseline: Array) -> Array:
    """Turn the meters' readings, on the last axis, into what is compared with each limit. Infinity fails any."""
    in_db = np.where(readings == baseline, 0.0, 20 * np.log10(readings / baseline))
    in_db = np.where(np.isfinite(readings) & np.isfinite(baseline), in_db, np.inf)
    return np.where(list(map(is_relative, requirements)), in_db, readings)


def meters_for(requirements: Sequence[Requirement], loop: Loop, seconds: float) -> list[Meter]:
    """Check the requirements against a run that lasts so many `seconds` from the switch-on. Return a meter for each."""
    if not isinstance(requirements, list | tuple) or not all(isinstance(each, Requirement) for each in requirements):
        raise refusal(requirements, "give a list, as in [Requirement('pointing', rms=0.05)]")
    if len(requirements) > _MOST:
        raise InputError(f"lists {len(requirements):,}; the limit is {_MOST}")
    names, meters = [each.name.casefold() for each in requirements], []
    for index, each in enumerate(requirements):
        with under(index):
            if names.index(names[index]) < index:
                raise InputError(f"another requirement is called {each.name!r}; give each its own name", "name")
            if each.signal == "z" and not loop.n_z:
                raise InputError("is z, but the study has none; list them in `channels.performance`", "signal")
            if each.signal == "u" and is_relative(each) and _is_still_at_the_baseline(loop):
                problem = "is u, which is 0 without adaptation if the controller is 0 or with `closed_loop: true`"
                raise InputError(f"{problem}; give `rms` or `peak` in place of `over_baseline_db`", "signal")
            meters.append(_meter(each, loop.dt, seconds))
    return meters


def _is_still_at_the_baseline(loop: Loop) -> bool:
    return isinstance(loop, FeedbackLoop) and (loop.d_is_baseline or is_zero(loop.controller))


def _meter(requirement: Requirement, dt: float, seconds: float) -> Meter:
    low, high = (0, math.inf) if requirement.band_hz is None else map(float, requirement.band_hz)
    if low >= 0.5 / dt:
        raise InputError(f"is above the Nyquist frequency, {0.5 / dt:g} Hz; give it in Hz", "band_hz")
    is_settled, is_peak = requirement.during == "settled", requirement.peak is not None
    meter = Meter(signal=requirement.signal, is_peak=is_peak, is_settled=is_settled, dt=dt, band_hz=(low, high))
    needed = _FEWEST_PERIODS / meter.resolution_hz * (2 if is_settled else 1)
    if meter.edges and seconds < needed * (1 - 1e-9):
        problem = f"needs a resolution of {meter.resolution_hz:.3g} Hz, and so {needed:.3g} s after the switch-on"
        raise InputError(
            f"{problem}, where the run has {seconds:.3g} s; raise `duration`, or widen the band", "band_hz"
        )
    return meter
