"""What is said about amplification: the running RMS of the output, over what it would be without adaptation."""

import math

from pipeline.support.display import bound, limit

NOT_QUIET = (
    "Stable does not mean quiet: with this filter, a learner that goes wrong may make the output many times larger "
    "than it is without adaptation. The amplification filter proves a limit on that, unless Δ varies with time; try "
    "`afdr tune --max-amplification 3`."
)
ROUNDING_NOTE = (
    "The bound in dB leaves out rounding to a `step`, which matters when the output is quiet. "
    "That adds at most the amount that `afdr certify` gives."
)


def in_db(value: float) -> str:
    """Show an amplification in dB. It is rounded up."""
    return "-" if math.isnan(value) else "no bound" if value == math.inf else f"{math.ceil(100 * value) / 100:g} dB"


def proved_amplification(bound_db: float, memory: float, plants: str, delta: float) -> str:
    """Return the claim that an engineer signs, to follow a colon. `plants` ends the phrase "on …"."""
    words = (
        f"at no time, on {plants}, whatever the learner does, is the output's running RMS more than {in_db(bound_db)} "
        f"above what it would have been without adaptation. That RMS has a time constant of {bound(memory, 4)} s."
    )
    if not delta:
        return words
    return (
        f"{words} This covers each time-invariant Δ that is still within δ = {delta:g} when its impulse response is "
        f"multiplied by exp(t / {limit(2 * memory, 4)} s). For the RMS from time 0, it covers every one within δ."
    )
