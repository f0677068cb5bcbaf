"""A study as plain data with every number resolved. It is a valid study file, and the manifest holds it."""

import dataclasses
import enum
import hashlib
import inspect
import io
import math
import reprlib
from collections.abc import Iterator, Mapping, Set
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np

from afdr_core import Certificate, Learner, System
from afdr_core.simulation.kernel.learners import COMPILED
from afdr_core.support.checks import Array, Key, dotted
from afdr_core.systems.state_space import frequency_response
from pipeline.api.study import Study

RECORDING = "recording.npy"
CUSTOM = "custom"
_DEEPEST = 6


def to_document(study: Study) -> dict[str, Any]:
    """Return the study's settings. A recording is named as the file `RECORDING`."""
    plan, loop = study._plan, study.loop
    family, wiring = plan.sampler.family, loop._wiring
    uncertainty = {"family": family.family, **_plain(family)}
    if wiring is None:
        architecture = {"interconnection": _plain({"M": loop.M, "n_q": loop.n_q, "n_r": loop.n_r, "n_u": loop.n_u})}
    else:
        architecture = _plain(wiring)
        uncertainty |= {
            name: architecture.pop(name) for name in ("form", "weight", "input_weight") if name in architecture
        }
    disturbance = _plain(dataclasses.replace(plan.sampler.disturbance, recording=None))
    del disturbance["repeat"]  # the stored recording is as long as the run
    if plan.sampler.disturbance.recording is not None:
        disturbance |= {"file": RECORDING, "columns": list(range(1, loop.n_d + 1))}
    betas = plan.grid.betas
    return {
        "name": study.name,
        "dt": loop.dt,
        "output_unit": study.output_unit,
        **architecture,
        "disturbance": disturbance,
        "simulation": {name: float(getattr(study, name)) for name in ("duration", "switch_on", "divergence_ratio")},
        "learner": [learner_document(learner) | {"name": name} for name, learner in plan.learners.items()],
        "uncertainty": uncertainty,
        "sweep": {
            "beta": (betas[0] if (betas == betas[0]).all() else betas).tolist(),
            "delta": list(plan.grid.deltas),
            "samples": int(study.samples),
            "seed": plan.sampler.seed,
        },
    }


def learner_document(learner: Learner) -> dict[str, Any]:
    """Return a learner's settings. A user's own is described, so that a change is noticed, but cannot be rebuilt."""
    if type(learner) in COMPILED:
        return {"kind": getattr(learner, "kind", None), **_plain(learner)}
    return {"kind": CUSTOM, "class": type(learner).__qualname__, "settings": _attributes(learner, 0)}


def _attributes(owner: Any, depth: int) -> dict[str, str]:
    values = {name: getattr(owner, name, None) for name in dir(owner) if not name.startswith("_") and name != "name"}
    stored = getattr(owner, "__dict__", {})
    if depth and stored:  # the properties of another library's object may be costly, or change
        values = {name: value for name, value in values.items() if name in stored}
    return {
        name: _described(value, depth + 1)
        for name, value in values.items()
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


def recording_bytes(study: Study) -> bytes | None:
    """Return the contents of the file `RECORDING`, if the study has one."""
    if (recording := study._plan.sampler.disturbance.recording) is None:
        return None
    buffer = io.BytesIO()
    np.save(buffer, recording, allow_pickle=False)
    return buffer.getvalue()


def matrices(system: System) -> dict[str, Any]:
    """Return a system as the JSON that a study's `discrete:` accepts."""
    return {name: getattr(system, name).tolist() for name in "ABCD"} | {"dt": system.dt}


def _plain(value: Any) -> Any:
    if isinstance(value, System):
        return {"discrete": matrices(value)}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str) else np.asarray(value).tolist()


def differences(stored: Any, asked: Any, key: Key = ()) -> Iterator[str]:
    """Say where two documents differ, apart from the rounding that differs from machine to machine."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        if "discrete" in stored and "discrete" in asked:
            if not _same_system(System(**stored["discrete"]), System(**asked["discrete"])):
                yield f"{dotted(key)} is another system"
            return
        for name in stored | asked:
            yield from differences(stored.get(name), asked.get(name), (*key, name))
    elif isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        for index, pair in enumerate(zip(stored, asked, strict=True)):
            yield from differences(*pair, (*key, index))
    elif stored != asked and not (
        isinstance(stored, float) and isinstance(asked, float) and math.isclose(stored, asked, rel_tol=1e-11)
    ):
        before, now = ("left out" if value is None else reprlib.repr(value) for value in (stored, asked))
        yield f"{dotted(key)} was {before} and is now {now}"


def _same_system(stored: System, asked: System) -> bool:
    """Another release may have realised the same model in another basis, so the responses have the last word."""
    if all(_same_matrix(getattr(stored, name), getattr(asked, name)) for name in "ABCD"):
        return True
    if stored.D.shape != asked.D.shape or stored.states != asked.states:
        return False
    poles = np.concatenate([np.linalg.eigvals(each.A) for each in (stored, asked)])
    resonances = np.abs(np.angle(poles[np.argsort(-np.abs(poles))[:32]]))
    points = (1 + 1e-4) * np.exp(1j * np.r_[resonances, np.geomspace(1e-4, np.pi, 24)])
    first, second = frequency_response(stored, points), frequency_response(asked, points)
    return bool((np.abs(first - second) <= 1e-8 * np.abs(first) + 1e-8 * np.abs(first).min(axis=0)).all())


def _same_matrix(first: Array, second: Array) -> bool:
    floor = 1e-15 * np.abs(first).max(initial=0)
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-12, atol=floor))


def certificate_document(certificate: Certificate) -> dict[str, Any]:
    """Return a certificate for JSON, where null means no limit. `beta_star_lti` is there only if it applies."""
    limits = {"beta_star": certificate.beta_star, "beta_star_lti": certificate.beta_star_lti}
    stated = {name: None if value == math.inf else value for name, value in limits.items() if value is not None}
    return {"delta": certificate.delta, **stated}
