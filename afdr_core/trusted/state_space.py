"""The state-space object that everything else reads, and how systems connect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import dijkstra

from afdr_core.heuristics.delay_lines import has_long_delay_line
from afdr_core.support.checks import Array, InputError, real_array, state_space_matrices
from afdr_core.support.matrices import Matrix, compact, dense, is_sparse, zeros
from afdr_core.trusted.balls import Ball, Operand, as_ball, block_diag, coupling, hstack, rounded, solve, vstack

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False)
class System:
    """A linear system in state space: x⁺ = A x + B u, y = C x + D u.

    `system[outputs, inputs]` selects channels. `as_system` makes one from a python-control system.

    Parameters
    ----------
    A : array_like, shape (states, states)
        The state matrix. It is empty for a static gain.
    B : array_like, shape (states, inputs)
        The input matrix.
    C : array_like, shape (outputs, states)
        The output matrix.
    D : array_like, shape (outputs, inputs)
        The feedthrough. A single 0 stands for zeros of that shape.
    dt : float
        The sample time in seconds. 0 means continuous time.

    Examples
    --------
    >>> from afdr_core import System
    >>> lag = System(A=0.5, B=1, C=1, D=0, dt=0.01)
    >>> lag
    System(1 outputs, 1 inputs, 1 states, dt=0.01)
    >>> float(lag.to_control().dcgain())
    2.0
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float

    def __post_init__(self) -> None:
        for name, matrix in zip("ABCD", state_space_matrices(self.A, self.B, self.C, self.D), strict=True):
            matrix.flags.writeable = False
            object.__setattr__(self, name, matrix)

    def __repr__(self) -> str:
        return f"System({self.outputs} outputs, {self.inputs} inputs, {self.states} states, dt={self.dt:g})"

    def __getitem__(self, channels: tuple[Any, Any]) -> System:
        """Select `[outputs, inputs]`, each a slice or a list, and drop the states they have no path to."""
        rows, columns = channels
        A, B, C, D = enclosure(self)
        B, C = B[:, columns], C[rows]
        links = A.magnitude != 0
        kept = _reached(links, B.magnitude) & _reached(links.T, C.magnitude.T)
        return from_enclosure(A if kept.all() else A[kept][:, kept], B[kept], C[:, kept], D[rows][:, columns], self.dt)

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.B)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.D.shape[1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.D.shape[0]

    def to_control(self) -> control.StateSpace:
        """Convert to python-control.

        Returns
        -------
        control.StateSpace
            The same matrices and sample time. The bounds on their rounding, which the proofs use, stay behind.
        """
        import control  # slow to import

        return control.ss(self.A, self.B, self.C, self.D, self.dt)


class ImpulseResponse(NamedTuple):
    """`values` has the lag as its last axis. `error` bounds the norm of its difference from the whole true response."""

    values: Array
    error: Array


class Enclosure(NamedTuple):
    """Matrices within which lies an exact realisation of the model that the user gave."""

    A: Ball
    B: Ball
    C: Ball
    D: Ball


@dataclass(frozen=True, eq=False, repr=False)
class _Computed(System):
    """A system that was derived from others. `radii` bounds the rounding that each matrix has gathered.

    An A that is given as sparse is kept so, and the dense one is made only for whoever asks for it.
    """

    radii: tuple[Matrix, ...] | None = field(default=None, init=False)
    stored_A: Matrix = field(default=None, init=False)

    def __post_init__(self) -> None:
        """The shapes are right by construction, and thousands of these are made, so only overflow is looked for."""
        for name in "ABCD":
            if is_sparse(matrix := vars(self).pop(name)):
                numbers = matrix.data
            else:
                numbers = matrix = vars(self)[name] = np.array(matrix, dtype=float, order="C")
                matrix.flags.writeable = False
            if not np.isfinite(numbers).all():
                raise InputError("overflows; check the model's units and gains", name)
            if name == "A":
                vars(self)["stored_A"] = matrix

    def __getattr__(self, name: str) -> Array:
        if name != "A":
            raise AttributeError(name)
        return dense(self.stored_A)


def state_matrix(system: System) -> Matrix:
    """Return A, which is sparse if that suits it."""
    return system.stored_A if isinstance(system, _Computed) else compact(system.A)


def sparse_matrix(system: System) -> csr_array:
    """Return [A B; C D], with each row's entries in the order of their columns."""
    A, B, C, D = (csr_array(each) for each in (state_matrix(system), system.B, system.C, system.D))
    return block_array([[A, B], [C, D]], format="csr").sorted_indices()


def enclosure(system: System) -> Enclosure:
    """Return a system's matrices with their errors. A may be sparse. Numbers that a user gave were rounded once."""
    matrices = state_matrix(system), system.B, system.C, system.D
    if isinstance(system, _Computed) and system.radii is not None:
        return Enclosure(*map(Ball, matrices, system.radii))
    return Enclosure(*map(rounded, matrices))


def dense_enclosure(system: System) -> Enclosure:
    """Do the same for a method that needs A dense."""
    A, B, C, D = enclosure(system)
    return Enclosure(A.dense(), B, C, D)


def from_enclosure(A: Operand, B: Operand, C: Operand, D: Operand, dt: float) -> System:
    """Return the system with these matrices, which keeps their errors for the proofs."""
    A, B, C, D = as_ball(A).compact(), as_ball(B).dense(), as_ball(C).dense(), as_ball(D).dense()
    system = _Computed(A.mid, B.mid, C.mid, D.mid, dt)
    object.__setattr__(system, "radii", radii := (A.radius, B.radius, C.radius, D.radius))
    for radius in radii[is_sparse(A.radius) :]:
        radius.flags.writeable = False
    return system


def have_equal_matrices(first: System, second: System) -> bool:
    pairs = zip(enclosure(first), enclosure(second), strict=True)
    return all(one.shape == two.shape and not (one.mid != two.mid).sum() for one, two in pairs)


def _reached(A: Matrix, B: Array) -> Any:
    """Mark the states to which a chain of non-zero entries leads from an input."""
    reached = newest = B.any(axis=1)
    if is_sparse(A) and reached.any():
        return np.isfinite(dijkstra(A.T, indices=np.flatnonzero(reached), min_only=True))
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
    one, two = enclosure(first), enclosure(second)
    A = vstack(hstack(one.A, zeros(first.states, second.states)), hstack(coupling(two.B, one.C), two.A))
    return from_enclosure(A, vstack(one.B, two.B @ one.D), hstack(two.D @ one.C, two.C), two.D @ one.D, first.dt)


def side_by_side(systems: Sequence[System]) -> System:
    """Stack the inputs and the outputs of systems that do not interact."""
    A, B, C, D = zip(*map(enclosure, systems), strict=True)
    return from_enclosure(block_diag(*A), block_diag(*B), block_diag(*C), block_diag(*D), systems[0].dt)


def parallel(systems: Sequence[System]) -> System:
    """Add the outputs of systems that share their input."""
    shapes = {each.D.shape for each in systems}
    if len(shapes) > 1:
        raise InputError(f"the terms have shapes {sorted(shapes)}; give them the same outputs and inputs")
    A, B, C, D = zip(*map(enclosure, systems), strict=True)
    return from_enclosure(block_diag(*A), vstack(*B), hstack(*C), reduce(add, D), systems[0].dt)


def scaled(system: System, gain: float) -> System:
    """Multiply the outputs by a number."""
    A, B, C, D = enclosure(system)
    return from_enclosure(A, B, C * gain, D * gain, system.dt)


def discounted(system: System, growth: float) -> System:
    """Multiply lag k of the impulse response by growthᵏ. Its unit circle is then the system's |z| = 1/growth."""
    A, B, C, D = enclosure(system)
    return from_enclosure(A * growth, B * growth, C, D, system.dt)


def inverse(system: System) -> System:
    """Return the system that undoes a square one. Raise `LinAlgError` if its feedthrough is singular."""
    A, B, C, D = dense_enclosure(system)
    undone = solve(D, hstack(-C, np.eye(system.outputs)))
    C, D = undone[:, : system.states], undone[:, system.states :]
    A = A + B @ C
    # Entries often cancel here. What rounding leaves of them would mislead `balanced`, so it goes into the radius.
    return from_enclosure(A.moved_to(A.mid * (np.abs(A.mid) > 16 * A.radius)), B @ D, C, D, system.dt)


def on_each_channel(system: System, channels: int) -> System:
    """Repeat a SISO system on each of `channels` channels. Any other system is returned as it is."""
    return side_by_side([system] * channels) if system.D.shape == (1, 1) else system


def balanced(system: System) -> System:
    """Rescale the states by powers of two, which is exact, so that A has rows and columns of like size.

    A long system stays as it is, since the methods for those do not mind the scale.
    """
    if system.states == 0 or has_long_delay_line(state_matrix(system)):
        return system
    matrices = dense_enclosure(system)
    scale = balancing_scale(matrices.A)
    if (scale == 1).all():
        return system
    rescaled = []
    for ball, factor in zip(matrices, (scale / scale[:, None], 1 / scale[:, None], scale, 1.0), strict=True):
        with np.errstate(all="ignore"):
            rescaled.append(Ball(ball.mid * factor, ball.radius * factor))
            if not np.array_equal(rescaled[-1].mid / factor, ball.mid):  # it overflowed or underflowed
                return system
    A, B, C, D = rescaled
    return from_enclosure(A, B, C, D, system.dt)


def balancing_scale(A: Ball) -> Array:
    """Return the powers of two for `balanced`."""
    couplings = np.fmax(np.abs(A.mid), np.minimum(A.radius, 1e300)) * (A.mid != 0)
    np.fill_diagonal(couplings, 0)  # the routine counts it, and near z = 1 it would hide the imbalance of the rest
    return scipy.linalg.lapack.dgebal(couplings, scale=True, permute=False)[3]
