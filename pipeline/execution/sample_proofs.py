"""What is proved about each sample's own plant and Δ: its limit on β, and the bound on its amplification."""

from functools import partial
from typing import NamedTuple

import numpy as np

from afdr_core.certification.certificate import amplification_db
from afdr_core.certification.proofs import peak_proof
from afdr_core.controller.filters.amplification_filter import ValidatedAmplificationFilter
from afdr_core.heuristics.poles import spectral_radius
from afdr_core.model.uncertainty import Shapes
from afdr_core.model.uncertainty_norms import upper_norms
from afdr_core.simulation.frozen_loop import encircles, inner_radius
from afdr_core.simulation.sampling import Samples
from afdr_core.support.checks import Array
from afdr_core.support.limits import STABILITY_MARGIN
from afdr_core.support.matrices import LARGE
from afdr_core.trusted.sample_limits import SampleLimits
from afdr_core.trusted.state_space import ImpulseResponse, state_matrix
from pipeline.plan.plan import Plan

_KEPT_PLANTS, _KEPT_NUMBERS = 64, 2**23  # and further plants, while all their impulse responses fit in so many
_POINTS_PER_LAG = 32  # in Nyquist's test


class Proved(NamedTuple):
    """A row per sample, and a column per δ. Both are NaN where Δ varies with time, unless the norms settle it."""

    beta_limit: Array
    inner_unstable: Array


class Limits:
    """Call it with samples, for what is `Proved` about each.

    It needs the plan as its user gave it. Only that one knows how far its matrices are from the user's models.
    """

    def __init__(self, plan: Plan) -> None:
        self._loops, self._family, self._deltas = plan.loops, plan.sampler.family, np.array(plan.grid.deltas)
        self._safety_filter = plan.setup.safety_filter
        without_delta = self._safety_filter.certify(plan.loops, 0.0, False)
        self._own = np.array(list(without_delta.plants.values()) or [without_delta.beta_star])
        if self._deltas.any():
            self._inner_gain = peak_proof(plan.loops, 0).N["u"][:, :, 0].max(axis=1)
        # The certificate covers every sample, so none has a lower limit.
        self._floors = np.array([each.beta_star_lti or each.beta_star for each in plan.certificates])
        self._certified = np.transpose([list(each.plants.values()) or [each.beta_star] for each in plan.certificates])
        self._betas = np.unique(plan.grid.betas).tolist()
        self._provers: dict[int, SampleLimits] = {}
        self._kept_numbers = 0
        if len(self._loops) == 1 and self._deltas.any() and self._own[0] > 0:
            self._prover(0)

    def __call__(self, samples: Samples) -> Proved:
        gains = np.outer(samples.radii, self._deltas)
        limits, unstable = np.broadcast_to(self._own[samples.plants, None], gains.shape).copy(), np.zeros(gains.shape)
        for plant in np.unique(samples.plants):
            own = np.flatnonzero(samples.plants == plant)
            if self._own[plant] == 0:  # its inner loop is not proved stable
                unstable[own] = self._is_unstable(plant)
            elif gains[own].any():
                limits[own], unstable[own] = self._with_delta(plant, samples, own, gains[own])
        if self._loops.jitter:  # the proof for a single Δ leaves it out
            limits = self._certified[samples.plants]
        if self._family.is_time_varying:
            limits[:, self._deltas > 0] = np.nan
        return Proved(beta_limit=limits, inner_unstable=unstable)

    def _is_unstable(self, plant: int) -> bool:
        return spectral_radius(state_matrix(self._loops[plant].inner)) >= 1 - STABILITY_MARGIN

    def _with_delta(self, plant: int, samples: Samples, own: Array, gains: Array) -> Proved:
        shapes, unstable = samples.shapes.take(own), np.zeros(gains.shape)

        def deltas(indices: Array, lags: int) -> ImpulseResponse:
            return self._family.responses(shapes.take(indices), lags)

        is_open = gains * self._inner_gain[plant] >= 1  # small gain leaves these undecided, and proves the rest
        if self._family.is_time_varying:
            return Proved(
                beta_limit=np.full(gains.shape, self._own[plant]), inner_unstable=np.where(is_open, np.nan, 0)
            )
        prover = self._prover(plant)
        if is_open.any():
            loop = self._loops[plant]
            q_to_u = loop.path("q", "u")
            for i, j in np.argwhere(is_open):
                if q_to_u.states > LARGE:  # its eigenvalues would take far longer than its runs
                    unit = deltas(np.array([i]), _POINTS_PER_LAG * prover.first_length)
                    unstable[i, j] = encircles(prover.responses["uq"], unit._replace(values=gains[i, j] * unit.values))
                else:
                    unstable[i, j] = inner_radius(q_to_u, shapes.system(i, gains[i, j], loop.dt)) >= 1
        proved = prover(deltas, np.where((gains > 0) & (unstable == 0), gains, np.nan), self._betas)
        limits = np.where(gains > 0, np.maximum(proved, self._floors), self._own[plant])
        return Proved(beta_limit=limits, inner_unstable=unstable)

    def _prover(self, plant: int) -> SampleLimits:
        """Every block of samples comes back to the same plants, and their responses cost more than their runs."""
        if plant in self._provers:
            return self._provers[plant]
        prover = self._safety_filter.sample_limits(self._loops[plant])
        if len(self._provers) < _KEPT_PLANTS or self._kept_numbers < _KEPT_NUMBERS:
            self._provers[plant] = prover
            self._kept_numbers += sum(each.values.size for each in prover.responses.values())
        return prover


class AmplificationBounds:
    """Call it with samples, for the bound in dB on each run's running amplification, as (samples, δ, arms).

    The certificate's bound covers a Δ that is still within δ once it is discounted. Any other Δ gets a proof of its
    own, which nearly always gives the same bound, since few Δ are as harmful as the worst.

    No run is on a measured unit. Those have no part in the rows, so a folder can be checked on further ones.
    """

    def __init__(self, plan: Plan, safety_filter: ValidatedAmplificationFilter) -> None:
        self._loops, self._family, self._grid, self._filter = plan.loops, plan.sampler.family, plan.grid, safety_filter
        self._limits = np.array([each.beta_star for each in plan.certificates])
        self._provers: dict[int, SampleLimits] = {}

    def __call__(self, samples: Samples) -> Array:
        limits, deltas = np.tile(self._limits, (len(samples), 1)), np.array(self._grid.deltas)
        if (has_delta := (deltas > 0) & (self._limits > 0)).any():
            limits[:, has_delta] = np.minimum(limits[:, has_delta], self._own_limits(samples, deltas[has_delta]))
        in_db = np.vectorize(partial(amplification_db, self._filter.settings.gamma))
        return in_db(np.maximum(self._grid.arms, 0), limits[:, :, None])

    def _own_limits(self, samples: Samples, deltas: Array) -> Array:
        """Return inf for a Δ that the certificate covers, and 0 for one with a pole that is too slow for `memory`."""
        A, B, C = samples.shapes
        shapes = Shapes(self._filter.growth * A, self._filter.growth * B, C)
        is_fast = np.abs(np.linalg.eigvals(shapes.A)).max(axis=1, initial=0) < 1 - STABILITY_MARGIN
        norms = np.full(len(samples), np.inf)
        norms[is_fast] = samples.radii[is_fast] * upper_norms(*shapes.take(is_fast))
        limits = np.outer(np.where(norms <= 1, np.inf, 0.0), np.ones(len(deltas)))
        if self._loops.jitter:  # the proof for a single Δ leaves it out
            return limits
        for plant in np.unique(samples.plants[is_open := is_fast & ~(norms <= 1)]):
            own = np.flatnonzero(is_open & (samples.plants == plant))
            responses = partial(self._responses, shapes.take(own))
            limits[own] = self._prover(plant)(responses, np.outer(samples.radii[own], deltas))
        return limits

    def _responses(self, shapes: Shapes, indices: Array, lags: int) -> ImpulseResponse:
        return self._family.responses(shapes.take(indices), lags)

    def _prover(self, plant: int) -> SampleLimits:
        prover = self._provers.get(plant) or self._filter.running_sample_limits(self._loops[plant])
        if len(self._provers) < _KEPT_PLANTS:
            self._provers[plant] = prover
        return prover
