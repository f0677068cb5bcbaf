"""Choose the energy filter's weight: a low-order W whose gain covers the model's error.

No proof rests on this file. Whatever W comes out, the certificate is then computed for it.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from afdr_core.certification.model_error import (
    ALL_COMMANDS,
    Curve,
    each_command,
    jitter_curve,
    largest_covered,
    measured_curve,
    model_gain,
)
from afdr_core.controller.basis import DelayLine
from afdr_core.model.measured import MeasuredError
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.trusted.state_space import System, inverse, side_by_side

_ORDER = 16
_FLOOR = 0.05  # of the model's gain from r to y, in its band
_OVER_JITTER = 3  # W over the gain by way of the jitter, which then takes about a quarter off β*
_WARPS = (0.0, 0.5, 0.8, 0.92, 0.97, 0.99)
_BINS = 512
_PASSES = 60
_EVEN_SHARE = 0.1  # of the fit's weighting, which keeps W's poles away from the unit circle


def per_channel_weight(loops: LoopSet, deltas: Sequence[float], measured: Sequence[MeasuredError]) -> System:
    """Return a diagonal W, each entry of which covers its own command's column of the error."""
    return side_by_side([auto_weight(loops, deltas, measured, each) for each in each_command(loops.nominal)])


@phase("Choosing the filter's weight")
@one_thread()
def auto_weight(
    loops: LoopSet, deltas: Sequence[float], measured: Sequence[MeasuredError], commands: slice = ALL_COMMANDS
) -> System:
    """Cover every true plant at the largest of `deltas` that passes the inner test, and every measured response."""
    dt, model = loops.nominal.dt, model_gain(loops.nominal, commands)
    band_gain = np.quantile(model.gains, 0.75) or np.quantile(model_gain(loops.nominal).gains, 0.75)  # if it is idle
    curves = [
        Curve(model.angles, np.full(len(model.angles), _FLOOR * band_gain)),
        largest_covered(loops, deltas, commands).error,
        *(measured_curve(each, dt, commands) for each in measured),
    ]
    if loops.jitter:
        angles, gains = jitter_curve(loops, curves[1], commands)
        curves.append(Curve(angles, _OVER_JITTER * gains))

    def fit(warp: float) -> tuple[Array, float]:
        coefficients = _fit_below(_envelope(curves, warp))
        excess = max((each.gains * _gain(coefficients, warp, each.angles)).max() for each in curves)
        return coefficients / excess, warp

    def mean_log_gain(fitted: tuple[Array, float]) -> float:
        """The mean of log |W| over log frequency, as it is seen in a Bode plot."""
        return -float(np.log(_gain(*fitted, model.angles)).mean())

    return _realised(*min(map(fit, _WARPS), key=mean_log_gain), dt)


def _warped(angles: Array, warp: float) -> Array:
    """Return the phase lag of the all-pass (z⁻¹ - warp)/(1 - warp·z⁻¹). It spreads out the low frequencies."""
    return angles + 2 * np.arctan2(warp * np.sin(angles), 1 - warp * np.cos(angles))


def _gain(coefficients: Array, warp: float, angles: Array) -> Array:
    """Return |W⁻¹|, which is a polynomial in that all-pass."""
    return np.abs(np.polyval(coefficients, np.exp(1j * _warped(angles, warp))))


def _envelope(curves: list[Curve], warp: float) -> Array:
    """Return the largest gain in each of some equal bins of warped frequency."""
    envelope = np.zeros(_BINS)
    for angles, gains in curves:
        places = _warped(angles, warp) / math.pi * _BINS
        envelope = np.maximum(envelope, np.interp(np.arange(_BINS) + 0.5, places, gains, left=0, right=0))
        np.maximum.at(envelope, np.minimum(places.astype(int), _BINS - 1), gains)
    return np.maximum(envelope, curves[0].gains[0])


def _fit_below(envelope: Array) -> Array:
    """Return a polynomial whose gain times `envelope` is as level as it can be. Its zeros are inside the circle.

    This is linear prediction, repeated with more weight wherever the product was highest (Lawson's iteration).
    """
    phasors = np.exp(-1j * np.pi * np.outer(np.arange(_BINS) + 0.5, np.arange(_ORDER + 1)) / _BINS)
    power, emphasis = (envelope / envelope.max()) ** 2, np.ones(_BINS)
    for _ in range(_PASSES):
        correlation = (power * (emphasis + _EVEN_SHARE)) @ phasors.real
        coefficients = np.r_[1, -scipy.linalg.solve_toeplitz(correlation[:-1], correlation[1:])]
        emphasis *= np.sqrt(power) * np.abs(phasors @ coefficients)
        emphasis /= emphasis.mean()
    return coefficients


def _realised(coefficients: Array, warp: float, dt: float) -> System:
    """Build W⁻¹ as an FIR filter on a warped delay line, and return W."""
    line = DelayLine(len(coefficients), warp).system(1, dt)
    output = np.sum(coefficients[:, None] * np.hstack([line.C, line.D]), axis=0)
    # The gain goes last, so that W's states have the units of r.
    feedthrough = output[-1]
    unit = inverse(System(line.A, line.B, output[:-1] / feedthrough, np.ones(1), dt))
    return System(unit.A, unit.B, unit.C / feedthrough, unit.D / feedthrough, dt)
