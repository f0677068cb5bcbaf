"""Set each figure that the paper publishes beside our spread over noise records.

The paper's figures appear to come from one noise record, so each is compared with a distribution.
"""

from dataclasses import replace

import numpy as np

from afdr_core import Fixed, Rational
from afdr_core.simulation.sampling import Signals
from afdr_core.support.checks import Array, check_count
from afdr_core.support.phases import phase
from afdr_core.trusted.realisation import from_polynomials
from pipeline.plan.plan import make_plan
from pipeline.study.study_file import PAPER_STUDY, reading_file

# From Lai and Seiler, arXiv:2411.09582v2, sections 2.2 and 5 and Table 1.
_DELTA, _BETA, _PLANTS, _BETA_STAR = 3e-4, 2.8, 100, 4.651
_PRINTED_NUM, _PRINTED_DEN = [0.5366e-4, -1.195e-4], [1, 0.1429, -0.2798]


@phase("Running the paper's cases")
def paper_table(records: int) -> str:
    """Return the comparison as Markdown. Each record is run on the nominal plant and on 100 plants of its own."""
    check_count(records, "records", least=2, most=1_000_000)
    with reading_file(PAPER_STUDY) as paper:
        plan = make_plan(replace(paper, beta=[_BETA], delta=[0, _DELTA], uncertainty=Rational(placement="interior")))
        printed_delta = Fixed(from_polynomials(_PRINTED_NUM, _PRINTED_DEN, plan.loop.dt))
        printed = make_plan(replace(paper, beta=[_BETA], delta=None, uncertainty=printed_delta))
    learner = plan.learners["rls"]
    simulator, both = plan.simulators, np.array([[_BETA, np.inf]])

    def one_record(index: int) -> list[float]:
        own = range(index, index + 1)
        d = plan.sampler.records(own)
        # Two lanes of one call: the nominal plant, and the paper's Δ.
        single = simulator.sweep(printed.sampler.draw(own), learner, [0, *printed.grid.deltas], np.vstack([both] * 2))
        plants = replace(plan.sampler.draw(range(index * _PLANTS, (index + 1) * _PLANTS)), signals=Signals(d))
        many = simulator.sweep(plants, learner, [_DELTA], both[:, :1])
        (filtered, unfiltered), (_, uncertain) = single.std_after[0]
        after = many.std_after
        nominal = [d.std(), single.std_before[0, 0, 0], unfiltered, filtered]
        return [*nominal, many.std_before.mean(), after.mean(), after.min(), after.max(), uncertain]

    *columns, uncertain = np.array([one_record(index) for index in range(records)]).T
    published = {
        "disturbance": 1.1776,
        "nominal, PID only": 0.2734,
        "nominal, RLS unfiltered": 0.0647,
        "nominal, RLS filtered": 0.0876,
        "100 plants, PID only: mean": 0.2734,
        "100 plants, RLS filtered: mean": 0.0920,
        "100 plants, RLS filtered: least": 0.0798,
        "100 plants, RLS filtered: greatest": 0.1347,
    }
    rows = [_row(case, figure, ours) for (case, figure), ours in zip(published.items(), columns, strict=True)]
    return "\n".join(
        [
            f"Standard deviations at δ = {_DELTA:g}, β = {_BETA:g}, H = 8, P₀ = 1e4, over {records:,} noise records.",
            "",
            "| case | paper | our mean | our 5% to 95% | the paper's percentile |",
            "|---|---|---|---|---|",
            *rows,
            "",
            f"With the paper's Δ and no filter, the paper reports instability. "
            f"Ours diverges on {np.isinf(uncertain).mean():.1%} of the records.",
            f"The paper reports β* = {_BETA_STAR}. Ours is {plan.certificates[-1].beta_star:.5f}.",
        ]
    )


def _row(case: str, published: float, ours: Array) -> str:
    low, high = np.quantile(ours, [0.05, 0.95], method="inverted_cdf")
    percentile = 100 * (ours < published).mean()
    return f"| {case} | {published:.4f} | {ours.mean():.4f} | {low:.4f} to {high:.4f} | {percentile:.1f} |"
