"""How far a model is from the lines that it was fitted to, by unit and by band."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from afdr_core.support.checks import Array
from pipeline.identification.sections import Sections
from pipeline.identification.units import Unit
from pipeline.report.fit_figure import Comparison

_MOST_BANDS = 8


def comparison(unit: Unit, model: Sections) -> Comparison:
    response = model.response(unit.angles)
    T, T_hat = (unit.closed(each).T(unit.rig.injection) for each in (unit.response, response))
    return Comparison(
        name=unit.name,
        hz=unit.hz,
        data=unit.response,
        model=response,
        coherence=None if unit.coherence is None else unit.coherence.min(axis=(1, 2)),
        T_hat=np.linalg.norm(T_hat, 2, axis=(1, 2)),
        error=np.linalg.norm(T - T_hat, 2, axis=(1, 2)),
    )


def warn_of_unresolved_modes(unit: Unit, model: Sections, compared: Comparison) -> None:
    """Point out a mode whose peak in T̂ lies between two lines, and is larger than any error that the lines show."""
    hz = np.angle(np.linalg.eigvals(model.poles.A)) / (2 * np.pi * unit.rig.dt)
    hz = np.sort(hz[(unit.hz[0] < hz) & (hz < unit.hz[-1])])
    for peak, after in zip(hz, np.searchsorted(unit.hz, hz), strict=True):
        near = replace(unit, hz=np.array([peak, *unit.hz[after - 1 : after + 1]]))
        T_hat = near.closed(model.response(near.angles)).T(unit.rig.injection)
        unseen = np.linalg.norm(T_hat[1:] - T_hat[0], 2, axis=(1, 2)).min()
        if unseen > max(compared.error.max(), 0.1 * compared.T_hat.max()):
            warnings.warn(
                f"{unit.name}: the model has a mode at {peak:.4g} Hz that is too narrow for these lines, so its peak "
                "is a guess, and counts as error; measure more finely there, or give a lower order. "
                "A tone of the disturbance looks the same, in a closed-loop record that names no `excitation`",
                stacklevel=3,
            )


def errors_by_unit(compared: Sequence[Comparison]) -> pd.DataFrame:
    return pd.DataFrame({"name": each.name} | _errors(each.data, each.model, each.error) for each in compared)


def errors_by_band(compared: Sequence[Comparison]) -> pd.DataFrame:
    """Return the model's error in each band of frequencies.

    The bands end at 1 or 3 times a power of ten, or at 1 alone if that would make too many.
    """
    hz, data, model, error = (
        np.concatenate([getattr(c, n) for c in compared]) for n in ("hz", "data", "model", "error")
    )
    coherence = pd.Series(np.concatenate([c.hz * np.nan if c.coherence is None else c.coherence for c in compared]))
    ends = np.outer(10.0 ** np.arange(-9, 10), [1, 3])
    inside = (hz.min() < ends) & (ends < hz.max())
    inside[:, 1] &= inside.sum() < _MOST_BANDS
    rows = []
    for low, high in itertools.pairwise([hz.min(), *ends[inside], np.inf]):
        if (own := (low <= hz) & (hz < high)).any():
            band = {"low_hz": low, "high_hz": min(high, hz.max()), "lines": int(own.sum())}
            known = coherence[own].dropna()
            rows.append(band | _errors(data[own], model[own], error[own]) | {"coherence": known.median()})
    return pd.DataFrame(rows)


def _errors(data: Array, model: Array, closed_loop: Array) -> dict[str, float]:
    with np.errstate(all="ignore"):
        relative = np.linalg.norm(model - data) / np.linalg.norm(data)
    return {"relative_error": float(relative), "peak_error": float(closed_loop.max())}
