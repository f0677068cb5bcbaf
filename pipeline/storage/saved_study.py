"""Write study files: for `Study.save`, and for the commands that derive one from a user's own."""

import hashlib
import io
import itertools
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from afdr_core import InputError, Measured
from afdr_core.support.phases import phase
from pipeline.formats.files import data_path
from pipeline.plan.plan import Plan, make_plan
from pipeline.storage.document import (
    CUSTOM,
    PLANTS,
    disturbances_in,
    recording_file,
    to_document,
)
from pipeline.storage.resume import PROOF_TOLERANCE, data_files, differences, new_manifest
from pipeline.study.matrices import system_in
from pipeline.study.study_file import reading_file
from pipeline.support.atomic import write_atomically

# ---- A study with every number resolved ----

_NOTE = "# Every model is sampled, and every default and β is given as the numbers that the runs use.\n"
_COMPARED = {"study", "measured", "recording_sha256", "plants_sha256"}
_MOST_INLINE = 400  # numbers in one system, since a study file is for reading and has a limit on its size


@phase("Saving the study")
def save_study(plan: Plan, measured: Mapping[str, Measured], path: Path) -> None:
    """Write nothing unless the files read back as the same study."""
    if path.exists() and not _is_as_saved(path):
        raise InputError(f"{path} exists, and is not as Study.save left it; remove it, or choose another name", "path")
    files = _files(plan, measured, path)
    _check_read_back(plan, files, path)
    for name, content in files.items():
        if name != path.name and (other := path.with_name(name)).exists() and other.read_bytes() != content:
            raise InputError(f"{other} holds other data; remove it, or choose another name for the study", "path")
    path.parent.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        write_atomically(path.with_name(name), content)
    _warn_of_the_lost_box(plan, path)


def as_yaml(data: dict[str, Any]) -> str:
    """Return the text of a study file, with the keys in their order."""
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.width = 120
    yaml.dump(data, text)
    return text.getvalue()


def _files(plan: Plan, measured: Mapping[str, Measured], path: Path) -> dict[str, bytes]:
    """Return the contents by name. The study file comes last, so that it never names a file that is not there."""
    document, files = to_document(plan), {}

    def beside(name: str, content: bytes) -> str:
        """A data file is named after its contents, so that no save changes what another study reads."""
        own = f"{path.stem}-{Path(name).stem}-{_checksum(content)}{Path(name).suffix}"
        files[own] = content
        return own

    def without_large_systems(data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        # A sparse A is a long delay line, whose entries take less room than any array of it.
        is_dense = isinstance(data.get("A"), list) and system_in({"discrete": data}) is not None
        if is_dense and sum(map(np.size, data.values())) > _MOST_INLINE:
            return {"file": beside("system.npz", _npz(**data))}
        return {key: without_large_systems(value) for key, value in data.items()}

    for learner in document["learner"]:
        if learner["kind"] == CUSTOM:
            problem = f"{learner['name']!r} is Python code, which a study file cannot hold"
            raise InputError(f"{problem}; save the study with a built-in learner, and replace it in Python", "learner")
    recording, plants = data_files(plan)
    recorded = recording and beside(recording_file(document), recording)
    for entry, given in zip(disturbances_in(document), plan.sampler.disturbances, strict=True):
        for part in (entry, entry.get("rotation", {}), entry.get("per_turn", {})):
            if "file" in part:
                part["file"] = recorded
        if np.size((spectrum := entry.get("spectrum", {})).get("psd")) > _MOST_INLINE:
            entry["spectrum"] = {"file": beside("spectrum.npz", _npz(**spectrum)), "kind": "psd"}
        if given.closed_loop is not None:
            entry["closed_loop"] = bool(given.closed_loop)
    if plants is not None:
        document["true_plants"]["archive"] = beside(PLANTS, plants)
    is_drawn = plan.loops.plants is not None and plan.loops.plants.is_random and plan.loops.whole_box is None
    if (fit := plan.setup.safety_filter.weight_fit) and is_drawn:
        # As numbers it would pass for a weight that is independent of the draws, and beta_at_risk would be too high.
        document["filter"]["weight"] = fit
    if measured:
        document["measured"] = [
            {"name": name, "file": beside("measured.npz", _npz(**_arrays_of(each)))}
            | ({} if each.unmeasured_gain is None else {"unmeasured_gain": float(each.unmeasured_gain)})
            for name, each in measured.items()
        ]
    body = (_NOTE + as_yaml(without_large_systems(document))).encode()
    return files | {path.name: _first_line(body) + b"\n" + body}


def _arrays_of(measured: Measured) -> dict[str, Any]:
    arrays = {"hz": np.ravel(measured.hz), "response": measured.response}
    return arrays if measured.variance is None else arrays | {"variance": np.asarray(measured.variance, float)}


def _check_read_back(plan: Plan, files: dict[str, bytes], path: Path) -> None:
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they were given when the study was made
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        try:
            with reading_file(Path(folder, path.name)) as settings:
                saved = make_plan(settings)
        except InputError as error:
            error.source = ""
            raise InputError(f"was not written, since it would be refused: {error}", source=str(path)) from None
        given, read = (new_manifest(each, *data_files(each)) for each in (plan, saved))
    for change in differences(given.model_dump(include=_COMPARED), read.model_dump(include=_COMPARED)):
        raise InputError(f"was not written, since it would be another study: {change}", source=str(path))
    before, after = ([each.beta_star for each in own.certificates] for own in (plan, saved))
    if not np.allclose(before, after, rtol=PROOF_TOLERANCE, atol=0):
        problem = f"β* is {after} for the sampled matrices in {path}, and {before} for the models that you gave"
        warnings.warn(f"{problem}; go by the second", stacklevel=5)


def _warn_of_the_lost_box(plan: Plan, path: Path) -> None:
    """A box that is only searched is not saved, and so the saved study cannot warn of the worst plant in it."""
    for found, betas in zip(plan.certificates, plan.grid.betas, strict=True):
        if found.worst_found and any(found.worst_found.beta_star <= beta < found.beta_star for beta in betas):
            problem = f"{path} holds the study's plants but not their tolerances, so it will not warn that a β"
            fix = "lower β, or prove the box with `whole_box`, which is saved"
            warnings.warn(f"{problem} is too large for the worst unit within those; {fix}", stacklevel=5)
            return


def _is_as_saved(path: Path) -> bool:
    first, _, body = path.read_bytes().partition(b"\n") if path.is_file() else (b"", b"", b"")
    return first == _first_line(body)


def _first_line(body: bytes) -> bytes:
    return f"# Written by Study.save, which may replace it until it is edited. Checksum: {_checksum(body)}".encode()


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]


def _npz(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


# ---- A study that is derived from a user's file, as by `fit` and `tune` ----


def free_name(target: Path, files_for: Callable[[Path], dict[Path, bytes]]) -> Path:
    """Number `target` until none of the files that go with it would replace other contents."""

    def is_free(path: Path, content: bytes) -> bool:
        return not path.exists() or (path.is_file() and path.read_bytes() == content)

    names = itertools.chain([target], (target.with_stem(f"{target.stem}-{n}") for n in itertools.count(2)))
    return next(name for name in names if all(is_free(*each) for each in files_for(name).items()))


def relocated(data: Any, old: Path, new: Path) -> Any:
    """Make the paths in a study's data relative to another folder."""
    if isinstance(data, list):
        return [relocated(item, old, new) for item in data]
    if not isinstance(data, dict):
        return data
    moved = {key: relocated(value, old, new) for key, value in data.items()}
    for key in ("file", "archive"):
        if isinstance(data.get(key), str):
            given = data_path(data[key], old)
            path = given.parent.resolve() / given.name  # a link stays a link, since its target may change
            try:
                moved[key] = os.path.relpath(path, new.resolve())
            except ValueError:  # on Windows, no relative path leads to another drive
                moved[key] = str(path)
    return moved
