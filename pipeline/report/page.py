"""The report: one HTML page that needs no network, no script and no other file."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from pipeline.analysis.findings import Findings
from pipeline.analysis.illustrations import Illustrations
from pipeline.analysis.order_tracking import worth_of_orders
from pipeline.analysis.verdict import verdict_of
from pipeline.report import grid_figures, plant_figures, sign_off, signal_figures, tables, words
from pipeline.report.measured_words import MEASURED_NOTE
from pipeline.report.performance_words import advice_on_orders
from pipeline.report.wiring import wiring_in_words
from pipeline.support.display import spaced

_MOST_DETAILS = 40


def drawings(findings: Findings, shown: Illustrations) -> dict[str, Callable[..., Figure]]:
    """Return, for each figure that applies, the function that draws it."""
    runs, responses, wiring = shown.runs, shown.responses, wiring_in_words(shown.loop)
    draw: dict[str, Callable[..., Figure]] = {
        "maps": partial(grid_figures.maps, findings),
        "arms": partial(grid_figures.arms, findings, shown.performance),
        "std_against_beta": partial(grid_figures.std_against_beta, findings),
        "distributions": partial(grid_figures.distributions, findings, shown.distributions),
    }
    if runs is not None:
        draw["traces"] = partial(signal_figures.traces, findings, runs)
        draw["spectra"] = partial(signal_figures.spectra, findings, runs)
        draw["cumulative"] = partial(signal_figures.cumulative, findings, runs)
    if findings.plants is not None and responses is not None:
        draw["plants"] = partial(plant_figures.responses, findings.plants, responses, wiring)
        if findings.plants.parameters:
            draw["parameters"] = partial(plant_figures.parameters, findings, findings.plants)
    if shown.by_order is not None:
        draw["orders"] = partial(signal_figures.orders, findings, shown.by_order)
    if shown.coverage is not None:
        draw["weight"] = partial(signal_figures.weight, findings, shown.coverage, wiring)
    return draw


def page(findings: Findings, shown: Illustrations) -> str:
    """Return the page."""
    groups = [(delta, learner) for delta in findings.beta_stars for learner in findings.learners]
    idle = _with_nothing_to_compare(findings)
    text = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(text)
    return template.render(
        findings=findings,
        structure=shown.loop.structure,
        size=words.extent_in_words(findings.extent),
        alarms=words.alarms(findings.manifest, findings.extent, findings.bound_violations, findings.guarantee),
        verdict=(verdict := verdict_of(findings)),
        headline=sign_off.headline(verdict),
        verdict_table=sign_off.verdict_table(verdict, findings),
        bases=sign_off.BASES,
        scenarios=None if findings.scenarios is None else sign_off.scenario_table(findings.scenarios),
        margins=shown.margins and sign_off.margin_table(shown.margins),
        drivers=None if shown.drivers is None else sign_off.driver_table(shown.drivers),
        advice_on_orders=shown.by_order and advice_on_orders(worth_of_orders(shown.by_order)),
        longer=shown.runs and shown.runs.longer,
        conclusion=words.conclusion(findings, shown.performance),
        images={name: _data_url(draw()) for name, draw in drawings(findings, shown).items() if name not in idle},
        stability=tables.stability(findings),
        map_note=words.three_limits(findings),
        plants=findings.plants and tables.by_plant(findings, findings.plants, most=30),
        hard_tones=shown.coverage and words.hard_tones(shown.coverage),
        measured=findings.measured and tables.measured(findings.measured),
        measured_note=MEASURED_NOTE,
        worst=tables.worst_runs(findings),
        details={group: tables.details(findings, *group) for group in spaced(groups, _MOST_DETAILS)},
        groups=len(groups),
        details_note=tables.details_note(findings),
        settings=tables.settings(findings),
    )


def _with_nothing_to_compare(findings: Findings) -> set[str]:
    """Name the figures that the page leaves out. `arms` stands in for a map of one column."""
    idle = {"maps" if len(findings.beta_stars) == 1 else "arms"}
    if len(words.arm_labels(findings)) == 3:  # a single β
        idle.add("std_against_beta")
    if findings.extent.samples_done == 1:
        idle.add("distributions")
    return idle


def _data_url(drawn: Figure) -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is whole in the text
        drawn.set_dpi(120)
        FigureCanvasAgg(drawn).print_png(picture, pil_kwargs={"compress_level": 3})  # savefig would draw it twice
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
