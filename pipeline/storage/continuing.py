"""The manifest that a run works with: a new one, or the stored one if the folder holds the same study."""

import hashlib
import json
from datetime import UTC, datetime
from typing import Any

import numpy as np

from afdr_core import InputError
from afdr_core.simulation.sampling import samplers_fingerprint
from pipeline.formats.plant_archive import plants_as_bytes
from pipeline.plan.plan import Plan
from pipeline.storage.comparing import differences, plant_differences
from pipeline.storage.document import (
    PLANTS,
    RECORDING,
    certificate_document,
    measured_document,
    recording_bytes,
    to_document,
)
from pipeline.storage.manifest import FORMAT_VERSION, MANIFEST, Manifest, UnreadableManifestError, read_manifest
from pipeline.storage.parts import listed, survey
from pipeline.storage.stored_study import other_samplers, stored_plants
from pipeline.storage.stores.store import Store
from pipeline.support.progress import note
from pipeline.support.versions import installed_versions

_PARTS_TRIED = 8


def new_manifest(plan: Plan, recording: bytes | None, plants: bytes | None) -> Manifest:
    document = to_document(plan)
    return Manifest(
        format_version=FORMAT_VERSION,
        study_id=_study_id(document, _checksum(recording), _checksum(plants)),
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        progress={},
        packages=installed_versions(),
        resumed_with=[],
        certificates=[certificate_document(each) for each in plan.certificates],
        recording_sha256=_checksum(recording),
        plants_sha256=_checksum(plants),
        measured=measured_document(plan),
        samplers=samplers_fingerprint(),
        weight_is_auto=plan.stated.weight_is_auto,
        study=document,
    )


def study_id(plan: Plan) -> str:
    """Return the id that a new folder of this study would have."""
    return _study_id(to_document(plan), *map(_checksum, data_files(plan)))


def data_files(plan: Plan) -> tuple[bytes | None, bytes | None]:
    """Return the recording and the true plants, as a folder holds them."""
    return recording_bytes(plan), None if plan.loops.plants is None else plants_as_bytes(plan.loops.plants)


def manifest_for(store: Store, asked: Manifest, plan: Plan) -> Manifest:
    """Return the manifest under which `asked` can go on in `store`, or refuse the folder."""
    try:
        stored = read_manifest(store)
    except UnreadableManifestError:
        return _afresh(store, asked)
    return _continued(stored, asked, plan, store)


def _afresh(store: Store, asked: Manifest) -> Manifest:
    """Start in a folder that has no manifest to read. The checksum of a part shows whether it is this study's."""
    held, parts = store.sizes(), listed(store)
    if not parts and not held.get(MANIFEST) and not (held.keys() & {RECORDING, PLANTS}):
        return asked
    ids = {FORMAT_VERSION: asked.study_id, 1: _study_id(asked.study, asked.recording_sha256)}
    for version, its_id in ids.items():
        if survey(store, parts[:_PARTS_TRIED], its_id).intact:
            note(f"{store.place(MANIFEST)} was lost or damaged. The stored runs are this study's, so it is restored.")
            return asked.model_copy(update={"format_version": version, "study_id": its_id})
    raise InputError(
        f"holds files but no readable {MANIFEST}. They are not from exactly this study, and will not be overwritten; "
        "restore it from a copy, or choose another folder",
        source=str(store.location),
    )


def _study_id(document: dict[str, Any], *checksums: str | None) -> str:
    return hashlib.sha256(json.dumps([_essence(document), *checksums], sort_keys=True).encode()).hexdigest()[:16]


def _checksum(content: bytes | None) -> str | None:
    return None if content is None else hashlib.sha256(content).hexdigest()


def _essence(document: dict[str, Any]) -> dict[str, Any]:
    """Leave out what may change while the study stays the same."""
    return document | {"output_unit": "", "sweep": document["sweep"] | {"samples": 0}}


def _continued(stored: Manifest, asked: Manifest, plan: Plan, store: Store) -> Manifest:
    # Fractions of β* move with the allowance for rounding in the proof, which differs from release to release.
    before, now = (np.array(each.study["sweep"]["beta"]) for each in (stored, asked))
    if plan.stated.betas_are_fractions and before.shape == now.shape and np.allclose(before, now, rtol=1e-4, atol=0):
        asked.study["sweep"]["beta"] = stored.study["sweep"]["beta"]
    changes = list(differences(_essence(stored.study), _essence(asked.study)))
    if stored.recording_sha256 != asked.recording_sha256:
        changes.insert(0, "disturbance.file holds another recording")
    if plan.loops.plants is not None and stored.plants_sha256 not in (None, asked.plants_sha256):
        changes += plant_differences(stored_plants(store, stored), plan.loops.plants)
    if changes:
        shown = "; ".join(changes[:6]) + (f"; and {len(changes) - 6} more" if len(changes) > 6 else "")
        raise InputError(
            f"holds a different study ({shown}). Nothing was changed. "
            "Give this study another name, or another folder (--out, or out= in Python)",
            source=str(store.location),
        )
    if problem := other_samplers(stored):
        raise InputError(f"{problem}, or run into another folder", source=str(store.location))
    stored.study["output_unit"], stored.measured = asked.study["output_unit"], asked.measured
    stored.weight_is_auto |= asked.weight_is_auto
    return stored
