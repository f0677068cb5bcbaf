"""The usual test of whether filtered-x learning converges on a plant that is not the model. No β* rests on this file.

A gradient step goes downhill at a frequency only if every eigenvalue of T̂ᴴT has a positive real part. For one channel,
that says that T and T̂ differ in phase by less than 90° (Morgan, 1980; Boucher, Elliott and Nelson, 1991).
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from afdr_core.certification.many_plants import for_each, over_plants
from afdr_core.certification.model_error import angles_for
from afdr_core.model.measured import MeasuredError
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array
from afdr_core.support.matrices import runs_of
from afdr_core.support.memo import kept_with
from afdr_core.support.reprs import bands_in_words
from afdr_core.systems.responses import response_at_hz, response_on_grid
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.loop import Loop

Bands = list[tuple[float, float]]

_NEGLIGIBLE = 1e-4  # of the peak of T̂ᴴT̂. Learning is 10,000 times slower there, in the wrong direction too
_MOST_NAMED = 3


def failing_bands(loops: LoopSet, measured: Sequence[MeasuredError]) -> dict[str, Bands]:
    """Return the bands in Hz in which the test fails, by true plant and measured response, and warn of any.

    It is for loops with reference sensors. Their proof of stability says little about T - T̂, or nothing.
    """
    if (nominal := loops.nominal).structure == "feedback":
        return {}
    found: dict[str, Bands] = {}
    if loops.plants is not None:
        fails = kept_with(loops, "filtered-x", lambda: over_plants(for_each(_fails_on), loops, "Testing convergence"))
        hz = angles_for(nominal) / (2 * math.pi * nominal.dt)
        found |= {name: _bands(hz, own) for name, own in zip(loops.names, fails, strict=True)}
    for unit in measured:
        model = response_at_hz(nominal.T, unit.hz)
        own = _bands(unit.hz, _fails(model, model + unit.to_estimates[:, : nominal.n_y]))
        found[unit.name] = sorted(found.get(unit.name, []) + own)  # a fitted plant has its unit's name
    if doubt := in_words(found):
        warnings.warn(doubt, stacklevel=2)
    return found


def in_words(bands: dict[str, Bands]) -> str:
    """Name the plants on which the test fails, or return "" if there are none."""
    if not (failing := {name: own for name, own in bands.items() if own}):
        return ""
    named = [f"{name} ({bands_in_words(own)} Hz)" for name, own in list(failing.items())[:_MOST_NAMED]]
    others = f" and {len(failing) - len(named):,} more" if len(failing) > len(named) else ""
    return (
        f"Filtered-x learning cannot converge on {', '.join(named)}{others}: there the secondary path is more than 90° "
        "from its model, and adaptation may make the output larger. Check the polarity, or measure that path again."
    )


def _fails_on(loops: LoopSet, index: int) -> Array:
    nominal, points = loops.nominal, np.exp(1j * angles_for(loops.nominal))
    model = kept_with(nominal, "T on the grid", lambda: response_on_grid(nominal.T, points))
    return _fails(model, _secondary_path(loops[index], points))


@np.errstate(all="ignore")  # a loop that is unstable may have a pole on the circle
def _secondary_path(loop: Loop, points: Array) -> Array:
    return np.nan_to_num(response_on_grid(loop.path("r", "y"), points), posinf=0, neginf=0)


def _fails(model: Array, plant: Array) -> Array:
    eigenvalues = np.linalg.eigvals(model.conj().swapaxes(1, 2) @ plant)
    return eigenvalues.real.min(axis=1) < -_NEGLIGIBLE * gain_of(model).max() ** 2


def _bands(hz: Array, fails: Array) -> Bands:
    return [(float(hz[start]), float(hz[stop - 1])) for start, stop in runs_of(fails)]
