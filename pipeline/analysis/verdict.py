"""The answer to the sign-off question, for the best certified design of a study."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from afdr_core.model.nyquist import UNDECIDED
from pipeline.analysis.findings import Findings
from pipeline.support.display import decibels_between

PROVED, CHECKED, OBSERVED = "proved", "checked", "observed"


class _Line(NamedTuple):
    name: str
    kind: str
    basis: str
    passed: bool
    limit: float = math.nan
    worst: float = math.nan
    margin_db: float = math.nan
    plant: str | None = None
    scenario: str | None = None
    run_id: int | None = None


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether a design is certified, and has met every requirement in every run. `Results.check` makes it.

    Attributes
    ----------
    passed : bool
        Whether every line of the `table` has passed.
    delta, beta : float
        The design's δ and β.
    learner : str
        Its learner's name.
    table : pandas.DataFrame
        A line for each requirement and each bound, with its `name`, `kind`, `basis` (proved, checked or observed),
        `passed`, `limit`, `worst` value, `margin_db`, and the `plant`, `scenario` and `run_id` of the worst.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from pipeline import Requirement, load_study, run
    >>> needs = [Requirement("silence", rms=1e-6)]
    >>> study = replace(load_study(), name="strict", beta=[2.8], delta=[3e-4], samples=4, requirements=needs)
    >>> verdict = run(study, progress=False).check()
    >>> verdict.passed, list(verdict.table.query("not passed").name)
    (False, ['silence'])
    """

    passed: bool
    delta: float
    beta: float
    learner: str
    table: pd.DataFrame = field(repr=False)


def verdict_of(findings: Findings) -> Verdict:
    cell = findings.featured
    table = pd.DataFrame([*_requirements(findings), *_proofs(findings), *_runs(findings)]).astype({"run_id": "Int64"})
    return Verdict(bool(table.passed.all()), float(cell.delta), float(cell.beta), str(cell.learner), table)


def _requirements(findings: Findings) -> Iterator[_Line]:
    for row in findings.compliance[findings.compliance.cell == findings.featured.name].itertuples():
        where = row.worst_plant, row.worst_scenario, row.worst_run_id
        yield _Line(row.name, "requirement", OBSERVED, row.passed == 1, row.limit, row.worst, row.margin_db, *where)


def _proofs(findings: Findings) -> Iterator[_Line]:
    cell = findings.featured

    def below(limit: float, name: str, basis: str, plant: str | None) -> _Line:
        margin = decibels_between(limit, cell.beta)
        return _Line(name, "beta", basis, bool(cell.beta < limit), limit, cell.beta, margin, plant)

    scope = " while the actuator does not saturate" * findings.has_actuator
    limiting = None if findings.plants is None else "the whole box" if findings.whole_box else findings.plants.limiting
    yield below(findings.beta_stars[cell.delta], f"stable{scope}", PROVED, limiting)._replace(
        passed=bool(cell.certified)
    )
    if not findings.compliance.empty and (delta := max(findings.beta_stars)) > cell.delta:
        beta = findings.cells.query("delta == @delta and arm == 'filtered'").beta.min()
        limit = findings.beta_stars[delta]  # the featured δ is the largest with a certified design, so this fails
        yield _Line(
            f"stable at the largest δ, {delta:g}", "beta", PROVED, False, limit, beta, decibels_between(limit, beta)
        )
    if findings.measured:
        unit = min(findings.measured, key=lambda each: each.beta_limit)
        is_assumed = any(each.inner_loop == UNDECIDED for each in findings.measured)
        name = "stable on the measured units" + ", if K stabilises them, which the data cannot tell" * is_assumed
        yield below(unit.beta_limit, name, CHECKED, unit.name)
    found = findings.manifest.certificates[findings.manifest.grid().deltas.index(cell.delta)].get("worst_found")
    if found and not findings.whole_box:
        limit = math.inf if found["beta_star"] is None else found["beta_star"]
        yield below(limit, "stable on the worst plant found", CHECKED, "worst found")
    if not math.isnan(bound := cell.amplification_bound_db):
        # The runs hold the rounding too, and the bound does not.
        seen = math.nan if findings.is_quantised else cell.max_running_amplification_db
        name = f"amplification{scope}" + ", apart from rounding" * findings.is_quantised
        yield _Line(name, "amplification", PROVED, math.isfinite(bound) and not seen > bound, bound, seen, bound - seen)


def _runs(findings: Findings) -> Iterator[_Line]:
    """Yield the observed lines: the counts of runs that must be 0, and any share of steps at the actuator's limit."""
    cell, extent = findings.featured, findings.extent
    run_id = int(findings.worst_runs.run_id[cell.name])
    diverged = _Line("runs that diverged", "count", OBSERVED, not cell.diverged, 0, cell.diverged)
    plant, scenario = findings.envelope.names_for(run_id // extent.cells)
    yield diverged._replace(plant=plant, scenario=scenario, run_id=run_id) if cell.diverged else diverged
    name = f"runs above the proved {findings.guarantee.norm} bound"
    yield _Line(name, "count", OBSERVED, not findings.bound_violations, 0, findings.bound_violations)
    if cell.mean_actuator_saturation > 0:
        name = "steps at the actuator's limit, where no bound is proved"
        yield _Line(name, "share", OBSERVED, True, worst=cell.mean_actuator_saturation)
    elif findings.has_actuator and (unbounded := findings.unbounded_runs[cell.name]):
        name = "runs at the actuator's limit before the switch-on, where no bound is proved"
        yield _Line(name, "share", OBSERVED, True, worst=unbounded / cell.runs)
    faults = {
        "runs at a smaller δ that missed a requirement": int(findings.failed_at_smaller_delta[cell.name]),
        "samples not yet run": extent.samples - extent.samples_done,
        "pairs of a plant and a scenario not run": findings.pairs_missed,
    }
    yield from (_Line(name, "count", OBSERVED, False, 0, count) for name, count in faults.items() if count)
