"""State-space matrices as a study states them. A large A may be given by its entries that are not zero."""

from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from afdr_core import InputError, System
from afdr_core.support.checks import under
from afdr_core.support.matrices import is_sparse
from afdr_core.systems.conversion import check_size
from afdr_core.trusted.realisation import from_descriptor, from_sparse
from afdr_core.trusted.state_space import state_matrix
from pipeline.study.validation import Numbers, Section, parse

_Places = list[Annotated[int, Field(ge=1, le=10**9)]]


class _Matrices(Section):
    A: Numbers
    B: Numbers
    C: Numbers
    D: Numbers = 0.0
    E: Numbers | None = None


class _Entries(Section):
    rows: _Places
    columns: _Places
    values: list[float]


def read_matrices(data: dict[str, Any], dt: float) -> System:
    """Read A, B, C, D and E. `dt` is 0 for a continuous model."""
    if isinstance(data.get("A"), dict):
        given = parse(_Matrices, data | {"A": 0})
        with under("A"):
            entries = parse(_Entries, data["A"])
            if not len(entries.rows) == len(entries.columns) == len(entries.values):
                raise InputError("has lists of different lengths; give a row and a column for each of the values")
        rows, columns = np.array([entries.rows, entries.columns], dtype=int) - 1
        system = from_sparse(rows, columns, np.array(entries.values), given.B, given.C, given.D, dt)
    else:
        given = parse(_Matrices, data)
        system = System(**given.model_dump(exclude={"E"}), dt=dt)
    check_size(system)
    return system if given.E is None else from_descriptor(system, given.E)


def matrices(system: System) -> dict[str, Any]:
    """Return a system as the JSON that a study's `discrete:` accepts."""
    if is_sparse(A := state_matrix(system)):
        entries = A.sorted_indices().tocoo()
        A = {"rows": (entries.row + 1).tolist(), "columns": (entries.col + 1).tolist(), "values": entries.data.tolist()}
    else:
        A = A.tolist()
    return {"A": A, "B": system.B.tolist(), "C": system.C.tolist(), "D": system.D.tolist(), "dt": system.dt}


def system_in(part: dict[str, Any]) -> System | None:
    """Undo `{"discrete": matrices(…)}`. Return None for all else, such as a box's plant, which has names in it."""
    with suppress(InputError):
        if (
            part.keys() == {"discrete"}
            and isinstance(data := part["discrete"], dict)
            and data.keys() == {*"ABCD", "dt"}
        ):
            own = {name: data[name] for name in "ABCD"}
            return read_matrices(own, data["dt"]) if isinstance(data["A"], dict) else System(**own, dt=data["dt"])
    return None
