"""The terms in which a rule says what it needs on a device: the sizes of its signals, its arrays and its arithmetic."""

from typing import NamedTuple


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

    @property
    def line(self) -> int:
        """The part of the window that is the delay line. The oscillators follow it."""
        return self.width - 2 * self.orders

    @property
    def past(self) -> int:
        """The samples of s that a safety filter goes by, times their channels."""
        return max(self.line, self.n_s)


class Field(NamedTuple):
    """An array in the controller's state."""

    name: str
    shape: tuple[int, ...]
    meaning: str
    initial: str = "0"  # or the name of a constant
    is_sum: bool = False  # over all steps, so that in single precision it needs a carry


class Operations(NamedTuple):
    multiplications: int
    divisions: int = 0
    square_roots: int = 0
