"""What the kernel asks of a learner's rule and of a filter's.

A rule's module has a function `start`, which returns its state as a named tuple. The type of that state then chooses,
at compile time, the functions that `implement` the steps below.
"""

from importlib import import_module
from typing import Any, NamedTuple

from afdr_core.controller.device import Sizes
from afdr_core.controller.filters.safety_filter import SafetyFilter
from afdr_core.controller.learners.rule import BuiltInRule
from afdr_core.simulation.kernel.forms import ModalForm
from afdr_core.support.jit.arrays import Arena, Block
from afdr_core.support.jit.compilation import by_type
from afdr_core.support.jit.lanes import Lanes


class Start(NamedTuple):
    """All that changes during a run must be taken from `arena`, so that it is saved and restored with the rest."""

    n: Sizes
    weight: ModalForm  # the safety filter's W
    beta: float  # of the last arm, which is the only adaptive one for a rule that knows β
    has_actuator: bool
    arena: Arena


def start(rule: BuiltInRule | SafetyFilter, run: Start) -> Any:
    """Return a rule's state at time 0."""
    return import_module(f"{__package__}.{rule.module}").start(rule, run)


@by_type
def learn(state: Any, regressors: Block, targets: Block, zeta: Block, window: Block, wanted: Block) -> None:
    """Update ζ, and set `wanted` to the command that it gives."""


@by_type
def observe(state: Any, s: Block, w_hat: Block, y: Block, k: int) -> None:
    """Show step k to the safety filter. That starts at time 0, where the arms still share one state.

    y is still without any feedthrough from this step's r.
    """


@by_type
def limit(state: Any, beta: Lanes, r: Block) -> Lanes:
    """Make the command r safe. Return 1 in the lanes where that changed it, and 0 elsewhere."""
