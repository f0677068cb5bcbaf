"""The figure of the energy filter's weight."""

import numpy as np
from matplotlib.figure import Figure

from pipeline.analysis.coverage import Coverage
from pipeline.analysis.findings import Findings
from pipeline.report.style import PALETTE, Onto, decibels, panels, short, styled
from pipeline.report.words import unit_of

_WEIGHT, _ERROR, _MEASURED, _HARD = PALETTE[0], "#b8c4cc", PALETTE[2], PALETTE[5]


@styled
def weight(findings: Findings, found: Coverage, onto: Onto = None) -> Figure:
    """The weight over the error that it covers, and below them the disturbance. Tones are marked in both."""
    figure, axes = panels(2, 1, 2.6, onto, sharex=True, height_ratios=[3, 2])
    gains, spectrum = axes[:, 0]
    top = decibels(np.max([found.weight, found.T_hat, found.error])) + 6
    bottom = min(decibels(found.weight.min()) - 15, top - 50)
    if found.error.any():
        sources = ["the true plants"] * (findings.plants is not None) + [f"δ = {found.delta:g}"] * (found.delta > 0)
        label = f"|T − T̂| at most, for {' and '.join(sources)}"
        gains.fill_between(
            found.hz, bottom, np.fmax(decibels(found.error), bottom), color=_ERROR, linewidth=0, label=label
        )
    if len(found.measured_hz):
        measured = decibels(found.measured_error)
        gains.plot(found.measured_hz, measured, color=_MEASURED, linewidth=0.7, label="|T − T̂|, measured")
    gains.semilogx(found.hz, decibels(found.T_hat), "--", color="black", linewidth=0.9, label="|T̂|")
    gains.plot(found.hz, decibels(found.weight), color=_WEIGHT, linewidth=1.6, label="the weight |W|")
    gains.set(ylabel="gain (dB)", ylim=(bottom, top), xlim=(min([found.hz[0], *found.tones / 2]), found.hz[-1]))

    density = np.sqrt(found.disturbance.density[1:].mean(axis=1))
    spectrum.loglog(found.disturbance.hz[1:], np.where(density > 0, density, np.nan), color="#555555", linewidth=0.9)
    spectrum.set(xlabel="frequency (Hz)", ylabel=f"disturbance ({short(unit_of(findings))}/√Hz)")

    marks = {
        "a tone": (np.setdiff1d(found.tones, found.hard_tones), "#777777", "dotted"),
        "a hard tone": (found.hard_tones, _HARD, "solid"),
    }
    for ax in (gains, spectrum):
        ax.grid(which="both", axis="x")
        for label, (tones, colour, style) in marks.items():
            if len(tones):
                across = ax.get_xaxis_transform()
                ax.vlines(tones, 0, 1, colors=colour, linestyles=style, linewidth=1, transform=across, label=label)
    figure.legend(*gains.get_legend_handles_labels(), loc="outside upper right", ncols=6)
    return figure
