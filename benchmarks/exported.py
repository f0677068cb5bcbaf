"""Time one step of the exported C code on this machine, and count its instructions on an emulated Cortex-M4.

python -m benchmarks.exported
"""

import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import pipeline
from afdr_core import RLS, AmplificationFilter, EnergyFilter
from benchmarks import studies
from benchmarks.measuring import describe_machine, print_table, spread
from tests.c_programs import built, exported, on_cortex_m4, output_of

_TIMER = Path(__file__).with_name("step_time.c")


def row(name: str, study: pipeline.Study) -> list[str]:
    cells = [name]
    for precision in ("double", "single"):
        with tempfile.TemporaryDirectory() as folder:
            exported(study, 0.1, folder, precision)
            files = Path(folder, "afdr.c"), _TIMER
            program = built(folder, *files)
            cells.append(spread((float(output_of(program)) / 1000 for _ in range(5)), ".2f"))
            if precision == "single":
                cells.append(f"{int(on_cortex_m4(folder, *files)):,}" if shutil.which("qemu-system-arm") else "-")
                cells += re.findall(r"([\d,]+) bytes of state", Path(folder, "afdr.h").read_text())
    return cells


def main() -> None:
    paper = replace(pipeline.load_study(), delta=[3e-4])
    designs = {
        "the paper's: RLS, 8 taps, peak filter": paper,
        "the same with the energy filter and `effort`": replace(
            paper, filter=EnergyFilter(), learner=RLS(8, effort=0.2)
        ),
        "the same with the amplification filter": replace(
            paper, filter=AmplificationFilter(1.2), learner=RLS(8, effort=0.2)
        ),
        "a 3×3 mirror of 28 states: RLS, 4 taps": studies.loaded(studies.mirror()),
        "a path of 256 taps: NLMS, 64 taps": studies.loaded(studies.room(256, 64, samples=1)),
    }
    print(f"{describe_machine()}\n")
    header = ["design", "double, µs", "single, µs", "single, Cortex-M4 instructions", "single, bytes of state"]
    print_table(header, (row(*each) for each in designs.items()))


if __name__ == "__main__":
    main()
