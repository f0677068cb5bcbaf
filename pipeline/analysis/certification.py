"""All that is proved about a study, as the plain data that `afdr certify --json` prints."""

from functools import partial
from typing import Any

import numpy as np

from afdr_core import Certificate
from afdr_core.certification.model_error import covering_delta
from afdr_core.certification.proofs import model_norms
from afdr_core.controller.learners.rule import rule_of
from afdr_core.model.channels import control_path
from pipeline.analysis.next_measurement import what_to_measure
from pipeline.plan.plan import Plan
from pipeline.storage.document import certificate_document, filter_document


def certification(plan: Plan) -> dict[str, Any]:
    """Return β* for each δ, the largest δ for each β, and the norms that they rest on."""
    rows = zip(plan.certificates, plan.grid.betas.tolist(), strict=True)
    orders = max(len(rule_of(each).basis.orders) for each in plan.learners.values())
    return {
        "name": plan.stated.name,
        "filter": filter_document(plan),
        "certificates": [_certificate(certificate, betas, orders) for certificate, betas in rows],
        "tolerances": [_tolerance(plan, beta) for beta in np.unique(plan.grid.betas).tolist() if not plan.loops.jitter],
        "norms": _norms(plan),
        **_covering(plan),
        **({"measured": [vars(each) for each in measured]} if (measured := plan.certificates[0].measured) else {}),
        **({"advice": what_to_measure(plan)} if measured else {}),
    }


def _covering(plan: Plan) -> dict[str, Any]:
    """Return the radius of the smallest additive ball around the model that holds every true plant."""
    if (plants := plan.loops.plants) is None or plan.loop.structure != "feedback":  # no Δ is on the way to a reference
        return {}
    loop = plan.loops.feedback
    model, *paths = (control_path(loop.channels, each) for each in (loop.plant, *plants.systems))
    return {"covering_delta": covering_delta(model, paths)}


def _certificate(certificate: Certificate, betas: list[float], orders: int) -> dict[str, Any]:
    verdicts = [
        {
            "beta": beta,
            "certified": certificate.certifies(beta),
            "peak_gain": certificate.peak_gain(beta),
            "rms_gain": certificate.rms_gain(beta),
            "amplification_bound_db": certificate.amplification_bound_db(beta),
            "quantisation_bound": certificate.quantisation_bound(beta),
            "orders_bound": certificate.orders_bound(beta, orders),
        }
        for beta in betas
    ]
    return certificate_document(certificate) | {"betas": verdicts}


def _tolerance(plan: Plan, beta: float) -> dict[str, Any]:
    largest_delta = partial(
        plan.setup.safety_filter.largest_delta, plan.loops, beta, plan.sampler.family.is_time_varying
    )
    tolerance = {"beta": beta, "largest_delta": largest_delta(lti=False)}
    if plan.certificates[0].beta_star_lti is not None:
        tolerance["largest_delta_lti"] = largest_delta(lti=True)
    return tolerance


def _norms(plan: Plan) -> dict[str, Any]:
    norms, blocks = model_norms(plan.loop), {}
    for target, name in zip("usy", "uwy" if plan.loop.structure == "feedback" else "usy", strict=True):
        lower, upper = norms.lower[target].max(axis=0), norms.upper[target].max(axis=0)
        for column, source in enumerate("qrd"):
            blocks[f"{source}_to_{name}"] = {"lower": lower[column], "upper": upper[column]}
    return blocks
