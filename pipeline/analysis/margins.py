"""The stability margins of the inner loop, which is the user's own controller. They are found on a grid."""

import math
from typing import NamedTuple

import numpy as np

from afdr_core.heuristics.poles import poles_of
from afdr_core.model.channels import control_path
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import Array
from afdr_core.systems.responses import is_zero, response_on_grid
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.state_space import state_matrix
from pipeline.support.display import spaced

_MOST_PLANTS, _POINTS = 40, 2000
_AROUND_A_POLE = np.linspace(-4, 4, 17)  # in its distance from the unit circle


class Margins(NamedTuple):
    """The gain and the phase margin are the smallest in either direction, and are NaN with several sensors."""

    plant: str
    is_stable: bool
    peak_sensitivity_db: float
    peak_hz: float
    gain_margin_db: float
    phase_margin_deg: float
    crossover_hz: float


def inner_margins(loops: LoopSet, notable: list[str]) -> list[Margins]:
    """Return those of the model, and of the plant with the highest peak among the `notable` and a choice of others."""
    if not isinstance(model := loops.nominal, FeedbackLoop) or is_zero(model.controller):
        return []
    found = [margins_of(model, "the model")]
    if loops.plants is not None:
        names = dict.fromkeys([*notable, *spaced(loops.names, _MOST_PLANTS)])
        each = (margins_of(model.around(loops.plants.systems[loops.names.index(name)]), name) for name in names)
        found.append(max(each, key=lambda own: (not own.is_stable, own.peak_sensitivity_db)))
    return found


@np.errstate(all="ignore")
def margins_of(loop: FeedbackLoop, name: str) -> Margins:
    poles = poles_of(state_matrix(loop.inner))
    near = poles[(np.abs(poles) > 0.9) & (poles.imag > 0), None]
    angles = np.union1d(np.geomspace(1e-5, math.pi, _POINTS), np.angle(near) + (1 - np.abs(near)) * _AROUND_A_POLE)
    angles = angles[(angles > 0) & (angles <= math.pi)]
    hz, points = angles / (math.tau * loop.dt), np.exp(1j * angles)
    L = response_on_grid(control_path(loop.channels, loop.plant), points) @ response_on_grid(loop.controller, points)
    hz, L = hz[is_finite := np.isfinite(L).all(axis=(1, 2))], L[is_finite]
    S = gain_of(np.linalg.pinv(np.eye(loop.n_y) + L))
    classical = _classical(hz, L.ravel()) if loop.n_y == 1 else (math.nan,) * 3
    is_stable = bool(np.abs(poles).max(initial=0) < 1)
    return Margins(name, is_stable, float(20 * np.log10(S.max())), float(hz[S.argmax()]), *classical)


def _classical(hz: Array, L: Array) -> tuple[float, float, float]:
    def where_zero(values: Array) -> tuple[Array, Array]:
        before = np.flatnonzero(values[:-1] * values[1:] < 0)
        places = before + values[before] / (values[before] - values[before + 1])
        return np.interp(places, np.arange(len(hz)), hz), np.interp(places, np.arange(len(hz)), L)

    on_the_axis = np.r_[where_zero(L.imag)[1], L[-1]].real  # L is real at the Nyquist frequency
    gain = np.abs(20 * np.log10(-on_the_axis[on_the_axis < 0])).min(initial=math.inf)
    crossovers, on_the_circle = where_zero(np.log(np.abs(L)))
    if not len(phases := np.abs(np.angle(-on_the_circle, deg=True))):
        return float(gain), math.inf, math.nan
    return float(gain), float(phases.min()), float(crossovers[phases.argmin()])
