"""What `afdr certify` prints."""

from typing import Any

import numpy as np

from afdr_core import largest_delta
from afdr_core.proof.certificate import loop_norms
from pipeline.analysis.findings import uncertainty_in_words
from pipeline.api.study import Study
from pipeline.cli.printing import print_json, print_table, print_text
from pipeline.report.tables import Table
from pipeline.storage.document import certificate_document, to_document
from pipeline.support.display import limit

_PAPER_NAMES = {
    "q_to_u": "KS",
    "r_to_u": "KS",
    "d_to_u": "KS",
    "q_to_w": "S",
    "d_to_w": "S",
    "q_to_y": "S",
    "d_to_y": "S",
    "r_to_y": "T",
}


def print_certificates(study: Study, as_json: bool) -> None:
    """Print β* for each δ, the largest δ for each β, and the norms that they rest on."""
    found = _document(study)
    if as_json:
        print_json(found)
        return
    wiring, lti = study.loop._wiring, "beta_star_lti" in found["certificates"][0]
    as_in_paper = wiring and (wiring.form, wiring.injection, wiring.weight, wiring.input_weight) == (
        "additive",
        "reference",
        None,
        None,
    )
    print_text(f"{study.name}: the nominal loop is stable. Limits are rounded down.")
    kind = uncertainty_in_words(to_document(study)["uncertainty"])

    def limits(entry: dict[str, Any], name: str) -> list[str]:
        return [limit(np.inf if entry[key] is None else entry[key], 7) for key in [name, f"{name}_lti"][: 1 + lti]]

    def largest(entry: dict[str, Any]) -> list[str]:
        best = max((each for each in entry["betas"] if each["certified"]), key=lambda each: each["beta"], default=None)
        return ["none", "-"] if best is None else [f"{best['beta']:.6g}", f"{best['peak_gain']:.6g}"]

    rows = [[f"{each['delta']:g}", *limits(each, "beta_star"), *largest(each)] for each in found["certificates"]]
    header = ["δ", *["β*", "β* LTI"][: 1 + lti], "largest certified β listed", "its peak gain"]
    print_table(Table(f"Stable for every {kind} with ‖Δ‖ ≤ δ, at any β below β*", header, rows))
    rows = [[f"{each['beta']:.6g}", *limits(each, "largest_delta")] for each in found["tolerances"]]
    print_table(Table("Certified at any δ below", ["β", *["δ", "δ LTI"][: 1 + lti]], rows))
    rows = [
        [
            path.replace("_", " ") + (f" ({_PAPER_NAMES[path]})" if as_in_paper and path in _PAPER_NAMES else ""),
            f"{norm['lower']:.12g}",
            f"{norm['upper']:.12g}",
        ]
        for path, norm in found["norms"].items()
    ]
    print_table(Table("Induced ℓ∞ norms of M", ["path", "at least", "at most"], rows))
    print()
    print_text("The peak gain bounds ‖y‖∞/‖d‖∞." + lti * " The LTI limits hold for a time-invariant Δ only.")
    if any(each["beta_star"] == 0 for each in found["certificates"]):
        print_text("Where β* is 0, the inner loop itself fails the test. That does not show that it is unstable.")


def _document(study: Study) -> dict[str, Any]:
    plan, norms = study._plan, loop_norms(study.loop)
    lti = plan.certificates[0].beta_star_lti is not None

    def tolerance(beta: float) -> dict[str, Any]:
        extra = {"largest_delta_lti": largest_delta(study.loop, beta, lti=True)} if lti else {}
        return {"beta": beta, "largest_delta": largest_delta(study.loop, beta), **extra}

    return {
        "name": study.name,
        "certificates": [
            certificate_document(each)
            | {"betas": [{"beta": b, "certified": each.certifies(b), "peak_gain": each.peak_gain(b)} for b in betas]}
            for each, betas in zip(plan.certificates, plan.grid.betas.tolist(), strict=True)
        ],
        "tolerances": [tolerance(beta) for beta in np.unique(plan.grid.betas).tolist()],
        "norms": {
            f"{source}_to_{target}": {
                "lower": norms.lower[target][:, i].max(),
                "upper": norms.upper[target][:, i].max(),
            }
            for target in "uwy"
            for i, source in enumerate("qrd")
        },
    }
