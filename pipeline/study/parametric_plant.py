"""A study's `plant`, as a function of its parameters."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from afdr_core import System
from afdr_core.support.checks import check_number
from afdr_core.support.frozen import freeze
from afdr_core.support.phases import phase
from afdr_core.trusted.box_loop import Piece
from pipeline.study.entries import files_in
from pipeline.study.matrices import matrices
from pipeline.study.system_tree import Constant, Name, Signals, pieces_of
from pipeline.study.systems import Parsed, parse_system


@dataclass(frozen=True, eq=False)
class ParametricPlant:
    """A plant as a study file states it, with names in the place of numbers. Call it with their values for a system.

    It serves as the `plant` of `Draws` and `Corners`. Unlike a Python function, it can be proved with `whole_box`.

    Parameters
    ----------
    data : dict
        What would stand under `plant`, as docs/systems.md describes it.
    dt : float
        The sample time in seconds.
    folder : str or Path
        Where the files that it names are. A `Study` reads them when it is made, and keeps what they held then.

    Examples
    --------
    Three draws miss the worst gain, and the box does not:

    >>> from afdr_core import Draws, EnergyFilter, Parameter, certify, interconnect
    >>> from pipeline import ParametricPlant
    >>> plant = ParametricPlant({"continuous": {"num": ["k"], "den": [1, 900]}}, dt=1e-3)
    >>> loop = interconnect(plant(k=900), 0, injection="input")
    >>> box = Draws(plant, {"k": Parameter(900, percent=20)}, count=3, whole_box=True)
    >>> round(certify(loop, true_plants=box, filter=EnergyFilter(1)).beta_star, 1)
    5.0
    """

    data: Any
    dt: float
    folder: str | os.PathLike[str] = "."
    _parsed: Parsed | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        freeze(self)
        check_number(self.dt, "dt", above=0)

    def __call__(self, /, **values: float) -> System:
        parsed = self._parse(values)
        for name in {each for each in parsed.tree.walk() if isinstance(each, Name)}:
            check_number(values.get(name), str(name))
        with phase("Building a model"):
            return parsed.tree.at(values)

    def __pieces__(self, ends: Mapping[str, tuple[float, float]]) -> list[Piece]:
        """This and the next are `afdr_core.model.tolerances.Provable`."""
        return pieces_of(self._parse(ends).tree, ends, self.dt)

    def __as_read__(self, parameters: Collection[str]) -> ParametricPlant:
        """Without files, nothing can change what it is read as, so no copy is needed."""
        read = self if self._parsed or not files_in(self.data) else replace(self)
        object.__setattr__(read, "_parsed", self._parse(parameters))
        return read

    def _parse(self, parameters: Collection[str]) -> Parsed:
        return self._parsed or parse_system(self.data, self.dt, Path(self.folder), parameters)


def signals_of(plant: ParametricPlant, parameters: Collection[str]) -> Signals:
    """Return the names that the plant's files give its inputs and outputs."""
    return plant._parse(parameters).tree.signals  # noqa: SLF001 (no part of the public class)


def without_files(plant: ParametricPlant, parameters: Collection[str]) -> Any:
    """Return the plant's data, with matrices in the place of each file. No part with a file has a parameter."""

    def plain(data: Any) -> Any:
        if isinstance(data, dict):
            return {key: plain(value) for key, value in data.items()}
        if isinstance(data, list):
            return [plain(each) for each in data]
        return matrices(data.system) if isinstance(data, Constant) else data

    return plain(plant._parse(parameters).data)  # noqa: SLF001
