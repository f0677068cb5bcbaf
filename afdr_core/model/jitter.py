"""Jitter: a step that is late by the share φₖ reads φₖ (yₖ - yₖ₋₁) too much, and applies φₖ (uₖ - uₖ₋₁) too little."""

import math
from dataclasses import replace

import numpy as np

from afdr_core.model.actuator import why_excess_is_unknown
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array, InputError, check_number
from afdr_core.support.memo import kept_with
from afdr_core.systems.conversion import origin_of
from afdr_core.systems.responses import response_on_grid
from afdr_core.trusted.feedback import Changes
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.state_space import System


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
    plants = [loops.feedback.plant, *(loops.plants.systems if loops.plants else [])]
    for model in filter(None, map(origin_of, plants)):
        _refuse_aliased_modes(model, loops.nominal.dt)
    return replace(loops, jitter=seconds / loops.nominal.dt)


def _refuse_aliased_modes(model: System, dt: float) -> None:
    """Such a mode looks slow at the samples, so its change over a step is far less than its slope."""
    poles = np.linalg.eigvals(model.A)
    if (hz := poles.imag[poles.imag > -poles.real].max(initial=0) / math.tau) > 0.5 / dt:
        problem = f"cannot be proved on a plant with a mode at {hz:.4g} Hz, which is above the Nyquist frequency"
        raise InputError(f"{problem}; leave it out, and cover a constant latency by a tolerance on `delay`", "jitter")


def jitter_loops(loops: LoopSet) -> LoopSet:
    """Return the loops around which a proof closes the jitter. They have the signals n, m, a and b."""

    def build() -> LoopSet:
        loop = replace(loops.feedback, has_jitter=True)
        gain = gain_of(response_on_grid(loop.path("m", "y"), np.exp(1j * np.geomspace(1e-4, math.pi, 200)))).max()
        scale = 2.0 ** -round(math.log2(gain)) if 0 < gain < math.inf else 1.0
        return replace(loops, nominal=replace(loop, changes=Changes(loops.growth, scale)), jitter=0.0)

    return kept_with(loops, "jitter", build)


def with_jitter_inputs(loops: LoopSet) -> LoopSet:
    """Return the loops that are run, which have the inputs n and m if there is jitter."""
    return replace(loops, nominal=replace(loops.feedback, has_jitter=True)) if loops.jitter else loops


def timing_errors(steps: range, bound: float) -> Array:
    """Return φₖ, uniform within ±`bound`. Every run has the same, so that its arms can be compared."""
    bits = np.random.PCG64(0).advance(steps.start)
    return bound * (2 * np.random.Generator(bits).random(len(steps)) - 1)
