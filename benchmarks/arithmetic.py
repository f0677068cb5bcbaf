"""How much of the core's peak arithmetic rate the kernel reaches, and which instructions it uses."""

import re
from collections import Counter

import numba

from afdr_core.simulation.kernel.arrays import Block, lane_zeros, scratch_like
from afdr_core.simulation.kernel.lanes import LANES, fma
from afdr_core.simulation.kernel.linear import copy
from afdr_core.simulation.kernel.loop import _run
from benchmarks.measuring import timed
from pipeline.plan.plan import Plan


@numba.njit
def _independent_chains(x: Block, repeats: int) -> None:
    registers = scratch_like(x)
    copy(x, registers)
    for _ in range(repeats):
        for i in range(len(x)):
            registers[i] = fma(registers[i], 0.5, 1.0)
    copy(registers, x)


def peak_rate() -> float:
    """Measure the floating-point operations a second of a loop that does nothing but FMAs in registers."""
    x, repeats = lane_zeros(12), 20_000_000
    return 2 * len(x) * LANES * repeats / min(timed(lambda: _independent_chains(x, repeats)) for _ in range(6))


def operations_per_run(plan: Plan) -> float:
    """Count the operations of one filtered RLS run. An FMA is two; statistics, Δ and the clip are left out."""
    loop, (learner,) = plan.loop, plan.learners.values()
    states, outputs, n = loop.T.states, loop.M.outputs, loop.n_r * loop.n_y * learner.taps

    def system(inputs: int, outputs: int) -> int:
        return states * (3 + 2 * inputs + 2 * outputs) + 2 * inputs * outputs

    always = system(loop.n_q + loop.n_d, outputs) + loop.n_r * loop.n_y * system(1, loop.n_y)
    always += loop.n_y * (3 * n * (n - 1) + 11 * n)
    return always * plan.steps + (system(loop.n_r, outputs) + 2 * n) * (plan.steps - plan.setup.switch_on)


def fma_instructions() -> Counter[str]:
    """Count the x86 FMA instructions, by register width, in the step loops that this process compiled."""
    assembly = "\n".join(_run.inspect_asm().values())  # type: ignore[attr-defined]
    found = re.findall(r"\bvfn?m(?:add|sub)\d+([ps])d\s.*%([xyz]mm)\d+", assembly)
    return Counter(f"{'packed' if kind == 'p' else 'scalar'} {register}" for kind, register in found)
