"""What `afdr certify` prints."""

import warnings
from typing import Any

import numpy as np

from afdr_core import Certificate
from afdr_core.certification.filtered_x import Bands
from afdr_core.support.reprs import bands_in_words
from pipeline.analysis.certification import certification
from pipeline.cli.printing import print_json, print_table, print_text
from pipeline.plan.plan import Plan
from pipeline.report import tables
from pipeline.report.amplification_words import NOT_QUIET, in_db
from pipeline.report.box_words import EVERY_PLANT, about_the_box, box_warning
from pipeline.report.measured_words import MEASURED_NOTE, ROUNDING_ON_UNITS, assumptions, excluded_by_uncertainty
from pipeline.report.tables import Table
from pipeline.report.wiring import wiring_in_words
from pipeline.report.words import LINEAR_NOTE, uncertainty_in_words, under_jitter
from pipeline.storage.document import uncertainty_document
from pipeline.support.display import bound, count, limit, listing, spaced

_MOST_PLANTS = 20


def print_certificates(plan: Plan, as_json: bool) -> None:
    """Print β* for each δ, the largest δ for each β, and the norms that they rest on."""
    found = certification(plan)
    for certificate, betas in zip(found["certificates"], plan.grid.betas, strict=True):
        if doubt := box_warning(certificate, betas):
            warnings.warn(doubt, stacklevel=1)
    if doubt := excluded_by_uncertainty(plan.certificates[0].measured, plan.grid.betas.flat):
        warnings.warn(doubt, stacklevel=1)
    if as_json:
        print_json(found)
        return
    guarantee, lti = plan.setup.safety_filter.guarantee, "beta_star_lti" in found["certificates"][0]
    has_bound = plan.setup.safety_filter.gamma is not None
    its_bound = "its amplification bound" if has_bound else f"its {guarantee.norm} gain"
    kind = uncertainty_in_words(uncertainty_document(plan), guarantee)
    print_text(f"{plan.stated.name}: the nominal loop is stable. Limits are rounded down.")

    def limits(entry: dict[str, Any], name: str) -> list[str]:
        return [limit(np.inf if entry[key] is None else entry[key], 7) for key in [name, f"{name}_lti"][: 1 + lti]]

    def largest(entry: dict[str, Any]) -> list[str]:
        best = max((each for each in entry["betas"] if each["certified"]), key=lambda each: each["beta"], default=None)
        if best is None:
            return ["none", "-"]
        own_bound = in_db(best["amplification_bound_db"]) if has_bound else bound(best[guarantee.gain_key], 6)
        return [f"{best['beta']:.6g}", own_bound]

    rows = [[f"{each['delta']:g}", *limits(each, "beta_star"), *largest(each)] for each in found["certificates"]]
    header = ["δ", *["β*", "β* LTI"][: 1 + lti], "largest certified β listed", its_bound]
    on_plants = "" if plan.loops.plants is None else f" on {count(len(plan.loops), 'true plant')},"
    on_plants = on_plants if plan.loops.whole_box is None else f" on {EVERY_PLANT},"
    print_table(Table(f"Stable{on_plants} for every {kind} with ‖Δ‖ ≤ δ, at any β below β*", header, rows))
    if plan.loops.plants is not None:
        _print_plants(plan.certificates, found.get("covering_delta"))
    for sentence in filter(None, dict.fromkeys(map(about_the_box, spaced(found["certificates"], 6)))):
        print_text(sentence)
    rows = [[f"{each['beta']:.6g}", *limits(each, "largest_delta")] for each in found["tolerances"]]
    if rows:
        print_table(Table("Certified at any δ below", ["β", *["δ", "δ LTI"][: 1 + lti]], rows))
    if measured := plan.certificates[0].measured:
        print_table(tables.measured(measured))
        print_text(" ".join([*assumptions(measured), MEASURED_NOTE]))
        for sentence in found["advice"]:
            print_text(sentence)
    if bands := plan.certificates[0].filtered_x_fails_hz:
        _print_convergence(bands)
    if guarantee.norms_title:
        _print_norms(guarantee.norms_title, found["norms"], plan)
    print()
    print_text(guarantee.gain_note + lti * " The LTI limits hold for a time-invariant Δ only.")
    if not has_bound:
        print_text(NOT_QUIET)
    if plan.loops.jitter:
        print_text(under_jitter(plan.stated.jitter))
    if plan.is_quantised:
        _print_addition(
            found["certificates"], "quantisation_bound", f"rounding adds to the bound on the {guarantee.norm}"
        )
        if measured:
            print_text(ROUNDING_ON_UNITS)
    if any(own["certified"] and own["orders_bound"] for each in found["certificates"] for own in each["betas"]):
        _print_addition(
            found["certificates"], "orders_bound", f"the learner's orders add to the bound on the {guarantee.norm}"
        )
    if plan.can_saturate:
        print_text(LINEAR_NOTE)
    if plan.sampler.family.is_time_varying and guarantee.time_varying_note:
        print_text(guarantee.time_varying_note)
    elif any(each["beta_star"] == 0 for each in found["certificates"]):
        print_text("Where β* is 0, the loop has no proof even without adaptation. It need not be unstable.")


def _print_addition(certificates: list[dict[str, Any]], key: str, what: str) -> None:
    rows = [
        [f"{each['delta']:g}", f"{own['beta']:.6g}", bound(own[key], 4)]
        for each in certificates
        for own in sorted((own for own in each["betas"] if own["certified"]), key=lambda own: own["beta"])[-1:]
    ]
    print_table(Table(f"What {what}", ["δ", "β", "at most"], rows))


def _print_convergence(bands: dict[str, Bands]) -> None:
    names = sorted(bands, key=lambda name: not bands[name])[:_MOST_PLANTS]
    title = "The phase condition for filtered-x convergence (a diagnosis, not a proof)"
    title += f": {len(names)} of {len(bands):,}" * (len(names) < len(bands))
    print_table(
        Table(title, ["plant", "fails at (Hz)"], [[name, bands_in_words(bands[name]) or "none"] for name in names])
    )


def _print_norms(title: str, norms: dict[str, Any], plan: Plan) -> None:
    is_unweighted = plan.loop.q_is_like_d and "input_weight" not in uncertainty_document(plan)
    names = wiring_in_words(plan.loop).path_names if is_unweighted else {}
    rows = [
        [
            path.replace("_", " ") + (f" ({names[path]})" if path in names else ""),
            limit(norm["lower"], 12),
            bound(norm["upper"], 12),
        ]
        for path, norm in norms.items()
    ]
    print_table(Table(title, ["path", "at least", "at most"], rows))


def _print_plants(certificates: list[Certificate], covering_delta: float | None) -> None:
    shown, first = spaced(certificates, 6), min(certificates, key=lambda each: each.delta).plants
    lowest = sorted(first, key=first.__getitem__)
    names = list(first) if len(first) <= _MOST_PLANTS else lowest[:_MOST_PLANTS]
    title = "β* by plant" + ("" if len(names) == len(first) else f": the lowest {len(names)} of {len(first):,}")
    rows = [[name, *(limit(each.plants[name], 7) for each in shown)] for name in names]
    print_table(Table(title, ["plant", *(f"δ = {each.delta:g}" for each in shown)], rows))
    print()
    if failed := [name for name in lowest if first[name] == 0]:
        print_text(f"The inner loop is not shown to be stable on {listing(failed)}, so no β is certified.")
    elif first[lowest[0]] < np.inf and not certificates[0].whole_box:
        print_text(f"The plant that sets the limit is {lowest[0]}.")
    if covering_delta is None:
        return
    if covering_delta < np.inf:
        print_text(f"In place of these plants, an additive Δ would need δ = {bound(covering_delta, 4)} to cover them.")
    else:
        print_text("No δ could replace this list: the plants' integrators or unstable parts differ from the model's.")
