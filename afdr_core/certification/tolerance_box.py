"""The box of a study's tolerances: prove it by branch and bound, and search it for its worst plant."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from afdr_core.certification.certificate import Certificate, WorstFound
from afdr_core.model.interconnection import check_true_plant
from afdr_core.model.tolerances import Tolerances, ends_of, in_words, pieces_of
from afdr_core.model.true_plants import LoopSet, PlantList
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array
from afdr_core.support.memo import kept_with
from afdr_core.support.phases import phase
from afdr_core.systems.conversion import as_system
from afdr_core.trusted.box_loop import BoxLoop, Piece, Response
from afdr_core.trusted.branch_and_bound import Bounds, Goal, bound_over_box
from afdr_core.trusted.energy_certificate import spectral_bound
from afdr_core.trusted.jitter_certificate import JITTER_PATHS
from afdr_core.trusted.loop_gains import inverse_weight
from afdr_core.trusted.parametric import Discounted
from afdr_core.trusted.proof import inverse_below
from afdr_core.trusted.state_space import System, static_gain

# ---- The proof of the whole box ----

LOOSE_BOX = "the proof of the whole box ran out of work"
_WORK = 6e8  # about half a minute
_LOOSE = 1.02


def box_norms(loops: LoopSet, W: System, delta: float) -> Bounds:
    """Bound G_sv, G_sd, G_yv and G_yd over the box."""

    def compute() -> Bounds:
        delta_2, others = spectral_bound(loops.nominal.n_q, delta), ("sd", "yv", "yd")
        goal = Goal(path="sv", around="uq", bound=delta_2, tolerance=0.004, work=_WORK, others=others)
        found = _bound(loops, inverse_weight(W, loops.nominal), goal)
        _warn_of_shortfall(loops, found)
        return found

    return kept_with(loops, ("box", W, delta), compute)


def box_jitter_norms(loops: LoopSet, W: System, delta: float) -> Array:
    """Bound the norms of the `JITTER_PATHS` over the box, around the `jitter_loops`."""
    (path, *others), delta_2 = JITTER_PATHS, spectral_bound(loops.nominal.n_q, delta)
    goal = Goal(path=path, around="uq", bound=delta_2, tolerance=0.02, work=_WORK / 2, others=others)
    return _bound(loops, inverse_weight(W, loops.nominal), goal).upper


def largest_box_delta(loops: LoopSet, W: System, beta: float) -> float:
    goal = Goal(path="uq", around="sv", bound=beta, tolerance=0.01, work=_WORK / 3)
    (gain,) = _bound(loops, inverse_weight(W, loops.nominal), goal).upper
    return float(inverse_below(gain * spectral_bound(loops.nominal.n_q, 1.0)))


def largest_error(loops: LoopSet, delta: float, commands: slice, bands: Sequence[float], floor: float) -> Array | None:
    """Return the largest σ̄(T - T̂) that is found in each band, or None if it has no bound. It proves nothing."""

    def compute() -> Array | None:
        delta_2, chosen = spectral_bound(loops.nominal.n_q, delta), np.eye(loops.nominal.n_r)[:, commands]
        goal = Goal(path="sv", around="uq", bound=delta_2, tolerance=0.05, work=_WORK / 4, bands=bands, floor=floor)
        found = _bound(loops, static_gain(chosen, loops.nominal.dt), goal)
        return None if found.is_unstable or np.isinf(found.seen).any() else found.seen

    return kept_with(loops, ("box error", delta, commands.start), compute)


def values_at(box: Tolerances, point: Array) -> dict[str, float]:
    """Name the parameters of a point, whose first coordinate is the frequency."""
    pairs = zip(box.parameters.items(), point[1:], strict=True)
    return {name: float(np.clip(value, *ends_of(parameter))) for (name, parameter), value in pairs}


def costliest_parameter(box: Tolerances, found: Bounds) -> str | None:
    """Name the parameter that was cut most often, if the bound is still loose."""
    is_loose = not found.is_unstable and _LOOSE * found.seen.max() < found.upper[0]
    is_rounding = found.upper[0] < 1e-6 * found.upper[1:].max() < np.inf
    return list(box.parameters)[found.cuts[1:].argmax()] if is_loose and not is_rounding else None


def _box_of(loops: LoopSet) -> Tolerances:
    assert loops.whole_box is not None
    return loops.whole_box


@one_thread()
def _bound(loops: LoopSet, from_v_to_r: System, goal: Goal) -> Bounds:
    def around(piece: Piece) -> BoxLoop:
        family = piece.family if loops.growth == 1 else Discounted(piece.family, loops.growth)
        return BoxLoop(loops.feedback, Piece(family, piece.box))

    pieces = kept_with(loops, "pieces", lambda: list(map(around, pieces_of(_box_of(loops)))))
    return bound_over_box(pieces, Response([from_v_to_r[:, [i]] for i in range(from_v_to_r.inputs)]), goal)


def _warn_of_shortfall(loops: LoopSet, found: Bounds) -> None:
    box = _box_of(loops)
    if found.is_unstable:
        values = in_words(values_at(box, found.point))
        or_slow = ", or only too slowly for `memory`" if loops.growth > 1 else ""
        problem = f"the box holds a plant that the controller is not shown to stabilise{or_slow}, so β* is 0: {values}"
        advice = "Narrow the tolerances, or change the controller"
        warnings.warn(f"{problem}. {advice}", stacklevel=2)
    elif name := costliest_parameter(box, found):
        with np.errstate(divide="ignore"):
            proved, most = 1 / found.upper[0], 1 / found.seen.max()
        warnings.warn(
            f"{LOOSE_BOX}. β* = {proved:.4g} is safe, but the truth may be as high as {most:.4g}. The parameter that "
            f"costs most is {name}; narrow it, or give a number for any that barely matters",
            stacklevel=2,
        )


# ---- The search for its worst plant, which proves nothing ----

WORST_FOUND = "worst found"

_Point = tuple[float, ...]
_STEPS = (1,), (1 / 4, 1 / 2, 3 / 4), (1 / 8,), (1 / 16,), (1 / 32,)  # of a parameter's range, each way
_ALL_CORNERS_UP_TO = 4  # parameters
_FEWEST_TRIALS, _MOST_TRIALS, _SEARCH_WORK = 8, 300, 2e5  # the last is trials times the square of the states


def with_worst_found(certificate: Certificate, loops: LoopSet, beta_star: Callable[[LoopSet], float]) -> Certificate:
    """Go downhill along one parameter at a time, from the worst of the study's plants and of the corners."""
    if (box := loops.box) is None:
        return certificate
    limits = _known_limits(certificate, loops, box)
    invalid: list[dict[str, float]] = []
    most = len(limits) + np.clip(_SEARCH_WORK / (1 + loops.feedback.plant.states**2), _FEWEST_TRIALS, _MOST_TRIALS)

    def best_after(points: list[_Point]) -> _Point:
        for point in points:
            if point not in limits and len(limits) < most and min(limits.values(), default=1):
                values = dict(zip(box.parameters, point, strict=True))
                if (own := loops_at(loops, values)) is None:
                    invalid.append(values)
                limits[point] = math.inf if own is None else beta_star(own)
        return min(limits, key=limits.__getitem__)

    ends = [tuple(map(float, ends_of(each))) for each in box.parameters.values()]
    with phase("Searching the box for its worst plant"), warnings.catch_warnings(action="ignore"):
        hint = [] if certificate.worst_found is None else [tuple(certificate.worst_found.parameters.values())]
        best = best_after(hint or [tuple(float(each.nominal) for each in box.parameters.values())])
        best = best_after(list(itertools.product(*ends)) if len(ends) <= _ALL_CORNERS_UP_TO and not hint else [])
        for steps in () if hint and certificate.costliest_parameter is None else _STEPS:
            start = None
            while best != start:
                start = best
                for i, (low, high) in enumerate(ends):
                    values = np.clip(best[i] + np.outer([-1, 1], steps).ravel() * (high - low), low, high).tolist()
                    best = best_after([(*best[:i], value, *best[i + 1 :]) for value in values])
    if invalid:
        problem = f"there is no valid plant at {in_words(invalid[0])}, so the search for the worst plant left that out"
        warnings.warn(f"{problem}; narrow the tolerances", stacklevel=2)
    values = dict(zip(box.parameters, best, strict=True))
    own = loops_at(loops, values)
    is_stable = own is None or own[0].is_internally_stable()
    # The box's limit holds for this plant too, and may be the sharper of the two.
    limit = max(limits[best], certificate.beta_star) if certificate.whole_box else limits[best]
    return replace(
        certificate, worst_found=WorstFound(beta_star=limit, parameters=values, inner_unstable=not is_stable)
    )


def loops_at(loops: LoopSet, values: dict[str, float]) -> LoopSet | None:
    """Return the loop around the plant with these parameters, or None if they make no valid plant."""

    def build() -> LoopSet | None:
        assert loops.box is not None
        try:
            plant = as_system(loops.box.plant(**values), loops.nominal.dt)
            check_true_plant(loops.feedback, plant)
        except Exception:  # a user's function may fail in any way at an end, which no draw reaches
            return None
        return LoopSet(loops.nominal, PlantList(names=[WORST_FOUND], systems=[plant]), jitter=loops.jitter)

    return kept_with(loops, tuple(values.values()), build)


def _known_limits(certificate: Certificate, loops: LoopSet, box: Tolerances) -> dict[_Point, float]:
    if loops.plants is None or list(loops.plants.parameters) != list(box.parameters):
        return {}
    points = zip(*(each.tolist() for each in loops.plants.parameters.values()), strict=True)
    return dict(zip(points, certificate.plants.values(), strict=True))
