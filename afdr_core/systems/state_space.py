"""The state-space object that everything else reads, and how systems connect."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from afdr_core.checks import Array, InputError, real_array
from afdr_core.compilation import compiled

# Rounding moves a pole that is on the unit circle by about this much, to either side.
STABILITY_MARGIN = 1e-9


@dataclass(frozen=True, eq=False)
class System:
    """x⁺ = A x + B u, y = C x + D u, sampled every `dt` seconds. `dt = 0` means continuous time."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float

    def __post_init__(self) -> None:
        for name, matrix in zip("ABCD", _conforming(self.A, self.B, self.C, self.D), strict=True):
            matrix.flags.writeable = False
            object.__setattr__(self, name, matrix)

    def __repr__(self) -> str:
        return f"System({self.outputs} outputs, {self.inputs} inputs, {self.states} states, dt={self.dt:g})"

    def __getitem__(self, channels: tuple[Any, Any]) -> "System":
        """Select `[outputs, inputs]`, each a slice or a list, and drop the states they have no path to."""
        rows, columns = channels
        B, C = self.B[:, columns], self.C[rows]
        kept = _reached(self.A, B) & _reached(self.A.T, C.T)
        return System(self.A[np.ix_(kept, kept)], B[kept], C[:, kept], self.D[rows][:, columns], self.dt)

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.D.shape[1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.D.shape[0]


def _conforming(A: Any, B: Any, C: Any, D: Any) -> tuple[Array, Array, Array, Array]:
    A, B, C, D = (real_array(value, name) for name, value in zip("ABCD", (A, B, C, D), strict=True))
    if A.size == 0:
        D = np.atleast_2d(D)
        if D.ndim != 2 or B.size or C.size:
            raise InputError("is empty, so B and C must be empty and D must be a matrix", "A")
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    A, C = np.atleast_2d(A, C)
    n = len(A)
    B = B.reshape(1 if n == 1 else -1, -1 if n == 1 else 1) if B.ndim < 2 else B
    if A.shape != (n, n):
        raise InputError(f"has shape {A.shape}; give a square matrix", "A")
    if B.ndim != 2 or len(B) != n:
        raise InputError(f"has shape {B.shape}; give {n} rows, one per state", "B")
    if C.ndim != 2 or C.shape[1] != n:
        raise InputError(f"has shape {C.shape}; give {n} columns, one per state", "C")
    shape = (len(C), B.shape[1])
    if D.size <= 1 and not D.any():
        D = np.zeros(shape)
    elif D.ndim < 2 and 1 in shape and D.size == max(shape):
        D = D.reshape(shape)
    if D.shape != shape:
        raise InputError(f"has shape {D.shape}; give {shape}, outputs by inputs", "D")
    return A, B, C, D


def _reached(A: Array, B: Array) -> Any:
    """Mark the states to which a chain of non-zero entries leads from an input."""
    reached = newest = B.any(axis=1)
    while newest.any():
        newest = A[:, newest].any(axis=1) & ~reached
        reached = reached | newest
    return reached


def static_gain(gain: ArrayLike, dt: float) -> System:
    """Return the system y = gain · u."""
    empty = np.zeros((0, 0))
    return System(empty, empty, empty, real_array(gain), dt)


def series(first: System, second: System) -> System:
    """Feed `first` into `second`. A SISO system, such as a notch, acts on every channel of the other."""
    if first.outputs != second.inputs:
        first, second = on_each_channel(first, second.inputs), on_each_channel(second, first.outputs)
    if first.outputs != second.inputs:
        raise InputError(
            f"a system with {first.outputs} outputs feeds one with {second.inputs} inputs; "
            "list the systems in the order that the signal passes through them"
        )
    A = np.block([[first.A, np.zeros((first.states, second.states))], [second.B @ first.C, second.A]])
    B, C = np.vstack([first.B, second.B @ first.D]), np.hstack([second.D @ first.C, second.C])
    return System(A, B, C, second.D @ first.D, first.dt)


def side_by_side(systems: Sequence[System]) -> System:
    """Stack the inputs and the outputs of systems that do not interact."""
    A, B, C, D = (scipy.linalg.block_diag(*(getattr(each, name) for each in systems)) for name in "ABCD")
    return System(A, B, C, D, systems[0].dt)


def parallel(systems: Sequence[System]) -> System:
    """Add the outputs of systems that share their input."""
    shapes = {each.D.shape for each in systems}
    if len(shapes) > 1:
        raise InputError(f"the terms have shapes {sorted(shapes)}; give them the same outputs and inputs")
    A = scipy.linalg.block_diag(*(each.A for each in systems))
    B, C = np.vstack([each.B for each in systems]), np.hstack([each.C for each in systems])
    return System(A, B, C, np.sum([each.D for each in systems], axis=0), systems[0].dt)


def on_each_channel(system: System, channels: int) -> System:
    """Repeat a SISO system on each of `channels` channels. Any other system is returned as it is."""
    return side_by_side([system] * channels) if system.D.shape == (1, 1) else system


def balanced(system: System) -> System:
    """Rescale the states by powers of two, which is exact, so that A has rows and columns of like size."""
    if system.states == 0:
        return system
    # The routine counts the diagonal, which near z = 1 would hide the imbalance of the rest.
    couplings = system.A - np.diag(np.diag(system.A))
    with np.errstate(invalid="ignore"):  # scipy casts the scales to integers, and discards the result
        _, (scale, _) = scipy.linalg.matrix_balance(couplings, permute=False, separate=True)
    A = system.A * scale / scale[:, None]
    return System(A, system.B / scale[:, None], system.C * scale, system.D, system.dt)


def frequency_response(system: System, points: ArrayLike) -> Any:
    """Evaluate the transfer matrix at complex points: shape (points, outputs, inputs)."""
    system, identity = balanced(system), np.eye(system.states)
    return np.array(
        [system.C @ np.linalg.solve(z * identity - system.A, system.B) + system.D for z in np.ravel(points)]
    )


def spectral_radius(A: Array) -> float:
    """Return the largest magnitude among the eigenvalues of A."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def check_stable(system: System, what: str, fix: str, *key: str) -> None:
    """Require every pole of a discrete system to lie inside the unit circle."""
    poles = np.linalg.eigvals(system.A)
    if np.abs(poles).max(initial=0) >= 1 - STABILITY_MARGIN:
        pole = poles[np.argmax(np.abs(poles))]
        place = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
        problem = f"{what} is unstable: it has a pole at z = {place} (magnitude {abs(pole):.6g})"
        raise InputError(f"{problem}; {fix}", *key)


def respond(system: System, inputs: Array) -> Array:
    """Return the response from rest to `inputs`. Signals have shape (steps, channels)."""
    matrix = np.block([[system.A, system.B], [system.C, system.D]])
    outputs = np.empty((len(inputs), system.outputs))
    work = np.zeros(system.states + system.inputs), np.zeros(len(matrix))
    _respond(matrix.T.copy(), np.array(inputs, dtype=np.float64, order="C"), outputs, *work)
    return outputs


@compiled
def _respond(columns: Array, inputs: Array, outputs: Array, given: Array, result: Array) -> None:
    states = len(given) - inputs.shape[1]
    for k in range(len(inputs)):
        for i in range(len(given)):
            given[i] = result[i] if i < states else inputs[k, i - states]
        for j in range(len(result)):
            result[j] = 0.0
        for i in range(len(given)):
            for j in range(len(result)):
                result[j] += columns[i, j] * given[i]
        for j in range(outputs.shape[1]):
            outputs[k, j] = result[states + j]
