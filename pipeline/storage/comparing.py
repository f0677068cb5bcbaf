"""Tell whether two documents are the same study."""

import math
import reprlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from afdr_core import System
from afdr_core.heuristics.poles import poles_of
from afdr_core.model.true_plants import PlantList
from afdr_core.support.checks import Key, dotted
from afdr_core.support.matrices import Matrix
from afdr_core.systems.frequency import frequency_response
from afdr_core.trusted.state_space import enclosure, state_matrix
from pipeline.study.matrices import system_in

ROUNDING = 1e-11  # relative, from machine to machine
# β* and its fractions move with the allowance for rounding in the proof, which differs from release to release.
PROOF_TOLERANCE = 1e-4


def differences(stored: Any, asked: Any, key: Key = ()) -> Iterator[str]:
    """Say where two documents differ, apart from the rounding that differs from machine to machine."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        old, new = system_in(stored), system_in(asked)
        if old is not None and new is not None:
            if not _same_system(old, new):
                yield f"{dotted(key)} is another system"
            return
        for name in stored | asked:
            yield from differences(stored.get(name), asked.get(name), (*key, name))
    elif isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        for index, pair in enumerate(zip(stored, asked, strict=True)):
            yield from differences(*pair, (*key, index))
    elif stored != asked and not (
        isinstance(stored, float) and isinstance(asked, float) and math.isclose(stored, asked, rel_tol=ROUNDING)
    ):
        before, now = ("left out" if value is None else reprlib.repr(value) for value in (stored, asked))
        yield f"{dotted(key)} was {before} and is now {now}"


def plant_differences(stored: PlantList, asked: PlantList) -> Iterator[str]:
    """Say how two sets of true plants differ."""
    if len(stored.names) != len(asked.names):
        yield f"true_plants had {len(stored.names):,} plants and now has {len(asked.names):,}"
        return
    for before, now, old, new in zip(stored.names, asked.names, stored.systems, asked.systems, strict=True):
        if before != now:
            yield f"the true plant {before!r} is now called {now!r}"
        elif not _same_system(old, new):
            yield f"the true plant {now!r} is another system"


def _same_system(stored: System, asked: System) -> bool:
    """Another release may have realised the same model in another basis, so the responses have the last word."""
    if all(_same_matrix(one.mid, two.mid) for one, two in zip(enclosure(stored), enclosure(asked), strict=True)):
        return True
    if stored.D.shape != asked.D.shape or stored.states != asked.states:
        return False
    poles = np.concatenate([poles_of(state_matrix(each)) for each in (stored, asked)])
    resonances = np.abs(np.angle(poles[np.argsort(-np.abs(poles))[:32]]))
    points = (1 + 1e-4) * np.exp(1j * np.r_[resonances, np.geomspace(1e-4, np.pi, 24)])
    first, second = frequency_response(stored, points), frequency_response(asked, points)
    return bool((np.abs(first - second) <= 1e-8 * np.abs(first) + 1e-8 * np.abs(first).min(axis=0)).all())


def _same_matrix(first: Matrix, second: Matrix) -> bool:
    if first.shape != second.shape or 0 in first.shape:
        return first.shape == second.shape
    return bool((abs(first - second) - 1e-12 * abs(second)).max() <= 1e-15 * abs(first).max())
