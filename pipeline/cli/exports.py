"""What `afdr export` does and prints."""

import warnings
from pathlib import Path

from afdr_core.support.checks import check_choice
from pipeline.cli.printing import print_text
from pipeline.export import sources
from pipeline.export.design import design_of, require_certified
from pipeline.export.precision import PRECISIONS
from pipeline.export.record import measured_in_words, poor_bound
from pipeline.plan.plan import Plan
from pipeline.support.display import limit


def check_options(out: Path, precision: str, prefix: str) -> None:
    """Refuse what can be refused before the study is read."""
    check_choice(precision, list(PRECISIONS), "precision")
    sources.check_prefix(prefix)
    sources.check_folder(out, prefix)


def export(
    plan: Plan,
    study: Path,
    out: Path,
    *,
    beta: float,
    delta: float | None,
    learner: str | None,
    precision: str,
    prefix: str,
    allow_uncertified: bool,
) -> None:
    design = design_of(plan, beta, delta, learner, PRECISIONS[precision])
    if not allow_uncertified:
        require_certified(design)
    files, record = sources.sources(design, study.name, prefix)
    sources.write(files, out)

    found = design.certificate
    where = f"at δ = {found.delta:g}, where β* is {limit(found.beta_star, 7)} for the code in {precision} precision"
    if design.is_certified:
        print_text(f"β = {design.beta:.7g} is certified {where}.")
    else:
        warnings.warn(f"β = {design.beta:.7g} is NOT CERTIFIED {where}. The header says so.", stacklevel=1)
    if not found.delta and plan.loops.plants is None and not found.measured:
        warnings.warn("at δ = 0 the proof covers the model alone; give a --delta, or true_plants", stacklevel=1)
    if doubt := poor_bound(design):
        warnings.warn(doubt, stacklevel=1)
    if any(design.beta >= each.beta_limit for each in found.measured):
        warnings.warn(measured_in_words(design), stacklevel=1)
    print_text(f"It needs {record['Memory']}. A step takes {record['One step']}.")
    print(f"Wrote {', '.join(files)} to {out}")
    print(f"Next: read {prefix}.h, and run {prefix}_selftest.c on the target.")
