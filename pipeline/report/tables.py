"""The tables of the summary and the report, as text. Each note says what its figures are taken over."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from afdr_core import MeasuredLimit
from afdr_core.support.checks import Key, dotted
from afdr_core.support.reprs import bands_in_words
from pipeline.analysis.findings import Findings, PlantFindings
from pipeline.report.amplification_words import in_db
from pipeline.report.words import arm_labels, shows_lti
from pipeline.study.matrices import system_in
from pipeline.support.display import count, figure, limit, percent


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


_MOST_MEASURED = 20
_LONGEST = 1000  # characters
OWN_BETAS = "at β ="  # heads a row that gives each δ's own β


def overview(findings: Findings, learner: str) -> Table:
    """Return a row per arm and a column per δ."""

    def entry(cell: Any) -> str:
        return f"{'✓' if cell.certified else ''}{figure(cell.mean_std_after)} {percent(cell.p_diverged):>5}"

    deltas, labels = list(findings.beta_stars), arm_labels(findings)
    columns = [[entry(cell) for cell in findings.arms(delta, learner).itertuples()] for delta in deltas]
    rows = [list(row) for row in zip(labels, *columns, strict=True)]
    for rank in reversed(range(1, len(rows) - 1)) if labels[1].startswith("β no.") else ():
        rows.insert(rank, [OWN_BETAS, *(f"{findings.arms(delta, learner).beta.iloc[rank]:.6g}" for delta in deltas)])
    stars = ["β*", *(limit(findings.beta_stars[delta]) for delta in deltas)]
    return Table(f"Learner {learner}", ["δ", *(f"{delta:g}" for delta in deltas)], [stars, *rows])


def overview_note(findings: Findings) -> str:
    linear = ", but only while the actuator does not saturate" if findings.has_actuator else ""
    return (
        "Each cell has two observed figures: the output's standard deviation after the switch-on (the mean over the "
        f"runs that did not diverge), and the share of runs that diverged. ✓ means proved stable{linear}. "
        "The baseline does not adapt."
    )


def stability(findings: Findings) -> Table:
    """Return the certified β* beside the observed edge of divergence."""
    table = findings.stability_map.sort_values("delta", kind="stable")

    def edge(row: Any) -> str:
        if not row.plants:
            return "-"
        if math.isnan(row.first_diverged_beta):
            return f"above {row.last_clean_beta:.4g}"
        below = "at most" if math.isnan(row.last_clean_beta) else f"{row.last_clean_beta:.4g} to"
        return f"{below} {row.first_diverged_beta:.4g}"

    rows = list(table.itertuples())
    columns = {
        "δ": [f"{row.delta:g}" for row in rows],
        "learner": [row.learner for row in rows] if len(findings.learners) > 1 else [],
        "β*": [limit(row.beta_star) for row in rows],
        "β* LTI": [limit(row.beta_star_lti) for row in rows] if shows_lti(findings) else [],
        "β at risk": [limit(row.beta_at_risk) for row in rows] if table.beta_at_risk.notna().any() else [],
        "observed edge": [edge(row) for row in rows],
        "diverged unfiltered": [f"{row.unfiltered_diverged:,} of {row.plants:,}" for row in rows],
        "inner unstable": [f"{row.inner_unstable:,}" for row in rows] if table.inner_unstable.any() else [],
    }
    shown = {name: column for name, column in columns.items() if column}
    return Table(
        "Stability map: what is proved, beside the observed divergence",
        list(shown),
        [list(row) for row in zip(*shown.values(), strict=True)],
    )


def by_plant(findings: Findings, plants: PlantFindings, most: int) -> Table:
    """Return the plants in the featured design: all of them, or those with the lowest limits and the worst one."""
    cell, table = findings.featured, plants.table
    title = f"By plant, at δ = {cell.delta:g} and β = {cell.beta:.6g} with {cell.learner}"
    if len(table) > most:
        table = table[table.plant.isin([*table.nsmallest(most - 1, "beta_star").plant, plants.worst])]
        table, title = table.sort_values("beta_star"), f"{title}: {len(table)} of {len(plants.table):,}"
    rows = []
    for plant in table.itertuples():
        notes = ["lowest β*" if findings.whole_box else "sets β*"] * (plant.plant == plants.limiting)
        notes += ["performs worst"] * (plant.plant == plants.worst)
        diverged = f"{plant.diverged:,} of {plant.runs:,}"
        rows.append([plant.plant, limit(plant.beta_star), figure(plant.mean_std_after), diverged, ", ".join(notes)])
    return Table(title, ["plant", "its β*", "mean std_after", "diverged", ""], rows)


def measured(limits: list[MeasuredLimit]) -> Table:
    """Return the limit for each measured response, or for those with the lowest."""
    shown, title = limits, "Checked on measured responses"
    if len(limits) > _MOST_MEASURED:
        shown = sorted(limits, key=lambda each: each.beta_limit)[:_MOST_MEASURED]
        title += f": the lowest {len(shown)} of {len(limits):,}"

    rows = [
        [
            each.name,
            limit(each.beta_limit, 6),
            f"{each.worst_hz:.5g}",
            each.inner_loop,
            bands_in_words(each.unchecked_hz),
        ]
        for each in shown
    ]
    return Table(title, ["unit", "limit on β", "set at (Hz)", "inner loop", "unchecked (Hz)"], rows)


def details(findings: Findings, delta: float, learner: str) -> list[Table]:
    """Return every statistic of one δ and learner, in four narrow tables."""
    cells, where = list(findings.arms(delta, learner).itertuples()), f"δ = {delta:g}, {learner}"

    def interval(cell: Any, name: str, show: Any) -> str:
        value, low, high = (getattr(cell, name + end) for end in ("", "_low", "_high"))
        return show(value) if math.isnan(low) else f"{show(value)} [{show(low)}, {show(high)}]"

    def table(title: str, columns: dict[str, Any]) -> Table:
        arms = [f"{cell.beta:.6g}" if cell.arm == "filtered" else cell.arm for cell in cells]
        rows = [[arm, *(show(cell) for show in columns.values())] for arm, cell in zip(arms, cells, strict=True)]
        return Table(f"{where}: {title}", ["β", *columns], rows)

    safety = {
        "certified": lambda c: "yes" if c.certified else "no",
        "diverged": lambda c: f"{c.diverged:,}",
        "probability": lambda c: interval(c, "p_diverged", percent),
        "saturation": lambda c: percent(c.mean_saturation),
        "std_u": lambda c: figure(c.mean_std_u),
        "peak_u": lambda c: figure(c.max_peak_u),
        "over bound": lambda c: f"{c.bound_violations:,}" if c.certified else "-",
    }
    spread = {
        "mean": lambda c: interval(c, "mean_std_after", figure),
        "min": lambda c: figure(c.min_std_after),
        "5%": lambda c: figure(c.q05_std_after),
        "median": lambda c: figure(c.median_std_after),
        "95%": lambda c: figure(c.q95_std_after),
        "max": lambda c: figure(c.max_std_after),
        "settled": lambda c: figure(c.mean_std_settled),
        "bound": lambda c: figure(c.tolerance_bound),
    }
    if findings.has_actuator:
        safety["at a limit"] = lambda c: percent(c.mean_actuator_saturation)
    if findings.cells.mean_std_performance.notna().any():
        spread["mean of z"] = lambda c: figure(c.mean_std_performance)
    gains = {
        "over baseline": lambda c: interval(c, "improvement_over_baseline", "{:.1%}".format).replace("nan%", "-"),
        "pairs": lambda c: f"{c.pairs_over_baseline:,}",
        "over unfiltered": lambda c: interval(c, "improvement_over_unfiltered", "{:.1%}".format).replace("nan%", "-"),
        "pairs ": lambda c: f"{c.pairs_over_unfiltered:,}",
        "worse": lambda c: percent(c.worse_than_baseline),
    }
    amplification = {"observed": lambda c: in_db(c.max_running_amplification_db).replace("no bound", "inf")}
    if findings.cells.amplification_bound_db.notna().any():
        amplification["proved"] = lambda c: in_db(c.amplification_bound_db) if c.arm == "filtered" else "-"
    return [
        table("safety", safety),
        table("running amplification", amplification),
        table("std_after", spread),
        table("paired improvement", gains),
    ]


def details_note(findings: Findings) -> str:
    """Explain the tables of `details`."""
    risk, confidence, runs = findings.risk, findings.confidence, findings.extent.samples_done
    scope = (
        "The mean, the settled mean and std_u are over the runs that did not diverge. An improvement is over the pairs "
        f"in which neither run diverged. All else is over all {runs:,} runs of a cell, where a diverged run counts as "
        "inf and as worse than its baseline."
    )
    if not findings.independent_samples:
        return f"{scope} These plants are no random sample, so there are no intervals and no tolerance bound."
    unit = "on one drawn plant" if findings.plants else "in one round of the scenarios"
    shared = f" Runs {unit} count as one." if findings.independent_samples < runs else ""
    return (
        f"Intervals are two-sided at {100 * confidence:g}%; the probability's is exact (Clopper-Pearson).{shared} "
        f"{scope} The tolerance bound is above {100 - 100 * risk:g}% of all plants, at that confidence. "
        f"It needs {findings.samples_needed:,} samples, and as many without a failure show a risk "
        f"below {100 * risk:g}%."
    )


def worst_runs(findings: Findings) -> Table:
    """Return the worst few runs of each kind, with the commands that replay them."""
    worst = findings.worst_runs.sort_values(["diverged_at", "std_after"], ascending=[True, False])
    filtered = worst[worst.arm == "filtered"]
    groups = (
        filtered[filtered.certified].head(4),
        filtered[~filtered.certified].head(3),
        worst[worst.arm == "unfiltered"].head(3),
    )
    rows = [
        [
            f"{run.delta:g}",
            f"{run.beta:.6g}" if run.arm == "filtered" else run.arm,
            run.learner,
            "yes" if run.certified else "no",
            figure(run.std_after) if run.std_after < float("inf") else f"diverged at {run.diverged_at:.4g} s",
            f"afdr replay . {run.run_id} --out replay-{run.run_id}",
        ]
        for group in groups
        for run in group.itertuples()
    ]
    return Table("", ["δ", "β", "learner", "certified", "std_after", "replay"], rows)


def settings(findings: Findings) -> Table:
    """Return the study's settings. A long one, such as a measured spectrum, is cut short."""
    rows = [[key, text[:_LONGEST] + " …" * (len(text) > _LONGEST)] for key, text in _settings(findings.study, ())]
    return Table("", ["setting", "value"], rows)


def _settings(value: Any, key: Key) -> Iterator[tuple[str, str]]:
    """Flatten the study's document. Matrices stay in the manifest."""
    if isinstance(value, dict) and (system := system_in(value)) is not None:
        sizes = {"output": system.outputs, "input": system.inputs, "state": system.states}
        yield dotted(key), ", ".join(count(number, noun) for noun, number in sizes.items())
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _settings(item, (*key, name))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for index, item in enumerate(value):
            yield dotted((*key, index)), ", ".join(": ".join(each) for each in _settings(item, ()))
    elif value not in ([], ""):
        yield dotted(key), value if isinstance(value, str) else json.dumps(value)
