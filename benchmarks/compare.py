"""Run the same work through afdr and through its peers, in turn, on one core.

    python -m benchmarks.compare [--rounds N] [NAME or STUDY.yaml ...]

The peers are timed on samples that are ready. The whole pipeline also samples, proves a limit for each sample, keeps
five more statistics, and goes through Dask and Parquet.
"""

import argparse
import itertools
import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np

import pipeline
from afdr_core import RLS
from afdr_core.simulation.sampling import Samples
from afdr_core.support.checks import Array
from benchmarks import arithmetic, studies
from benchmarks.measuring import alternate, describe_machine, pin_to_one_core, print_table, ratios, spread, timed
from benchmarks.peers import nlsys_peer, numba_peer, numpy_peer
from benchmarks.peers.problem import Cases, Job, jobs_of
from pipeline.api.study import plan_of
from pipeline.plan.plan import Plan

STUDIES: dict[str, Callable[[], pipeline.Study]] = {
    "paper": pipeline.load_study,
    "warped": lambda: replace(study := pipeline.load_study(), name="warped", learner=replace(study.learner, warp=0.9)),
    "drives": lambda: studies.loaded(studies.drives()),
    "mirror": lambda: studies.loaded(studies.mirror()),
    "room": lambda: studies.loaded(studies.room(256, 64, samples=400)),
    "duct": lambda: studies.loaded(studies.duct(256, samples=200)),
    "hall": lambda: studies.loaded(studies.room(1024, 512, samples=128)),
}

_SAMPLES_A_PLANT = 512  # at most, for the peers and the bare kernel
_NUMPY_NUMBERS = 2**20  # of the disturbance, in its largest batch

Work = list[tuple[Callable[[Cases], Array], Job]]


def compare(study: pipeline.Study, rounds: int) -> None:
    plan = plan_of(study)
    (learner,), arms = plan.learners.values(), plan.grid.arms
    samples = plan.sampler.draw(range(min(study.samples, _SAMPLES_A_PLANT * len(plan.loops))))
    jobs, simulators = jobs_of(plan, samples, arms), plan.prepared().simulators

    def kernel() -> Array:
        outcomes = simulators.sweep(samples, learner, plan.grid.deltas, arms)
        return np.stack([outcomes.std_before, outcomes.std_after], -1)

    def whole() -> float:
        with tempfile.TemporaryDirectory() as folder:
            return study.samples * arms.size / timed(lambda: pipeline.run(study, folder, threads=1, progress=False))

    def peer(name: str, work: Work) -> float:
        results: list[Array] = []
        seconds = timed(lambda: results.extend(function(job.cases) for function, job in work))
        agreement[name] = _agreement(np.concatenate(results), np.concatenate([expected[job.places] for _, job in work]))
        return sum(each[..., 0].size for each in results) / seconds

    agreement: dict[str, str] = {}
    compile_times, expected = {"afdr": max(timed(kernel) - timed(kernel), 0)}, kernel()
    contenders = {"afdr": whole, "afdr's kernel alone": lambda: len(samples) * arms.size / timed(kernel)}
    contenders |= {name: partial(peer, name, work) for name, work in _peers(jobs, compile_times).items()}
    whole()
    rates = alternate(contenders, rounds)

    print(f"{study.name}: {study.samples * arms.size:,} runs of {plan.steps:,} steps\n")
    print_table(
        ["", "runs a second", "afdr is faster by", "its kernel by", "compilation, s", "against afdr"],
        (
            [
                name,
                spread(own, ",.0f" if min(own) > 20 else ".1f"),
                spread(ratios(rates["afdr"], own), ",.2f"),
                spread(ratios(rates["afdr's kernel alone"], own), ",.2f"),
                f"{compile_times.get(name, 0):.1f}",
                agreement.get(name, ""),
            ]
            for name, own in rates.items()
        ),
    )
    print(f"The kernel's share of peak arithmetic: {spread(_shares_of_peak(plan, samples, rounds), '.0%')}\n")


def _shares_of_peak(plan: Plan, samples: Samples, rounds: int) -> list[float]:
    """Time one arm of the kernel, in turn with the peak, since the machine's speed drifts."""
    (learner,), grid = plan.learners.values(), plan.grid
    sweep = partial(plan.prepared().simulators.sweep, samples, learner, grid.deltas[-1:], grid.betas[-1:, -1:])
    operations = len(samples) * arithmetic.operations_per_run(plan)
    rates = alternate({"kernel": lambda: operations / timed(sweep), "peak": arithmetic.peak_rate}, rounds)
    return ratios(rates["kernel"], rates["peak"])


def _peers(jobs: list[Job], compile_times: dict[str, float]) -> dict[str, Work]:
    """Return the work of each peer that can express this study. The slow ones get a share of it."""

    def work(run: Callable[..., Array], fraction: float) -> Work:
        return [(partial(run, job.problem), job.share(fraction)) for job in jobs]

    problem, peers = jobs[0].problem, {}
    if not isinstance(problem.learner, RLS):
        compile_times["numba by hand"] = timed(lambda: numba_peer.run(problem, jobs[0].cases.take(slice(1))))
        return {"numba by hand": work(numba_peer.run, 1)}
    if find_spec("jax"):
        peers["JAX"], compile_times["JAX"] = _fastest_jax(jobs)
    if problem.weight is None and not (problem.learner.effort or problem.learner.warp):
        peers["NumPy"] = work(numpy_peer.run, min(_NUMPY_NUMBERS / max(job.cases.d.size for job in jobs), 1))
        peers["nlsys"] = work(nlsys_peer.run, 0)[-1:]
    return peers


def _fastest_jax(jobs: list[Job]) -> tuple[Work, float]:
    """Try each way of writing it on one arm of the last job. Return the work in the fastest, and its compile time."""
    from benchmarks.peers import jax_peer

    def times(function: Callable[[Cases], Array], cases: Cases) -> tuple[float, float]:
        first, *later = (timed(lambda: function(cases)) for _ in range(3))
        return min(later) / len(cases.d), first - min(later)

    problem, cases, _ = jobs[-1]
    one_arm, fewest = replace(problem, betas=problem.betas[-2:-1]), min(len(job.cases.d) for job in jobs)
    sizes = sorted({min(size, fewest) for size in (16, 64, 128, 512)})
    styles = itertools.starmap(jax_peer.Style, itertools.product(sizes, (False, True), (False, True)))
    best = min(styles, key=lambda style: times(jax_peer.build(one_arm, style), cases.take(slice(style.batch)))[0])
    work = [(jax_peer.build(job.problem, best), job) for job in jobs]
    return work, sum(times(function, job.cases.take(slice(best.batch)))[1] for function, job in work)


def _agreement(theirs: Array, ours: Array) -> str:
    """Require the same statistics. After a burst, rounding decides the rest of a run, so a few may differ."""
    with np.errstate(invalid="ignore"):
        error = np.where(theirs == ours, 0, np.abs(theirs / ours - 1)).max(axis=-1)
    close = error < 1e-6
    if close.mean() < 0.9 or np.median(error) > 1e-9:
        raise AssertionError(f"the statistics differ: only {close.mean():.1%} of the runs agree")
    return f"{close.sum():,} of {close.size:,} runs within 1e-6"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}, or study files; all by default")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    pin_to_one_core()
    print(f"{describe_machine()}\nMedians of {arguments.rounds} rounds, with their range.\n")
    with tempfile.TemporaryDirectory() as os.environ["AFDR_CACHE_DIR"]:  # empty, so that compilation is seen
        for name in arguments.studies or STUDIES:
            compare(STUDIES.get(name, partial(pipeline.load_study, name))(), arguments.rounds)
    print(f"FMA instructions in the step loops: {dict(arithmetic.fma_instructions())}")


if __name__ == "__main__":
    main()
