"""What `afdr export` prints."""

from pathlib import Path

from pipeline.cli.printing import print_text
from pipeline.export.firmware import Export, verdict
from pipeline.plan.plan import Plan
from pipeline.report.amplification_words import NOT_QUIET, ROUNDING_NOTE, in_db
from pipeline.report.words import LINEAR_NOTE

_FMU_DELAY = (
    "Most tools show an FMU's outputs one sample late, and the design can then diverge. In your simulation, take one "
    "sample of delay out of the plant, and delay the y that K reads by one sample."
)


def print_export(export: Export, out: Path, precision: str, prefix: str, plan: Plan) -> None:
    if export.certified:  # otherwise it has been said as a warning
        print_text(verdict(export.beta, export.certificate, precision) + f" {LINEAR_NOTE}" * plan.can_saturate)
        bound_db = export.certificate.amplification_bound_db(export.beta)
        if bound_db is None:
            print_text(NOT_QUIET)
        else:
            print_text(f"Its amplification bound is {in_db(bound_db)}." + f" {ROUNDING_NOTE}" * plan.is_quantised)
    print_text(f"It needs {export.memory}. A step takes {export.operations}.")
    print(f"Wrote {', '.join(file.name for file in export.files)} to {out}")
    if export.files[-1].suffix == ".fmu":
        print_text(_FMU_DELAY)
    print(f"Next: read {prefix}.h, and run {prefix}_selftest.c on the target.")
