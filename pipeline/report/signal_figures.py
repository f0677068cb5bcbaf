"""Figures of signals, which are simulated again for the purpose."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from afdr_core import Trace
from afdr_core.checks import Array
from afdr_core.outcome import BASELINE
from pipeline.execution.blocks import seconds_per_run
from pipeline.report.findings import Findings
from pipeline.report.style import ARM_COLOURS, ARM_LINES, PALETTE, logarithmic, panels, short, styled

if TYPE_CHECKING:
    from pipeline.analysis.replaying import Replay

_MOST_OUTPUTS = 4
_MOST_PLANTS = 100
_SECONDS = 0.02  # of the kernel's estimate, which leaves out the cost of keeping a trace


@dataclass(frozen=True, eq=False)
class Showcase:
    """Runs of the featured design. `filtered` starts with its worst plant; `unfiltered` is that arm's worst."""

    findings: Findings
    nominal_unfiltered: Trace
    nominal_filtered: Trace
    unfiltered: Trace
    filtered: list[Trace]
    typical: dict[str, Trace]  # the first sample, in each arm


def showcase(findings: Findings) -> Showcase:
    """Simulate the runs that the figures show."""
    results, cell = findings.results, findings.featured
    plan = results._study._plan
    learner = plan.learners[cell.learner]

    def trace(sample: int, delta: float, beta: float) -> Trace:
        return plan.simulator(learner).trace(plan.sampler.draw(range(sample, sample + 1)), learner, delta, beta)

    worst = results.worst_runs().run_id // len(plan.grid.cells)
    count = min(_MOST_PLANTS, max(2, int(_SECONDS / seconds_per_run(plan, learner))))
    samples = results._digest.samples[:count].tolist()
    plants = list(dict.fromkeys([int(worst[cell.name]), *samples]))[:count]
    arms = {"baseline": BASELINE, "filtered": cell.beta, "unfiltered": math.inf}
    return Showcase(
        findings,
        nominal_unfiltered=trace(samples[0], 0.0, math.inf),
        nominal_filtered=trace(samples[0], 0.0, cell.beta),
        unfiltered=trace(int(worst[findings.arms(cell.delta, cell.learner).index[-1]]), cell.delta, math.inf),
        filtered=[trace(sample, cell.delta, cell.beta) for sample in plants],
        typical={arm: trace(samples[0], cell.delta, beta) for arm, beta in arms.items()},
    )


@styled
def traces(runs: Showcase) -> Figure:
    """The paper's two figures side by side: without and with the filter, on the nominal and on uncertain plants."""
    cell, study = runs.findings.featured, runs.findings.results._study
    outputs = min(study.loop.n_y, _MOST_OUTPUTS)
    figure, axes = panels(2 * outputs, 2, 2.3 if outputs == 1 else 1.5, sharex=True, sharey="row")
    plants = f"{len(runs.filtered)} plants, the worst in dark" if len(runs.filtered) > 1 else "one plant"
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
            for trace in group[1:]:
                ax.plot(*_thinned(trace.t, trace.y[:, output]), color="#a9d3ee", linewidth=0.5, rasterized=True)
            ax.plot(*_thinned(group[0].t, group[0].y[:, output]), color=colour, linewidth=0.6)
            _mark_events(ax, study.switch_on, group[0], labelled=output == 0)
            # A burst is cut off, so that the runs that behave can still be seen.
            calm = [runs.nominal_filtered, runs.typical["baseline"], *runs.filtered[:1] * half]
            reach = max((np.abs(each.y[:, output]).max() for each in calm if not each.diverged), default=0)
            if reach > 0:
                ax.set_ylim(-1.3 * reach, 1.3 * reach)
            if column == 0:
                ax.set_ylabel(f"y[{output}]\n({short(runs.findings.unit)})")
    for ax in axes[-1]:
        ax.set(xlabel="time (s)", xlim=(0, study.duration))
    return figure


@styled
def spectra(runs: Showcase) -> Figure:
    """The output's spectrum from the switch-on, without adaptation and with it, for the first sample."""
    from scipy.signal import welch  # slow to import

    cell, plan = runs.findings.featured, runs.findings.results._study._plan
    outputs, unit = min(plan.loop.n_y, _MOST_OUTPUTS), short(runs.findings.unit)
    figure, axes = panels(1, outputs, 3.4, sharey=True)
    names = {
        "baseline": "before: no adaptation",
        "filtered": f"after: filter at β = {cell.beta:.4g}",
        "unfiltered": "after: no filter",
    }
    for output, ax in enumerate(axes[0]):
        drawn, hz = [], np.zeros(1)
        for arm, trace in runs.typical.items():
            if not trace.diverged:
                y = trace.y[plan.switch_on :, output]
                hz, density = welch(y, 1 / plan.loop.dt, nperseg=min(max(len(y) // 2, 2), 2**14))
                drawn.append(np.sqrt(density[1:]))
                ax.plot(hz[1:], drawn[-1], ARM_LINES[arm], color=ARM_COLOURS[arm], linewidth=1.1, label=names[arm])
        logarithmic(ax.xaxis, hz[1:])
        logarithmic(ax.yaxis, drawn)
        ax.set(xlabel="frequency (Hz)", title=f"y[{output}] at δ = {cell.delta:g}")
        ax.grid()
    axes[0, 0].set_ylabel(f"spectral density ({unit}/√Hz)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


@styled
def replay_figure(replay: "Replay") -> Figure:
    """The signals of one run."""
    study, row, signals = replay._study, replay.row, replay.to_pandas()
    unit = short(study.output_unit or "output units")
    at_input = study.loop._wiring is not None and study.loop._wiring.injection == "input"
    units = {"d": unit, "y": unit, "r": "input units" if at_input else unit, "u": "input units"}
    figure, axes = panels(len(units), 1, 1.8, sharex=True)
    for ax, (name, its_unit) in zip(axes[:, 0], units.items(), strict=True):
        columns = [column for column in signals if column.startswith(f"{name}[")][: len(PALETTE)]
        for column, colour in zip(columns, PALETTE, strict=False):
            ax.plot(*_thinned(replay.trace.t, signals[column].to_numpy()), color=colour, linewidth=0.6, label=column)
        if len(columns) > 1:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
        _mark_events(ax, study.switch_on, replay.trace, labelled=name == "y")
        ax.set_ylabel(f"{name} ({its_unit})")
    arm = f"β = {row['beta']:g}" if row["arm"] == "filtered" else row["arm"]
    axes[0, 0].set_title(f"Run {row['run_id']}: {short(row['learner'])}, {arm}, ‖Δ‖ = {row['delta_norm']:.4g}")
    axes[-1, 0].set(xlabel="time (s)", xlim=(0, study.duration))
    return figure


def _mark_events(ax: Any, switch_on: float, trace: Trace, labelled: bool) -> None:
    ax.axvline(switch_on, color="#777777", linewidth=0.8, linestyle="--")
    if trace.diverged and labelled:
        words, box = (
            f"diverged at {trace.diverged_at:.4g} s",
            {"facecolor": "white", "edgecolor": "none", "alpha": 0.85},
        )
        ax.text(0.99, 0.96, words, transform=ax.transAxes, ha="right", va="top", bbox=box)


def _thinned(t: Array, y: Array) -> tuple[Array, Array]:
    """Keep the extremes of each stretch of a long signal, which look the same as all of it."""
    y, stride = np.where(np.abs(y) < 1e300, y, np.nan), len(t) // 4000
    if stride < 2:
        return t, y
    starts = np.arange(0, len(t), stride)
    return t[starts].repeat(2), np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]).ravel()
