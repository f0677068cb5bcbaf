"""The Python side of tests/c/rig.c."""

import ctypes
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.c_programs import C_FILES, built


class Signals(NamedTuple):
    y: np.ndarray
    w_hat: np.ndarray
    r: np.ndarray


class _System(ctypes.Structure):
    _fields_ = [*((name, ctypes.c_int) for name in ("states", "inputs", "outputs")), ("matrix", ctypes.c_void_p)]

    def __init__(self, system):
        self.numbers = np.block([[system.A, system.B], [system.C, system.D]]).copy(order="C")
        super().__init__(system.states, system.inputs, system.outputs, self.numbers.ctypes.data)


class Rig:
    """The code that has been exported to `folder`, with the study's controller K."""

    def __init__(self, folder, design):
        files = Path(folder, "afdr.c"), Path(folder, "afdr_selftest.c"), C_FILES / "rig.c"
        flags = ["-O1", "-shared", "-fPIC", "-DAFDR_NO_MAIN", *["-DNO_LEARNER"] * (design.learner_name is None)]
        self._library = ctypes.CDLL(built(folder, *files, flags=flags))
        self._loop = design.plan.loop

    def passes_self_test(self):
        return self._library.afdr_selftest() == 0

    def run(self, plant, d, commands=None, active=True, lost=False, holds_y=False, actuator_limit=np.inf):
        """`commands` replace the learner's."""
        signals = Signals(np.empty(d.shape), np.empty(d.shape), np.empty((len(d), self._loop.n_r)))
        systems = _System(plant), _System(self._loop.controller)
        flags = [np.array(np.broadcast_to(each, len(d)), dtype=np.int8) for each in (active, lost)]
        d, commands = np.ascontiguousarray(d), None if commands is None else np.ascontiguousarray(commands)
        self._library.run(
            *map(ctypes.byref, systems),
            self._loop.injection == "input",
            holds_y,
            ctypes.c_double(actuator_limit),
            ctypes.c_long(len(d)),
            *(None if each is None else each.ctypes for each in (d, commands, *flags, *signals)),
        )
        return signals
