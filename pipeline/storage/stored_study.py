"""Rebuild the study that a results folder holds, from the folder alone."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from afdr_core import InputError, Learner
from afdr_core.controller.learners.protocol import Update
from afdr_core.model.true_plants import PlantList
from afdr_core.simulation.sampling import samplers_fingerprint
from afdr_core.systems.stability import demanding
from pipeline.formats.contents import DATA_LIMIT
from pipeline.formats.files import read_bytes
from pipeline.formats.plant_archive import read_plants
from pipeline.plan.plan import Plan, make_plan
from pipeline.storage.document import CUSTOM, PLANTS
from pipeline.storage.manifest import MANIFEST, Manifest
from pipeline.storage.stores.store import Store
from pipeline.study.study_file import ReadSystem, read_learner, reading_document

_FORMAT_1_SAMPLERS = "13265ad7641aeb47"  # of every NumPy that it ran on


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


@contextmanager
def _checked_files(store: Store, checksums: dict[str, str | None]) -> Iterator[Path]:
    """Yield a local folder with those of the files that the manifest lists, once they are what it says."""
    listed = {name: checksum for name, checksum in checksums.items() if checksum is not None}
    with store.on_disk(sorted(listed.keys() & store.sizes().keys())) as folder:
        for name, checksum in listed.items():
            path = folder / name
            if not path.is_file() or hashlib.sha256(read_bytes(path, DATA_LIMIT)).hexdigest() != checksum:
                raise InputError(
                    "is damaged or missing; run the study again to restore it", source=str(store.place(name))
                )
        yield folder


def stored_plants(store: Store, manifest: Manifest) -> PlantList:
    """Return the true plants of a study that has some."""
    with _checked_files(store, {PLANTS: manifest.plants_sha256}) as folder:
        return read_plants(folder / PLANTS)


def other_samplers(manifest: Manifest) -> str | None:
    """Say so if the installed NumPy would not draw the study's samples again."""
    if (manifest.samplers or _FORMAT_1_SAMPLERS) == samplers_fingerprint():
        return None
    return (
        f"NumPy {np.__version__} draws other random numbers than the version that made this study, so its samples "
        f"cannot be made again; install numpy=={manifest.packages.get('numpy')}"
    )


def has_own_learner(manifest: Manifest, name: str) -> bool:
    """Tell whether the learner of this name is a user's code."""
    return any(each["name"] == name and each["kind"] == CUSTOM for each in manifest.study["learner"])


def stored_plan(store: Store, manifest: Manifest, own_learners: Mapping[str, Learner], is_proved: bool = False) -> Plan:
    """Return the study's plan, with any of the user's learners that are given by name.

    `is_proved` says that the caller has just proved this study's loop stable, so that it need not be done again.
    """

    def learner(data: Any, system: ReadSystem) -> Any:
        is_custom = data.get("kind") == CUSTOM
        return _Custom(data["name"], own_learners.get(data["name"])) if is_custom else read_learner(data, system)

    if problem := other_samplers(manifest):
        warnings.warn(f"REPLAYS AND TRACES WILL NOT BE THE STORED RUNS: {problem}", RuntimeWarning, stacklevel=2)
    files = {manifest.recording_file: manifest.recording_sha256, PLANTS: manifest.plants_sha256}
    try:
        with warnings.catch_warnings(), demanding("nothing" if is_proved else "warning"):
            warnings.simplefilter("ignore", UserWarning)  # they were given when the study was first read
            with _checked_files(store, files) as folder, reading_document(manifest.study, folder, learner) as settings:
                return make_plan(settings)
    except InputError as error:
        error.source = error.source or str(store.place(MANIFEST))
        raise
