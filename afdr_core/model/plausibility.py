"""Compare a measured response with the model, and name the mistake that would explain a large difference."""

import math
from collections.abc import Callable

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.frequency_bounds import gain_of

_MOST_POINTS = 300
_NOISY = 0.25  # the typical second difference of log |G|. For pure noise it is about 1
_GAIN_RATIO, _PHASE = 3, math.radians(45)  # the typical differences that are worth a warning without any mistake
_DISTANCE, _EXPLAINED = 0.1, 0.6  # a mistake is named above this distance, if undoing it leaves at most this share
_FASTER = 4  # times as far as the model's phase moves

ModelAt = Callable[[Array], Array]
"""It gives the model's response at any frequencies, in Hz."""


@np.errstate(all="ignore")
def mismatch(hz: Array, response: Array, model_at: ModelAt) -> str | None:
    """Say how a response is unlike the model, if it is so where the data are above their noise."""
    if not len(kept := np.flatnonzero(_is_above_noise(response))):
        return None
    kept = kept[:: 1 + len(kept) // _MOST_POINTS]
    hz, G, model = hz[kept], response[kept], np.nan_to_num(model_at(hz[kept]))
    return _likely_mistake(hz, G, model, model_at) or _unlike_in_gain(G, model) or _unlike_in_phase(G, model)


def _likely_mistake(hz: Array, G: Array, model: Array, model_at: ModelAt) -> str | None:
    """Undo each of the usual mistakes, and see whether that brings the response much nearer to the model."""
    if (distance := _distance(G, model)) < _DISTANCE:
        return None
    gain, phasor = np.abs(G), np.exp(1j * np.angle(G))
    undone = {
        "its phase is 180° from the model's; if a sign is inverted, add `scale: -1`": -G,
        "its phase has the opposite sign to the model's; a lag must be a negative phase": G.conj(),
        "its phase seems to be in radians, but was read as degrees": gain * np.exp(1j * np.angle(G, deg=True)),
        "its magnitude seems to be linear, but was read as dB": phasor * 20 * np.log10(gain),
        "its magnitude seems to be in dB, but was read as linear": phasor * 10 ** (gain / 20),
        "its real and imaginary parts seem to be swapped": 1j * G.conj(),
    }
    for axis, channels in {2: "outputs", 1: "inputs"}.items():
        signs = np.sign(np.median(np.sum(G * model.conj(), axis=axis, keepdims=True).real, axis=0))
        if signs.min() < 0 < signs.max():
            undone[f"some of its {channels} seem to have the opposite sign to the model's"] = G * signs
    if G.shape[1] == G.shape[2] > 1:
        undone["its outputs and inputs seem to be swapped"] = G.swapaxes(1, 2)
    distances = {mistake: _distance(each, model) for mistake, each in undone.items()} | {
        "its frequencies seem to be 2π too high: in rad/s, but read as Hz": _distance(G, model_at(hz / math.tau)),
        "its frequencies seem to be 2π too low: in Hz, but read as rad/s": _distance(G, model_at(hz * math.tau)),
    }
    likeliest = min(distances, key=distances.__getitem__)
    return likeliest if distances[likeliest] < _EXPLAINED * distance else None


def _unlike_in_gain(G: Array, model: Array) -> str | None:
    if 1 / _GAIN_RATIO < (ratio := _gain_ratio(G, model)) < _GAIN_RATIO:
        return None
    is_power = np.isclose(abs(np.log(ratio) / np.log(math.tau)), [1, 2], rtol=0, atol=0.08).any()
    hint = ". That is near a power of 2π, as between Hz and rad/s" * bool(is_power)
    return f"its gain is typically {ratio:.3g} times the model's; check that both have the same units{hint}"


def _unlike_in_phase(G: Array, model: Array) -> str | None:
    if (offset := np.median(_phase_between(G, model))) < _PHASE:
        return None
    travel, model_travel = (_phase_between(each[1:], each[:-1]).sum() for each in (G, model))
    if travel > _FASTER * max(model_travel, math.pi):
        return "its phase turns far faster than the model's; it may be in degrees but read as radians, or hold a delay"
    return (
        f"its phase is typically {math.degrees(offset):.0f}° from the model's; check its sign and its units, "
        "and that both include the hold and every delay"
    )


def _is_above_noise(response: Array) -> Array:
    """Go by how smooth the gain of the largest entry is, since the phase may be what is wrong."""
    from scipy.ndimage import median_filter  # slow to import

    if len(response) < 20:
        return np.ones(len(response), dtype=bool)
    log_gains = np.log(np.abs(response).reshape(len(response), -1) + 1e-300)
    largest = log_gains[1:-1].argmax(axis=1, keepdims=True)
    roughness = np.take_along_axis(np.abs(np.diff(log_gains, 2, axis=0)), largest, axis=1).ravel()
    return np.pad(median_filter(roughness, size=15, mode="mirror") < _NOISY, 1, mode="edge")


def _gain_ratio(G: Array, model: Array) -> float:
    return np.nanmedian(gain_of(np.nan_to_num(G)) / gain_of(np.nan_to_num(model)))


def _phase_between(first: Array, second: Array) -> Array:
    return np.abs(np.angle(np.sum(first * second.conj(), axis=(1, 2))))


def _distance(G: Array, model: Array) -> float:
    """Return the mean of a relative difference, from 0 to 1. A factor that is common to all frequencies is left out."""
    scaled = model * _gain_ratio(G, model)
    difference, *norms = (np.linalg.norm(each, axis=(1, 2)) for each in (G - scaled, G, scaled))
    return float(np.nan_to_num(difference / sum(norms), nan=1).mean())
