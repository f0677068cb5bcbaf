"""Figures of the true plants."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline.analysis.findings import Findings, PlantFindings
from pipeline.analysis.statistics import Responses
from pipeline.report.style import PALETTE, Onto, decibels, logarithmic, panels, short, styled
from pipeline.report.wiring import Wiring
from pipeline.report.words import unit_of

_OTHERS = "#b8c4cc"
_LIMITING, _WORST = PALETTE[5], PALETTE[0]
_MOST_PARAMETERS = 8


@styled
def responses(plants: PlantFindings, found: Responses, wiring: Wiring, onto: Onto = None) -> Figure:
    """The plants' gains over the model's, and the error |T - T̂| that the adaptive loop closes through."""
    figure, axes = panels(2, 1, 3.0, onto, sharex=True)
    marked = {plants.worst: _WORST, plants.limiting: _LIMITING}
    contents = [(found.plants, found.model, "plant's gain (dB)"), (found.errors, found.T_hat, f"|{wiring.error}| (dB)")]
    for ax, (curves, reference, label) in zip(axes[:, 0], contents, strict=True):
        for name, gain in curves.items():
            is_marked = name in marked
            style = {
                "color": marked.get(name, _OTHERS),
                "linewidth": 1.2 if is_marked else 0.6,
                "zorder": 2 + is_marked,
            }
            ax.semilogx(found.hz, decibels(gain), **style)
        ax.semilogx(found.hz, decibels(reference), color="black", linewidth=0.9, linestyle="--", zorder=4)
        ax.set(ylabel=label, xlim=(found.hz[0], found.hz[-1]))
        ax.grid(which="both")
    error, ax = found.errors[plants.limiting], axes[1, 0]
    if error.any():
        at = int(np.argmax(error))
        top = decibels(np.max([found.T_hat, *found.errors.values()]))
        ax.set_ylim(min(top, decibels(error)[at] + 20) - 80, top + 10)
        place: dict[str, Any] = {
            "xytext": (0, 5),
            "textcoords": "offset points",
            "ha": "right",
            "color": _LIMITING,
            "zorder": 5,
        }
        place["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.annotate(f"{found.hz[at]:.4g} Hz", (found.hz[at], decibels(error)[at]), **place)
    ax.set_xlabel("frequency (Hz)")
    keys = [Line2D([], [], color="black", linestyle="--", label=f"the model: Ĝ above, {wiring.model} below")]
    keys.append(Line2D([], [], color=_LIMITING, label=f"{short(plants.limiting)}: lowest β*"))
    if plants.worst != plants.limiting:
        keys.append(Line2D([], [], color=_WORST, label=f"{short(plants.worst)}: performs worst"))
    keys.append(Line2D([], [], color=_OTHERS, label="other plants"))
    figure.legend(handles=keys, loc="outside upper right", ncols=4)
    return figure


@styled
def parameters(findings: Findings, plants: PlantFindings, onto: Onto = None) -> Figure:
    """Each plant's proved limit, and its standard deviation in the featured design, against each parameter."""
    names, table = list(plants.parameters)[:_MOST_PARAMETERS], plants.table
    columns = min(len(names), 4)
    figure, axes = panels(2 * -(-len(names) // columns), columns, 2.4, onto, sharey="row")
    shown = {"beta_star": "the plant's own β*", "mean_std_after": f"std_after ({short(unit_of(findings))})"}
    for index, name in enumerate(names):
        band, column = divmod(index, columns)
        for row, (quantity, label) in enumerate(shown.items()):
            ax, values = axes[2 * band + row, column], table[quantity].replace(np.inf, np.nan)
            ax.plot(plants.parameters[name], values, ".", color=_WORST, markersize=8 if len(table) < 100 else 2.5)
            failed = table.beta_star == 0 if quantity == "beta_star" else table.diverged > 0
            edge = np.full(failed.sum(), 0.02 if quantity == "beta_star" else 0.98)
            ax.plot(plants.parameters[name][failed], edge, "x", color=_LIMITING, transform=ax.get_xaxis_transform())
            logarithmic(ax.yaxis, values)
            ax.set(xlabel=short(name) if row else "", ylabel="" if column else label)
            ax.grid()
    for ax in axes.flat:
        if not ax.lines:
            ax.remove()
    return figure
