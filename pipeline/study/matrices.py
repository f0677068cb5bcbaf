"""A system as the plain matrices that results folders and saved studies hold, and back."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from afdr_core import InputError, System
from afdr_core.support.matrices import is_sparse
from afdr_core.trusted.state_space import state_matrix
from pipeline.study.systems import read_system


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
            return (
                read_system(part, data["dt"], Path()) if isinstance(data["A"], dict) else System(**own, dt=data["dt"])
            )
    return None
