"""What is said about the limits from measured responses, and about what they assume."""

from collections.abc import Iterable, Sequence

from afdr_core import MeasuredLimit
from afdr_core.model.measured import CONFIDENCE
from afdr_core.support.reprs import bands_in_words
from pipeline.support.display import bound, listing

MEASURED_NOTE = (
    "A measured limit is checked, not proved: a mode that is narrower than the step between two lines can be missed. "
    "The same goes for Nyquist's test of the inner loop; where that is undecided, the limit assumes that it is stable. "
    "These units are not simulated, and have no part in β*."
)
ROUNDING_ON_UNITS = "What rounding adds is not checked on the measured units, and may be larger there."
TAKEN_AS_EXACT = (
    "The limits on the measured responses are from a release that took each measurement as exact, with no allowance "
    "for its noise or for the bands without data. They may be far too high. Tune again before you use a design."
)
_MOST_UNITS = 3


def assumptions(limits: Sequence[MeasuredLimit]) -> list[str]:
    """Say how the limits allow for noise, and for the bands without data."""
    if any(each.assumed_error is None for each in limits):
        return []
    noisy, exact = ([each.name for each in limits if each.has_variance == known] for known in (True, False))
    sentences = []
    if noisy:
        sentences.append(
            f"The noise of {listing(noisy)} is allowed for, at {CONFIDENCE:.0%} confidence for all lines at once."
        )
    if exact:
        sentences.append(f"No variance or coherence came with {listing(exact)}, so no noise is allowed for there.")
    with_gaps = sorted((each for each in limits if each.assumed_hz), key=lambda each: each.beta_limit)
    sentences += [
        f"{each.name} has no data above the noise from {bands_in_words(each.assumed_hz)} Hz. "
        f"The model's error there is ASSUMED to be at most {bound(each.assumed_error or 0, 3)}."
        for each in with_gaps[:_MOST_UNITS]
    ]
    if len(with_gaps) > _MOST_UNITS:
        sentences.append(f"The like is assumed for {len(with_gaps) - _MOST_UNITS:,} more.")
    return sentences


def excluded_by_uncertainty(limits: Sequence[MeasuredLimit], betas: Iterable[float]) -> str:
    """Point out a β that would be within every limit if the measurements were exact."""
    lowest = min((each.beta_limit for each in limits), default=0)
    bare = min((each.bare_limit or 0 for each in limits), default=0)
    if not (passed := [beta for beta in betas if lowest <= beta < bare]):
        return ""
    return (
        f"β = {min(passed):.6g} is within the measured lines, but not once their noise and the bands without data are "
        "allowed for. Lower β, or measure again with less noise and over a wider band."
    )
