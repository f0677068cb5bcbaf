"""`manifest.json`, which says what study a folder holds.

It is checked as it is read. The study must give the `study_id` that each part's name is tied to, and the certificates
must give the `checksum`. That finds damage and edits, but it is no signature.
"""

import hashlib
import json
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from afdr_core import InputError
from afdr_core.model.true_plants import NOMINAL
from afdr_core.support.checks import check_count
from afdr_core.support.keys import keys_of
from pipeline.plan.plan import Grid
from pipeline.storage.document import recording_file
from pipeline.storage.stores.store import Store
from pipeline.study.requirements import Requirement
from pipeline.study.settings import RUN_LIMIT, Stated

FORMAT_VERSION = 4
MANIFEST, BACKUP = "manifest.json", "manifest.backup"
# The study has its id, and the other keys change as the runs are made.
_SUMMED = {"study_id", "created", "packages", "certificates", "measured", "samplers", "weight_is_auto"}
RESTORE = "run the same study into this folder to restore it"
MALFORMED = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
"""What comes of using data of any shape as if it had the right one."""


class UnreadableManifestError(InputError):
    """The manifest is absent or damaged."""


class Manifest(BaseModel):
    """The contents of the file. `progress` is only a recent snapshot; the parts themselves are the record."""

    model_config = ConfigDict(extra="allow")

    format_version: int = Field(ge=1)
    study_id: str
    created: str
    progress: dict[str, Any]
    packages: dict[str, str]
    resumed_with: list[dict[str, str]]
    certificates: list[dict[str, Any]]
    recording_sha256: str | None
    plants_sha256: str | None = None
    measured: dict[str, Any] | None = None
    samplers: str | None = None
    weight_is_auto: bool = False
    checksum: str | None = None
    study: dict[str, Any]

    @property
    def samples(self) -> int:
        """The number of samples that the study is to have."""
        return int(self.study["sweep"]["samples"])

    @property
    def requirements(self) -> list[Requirement]:
        return [Requirement(**each) for each in self.study.get("requirements", [])]

    @property
    def scenarios(self) -> list[str]:
        return [each["name"] for each in self.study.get("scenarios", [])] or [NOMINAL]

    @property
    def recording_file(self) -> str:
        return recording_file(self.study)

    def grid(self) -> Grid:
        """Return the study's cells."""
        sweep, names = self.study["sweep"], [learner["name"] for learner in self.study["learner"]]
        betas = np.array(sweep["beta"], dtype=float, ndmin=2)
        return Grid(sweep["delta"], names, np.broadcast_to(betas, (len(sweep["delta"]), betas.shape[1])))

    def possible_ids(self) -> dict[int, str]:
        """Return the study's id, by the first format that computes it in that way."""
        ids = {2: digest([identifying_part(self.study), self.recording_sha256, self.plants_sha256])}
        return ids if self.plants_sha256 else ids | {1: digest([identifying_part(self.study), self.recording_sha256])}

    def own_checksum(self) -> str:
        return digest(json.loads(self.model_dump_json(include=_SUMMED)))

    def as_json(self) -> str:
        return self.model_copy(update={"checksum": self.own_checksum()}).model_dump_json(indent=1)


def identifying_part(document: dict[str, Any]) -> dict[str, Any]:
    """Blank the keys that may change while the study stays the same."""
    part = {name: dict(value) if isinstance(value, dict) else value for name, value in document.items()}
    for each in keys_of(Stated):
        if not each.identifies:
            section = part[each.section] if each.section else part
            section.pop(each.name, None)
            if each.always_stored:
                section[each.name] = each.kind()
    return part


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def read_json(store: Store, name: str) -> Any:
    return json.loads(bytes(store.read(name)).decode("utf-8-sig"))


def read_manifest(store: Store) -> Manifest:
    """Return the manifest of a results folder of this or any earlier format."""
    source = str(store.place(MANIFEST))
    if MANIFEST not in store.sizes():
        problem = store.why_absent() or f"has no {MANIFEST}, so it holds no results"
        advice = "give the folder that `afdr run` wrote, such as results/<name>"
        if BACKUP in store.sizes():
            problem, advice = f"has lost its {MANIFEST}", RESTORE
        raise UnreadableManifestError(f"{problem}; {advice}", source=str(store.location))
    try:
        data = read_json(store, MANIFEST)
        is_newer = (version := data["format_version"]) > FORMAT_VERSION
        if not is_newer:
            manifest = Manifest.model_validate(data)
            _check(manifest)
    except (IsADirectoryError, *MALFORMED):
        problem = f"is damaged or edited, or was not written by afdr; {RESTORE}"
        raise UnreadableManifestError(problem, source=source) from None
    if is_newer:
        problem = f"has format version {version}, which is newer than the {FORMAT_VERSION} that this afdr reads"
        raise InputError(f"{problem}; upgrade afdr", source=source)
    return manifest


def _check(manifest: Manifest) -> None:
    if manifest.study_id not in manifest.possible_ids().values() or not isinstance(manifest.study["output_unit"], str):
        raise ValueError
    check_count(manifest.study["sweep"]["samples"], most=RUN_LIMIT)
    if manifest.checksum is None:
        _check_form(manifest)
    elif manifest.checksum != manifest.own_checksum():
        raise ValueError


_Limit = Annotated[float, Field(strict=True, ge=0)]


class _Plant(BaseModel):
    name: str
    beta_star: _Limit | None


class _Certificate(BaseModel):
    delta: _Limit
    beta_star: _Limit | None
    beta_star_lti: _Limit | None = None
    plants: list[_Plant] = Field(default_factory=list, min_length=1)


class _MeasuredLimit(BaseModel, extra="forbid"):
    name: str
    beta_limit: _Limit | None
    worst_hz: _Limit
    unchecked_hz: list[tuple[_Limit, _Limit]]
    inner_loop: str | None = None


class _Measured(BaseModel):
    limits: list[_MeasuredLimit]
    hz: list[_Limit]
    error: list[_Limit]


def _check_form(manifest: Manifest) -> None:
    """Releases up to 0.2 wrote no checksum. Their certificates are proved again when the folder is opened."""
    for delta, data in zip(manifest.grid().deltas, manifest.certificates, strict=True):
        certificate = _Certificate.model_validate(data)
        if certificate.delta != delta or bool(certificate.plants) != bool(manifest.plants_sha256):
            raise ValueError
    if manifest.measured is not None:
        measured = _Measured.model_validate(manifest.measured)
        if len(measured.hz) != len(measured.error):
            raise ValueError
