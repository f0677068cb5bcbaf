"""Draw samples. Sample i depends on the seed and on i, and on nothing else."""

from dataclasses import dataclass

import numpy as np

from afdr_core.checks import Array
from afdr_core.disturbance import Disturbance, coloured
from afdr_core.uncertainty import Family, Shapes, Size, TimeVarying

# Separate streams, so that a change of family leaves the noise as it was.
_SHAPE, _NOISE, _SIGNS = range(3)


@dataclass(frozen=True, eq=False)
class Samples:
    """Unit-norm shapes of Δ, each with a radius and a disturbance.

    `d` has shape (samples, steps, channels), or (1, steps, channels) if all samples share one record.
    `signs`, of shape (samples, steps, outputs of Δ), multiplies q; it is None for a time-invariant Δ.
    """

    shapes: Shapes
    radii: Array
    d: Array
    signs: Array | None = None

    def __len__(self) -> int:
        return len(self.radii)

    def peaks(self) -> Array:
        """Return ‖d‖∞ for each sample."""
        return np.broadcast_to(np.maximum(self.d.max(axis=(1, 2)), -self.d.min(axis=(1, 2))), len(self))


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws from a fitted family and a fitted disturbance, whose repeatable part is `signal`."""

    family: Family
    size: Size
    dt: float
    disturbance: Disturbance
    signal: Array
    seed: int

    def draw(self, indices: range) -> Samples:
        """Return the samples with these indices."""
        family, size = self.family, self.size
        dimension = 1 + family._dimension(size)
        points = np.array([self._generator(i, _SHAPE).random(dimension) for i in indices])
        signs = None
        if isinstance(family, TimeVarying):
            generators = (self._generator(i, _SIGNS) for i in indices)
            signs = np.array([family._signs(rng, len(self.signal), size[0], self.dt) for rng in generators])
        shapes = family._shapes(points[:, 1:], size, self.dt)
        return Samples(shapes, family._radii(points[:, 0].copy(), size), self.records(indices), signs)

    def records(self, indices: range) -> Array:
        """Return the disturbances of these samples, or just one if they all have the same."""
        if not np.any(self.disturbance.noise_std):
            return self.signal[None]
        indices = range(1) if self.disturbance.shared_noise else indices
        records = np.empty((len(indices), *self.signal.shape))
        for record, i in zip(records, indices, strict=True):
            self._generator(i, _NOISE).standard_normal(out=record)
            np.add(coloured(self.disturbance, record), self.signal, out=record)
        return records

    def _generator(self, sample: int, stream: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=(sample, stream))))
