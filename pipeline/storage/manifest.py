"""`manifest.json`, which says what study a folder holds."""

import json
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from afdr_core import InputError
from pipeline.plan.grid import Grid
from pipeline.storage.stores.store import Store

FORMAT_VERSION = 2
MANIFEST = "manifest.json"


class UnreadableManifestError(InputError):
    """The manifest is absent or damaged."""


class Manifest(BaseModel):
    """The contents of the file. `progress` is only a recent snapshot; the parts themselves are the record."""

    model_config = ConfigDict(extra="allow")

    format_version: int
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
    study: dict[str, Any]

    @property
    def samples(self) -> int:
        """The number of samples that the study is to have."""
        return int(self.study["sweep"]["samples"])

    def grid(self) -> Grid:
        """Return the study's cells."""
        sweep, names = self.study["sweep"], [learner["name"] for learner in self.study["learner"]]
        betas = np.array(sweep["beta"], dtype=float, ndmin=2)
        return Grid(sweep["delta"], names, np.broadcast_to(betas, (len(sweep["delta"]), betas.shape[1])))


def read_manifest(store: Store) -> Manifest:
    """Return the manifest of a results folder of this or any earlier format."""
    source = str(store.place(MANIFEST))
    if MANIFEST not in store.sizes():
        problem = store.why_absent() or f"has no {MANIFEST}, so it holds no results"
        advice = "give the folder that `afdr run` wrote, such as results/<name>"
        raise UnreadableManifestError(f"{problem}; {advice}", source=str(store.location))
    try:
        data = json.loads(bytes(store.read(MANIFEST)).decode("utf-8-sig"))
        is_newer = (version := data["format_version"]) > FORMAT_VERSION
        if not is_newer:
            manifest = Manifest.model_validate(data)
            _ = manifest.grid(), manifest.samples, manifest.study["name"]
    except (IsADirectoryError, ValueError, LookupError, TypeError, RecursionError, ValidationError):
        problem = "is damaged, or was not written by afdr; run the same study into this folder to restore it"
        raise UnreadableManifestError(problem, source=source) from None
    if is_newer:
        problem = f"has format version {version}, which is newer than the {FORMAT_VERSION} that this afdr reads"
        raise InputError(f"{problem}; upgrade afdr", source=source)
    return manifest
