"""What `afdr tune` and `afdr worst-case` print."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from afdr_core import System
from afdr_core.controller.learners.catalogue import effort_of, kind_of
from afdr_core.model.true_plants import NOMINAL
from pipeline.cli.printing import print_json, print_table, print_text
from pipeline.design.tuning import Objective, Recommendation
from pipeline.design.worst_plant import WorstCase
from pipeline.report.tables import Table
from pipeline.storage.document import learner_document
from pipeline.study.matrices import matrices
from pipeline.support.atomic import write_atomically
from pipeline.support.display import count, figure, limit
from pipeline.support.progress import note

_LOWER_BOUND = "This is a lower bound on the true worst case: a search cannot show that nothing worse exists."


def print_recommendations(
    found: Sequence[Recommendation], margin: float, objective: Objective, written: Path | None, as_json: bool
) -> None:
    """Print the tuned designs, with their figures on the fresh samples."""
    quantile = objective.quantile or 0.95
    if as_json:
        entries = [vars(each) | {"learner": learner_document(each.learner), "note": _caveat(each)} for each in found]
        asked = {"margin": margin, "objective": objective.name, "quantile": quantile}
        print_json({"recommendations": entries, **asked, "study_file": written and str(written)})
        return
    for name in dict.fromkeys(each.name for each in found if each.beta is not None):
        own = [each for each in found if each.name == name and each.beta is not None]
        kind = kind_of(own[0].learner)
        assert kind is not None  # a study file has built-in learners only
        setting = kind.tunable.name
        header = ["δ", "β*", "β", setting, "effort", "mean", "±", f"{100 * quantile:g}%", "long run", "baseline"]
        title = f"{name}: std_after on {count(own[0].samples, 'fresh sample')}"
        print_table(Table(title, header, [_row(each, setting) for each in own]))
    print()
    for each in found:
        if each.worst_plant is not None:
            worst = f"{each.worst_plant} performs worst, with {figure(each.worst_plant_std_after, 4)}"
            worst += f"; in the long run the worst plant has {figure(each.long_worst_plant_std_after, 4)}"
            print_text(f"δ = {each.delta:g}, {each.name}: {worst}.")
        if caveat := _caveat(each):
            print_text(f"δ = {each.delta:g}, {each.name}: {caveat}")
    if advised := next((each for each in found if each.advice), None):
        print_text(f"δ = {advised.delta:g}, {advised.name}: much rejection is lost. {advised.advice}")
    if len({each.name for each in found}) > 1:
        for best in objective.winners(found):
            print_text(f"Best at δ = {best.delta:g}: {best.name}, with β = {best.beta:g}.")
    if written is not None:
        one = objective.winners(found)[0]
        print_text(
            f"Each β is certified, at least {100 * margin:g}% below β*. ± is the mean's 95% interval, if the "
            f"plants are a random sample, and {100 * quantile:g}% of the runs are below the next figure. "
            f"The long run is the mean of {count(one.long_samples, 'sample')} over {one.long_duration:g} s."
        )
        print(f"Tuned study: {written}")


def _row(design: Recommendation, setting: str) -> list[str]:
    half_width = (design.mean_interval[1] - design.mean_interval[0]) / 2
    return [
        f"{design.delta:g}",
        limit(design.beta_star),
        f"{design.beta:g}",
        f"{getattr(design.learner, setting):g}",
        f"{effort_of(design.learner):g}",
        figure(design.mean_std_after, 4),
        figure(half_width, 2),
        figure(design.quantile_std_after, 4),
        figure(design.long_mean_std_after, 4),
        figure(design.baseline_mean_std_after, 4),
    ]


def _caveat(design: Recommendation) -> str | None:
    if design.beta is None:
        return "no β is certified, because the loop has no proof even without adaptation; `afdr certify` says more."
    if design.diverged:
        return f"{design.diverged:,} runs passed the divergence threshold, although they are certified to be bounded."
    if design.decays:
        return (
            "every setting that was tried does worse in the long run, and this one does best there. Go by its long-run "
            "figure. If the disturbance changes with time, try `forgetting`."
        )
    if design.mean_std_after >= design.baseline_mean_std_after:
        return "no certified design that was tried beats the baseline."
    return None


def print_worst_case(found: WorstCase, beta: float, delta: float, smallest_delta: bool, as_json: bool) -> None:
    """Print the worst Δ that was found."""
    caveat = _LOWER_BOUND + smallest_delta * found.diverged * " So a smaller Δ may also diverge."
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
