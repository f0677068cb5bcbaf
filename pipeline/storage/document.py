"""A study as plain data with every number resolved. It is a valid study file, and the manifest holds it."""

import dataclasses
import enum
import hashlib
import inspect
import io
import json
import math
from collections.abc import Mapping, Set
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np

from afdr_core import Certificate, Disturbance, Learner, System
from afdr_core.certification.model_error import measured_curve
from afdr_core.controller.filters.catalogue import BY_KIND, DEFAULT, FILTERS
from afdr_core.controller.filters.safety_filter import SafetyFilter
from afdr_core.controller.learners.rule import rule_of
from afdr_core.model.channels import Labels, channels_of, ports_of
from afdr_core.model.uncertainty import FAMILIES
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.loop import Loop
from pipeline.plan.plan import Plan
from pipeline.study.matrices import matrices
from pipeline.study.parametric_plant import ParametricPlant, without_files
from pipeline.study.requirements import Requirement
from pipeline.study.settings import plain_keys
from pipeline.study.study_file import UNCERTAINTY_KEYS

RECORDING, RECORDINGS = "recording.npy", "recordings.npz"  # for a study's one recording, or for several arrays
PLANTS = "plants.npz"
CUSTOM = "custom"
_DEEPEST = 6
_STORED_LINES = 600


def to_document(plan: Plan) -> dict[str, Any]:
    """Return the study's settings. A recording is named as the file `RECORDING`, and true plants as `PLANTS`."""
    betas = plan.grid.betas
    return {
        **_stored_keys(plan, ""),
        "dt": plan.loop.dt,
        **_architecture(plan.loop),
        **({} if plan.loops.plants is None else {"true_plants": {"archive": PLANTS} | _whole_box(plan)}),
        **({} if plan.setup.actuator is None else {"actuator": _plain(plan.setup.actuator.settings)}),
        **({} if plan.setup.sensor_step is None else {"sensor": {"step": plan.setup.sensor_step.tolist()}}),
        **_disturbances(plan),
        **({"requirements": list(map(_requirement, plan.requirements))} if plan.requirements else {}),
        "simulation": _stored_keys(plan, "simulation"),
        "learner": [learner_document(learner) | {"name": name} for name, learner in plan.learners.items()],
        # The default is left out, as it was before there was a choice.
        **({} if plan.setup.safety_filter.settings == DEFAULT else {"filter": filter_document(plan)}),
        "uncertainty": uncertainty_document(plan),
        "sweep": {
            "beta": (betas[0] if (betas == betas[0]).all() else betas).tolist(),
            "delta": list(plan.grid.deltas),
            **_stored_keys(plan, "sweep"),
        },
    }


def _stored_keys(plan: Plan, section: str) -> dict[str, Any]:
    values = ((each, getattr(plan.stated, each.name)) for each in plain_keys(section))
    return {each.name: value for each, value in values if each.always_stored or value != each.default}


def _whole_box(plan: Plan) -> dict[str, Any]:
    """A box that is only searched changes no run, and so is no part of the study."""
    if (box := plan.loops.whole_box) is None:
        return {}
    assert isinstance(box.plant, ParametricPlant)
    plant = json.loads(json.dumps(without_files(box.plant, box.parameters), default=_plain))
    return {"whole_box": True, "box": {"plant": plant, "parameters": _plain(dict(box.parameters))}}


def _architecture(loop: Loop) -> dict[str, Any]:
    """What says how Δ enters goes under `uncertainty`. A plant that is all actuators and sensors lists no channels."""
    if not isinstance(loop, FeedbackLoop):
        return {"interconnection": _plain(loop)}
    parts: dict[str, Any] = {"plant": loop.plant, "controller": loop.controller, "injection": loop.injection}
    if loop.channels != ports_of(None, Labels.of(None, loop.plant.D.shape)):
        parts |= {"channels": channels_of(loop.channels), "structure": loop.structure}
    return _plain(parts)


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def filter_document(plan: Plan) -> dict[str, Any]:
    """Return the filter's settings, with any weight as numbers."""
    settings = plan.setup.safety_filter.settings
    return {"kind": settings.kind, **_plain(settings)}


def is_time_varying(document: dict[str, Any]) -> bool:
    """Tell whether the family of Δ that a study's document names is."""
    name = document["uncertainty"]["family"]
    return any(family.is_time_varying for settings, family in FAMILIES.items() if settings.family == name)


def filter_kind(document: dict[str, Any]) -> type[SafetyFilter]:
    """Return the kind of filter that a study's document names."""
    return FILTERS[BY_KIND[document.get("filter", {}).get("kind", DEFAULT.kind)]]


def _disturbances(plan: Plan) -> dict[str, Any]:
    def document(index: int, given: Disturbance) -> dict[str, Any]:
        def stored(name: str, channels: int = plan.loop.n_d) -> dict[str, Any]:
            file = {"file": RECORDINGS, "variable": f"{name}{index}"} if _is_archived(plan) else {"file": RECORDING}
            return file | {"columns": list(range(1, channels + 1))}

        # To say `closed_loop: false` changes no run, so it does not make another study.
        without = {"recording": None, "per_turn": None, "closed_loop": bool(given.closed_loop) or None}
        own = _plain(_fields(given) | without | {"orders": given.orders or None, "rotation": None})
        del own["repeat"]  # the stored recording is as long as the run
        if given.rotation is not None:
            own["rotation"] = _plain(given.rotation) if given.rotation.angle is None else stored("angle", 1)
        if given.per_turn is not None:
            own["per_turn"] = stored("map")
        return own if given.recording is None else own | stored("d")

    entries = [
        {"name": each.name, "disturbance": document(i, each.disturbance)}
        for i, each in enumerate(plan.sampler.scenarios)
    ]
    return {"scenarios": entries} if plan.has_scenarios else {"disturbance": entries[0]["disturbance"]}


def _arrays(plan: Plan) -> dict[str, Any]:
    """Return all that was recorded of the disturbances, by its name in `RECORDINGS`."""
    arrays: dict[str, Any] = {}
    for index, each in enumerate(plan.sampler.disturbances):
        own = {"d": each.recording, "angle": each.rotation and each.rotation.angle, "map": each.per_turn}
        arrays |= {f"{name}{index}": values for name, values in own.items() if values is not None}
    return arrays


def _is_archived(plan: Plan) -> bool:
    return plan.has_scenarios or list(_arrays(plan)) != ["d0"]


def recording_file(document: dict[str, Any]) -> str:
    return RECORDING if document.get("disturbance", {}).get("file") == RECORDING else RECORDINGS


def disturbances_in(document: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the entry of each disturbance in a study's document."""
    return [each["disturbance"] for each in document.get("scenarios", [document])]


def _requirement(given: Requirement) -> dict[str, Any]:
    """Whole numbers become floats, so that 3 and 3.0 make one study."""
    return {
        key: value if isinstance(value, str) else np.asarray(value, float).tolist()
        for key, value in _plain(given).items()
    }


def uncertainty_document(plan: Plan) -> dict[str, Any]:
    """Return the family of Δ, and how it enters the loop."""
    family = plan.sampler.family.settings
    entry = {name: value for name, value in _fields(plan.loop).items() if name in UNCERTAINTY_KEYS}
    return {"family": family.family, **_plain(family), **_plain(entry)}


def learner_document(learner: Learner) -> dict[str, Any]:
    """Return a learner's settings. A user's own is described, so that a change is noticed, but cannot be rebuilt."""
    if (rule := rule_of(learner)).is_built_in:
        return {"kind": rule.kind, **_without_idle(_plain(learner), learner)}
    return {"kind": CUSTOM, "class": type(learner).__qualname__, "settings": _attributes(learner, 0)}


def _without_idle(settings: dict[str, Any], owner: Any) -> dict[str, Any]:
    idle = rule_of(owner).idle_settings()
    return {name: value for name, value in settings.items() if name not in idle}


def _attributes(owner: Any, depth: int) -> dict[str, str]:
    values = {name: getattr(owner, name, None) for name in dir(owner) if not name.startswith("_") and name != "name"}
    stored = getattr(owner, "__dict__", {})
    if depth and stored:  # the properties of another library's object may be costly, or change
        values = {name: value for name, value in values.items() if name in stored}
    return {
        name: _described(value, depth + 1)
        for name, value in _without_idle(values, owner).items()
        if not (inspect.ismethod(value) or inspect.isbuiltin(value))
    }


def _described(value: Any, depth: int) -> str:
    if value is None or isinstance(value, str | bytes | Number | np.generic | enum.Enum | Path):
        return str(value)
    if callable(value) and hasattr(value, "__qualname__"):
        return str(value.__qualname__)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"array {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
    if depth > _DEEPEST:
        return type(value).__name__
    if isinstance(value, Mapping | Set):
        items = value.items() if isinstance(value, Mapping) else value
        return f"{{{', '.join(sorted(_described(item, depth) for item in items))}}}"
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(_described(item, depth + 1) for item in value)}]"
    return f"{type(value).__name__}({', '.join(f'{k}={v}' for k, v in _attributes(value, depth).items())})"


def recording_bytes(plan: Plan) -> bytes | None:
    """Return the contents of the file `RECORDING` or `RECORDINGS`, if the study has one."""
    if not (recordings := _arrays(plan)):
        return None
    buffer = io.BytesIO()
    if _is_archived(plan):
        np.savez(buffer, **recordings)
    else:
        np.save(buffer, recordings["d0"], allow_pickle=False)
    return buffer.getvalue()


def _plain(value: Any) -> Any:
    if isinstance(value, System):
        return {"discrete": matrices(value)}
    if dataclasses.is_dataclass(value):
        value = _fields(value)
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str) else np.asarray(value).tolist()


def certificate_document(certificate: Certificate) -> dict[str, Any]:
    """Return a certificate for JSON, where null means no limit. Keys that do not apply are left out."""
    document: dict[str, Any] = {"delta": certificate.delta, "beta_star": _limit(certificate.beta_star)}
    if certificate.beta_star_lti is not None:
        document["beta_star_lti"] = _limit(certificate.beta_star_lti)
    if certificate.plants:
        document["plants"] = [{"name": name, "beta_star": _limit(own)} for name, own in certificate.plants.items()]
    if certificate.whole_box:
        document |= {"whole_box": True, "costliest_parameter": certificate.costliest_parameter}
    if (worst := certificate.worst_found) is not None:
        document["worst_found"] = vars(worst) | {"beta_star": _limit(worst.beta_star)}
    if bands := certificate.filtered_x_fails_hz:
        document["filtered_x_fails_hz"] = {name: [list(band) for band in own] for name, own in bands.items()}
    return document


def measured_document(plan: Plan) -> dict[str, Any] | None:
    """Return the limit for each measured response, and for the report the largest error of any, against frequency."""
    if not plan.measured:
        return None
    curves = [measured_curve(each, plan.loop.dt) for each in plan.setup.safety_filter.measured]
    angles, gains = (np.concatenate(parts) for parts in zip(*curves, strict=True))
    edges, largest = np.geomspace(angles.min(), angles.max(), _STORED_LINES), np.full(_STORED_LINES, -1.0)
    np.maximum.at(largest, np.searchsorted(edges[:-1], angles), gains)
    return {
        "limits": [
            vars(each) | {name: _limit(getattr(each, name)) for name in ("beta_limit", "bare_limit")}
            for each in plan.certificates[0].measured
        ],
        "hz": (edges[largest >= 0] / (2 * math.pi * plan.loop.dt)).tolist(),
        "error": largest[largest >= 0].tolist(),
    }


def _limit(value: float) -> float | None:
    return None if value == math.inf else value
