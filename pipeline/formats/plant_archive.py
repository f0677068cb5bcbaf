"""All the true plants of a study in one .npz file, as a results folder keeps them. docs/results.md lists its arrays."""

import io
from pathlib import Path

import numpy as np

from afdr_core import InputError, System
from afdr_core.model.true_plants import PlantList
from pipeline.formats.contents import Hints
from pipeline.formats.kinds import read_data


def plants_as_bytes(plants: PlantList) -> bytes:
    systems, buffer = plants.systems, io.BytesIO()
    np.savez(
        buffer,
        names=np.array(plants.names),
        states=np.array([system.states for system in systems]),
        A=np.concatenate([system.A.ravel() for system in systems]),
        B=np.vstack([system.B for system in systems]),
        C=np.hstack([system.C for system in systems]),
        D=np.array([system.D for system in systems]),
        dt=systems[0].dt,
        parameter_names=np.array(list(plants.parameters), dtype=str),
        parameter_values=np.array(list(plants.parameters.values())),
        is_random=plants.is_random,
    )
    return buffer.getvalue()


def read_plants(path: Path) -> PlantList:
    arrays = read_data(path, Hints()).variables
    try:
        states, dt = arrays["states"], float(arrays["dt"])
        As = np.split(arrays["A"], np.cumsum(states**2)[:-1])
        Bs, Cs = np.vsplit(arrays["B"], np.cumsum(states)[:-1]), np.hsplit(arrays["C"], np.cumsum(states)[:-1])
        matrices = zip(states, As, Bs, Cs, arrays["D"], arrays["names"], strict=True)
        return PlantList(
            names=arrays["names"].tolist(),
            systems=[System(A.reshape(n, n), B, C, D, dt) for n, A, B, C, D, _ in matrices],
            parameters=dict(zip(arrays["parameter_names"].tolist(), arrays["parameter_values"], strict=True)),
            is_random=bool(arrays["is_random"]),
        )
    except (KeyError, ValueError, TypeError, AttributeError):
        raise InputError("is not the plants.npz of a results folder; list the plants instead") from None
