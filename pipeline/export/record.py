"""What the header says about a design: where it is from, what is proved, and what it needs."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from afdr_core.model.interconnection import wiring_of
from pipeline.export.design import Design
from pipeline.export.parts import Part
from pipeline.export.tables import Table
from pipeline.report.words import uncertainty_in_words
from pipeline.storage.continuing import study_id
from pipeline.storage.document import uncertainty_document
from pipeline.support.display import count, limit, round_down

_MOST_NAMES = 32


def record(design: Design, source: str, parts: Sequence[Part], tables: Sequence[Table]) -> dict[str, str]:
    """Return a paragraph for each heading. They hold users' text as it is."""
    plan, found, precision = design.plan, design.certificate, design.precision
    learner: Any = design.learner
    settings = [f"{name} {value:.7g}" for name, value in asdict(learner).items() if name != "name"]
    named = "" if design.learner_name == learner.kind else f"{design.learner_name}: "
    paragraphs = {
        "Study": f"{plan.stated.name}, from {source}. The checksum of its models and settings is {study_id(plan)}",
        "Learner": f"{named}{learner.kind}, {', '.join(settings)}",
        "Filter": design.safety_filter.settings.kind,
        "beta": f"{design.beta:.7g}",
        "beta*": f"{limit(found.beta_star, 7)} at delta = {found.delta:g}, for the rounded numbers in this code",
        "Plants": _plants(design),
        "Proved" if design.is_certified else "NOT CERTIFIED": _proof(design),
    }
    if found.measured:
        paragraphs["Checked"] = measured_in_words(design)
    return paragraphs | {
        "Not proved": f"Rounding in the {precision.name}-precision arithmetic is tested, not proved. Actuator limits, "
        "quantisation and the behaviour between samples are not covered.",
        "Wiring": _wiring(design),
        "Memory": f"{_state_bytes(design, parts):,} bytes of state, and {_table_bytes(design, tables):,} of tables",
        "One step": f"at most {sum(part.multiplications for part in parts):,} multiply-adds, "
        f"{count(sum(part.divisions for part in parts), 'division')} and "
        f"{count(sum(part.square_roots for part in parts), 'square root')}",
    }


def _state_bytes(design: Design, parts: Sequence[Part]) -> int:
    return design.precision.bytes * sum(math.prod(field.shape) for part in parts for field in part.fields)


def index_bytes(tables: Sequence[Table]) -> int:
    return 2 if all(max(len(each.values), each.states + each.inputs) < 2**15 for each in tables) else 4


def measured_in_words(design: Design) -> str:
    lowest = min(design.certificate.measured, key=lambda each: each.beta_limit)
    verdict = "is within" if design.beta < lowest.beta_limit else "is NOT within"
    return (
        f"beta {verdict} the lowest limit of {count(len(design.certificate.measured), 'measured response')}: "
        f"{limit(lowest.beta_limit)}, set by {lowest.name}. That holds at the measured lines only."
    )


def _table_bytes(design: Design, tables: Sequence[Table]) -> int:
    index = index_bytes(tables)
    return sum(len(each.values) * (design.precision.bytes + index) + len(each.starts) * index for each in tables)


def _plants(design: Design) -> str:
    plants, delta = design.loops.plants, design.certificate.delta
    words = "the study's model"
    if plants is not None:
        shown, others = plants.names[:_MOST_NAMES], len(plants.names) - _MOST_NAMES
        words = f"{count(len(plants.names), 'true plant')}: {', '.join(shown)}" + f" and {others:,} more" * (others > 0)
    if plants is not None and plants.parameters:
        ranges = [f"{name} {values.min():.6g} to {values.max():.6g}" for name, values in plants.parameters.items()]
        words += f" ({', '.join(ranges)}; only these plants, not all that lie between them)"
    if not delta:
        return f"{words}, with no further error"
    kind = uncertainty_in_words(uncertainty_document(design.plan), design.safety_filter.covers_time_varying)
    return f"{words}, with any {kind.replace('Δ', 'Delta')} of induced l-infinity norm up to {delta:g}"


def _proof(design: Design) -> str:
    if not design.is_certified:
        return "beta is not below beta*, so nothing is proved, and the loop may diverge. It was exported on request."
    gain = min(design.certificate.peak_gain(design.beta), design.certificate.rms_gain(design.beta))
    return (
        "The loop is stable on these plants, whatever the learner does. From rest, and until it is switched off or "
        f"loses a measurement, the {design.safety_filter.bounded} of y is at most {-round_down(-gain, 4):g} times "
        "the disturbance's."
    )


def _wiring(design: Design) -> str:
    wiring, dt = wiring_of(design.plan.loop), design.plan.loop.dt
    unit = design.plan.stated.output_unit or "the study's units"
    words = f"One step every {dt:.9g} s ({1 / dt:.9g} Hz), with y in {unit}."
    if wiring is None:
        return f"{words} r enters where the study's M has it."
    law = "K (r - y)" if wiring.injection == "reference" else "r - K y"
    return (
        f"{words} The plant's input is {law}. The controller K is not in this code, and must be the study's. "
        "Any delay between this code and the actuator must be in the study"
        + ("." if wiring.injection == "reference" else ", on the plants: a delay in K does not delay r.")
    )
