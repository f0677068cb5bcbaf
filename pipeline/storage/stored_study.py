"""Rebuild the study that a results folder holds, from the folder alone."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from afdr_core import InputError, Learner
from afdr_core.controller.learners.protocol import Update
from afdr_core.systems.stability import demanding
from pipeline.formats.contents import DATA_LIMIT
from pipeline.formats.files import read_bytes
from pipeline.plan.plan import Plan
from pipeline.plan.resolving import make_plan
from pipeline.storage.document import CUSTOM, PLANTS, RECORDING
from pipeline.storage.folder import MANIFEST, Manifest
from pipeline.study.study_file import read_learner, reading_document


@dataclass(frozen=True)
class _Custom:
    """A user's learner under its stored name. Code is never stored, so it may be absent."""

    name: str
    learner: Learner | None

    @property
    def taps(self) -> int:
        return 1 if self.learner is None else self.learner.taps

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        if self.learner is None:
            raise InputError(
                f"the learner {self.name!r} is Python code, which a results folder does not hold; "
                "replay it from Python, with Results(folder).replay(run_id, learner=...)"
            )
        return self.learner.start(shape, beta)


def check_file(path: Path, sha256: str | None) -> None:
    """Require a file of the folder to be what the manifest says, if it lists it."""
    if sha256 is not None and hashlib.sha256(read_bytes(path, DATA_LIMIT)).hexdigest() != sha256:
        raise InputError("is damaged; run the study again to restore it", source=str(path))


def has_own_learner(manifest: Manifest, name: str) -> bool:
    """Tell whether the learner of this name is a user's code."""
    return any(each["name"] == name and each["kind"] == CUSTOM for each in manifest.study["learner"])


def stored_plan(folder: Path, manifest: Manifest, own_learners: Mapping[str, Learner], is_proved: bool = False) -> Plan:
    """Return the study's plan, with any of the user's learners that are given by name."""

    def learner(data: Any) -> Any:
        is_custom = data.get("kind") == CUSTOM
        return _Custom(data["name"], own_learners.get(data["name"])) if is_custom else read_learner(data)

    check_file(folder / RECORDING, manifest.recording_sha256)
    check_file(folder / PLANTS, manifest.plants_sha256)
    try:
        with warnings.catch_warnings(), demanding("nothing" if is_proved else "warning"):
            warnings.simplefilter("ignore", UserWarning)  # they were given when the study was first read
            with reading_document(manifest.study, folder, learner) as settings:
                return make_plan(settings)
    except InputError as error:
        error.source = error.source or str(folder / MANIFEST)
        raise
