"""What `afdr tune` and `afdr worst-case` print."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from afdr_core import Learner, System
from afdr_core.controller.learners.rule import built_in_rule, rule_of
from afdr_core.model.true_plants import NOMINAL
from pipeline.analysis.next_measurement import what_to_measure
from pipeline.cli.printing import print_json, print_table, print_text
from pipeline.design.objective import Objective
from pipeline.design.recommendation import Recommendation
from pipeline.design.search import ENOUGH_DB
from pipeline.design.worst_case import WorstCase
from pipeline.plan.plan import Plan
from pipeline.report import performance_words as words
from pipeline.report.amplification_words import NOT_QUIET, ROUNDING_NOTE, in_db
from pipeline.report.sign_off import margin_in_words
from pipeline.report.tables import Table
from pipeline.report.words import LINEAR_NOTE
from pipeline.storage.document import learner_document
from pipeline.study.matrices import matrices
from pipeline.support.atomic import write_atomically
from pipeline.support.display import count, decibels_between, figure, limit, listing, percent
from pipeline.support.progress import note

_LOWER_BOUND = "This is a lower bound on the true worst case: a search cannot show that nothing worse exists."


def print_recommendations(
    found: Sequence[Recommendation],
    plan: Plan,
    margin: float,
    objective: Objective,
    written: Path | None,
    as_json: bool,
) -> None:
    """Print the tuned designs, with their figures on the fresh samples."""
    quantile = objective.quantile or 0.95
    if as_json:
        entries = [_as_json(each) for each in found]
        asked = {"margin": margin, "objective": objective.name, "quantile": quantile, "settled": objective.settled}
        print_json({"recommendations": entries, **asked, "study_file": written and str(written)})
        return
    designs = [each for each in found if each.beta is not None]
    for name in dict.fromkeys(each.name for each in designs):
        for table in _tables([each for each in designs if each.name == name], quantile):
            print_table(table)
    print()
    for words_on in (_worst_plants_and_caveats, _rejection):
        for sentence in (sentence for each in found for sentence in words_on(each)):
            print_text(sentence)
    for each in found:
        if each.unmet:
            print_text(_in_the_way(each), "bold red")
    for sentence in (*_amplification(designs, plan), *_scope_of(plan)):
        print_text(sentence)
    if len({each.name for each in found}) > 1:
        for best in objective.winners(found):
            print_text(f"Best at δ = {best.delta:g}: {best.name}, with β = {best.beta:g}.")
    if written is not None:
        for sentence in _legend(objective.winners(found)[0], plan, quantile):
            print_text(sentence)
        print(f"Tuned study: {written}")


def _tables(designs: Sequence[Recommendation], quantile: float) -> Iterator[Table]:
    """Yield those of one learner."""
    name = designs[0].name
    yield _settings(f"{name}: the designs", designs)
    if confirmed := [each for each in designs if each.samples]:
        title = f"{name}: std_after on {count(confirmed[0].samples, 'fresh sample')}"
        header = ["δ", "mean", "±", f"{100 * quantile:g}%", "settled", "long run", "floor", "baseline"]
        yield Table(title, header, [_figures(each) for each in confirmed])
    for each in confirmed:
        if each.requirements:
            yield _requirements(each)
        if each.lengths:
            yield _lengths(each)
        if each.allowances:
            yield _allowances(each)


def _label(design: Recommendation) -> str:
    return f"δ = {design.delta:g}, {design.name}"


def _worst_plants_and_caveats(design: Recommendation) -> Iterator[str]:
    if design.worst_plant is not None:
        yield (
            f"{_label(design)}: {design.worst_plant} performs worst, with {figure(design.worst_plant_std_after, 4)}; "
            f"in the long run the worst plant has {figure(design.long_worst_plant_std_after, 4)}."
        )
    if design.worst_found_std_after < design.worst_plant_std_after:
        yield f"The plant of the box with the lowest β* has {figure(design.worst_found_std_after, 4)}."
    if caveat := _caveat(design):
        yield f"{_label(design)}: {caveat}"


def _rejection(design: Recommendation) -> Iterator[str]:
    if not design.samples:
        if design.advice:
            yield f"{_label(design)}: {design.advice}"
        return
    attenuation = words.attenuation(design.baseline_mean_std_after, design.mean_std_after)
    in_the_end = words.against_the_floor(design.long_mean_std_settled, design, "In the long run it settles at")
    yield f"{_label(design)}: {attenuation} than the baseline. {in_the_end}"
    if of_z := words.what_matters(design.mean_std_performance, design.baseline_mean_std_performance, design):
        yield of_z
    if design.orders:
        yield words.advice_on_orders(design.orders)
    if design.actuator_saturation:
        yield f"The actuator is at a limit in {percent(design.actuator_saturation)} of the steps."


def _amplification(designs: Sequence[Recommendation], plan: Plan) -> Iterator[str]:
    if designs and (chosen := designs[0].filter) is not None:
        yield f"The filter is {{kind: {chosen.kind}, gamma: {chosen.gamma:g}, memory: {chosen.memory:g}}}."
    for each in designs:
        claims = []
        if each.amplification_bound_db is not None:
            claims.append(f"it is proved to be at most {in_db(each.amplification_bound_db)}")
        if each.samples:
            claims.append(f"the most that was observed is {in_db(each.running_amplification_db)}")
        if claims:
            yield f"{_label(each)}: for the running RMS over the baseline's, {', and '.join(claims)}."
    if designs and designs[0].amplification_bound_db is None:
        yield NOT_QUIET
    elif designs and plan.is_quantised:
        yield ROUNDING_NOTE


def _scope_of(plan: Plan) -> Iterator[str]:
    """Yield what a reader must know about the reach of this study's proofs, and what would extend it."""
    if plan.can_saturate:
        yield LINEAR_NOTE
    if plan.measured:
        yield (
            "On the measured units, stability is checked, not proved. "
            "Any bound on the amplification is checked there only for the RMS from time 0."
        )
    yield from what_to_measure(plan)


def _legend(design: Recommendation, plan: Plan, quantile: float) -> Iterator[str]:
    if not design.samples:
        return
    yield (
        f"Each β is certified. The column ± has the mean's 95% interval, if the plants are a random sample. "
        f"The next column has the value that {100 * quantile:g}% of the runs are below. "
        f"The long run is the mean of {count(design.long_samples, 'sample')} over {design.long_duration:g} s."
    )
    if any(each.recording is not None and not each.repeat for each in plan.sampler.disturbances):
        yield (
            f"All runs have the first {plan.stated.duration:g} s of the recording. The long run continues its steady "
            "tones, and repeats the rest. To see how the design does on more of it, run it with a longer `duration`."
        )


def _requirements(design: Recommendation) -> Table:
    rows = [
        [each.name, figure(each.worst, 4), margin_in_words(each.margin_db), "pass" if each.passed else "FAIL"]
        for each in design.requirements
    ]
    return Table(f"{design.name} at δ = {design.delta:g}: the requirements", ["", "worst run", "margin", ""], rows)


def _in_the_way(design: Recommendation) -> str:
    first, *others = design.unmet
    also = f", and so does {listing(others)}" * bool(others)
    return (
        f"{_label(design)}: no design was found that meets every requirement. {first!r} stands in the way{also}. "
        "Relax it, try --max-taps, or reduce the model's error."
    )


def _as_json(design: Recommendation) -> dict[str, Any]:
    return vars(design) | {
        "learner": learner_document(design.learner),
        "lengths": [each._asdict() | {"learner": learner_document(each.learner)} for each in design.lengths],
        "step_costs": [each and each._asdict() for each in design.step_costs],
        "allowances": [each._asdict() | {"learner": learner_document(each.learner)} for each in design.allowances],
        "filter": design.filter and {name: getattr(design.filter, name) for name in ("kind", "gamma", "memory")},
        "requirements": [each._asdict() for each in design.requirements],
        "orders": [each._asdict() for each in design.orders],
        "unmet": design.unmet,
        "degrades": design.degrades,
        "attenuation_db": design.attenuation_db,
        "note": _caveat(design),
    }


def _tuned_settings(learners: Sequence[Learner]) -> list[str]:
    rate = built_in_rule(learners[0]).rate.name  # a study file has built-in learners only
    forgets = any(getattr(each, "forgetting", 1) < 1 for each in learners)
    return ["taps", "warp", "effort", rate, *["forgetting"] * forgets]


def _settings(title: str, designs: Sequence[Recommendation]) -> Table:
    names = _tuned_settings([each.learner for each in designs])
    rows = [
        [f"{each.delta:g}", limit(each.beta_star), f"{each.beta:g}", *(f"{getattr(each.learner, n):g}" for n in names)]
        for each in designs
    ]
    return Table(title, ["δ", "β*", "β", *names], rows)


def _figures(design: Recommendation) -> list[str]:
    half_width = (design.mean_interval[1] - design.mean_interval[0]) / 2
    others = ("quantile_std_after", "mean_std_settled", "long_mean_std_after", "floor_std", "baseline_mean_std_after")
    first = [f"{design.delta:g}", figure(design.mean_std_after, 4), figure(half_width, 2)]
    return [*first, *(figure(getattr(design, name), 4) for name in others)]


def _lengths(design: Recommendation) -> Table:
    rows = [
        [
            f"{each.learner.taps}",
            f"{rule_of(each.learner).basis.line.warp:g}",
            figure(each.mean_std_after, 4),
            figure(each.mean_std_settled, 4),
            "-" if each.multiply_adds is None else f"{each.multiply_adds:,}",
            *(["-", "-"] if cost is None else [f"{cost.instructions:,}", f"{cost.stack_bytes:,}"]),
            (f"the shortest within {ENOUGH_DB:g} dB" + ", requirements counted" * bool(design.requirements))
            * (each.learner.taps == design.learner.taps),
        ]
        for each, cost in zip(design.lengths, design.step_costs, strict=True)
    ]
    title = f"{design.name} at δ = {design.delta:g}: what each length buys, on the samples of the search"
    title += ". A step's instructions and bytes of stack are a Cortex-M4's, in single precision"
    return Table(title, ["taps", "warp", "mean", "settled", "multiply-adds", "instructions", "stack", ""], rows)


def _allowances(design: Recommendation) -> Table:
    baseline = design.baseline_mean_std_performance if design.performance_ratios else design.baseline_mean_std_after
    rows = [
        [
            f"{each.amplification_bound_db:g} dB",
            f"{each.gamma:g}",
            f"{each.beta:g}",
            f"{rule_of(each.learner).effort:g}",
            figure(each.mean_std_settled, 4),
            f"{decibels_between(baseline, each.mean_std_settled):.1f} dB",
        ]
        for each in design.allowances
    ]
    title = f"{design.name} at δ = {design.delta:g}: what each allowance buys, on the search's own runs"
    return Table(title, ["bound", "γ", "β", "effort", "settled", "rejection"], rows)


def _caveat(design: Recommendation) -> str | None:
    if design.beta is None and design.beta_star:
        return "no β is safe, because the controller does not stabilise a measured unit; `afdr certify` says which."
    if design.beta is None and design.advice:
        return "no β is certified with this filter."
    if design.beta is None:
        return "no β is certified, because the loop has no proof even without adaptation; `afdr certify` says more."
    if design.diverged and design.actuator_saturation:
        return f"{design.diverged:,} runs passed the divergence threshold, with the actuator's limit."
    if design.diverged:
        return f"{design.diverged:,} runs passed the divergence threshold, although they are certified to be bounded."
    if design.decays:
        return (
            "every setting that was tried does worse in the long run, and this one does best there. Go by its long-run "
            "figure."
        )
    if design.mean_std_after >= design.baseline_mean_std_after and not design.performance_ratios:
        return "no certified design that was tried beats the baseline."
    return None


def print_worst_case(
    found: WorstCase, beta: float, delta: float, smallest_delta: bool, has_actuator: bool, as_json: bool
) -> None:
    """Print the worst Δ that was found."""
    caveat = _LOWER_BOUND + smallest_delta * found.diverged * " So a smaller Δ may also diverge."
    if has_actuator and found.certified:
        caveat = f"The proof is for the linear loop, while these runs had the actuator's limits. {caveat}"
    if as_json:
        asked: dict[str, Any] = {"beta": beta, "delta": delta, "diverged": found.diverged}
        print_json(asked | vars(found) | {"system": matrices(found.system), "note": caveat})
        return
    design = f"for {found.learner} " + ("without the filter" if beta == float("inf") else f"at β = {beta:g}")
    design += "" if found.plant == NOMINAL else f", on the plant {found.plant}"
    print_text(f"The worst Δ found in {found.runs:,} runs, {design}, has norm {found.delta_norm:.6g} (δ = {delta:g}).")
    if found.diverged:
        print_text(f"With it the loop diverges at {found.diverged_at:g} s.")
    else:
        print_text(f"With it std_after is {found.std_after:.6g} and the peak is {found.peak:.6g}. No run diverged.")
    print_text(f"All runs had the noise of sample 0, on which the plant without Δ gives {found.nominal_std_after:.6g}.")
    print_text(f"The design is {'certified' if found.certified else 'not certified'} at this δ. {caveat}")
    print("\nTo study it, leave out sweep.delta. Under `uncertainty:`, keep `form` and any weights, and add only:")
    print("  family: fixed")
    print(f"  system: {json.dumps({'discrete': matrices(found.system)})}")


def save_system(system: System, path: Path) -> None:
    """Write a system as a file that a study can name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, json.dumps(matrices(system)))
    note(f"Wrote {path}. In a study: system: {{discrete: {{file: {json.dumps(str(path))}}}}}")
