"""What the C code needs of a device: memory, stack and the work of one step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from afdr_core.controller.device import Operations
from pipeline.export.design import Design
from pipeline.export.layout import Layout
from pipeline.export.parts import Part
from pipeline.support.display import count, round_up

_INDEX = 4  # bytes
_MARGIN = 1.05  # on the instructions, for what the compiler adds between the loops
_FRAMES = 48  # words of saved registers and return addresses, on the deepest chain of calls
_FOR_A_SINE = 32  # more words, in the library


class Needs(NamedTuple):
    """All sizes are in bytes. The stack and the instructions are those of a Cortex-M4 with `gcc -O2`."""

    state: int
    tables: int
    stack: int
    multiply_adds: int
    divisions: int
    square_roots: int
    instructions: int
    is_single: bool  # if not, `instructions` does not hold, since that processor does doubles in software

    @property
    def memory_in_words(self) -> str:
        return f"{self.state:,} bytes of state, and {self.tables:,} of tables"

    @property
    def step_in_words(self) -> str:
        arithmetic = (
            f"at most {self.multiply_adds:,} multiply-adds, {count(self.divisions, 'division')} and "
            f"{count(self.square_roots, 'square root')}"
        )
        instructions = f"{self.instructions:,} instructions and " if self.is_single else ""
        return f"{arithmetic}. On a Cortex-M4 with gcc -O2, allow {instructions}{self.stack:,} bytes of stack"


def needs_of(design: Design, parts: Sequence[Part]) -> Needs:
    real = design.precision.bytes
    operations = sum((part.operations for part in parts), Operations())
    on_the_stack = sum(part.on_the_stack for part in parts) + _FRAMES + _FOR_A_SINE * bool(design.sizes.orders)
    return Needs(
        state=_state_bytes(parts, real),
        tables=sum(routine.bytes(real) for part in parts for routine in part.routines),
        stack=_rounded_up(real * on_the_stack, 32),
        multiply_adds=operations.multiplications,
        divisions=operations.divisions,
        square_roots=operations.square_roots,
        instructions=int(round_up(_MARGIN * operations.instructions, 3)),
        is_single=design.precision.name == "single",
    )


def _state_bytes(parts: Sequence[Part], real: int) -> int:
    """Add up the struct as a compiler does that aligns a real to its own size."""
    sizes = {name: _copy_bytes(layout, real) for part in parts for name, layout in part.systems.items()}
    sizes |= {"real": real, "index": _INDEX}
    total = 0
    for field in (field for part in parts for field in part.fields):
        total = _rounded_up(total, _INDEX if field.holds == "index" else real)
        total += sizes[field.holds] * math.prod(field.shape)
    return _rounded_up(total, real)


def _copy_bytes(layout: Layout, real: int) -> int:
    return _rounded_up(real * sum(layout.arrays.values()) + _INDEX * len(layout.lines), real)


def _rounded_up(size: int, unit: int) -> int:
    return size + -size % unit
