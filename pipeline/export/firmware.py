"""The public way to C code: round a design, certify it, and write it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from afdr_core import Certificate, InputError
from afdr_core.support.checks import check_choice, check_label
from pipeline.api.arguments import local_path
from pipeline.api.study import Study, plan_of
from pipeline.export import folder, sources
from pipeline.export.design import Design, design_of, require_certified
from pipeline.export.fmu import packed
from pipeline.export.precision import PRECISIONS
from pipeline.export.record import beyond_the_box, measured_in_words, poor_bound
from pipeline.support.display import limit


@dataclass(frozen=True, eq=False, kw_only=True)
class Export:
    """What `export_c` wrote.

    Attributes
    ----------
    beta : float
        The safety filter's bound in the code, rounded down to its precision.
    certified : bool
        Whether that β is proved, and below any measured limit. It is False only under `allow_uncertified`.
    certificate : Certificate
        The proof for the rounded numbers in the code, whose β* is a little below the study's.
    files : list of Path
        The header, the controller, the self-test with its vectors, CMakeLists.txt, and any FMU.
    memory, operations : str
        The bytes that the code needs, and the work and the stack of one step, in the header's words.

    Examples
    --------
    >>> from pipeline import export_c, load_study
    >>> export = export_c(load_study(), 2.8, "firmware", delta=3e-4)
    >>> export.certified, round(export.certificate.beta_star, 2)
    (True, 4.77)
    """

    beta: float
    certified: bool
    certificate: Certificate
    files: list[Path] = field(repr=False)
    memory: str = field(repr=False)
    operations: str = field(repr=False)


def export_c(
    study: Study,
    beta: float | None,
    out: str | os.PathLike[str],
    *,
    delta: float | None = None,
    learner: str | None = None,
    precision: str = "double",
    prefix: str = "afdr",
    allow_uncertified: bool = False,
    no_learner: bool = False,
    fmu: bool = False,
) -> Export:
    """Write a certified design as C99, with a self-test to run on the target, as `afdr export` does.

    The code has the internal model, the learner and the safety filter, but not the inner controller.

    Parameters
    ----------
    study : Study
        The loop, its true plants, the learner and the filter.
    beta : float or None
        The safety filter's bound. It is refused unless it is below β*, and below any measured limit. None takes the
        study's own, if it has only one, as a tuned study does.
    out : str or Path
        The folder for the files. Only unedited ones of an earlier export with this `prefix` are replaced, all at once.
    delta : float, optional
        The bound on ‖Δ‖ to certify for. By default the study's largest.
    learner : str, optional
        The name of one of the study's learners. It is needed if there are several.
    precision : {"double", "single"}
        C's double, or its float.
    prefix : str
        Begins the names of the files, types and functions.
    allow_uncertified : bool
        Export a β that has no proof, with a warning. The header then says so.
    no_learner : bool
        Write the estimator and the safety filter alone, for a learner of your own. `Limiter` is the same in Python.
    fmu : bool
        Also write the same code as an FMU, for co-simulation in FMI 2. It has a binary if there is a C compiler.

    Returns
    -------
    Export
        The files, and the certificate for the numbers in them.

    Examples
    --------
    >>> from pipeline import export_c, load_study
    >>> export = export_c(load_study(), 2.8, "firmware", delta=3e-4, prefix="stage")
    >>> [file.name for file in export.files]
    ['stage.h', 'stage.c', 'stage_selftest.c', 'stage_vectors.h', 'CMakeLists.txt']
    """
    plan = plan_of(study)
    check_options(out, precision, prefix, fmu)
    if learner is not None and not isinstance(learner, str):
        check_choice(learner, list(plan.learners), "learner")
    design = design_of(plan, beta, delta, learner, PRECISIONS[precision], no_learner)
    try:
        if not allow_uncertified:
            require_certified(design)
    except InputError as error:
        error.add_note("In Python, those options are delta= and allow_uncertified=True.")
        raise
    files, record, in_the_fmu = sources.sources(design, study._source, prefix, fmu)  # noqa: SLF001 (no part of the public class)
    folder.write(files, Path(out), prefix, packed(in_the_fmu, prefix) if fmu else None)
    for doubt in _doubts(design):
        warnings.warn(doubt, stacklevel=2)
    return Export(
        beta=design.beta,
        certified=design.is_certified,
        certificate=design.certificate,
        files=[Path(out, name) for name in [*files, *[f"{prefix}.fmu"] * bool(fmu)]],
        memory=str(record["Memory"]),
        operations=str(record["One step"]),
    )


def check_options(out: str | os.PathLike[str], precision: str, prefix: str, fmu: bool) -> None:
    """Refuse what can be refused before the study is read."""
    check_choice(precision, list(PRECISIONS), "precision")
    check_label(prefix, "prefix")
    sources.check_prefix(prefix)
    folder.check_folder(local_path(out, "out", "a folder"), prefix, fmu)


def verdict(beta: float, certificate: Certificate, precision: str) -> str:
    """Say whether the exported β is certified."""
    bound = f"is {limit(certificate.beta_star, 7)}" if certificate.beta_star < math.inf else "has no limit"
    where = f"at δ = {certificate.delta:g}, where β* {bound}"
    is_certified = "certified" if certificate.certifies(beta) else "NOT CERTIFIED"
    return f"β = {beta:.7g} is {is_certified} {where} for the code in {precision} precision."


def _doubts(design: Design) -> Iterator[str]:
    found = design.certificate
    if not design.is_proved:
        yield f"{verdict(design.beta, found, design.precision.name)} The header says so."
    if not found.delta and design.plan.loops.plants is None and not found.measured:
        yield "at δ = 0 the proof covers the model alone; give a delta above 0, or true_plants"
    yield from filter(None, [poor_bound(design), beyond_the_box(design)])
    if any(design.beta >= each.beta_limit for each in found.measured):
        yield f"{measured_in_words(design)} The header says that it is NOT CERTIFIED."
