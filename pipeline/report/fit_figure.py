"""The picture of a fit: the data, the model, the coherence, and the error of the closed loop."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from afdr_core.model.measured import MeasuredError
from afdr_core.support.checks import Array
from afdr_core.trusted.frequency_bounds import gain_of
from pipeline.report.style import PALETTE, decibels, logarithmic, panels, short, styled


class Comparison(NamedTuple):
    """One unit beside the model. `data` and `model` are (lines, outputs, inputs), and the rest are vectors."""

    name: str
    hz: Array
    data: Array
    model: Array
    coherence: Array | None
    T_hat: Array
    error: Array  # |T - T̂|
    measured: MeasuredError | None = None  # for what is in doubt


@styled
def fit_figure(units: Sequence[Comparison]) -> Figure:
    """Several channels are shown by the singular values of the response, and the phases of its diagonal."""
    figure, ((gain, error), (phase, coherence)) = panels(2, 2, 3.2, sharex=True)
    densest = max(units, key=lambda each: len(each.hz))

    def draw(hz: Array, response: Array, **style: object) -> None:
        gain.plot(hz, decibels(np.linalg.svd(response, compute_uv=False)), **style)
        phase.plot(
            hz, np.degrees(np.angle(response.diagonal(axis1=1, axis2=2))), **(style | {"marker": ".", "linestyle": ""})
        )

    for index, unit in enumerate(units):
        colour = PALETTE[index % len(PALETTE)]
        draw(unit.hz, unit.data, color=colour, marker=".", markersize=3, linestyle="", alpha=0.5)
        label = f"|T − T̂| on {short(unit.name)}" if len(units) <= len(PALETTE) else None
        error.plot(unit.hz, decibels(unit.error), color=colour, linewidth=0.7, label=label)
        if unit.measured is not None:
            _draw_doubt(error, unit.measured, colour, is_labelled=index == 0)
        if unit.coherence is not None:
            coherence.plot(unit.hz, unit.coherence, color=colour, linewidth=0.7)
    draw(densest.hz, densest.model, color="black", linewidth=1, markersize=1)
    error.plot(densest.hz, decibels(densest.T_hat), color="black", linewidth=1, label="|T̂|")
    figure.legend(*error.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    if all(unit.coherence is None for unit in units):
        coherence.text(0.5, 0.5, "The files give no coherence", ha="center", transform=coherence.transAxes)

    span = min(each.hz[0] for each in units), 0.5 / densest.measured.dt if densest.measured else densest.hz[-1]
    if densest.measured and any(low == 0 for low, _ in densest.measured.doubt.assumed_hz):
        span = span[0] / 2, span[1]
    is_siso = densest.data[0].size == 1
    gain.set(title=f"{'Gain' if is_siso else 'Singular values'} of the data, and of the model in black", ylabel="dB")
    phase.set(title="Phase" if is_siso else "Phase of the diagonal", ylabel="degrees", yticks=range(-180, 181, 90))
    error.set(title="The closed loop, and its error", ylabel="dB")
    coherence.set(title="Coherence" if is_siso else "Coherence, of the worst output", ylim=(0, 1.05))
    for axes in (gain, error, phase, coherence):
        logarithmic(axes.xaxis, np.array(span))
        axes.set_xlim(span)
        axes.grid()
    for axes in (phase, coherence):
        axes.set_xlabel("frequency (Hz)")
    return figure


def _draw_doubt(axes: Axes, measured: MeasuredError, colour: str, is_labelled: bool) -> None:
    is_known, bands, assumed = measured.doubt
    if measured.radii is not None:
        radius = np.where(is_known, gain_of(measured.radius), np.nan)
        label = "radius for noise" if is_labelled else None
        axes.plot(measured.hz, decibels(radius), color=colour, linewidth=1.2, linestyle=":", label=label)
    for index, (low, high) in enumerate(bands):
        label = "no data: the error that is assumed" if is_labelled and not index else None
        axes.axvspan(low, high, color="0.9", zorder=0)
        axes.plot([low or high / 1e6, high], decibels(np.full(2, assumed)), color=colour, linewidth=2.5, label=label)
