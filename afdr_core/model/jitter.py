"""Jitter: what the proof allows for between the samples, the plants that need more, and the pattern that is simulated.

"Jitter" in docs/method.md has the symbols.
"""

import math
from dataclasses import replace

import numpy as np

from afdr_core.heuristics.poles import poles_of
from afdr_core.model.actuator import why_excess_is_unknown
from afdr_core.model.true_plants import Jitter, LoopSet, spanning_plants
from afdr_core.support.checks import Array, InputError, check_number
from afdr_core.support.memo import kept_with
from afdr_core.support.phases import phase
from afdr_core.systems.conversion import Origin, origins_of, whole_samples
from afdr_core.systems.responses import response_on_grid
from afdr_core.trusted.discretisation import sample
from afdr_core.trusted.energy_certificate import spectral_bound
from afdr_core.trusted.feedback import SLOPE_LEAD, Changes
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.state_space import System, state_matrix

_POINTS = 128
_SMOOTH_UP_TO = 1.0  # rad/sample. A model whose poles are all slower needs no check
_LEAST_SHARE = 1e-4  # of a step. The effect of a smaller offset would be lost in rounding


def with_jitter(loops: LoopSet, seconds: float) -> LoopSet:
    """Return the loops with this jitter, in seconds. Refuse one that cannot be proved."""
    check_number(seconds, "jitter", least=0)
    if not seconds:
        return loops
    if seconds > loops.nominal.dt / 2:
        problem = f"is {seconds:g} s, which is more than half the sample time of {loops.nominal.dt:g} s"
        raise InputError(f"{problem}; give it in seconds, and state any constant part as a `delay`", "jitter")
    if obstacle := why_excess_is_unknown(loops):  # with feedthrough, a reading would depend on its own error
        raise InputError(obstacle, "jitter")
    loop, share = loops.feedback, seconds / loops.nominal.dt
    ports = list(loop.channels.sensors + loop.channels.references), list(loop.channels.actuators)
    box = loops.whole_box
    plants = [
        loop.plant,
        *(loops.plants.systems if loops.plants else []),
        *(spanning_plants(box, loop.dt) if box else []),
    ]
    largest = 0.0
    with phase("Checking the plants between their samples") as checking:
        for index, plant in enumerate(plants):
            for model, delay, _ in _to_check(plant, ports):
                # Somewhere in a box, the delay may put a command at the very instant of a reading.
                _check_slope(model, {whole_samples(delay, loop.dt, 1)[1], *[0.0] * bool(box)}, loop.dt, share)
            largest, checking.done = max(largest, _aliased_gain(plant[ports])), index / len(plants)
    return replace(loops, jitter=Jitter(share, largest))


def _to_check(plant: System, ports: tuple[list[int], list[int]]) -> list[Origin]:
    """Return the plant's continuous parts. Beside one that is held, one by Tustin's rule is a digital filter."""
    parts = [
        each._replace(model=each.model[ports]) if each.model.D.shape == plant.D.shape else each
        for each in origins_of(plant)
        if each.model.states or each.delay
    ]
    return [each for each in parts if each.is_held] or parts


def aliased_gain_of(angles: Array, gains: Array) -> float:
    """Return c. The plant's gain just below the Nyquist frequency stands for its gain above, which aliases."""
    return float((2 * np.sin(angles / 2) ** 2 * gains)[angles >= math.pi / 2].max(initial=0))


def _aliased_gain(plant: System) -> float:
    angles = _grid(plant, lowest=math.pi / 2)
    return aliased_gain_of(angles, gain_of(response_on_grid(plant, np.exp(1j * angles))))


def _grid(plant: System, lowest: float) -> Array:
    """Return angles up to π, with those of the plant's modes."""
    modes = np.angle(poles_of(state_matrix(plant)))
    return np.r_[np.linspace(lowest, math.pi, _POINTS), modes[modes > lowest]]


def _check_slope(model: System, delays: set[float], dt: float, share: float) -> None:
    """Refuse a continuous model whose output changes between samples by more than the proof allows for."""
    poles, fix = np.linalg.eigvals(model.A), "leave it out, and cover a constant latency by a tolerance on `delay`"
    # Such a mode looks slow at the samples, and may turn so far within the jitter that no first-order term bounds it.
    if (hz := poles.imag[poles.imag > -poles.real].max(initial=0) / math.tau) > 0.5 / dt:
        problem = f"cannot be proved on a plant with a mode at {hz:.4g} Hz, which is above the Nyquist frequency"
        raise InputError(f"{problem}; {fix}", "jitter")
    fastest, jumps = np.abs(poles).max(initial=0), model.D.any()
    if (jumps or fastest * dt > _SMOOTH_UP_TO) and not all(_covers_offsets(model, each, dt, share) for each in delays):
        cause = "feedthrough" if jumps else f"pole at {fastest / math.tau:.4g} Hz"
        raise InputError(
            f"cannot be proved on this plant, whose {cause} moves its output too fast between samples. "
            f"Put any anti-aliasing filter into the same continuous model, or {fix}",
            "jitter",
        )


def _covers_offsets(model: System, delay: float, dt: float, share: float) -> bool:
    """Tell whether the proof allows for the exact effect of late readings with early commands, and of the reverse."""

    def delayed_by(extra: float) -> System:
        return sample(model, dt, "zoh", whole_samples(dt + delay + extra, dt, model.inputs), None)

    on_time, offset = delayed_by(0), 2 * max(share, _LEAST_SHARE)
    points = np.exp(1j * _grid(on_time, lowest=math.pi / _POINTS))
    P, change = response_on_grid(on_time, points), 1 - 1 / points[:, None, None]
    F, allowed = np.abs(1 + SLOPE_LEAD * change), _aliased_gain(on_time)
    power = (np.abs(P) ** 2).sum(axis=(1, 2), keepdims=True) + 1e-300
    for extra in (-offset * dt, offset * dt):
        Q = (response_on_grid(delayed_by(extra), points) - P) / (offset * change)
        along = (P.conj() * Q).sum(axis=(1, 2), keepdims=True) / power
        if (gain_of(Q - P * along * F / np.maximum(np.abs(along), F)) > allowed).any():
            return False
    return True


def scaled_aliased_gain(loops: LoopSet, delta: float = 0.0) -> float:
    """Return c for the plants with any Δ within `delta`, in the units that m and b have in the `jitter_loops`."""
    loop = jitter_loops(loops).feedback
    assert loops.jitter and loop.changes
    weights = [each for each in (loop.weight, loop.input_weight) if each is not None]
    angles = np.concatenate([np.linspace(0, math.pi, _POINTS), *(_grid(each, lowest=0) for each in weights)])
    error = np.full(len(angles), spectral_bound(loop.n_q, delta))
    for each in weights:
        error *= gain_of(response_on_grid(each, np.exp(1j * angles)))
    c = loops.jitter.aliased_gain
    return (c + (aliased_gain_of(angles, error) if loop.form == "additive" else c * error.max())) * loop.changes.scale


def jitter_loops(loops: LoopSet) -> LoopSet:
    """Return the loops around which a proof closes the jitter. They have the signals n, m, a and b."""

    def build() -> LoopSet:
        loop = replace(loops.feedback, has_jitter=True)
        gain = gain_of(response_on_grid(loop.path("m", "y"), np.exp(1j * np.geomspace(1e-4, math.pi, 200)))).max()
        scale = 2.0 ** -round(math.log2(gain)) if 0 < gain < math.inf else 1.0
        return replace(loops, nominal=replace(loop, changes=Changes(loops.growth, scale)), jitter=None)

    return kept_with(loops, "jitter", build)


def with_jitter_inputs(loops: LoopSet) -> LoopSet:
    """Return the loops that are run, which have the inputs n and m if there is jitter."""
    return replace(loops, nominal=replace(loops.feedback, has_jitter=True)) if loops.jitter else loops


def timing_errors(steps: range, bound: float) -> Array:
    """Return φₖ, uniform within ±`bound`. Every run has the same, so that its arms can be compared."""
    bits = np.random.PCG64(0).advance(steps.start)
    return bound * (2 * np.random.Generator(bits).random(len(steps)) - 1)
