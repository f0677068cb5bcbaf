"""The terms in which a rule says what it needs on a device: the sizes of its signals, its arrays and its arithmetic."""

from dataclasses import astuple, dataclass
from typing import NamedTuple

LONG_DOT = 16
"""The terms that the C code's long dot product takes at a time."""


class Sizes(NamedTuple):
    n_y: int
    n_x: int
    n_s: int
    first_s: int  # its place among the estimates
    n_r: int
    width: int  # of the window
    size: int  # of Θ
    rows: int  # of the regressors: one for each sensor, and with `effort` one for each command
    orders: int
    is_warped: bool  # if not, each delay line is a ring

    @property
    def line(self) -> int:
        """The part of the window that is the delay line. The oscillators follow it."""
        return self.width - 2 * self.orders

    @property
    def past(self) -> int:
        """The samples of s that a safety filter goes by, times their channels."""
        return max(self.line, self.n_s)

    @property
    def slots(self) -> int:
        """The same for one channel."""
        return self.past // self.n_s

    @property
    def levels(self) -> int:
        """Of a binary tree with a leaf for each slot."""
        return (self.slots - 1).bit_length()

    @property
    def held(self) -> int:
        """The numbers that a window takes up. A ring holds its line twice, so that it reads as one piece."""
        return self.width + self.line * (not self.is_warped)


class Field(NamedTuple):
    """An array in the controller's state."""

    name: str
    shape: tuple[int, ...]
    meaning: str
    initial: str = "0"  # or the name of a constant
    is_sum: bool = False  # over all steps, so that in single precision it needs a carry
    holds: str = "real"  # or "index", or the name of a linear system of which it holds copies


@dataclass(frozen=True)
class Operations:
    """The work of a piece of C at its slowest.

    `instructions` are those of a Cortex-M4, in single precision with `gcc -O2`. They are read off the compiled loops
    and rounded up, and a test holds their total to the emulator's count.
    """

    multiplications: int = 0
    divisions: int = 0
    square_roots: int = 0
    instructions: int = 0

    def __add__(self, other: "Operations") -> "Operations":
        return Operations(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __rmul__(self, times: int) -> "Operations":
        return Operations(*(times * each for each in astuple(self)))


def dot_product(length: int) -> Operations:
    rounds, remainder = divmod(length, LONG_DOT)
    return Operations(length, instructions=(68 * rounds + 26 if rounds else 4) + 6 * remainder)


def times_theta(n: Sizes) -> Operations:
    """Count the product of one row of Θ and a window."""
    return dot_product(n.line) + dot_product(2 * n.orders) + Operations(instructions=12)
