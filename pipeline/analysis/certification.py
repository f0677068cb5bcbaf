"""All that is proved about a study, as the plain data that `afdr certify --json` prints."""

from typing import Any

import numpy as np

from afdr_core import Certificate, largest_delta
from afdr_core.proof.loop_norms import loop_norms
from pipeline.plan.plan import Plan
from pipeline.storage.document import certificate_document


def certification(plan: Plan) -> dict[str, Any]:
    """Return β* for each δ, the largest δ for each β, and the norms that they rest on."""
    rows = zip(plan.certificates, plan.grid.betas.tolist(), strict=True)
    return {
        "name": plan.stated.name,
        "certificates": [_certificate(certificate, betas) for certificate, betas in rows],
        "tolerances": [_tolerance(plan, beta) for beta in np.unique(plan.grid.betas).tolist()],
        "norms": _norms(plan),
    }


def _certificate(certificate: Certificate, betas: list[float]) -> dict[str, Any]:
    verdicts = [
        {"beta": beta, "certified": certificate.certifies(beta), "peak_gain": certificate.peak_gain(beta)}
        for beta in betas
    ]
    return certificate_document(certificate) | {"betas": verdicts}


def _tolerance(plan: Plan, beta: float) -> dict[str, Any]:
    tolerance = {"beta": beta, "largest_delta": largest_delta(plan.loop, beta)}
    if plan.certificates[0].beta_star_lti is not None:
        tolerance["largest_delta_lti"] = largest_delta(plan.loop, beta, lti=True)
    return tolerance


def _norms(plan: Plan) -> dict[str, Any]:
    norms, blocks = loop_norms(plan.loop), {}
    for target in "uwy":
        lower, upper = norms.lower[target].max(axis=0), norms.upper[target].max(axis=0)
        for column, source in enumerate("qrd"):
            blocks[f"{source}_to_{target}"] = {"lower": lower[column], "upper": upper[column]}
    return blocks
