"""Simulate the featured design again, for the figures of its signals."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afdr_core import Learner
from afdr_core.controller.learners.rule import is_built_in
from afdr_core.model.disturbance import frequencies_of
from afdr_core.simulation.outcome import BASELINE, Output
from afdr_core.support.checks import Array
from pipeline.analysis.findings import Findings
from pipeline.execution.blocks import seconds_per_run
from pipeline.plan.plan import Plan

_SEGMENTS, _LONGEST_SEGMENT = 3, 2**14  # of a spectrum, without their overlap
_LINES_BETWEEN_TONES, _SECONDS_TO_RESOLVE = 10, 0.2
_MOST_OUTPUTS = 4
_MOST_PLANTS = 100
_FEW_PLANTS = 12  # up to this many true plants are all shown, however long that takes
_SECONDS = 0.02  # of the kernel's estimate, which leaves out the cost of keeping a trace


class Spectrum(NamedTuple):
    hz: Array
    density: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Excerpt:
    """What the figures show of a run's first y and z. It stays small, however long the run."""

    t: Array
    y: Array
    diverged_at: float | None
    spectrum: Spectrum | None  # of the steps of `std_settled`


@dataclass(frozen=True, eq=False, kw_only=True)
class ExampleRuns:
    """Runs of the featured design. `filtered` starts with its worst plant; `unfiltered` is that arm's worst."""

    names: list[str]  # of an excerpt's columns
    nominal_unfiltered: Excerpt
    nominal_filtered: Excerpt
    unfiltered: Excerpt
    filtered: list[Excerpt]
    compared: dict[str, Excerpt]  # the sample of the worst filtered run, in each arm, with its spectrum
    longer: int  # those runs' duration, over the study's


def example_runs(plan: Plan, findings: Findings, stored_samples: Array) -> ExampleRuns:
    """Simulate the runs that the figures show."""
    cell, dt = findings.featured, plan.loop.dt
    learner = plan.learners[cell.learner]

    def excerpt(sample: int, delta: float | None, beta: float, with_spectrum: bool = False) -> Excerpt:
        """Run one sample, and keep what a figure needs. Without a δ, its noise is run on the model."""
        longer = _to_resolve_the_tones(plan, sample, learner) if with_spectrum else 1
        sampler = plan.sampler.like(sample).lengthened(longer) if longer > 1 else plan.sampler
        samples = sampler.draw(range(sample, sample + 1))
        simulator = plan.simulators.on(None if delta is None else samples.plants[0], learner)
        run = simulator.output(samples, learner, delta or 0.0, beta)
        run = run._replace(y=run.y[:, :_MOST_OUTPUTS], z=run.z[:, :_MOST_OUTPUTS])
        spectrum = settled_spectrum(plan, run) if with_spectrum else None
        t, extremes = thinned(np.hstack([run.y, run.z]), dt)
        return Excerpt(t=t, y=extremes, diverged_at=(len(run.y) - 1) * dt if run.diverged else None, spectrum=spectrum)

    worst_sample = findings.worst_runs.run_id // len(plan.grid.cells)
    unfiltered_cell = findings.arms(cell.delta, cell.learner).index[-1]
    count = min(_MOST_PLANTS, max(2, int(_SECONDS / seconds_per_run(plan, learner))))
    count = max(count, min(len(plan.loops), _FEW_PLANTS))
    first = int(worst_sample[cell.name] if plan.has_scenarios else stored_samples[0])
    plants = list(dict.fromkeys([int(worst_sample[cell.name]), *stored_samples[:count].tolist()]))[:count]
    arms = {"baseline": BASELINE, "filtered": cell.beta, "unfiltered": math.inf}
    counts = {"y": plan.loop.n_y, "z": plan.loop.n_z}
    return ExampleRuns(
        names=[f"{name}[{i}]" for name, count in counts.items() for i in range(min(count, _MOST_OUTPUTS))],
        nominal_unfiltered=excerpt(first, None, math.inf),
        nominal_filtered=excerpt(first, None, cell.beta),
        unfiltered=excerpt(int(worst_sample[unfiltered_cell]), cell.delta, math.inf),
        filtered=[excerpt(sample, cell.delta, cell.beta) for sample in plants],
        compared={arm: excerpt(plants[0], cell.delta, beta, with_spectrum=True) for arm, beta in arms.items()},
        longer=_to_resolve_the_tones(plan, plants[0], learner),
    )


def _to_resolve_the_tones(plan: Plan, sample: int, learner: Learner) -> int:
    """Return how many times longer a run must be, for its spectrum to tell steady tones from each other and from 0."""
    (given,), dt = plan.sampler.like(sample).disturbances, plan.loop.dt
    if not given.tones or given.chirps or given.recording is not None or not is_built_in(learner):
        return 1
    tones_hz = np.unique([0, *(omega / math.tau for tone in given.tones for omega in frequencies_of(tone))])
    gap = np.diff(tones_hz).min(initial=math.inf)
    steps = plan.setup.switch_on + 2 * _SEGMENTS * min(_LINES_BETWEEN_TONES / (gap * dt), _LONGEST_SEGMENT)
    return max(min(math.ceil(steps / plan.steps), int(_SECONDS_TO_RESOLVE / seconds_per_run(plan, learner))), 1)


def settled_spectrum(plan: Plan, run: Output) -> Spectrum | None:
    """Return the spectrum of y and then z over the settled part of a run, or None if it diverged."""
    settled = slice(plan.setup.halfway(len(run.y)), None)
    return None if run.diverged else spectrum_of(np.hstack([run.y[settled], run.z[settled]]), plan.loop.dt)


def spectrum_of(y: Array, dt: float) -> Spectrum:
    """Return Welch's estimate. SciPy's would hold all segments at once, and take most of a second to import."""
    length = min(max(len(y) // _SEGMENTS, 2), _LONGEST_SEGMENT)
    starts, window = range(0, len(y) - length + 1, length - length // 2), np.hanning(length + 1)[:-1, None]
    density = np.zeros((length // 2 + 1, y.shape[1]))
    for segment in (y[start : start + length] for start in starts):
        density += np.abs(np.fft.rfft(window * (segment - segment.mean(axis=0)), axis=0)) ** 2
    density[1 : (length + 1) // 2] *= 2  # for the negative frequencies
    return Spectrum(hz=np.fft.rfftfreq(length, dt), density=density * dt / (max(len(starts), 1) * np.sum(window**2)))


def thinned(y: Array, dt: float) -> tuple[Array, Array]:
    """Return times and values: the extremes of each stretch of a long signal, which look the same as all of it."""
    starts = np.arange(0, len(y), max(len(y) // 4000, 1))
    if len(starts) < len(y):
        extremes = np.stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)], axis=1)
        starts, y = starts.repeat(2), extremes.reshape(-1, *y.shape[1:])
    return starts * dt, np.where(np.abs(y) < 1e300, y, np.nan)
