"""How good one design is, in words. The summary, the report and `afdr tune` all say it so."""

import math
from collections.abc import Sequence
from typing import Any

from pipeline.analysis.order_tracking import WORTH_IT_DB, OrderWorth
from pipeline.support.display import decibels_between, figure, listing

_WORSE = 1.005  # a ratio that shows as a whole percent
_CAUSES = {"beta": "β", "error_weight": "the error weight"} | {
    name: f"the {name}" for name in ("taps", "weight", "structure", "delay", "learner", "actuator")
}


def attenuation(baseline: float, achieved: float) -> str:
    db = decibels_between(baseline, achieved)
    return f"{abs(db):.1f} dB {'less' if db >= 0 else 'MORE'}"


def against_the_floor(settled: float, found: Any, lead: str = "It settles at") -> str:
    """Say how good a design is, from a `Performance` or the same fields. `settled` is NaN in older results."""
    floor, above = figure(found.floor_std), decibels_between(settled, found.floor_std)
    if not found.floor_std:
        words = "" if math.isnan(settled) else f"{lead} {figure(settled)}. "
        words += "The loop's delay sets no floor for this disturbance."
    elif math.isnan(settled):
        words = f"The floor, which no linear controller beats, is about {floor}."
    else:
        distance = f"{above:.1f} dB above" if above >= 0.05 else "which is at"
        words = f"{lead} {figure(settled)}, {distance} the floor of about {floor} that no linear controller beats."
    if found.amplification_db >= 0.05:
        words += f" Adaptation makes some frequencies louder: most of all {found.amplification_hz:.4g} Hz, "
        words += f"by {found.amplification_db:.1f} dB."
    elif not math.isnan(found.amplification_db):
        words += " No frequency is amplified."
    return words + (f" The likeliest cause of the gap is {_CAUSES[found.cause]}. {found.advice}" if found.cause else "")


def what_matters(achieved: float, baseline: float, found: Any) -> str:
    """Say what became of any performance outputs, from their `std_performance` and a `Performance` or None."""
    if math.isnan(achieved):
        return ""
    figures = f"{figure(achieved)}, against {figure(baseline)} without adaptation"
    words = f"The performance output z has the standard deviation {figures}: {attenuation(baseline, achieved)}."
    if achieved > _WORSE * baseline:
        words = f"The performance output z got WORSE: its standard deviation is {figures}"
        words += f", or {achieved / baseline - 1:.0%} more." if baseline else "."
        words += " The learner calms the sensors, which need not calm z. A sensor nearer to z would help."
    ratios = () if found is None or len(found.performance_ratios) < 2 else found.performance_ratios
    worse = [f"z[{i}] by {ratio - 1:.0%}" for i, ratio in enumerate(ratios) if ratio > _WORSE]
    return words + (f" In the worst run, adaptation makes these WORSE: {listing(worse)}." if worse else "")


def advice_on_orders(orders: Sequence[OrderWorth]) -> str:
    def listed(chosen: list[OrderWorth]) -> str:
        return ", ".join(f"{each.order:g} ({each.gain_db:.1f} dB)" for each in chosen)

    kinds = {
        "These orders are worth having: {}.": [
            each for each in orders if each.is_learnt and each.gain_db > WORTH_IT_DB
        ],
        "These gain little at any speed, and could go: {}.": [
            each for each in orders if each.is_learnt and each.gain_db <= WORTH_IT_DB
        ],
        "These are not learnt, and would gain: {}.": [each for each in orders if not each.is_learnt],
    }
    return " ".join(words.format(listed(chosen)) for words, chosen in kinds.items() if chosen)
