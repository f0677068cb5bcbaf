"""What `afdr run`, `afdr summary` and `afdr replay` print."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from afdr_core import InputError
from pipeline.analysis.analysis import Analysis
from pipeline.analysis.findings import Findings, Performance
from pipeline.analysis.intervals import samples_needed
from pipeline.analysis.verdict import Verdict, verdict_of
from pipeline.api.replay import STATISTICS, Replay
from pipeline.cli.printing import print_json, print_table, print_text, table_width, terminal_width
from pipeline.report import sign_off, tables, words
from pipeline.report.measured_words import MEASURED_NOTE
from pipeline.storage.parts import RUNS
from pipeline.support.display import decibels_between, quoted, spaced

_MOST_LEARNERS, _MOST_ROWS = 3, 14


def print_summary(analysis: Analysis, risk: float = 0.05, confidence: float = 0.95, details: bool = False) -> bool:
    """Print the summary. Return False if a certified run exceeded its bound."""
    extent, violations = analysis.read(), 0
    print_text(f"{extent.name}: {words.extent_in_words(extent)}", "bold")
    if extent.samples_done:
        findings = analysis.findings(risk, confidence)
        violations = findings.bound_violations
        _print_overview(findings, is_whole=details)
        for sentence in words.three_limits(findings):
            print_text(sentence, "dim")
        if findings.plants is not None:
            print_table(tables.by_plant(findings, findings.plants, most=12))
        if findings.measured:
            print_table(tables.measured(findings.measured))
            print_text(MEASURED_NOTE, "dim")
        if details:
            _print_details(findings)
        print()
        for sentence in words.conclusion(findings, _performance(analysis, findings)):
            print_text(sentence)
        if findings.scenarios is not None:
            print_table(sign_off.scenario_table(findings.scenarios))
        if not findings.compliance.empty:
            print_verdict(verdict_of(findings), findings)
    for alarm in words.alarms(analysis.folder.manifest, extent, violations, analysis.guarantee):
        print_text(alarm, "bold red")
    print(f"\nRuns:    {analysis.folder.store.place(RUNS)}")
    if extent.samples_done and not details:
        print(f"More:    afdr summary {quoted(analysis.folder.store.location)} --details")
    return not violations


def print_verdict(verdict: Verdict, findings: Findings, as_json: bool = False) -> None:
    if as_json:
        lines = verdict.table.astype(object).where(verdict.table.notna(), None).to_dict("records")
        print_json({name: value for name, value in vars(verdict).items() if name != "table"} | {"table": lines})
        return
    print()
    for status, name, basis, limit, worst, margin, where, *share in sign_off.verdict_table(verdict, findings).rows:
        details = [worst if limit in ("none", "any") else f"{limit}; worst {worst}"]
        details += [f"margin {margin}"] * (margin != "-") + [where] * bool(where)
        details += [f"{each} of runs pass" for each in share if each]
        print_text(f"{status}  {name} ({basis}): {'; '.join(details)}", "bold red" if status == "FAIL" else "")
    print_text(sign_off.headline(verdict), "bold")


def _performance(analysis: Analysis, findings: Findings) -> Performance | None:
    """Return the design's performance, or warn and return None.

    The statistics need only the rows, and are still shown.
    """
    try:
        return analysis.performance(findings)
    except InputError as error:
        warnings.warn(f"the design cannot be set against the noise floor: {error}", stacklevel=1)
        return None


def _print_overview(findings: Findings, is_whole: bool) -> None:
    """Unless it is to be whole, a large grid is thinned out so that it fits on a screen or two."""
    stability, learners = tables.stability(findings), findings.learners
    if len(learners) > _MOST_LEARNERS and not is_whole:
        learners = [findings.featured.learner]
    for learner in learners:
        whole = tables.overview(findings, learner)
        for table in _split_to_fit(whole) if is_whole else [_thinned_to_fit(whole)]:
            print_table(table)
    print_text(tables.overview_note(findings), "dim")
    if not is_whole and len(stability.rows) > _MOST_ROWS:
        title = f"{stability.title} ({_MOST_ROWS} of {len(stability.rows):,} rows)"
        stability = stability._replace(title=title, rows=spaced(stability.rows, _MOST_ROWS))
    print_table(stability)


def _thinned_to_fit(whole: tables.Table) -> tables.Table:
    """Keep evenly spread δ and β. The first row is β*, and a row that only names a β goes with the one after it."""
    arms = [i for i, row in enumerate(whole.rows) if i and row[0] != tables.OWN_BETAS]
    kept, deltas = spaced(arms, _MOST_ROWS), range(1, len(whole.header))
    rows = [row for i, row in enumerate(whole.rows) if not i or i + (row[0] == tables.OWN_BETAS) in kept]
    pieces = (_columns(whole._replace(rows=rows), spaced(deltas, most)) for most in range(12, 0, -1))
    piece = _first_that_fits(pieces)
    shown, cells = len(kept) * (len(piece.header) - 1), len(arms) * len(deltas)
    return piece._replace(title=f"{piece.title} ({shown} of {cells:,} cells)") if shown < cells else piece


def _split_to_fit(whole: tables.Table) -> Iterator[tables.Table]:
    """Split the overview by δ into tables that fit the terminal."""
    start = 1
    while start < len(whole.header):
        pieces = (_columns(whole, range(start, stop)) for stop in range(min(start + 12, len(whole.header)), start, -1))
        piece = _first_that_fits(pieces)
        start += len(piece.header) - 1
        yield piece


def _first_that_fits(pieces: Iterator[tables.Table]) -> tables.Table:
    """Return the first table that fits the terminal. One with a single δ is taken even if it is too wide."""
    return next(each for each in pieces if table_width(each) <= terminal_width() or len(each.header) == 2)


def _columns(table: tables.Table, kept: Sequence[int]) -> tables.Table:
    header, *rows = ([row[i] for i in (0, *kept)] for row in [table.header, *table.rows])
    return tables.Table(table.title, header, rows)


def _print_details(findings: Findings) -> None:
    for delta in findings.beta_stars:
        for learner in findings.learners:
            for table in tables.details(findings, delta, learner):
                print_table(table)
    print()
    print_text(tables.details_note(findings), "dim")


def print_summary_json(analysis: Analysis, risk: float, confidence: float) -> bool:
    """Print the summary as JSON. Return False if a certified run exceeded its bound."""
    extent = analysis.read()
    findings = analysis.findings(risk, confidence) if extent.samples_done else None
    cells = [] if findings is None else findings.cells.to_dict("records")
    violations = sum(cell["bound_violations"] for cell in cells)
    print_json(
        {
            "name": extent.name,
            "complete": extent.complete,
            "partial": not extent.complete,
            "samples": extent.samples,
            "samples_done": extent.samples_done,
            "runs": extent.samples_done * len(cells),
            "bound_violations": violations,
            "risk": risk,
            "confidence": confidence,
            "samples_needed": samples_needed(risk, confidence),
            "certificates": analysis.folder.manifest.certificates,
            "stability_map": [] if findings is None else findings.stability_map.to_dict("records"),
            "cells": cells,
            **({"measured": [vars(each) for each in analysis.measured]} if analysis.measured else {}),
            **({} if findings is None else _plants(findings)),
            "requirements": [] if findings is None else findings.compliance.drop(columns="cell").to_dict("records"),
            **(
                {"scenarios": findings.scenarios.to_dict("records")}
                if findings and findings.scenarios is not None
                else {}
            ),
            "best": None if findings is None else _best(findings, _performance(analysis, findings)),
        }
    )
    return not violations


def _best(findings: Findings, performance: Performance | None) -> dict[str, Any]:
    cell = findings.featured
    design = {"delta": cell.delta, "learner": cell.learner, "beta": cell.beta}
    attenuation = {"attenuation_db": decibels_between(findings.baseline, cell.mean_std_after)}
    return design | attenuation | ({} if performance is None else vars(performance))


def _plants(findings: Findings) -> dict[str, Any]:
    if findings.plants is None:
        return {}
    plants = findings.plants
    return {"limiting_plant": plants.limiting, "worst_plant": plants.worst, "plants": plants.table.to_dict("records")}


def print_replay(replay: Replay, folder: Path | str) -> None:
    """Print the stored statistics beside the replayed ones, and the spectral radii."""
    row = replay.row

    def shown(value: float | None) -> str:
        return "-" if value is None or math.isnan(value) else f"{value:.10g}"

    title = "Run {run_id}: sample {sample}, plant {plant}, δ = {delta:g}, {learner}, {arm}, β = {beta:g}".format(**row)
    rows = [[name, shown(row[name]), shown(getattr(replay.trace, name))] for name in STATISTICS]
    print_table(tables.Table(title, ["", "stored", "replayed"], rows))
    print()
    if not replay.matches:
        print_text("THE REPLAY DIFFERS from the stored row. Compare the package versions in the manifest.", "bold red")
    print(f"Largest pole with the final coefficients frozen and no filter: {replay.frozen_radius:.6f} (stable below 1)")
    print(f"Largest pole without adaptation: {replay.inner_radius:.6f}")
    print(f"Wrote the signals, the systems and a plot to {folder}")
