"""The measured units of a study that has no plant yet, checked and weighted for the fit."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from afdr_core import Channels, InputError, Measured, System
from afdr_core.model.channels import Labels, ports_of
from afdr_core.model.measured import usable_frequencies, variance_of
from afdr_core.support import limits
from afdr_core.support.checks import Array, under
from afdr_core.systems.responses import is_zero, response_on_grid
from afdr_core.trusted.feedback import Ports
from pipeline.identification.sections import Lines
from pipeline.signals.response_estimate import Estimate, Spectra
from pipeline.study.measured import read_measured

# ---- The weight of each measured value ----

_MOST_SENSITIVE = 5  # a larger S is more often noise than a loop, and would let one line rule the fit
_RELATIVE_SHARE, _CLEAR_OF_NOISE, _UNUSUAL_NOISE = 0.3, 10, 3


class Closed(NamedTuple):
    """The loop around a response. An error ΔG in its control path changes SG by S·ΔG·S_u, and T by S·ΔG·KS."""

    G: Array
    K: Array
    S: Array
    S_u: Array

    @classmethod
    def around(cls, response: Array, angles: Array, controller: System, ports: Ports) -> "Closed":
        G = response[:, list(ports.sensors)][:, :, list(ports.actuators)]
        K = response_on_grid(controller, np.exp(1j * angles)) * np.ones(G.mT.shape)  # 0 stands for a matrix
        S, S_u = (np.linalg.pinv(np.eye(len(each[0])) + each) for each in (G @ K, K @ G))
        return cls(G, K, S, S_u)

    def T(self, injection: str) -> Array:
        """Return the path from r to y."""
        return self.S @ self.G if injection == "input" else self.S @ self.G @ self.K


def weights_of(response: Array, coherence: Array, loop: Closed, ports: Ports) -> Array:
    """Return weights, in the shape of `response`, under which the control path counts about as much as all the rest.

    In that path, the errors of T and of SG count alike, since they limit β. The relative error of G counts a little,
    since the learner needs the phase of T̂ wherever it acts, however small T̂ is there.
    """
    coherence = np.broadcast_to(coherence, response.shape)
    weights = coherence / (_rms(coherence * response, axis=0) * np.sqrt(response[0].size) + 1e-300)
    control = np.ix_(range(len(response)), ports.sensors, ports.actuators)
    excess = np.maximum(np.linalg.norm(loop.S, 2, axis=(1, 2), keepdims=True) / _MOST_SENSITIVE, 1)
    by_row = np.linalg.norm(loop.S, axis=1)[:, :, None] / excess**2
    terms = [by_row * np.linalg.norm(right, axis=2)[:, None, :] for right in (loop.S_u, loop.K @ loop.S)]
    sizes = [np.linalg.norm(loop.T(each), axis=(1, 2)) for each in ("input", "reference")]
    terms.append(_relative(loop.G))
    sizes.append(np.linalg.norm(terms[-1] * loop.G, axis=(1, 2)) / _RELATIVE_SHARE)
    typical = coherence[control].mean(axis=(1, 2))
    squares = [(term / _rms(size * typical)) ** 2 for term, size in zip(terms, sizes, strict=True) if size.any()]
    weights[control] = coherence[control] * _from_neighbours(np.sqrt(sum(squares)))
    return weights


def _within_the_noise(weights: Array, variance: Array) -> Array:
    """Lower the weights of the lines whose weighted noise is far above the usual, as near the ends of a sweep."""
    noise = weights**2 * variance
    return weights / np.sqrt(
        1 + noise / (_UNUSUAL_NOISE**2 * np.mean(np.minimum(noise, np.quantile(noise, 0.9))) + 1e-300)
    )


def _relative(G: Array) -> Array:
    """Return 1/|G|, or less where the response has sunk into its noise, which shows as roughness."""
    roughness = np.sum(np.abs(np.diff(G, 2, axis=0)) ** 2, axis=(1, 2)) / 6
    noise = median_filter(np.pad(roughness, 1, mode="edge"), 15, mode="mirror")
    squares = np.sum(np.abs(G) ** 2, axis=(1, 2)) + _CLEAR_OF_NOISE**2 * noise
    return 1 / np.sqrt(squares + 1e-12 * np.median(squares) + 1e-300)[:, None, None]


def _from_neighbours(weights: Array) -> Array:
    """Replace each line's weight by the geometric mean of its neighbours'.

    One that depends on its own noise would bias the fit.
    """
    return np.concatenate([weights[:1], np.sqrt(weights[:-2] * weights[2:]), weights[-1:]])


def _rms(values: Array, axis: int | None = None) -> Array:
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=axis))


# ---- The units ----

_FEWEST_LINES = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Rig:
    """What a study says of the loop, apart from its plant."""

    dt: float
    controller: System
    channels: Channels | None
    injection: str
    structure: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Unit:
    name: str
    hz: Array
    response: Array
    coherence: Array | None
    variance: Array | None
    spectra: Spectra | None  # of the time record, if the lines are from one
    is_in_band: Array
    rig: Rig
    ports: Ports

    @property
    def angles(self) -> Array:
        return 2 * np.pi * self.rig.dt * self.hz

    def closed(self, response: Array) -> Closed:
        return Closed.around(response, self.angles, self.rig.controller, self.ports)

    @cached_property
    def loop(self) -> Closed:
        """The loop around the measured response, within the band."""
        return Closed(*(each[self.is_in_band] for each in self.closed(self.response)))

    @cached_property
    def lines(self) -> Lines:
        """Those within the band."""
        own = self.is_in_band
        coherence = np.ones((1, 1, 1)) if self.coherence is None else self.coherence[own]
        weights = weights_of(self.response[own], coherence, self.loop, self.ports)
        if self.variance is not None:
            weights = _within_the_noise(weights, self.variance[own])
        if self.spectra is not None:  # lines that crowd around a mode share their noise, so each counts for less
            steps = np.gradient(self.hz[own])
            weights = weights * np.sqrt(np.minimum(steps / np.median(steps), 1))[:, None, None]
        return Lines(self.angles[own], self.response[own], weights)


def read_units(data: Any, rig: Rig, band: tuple[float, float], folder: Path) -> list[Unit]:
    with under("measured"):
        measured = read_measured(data, [_least_shape(rig)], rig.dt, folder)
    if not 1 <= len(measured) <= limits.MEASURED:
        raise InputError(f"has {len(measured):,} units; give from 1 to the limit of {limits.MEASURED:,}", "measured")
    first = next(iter(measured.values()))
    shape = np.shape(first.response)[1:] if np.ndim(first.response) == 3 else (1, 1)
    with under("channels"):
        ports = ports_of(rig.channels, Labels.of(None, shape))
    if not is_zero(rig.controller) and rig.controller.D.shape != (len(ports.actuators), len(ports.sensors)):
        raise InputError(
            f"has {shape[0]} outputs and {shape[1]} inputs, but the controller reads {rig.controller.inputs} and "
            f"drives {rig.controller.outputs}; say which those are, in `channels`",
            "measured",
        )
    units = []
    for name, each in measured.items():
        try:
            units.append(unit_of(name, each, shape, rig, ports, band))
        except InputError as error:
            raise InputError(f"the response {name!r}: {error}", "measured") from None
    return units


def _least_shape(rig: Rig) -> tuple[int, int]:
    """Return the fewest outputs and inputs that the controller and the channels call for. A table needs to be told."""
    lists = {role: own if isinstance(own, list) else [] for role, own in vars(rig.channels or Channels()).items()}

    def count(main: str, by_default: int, *others: str) -> int:
        listed = {str(each) for role in (main, *others) for each in lists[role]}
        return max([len(listed) + by_default * (not lists[main]), *(int(each) for each in listed if each.isdecimal())])

    outputs = count("sensors", rig.controller.inputs, "references", "performance")
    return outputs, count("actuators", rig.controller.outputs, "disturbances")


def unit_of(name: str, given: Measured, shape: Any, rig: Rig, ports: Ports, band: tuple[float, float]) -> Unit:
    hz, response, rows = usable_frequencies(name, given, [shape], rig.dt)
    coherence, spectra = (given.coherence[rows], given.spectra) if isinstance(given, Estimate) else (None, None)
    if coherence is not None and (says_something := coherence.any(axis=(1, 2))).sum() >= _FEWEST_LINES:
        hz, response, rows, coherence = (each[says_something] for each in (hz, response, rows, coherence))
    is_in_band = (band[0] <= hz) & (hz <= band[1])
    if (count := len(np.unique(hz[is_in_band]))) < _FEWEST_LINES:
        fix = (
            "measure more" if is_in_band.all() else f"widen the band, since the data are at {hz[0]:g} to {hz[-1]:g} Hz"
        )
        raise InputError(f"has too few lines to fit: {count}, where {_FEWEST_LINES} are the least; {fix}")
    unit = Unit(
        name=name,
        hz=hz,
        response=response,
        coherence=coherence,
        variance=variance_of(given, rows, response.shape),
        spectra=spectra,
        is_in_band=is_in_band,
        rig=rig,
        ports=ports,
    )
    _check(unit)
    return unit


def _check(unit: Unit) -> None:
    loop = unit.loop
    if not loop.G.any():
        raise InputError("is zero between the actuators and the sensors; check the file, and `channels`")
    if unit.coherence is not None and np.sum(unit.coherence[unit.is_in_band].max(axis=(1, 2)) > 0.5) < _FEWEST_LINES:
        raise InputError("has a poor coherence, under 0.5, at all but a few lines; raise the excitation")
    distance = np.linalg.svd(np.eye(loop.G.shape[1]) + loop.G @ loop.K, compute_uv=False)[:, -1]
    if np.mean(distance < 0.2) > 0.25:
        raise InputError(
            "is near -1/K, which is what a plain estimate gives when the loop is closed; add noise at the plant's "
            "input, log it with u and y, and name it as `excitation`"
        )
    # The next line but one, since a window makes neighbours share their noise.
    turns = np.exp(1j * np.angle(np.sum(loop.G[2:] * loop.G[:-2].conj(), axis=(1, 2))))
    if len(turns) >= 100 and np.abs(np.convolve(turns, np.ones(20) / 20, "valid")).max() < 0.8:
        raise InputError("is mostly noise: nowhere does its phase run smoothly; raise the excitation, or average more")
