"""A study's disturbances, checked: its `scenarios`, or else its one `disturbance`."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from afdr_core import Disturbance, InputError
from afdr_core.model import disturbance as disturbances
from afdr_core.model.disturbance import RepeatablePart
from afdr_core.model.interconnection import has_two_meanings, with_d_as_baseline
from afdr_core.model.rotation import fastest_hz
from afdr_core.model.true_plants import NOMINAL
from afdr_core.simulation.sampling import Scenario
from afdr_core.support import limits
from afdr_core.support.checks import check_label, refusal, under
from afdr_core.trusted.loop import Loop
from pipeline.study.settings import Settings


def scenarios_of(study: Settings, loop: Loop, steps: int) -> tuple[list[Scenario], Loop]:
    """Return the scenarios, and the loop with its disturbance entering where they say."""
    if study.scenarios is None:
        if study.disturbance is None:
            raise InputError("is missing; add it, as in `{noise_std: 0.1}`, or list `scenarios`", "disturbance")
        with under("disturbance"):
            one = disturbances.validated(study.disturbance, loop.n_d, steps, loop.dt)
            signal = disturbances.repeatable_part(one, loop.n_d, steps, loop.dt)
            return [Scenario(NOMINAL, one, signal, loop.dt)], _wired_for([one], loop)
    if study.disturbance is not None:
        raise InputError("cannot go with `disturbance`; make that one of the scenarios", "scenarios")
    with under("scenarios"):
        found = []
        for name, given in _named(study.scenarios).items():
            with under(name):
                own = disturbances.validated(given, loop.n_d, steps, loop.dt)
            found.append(Scenario(name, own, RepeatablePart(own, (steps, loop.n_d), loop.dt), loop.dt))
        _check_together(found)
        return found, _wired_for([each.disturbance for each in found], loop)


def check_orders(orders: Sequence[float], scenarios: Sequence[Scenario]) -> None:
    """Require the angle that a learner's orders follow, and warn of any that is too fast for the sample rate."""
    doubts = []
    for each in scenarios if orders else ():
        where = f" in {each.name!r}" * (len(scenarios) > 1)
        if (rotation := each.disturbance.rotation) is None:
            raise InputError(f"need an angle; add `rotation` to the disturbance{where}, as in `{{hz: 50}}`", "orders")
        per_step = np.array(orders) * fastest_hz(rotation, each.dt) * each.dt
        if (is_aliased := per_step >= 0.5).any():
            doubts.append(f"order {min(np.array(orders)[is_aliased]):g} passes the Nyquist frequency{where}")
    if doubts:
        consequence = "Its alias is cancelled at the samples, but the vibration between them may remain"
        fix = "remove that order, or raise the sample rate"
        warnings.warn(f"learner.orders: {'; '.join(doubts[:3])}. {consequence}; {fix}", stacklevel=2)


def _named(given: object) -> Mapping[str, Disturbance]:
    if isinstance(given, list | tuple):
        given = {f"scenario {number}": each for number, each in enumerate(given, 1)}
    if not isinstance(given, Mapping):
        raise refusal(given, "give a mapping, as in {'idle': Disturbance(noise_std=0.02)}")
    if not 1 <= len(given) <= limits.SCENARIOS:
        raise InputError(f"has {len(given):,} scenarios; give from 1 to the limit of {limits.SCENARIOS:,}")
    for name in given:
        check_label(name)
    return given


def _check_together(scenarios: list[Scenario]) -> None:
    kinds = {bool(each.disturbance.closed_loop): each.name for each in scenarios}
    if len(kinds) > 1:
        problem = f"{kinds[True]!r} has `closed_loop: true` and {kinds[False]!r} has not, but a study has one loop"
        raise InputError(f"{problem}; state all in the same way, or make two studies")
    recorded = sum(each.signal.size for each in scenarios if each.disturbance.recording is not None)
    if recorded > limits.STEPS:
        problem = f"hold {recorded:,} recorded numbers, and the limit is {limits.STEPS:,}"
        raise InputError(f"{problem}; shorten `duration`, or share them among several studies")


def _wired_for(given: list[Disturbance], loop: Loop) -> Loop:
    if given[0].closed_loop:
        with under("closed_loop"):
            return with_d_as_baseline(loop)
    measured = [each for each in given if each.recording is not None or each.spectrum is not None]
    if any(each.closed_loop is None for each in measured) and has_two_meanings(loop):
        warnings.warn(
            "disturbance: it is taken as measured with the loop open, so it passes through S. If it is the error that "
            "was logged with the controller running, add `closed_loop: true`; if not, `closed_loop: false`",
            stacklevel=2,
        )
    return loop
