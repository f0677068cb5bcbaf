"""What the header says about a design: where it is from, what is proved, and what it needs."""

import math
import re
from typing import Any

from afdr_core.certification import filtered_x
from afdr_core.model.actuator import why_excess_is_unknown
from afdr_core.model.nyquist import STABLE, UNDECIDED, UNSTABLE
from afdr_core.model.tolerances import ends_of
from pipeline.export.design import Design
from pipeline.export.needs import Needs
from pipeline.report.amplification_words import NOT_QUIET, proved_amplification
from pipeline.report.box_words import about_the_box, box_warning
from pipeline.report.measured_words import ROUNDING_ON_UNITS, assumptions
from pipeline.report.wiring import wiring_in_words
from pipeline.report.words import ESTIMATE, uncertainty_in_words
from pipeline.storage.document import certificate_document, uncertainty_document
from pipeline.storage.resume import study_id
from pipeline.support.display import bound, count, limit, listing, round_up

Record = dict[str, str | list[str]]
"""One or more paragraphs for each heading. They hold users' text as it is."""

_MOST_NAMES = 32
_FAR_WORSE = 1000  # times the bound without adaptation
_INNER_LOOPS = {
    STABLE: "By Nyquist's test, K stabilises {}.",
    UNSTABLE: "K does NOT stabilise {}.",
    UNDECIDED: "The data cannot tell whether K stabilises {}, so that is assumed.",
}


def record(design: Design, source: str, needs: Needs) -> Record:
    plan, found = design.plan, design.certificate
    paragraphs: Record = {
        **({} if design.amplification_bound_db is None else {"Bound": _amplification(design)}),
        "Study": f"{plan.stated.name}, from {source}. The checksum of its models and settings is {study_id(plan)}",
        "Learner": _learner(design),
        "Filter": design.safety_filter.settings.kind + _filter_settings(design),
        "beta": f"{design.beta:.7g}",
        "beta*": f"{limit(found.beta_star, 7)} at delta = {found.delta:g}, for the rounded numbers in this code",
        "Plants": _plants(design),
        "Proved" if design.is_certified else "NOT CERTIFIED": _proof(design),
    }
    if design.amplification_bound_db is None:
        paragraphs["No bound"] = NOT_QUIET.replace("`", "")
    if plan.stated.fitted:
        paragraphs["Estimate"] = ESTIMATE
    if found.worst_found is not None:
        paragraphs["Tolerances"] = _spelt_out(about_the_box(certificate_document(found)))
    diverging = filtered_x.in_words(found.filtered_x_fails_hz)
    if doubts := list(filter(None, [poor_bound(design), _spelt_out(beyond_the_box(design)), _spelt_out(diverging)])):
        paragraphs["Warning"] = doubts
    if found.measured:
        paragraphs["Checked"] = measured_in_words(design)
    return paragraphs | {
        "Assumed": [f"{number}. {text}" for number, text in enumerate(_assumptions(design), 1)],
        "Lost samples": wiring_in_words(plan.loop).lost_samples,
        "Saturation": _saturation(design),
        "Not proved": f"Rounding in the {design.precision.name}-precision arithmetic is tested, not proved, though "
        "beta* has an allowance for it. Nothing is proved between samples, nor that adaptation makes y smaller.",
        "Memory": needs.memory_in_words,
        "One step": needs.step_in_words,
    }


def _learner(design: Design) -> str:
    learner: Any = design.learner
    if design.learner_name is None:
        window = (
            "" if design.safety_filter.is_weighted else f". The filter goes by the last {count(learner.taps, 'sample')}"
        )
        return f"none: this is the filter alone, and all that is proved holds for any learner in front of it{window}"
    settings = [
        f"{name} {value:.7g}" for name, value in vars(learner).items() if name not in ("name", "error_weight", "orders")
    ]
    if learner.orders:
        settings.append("orders " + " ".join(f"{each:g}" for each in learner.orders))
    if (weight := design.error_weight) is not None:
        settings.append(
            "A-weighting"
            if isinstance(learner.error_weight, str)
            else f"an error weight of {count(weight.states, 'state')}"
        )
    named = "" if design.learner_name == learner.kind else f"{design.learner_name}: "
    return f"{named}{learner.kind}, {', '.join(settings)}"


def _filter_settings(design: Design) -> str:
    settings = design.safety_filter.settings
    return "" if design.factor is None else f", gamma {settings.gamma:.7g}, memory {settings.memory:.7g} s"


def _amplification(design: Design) -> str:
    if not design.is_certified:
        return "None: amplification_bound_db is not finite, since beta is not certified."
    bound_db = design.amplification_bound_db
    assert bound_db is not None
    claim = proved_amplification(bound_db, design.safety_filter.settings.memory, "the plants below", design.delta)
    if (of_rounding := design.certificate.quantisation_bound(design.beta)) > 0:
        claim += f" On top of that, rounding to the study's `step` adds at most {bound(of_rounding, 4)} to that RMS."
    return _spelt_out(f"amplification_bound_db = {bound(bound_db, 4)}: {claim}")


def beyond_the_box(design: Design) -> str:
    return box_warning(certificate_document(design.certificate), [design.beta])


def _spelt_out(text: str) -> str:
    return text.replace("β", "beta").replace("δ", "delta").replace("Δ", "Delta").replace("°", " degrees")


def _saturation(design: Design) -> str:
    if not design.actuators:
        return f"The actuator must never saturate. To tell this code of that {why_excess_is_unknown(design.loops)}."
    words = (
        "If the actuator can saturate or quantise, the `applied` function below MUST be called in every sample in "
        "which it does. Without that, a certified design can run away. With it, on the model, adaptation adds no "
        "feedback path. Nothing else is proved for a run that saturates, and K must survive the limit by itself. "
    )
    if (actuator := design.plan.setup.actuator) is None:
        return words + "The study has no limit, so none was simulated."
    stated = ", ".join(f"{name} {value}" for name, value in vars(actuator.settings).items() if value is not None)
    return words + f"The study's actuator has {stated}."


def measured_in_words(design: Design) -> str:
    units = design.certificate.measured
    lowest = min(units, key=lambda each: each.beta_limit)
    verdict = "is within" if design.beta < lowest.beta_limit else "is NOT within"
    sentences = [
        f"beta {verdict} the lowest limit of {count(len(units), 'measured response')}: {limit(lowest.beta_limit)}, "
        f"set by {lowest.name}."
    ]
    for inner_loop, words in _INNER_LOOPS.items():
        if names := [each.name for each in units if each.inner_loop == inner_loop]:
            sentences.append(words.format(listing(names)))
    rounding = [ROUNDING_ON_UNITS] * design.plan.is_quantised
    return " ".join([*sentences, *assumptions(units), "That holds at the measured frequencies only.", *rounding])


def _plants(design: Design) -> str:
    plants, delta = design.loops.plants, design.certificate.delta
    words = "the study's model"
    if plants is not None:
        words = f"{count(len(plants.names), 'true plant')}: {listing(plants.names, _MOST_NAMES)}"
    if (box := design.loops.whole_box) is not None:
        ranges = ["{} {:.6g} to {:.6g}".format(name, *ends_of(each)) for name, each in box.parameters.items()]
        words = f"EVERY plant within the tolerances ({', '.join(ranges)})"
    elif plants is not None and plants.parameters:
        ranges = [f"{name} {values.min():.6g} to {values.max():.6g}" for name, values in plants.parameters.items()]
        words += f" ({', '.join(ranges)}; only these plants, not all that lie between them)"
    if not delta:
        return f"{words}, with no further error"
    kind = uncertainty_in_words(uncertainty_document(design.plan), design.safety_filter.guarantee)
    return f"{words}, with any {kind.replace('Δ', 'Delta')} of induced l-infinity norm up to {delta:g}"


def _proof(design: Design) -> str:
    if not design.is_proved:
        return "beta is not below beta*, so nothing is proved, and the loop may diverge. It was exported on request."
    if not design.is_certified:
        return (
            "beta is not below the limit on a measured unit, on which the loop may diverge. It was exported on request."
        )
    loop, is_rms = design.plan.loop, design.safety_filter.is_weighted
    additions = " Each RMS here is of the Euclidean norm over the channels." * (is_rms and max(loop.n_y, loop.n_d) > 1)
    if (of_rounding := design.certificate.quantisation_bound(design.beta) * math.sqrt(loop.n_y if is_rms else 1)) > 0:
        additions += (
            f" Rounding to the study's `step` leaves the loop stable, and adds at most {bound(of_rounding, 4)}."
        )
    if of_orders := design.certificate.orders_bound(design.beta, design.sizes.orders):
        additions += f" The oscillators add at most {bound(of_orders, 4)}, whatever the angle does."
    scope = "At all times" if design.factor else "Until it is first switched off"
    return (
        f"The loop is stable on these plants, whatever the learner does, and however `active` is switched. {scope}, "
        f"the {design.safety_filter.guarantee.norm} of y is at most "
        f"{round_up(_gain(design, design.beta), 4):g} times the disturbance's.{additions}"
    )


def poor_bound(design: Design) -> str | None:
    """Say so if the proof leaves room for an output that no hardware would survive."""
    with_it, without = _gain(design, design.beta), _gain(design, 0.0)
    if not (design.is_certified and with_it > _FAR_WORSE * without > 0):
        return None
    return (
        f"Stable is not the same as good. The bound on y is {with_it / without:,.0f} times what it is without "
        "adaptation, and a failed learner may come near it. Lower beta, or with the energy filter raise the weight "
        "where it is small."
    )


def _gain(design: Design, beta: float) -> float:
    return min(design.certificate.peak_gain(beta), design.certificate.rms_gain(beta))


def _assumptions(design: Design) -> list[str]:
    dt = design.plan.loop.dt
    unit = re.sub("[µμ]", "u", design.plan.stated.output_unit) or "the study's units"
    variation = (
        "The proof does not cover drift, ripple or nonlinearity, even within the tolerances."
        if design.safety_filter.is_weighted
        else "Any drift or nonlinearity is within the further error that is stated there."
    )
    jitter = design.plan.stated.jitter
    timing = (
        f"Each reading and each command is within {jitter:g} s of its time. That is covered to first order, "
        "and only if the plant has no mode above the Nyquist frequency and its output cannot rise within one sample."
        if jitter
        else "Each reading and each command is exactly on time. The study states no jitter."
    )
    rounding = "Neither the actuator nor the sensor saturates or quantises."
    if design.plan.is_quantised:
        rounding = "Neither the actuator nor the sensor saturates, or rounds by more than the study's `step`."
    return [
        f"The plant is one of those above, and stays that one: its parameters are CONSTANT. {variation}",
        *wiring_in_words(design.plan.loop).assumptions,
        f"The step function is called once every {dt:.9g} s ({1 / dt:.9g} Hz), with y in {unit}, and the channels in "
        f"the study's order{': the sensors, and then the references' * bool(design.plan.loop.n_x)}. "
        "No step is skipped, and no measurement is lost.",
        timing,
        f"All of r is applied, in the sample of its y. {rounding}",
        *(
            ["Cogging that follows a shaft which r itself moves is a further feedback path, and is not in the proof."]
            if design.sizes.orders
            else []
        ),
        "The disturbance does not depend on r. Any other input, such as a setpoint, counts as part of it.",
        "The loop is at rest when the state is initialised, and nothing else writes to the state.",
        "The arithmetic is IEEE 754, with NaN and infinity, and the self-test passes on the target.",
    ]
