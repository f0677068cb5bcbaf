"""Draw the Monte Carlo samples. Sample i depends on the seed and on i, and on nothing else."""

import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from afdr_core.model.continuation import continued
from afdr_core.model.disturbance import Disturbance, RepeatablePart, coloured
from afdr_core.model.spectrum import ShapedNoise, shaping_taps
from afdr_core.model.uncertainty import Distribution, Shapes
from afdr_core.support.checks import Array
from afdr_core.support.memo import kept_with

# Separate streams, so that a change of family leaves the noise as it was.
_SHAPE, _NOISE, _SIGNS, _SPECTRUM = 0, 1, 2, 4  # 3 draws the true plants
_HELD_LIMIT = 2**18  # numbers in one record, above which it is drawn a stretch at a time


class Signals(NamedTuple):
    """What drives some samples' runs, or a stretch of them.

    `d` has shape (samples, steps, channels), or (1, steps, channels) if all samples share one record.
    `signs`, of shape (samples, steps, outputs of Δ), multiplies q; it is None for a time-invariant Δ.
    `turns` is any shaft's angle, as (samples, steps) or (1, steps).
    """

    d: Array
    signs: Array | None = None
    turns: Array | None = None

    @property
    def steps(self) -> int:
        return self.d.shape[1]

    @property
    def peaks(self) -> Array:
        return np.maximum(self.d.max(axis=(1, 2)), -self.d.min(axis=(1, 2)))

    @property
    def energies(self) -> Array:
        return np.array([np.square(record).sum() for record in self.d])

    def take(self, rows: Array) -> "Signals":
        return Signals._make(each if each is None or len(each) == 1 else each[rows] for each in self)

    def stretches(self, length: int) -> Iterator["Signals"]:
        for start in range(0, self.steps, length):
            here = slice(start, start + length)
            yield Signals._make(None if each is None else each[:, here] for each in self)


@dataclass(frozen=True, eq=False)
class _Redrawn:
    """Signals that are too long to hold. Each pass over them draws the same numbers again."""

    sampler: "Sampler"
    indices: Sequence[int]

    @property
    def steps(self) -> int:
        return self.sampler.shape[0]

    @cached_property
    def peaks(self) -> Array:
        return np.max([stretch.peaks for stretch in self.stretches(self._held)], axis=0)

    @property
    def energies(self) -> Array:
        return sum((stretch.energies for stretch in self.stretches(self._held)), np.zeros(1))

    @property
    def _held(self) -> int:
        return _HELD_LIMIT // self.sampler.shape[1]

    def take(self, rows: Array) -> "_Redrawn":
        return _Redrawn(self.sampler, [self.indices[row] for row in rows])

    def stretches(self, length: int) -> Iterator[Signals]:
        return self.sampler.stretches(self.indices, length)


@dataclass(frozen=True, eq=False)
class Samples:
    """Unit-norm shapes of Δ, each with a radius, a disturbance and the index of its plant."""

    shapes: Shapes
    radii: Array
    signals: Signals | _Redrawn
    plants: Array

    def __len__(self) -> int:
        return len(self.radii)

    @property
    def d(self) -> Array:
        """The whole of `Signals.d`."""
        return self._whole.d

    @property
    def signs(self) -> Array | None:
        """The whole of `Signals.signs`."""
        return self._whole.signs

    @property
    def turns(self) -> Array | None:
        """The whole of `Signals.turns`."""
        return self._whole.turns

    def take(self, rows: Array) -> "Samples":
        return Samples(self.shapes.take(rows), self.radii[rows], self.signals.take(rows), self.plants[rows])

    def peaks(self) -> Array:
        """Return ‖d‖∞ for each sample."""
        return np.broadcast_to(self.signals.peaks, len(self))

    def energies(self) -> Array:
        """Return Σ‖d‖² for each sample."""
        return np.broadcast_to(self.signals.energies, len(self))

    @cached_property
    def _whole(self) -> Signals:
        return next(self.signals.stretches(self.signals.steps))


@dataclass(frozen=True, eq=False)
class Scenario:
    """A validated disturbance, whose repeatable part is `signal`."""

    name: str
    disturbance: Disturbance
    signal: Array | RepeatablePart
    dt: float

    def lengthened(self, factor: int) -> "Scenario":
        (steps, channels), given = self.signal.shape, self.disturbance
        endless = given if given.recording is None else kept_with(given, self.dt, lambda: continued(given, self.dt))
        return replace(self, signal=RepeatablePart(endless, ((steps - 1) * factor + 1, channels), self.dt))

    def turns(self, rows: slice) -> Array:
        return RepeatablePart(self.disturbance, (len(self.signal), 1), self.dt).turns(rows)

    def records(self, seed: int, indices: Sequence[int], length: int) -> Iterator[Array]:
        """Yield the disturbances of these samples, or just one if they all have the same, `length` steps at a time."""
        pieces = (self.signal[start : start + length] for start in range(0, len(self.signal), length))
        if not np.any(self.disturbance.noise_std) and self.disturbance.spectrum is None:
            yield from (piece[None] for piece in pieces)
            return
        indices = range(1) if self.disturbance.shared_noise else indices
        generators, shaped = [_generator(seed, i, _NOISE) for i in indices], self._shaped_noise(seed, indices)
        filter_states = np.zeros((len(generators), getattr(self.disturbance.noise_filter, "states", 0)))
        for piece in pieces:
            records = np.empty((len(generators), *piece.shape))
            for record, generator, state in zip(records, generators, filter_states, strict=True):
                generator.standard_normal(out=record)
                np.add(coloured(self.disturbance, record, state), piece, out=record)
            for record, noise in zip(records, shaped, strict=False):
                record += noise.read(len(record))
            yield records

    def _shaped_noise(self, seed: int, indices: Sequence[int]) -> list[ShapedNoise]:
        if self.disturbance.spectrum is None:
            return []
        return [ShapedNoise(self._shaping, _generator(seed, i, _SPECTRUM)) for i in indices]

    @cached_property
    def _shaping(self) -> Array:
        assert self.disturbance.spectrum is not None
        taps = shaping_taps(self.disturbance.spectrum, len(self.signal), self.dt)
        return np.fft.rfft(taps, 2 * len(taps), axis=0)


def scenario_of(samples: Any, plants: int, scenarios: int) -> Any:
    """Return the scenario of each sample, whose plant is its index modulo `plants`.

    Both move on with every sample, so that a few samples already meet them all. When the two have come round together,
    the scenario skips one. So every plant has met every scenario once after `plants` times `scenarios` samples.
    """
    return (samples + samples // math.lcm(plants, scenarios) % math.gcd(plants, scenarios)) % scenarios


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws from a validated family of Δ, and from the scenarios."""

    family: Distribution
    scenarios: Sequence[Scenario]
    seed: int
    plants: int = 1  # sample i runs on plant i mod this

    @property
    def shape(self) -> tuple[int, ...]:
        """The steps and the channels of a disturbance."""
        return self.scenarios[0].signal.shape

    @property
    def disturbances(self) -> list[Disturbance]:
        return [each.disturbance for each in self.scenarios]

    def scenario_of(self, samples: Any) -> Any:
        return scenario_of(samples, self.plants, len(self.scenarios))

    def like(self, sample: int) -> "Sampler":
        """Return the sampler in which every sample has this one's scenario."""
        return replace(self, scenarios=[self.scenarios[self.scenario_of(sample)]])

    def draw(self, indices: range, with_delta: bool = True) -> Samples:
        """Return the samples with these indices. Runs at δ = 0 do not depend on Δ, so for those it can be left as 0."""
        is_held = math.prod(self.shape) <= _HELD_LIMIT
        signals = next(self.stretches(indices, self.shape[0])) if is_held else _Redrawn(self, indices)
        shapes, radii = self._deltas(indices) if with_delta else self._no_deltas(len(indices))
        return Samples(shapes, radii, signals, plants=np.array(indices) % self.plants)

    def _deltas(self, indices: range) -> tuple[Shapes, Array]:
        points = np.array([_generator(self.seed, i, _SHAPE).random(1 + self.family.dimension) for i in indices])
        return self.family.shapes(points[:, 1:]), self.family.radii(points[:, 0].copy())

    def _no_deltas(self, count: int) -> tuple[Shapes, Array]:
        """They keep the family's size, so that the same compiled code serves."""
        n, (outputs, inputs) = self.family.states, self.family.size
        return Shapes._make(np.zeros((count, *each)) for each in [(n, n), (n, inputs), (outputs, n)]), np.zeros(count)

    def lengthened(self, factor: int) -> "Sampler":
        """Return the same samples over `factor` times the duration. Chirps stretch, and a recording continues."""
        return replace(self, scenarios=[each.lengthened(factor) for each in self.scenarios])

    def records(self, indices: range) -> Array:
        """Return the disturbances of these samples, or just one if they all have the same."""
        return next(self._records(indices, self.shape[0]))

    def stretches(self, indices: Sequence[int], length: int) -> Iterator[Signals]:
        """Yield the signals of these samples, `length` steps at a time. The numbers do not depend on `length`."""
        generators = [_generator(self.seed, i, _SIGNS) for i in indices] if self.family.is_time_varying else []
        signs, last = None, np.ones((len(indices), 1, 1))
        for start, d in zip(itertools.count(0, length), self._records(indices, length)):
            if generators:
                signs = last * [self.family.signs(rng, d.shape[1]) for rng in generators]
                last = signs[:, -1:]
            yield Signals(d, signs, self._turns(indices, slice(start, start + length)))

    def _turns(self, indices: Sequence[int], rows: slice) -> Array | None:
        if all(each.rotation is None for each in self.disturbances):
            return None
        distinct, places = np.unique(self.scenario_of(np.array(indices)), return_inverse=True)
        turns = np.array([self.scenarios[each].turns(rows) for each in distinct])
        return turns if len(distinct) == 1 else turns[places]

    def _records(self, indices: Sequence[int], length: int) -> Iterator[Array]:
        if len(self.scenarios) == 1:
            yield from self.scenarios[0].records(self.seed, indices, length)
            return
        which = self.scenario_of(samples := np.array(indices))
        rows = {each: which == each for each in np.unique(which)}
        streams = [self.scenarios[each].records(self.seed, samples[own].tolist(), length) for each, own in rows.items()]
        for pieces in zip(*streams, strict=True):
            records = np.empty((len(samples), *pieces[0].shape[1:]))
            for own, piece in zip(rows.values(), pieces, strict=True):
                records[own] = piece
            yield records


def _generator(seed: int, sample: int, stream: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(sample, stream))))


def samplers_fingerprint() -> str:
    """Identify how NumPy turns its bits into the numbers that we draw. It promises to keep only the bits."""
    generator = _generator(0, 0, _NOISE)
    # Enough to reach the normal sampler's rare branches. Single precision hides the last bits of a logarithm.
    draws = np.r_[generator.random(64), generator.standard_normal(50_000)].astype("<f4")
    return hashlib.sha256(draws.tobytes()).hexdigest()[:16]
