"""Frequency responses that were measured on real units, with no model fitted."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.heuristics.poles import poles_of
from afdr_core.model.interconnection import feedback_of
from afdr_core.model.nyquist import UNDECIDED, UNSTABLE, Verdict, inner_loop_verdict
from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, check_label, check_number, number_array, real_array, refusal
from afdr_core.support.frozen import freeze
from afdr_core.support.matrices import runs_of
from afdr_core.support.memo import kept_with
from afdr_core.support.reprs import settings_repr
from afdr_core.systems.conversion import LTI
from afdr_core.systems.responses import response_at_hz
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import System, state_matrix

# ---- Whether a response can be of this plant ----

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


# ---- The measured response, and the loop around it ----

CONFIDENCE = 0.99  # that the true response is within the radius of every line at once
_GAP = 4  # a step from one frequency to the next is a gap if it is this many times the steps around it
_ASSUMED = 2  # the error where there are no data, over the largest gain that was measured
_DROWNED = 0.25  # of that gain: a line whose radius is above both this and its own gain counts as not measured
_POINTS_IN_A_BAND = 200
_RESOLVED = 2  # half-widths of a mode, within which a line shows at least 45% of its peak


@dataclass(frozen=True, eq=False)
class Measured:
    """A plant's frequency response, as measured on one unit. A weighted filter's β is checked against it.

    It is what the controller sees, so it includes the hold and any delay. The check allows for the noise at each
    frequency, and assumes a large error in any band that has no data above the noise.

    Parameters
    ----------
    hz : array_like of shape (frequencies,)
        The frequencies in Hz, in any order. Any at 0 or above the Nyquist frequency are left out.
    response : complex array_like of shape (frequencies, outputs, inputs)
        The response, in output per input, with a lag as a negative phase. A vector will do for one channel.
        With `Channels`, it has the plant's shape, or just the sensors and then the references by the actuators.
    variance : array_like, optional
        The variance of each value of `response`, in its shape, or one for each frequency. Without it, the response is
        taken as free of noise.
    unmeasured_gain : float, optional
        The error |T - T̂| to assume in bands without data. By default it is twice the largest |T| that was measured,
        or that the model has in those bands.

    Examples
    --------
    The unit has 25% more gain than the model, so the error peaks at 0.25. Nothing was measured above 400 Hz, and the
    error of 2.5 that is assumed there sets the limit:

    >>> import control
    >>> import numpy as np
    >>> from afdr_core import EnergyFilter, Measured, certify, interconnect
    >>> model = control.tf([0.5], [1, -0.5], 1e-3)
    >>> loop = interconnect(model, 0, injection="input")
    >>> hz = np.arange(1, 401)
    >>> unit = Measured(hz, 1.25 * model(np.exp(2j * np.pi * hz * loop.dt)))
    >>> (found,) = certify(loop, filter=EnergyFilter(weight=1), measured=[unit]).measured
    >>> round(found.bare_limit, 2), round(found.beta_limit, 2), found.assumed_hz
    (4.0, 0.4, [(400.0, 500.0)])
    """

    hz: ArrayLike
    response: ArrayLike
    _: KW_ONLY
    variance: ArrayLike | None = None
    unmeasured_gain: float | None = None

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)
        if self.unmeasured_gain is not None:
            check_number(self.unmeasured_gain, "unmeasured_gain", least=0)


MeasuredSet: TypeAlias = Sequence[Measured | LTI] | Mapping[str, Measured | LTI]
"""python-control's `FrequencyResponseData` also serves."""


class Doubt(NamedTuple):
    """What a measurement leaves open about the path from r to s."""

    is_known: Array  # for each line: whether it says anything
    assumed_hz: list[tuple[float, float]]  # the bands without such lines
    assumed_error: float


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredError:
    """The loop around a measured response, at the rising frequencies `hz`.

    Each array leads from r to the sensors and references, as (lines, outputs, commands). `at_s` picks the rows of s.
    """

    name: str
    dt: float
    hz: Array
    paths: Array  # T and F
    to_estimates: Array  # their differences from the model's
    radii: Array | None  # within which the true paths lie, to first order in the noise
    plant: Array  # the response itself, from the actuators
    plant_radii: Array  # zero if the noise is unknown
    model: tuple[Array, Array]  # frequencies up to Nyquist's, and the model's paths there
    at_s: slice
    unmeasured_gain: float | None
    inner_loop: str

    @property
    def error(self) -> Array:
        """The path from r to s, such as T - T̂."""
        return self.to_estimates[:, self.at_s]

    @property
    def radius(self) -> Array:
        """How far each entry of `error` may be from the truth."""
        return np.zeros(self.error.shape) if self.radii is None else self.radii[:, self.at_s]

    @property
    def unchecked_hz(self) -> list[tuple[float, float]]:
        return _unchecked(np.unique(self.hz), self.dt)

    @cached_property
    def doubt(self) -> Doubt:
        gains, radii = gain_of(self.paths[:, self.at_s]), gain_of(self.radius)
        largest = max(gains[gains > 2 * radii].max(initial=0), np.quantile(radii, 0.1) / _DROWNED)
        is_known = radii <= np.maximum(gains, _DROWNED * largest * (1 + 1e-9))
        bands = _without_data(self.hz, is_known, self.dt)
        # If the loop's own band is what is missing, the measured gains say nothing about the size of T.
        hz, model = self.model
        of_model = gain_of(model[:, self.at_s])
        for low, high in bands:
            largest = max(largest, of_model[(low <= hz) & (hz <= high)].max(initial=0))
        assumed = _ASSUMED * largest if self.unmeasured_gain is None else self.unmeasured_gain
        return Doubt(is_known, bands, float(assumed))

    def assumed_lines(self) -> Array:
        """Return frequencies that fill the bands without data."""
        bands = self.doubt.assumed_hz
        even = [np.linspace(low, high, _POINTS_IN_A_BAND) for low, high in bands]
        by_ratio = [np.geomspace(max(low, high / 1000), high, _POINTS_IN_A_BAND) for low, high in bands]
        return np.setdiff1d(np.concatenate([[], *even, *by_ratio]), 0)

    def with_estimator(self, old: Loop, new: Loop) -> MeasuredError:
        """Return the error against another loop's estimator."""
        return replace(self, to_estimates=self.to_estimates + _estimated(old, self.hz) - _estimated(new, self.hz))


def _estimated(loop: Loop, hz: Array) -> Array:
    return response_at_hz(loop.estimator[:, : loop.n_r] if loop.n_x else loop.T, hz)


def model_to_s(loop: Loop) -> System:
    """Return what the estimator takes off to form s: T̂, F̂ or both."""
    return loop.T if loop.structure == "feedback" else loop.estimator[loop.at("s", within="estimates"), : loop.n_r]


def shapes_of(loop: FeedbackLoop) -> list[tuple[int, int]]:
    """Return the shapes that a measured response may have: the plant's, or that of the part that is of use."""
    return list(
        dict.fromkeys([(loop.plant.outputs, loop.plant.inputs), (loop.n_y + loop.n_x, len(loop.channels.actuators))])
    )


def measured_errors(given: MeasuredSet | None, loop: Loop) -> list[MeasuredError]:
    """Check that the responses suit `loop`, and close it around each."""
    if given is None:
        return []
    feedback = feedback_of(loop)
    if not isinstance(given, Mapping | list | tuple):
        raise refusal(given, "give a list or a mapping of responses, as in [Measured(hz, response)]")
    if not 1 <= len(given) <= limits.MEASURED:
        raise InputError(f"has {len(given):,} responses; give from 1 to the limit of {limits.MEASURED:,}")
    named = given if isinstance(given, Mapping) else {f"unit {number}": each for number, each in enumerate(given, 1)}
    errors = []
    for name, each in named.items():
        check_label(name)
        try:
            unit = as_measured(each, loop.dt)
            hz, response, rows = usable_frequencies(name, unit, shapes_of(feedback), loop.dt)
            errors.append(
                _closed(name, hz, response, variance_of(unit, rows, response.shape), unit.unmeasured_gain, feedback)
            )
        except InputError as error:
            raise InputError(f"the response {name!r}: {error}") from None
    return errors


def as_measured(given: Any, dt: float) -> Measured:
    if isinstance(given, Measured):
        return given
    if not hasattr(given, "omega"):
        raise refusal(given, "give a Measured(hz, response) or python-control's FrequencyResponseData")
    if given.dt not in (0, None, True) and not math.isclose(given.dt, dt, rel_tol=1e-6):
        raise InputError(f"has the sample time {given.dt:g} s, and the loop {dt:g} s; measure it at the loop's rate")
    data = given.frdata if hasattr(given, "frdata") else given.fresp  # renamed in python-control 0.10.2
    return Measured(hz=given.omega / (2 * math.pi), response=np.moveaxis(data, -1, 0))


def usable_frequencies(name: str, given: Measured, shapes: list[tuple[int, int]], dt: float) -> tuple[Array, ...]:
    """Return the lines that hold numbers, above 0 and up to the Nyquist frequency, in rising order, and their rows."""
    hz, response = real_array(given.hz, "hz").ravel(), number_array(given.response, "response")
    if response.dtype.kind != "c":
        raise InputError("is not complex; give real and imaginary parts, since a gain alone is not enough", "response")
    response = response.reshape(-1, 1, 1) if response.size == len(hz) else response
    if response.shape not in [(len(hz), *shape) for shape in shapes]:
        fix = f"give {(len(hz), *shapes[0])}: frequencies, and the plant's outputs and inputs"
        fix += "".join(f"; or {(len(hz), *shape)}, for what is measured and the actuators" for shape in shapes[1:])
        if response.ndim == 3 and len(response) == len(hz) and response[0].size > np.prod(shapes[0]):
            fix += ". To use some of its channels, give the whole plant, and choose them with `channels`"
        raise InputError(f"has shape {response.shape}; {fix}", "response")
    if (hz < 0).any():
        raise InputError(f"holds {hz.min():g}; give only the positive half of the spectrum", "hz")
    # At 0 Hz an integrator has no response, and a measurement has an offset.
    in_range, is_number = (hz > 0) & (hz * dt <= 0.5 * (1 + 1e-9)), np.isfinite(response).all(axis=(1, 2))
    if not (usable := np.flatnonzero(in_range & is_number)).size:
        raise InputError(f"has no frequency between 0 and the Nyquist frequency, {0.5 / dt:g} Hz; check its units")
    left_out = {"hold no number": in_range & ~is_number, "are above the Nyquist frequency": (hz > 0) & ~in_range}
    for reason, which in left_out.items():
        if count := which.sum():
            warnings.warn(f"{name}: {count:,} of {len(hz):,} frequencies {reason}, and are left out", stacklevel=4)
    order = usable[np.argsort(hz[usable], kind="stable")]
    return hz[order], response[order], order


def variance_of(given: Measured, rows: Array, shape: tuple[int, ...]) -> Array | None:
    """Return the variance at the `rows` that are used, in the `shape` of their response."""
    if given.variance is None:
        return None
    variance, count = number_array(given.variance, "variance"), np.size(given.hz)
    variance = variance.reshape(-1, 1, 1) if variance.size == count else variance
    if variance.shape not in [(count, 1, 1), (count, *shape[1:])]:
        raise InputError(
            f"has shape {variance.shape}; give the shape of `response`, or one for each frequency", "variance"
        )
    if variance.dtype.kind == "c" or not (variance[rows] >= 0).all():
        raise InputError("must be a real number of at least 0 wherever there is a response", "variance")
    return np.broadcast_to(np.minimum(variance[rows], 1e200), shape)


@np.errstate(all="ignore")  # the model may have a pole at a measured frequency
def _closed(
    name: str, hz: Array, response: Array, variance: Array | None, unmeasured_gain: float | None, loop: FeedbackLoop
) -> MeasuredError:
    rows, columns = [*loop.channels.sensors, *loop.channels.references], list(loop.channels.actuators)
    if response.shape[1:] == loop.plant.D.shape:
        response = response[:, rows][:, :, columns]
        variance = None if variance is None else variance[:, rows][:, :, columns]
    model = loop.plant[rows, columns]
    (G, to_x), K = np.split(response, [loop.n_y], axis=1), response_at_hz(loop.controller, hz)
    GK = G @ K
    try:
        S = np.linalg.inv(np.eye(loop.n_y) + GK)
    except np.linalg.LinAlgError:
        S = np.full(1, np.nan)
    if not np.isfinite(S).all():
        raise InputError("puts a pole of the inner loop on the unit circle; check its sign and its units")
    to_u = np.eye(loop.n_r) - K @ S @ G if loop.injection == "input" else K @ S
    paths = np.concatenate([S @ (G if loop.injection == "input" else GK), to_x @ to_u], axis=1)

    radii, squares, is_clear = None, np.zeros(response.shape), np.ones(len(hz), bool)
    if variance is not None:
        # A complex Gaussian error passes t times its standard deviation with the chance exp(-t²).
        squares = variance * math.log(variance.size / (1 - CONFIDENCE))
        of_y, of_x = np.split(squares, [loop.n_y], axis=1)
        into = np.concatenate([np.abs(S) ** 2 @ of_y, np.abs(to_x @ K @ S) ** 2 @ of_y + of_x], axis=1)
        radii = np.sqrt(np.minimum(into @ np.abs(to_u) ** 2, 1e200))
        # Nyquist's test needs the side on which GK passes -1, so it leaves out the lines that do not show it.
        is_clear = gain_of(np.sqrt(np.minimum(into[:, : loop.n_y] @ np.abs(K) ** 2, 1e200))) < 0.5

    def model_loop_gain(at: Array) -> Array:
        return response_at_hz(model, at)[:, : loop.n_y] @ response_at_hz(loop.controller, at)

    verdict = (
        inner_loop_verdict(hz[is_clear], GK[is_clear], model_loop_gain, loop.dt)
        if is_clear.any()
        else Verdict(UNDECIDED, hz[0])
    )
    doubts = {
        UNSTABLE: "by Nyquist's test the controller does not stabilise this unit, so its limit on β is 0",
        UNDECIDED: f"its frequencies are too sparse, too noisy or end too soon near {verdict.hz:.4g} Hz to tell "
        "whether the controller stabilises this unit. Its limit on β assumes so; measure more finely there",
    }
    unlike = mismatch(hz[is_clear], response[is_clear], partial(response_at_hz, model))
    for doubt in filter(None, [unlike, doubts.get(verdict.inner_loop)]):
        warnings.warn(f"{name}: {doubt}", stacklevel=4)
    hz, lines = _with_lines_at_narrow_modes(loop, hz)
    return MeasuredError(
        name=name,
        dt=loop.dt,
        hz=hz,
        paths=paths[lines],
        to_estimates=paths[lines] - _estimated(loop, hz),
        radii=None if radii is None else radii[lines],
        plant=response[lines],
        plant_radii=np.sqrt(squares[lines]),
        model=kept_with(loop, "paths on a grid", partial(_model_on_a_grid, loop)),
        at_s=loop.at("s", within="estimates"),
        unmeasured_gain=unmeasured_gain,
        inner_loop=verdict.inner_loop,
    )


def _model_on_a_grid(loop: Loop) -> tuple[Array, Array]:
    peaks = np.abs(np.angle(poles_of(state_matrix(loop.estimator))))
    hz = np.union1d(np.geomspace(1e-6, math.pi, _POINTS_IN_A_BAND), peaks) / (math.tau * loop.dt)
    return hz, _estimated(loop, hz)


def _with_lines_at_narrow_modes(loop: Loop, hz: Array) -> tuple[Array, Array]:
    """Add a line at each peak of the model that falls between two lines, with the data of the nearer one.

    The data do not show that peak, so all of it counts as error. Return the frequencies, and the line of each.
    """
    poles = poles_of(state_matrix(loop.estimator))
    poles = poles[poles.imag > 0]
    peaks, half_widths = (each / (math.tau * loop.dt) for each in (np.angle(poles), -np.log(np.abs(poles))))
    nearest = np.abs(hz - peaks[:, None]).argmin(axis=1)
    is_hidden = (hz[0] < peaks) & (peaks < hz[-1]) & (np.abs(hz[nearest] - peaks) > _RESOLVED * half_widths)
    order = np.argsort(all_hz := np.r_[hz, peaks[is_hidden]], kind="stable")
    return all_hz[order], np.r_[np.arange(len(hz)), nearest[is_hidden]][order]


def _unchecked(hz: Array, dt: float) -> list[tuple[float, float]]:
    """Return the bands below the first frequency and above the last, and any gaps between."""
    from scipy.ndimage import median_filter  # slow to import

    steps, nyquist = np.diff(hz), 0.5 / dt
    is_gap = steps > _GAP * median_filter(steps, size=5, mode="mirror")
    gaps = zip(hz[:-1][is_gap], hz[1:][is_gap], strict=True)
    above = [(hz[-1], nyquist)] if hz[-1] < nyquist * (1 - 1e-9) else []
    return [(float(low), float(high)) for low, high in [(0, hz[0]), *gaps, *above]]


def _without_data(hz: Array, is_known: Array, dt: float) -> list[tuple[float, float]]:
    """Return the bands between known lines, or beyond them, that are wide or hold lines that are not known.

    The response at -f mirrors the one at f, and likewise about the Nyquist frequency. So the ends are gaps too.
    """
    from scipy.ndimage import percentile_filter  # slow to import

    hz, first = np.unique(hz, return_index=True)
    edges, is_known = np.r_[0, hz, max(0.5 / dt, hz[-1])], np.r_[True, is_known[first], True]
    steps = np.diff(edges)
    # Lines may crowd around a mode, so the usual step is taken from among the larger ones.
    usual = percentile_filter(steps[1:-1], 70, size=31, mode="mirror") if len(hz) > 1 else np.zeros(0)
    is_open = steps > _GAP * np.r_[usual[:1].sum(), usual, usual[-1:].sum()]
    is_open |= ~(is_known[:-1] & is_known[1:])
    return [(float(edges[start]), float(edges[stop])) for start, stop in runs_of(is_open)]
