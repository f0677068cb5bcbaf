"""The cost of one step of the exported C code, on this machine and on an emulated Cortex-M4, and that of its peers.

python -m benchmarks.exported [CMSIS]

It needs valgrind, and the tools of `make test-cortex-m4`. CMSIS is the folder of CMSIS-DSP's sources, as unpacked from
`pip download --no-deps --no-binary cmsisdsp cmsisdsp`. Without it, that peer is left out.
"""

import math
import re
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import NamedTuple

import pipeline
from afdr_core import RLS, AmplificationFilter, EnergyFilter
from benchmarks import studies
from benchmarks.measuring import alternate, describe_machine, pin_to_one_core, print_table
from benchmarks.peers import c_peers
from tests.c_programs import STEP_COST, built, cost_on_cortex_m4, exported, needs, output_of

# In feedforward the filter passes every command, so that a peer without one gives the same. Feedback would diverge.
_BETAS = {"nlms": 1e3, "fxlms": 1e3, "rls": 0.3}
_CMSIS_FILES = ("fir_f32", "fir_init_f32", "lms_norm_f32", "lms_norm_init_f32")


class Program(NamedTuple):
    folder: Path
    files: list[Path]
    flags: tuple[str, ...] = ()

    def built(self) -> Path:
        return built(self.folder, *self.files, STEP_COST, flags=["-O2", *self.flags])

    def host_instructions(self) -> float:
        counts = self.folder / "counts"
        options = "--tool=callgrind", "--toggle-collect=afdr_step", f"--callgrind-out-file={counts}"
        output_of("valgrind", *options, self.built(), 1000)
        return int(re.search(r"^totals: (\d+)", counts.read_text(), re.MULTILINE)[1]) / 1000


def microseconds(programs: dict[str, Path]) -> dict[str, float]:
    def timer(program: Path) -> float:
        return float(output_of(program, 100_000).split()[0]) / 1000

    times = alternate({name: lambda each=each: timer(each) for name, each in programs.items()}, rounds=5)
    return {name: median(each) for name, each in times.items()}


def own_row(name: str, study: pipeline.Study, work: Path) -> list[str]:
    programs = {}
    for precision in ("double", "single"):
        design = exported(study, 0.1, folder := Path(tempfile.mkdtemp(dir=work)), precision)
        programs[precision] = Program(folder, [folder / "afdr.c"]).built()
    counted, stated = cost_on_cortex_m4(folder, folder / "afdr.c", flags=["-O2", "-DWITH_EXCESS"]), needs(design)
    times = [f"{each:.2f}" for each in microseconds(programs).values()]
    instructions, stack = f"{counted.most:,} ({stated.instructions:,})", f"{counted.stack} ({stated.stack})"
    return [name, *times, instructions, stack, f"{stated.state:,}"]


def peer_rows(
    name: str, study: pipeline.Study, peer: str, work: Path, cmsis: Path | None = None
) -> Iterator[list[str]]:
    """Each peer's row gives its own figure, and then ours as a multiple of that."""
    design = exported(study, _BETAS[peer], folder := Path(tempfile.mkdtemp(dir=work)), "single")
    programs = {name: Program(folder, [folder / "afdr.c"])}
    plain = [c_peers.FOLDER / f"{peer}.c"]
    peers = {f"plain `{peer}.c`": (plain, ()), "the same with our dot product": (plain, ("-DVECTORISED",))}
    if cmsis is not None:
        files = [c_peers.FOLDER / "cmsis.c", *(cmsis / f"Source/FilteringFunctions/arm_{x}.c" for x in _CMSIS_FILES)]
        headers = f"-I{cmsis}/Include", f"-I{cmsis}/PrivateInclude"
        peers["CMSIS-DSP"] = files, (*headers, "-D__GNUC_PYTHON__", "-DARM_MATH_LOOPUNROLL")
    for label, (files, flags) in peers.items():
        c_peers.write_header(design, folder := Path(tempfile.mkdtemp(dir=work)))
        programs[label] = Program(folder, files, flags)

    times = microseconds({label: each.built() for label, each in programs.items()})
    counts = {
        label: cost_on_cortex_m4(each.folder, *each.files, flags=["-O2", *each.flags])
        for label, each in programs.items()
    }
    figures = {label: (times[label], each.host_instructions(), counts[label].mean) for label, each in programs.items()}
    for label, own in figures.items():
        if peer != "fxlms" and not math.isclose(counts[label].energy, counts[name].energy, rel_tol=1e-3):
            raise AssertionError(f"{label} gives other commands: {counts[label].energy}, not {counts[name].energy}")
        cells = [f"{own[0]:.2f}", f"{own[1]:,.0f}", f"{own[2]:,}"]
        if label != name:
            cells = [f"{cell} ({ours / its:.2f}×)" for cell, ours, its in zip(cells, figures[name], own, strict=True)]
        yield [label, *cells]


def main(work: Path, cmsis: Path | None) -> None:
    paper = replace(pipeline.load_study(), delta=[3e-4])
    with_effort = replace(paper, learner=RLS(8, effort=0.2))
    mirror = "a 3×3 mirror of 28 states: RLS, 4 taps", studies.loaded(studies.mirror())
    duct = "feedforward NLMS, 256 taps on a path of 256", studies.loaded(studies.duct(256, samples=1))
    speakers = "four loudspeakers: NLMS, 512 taps on paths of 256", studies.loaded(studies.speakers())
    designs = [
        ("the paper's: RLS, 8 taps, peak filter", paper),
        ("the same with the energy filter and `effort`", replace(with_effort, filter=EnergyFilter())),
        ("the same with the amplification filter", replace(with_effort, filter=AmplificationFilter(1.2))),
        mirror,
        duct,
        speakers,
    ]
    print(f"{describe_machine()}\n")
    header = ["design", "double, µs", "single, µs", "Cortex-M4, slowest step (stated)", "stack (stated)", "state"]
    print_table(header, (own_row(*each, work) for each in designs))
    rows = [
        *peer_rows(*duct, "nlms", work, cmsis),
        *peer_rows(*speakers, "fxlms", work),
        *peer_rows(*mirror, "rls", work),
    ]
    print_table(["single precision", "µs", "instructions here", "instructions on the Cortex-M4"], rows)


if __name__ == "__main__":
    pin_to_one_core()
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), Path(sys.argv[1]).absolute() if sys.argv[1:] else None)
