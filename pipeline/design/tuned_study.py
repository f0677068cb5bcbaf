"""Write the study file that holds what `tune` found."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from afdr_core import as_system
from pipeline.api.study import Study
from pipeline.design.confirmation import confirmation_seed
from pipeline.design.objective import Objective
from pipeline.design.recommendation import Recommendation
from pipeline.formats.yaml_file import YamlFile
from pipeline.storage.document import learner_document
from pipeline.storage.saved_study import as_yaml, free_name, relocated
from pipeline.study.matrices import matrices
from pipeline.support.atomic import write_atomically

_HEADER = (
    "# Written by `afdr tune`. It has one β per δ, and the learner that did best at each δ.\n"
    "# The seed is that of the confirmation, so `afdr run` gives the reported figures again.\n"
)
_INTERRUPTED = "# Tuning was interrupted, so these are only the best designs so far. The last may not be confirmed.\n"


def write_tuned_study(
    source: Path,
    study: Study,
    found: Sequence[Recommendation],
    objective: Objective,
    target: Path,
    is_partial: bool = False,
) -> Path | None:
    """Write `source` with the best design of each δ, if there is any.

    `target` is a file, or a folder to put it in. If the name is taken, it is numbered.
    """
    if not (chosen := objective.winners(found)):
        return None
    if target.is_dir():
        target /= f"{source.stem}-tuned.yaml"
    data = relocated(YamlFile(source).data, source.parent, target.parent)
    learners = [learner_document(each.learner) for each in chosen]
    if len(chosen) > 1:
        learners = [
            each | {"name": f"{its.name[:150]} for delta {its.delta!r}"}
            for each, its in zip(learners, chosen, strict=True)
        ]
    data["name"] = f"{study.name[:190]}-tuned"
    data["learner"] = learners if len(chosen) > 1 else learners[0]
    if (tuned := chosen[0].filter) is not None:
        stated = data.get("filter") or {}
        data["filter"] = stated | {"kind": tuned.kind, "gamma": tuned.gamma, "memory": tuned.memory}
        if len(chosen) < len({each.delta for each in found}):  # with fewer δ, a weight that is fitted would change
            data["filter"]["weight"] = {"discrete": matrices(as_system(tuned.weight, study.loop.dt))}
    if isinstance(plants := data.get("true_plants"), dict) and plants.get("draws") and plants.get("seed") is None:
        plants["seed"] = int(data["sweep"].get("seed") or 0)  # the plants that were certified, under a new seed
    data["sweep"] |= {
        "beta": [[each.beta] for each in chosen] if len(chosen) > 1 else [chosen[0].beta],
        "delta": [each.delta for each in chosen],
        "samples": study.samples,
        "seed": confirmation_seed(study.seed),
    }
    header = _HEADER + _INTERRUPTED * is_partial
    if dropped := sorted({each.delta for each in found} - {each.delta for each in chosen}):
        listed = ", ".join(f"{each:g}" for each in dropped)
        header += f"# There is no design for δ = {listed}, so a verdict on this study does not cover that.\n"
    content = (header + as_yaml(data)).encode()
    path = free_name(target, lambda each: {each: content})
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
    return path
