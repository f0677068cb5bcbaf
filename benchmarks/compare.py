"""Run the same work through afdr and through its peers, in turn, on one core.

    python -m benchmarks.compare [STUDY.yaml ...]

One cell of the paper's study and the whole of it are always included. The peers are timed on samples that
are ready. So is afdr for the one cell; for a whole study, its time includes sampling, Dask and Parquet.
"""

import argparse
import itertools
import math
import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from statistics import median

import numpy as np

import pipeline
from afdr_core.support.checks import Array
from benchmarks import arithmetic
from benchmarks.measuring import alternate, describe_machine, pin_to_one_core, print_table, ratios, spread, timed
from benchmarks.peers import nlsys_peer, numpy_peer
from benchmarks.peers.problem import Cases, Problem, cases_of, problem_of
from pipeline.api.study import plan_of


def compare(title: str, study: pipeline.Study, whole: bool, rounds: int) -> None:
    plan = plan_of(study)
    (learner,) = plan.learners.values()
    arms = plan.grid.arms if whole else plan.grid.betas
    if (arms != arms[0]).any():
        raise ValueError("the peers need the same β values at every δ")
    betas, runs = tuple(arms[0].tolist()), study.samples * arms.size
    samples, simulator = plan.sampler.draw(range(min(study.samples, 512))), plan.simulators
    problem, cases = problem_of(plan), cases_of(plan, samples)

    def kernel() -> Array:
        outcomes = simulator.sweep(samples, learner, plan.grid.deltas, arms)
        return np.stack([outcomes.std_before, outcomes.std_after], -1).reshape(-1, len(betas), 2)

    def ours() -> float:
        if not whole:
            return len(samples) / timed(kernel)
        with tempfile.TemporaryDirectory() as folder:
            return runs / timed(lambda: pipeline.run(study, folder, threads=1, progress=False))

    compile_times = {"afdr": max(timed(kernel) - timed(kernel), 0)}
    expected = kernel()
    ours()
    errors: dict[str, str] = {}

    def peer(name: str, function: Callable[[Cases], Array], count: int) -> Callable[[], float]:
        def measure() -> float:
            results: list[Array] = []
            seconds = timed(lambda: results.append(function(_first(cases, count))))
            errors[name] = _agreement(results[0], expected[:count])
            return results[0][..., 0].size / seconds

        return measure

    contenders = {"afdr": ours}
    if whole:
        contenders["afdr's kernel alone"] = lambda: len(samples) * arms.size / timed(kernel)
    if find_spec("jax"):
        function, batch, compile_times["JAX"] = _fastest_jax(problem, betas, cases)
        contenders["JAX"] = peer("JAX", function, len(cases.d) // batch * batch)
    contenders["NumPy"] = peer("NumPy", lambda some: numpy_peer.run(problem, betas, some, 512), 512)
    contenders["nlsys"] = peer("nlsys", lambda some: nlsys_peer.run(problem, betas, some), math.ceil(4 / len(betas)))
    rates = alternate(contenders, rounds)

    print(f"{title}\n")
    print_table(
        ["", "runs a second", "afdr is faster by", "compilation, s", "against afdr"],
        (
            [
                name,
                spread(own, ",.0f" if min(own) > 20 else ".1f"),
                spread(ratios(rates["afdr"], own), ",.1f"),
                f"{compile_times.get(name, 0):.1f}",
                errors.get(name, ""),
            ]
            for name, own in rates.items()
        ),
    )
    one = plan.grid.betas[-1:, -1:]
    seconds = median(timed(lambda: simulator.sweep(samples, learner, [0.0], one)) for _ in range(9))
    rate, peak = len(samples) * arithmetic.operations_per_run(plan) / seconds, arithmetic.peak_rate()
    print(f"The kernel does {rate / 1e9:.1f} of a measured peak of {peak / 1e9:.1f} GFLOP/s: {rate / peak:.0%}.\n")


def _first(cases: Cases, count: int) -> Cases:
    return Cases(*(each[:count] for each in cases))


def _fastest_jax(
    problem: Problem, betas: tuple[float, ...], cases: Cases
) -> tuple[Callable[[Cases], Array], int, float]:
    """Try each way of writing it on one arm. Return the fastest for all arms, its batch and its compile time."""
    from benchmarks.peers import jax_peer

    def times(style: jax_peer.Style, arms: tuple[float, ...]) -> tuple[float, float, Callable[[Cases], Array]]:
        function, some = jax_peer.build(problem, arms, style), _first(cases, style.batch)
        first, *later = (timed(lambda: function(some)) for _ in range(3))
        return min(later) / style.batch, first - min(later), function

    sizes = {min(size, len(cases.d)) for size in (16, 64, 128, 512)}
    styles = itertools.starmap(jax_peer.Style, itertools.product(sorted(sizes), (False, True), (False, True)))
    best = min(styles, key=lambda style: times(style, betas[-1:])[0])
    _, compile_time, function = times(best, betas)
    return function, best.batch, compile_time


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
    parser.add_argument("studies", nargs="*", help="more study files, each with one RLS learner")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    pin_to_one_core()
    print(f"{describe_machine()}\nMedians of {arguments.rounds} rounds, with their range.\n")
    with tempfile.TemporaryDirectory() as os.environ["AFDR_CACHE_DIR"]:  # empty, so that compilation is seen
        paper = pipeline.load_study()
        compare("One cell of the paper's study", replace(paper, delta=[3e-4], beta=[2.8]), False, arguments.rounds)
        compare("The built-in study", paper, True, arguments.rounds)
        for study in map(pipeline.load_study, arguments.studies):
            compare(study.name, study, True, arguments.rounds)
    print(f"FMA instructions in the step loops: {dict(arithmetic.fma_instructions())}")


if __name__ == "__main__":
    main()
