"""Fit models of rising order, and choose the delay and the order on lines that are held out from the fits."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from afdr_core import InputError, interconnect
from afdr_core.heuristics.poles import spectral_radius
from afdr_core.model.interconnection import loop_of
from afdr_core.support.checks import Array
from afdr_core.systems.responses import is_zero
from pipeline.export.design import check_loop, rounded_model
from pipeline.export.precision import PRECISIONS
from pipeline.identification.least_squares import refined, vector_fit
from pipeline.identification.sections import Lines, Sections
from pipeline.identification.units import Rig, Unit

# ---- The delay and the order ----

_STATES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 38, 44, 52, 60)  # that are tried, besides the delay
_WEAKEST = 3  # ways to drop a pole or two, that are tried at each step
_PATIENCE = 4  # orders in a row that are no better
_MOST_VALUES = 8_000  # lines times entries, in the search. The model that is chosen is then refined on all
_FEWEST_LINES, _MOST_WITH_MANY_ENTRIES = (130, 400), 20_000  # the search keeps fewer lines past 7×7
_NEGLIGIBLE = 1e-8  # of the weighted response's square
_LONGEST_DELAY, _PROBE_STATES = 400, 12


def candidates(lines: Lines, order: int | None, stable: bool) -> Iterator[Sections]:
    """Yield the models that fit about as well as the best does, the smallest first. All have any given `order`."""
    is_held = _held_out(len(lines.angles)) & (order is None)
    fitted, held = lines.take(~is_held), lines.take(is_held) if order is None else lines
    most = most_states(fitted)
    fitted = _thinned(fitted, _MOST_VALUES)
    models = []
    for delays in _likely_delays(fitted, most, order, stable):
        if order is None:
            models += _rising(fitted, [each for each in _STATES if each <= most], delays, stable, held)
        else:
            states = order - int(delays.sum())
            steps = [each for each in _STATES if each < states and each % 2 == 0]
            models.append(_rising(fitted, [*steps, states], delays, stable, None)[-1])
    best = min(models, key=held.cost)
    for model in sorted(models, key=lambda each: (each.order, -each.delays.sum(), held.cost(each))):
        if not _is_better(best, model, held):
            model = _pruned(model, best, fitted, held, stable) if order is None else model
            yield refined(model, lines, stable, iterations=40)


def most_states(lines: Lines) -> int:
    """Allow a state for every two lines, or fewer if each then has under four numbers to each of its own."""
    count, outputs, inputs = lines.response.shape
    return min(count // 2, count * outputs * inputs // (2 * (outputs + inputs)))


def _held_out(count: int) -> Array:
    """Mark a quarter of the lines. A window makes neighbours share their noise, so hold out runs if there are many."""
    return np.arange(count) // (3 if count >= 200 else 1) % 4 == 2


def _thinned(lines: Lines, values: int) -> Lines:
    """Keep a sample in which strong lines are likelier, and weight it so that the cost stays about the same."""
    if lines.response.size <= values:
        return lines
    sizes = np.linalg.norm(lines.weights * lines.response, axis=(1, 2))
    entries = lines.response[0].size
    count = max(values / entries, np.clip(_MOST_WITH_MANY_ENTRIES / entries, *_FEWEST_LINES))
    shares = np.minimum((1 + sizes / sizes.mean()) / 2 * count / len(sizes), 1)
    is_kept = np.diff(np.floor(np.cumsum(shares)), prepend=0) > 0
    return lines._replace(weights=lines.weights / np.sqrt(shares)[:, None, None]).take(is_kept)


def _likely_delays(lines: Lines, most: int, order: int | None, stable: bool) -> list[Array]:
    """Return the longest delays that cost no accuracy, and those of a sample less.

    They are sought at or before the peak of each input's impulse response, once its gain has been flattened.
    """
    lines, whole = _thinned(lines, _MOST_VALUES // 4), lines
    spacing = np.median(np.diff(np.unique(whole.angles)))
    lags = np.arange(1, min(_LONGEST_DELAY, math.pi / spacing) + 2)
    flattened = np.exp(1j * np.angle(whole.response)) * np.abs(whole.weights * whole.response) ** 0.25
    impulse = np.tensordot(np.exp(1j * np.outer(lags, whole.angles)), flattened, 1)
    peaks = np.linalg.norm(impulse, axis=1).argmax(axis=0)
    shifts = [*range(-1, 6), *(round(peaks.max() * share) for share in (0.1, 0.2, 0.35, 0.5, 0.75, 1))]
    tried = np.unique([np.maximum(peaks - shift, 0) for shift in shifts], axis=0)
    tried = tried[tried.sum(axis=1) < (order or math.inf)]

    def cost(delays: Array) -> float:
        states = min(_PROBE_STATES, most, (order or math.inf) - delays.sum())
        return lines.cost(refined(vector_fit(lines, int(states), delays, stable), lines, stable, iterations=5))

    costs = np.array([cost(delays) for delays in tried])
    longest = tried[costs <= 1.05 * costs.min() + _NEGLIGIBLE * lines.power][-1]
    return list(np.unique([longest, np.maximum(longest - 1, 0)], axis=0))


def _rising(lines: Lines, states: list[int], delays: Array, stable: bool, held: Lines | None) -> list[Sections]:
    """Fit each number of states, afresh and by adding to a smaller model. Stop when `held` shows no more gain."""
    models: dict[int, Sections] = {}
    last_gain = 0
    for index, count in enumerate(states):
        starts = [vector_fit(lines, count, delays, stable)]
        if smaller := max((each for each in models if each <= count - 2), default=0):
            rest = lines._replace(response=lines.response - models[smaller].response(lines.angles))
            starts.append(models[smaller] + vector_fit(rest, count - smaller, delays, stable))
        start = min((refined(each, lines, stable, iterations=8) for each in starts), key=lines.cost)
        models[count] = refined(start, lines, stable, iterations=25)
        if held is not None:
            last_gain = index if _is_better(models[count], models[states[last_gain]], held) else last_gain
            if index - last_gain >= _PATIENCE or held.cost(models[count]) < _NEGLIGIBLE * held.power:
                break
    return list(models.values())


def _pruned(model: Sections, best: Sections, lines: Lines, held: Lines, stable: bool) -> Sections:
    """Drop poles while the model stays as good as the best. One that only fits noise can still upset the loop."""
    while weakest := sorted(model.reductions(), key=lines.cost)[:_WEAKEST]:
        smaller = min((refined(each, lines, stable, iterations=15) for each in weakest), key=lines.cost)
        if _is_better(best, smaller, held) and _is_better(model, smaller, lines):
            break
        model = smaller
    return model


def _is_better(model: Sections, other: Sections, held: Lines) -> bool:
    """Require a gain of three times what chance would give, and of a share of the error that is not noise."""
    errors, others = held.errors(model), held.errors(other)
    gain = np.sum(np.abs(others) ** 2 - np.abs(errors) ** 2)
    noise = uniform_filter1d(np.abs(errors) ** 2, 5, axis=0).clip(0)
    chance = math.sqrt(2 * np.sum(noise * np.abs(others - errors) ** 2))
    share = max(0.1, 0.03 * (model.order - other.order))
    return bool(gain > max(3 * chance, share * smooth_power(errors), _NEGLIGIBLE * held.power))


def smooth_power(values: Array) -> float:
    """Return the sum of squares, less the noise: the part that a line does not share with the next but one."""
    return max(float(np.sum(values[2:] * values[:-2].conj()).real), 0.0)


# ---- A model that the controller stabilises ----

_MOST_TRIED = 4
# The weighted error that is not noise, relative to the response.
_GOOD, _POOR, _USELESS = 0.05, 0.15, 0.5
_CAUSES = (
    "Check that a lag is a negative phase, that the frequencies have the right unit, and that the response includes "
    "the hold and the delay. Records that were taken in closed loop need `excitation`, and an unstable plant needs "
    "a controller that stabilises it, with u = K(r - y). Or fit a narrower band"
)


def best_model(unit: Unit, order: int | None) -> Sections:
    """Unstable poles are a last resort, since noise alone can suggest them."""
    rig, lines, subject = unit.rig, unit.lines, repr(unit.name)
    if order is not None and order > (most := most_states(lines)):
        raise InputError(f"is {order}, but {subject} has lines enough for only {most} states; ask for fewer", "order")
    model, obstacle = _first_usable(lines, order, rig, stable=True)
    if (obstacle or misfit(lines, model) > _GOOD) and not is_zero(rig.controller):
        other, its_obstacle = _first_usable(lines, order, rig, stable=False)
        if not its_obstacle and lines.cost(other) < (1.1 if obstacle else 0.5) * lines.cost(model):
            model, obstacle = other, None
    error = misfit(lines, model)
    poor = f"the best model of {subject}, of order {model.order}, misses it by {error:.0%}, noise aside"
    advice = _CAUSES + ("" if order is None else ", or leave the order open")
    if error > _USELESS or (obstacle and error > _POOR):
        raise InputError(f"{poor}. {advice}", "measured")
    if obstacle:
        raise InputError(f"the model of {subject}, of order {model.order}, cannot be used: {obstacle}", "measured")
    if error > _POOR:
        warnings.warn(f"{poor}. {advice}", stacklevel=2)
    return model


def middle_model(units: Sequence[Unit], own_models: Sequence[Sections]) -> Sections:
    """Refine the most central unit's model on them all. A new search would take their spread for noise."""
    lines = Lines(*map(np.concatenate, zip(*(unit.lines for unit in units), strict=True)))
    central = min(own_models, key=lines.cost)
    is_stable = spectral_radius(central.poles.A) <= 1
    model = refined(central, lines, is_stable, iterations=40)
    return central if _obstacle(model, units[0].rig) else model


def misfit(lines: Lines, model: Sections) -> float:
    errors, size = lines.errors(model), np.linalg.norm(lines.weights * lines.response)
    is_dense = len(errors) >= 100  # or else a line has no neighbour by which to tell noise
    return math.sqrt(smooth_power(errors) if is_dense else lines.cost(model)) / float(size)


def _first_usable(lines: Lines, order: int | None, rig: Rig, stable: bool) -> tuple[Sections, str | None]:
    """Return the first candidate that can be used, and None. If there is none, return the first, and why it cannot."""
    tried = []
    for model in itertools.islice(candidates(lines, order, stable), _MOST_TRIED):
        tried.append((model, _obstacle(model, rig)))
        if tried[-1][1] is None:
            return tried[-1]
    return tried[0]


def _obstacle(model: Sections, rig: Rig) -> str | None:
    wiring = {"injection": rig.injection, "channels": rig.channels, "structure": rig.structure}
    try:
        with warnings.catch_warnings(action="ignore"):  # those of the chosen model are given when its study is read
            loop = loop_of(interconnect(model.system(rig.dt), rig.controller, rig.dt, **wiring))
            check_loop(loop)
            rounded_model(loop.estimator, PRECISIONS["double"])
    except InputError as error:
        if error.key[:1] in [("injection",), ("structure",)]:
            raise
        return (
            f"{error.problem}. If this loop runs on the rig, check the response's sign and units, or try another order"
        )
    return None
