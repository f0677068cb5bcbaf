"""Certify every loop of a set, for any filter. The bounds do not depend on β, so they are kept with the loops."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from afdr_core.certification import measured_jitter
from afdr_core.certification.certificate import Certificate, MeasuredLimit, WorstFound, certificate_of, measured_limit
from afdr_core.certification.many_plants import for_each, over_plants
from afdr_core.certification.tolerance_box import (
    box_jitter_norms,
    box_norms,
    costliest_parameter,
    largest_box_delta,
    values_at,
)
from afdr_core.model.jitter import jitter_loops, scaled_aliased_gain
from afdr_core.model.measured import MeasuredError
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array, InputError
from afdr_core.support.memo import kept_with
from afdr_core.support.phases import phase
from afdr_core.trusted.energy_certificate import PATHS, EnergyProof, largest_delta_at, path_norms
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.jitter_certificate import JITTER_PATHS, with_jitter_closed
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.loop_gains import LoopGains, Supremum, inverse_weight
from afdr_core.trusted.norms import NEARLY_ZERO
from afdr_core.trusted.peak_certificate import (
    BlockNorms,
    PeakProof,
    ShortResponses,
    block_norms,
    commuted_norm,
    commutes,
)
from afdr_core.trusted.proof import Proof, inverse_below
from afdr_core.trusted.short_responses import SMALL
from afdr_core.trusted.state_space import System

LOOSE_BOUNDS = "the loop's norms could only be enclosed loosely"
_ADVICE = "look for a closed-loop pole very near the unit circle, or a high-order polynomial model"
_MODEL_TAIL, _TRUE_PLANT_TAIL = 1e-14, 1e-8  # there may be thousands of true plants, so their sums end sooner
_KEPT_ENTRIES = 10**7  # plants times the square of M's states, up to which their frequency responses are kept


def model_norms(loop: Loop) -> BlockNorms:
    """Enclose the norms of a loop that is known to be stable."""

    @phase("Bounding the loop's norms")
    def compute() -> BlockNorms:
        norms = block_norms(loop, _MODEL_TAIL)
        if not all(np.isfinite(bounds).all() for bounds in norms.upper.values()):
            raise InputError(f"no finite bound on the loop's norms was found, so nothing can be certified; {_ADVICE}")
        gaps = {row: 0.999 * norms.upper[row].max(axis=0) - norms.lower[row].max(axis=0) for row in "usy"}
        is_loose = {row: gap > NEARLY_ZERO for row, gap in gaps.items()}
        is_loose["s"][1] = False  # the path from r to s may be zero only because its parts cancel
        if any(blocks.any() for blocks in is_loose.values()):
            _warn_of_loose_bounds()
        return norms

    return kept_with(loop, "norms", compute)


class _PeakNorms(NamedTuple):
    """Upper bounds for each loop of a set."""

    rows: dict[str, Array]  # by target (u, s or y), as (loops, its rows, sources)
    commuted: Array  # ‖M_sq M_ur‖, as (loops,). It is NaN where it did not come with the rows at no cost


def peak_proof(loops: LoopSet, delta: float) -> PeakProof:
    return PeakProof(_peak_norms(loops).rows, float(delta))


def _peak_norms(loops: LoopSet) -> _PeakNorms:
    stacked = kept_with(loops, "norms", lambda: over_plants(for_each(_peak_norms_of), loops))
    u, s, y, last = np.split(stacked, np.cumsum([loops.nominal.n_u, loops.nominal.n_s, loops.nominal.n_y]), axis=1)
    return _PeakNorms(rows={"u": u, "s": s, "y": y}, commuted=last[:, 0, 0])


def _peak_norms_of(loops: LoopSet, index: int) -> Array:
    """Return one loop's `_PeakNorms` as one array, which can be cached: the rows of u, s and y, and then `commuted`."""
    loop, found = loops[index], None
    if loop is loops.nominal:
        found = model_norms(loop).upper, math.nan
    elif (
        isinstance(loop, FeedbackLoop)
        and loop.source == "d"
        and max(loop.inner.states, loops.nominal.inner.states) <= SMALL
    ):
        found = kept_with(loops.nominal, "short", partial(ShortResponses, loops.feedback))(loop)
    upper, commuted = found or (block_norms(loop, _TRUE_PLANT_TAIL).upper, math.nan)
    return np.vstack([*(upper[target] for target in "usy"), np.full(3, commuted)])


def peak_certificate(loops: LoopSet, delta: float, time_varying: bool) -> Certificate:
    proof, beta_star_lti = peak_proof(loops, delta), None
    if loops.nominal.injection == "reference" and (gain := proof.N["y"][..., 1].max()) < 0.01:
        # At the reference, r acts through the controller. A β* that is huge for that reason is of no use.
        problem = f"r has almost no effect on y (a gain of {gain:.2g})"
        warnings.warn(f"{problem}; with a controller that is nearly zero, set injection to input", stacklevel=3)
    if commutes(loops.nominal, time_varying):
        beta_star_lti = proof.beta_star_lti(_commuted_norms(loops)) if delta else proof.beta_star
    return certificate_of(proof, loops, delta, beta_star_lti)


def largest_peak_delta(loops: LoopSet, beta: float, lti: bool) -> float | None:
    if lti and not commutes(loops.nominal, time_varying=False):
        return None
    return peak_proof(loops, 0).largest_delta(beta, _commuted_norms(loops) if lti else None)


def _commuted_norms(loops: LoopSet) -> Array:
    def compute() -> Array:
        known = _peak_norms(loops).commuted
        missing = frozenset(np.flatnonzero(np.isnan(known)).tolist())
        return np.fmin(known, over_plants(for_each(_commuted_norm_of, missing=missing), loops)) if missing else known

    return kept_with(loops, "commuted norms", compute)


def _commuted_norm_of(loops: LoopSet, index: int, missing: frozenset[int]) -> float:
    if index not in missing:
        return math.nan
    tail_share = _MODEL_TAIL if (loop := loops[index]) is loops.nominal else _TRUE_PLANT_TAIL
    return kept_with(loop, "commuted norm", partial(commuted_norm, loop, tail_share))


def energy_certificate(
    loops: LoopSet, W: System, delta: float, time_varying: bool, proof_of: Callable[[Array], Proof] = EnergyProof
) -> Certificate:
    """`proof_of` takes the path norms of all loops, and of any whole box."""

    def bound() -> Array:
        each = over_plants(for_each(_path_norms_of, W=W, delta=float(delta), time_varying=time_varying), loops)
        lower, G = each.swapaxes(0, 1)
        G_sv, _, G_yv, _ = G.T
        # A path from v to s that is far smaller than the one to y may be nothing but rounding.
        if ((G_sv < math.inf) & (lower[:, 0] < 0.99 * G_sv) & (G_sv > 1e-4 * G_yv)).any():
            _warn_of_loose_bounds()
        return G

    G = kept_with(loops, (W, delta, time_varying), bound)
    box, is_covered = loops.whole_box, not (time_varying and delta)
    found = box_norms(loops, W, delta) if box is not None and is_covered else None
    G = G if found is None else np.vstack([G, found.upper])
    if loops.jitter and is_covered:
        G = with_jitter_closed(G, jitter_norms(loops, W, delta), loops.jitter.share, scaled_aliased_gain(loops, delta))
    certificate = replace(certificate_of(proof_of(G), loops, delta, weight=W), whole_box=box is not None)
    if box is None or found is None:
        return certificate
    return replace(
        certificate,
        worst_found=WorstFound(beta_star=math.nan, parameters=values_at(box, found.point)),  # for the search to finish
        costliest_parameter=costliest_parameter(box, found),
    )


def jitter_norms(loops: LoopSet, W: System, delta: float) -> Array:
    """Bound the norms of the `JITTER_PATHS` for each loop, and for any whole box."""

    def bound() -> Array:
        around = jitter_loops(loops)
        work = for_each(_path_norms_of, W=W, delta=float(delta), time_varying=False, paths=JITTER_PATHS)
        upper = over_plants(work, around)[:, 1]
        return upper if loops.whole_box is None else np.vstack([upper, box_jitter_norms(around, W, delta)])

    return kept_with(loops, ("jitter", W, delta), bound)


def measured_limits(units: Sequence[MeasuredError], loops: LoopSet, W: System) -> list[MeasuredLimit]:
    """Check W on each unit. Each path of any jitter has the unit's gain, or the model's if that is larger."""
    limits = [measured_limit(each, W) for each in units]
    if not (limits and loops.jitter):
        return limits
    of_model = jitter_norms(LoopSet(loops.nominal, growth=loops.growth), W, 0.0)
    share, loop, c_of_model = loops.jitter.share, jitter_loops(loops).feedback, scaled_aliased_gain(loops)

    def under_jitter(unit: MeasuredError, found: MeasuredLimit) -> MeasuredLimit:
        norms = np.maximum(of_model, measured_jitter.jitter_gains(unit, loop, W))
        c = max(c_of_model, measured_jitter.aliased_gain(unit, loop))

        def lowered(limit: float | None) -> float:
            if not limit:
                return 0.0
            return float(inverse_below(with_jitter_closed(np.full((1, len(PATHS)), 1 / limit), norms, share, c)[0, 0]))

        return replace(found, beta_limit=lowered(found.beta_limit), bare_limit=lowered(found.bare_limit))

    return list(map(under_jitter, units, limits))


def largest_energy_delta(loops: LoopSet, W: System, beta: float) -> float | None:
    """Return None under jitter, where the test cannot be solved for δ."""
    if loops.jitter:
        return None
    each = over_plants(for_each(_largest_delta_of, W=W, beta=float(beta)), loops).tolist()
    return min(each if loops.whole_box is None or not min(each) else [*each, largest_box_delta(loops, W, beta)])


@phase("Bounding the loop's frequency response")
def _path_norms_of(
    loops: LoopSet, index: int, W: System, delta: float, time_varying: bool, paths: tuple[str, ...] = PATHS
) -> Supremum:
    return path_norms(_gains_of(loops, index, W), delta, time_varying, paths)


@phase("Bounding the loop's frequency response")
def _largest_delta_of(loops: LoopSet, index: int, W: System, beta: float) -> float:
    return largest_delta_at(_gains_of(loops, index, W), beta)


def _gains_of(loops: LoopSet, index: int, W: System) -> LoopGains:
    def compute() -> LoopGains:
        return LoopGains(loops[index], kept_with(loops, ("inverse", W), partial(inverse_weight, W, loops.nominal)))

    is_large = len(loops) * loops.nominal.M.states**2 > _KEPT_ENTRIES
    return compute() if is_large else kept_with(loops, ("gains", W, index), compute)


def _warn_of_loose_bounds() -> None:
    warnings.warn(f"{LOOSE_BOUNDS}, so β* is safe but too low; {_ADVICE}", stacklevel=5)
