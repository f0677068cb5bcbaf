"""What the rest of afdr may want to know about a built-in learner. Each learner's file answers it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from afdr_core.controller.learners.signal_sizes import SignalSizes

L = TypeVar("L")


@dataclass(frozen=True)
class Tunable:
    """A positive setting that `tune` searches. Without `limits`, it has units and is sought around its own value."""

    name: str
    limits: tuple[float, float] | None = None


class Kind(ABC, Generic[L]):
    settings: ClassVar[Any]  # the public class, whose `kind` is its name in a study file
    tunable: ClassVar[Tunable]
    knows_beta: ClassVar[bool] = False  # if so, its arms differ from time 0

    @abstractmethod
    def with_defaults(self, learner: L, sizes: SignalSizes) -> L:
        """Fill in the settings that have units."""

    @abstractmethod
    def operations(self, learner: L, coefficients: int, outputs: int) -> int:
        """Count, roughly, the arithmetic of one update."""

    def settled(self, learner: L) -> L:
        """Return a learner that does in a short run what this one comes to do in a very long one, if that is known."""
        return learner
