"""Take a results folder up again: check that it holds this study, and mend or check its manifest first if need be."""

import hashlib
import math
import reprlib
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np

from afdr_core import InputError, System
from afdr_core.heuristics.poles import poles_of
from afdr_core.model.true_plants import PlantList
from afdr_core.simulation.sampling import samplers_fingerprint
from afdr_core.support.checks import Key, dotted
from afdr_core.support.matrices import Matrix
from afdr_core.support.phases import phase
from afdr_core.systems.responses import frequency_response
from afdr_core.trusted.state_space import enclosure, state_matrix
from pipeline.formats.plant_archive import plants_as_bytes
from pipeline.plan.plan import Plan
from pipeline.storage.document import (
    PLANTS,
    RECORDING,
    RECORDINGS,
    certificate_document,
    measured_document,
    recording_bytes,
    to_document,
)
from pipeline.storage.manifest import (
    BACKUP,
    FORMAT_VERSION,
    MALFORMED,
    MANIFEST,
    RESTORE,
    Manifest,
    UnreadableManifestError,
    digest,
    identifying_part,
    read_json,
    read_manifest,
)
from pipeline.storage.parts import listed, survey
from pipeline.storage.stored_study import other_samplers, stored_plan, stored_plants
from pipeline.storage.stores.store import Store
from pipeline.study.matrices import system_in
from pipeline.support.display import limit
from pipeline.support.progress import note
from pipeline.support.versions import installed_versions

# ---- Whether two documents are the same study ----

ROUNDING = 1e-11  # relative, from machine to machine
# β* and its fractions move with the allowance for rounding in the proof, which differs from release to release.
PROOF_TOLERANCE = 1e-4


def differences(stored: Any, asked: Any, key: Key = ()) -> Iterator[str]:
    """Say where two documents differ, apart from the rounding that differs from machine to machine."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        old, new = system_in(stored), system_in(asked)
        if old is not None and new is not None:
            if not _same_system(old, new):
                yield f"{dotted(key)} is another system"
            return
        for name in stored | asked:
            yield from differences(stored.get(name), asked.get(name), (*key, name))
    elif isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        for index, pair in enumerate(zip(stored, asked, strict=True)):
            yield from differences(*pair, (*key, index))
    elif stored != asked and not (
        isinstance(stored, float) and isinstance(asked, float) and math.isclose(stored, asked, rel_tol=ROUNDING)
    ):
        before, now = ("left out" if value is None else reprlib.repr(value) for value in (stored, asked))
        yield f"{dotted(key)} was {before} and is now {now}"


def plant_differences(stored: PlantList, asked: PlantList) -> Iterator[str]:
    """Say how two sets of true plants differ."""
    if len(stored.names) != len(asked.names):
        yield f"true_plants had {len(stored.names):,} plants and now has {len(asked.names):,}"
        return
    for before, now, old, new in zip(stored.names, asked.names, stored.systems, asked.systems, strict=True):
        if before != now:
            yield f"the true plant {before!r} is now called {now!r}"
        elif not _same_system(old, new):
            yield f"the true plant {now!r} is another system"


def _same_system(stored: System, asked: System) -> bool:
    """Another release may have realised the same model in another basis, so the responses have the last word."""
    if all(_same_matrix(one.mid, two.mid) for one, two in zip(enclosure(stored), enclosure(asked), strict=True)):
        return True
    if stored.D.shape != asked.D.shape or stored.states != asked.states:
        return False
    poles = np.concatenate([poles_of(state_matrix(each)) for each in (stored, asked)])
    resonances = np.abs(np.angle(poles[np.argsort(-np.abs(poles))[:32]]))
    points = (1 + 1e-4) * np.exp(1j * np.r_[resonances, np.geomspace(1e-4, np.pi, 24)])
    first, second = frequency_response(stored, points), frequency_response(asked, points)
    return bool((np.abs(first - second) <= 1e-8 * np.abs(first) + 1e-8 * np.abs(first).min(axis=0)).all())


def _same_matrix(first: Matrix, second: Matrix) -> bool:
    if first.shape != second.shape or 0 in first.shape:
        return first.shape == second.shape
    return bool((abs(first - second) - 1e-12 * abs(second)).max() <= 1e-15 * abs(first).max())


# ---- Restoring a manifest that is lost, damaged or edited ----
# The parts are tied to the study's id, which depends on the last digit of every number. Another machine or release
# rounds in its own way, so the stored digits must come from the backup or from the rest of the manifest.

_PARTS_TRIED = 8
_KEPT = {"format_version", "study_id", "created", "packages", "resumed_with", "plants_sha256", "samplers"}


def restored(store: Store, asked: Manifest) -> Manifest | None:
    """Return the folder's manifest, or None if nothing is stored. The checksum of a part shows which is the one."""
    held, parts = store.sizes(), listed(store)
    if not parts and not held.get(MANIFEST) and not (held.keys() & {RECORDING, RECORDINGS, PLANTS}):
        return None
    for candidate in _candidates(store, asked):
        for version, its_id in candidate.possible_ids().items():
            if survey(store, parts[:_PARTS_TRIED], its_id).intact or (not parts and its_id == candidate.study_id):
                if its_id != candidate.study_id:
                    candidate.format_version = max(candidate.format_version, version) if version > 1 else 1
                    candidate.study_id = its_id
                return candidate
    rounding = "" if BACKUP in held else ", or were made by a machine or release that rounds differently"
    raise InputError(
        f"holds files, but its {MANIFEST} is lost, damaged or edited. They are not from exactly this study{rounding}, "
        "and will not be overwritten; run their own study, restore it from a copy, or choose another folder",
        source=str(store.location),
    )


def _candidates(store: Store, asked: Manifest) -> Iterator[Manifest]:
    for name in (BACKUP, MANIFEST):
        with suppress(FileNotFoundError, IsADirectoryError, *MALFORMED):
            left = read_json(store, name)
            kept = {key: left[key] for key in _KEPT if key in left}
            for tolerance in (ROUNDING, PROOF_TOLERANCE):
                study = _corrected(left["study"], asked.study, tolerance)
                yield Manifest.model_validate(dict(asked) | {"study_id": ""} | kept | {"study": study})
    yield asked.model_copy(update={"study_id": ""})


def _corrected(stored: Any, asked: Any, tolerance: float) -> Any:
    """Return `asked`, with the stored numbers wherever the two differ only by rounding."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        with suppress(*MALFORMED):
            if "discrete" in asked and not any(differences(stored, asked)):  # a system, perhaps in another basis
                return stored
        return {name: _corrected(stored.get(name), value, tolerance) for name, value in asked.items()}
    if isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        return [_corrected(*pair, tolerance) for pair in zip(stored, asked, strict=True)]
    is_close = isinstance(stored, float) and isinstance(asked, float) and math.isclose(stored, asked, rel_tol=tolerance)
    return stored if is_close else asked


# ---- Checking the certificates of a manifest without a checksum ----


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


# ---- The manifest that a run works with ----


def new_manifest(plan: Plan, recording: bytes | None, plants: bytes | None) -> Manifest:
    document = to_document(plan)
    return Manifest(
        format_version=FORMAT_VERSION,
        study_id=digest([identifying_part(document), _checksum(recording), _checksum(plants)]),
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        progress={},
        packages=installed_versions(),
        resumed_with=[],
        certificates=[certificate_document(each) for each in plan.certificates],
        recording_sha256=_checksum(recording),
        plants_sha256=_checksum(plants),
        measured=measured_document(plan),
        samplers=samplers_fingerprint(),
        weight_is_auto=plan.setup.safety_filter.weight_fit is not None and not _is_box_proved(plan),
        study=document,
    )


def _is_box_proved(plan: Plan) -> bool:
    """An automatic weight is then fitted to the box, and knows nothing of the draws."""
    return any(each.whole_box and each.beta_star for each in plan.certificates)


def study_id(plan: Plan) -> str:
    """Return the id that a new folder of this study would have."""
    return digest([identifying_part(to_document(plan)), *map(_checksum, data_files(plan))])


def data_files(plan: Plan) -> tuple[bytes | None, bytes | None]:
    """Return the recording and the true plants, as a folder holds them."""
    return recording_bytes(plan), None if plan.loops.plants is None else plants_as_bytes(plan.loops.plants)


def manifest_for(store: Store, asked: Manifest, plan: Plan) -> Manifest:
    """Return the manifest under which `asked` can go on in `store`, or refuse the folder."""
    try:
        return _continued(read_manifest(store), asked, plan, store)
    except UnreadableManifestError:
        if (stored := restored(store, asked)) is None:
            return asked
    manifest = _continued(stored, asked, plan, store)
    note(f"{store.place(MANIFEST)} was lost, damaged or edited. The stored runs are this study's, so it is restored.")
    return manifest


def _checksum(content: bytes | None) -> str | None:
    return None if content is None else hashlib.sha256(content).hexdigest()


def _continued(stored: Manifest, asked: Manifest, plan: Plan, store: Store) -> Manifest:
    before, now = (np.array(each.study["sweep"]["beta"]) for each in (stored, asked))
    if plan.betas_are_fractions and before.shape == now.shape and np.allclose(before, now, PROOF_TOLERANCE, 0):
        asked.study["sweep"]["beta"] = stored.study["sweep"]["beta"]
    changes = list(differences(identifying_part(stored.study), identifying_part(asked.study)))
    if stored.recording_sha256 != asked.recording_sha256:
        changes.insert(0, f"{'a scenario' if plan.has_scenarios else 'disturbance.file'} holds another recording")
    if plan.loops.plants is not None and stored.plants_sha256 not in (None, asked.plants_sha256):
        changes += plant_differences(stored_plants(store, stored), plan.loops.plants)
    if changes:
        shown = "; ".join(changes[:6]) + (f"; and {len(changes) - 6} more" if len(changes) > 6 else "")
        if any("assumed_error" not in each for each in (stored.measured or {}).get("limits", [])):
            shown += "; the release that wrote it took measurements as exact, and so fitted another weight"
        raise InputError(
            f"holds a different study ({shown}). Nothing was changed. "
            "Give this study another name, or another folder (--out, or out= in Python)",
            source=str(store.location),
        )
    if problem := other_samplers(stored):
        raise InputError(f"{problem}, or run into another folder", source=str(store.location))
    stored.study["output_unit"], stored.measured = asked.study["output_unit"], asked.measured
    if stored.checksum is None:  # nothing vouches for its certificates, and the next checksum would
        pairs = zip(asked.certificates, stored.grid().deltas, strict=True)
        stored.certificates = [certificate | {"delta": delta} for certificate, delta in pairs]
    for own, new in zip(stored.certificates, asked.certificates, strict=True):
        own |= {key: new[key] for key in new.keys() & {"worst_found", "filtered_x_fails_hz"}}
    stored.weight_is_auto |= asked.weight_is_auto
    return stored
