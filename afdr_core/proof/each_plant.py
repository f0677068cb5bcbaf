"""Do a piece of linear algebra for each plant of a set."""

from collections.abc import Callable
from typing import TypeVar

from afdr_core.support.blas import one_thread
from afdr_core.support.phases import phase

T = TypeVar("T")


@one_thread()
def for_each_plant(work: Callable[[int], T], count: int, label: str = "Certifying each plant") -> list[T]:
    if count == 1:
        return [work(0)]
    done = []
    with phase(label) as progress:
        for index in range(count):
            done.append(work(index))
            progress.done = len(done) / count
    return done
