"""The report: one HTML page that needs no network, no script and no other file."""

import base64
import io
import json
import warnings
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from matplotlib.figure import Figure

from afdr_core.support.checks import Key, dotted
from afdr_core.support.phases import phase
from pipeline.analysis.findings import Findings
from pipeline.report import grid_figures, signal_figures, tables
from pipeline.storage.document import CUSTOM
from pipeline.support.atomic import write_atomically
from pipeline.support.display import count, figure, spaced

if TYPE_CHECKING:
    from pipeline.api.results import Results

_MOST_DETAILS = 40


def figures(findings: Findings) -> dict[str, Figure]:
    """Draw all figures. Those of signals are left out if they need a user's learner that is not at hand."""
    drawn = {
        "maps": grid_figures.maps(findings),
        "std_against_beta": grid_figures.std_against_beta(findings),
        "distributions": grid_figures.distributions(findings),
    }
    results, name = findings.results, findings.featured.learner
    kinds = {learner["name"]: learner["kind"] for learner in results._manifest.study["learner"]}
    if kinds[name] != CUSTOM or name in results._own_learners:
        runs = signal_figures.showcase(findings)
        drawn |= {"traces": signal_figures.traces(runs), "spectra": signal_figures.spectra(runs)}
    return drawn


@phase("Writing the report")
def write_report(results: "Results", path: Path) -> None:
    """Write the page."""
    findings, manifest = Findings(results), results._manifest
    groups = [(delta, learner) for delta in findings.beta_stars for learner in findings.learners]
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(template)
    html = page.render(
        findings=findings,
        manifest=manifest,
        size=findings.size,
        images={name: _data_url(drawn) for name, drawn in figures(findings).items()},
        stability=tables.stability(findings),
        map_note=tables.MAP_NOTE,
        worst=_worst_runs(results),
        details={group: tables.details(findings, *group) for group in spaced(groups, _MOST_DETAILS)},
        groups=len(groups),
        details_note=tables.details_note(findings),
        settings=tables.Table("", ["setting", "value"], [list(row) for row in _settings(manifest.study, ())]),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, html)


def _data_url(drawn: Figure) -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is whole in the text
        drawn.savefig(picture, format="png", dpi=140)
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _worst_runs(results: "Results") -> tables.Table:
    worst = results.worst_runs().sort_values(["diverged_at", "std_after"], ascending=[True, False])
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
    return tables.Table("", ["δ", "β", "learner", "certified", "std_after", "replay"], rows)


def _settings(value: Any, key: Key) -> Iterator[tuple[str, str]]:
    """Flatten the study's document. Matrices stay in the manifest."""
    if isinstance(value, dict) and "discrete" in value:
        model = value["discrete"]
        yield (
            dotted(key),
            ", ".join(map(count, (len(model["D"]), len(model["D"][0]), len(model["A"])), ("output", "input", "state"))),
        )
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _settings(item, (*key, name))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for index, item in enumerate(value):
            yield dotted((*key, index)), ", ".join(f"{name}: {setting}" for name, setting in item.items())
    elif value not in ([], ""):
        yield dotted(key), value if isinstance(value, str) else json.dumps(value)
