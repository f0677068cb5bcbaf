"""Figures against time and against frequency."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from afdr_core.support.checks import Array
from afdr_core.trusted.loop import Loop
from pipeline.analysis.coverage import Coverage
from pipeline.analysis.example_runs import ExampleRuns, Excerpt, thinned
from pipeline.analysis.findings import Findings
from pipeline.analysis.order_tracking import Tracked
from pipeline.report.style import ARM_COLOURS, ARM_LINES, PALETTE, Onto, decibels, logarithmic, panels, short, styled
from pipeline.report.wiring import Wiring, wiring_in_words
from pipeline.report.words import unit_of

# ---- Signals ----


@styled
def traces(findings: Findings, runs: ExampleRuns, onto: Onto = None) -> Figure:
    """The paper's two figures side by side: without and with the filter, on the nominal and on uncertain plants."""
    cell, times = findings.featured, findings.study["simulation"]
    outputs = runs.nominal_filtered.y.shape[1]
    figure, axes = panels(2 * outputs, 2, 2.3 if outputs == 1 else 1.5, onto, sharex=True, sharey="row")
    plants = (
        f"range of {len(runs.filtered)} {'runs' if findings.plants else 'plants'}, and the worst"
        if len(runs.filtered) > 1
        else "one plant"
    )
    shown = {
        (0, 0): ("No filter, nominal plant", [runs.nominal_unfiltered]),
        (1, 0): (f"No filter, δ = {cell.delta:g}: the worst plant", [runs.unfiltered]),
        (0, 1): (f"Filter at β = {cell.beta:.4g}, nominal plant", [runs.nominal_filtered]),
        (1, 1): (f"Filter at β = {cell.beta:.4g}, δ = {cell.delta:g}: {plants}", runs.filtered),
    }
    for (half, column), (title, group) in shown.items():
        colour = ARM_COLOURS["filtered" if column else "unfiltered"]
        axes[half * outputs, column].set_title(title)
        for output, ax in enumerate(axes[half * outputs : (half + 1) * outputs, column]):
            if len(group) > 1:
                t, low, high = _range_of(group)
                ax.fill_between(t, low[:, output], high[:, output], color="#a9d3ee", linewidth=0.5)
            ax.plot(group[0].t, group[0].y[:, output], color=colour, linewidth=0.6)
            _mark_events(ax, times["switch_on"], group[0].diverged_at, labelled=output == 0)
            # A burst is cut off, so that the runs that behave can still be seen.
            calm = [runs.nominal_filtered, runs.compared["baseline"], *runs.filtered[:1] * half]
            reach = max((np.abs(each.y[:, output]).max() for each in calm if each.diverged_at is None), default=0)
            if reach > 0:
                ax.set_ylim(-1.3 * reach, 1.3 * reach)
            if column == 0:
                ax.set_ylabel(f"{runs.names[output]}\n({_unit(findings, runs.names[output])})")
    for ax in axes[-1]:
        ax.set(xlabel="time (s)", xlim=(0, times["duration"]))
    return figure


@styled
def spectra(findings: Findings, runs: ExampleRuns, onto: Onto = None) -> Figure:
    """The output's settled spectrum without adaptation and with it, for the sample on which the design did worst."""
    cell = findings.featured
    has_z = runs.names[-1].startswith("z")
    figure, axes = panels(1, len(runs.names), 3.4, onto, sharey=not has_z)
    names = {
        "baseline": "before: no adaptation",
        "filtered": f"after: filter at β = {cell.beta:.4g}",
        "unfiltered": "after: no filter",
    }
    for output, ax in enumerate(axes[0]):
        drawn, hz = [], np.zeros(1)
        for arm, run in runs.compared.items():
            if run.spectrum is not None:
                hz = run.spectrum.hz
                drawn.append(np.sqrt(run.spectrum.density[1:, output]))
                ax.plot(hz[1:], drawn[-1], ARM_LINES[arm], color=ARM_COLOURS[arm], linewidth=1.1, label=names[arm])
        logarithmic(ax.xaxis, hz[1:])
        logarithmic(ax.yaxis, drawn)
        name = runs.names[output]
        role = "" if not has_z else ", a sensor," if name.startswith("y") else ", a performance output,"
        ax.set(xlabel="frequency (Hz)", title=f"{name}{role} at δ = {cell.delta:g}")
        if name.endswith("[0]"):
            ax.set_ylabel(f"spectral density ({_unit(findings, name)}/√Hz)")
        ax.grid()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


@styled
def cumulative(findings: Findings, runs: ExampleRuns, onto: Onto = None) -> Figure:
    """The RMS of all that is below each frequency, from the same spectra. A tone is a step."""
    figure, axes = panels(1, len(runs.names), 2.8, onto, sharey=not runs.names[-1].startswith("z"))
    for output, (ax, name) in enumerate(zip(axes[0], runs.names, strict=True)):
        for arm, label in {"baseline": "before", "filtered": "after"}.items():
            if (spectrum := runs.compared[arm].spectrum) is not None:
                hz, rms = spectrum.hz[1:], np.sqrt(np.cumsum(spectrum.density[:, output]) * spectrum.hz[1])[1:]
                ax.plot(hz, rms, ARM_LINES[arm], color=ARM_COLOURS[arm], label=f"{label}: {rms[-1]:.3g}")
                logarithmic(ax.xaxis, hz)
        ax.set(xlabel="frequency (Hz)", title=name, ylim=(0, None))
        if name.endswith("[0]"):
            ax.set_ylabel(f"cumulative RMS ({_unit(findings, name)})")
        if ax.lines:
            ax.legend(loc="center right")
        ax.grid()
    return figure


@styled
def replay_figure(
    signals: pd.DataFrame,
    row: dict[str, Any],
    loop: Loop,
    *,
    unit: str,
    switch_on: float,
    duration: float,
    diverged_at: float | None,
    onto: Onto = None,
) -> Figure:
    """The signals of one run."""
    unit = short(unit or "output units")
    wiring = wiring_in_words(loop)
    units = {"d": wiring.d_unit or unit, "y": unit, "r": wiring.r_unit or unit, "u": "input units"}
    units |= {"z": "z's units"} if loop.n_z and onto is None else {}
    figure, axes = panels(len(units), 1, 1.8, onto, sharex=True)
    for ax, (name, its_unit) in zip(axes[:, 0], units.items(), strict=True):
        columns = [column for column in signals if column.startswith(f"{name}[")][: len(PALETTE)]
        for column, colour in zip(columns, PALETTE, strict=False):
            t, values = thinned(signals[column].to_numpy(), loop.dt)
            ax.plot(t, values, color=colour, linewidth=0.6, label=column)
        if len(columns) > 1:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
        _mark_events(ax, switch_on, diverged_at, labelled=name == "y")
        ax.set_ylabel(f"{name} ({its_unit})")
    arm = f"β = {row['beta']:g}" if row["arm"] == "filtered" else row["arm"]
    axes[0, 0].set_title(
        f"Run {row['run_id']}: {short(row['plant'])}, {short(row['learner'])}, {arm}, ‖Δ‖ = {row['delta_norm']:.4g}"
    )
    axes[-1, 0].set(xlabel="time (s)", xlim=(0, duration))
    return figure


def _unit(findings: Findings, name: str) -> str:
    return short(unit_of(findings)) if name.startswith("y") else "z's units"


def _range_of(runs: list[Excerpt]) -> tuple[Array, Array, Array]:
    """Return times, and the least and the largest output of any run around each."""
    t, y = np.concatenate([run.t for run in runs]), np.concatenate([run.y for run in runs])
    times = np.unique(np.linspace(0, t.max(), min(max(len(run.t) for run in runs) // 2 + 1, 700)))
    stretch, (low, high) = np.searchsorted(times, t), np.full((2, len(times), y.shape[1]), np.nan)
    np.fmin.at(low, stretch, y)
    np.fmax.at(high, stretch, y)
    return times, low, high


def _mark_events(ax: Any, switch_on: float, diverged_at: float | None, labelled: bool) -> None:
    ax.axvline(switch_on, color="#777777", linewidth=0.8, linestyle="--")
    if diverged_at is not None and labelled:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
        ax.text(0.99, 0.96, f"diverged at {diverged_at:.4g} s", transform=ax.transAxes, ha="right", va="top", bbox=box)


# ---- A shaft's orders ----

_MOST_ORDERS = 24


@styled
def orders(findings: Findings, found: Tracked, onto: Onto = None) -> Figure:
    """The output against the shaft's speed, and the rejection of each order at each speed."""
    figure, axes = panels(1, 2, 3.6, onto, width_ratios=[2, 3])
    by_speed, by_order = axes[0]
    pieces = sorted(found.pieces, key=lambda each: each.hz)
    for arm, label in enumerate(("before", "after")):
        colour = ARM_COLOURS["filtered" if arm else "baseline"]
        for is_steady, face in ((True, colour), (False, "white")):
            if own := [each for each in pieces if each.is_steady == is_steady]:
                points = [each.hz for each in own], [each.rms[arm] for each in own]
                name = f"{label}, {'steady' if is_steady else 'changing speed'}"
                by_speed.plot(*points, "o", color=colour, markerfacecolor=face, label=name)
    logarithmic(by_speed.yaxis, [each.rms for each in pieces])
    by_speed.set(xlabel="speed (turns a second)", ylabel=f"RMS ({_unit(findings, 'y')})", title="By speed")
    figure.legend(*by_speed.get_legend_handles_labels(), loc="outside upper left", ncols=4)
    by_speed.grid()

    before, after = np.array([each.by_order for each in pieces]).swapaxes(0, 1)
    largest = np.nan_to_num(before).max(axis=0)
    is_shown = found.is_learnt | (largest > 0.1 * largest.max())
    shown = np.sort(np.lexsort([-largest, ~found.is_learnt, ~is_shown])[: np.clip(is_shown.sum(), 1, _MOST_ORDERS)])
    with np.errstate(all="ignore"):
        rejection = decibels(before / after)[:, shown]
    image = by_order.imshow(rejection, origin="lower", aspect="auto", cmap="RdBu", vmin=-60, vmax=60)
    by_order.set_xticks(range(len(shown)), [f"{found.orders[i]:g}" + "*" * int(not found.is_learnt[i]) for i in shown])
    by_order.set_yticks(range(len(pieces)), [f"{each.hz:.3g}" + "~" * (not each.is_steady) for each in pieces])
    by_order.set(xlabel="order (* is not learnt)", ylabel="speed (~ is changing)", title="By order")
    figure.colorbar(image, ax=by_order, label="rejection (dB)")
    return figure


# ---- The energy filter's weight ----

_COMMANDS, _MEASURED, _HARD = [PALETTE[i] for i in (0, 1, 3, 4)], PALETTE[2], PALETTE[5]


@styled
def weight(findings: Findings, found: Coverage, wiring: Wiring, onto: Onto = None) -> Figure:
    """The weight over the error that it covers, and below them the disturbance. Tones are marked in both."""
    figure, axes = panels(2, 1, 2.6, onto, sharex=True, height_ratios=[3, 2])
    gains, spectrum = axes[:, 0]
    top = decibels(np.max(found.gains)) + 6
    bottom = min(decibels(min(each.weight.min() for each in found.gains)) - 15, top - 50)
    sources = ["the true plants"] * (findings.plants is not None) + [f"δ = {found.delta:g}"] * (found.delta > 0)
    is_shared = len(found.gains) == 1
    for i, (each, colour) in enumerate(zip(found.gains, _COMMANDS, strict=False)):
        unless_first = "_" * (i > 0)  # keeps a label out of the legend
        if each.error.any():
            label = f"{unless_first}|{wiring.error}| at most, for {' and '.join(sources)}"
            error = np.fmax(decibels(each.error), bottom)
            gains.fill_between(found.hz, bottom, error, color=colour, alpha=0.25, linewidth=0, label=label)
        dashes = {
            "color": "black" if is_shared else colour,
            "linewidth": 0.9,
            "label": f"{unless_first}|{wiring.model}|",
        }
        gains.semilogx(found.hz, decibels(each.T_hat), "--", **dashes)
        label = "the weight |W|" if is_shared else f"|W| for r[{i}]"
        gains.plot(found.hz, decibels(each.weight), color=colour, linewidth=1.6, label=label)
    if len(found.measured_hz):
        measured = decibels(found.measured_error)
        gains.plot(found.measured_hz, measured, color=_MEASURED, linewidth=0.7, label=f"|{wiring.error}|, measured")
    gains.set(ylabel="gain (dB)", ylim=(bottom, top), xlim=(min([found.hz[0], *found.tones / 2]), found.hz[-1]))

    density = np.sqrt(found.disturbance.density[1:].mean(axis=1))
    spectrum.loglog(found.disturbance.hz[1:], np.where(density > 0, density, np.nan), color="#555555", linewidth=0.9)
    logarithmic(spectrum.yaxis, density[density > 0])
    spectrum.yaxis.set_minor_locator(NullLocator())
    spectrum.set(xlabel="frequency (Hz)", ylabel=f"disturbance ({wiring.d_unit or short(unit_of(findings))}/√Hz)")

    hard = np.empty(0) if found.hard_tones is None else found.hard_tones
    marks = {
        "a tone": (np.setdiff1d(found.tones, hard), "#777777", "dotted"),
        "a hard tone": (hard, _HARD, "solid"),
    }
    for ax in (gains, spectrum):
        ax.grid(which="both", axis="x")
        for label, (tones, colour, style) in marks.items():
            if len(tones):
                across = ax.get_xaxis_transform()
                ax.vlines(tones, 0, 1, colors=colour, linestyles=style, linewidth=1, transform=across, label=label)
    figure.legend(*gains.get_legend_handles_labels(), loc="outside upper right", ncols=6)
    return figure
