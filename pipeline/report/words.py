"""What a study shows, in a few sentences. What is proved and what was observed are kept apart."""

import itertools
import math
from typing import Any

import numpy as np

from afdr_core.certification import filtered_x
from afdr_core.controller.filters.safety_filter import Guarantee
from pipeline.analysis.coverage import Coverage
from pipeline.analysis.findings import Extent, Findings, Performance, PlantFindings
from pipeline.report.amplification_words import NOT_QUIET, ROUNDING_NOTE, in_db, proved_amplification
from pipeline.report.box_words import EVERY_PLANT, about_the_box, box_warning
from pipeline.report.measured_words import TAKEN_AS_EXACT, assumptions
from pipeline.report.performance_words import against_the_floor, attenuation, what_matters
from pipeline.support.display import count, figure, limit, listing, percent, spaced

LINEAR_NOTE = "All of this is proved for the linear loop. What the actuator's limits do, `afdr run` observes."
ESTIMATE = (
    "The model was fitted to measurements, so it is an estimate. What is proved is about the model, and holds for "
    "the rig only as far as the model and its stated error describe it."
)


def unit_of(findings: Findings) -> str:
    return findings.study["output_unit"] or "output units"


def extent_in_words(extent: Extent) -> str:
    runs, samples = count(extent.samples_done * extent.cells, "run"), count(extent.samples_done, "sample")
    return f"{runs} ({samples} × {extent.cells:,} cells){'' if extent.complete else ', PARTIAL'}"


def arm_labels(findings: Findings) -> list[str]:
    """Name the rows of `Findings.arms`. Where β differs from one δ to the next, name its share of β*, or its rank."""
    betas = np.array([findings.arms(delta, findings.learners[0]).beta for delta in findings.beta_stars])[:, 1:-1]
    stars = np.array(list(findings.beta_stars.values()))
    finite = (stars > 0) & (stars < np.inf)
    shares = (betas[finite] / stars[finite, None]).round(9)
    if (betas == betas[0]).all():
        labels = [f"β = {beta:.6g}" for beta in betas[0]]
    elif len(shares) and (shares == shares[0]).all():
        labels = [f"{share:.4g} β*" for share in shares[0]]
    else:
        labels = [f"β no. {rank + 1}" for rank in range(betas.shape[1])]
    return ["baseline", *labels, "unfiltered"]


def alarms(manifest: Any, extent: Extent, bound_violations: int, guarantee: Guarantee) -> list[str]:
    """Return what must be read before anything else."""
    found = []
    if not extent.complete:
        found.append(
            f"This study is PARTIAL: {extent.samples_done:,} of {extent.samples:,} samples are finished, "
            "and the figures cover only those. Run the study again to complete it."
        )
    if bound_violations:
        found.append(
            f"{bound_violations:,} CERTIFIED RUNS EXCEED THEIR {guarantee.norm.upper()} BOUND. The theory rules that "
            "out, so there is a fault in afdr or in these files. Do not sign anything off on these results."
        )
    if any("assumed_error" not in each for each in (manifest.measured or {}).get("limits", [])):
        found.append(TAKEN_AS_EXACT)
    doubts = (box_warning(*pair) for pair in zip(manifest.certificates, manifest.grid().betas, strict=True))
    diverging = filtered_x.in_words(manifest.certificates[0].get("filtered_x_fails_hz", {}))
    return [*found, *itertools.islice(filter(None, doubts), 1), *filter(None, [diverging])]


def conclusion(findings: Findings, performance: Performance | None) -> list[str]:
    """Return the best design and how good it is, what is proved, and what was observed."""
    best, baseline = findings.featured, findings.baseline_cell
    sentences = [
        _amplification_bound(findings),
        _verdict(findings),
        "" if performance is None else against_the_floor(best.mean_std_settled, performance),
        what_matters(best.mean_std_performance, baseline.mean_std_performance, performance),
        _meaning_of_d(findings),
        _proved(findings),
        under_jitter(findings.study["jitter"]) if "jitter" in findings.study else "",
        _worst_found(findings),
        ESTIMATE if findings.study.get("fitted") else "",
        _at_risk(findings),
        _measured(findings),
        _observed(findings),
        _observed_amplification(findings),
        _with_the_limit(findings),
    ]
    return [sentence for sentence in sentences if sentence]


def under_jitter(seconds: float) -> str:
    return (
        f"The proof holds with each reading and each command up to {seconds:g} s early or late, in any pattern. "
        "That is to first order, and for a plant that has no mode above the Nyquist frequency and whose output "
        "cannot rise within one sample."
    )


def _amplification_bound(findings: Findings) -> str:
    best = findings.featured
    if not math.isfinite(best.amplification_bound_db):
        return ""
    plants = "any plant within the tolerances" if findings.whole_box else "any true plant"
    plants = "the model" if findings.plants is None else plants
    claim = proved_amplification(best.amplification_bound_db, findings.study["filter"]["memory"], plants, best.delta)
    checked = " On the measured responses, the bound for the RMS from time 0 is checked." * bool(findings.measured)
    if findings.is_quantised:
        claim += f" {ROUNDING_NOTE}"
    return f"Proved{' for the linear loop' * findings.has_actuator}, with β = {best.beta:.6g}: {claim}{checked}"


def _observed_amplification(findings: Findings) -> str:
    best, words = findings.featured, []
    if not math.isnan(seen := best.max_running_amplification_db):
        words.append(
            f"At β = {best.beta:.6g}, the running RMS was seen to rise at most {in_db(seen)} above the baseline's."
        )
    is_linear = not (findings.has_actuator or findings.is_quantised)
    if is_linear and best.largest_amplification_bound_db > best.amplification_bound_db:
        words.append(
            "Some sampled Δ ring for too long to be covered by that bound, so their runs have a higher one, or none. "
            "If such errors are realistic, lengthen `memory`."
        )
    return " ".join(words + [NOT_QUIET] * math.isnan(best.amplification_bound_db))


def _worst_found(findings: Findings) -> str:
    return about_the_box(
        next(each for each in findings.manifest.certificates if each["delta"] == findings.featured.delta)
    )


def _meaning_of_d(findings: Findings) -> str:
    study = findings.study
    if findings.is_logged_in_closed_loop:
        return (
            "The disturbance is taken as the error that was logged with the controller running. So it is the baseline "
            "on every plant, and u, with any limit on it, is the change from that run."
        )
    is_at_sensors = "disturbances" not in study.get("channels", {})
    if (
        findings.has_controller
        and is_at_sensors
        and any(each.keys() & {"file", "spectrum"} for each in findings.disturbances)
    ):
        return "The disturbance is taken as measured with the loop open, so the baseline is what the controller leaves."
    return ""


def _with_the_limit(findings: Findings) -> str:
    if not findings.has_actuator:
        return ""
    best, baseline = (percent(cell.mean_actuator_saturation) for cell in (findings.featured, findings.baseline_cell))
    lead = "With that best design" if findings.featured.survived else f"At β = {findings.featured.beta:.6g}"
    return (
        f"{lead} the actuator is at a limit in {best} of the steps, against {baseline} without "
        "adaptation. No proof covers a run in which it saturates, so such a run has no bound."
    )


def shows_lti(findings: Findings) -> bool:
    return bool(findings.stability_map.beta_star_lti.notna().any() and any(findings.beta_stars))


def three_limits(findings: Findings) -> list[str]:
    """Say what each figure of the stability map means."""
    covered = f"every {findings.guarantee.covered} within δ" + (
        f" on {_each_plant(findings)}" if findings.plants else ""
    )
    lti = " β* LTI holds for a time-invariant Δ only." if shows_lti(findings) else ""
    at_risk = (
        f"β at risk is proved plant by plant: with {100 * findings.confidence:g}% confidence, at most "
        f"{100 * findings.risk:g}% of the plants that the study draws from lack a proof below it."
    )
    if not findings.independent_samples:
        at_risk = "There is no β at risk, the limit for all but a few plants, since these plants are no random sample."
    elif findings.weight_fits_the_draws:
        at_risk = (
            "There is no β at risk, the limit for all but a few plants, since the filter's weight was fitted to these "
            "very plants. For one, put the weight from `afdr certify --json` into the study, and draw with a new seed."
        )
    else:
        at_risk += f" It needs {findings.samples_needed:,} independent plants."
    unstable = " Plants that are unstable even without adaptation are counted apart, as inner unstable."
    unstable *= bool(findings.stability_map.inner_unstable.any())
    return [
        f"β* is proved for the worst case: below it the loop is stable for {covered}, whatever the learner does.{lti}",
        at_risk,
        "The observed edge is the β at which runs began to diverge, with this learner and disturbance. It proves "
        f"nothing.{unstable}",
    ]


def _at_risk(findings: Findings) -> str:
    table = findings.stability_map
    found = table[(table.delta == findings.featured.delta) & table.beta_at_risk.between(0, float("inf"), "neither")]
    if found.empty:
        return ""
    return (
        f"Proved for most plants: at δ = {findings.featured.delta:g}, {100 - 100 * findings.risk:g}% of them are "
        f"stable if β is below {limit(found.beta_at_risk.iloc[0])}, with {100 * findings.confidence:g}% confidence."
    )


def hard_tones(coverage: Coverage) -> str:
    """Name the tones at which the model's error exceeds its gain."""
    if coverage.hard_tones is None:
        return ""
    if not len(coverage.hard_tones):
        return "At every tone, the error is below |T̂|." if len(coverage.tones) else ""
    listed = ", ".join(f"{hz:.4g}" for hz in coverage.hard_tones[:12]) + " …" * (len(coverage.hard_tones) > 12)
    return (
        f"At {listed} Hz the error exceeds |T̂|, so on some plant a command there may do the opposite of what the "
        "model expects. Such a tone is hard to reject; a better model near it would help most."
    )


def _measured(findings: Findings) -> str:
    if not findings.measured:
        return ""
    lowest, best = min(findings.measured, key=lambda each: each.beta_limit), findings.featured
    words = (
        f"Checked on {count(len(findings.measured), 'measured response')}: the lowest limit on β is "
        f"{limit(lowest.beta_limit)}, set by {lowest.name} at {lowest.worst_hz:.4g} Hz."
    )
    words += f" The best design, with β = {best.beta:.6g}, is NOT within it." * bool(best.beta >= lowest.beta_limit)
    return " ".join([words, *assumptions(findings.measured)])


def _each_plant(findings: Findings) -> str:
    return EVERY_PLANT if findings.whole_box else "each true plant"


def _limiting_plants(plants: PlantFindings) -> str:
    first = plants.limits.iloc[:, 0]
    if len(failed := first.index[first == 0]):
        return f" The inner loop is not shown to be stable on {listing(failed, 5)}."
    return (
        f" The plant that sets the limit is {plants.limiting}." if plants.table.beta_star.min() < float("inf") else ""
    )


def _proved(findings: Findings) -> str:
    filtered, stars = findings.cells[findings.cells.arm == "filtered"], findings.beta_stars
    scope = " for the linear loop" * findings.has_actuator
    words = f"Proved{scope}: {filtered.certified.sum()} of {count(len(filtered), 'filtered cell')} certified."
    finite = [f"{limit(star)} at δ = {delta:g}" for delta, star in stars.items() if 0 < star < float("inf")]
    kind = uncertainty_in_words(findings.study["uncertainty"], findings.guarantee)
    if finite and findings.plants is not None and list(stars) == [0]:
        plants = f"all {count(len(findings.plants.table), 'true plant')}"
        words += f" The loop is stable on {EVERY_PLANT if findings.whole_box else plants}"
        words += f" if β is below {limit(stars[0])}."
    elif finite:
        on_plants = "" if findings.plants is None else f", on {_each_plant(findings)},"
        words += f" The loop is stable for every {kind} within δ{on_plants}"
        words += f" if β is below {', '.join(spaced(finite, 4))}"
        words += " (the table has the other δ)." if len(finite) > 4 else "."
    elif any(stars.values()):
        words += " The nominal loop is stable for any finite β."
    if findings.is_time_varying and findings.guarantee.time_varying_note:
        words += f" {findings.guarantee.time_varying_note}"
    elif failed := [delta for delta, star in stars.items() if not star]:
        words += f" From δ = {failed[0]:g} the loop has no proof even without adaptation, so no β is certified."
    return words if findings.plants is None or findings.whole_box else words + _limiting_plants(findings.plants)


def _observed(findings: Findings) -> str:
    certified, is_limited = findings.cells.query("certified and arm == 'filtered'"), findings.has_actuator
    words = "Observed with the actuator's limit:" if is_limited else "Observed:"
    if len(certified):
        words += (
            f" of {count(certified.runs.sum(), 'certified filtered run')}, {certified.diverged.sum():,} diverged "
            f"and {certified.bound_violations.sum():,} exceeded their {findings.guarantee.norm} bound."
        )
    if certified.diverged.any() and not is_limited:
        words += " (Such a run is bounded, but its bound is above the divergence threshold.)"
    edges = findings.stability_map.set_index(["learner", "delta"]).sort_index().loc[findings.featured.learner]
    shares = []
    for delta in sorted({findings.featured.delta, edges.index.max()}):
        edge = edges.loc[delta, ["unfiltered_diverged", "plants", "inner_unstable"]].astype(int)
        apart = f", apart from {edge.inner_unstable:,} whose inner loop is unstable" if edge.inner_unstable else ""
        total = count(edge.plants, "run" if findings.plants else "plant")
        shares.append(f"{edge.unfiltered_diverged:,} of {total} at δ = {delta:g}{apart}")
    return f"{words} Without the filter, {findings.featured.learner} diverged on {', and on '.join(shares)}."


def _verdict(findings: Findings) -> str:
    best = findings.featured
    if not best.survived:
        return f"At δ = {best.delta:g}, every filtered run diverged."
    lead = "Best certified design" if best.certified else "Best design, which is NOT certified,"
    design = f"β = {best.beta:.6g}" + (f" with {best.learner}" if len(findings.learners) > 1 else "")
    unit = f" {findings.study['output_unit']}".rstrip()
    over = count(best.survived, "run") + (" that did not diverge" if best.diverged else "")
    worst = "" if findings.plants is None else f" The plant that performs worst is {findings.plants.worst}."
    return (
        f"{lead} at δ = {best.delta:g}: {design}. The output's standard deviation is "
        f"{figure(best.mean_std_after)}{unit} (mean of {over}), against {figure(findings.baseline)}{unit} without "
        f"adaptation: {attenuation(findings.baseline, best.mean_std_after)}. "
        f"{percent(best.worse_than_baseline)} of its runs are worse than that baseline.{worst}"
    )


def uncertainty_in_words(settings: dict[str, Any], guarantee: Guarantee) -> str:
    """Name the form of Δ in a study's document, since δ means nothing without it."""
    weighted = "weighted" if settings.keys() & {"weight", "input_weight"} else ""
    words = [weighted, settings.get("form", "").replace("_", "-"), "Δ"]
    return guarantee.covered.replace("Δ", " ".join(filter(None, words)))
