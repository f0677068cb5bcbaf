"""Figures of signals, which are simulated again for the purpose."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from pipeline.analysis.findings import Findings
from pipeline.execution.blocks import seconds_per_run
from pipeline.report.style import ARM_COLOURS, ARM_LINES, PALETTE, logarithmic, panels, short, styled

if TYPE_CHECKING:
    from pipeline.analysis.replaying import Replay

_MOST_OUTPUTS = 4
_MOST_PLANTS = 100
_SECONDS = 0.02  # of the kernel's estimate, which leaves out the cost of keeping a trace


@dataclass(frozen=True, eq=False)
class Glimpse:
    """What the figures show of a run's first outputs. It stays small, however long the run."""

    t: Array
    y: Array
    diverged_at: float | None
    hz: Array | None = None
    density: Array | None = None  # from the switch-on


@dataclass(frozen=True, eq=False)
class Showcase:
    """Runs of the featured design. `filtered` starts with its worst plant; `unfiltered` is that arm's worst."""

    findings: Findings
    nominal_unfiltered: Glimpse
    nominal_filtered: Glimpse
    unfiltered: Glimpse
    filtered: list[Glimpse]
    typical: dict[str, Glimpse]  # the first sample, in each arm, with its spectrum


def showcase(findings: Findings) -> Showcase:
    """Simulate the runs that the figures show."""
    results, cell = findings.results, findings.featured
    plan = results._study._plan
    learner, dt = plan.learners[cell.learner], plan.loop.dt

    def glimpse(sample: int, delta: float, beta: float, with_spectrum: bool = False) -> Glimpse:
        y, diverged = plan.simulator(learner).output(plan.sampler.draw(range(sample, sample + 1)), learner, delta, beta)
        y = y[:, :_MOST_OUTPUTS]
        spectrum = _spectrum(y[plan.switch_on :], dt) if with_spectrum and not diverged else (None, None)
        return Glimpse(*_thinned(y, dt), (len(y) - 1) * dt if diverged else None, *spectrum)

    worst = results.worst_runs().run_id // len(plan.grid.cells)
    count = min(_MOST_PLANTS, max(2, int(_SECONDS / seconds_per_run(plan, learner))))
    samples = results._digest.samples[:count].tolist()
    plants = list(dict.fromkeys([int(worst[cell.name]), *samples]))[:count]
    arms = {"baseline": BASELINE, "filtered": cell.beta, "unfiltered": math.inf}
    return Showcase(
        findings,
        nominal_unfiltered=glimpse(samples[0], 0.0, math.inf),
        nominal_filtered=glimpse(samples[0], 0.0, cell.beta),
        unfiltered=glimpse(int(worst[findings.arms(cell.delta, cell.learner).index[-1]]), cell.delta, math.inf),
        filtered=[glimpse(sample, cell.delta, cell.beta) for sample in plants],
        typical={arm: glimpse(samples[0], cell.delta, beta, with_spectrum=True) for arm, beta in arms.items()},
    )


def _spectrum(y: Array, dt: float) -> tuple[Array, Array]:
    """Return Welch's estimate. SciPy holds all segments at once, so a long signal goes through it in pieces."""
    from scipy.signal import welch  # slow to import

    segment = min(max(len(y) // 2, 2), 2**14)
    estimates = [welch(piece, 1 / dt, nperseg=segment, axis=0) for piece in np.array_split(y, len(y) // 2**20 + 1)]
    return estimates[0][0], np.mean([density for _, density in estimates], axis=0)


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
            for run in group[1:]:
                ax.plot(run.t, run.y[:, output], color="#a9d3ee", linewidth=0.5, rasterized=True)
            ax.plot(group[0].t, group[0].y[:, output], color=colour, linewidth=0.6)
            _mark_events(ax, study.switch_on, group[0].diverged_at, labelled=output == 0)
            # A burst is cut off, so that the runs that behave can still be seen.
            calm = [runs.nominal_filtered, runs.typical["baseline"], *runs.filtered[:1] * half]
            reach = max((np.abs(each.y[:, output]).max() for each in calm if each.diverged_at is None), default=0)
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
        for arm, run in runs.typical.items():
            if run.hz is not None and run.density is not None:
                hz = run.hz
                drawn.append(np.sqrt(run.density[1:, output]))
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
            ax.plot(*_thinned(signals[column].to_numpy(), study.loop.dt), color=colour, linewidth=0.6, label=column)
        if len(columns) > 1:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
        _mark_events(ax, study.switch_on, replay.trace.diverged_at, labelled=name == "y")
        ax.set_ylabel(f"{name} ({its_unit})")
    arm = f"β = {row['beta']:g}" if row["arm"] == "filtered" else row["arm"]
    axes[0, 0].set_title(f"Run {row['run_id']}: {short(row['learner'])}, {arm}, ‖Δ‖ = {row['delta_norm']:.4g}")
    axes[-1, 0].set(xlabel="time (s)", xlim=(0, study.duration))
    return figure


def _mark_events(ax: Any, switch_on: float, diverged_at: float | None, labelled: bool) -> None:
    ax.axvline(switch_on, color="#777777", linewidth=0.8, linestyle="--")
    if diverged_at is not None and labelled:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
        ax.text(0.99, 0.96, f"diverged at {diverged_at:.4g} s", transform=ax.transAxes, ha="right", va="top", bbox=box)


def _thinned(y: Array, dt: float) -> tuple[Array, Array]:
    """Return times and values: the extremes of each stretch of a long signal, which look the same as all of it."""
    starts = np.arange(0, len(y), max(len(y) // 4000, 1))
    if len(starts) < len(y):
        extremes = np.stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)], axis=1)
        starts, y = starts.repeat(2), extremes.reshape(-1, *y.shape[1:])
    return starts * dt, np.where(np.abs(y) < 1e300, y, np.nan)
