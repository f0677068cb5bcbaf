"""A study's `plant`, as a function of its parameters."""

from __future__ import annotations

import hashlib
import os
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from afdr_core import System
from afdr_core.support.checks import check_number
from afdr_core.support.frozen import freeze
from afdr_core.trusted.box_loop import Piece
from pipeline.formats.files import data_path
from pipeline.study.entries import files_in
from pipeline.study.matrices import matrices
from pipeline.study.parametric import pieces_of, varies, with_values
from pipeline.study.systems import read_model, read_system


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
        Where the files that it names are.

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

    def __post_init__(self) -> None:
        freeze(self)
        check_number(self.dt, "dt", above=0)

    def __call__(self, /, **values: float) -> System:
        return read_system(with_values(self.data, values), self.dt, Path(self.folder))

    def __pieces__(self, ends: Mapping[str, tuple[float, float]]) -> list[Piece]:
        """This is `afdr_core.model.tolerances.Provable`."""
        return pieces_of(self.data, ends, self.dt, Path(self.folder))

    def __digest__(self) -> bytes:
        digest = hashlib.sha256(pickle.dumps((self.data, self.dt)))  # a repr would shorten a long array
        for name in files_in(self.data).values():
            with suppress(OSError, ValueError):  # building the plant then says what is wrong
                if (path := data_path(name, Path(self.folder))).is_file():
                    with path.open("rb") as file:
                        digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.digest()


def without_files(plant: ParametricPlant) -> Any:
    """Return the plant's data, with matrices in the place of each file. No part with a file has a parameter."""

    def inlined(data: Any, dt: float) -> Any:
        if not files_in(data):
            return data
        if isinstance(data, list):
            return [inlined(each, dt) for each in data]
        if data.keys() & {"continuous", "discrete"} and not varies(data):
            return {"discrete": matrices(read_system(data, plant.dt, Path(plant.folder)))}
        if data.keys() & {"file", "impulse"}:
            return matrices(read_model(data, dt, Path(plant.folder)))
        return {key: inlined(value, 0.0 if key == "continuous" else dt) for key, value in data.items()}

    return inlined(plant.data, plant.dt)
