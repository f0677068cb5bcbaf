"""The simplest operations on blocks."""

from afdr_core.support.jit.arrays import Block
from afdr_core.support.jit.compilation import inlined
from afdr_core.support.jit.lanes import Lanes, fma


@inlined
def fill(x: Block, value: float) -> None:
    for i in range(len(x)):
        x[i] = value


@inlined
def copy(source: Block, target: Block) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def add_dot(total: Lanes, a: Block, b: Block | tuple[Lanes], offset: int) -> Lanes:
    """Return total + Σᵢ a[offset + i] · b[i]."""
    for i in range(len(b)):
        total = fma(a[offset + i], b[i], total)
    return total


@inlined
def apply(zeta: Block, window: Block, r: Block) -> None:
    """Set r = Θ · window."""
    for i in range(len(r)):
        r[i] = add_dot(0.0, zeta, window, i * len(window))
