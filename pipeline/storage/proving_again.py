"""Check the certificates of a manifest that has no checksum, by proving them again from its study."""

import math
import warnings
from typing import Any

from afdr_core import InputError
from afdr_core.support.phases import phase
from pipeline.storage.comparing import PROOF_TOLERANCE
from pipeline.storage.document import certificate_document
from pipeline.storage.manifest import MANIFEST, RESTORE, Manifest
from pipeline.storage.stored_study import stored_plan
from pipeline.storage.stores.store import Store
from pipeline.support.display import limit


def prove_again(store: Store, manifest: Manifest) -> None:
    """Put today's certificate in the place of any that claims more, with a warning. The file is not changed.

    This cannot be a refusal, since the folder may be just as a release with a weaker proof wrote it.
    """
    try:
        with phase("Checking the stored certificates"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are given where the plan is used
            proved = list(map(certificate_document, stored_plan(store, manifest, {}, is_proved=True).certificates))
    except InputError as error:
        warnings.warn(f"the stored certificates cannot be checked, so do not rely on them: {error}", stacklevel=4)
        return
    wrong = [index for index, stored in enumerate(manifest.certificates) if _claims_more(stored, proved[index])]
    for index in wrong:
        manifest.certificates[index] = proved[index]
    if wrong:
        first = proved[wrong[0]]
        warnings.warn(
            f"{store.place(MANIFEST)} is damaged or edited, or is from a release with a weaker proof. Its certificate "
            f"at δ = {first['delta']:g} is not what can be proved (β* = {limit(_limits(first)['beta_star'])}), so the "
            f"proved limits are shown in its place; {RESTORE}",
            stacklevel=4,
        )


def _claims_more(stored: dict[str, Any], proved: dict[str, Any]) -> bool:
    names = [[plant["name"] for plant in each.get("plants", [])] for each in (stored, proved)]
    most = _limits(proved)
    is_above = any(value > most.get(key, 0) * (1 + PROOF_TOLERANCE) for key, value in _limits(stored).items())
    return is_above or names[0] != names[1]


def _limits(certificate: dict[str, Any]) -> dict[str | int, float]:
    """Return every limit, by its key or its plant's number."""
    found: dict[str | int, Any] = {
        key: certificate[key] for key in ("beta_star", "beta_star_lti") if key in certificate
    }
    found |= dict(enumerate(plant["beta_star"] for plant in certificate.get("plants", [])))
    return {key: math.inf if value is None else value for key, value in found.items()}
