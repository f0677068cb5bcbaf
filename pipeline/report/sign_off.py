"""What an engineer signs: the verdict, the scenarios, the inner loop's margins and what drives each result."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pipeline.analysis.findings import Findings
from pipeline.analysis.margins import Margins
from pipeline.analysis.verdict import Verdict
from pipeline.report.amplification_words import in_db
from pipeline.report.tables import Table
from pipeline.study.requirements import Requirement, is_relative, limit_of
from pipeline.support.display import count, decibels_between, figure, limit, percent, round_down

_MOST_SCENARIOS, _MOST_DRIVERS = 12, 3
BASES = (
    "Proved holds whatever the learner does. Checked holds at the points that were tried. Observed held in these runs."
)


def headline(verdict: Verdict) -> str:
    design = f"{verdict.learner} at β = {verdict.beta:.6g}, with δ = {verdict.delta:g}"
    if not verdict.passed:
        return f"FAIL: {design}, fails {count(int((~verdict.table.passed).sum()), 'line')} of {len(verdict.table)}."
    is_limited = bool((verdict.table.kind == "share").any())
    certified = "is certified" + " apart from the actuator's limit, which it reaches" * is_limited
    if not (verdict.table.kind == "requirement").any():
        return f"{design}, {certified}. The study states no requirements."
    return f"PASS: {design}, {certified}, and met every requirement in every run."


def asked(requirement: Requirement, is_logged_in_closed_loop: bool) -> str:
    """Say what is required, as in `y RMS ≤ 0.05, 0 to 1 Hz`."""
    name = "CHANGE of u from the log," if is_logged_in_closed_loop and requirement.signal == "u" else requirement.signal
    words = [f"{name} {'RMS' if requirement.peak is None else 'peak'} ≤ {limit_of(requirement):g}"]
    words[0] += " dB over baseline" * is_relative(requirement)
    words += [] if requirement.band_hz is None else ["{:g} to {:g} Hz".format(*requirement.band_hz)]
    return ", ".join(words + ["from switch-on"] * (requirement.during == "all"))


def value_in_words(requirement: Requirement, value: float) -> str:
    return "diverged" if value == math.inf else f"{value:+.2f} dB" if is_relative(requirement) else figure(value, 4)


def margin_in_words(db: float) -> str:
    return (
        "-" if math.isnan(db) else "∞" if db == math.inf else "-∞" if db == -math.inf else f"{round_down(db, 3):+g} dB"
    )


def verdict_table(verdict: Verdict, findings: Findings) -> Table:
    requirements = {each.name: each for each in findings.manifest.requirements}
    shares = findings.compliance[findings.compliance.cell == findings.featured.name].set_index("name")

    def limit_and_worst(line: Any) -> list[str]:
        if line.kind == "requirement":
            return [
                asked(requirements[line.name], findings.is_logged_in_closed_loop),
                value_in_words(requirements[line.name], line.worst),
            ]
        if line.kind == "beta":
            return ["any β" if line.limit == math.inf else f"β < {limit(line.limit)}", f"{line.worst:.6g}"]
        if line.kind == "amplification":
            seen = f"{in_db(line.worst)} seen" if math.isfinite(line.worst) else "unbounded"
            return [
                "no bound" if line.limit == math.inf else f"running RMS ≤ {in_db(line.limit)} over baseline",
                "-" if math.isnan(line.worst) else seen,
            ]
        if line.kind == "share":
            return ["any", percent(line.worst)]
        return ["none", f"{line.worst:,.0f}"]

    def share(line: Any) -> str:
        if line.kind != "requirement":
            return ""
        own = shares.loc[line.name]
        interval = "" if math.isnan(own.passed_low) else f" ({percent(own.passed_low)} to {percent(own.passed_high)})"
        return percent(own.passed) + interval

    def where(line: Any) -> str:
        plant = line.plant if findings.plants or line.kind == "beta" else None
        places = [plant, line.scenario if "scenarios" in findings.study else None]
        places.append(None if pd.isna(line.run_id) else f"run {line.run_id}")
        return ", ".join(each for each in places if isinstance(each, str))

    rows = [
        [
            "pass" if line.passed else "FAIL",
            line.name,
            line.basis,
            *limit_and_worst(line),
            margin_in_words(line.margin_db),
            where(line),
            share(line),
        ]
        for line in verdict.table.itertuples()
    ]
    header = ["", "what", "basis", "limit", "worst", "margin", "where", "runs that pass"]
    shown = len(header) - (not requirements)
    return Table("Verdict", header[:shown], [row[:shown] for row in rows])


def scenario_table(scenarios: pd.DataFrame) -> Table:
    """Return the scenarios in the featured design: all of them, or those in which it does worst."""
    table = scenarios.assign(ratio=scenarios.mean_std_after / scenarios.baseline_mean_std_after)
    title = "Each scenario, in the best design"
    if len(table) > _MOST_SCENARIOS:
        table = table.sort_values(["diverged", "failed", "ratio"], ascending=False).head(_MOST_SCENARIOS)
        title += f": the worst {len(table)} of {len(scenarios):,}"
    rows = [
        [
            each.scenario,
            figure(each.baseline_mean_std_after),
            figure(each.mean_std_after),
            figure(decibels_between(1, each.ratio)),
            f"{each.diverged:,}",
            f"{each.failed:,} of {each.runs:,}",
        ]
        for each in table.itertuples()
    ]
    return Table(
        title, ["scenario", "baseline", "mean std_after", "rejection (dB)", "diverged", "missed a limit"], rows
    )


def margin_table(margins: Sequence[Margins]) -> Table:
    def shown(value: float, unit: str) -> str:
        return "-" if math.isnan(value) else "∞" if value == math.inf else f"{value:.3g}{unit}"

    rows = [
        [
            each.plant + " (UNSTABLE)" * (not each.is_stable),
            f"{shown(each.peak_sensitivity_db, ' dB')} at {each.peak_hz:.4g} Hz",
            shown(each.gain_margin_db, " dB"),
            shown(each.phase_margin_deg, "°"),
            shown(each.crossover_hz, " Hz"),
        ]
        for each in margins
    ]
    return Table("", ["plant", "peak sensitivity", "gain margin", "phase margin", "crossover"], rows)


def driver_table(correlations: pd.DataFrame) -> Table:
    rows = []
    for result, own in correlations.iterrows():
        strongest = own.dropna().sort_values(key=abs, ascending=False).head(_MOST_DRIVERS)
        rows.append([str(result), "; ".join(f"{name} ({value:+.2f})" for name, value in strongest.items()) or "none"])
    return Table("", ["result", "parameters, strongest first"], rows)
