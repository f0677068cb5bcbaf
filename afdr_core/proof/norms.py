"""The induced ℓ∞ norm, enclosed from both sides.

The norm is the largest row sum of the absolute impulse response. A truncated sum falls short of it, which would
make β* unsafe. So the upper end adds proven bounds on the tail, on the rounding in the sum, and on the rounding
that the system's matrices have gathered since the user gave them. docs/method.md has the proof.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from afdr_core.support.checks import Array
from afdr_core.support.compilation import compiled
from afdr_core.support.phases import phase
from afdr_core.systems.balls import EPS, UPWARD, Ball, vstack
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.systems.stability import check_stable, power_sums
from afdr_core.systems.state_space import ImpulseResponse, System, balanced, balls

_TAIL_SHARE = 1e-14
# Past this many multiplications or steps the summing stops. The enclosure is then wider, but still valid.
_WORK_LIMIT = 5e10
_STEP_LIMIT = 5e8
_WORK_PER_CALL = 5e7


@dataclass(frozen=True)
class NormBounds:
    """An interval that holds the true norm. Certificates use `upper`."""

    lower: float
    upper: float


class RowNorms(NamedTuple):
    lower: Array
    upper: Array


def induced_norm(system: SystemLike, dt: float | None = None) -> NormBounds:
    """Enclose the induced ℓ∞ norm of a stable system. A continuous one needs `dt`, and is sampled first."""
    # The norm of a discrete system does not depend on its sample time, so none need be stated.
    unstated = dt is None and getattr(system, "dt", True) in (True, None)
    discrete = as_system(system, 1.0 if unstated and not isinstance(system, System) else dt)
    check_stable(discrete, "the system", "only a stable system has a finite norm")
    lower, upper = row_norms(discrete)
    return NormBounds(float(lower.max()), float(upper.max()))


def row_norms(system: System, tail_share: float = _TAIL_SHARE) -> RowNorms:
    """Enclose the norm of each row of a system. The upper bounds are infinite if it is not shown to be stable."""
    A, B, C, D = balls(balanced(system[:, :]))
    dynamic = _sum_response(A, B, C, tail_share, _STEP_LIMIT)
    lower = np.maximum(dynamic.total - dynamic.below, 0) + np.maximum(np.abs(D.mid) - D.radius, 0).sum(axis=1)
    upper = dynamic.total + dynamic.above + D.size.sum(axis=1)
    slack = EPS * (system.inputs + 8)
    return RowNorms(lower * (1 - slack), upper * (1 + slack))


def impulse_response(system: System, most_steps: int) -> ImpulseResponse:
    """Return the response, of shape (outputs, inputs, lags), with a bound on the error of each row."""
    A, B, C, D = balls(balanced(system[:, :]))
    history = [D.mid[:, :, None]]
    dynamic = _sum_response(A, B, C, 1e-9, most_steps, history)
    return ImpulseResponse(np.concatenate(history, axis=2), (dynamic.above + D.radius.sum(axis=1)) * UPWARD)


class Sensitivity(NamedTuple):
    """What holds for all systems within some balls. Both are infinite if those are not shown to be stable."""

    spread: Array  # bounds the norm of each row of the difference between any two of them, feedthrough aside
    reach: Array  # (outputs, states): bounds Σₖ |C Aᵏ|, the gain from the states to the outputs


def sensitivity(A: Ball, B: Ball, C: Ball) -> Sensitivity:
    found = _sum_response(A, B, C, 1e-7, _STEP_LIMIT)
    return Sensitivity(spread=2 * found.above, reach=found.reach)


class _Sum(NamedTuple):
    """The computed sum of each row, and how far the true one can be below it and above it.

    `above` also bounds the distance from the computed response to the true one.
    """

    total: Array
    below: Array
    above: Array
    reach: Array


@np.errstate(all="ignore")
def _sum_response(
    A: Ball, B: Ball, C: Ball, tail_share: float, step_limit: float, history: list[Array] | None = None
) -> _Sum:
    """Enclose the row sums of Σₖ |C Aᵏ B|. The terms are added to `history`, if there is one."""
    n, zeros, powers = len(A), np.zeros(len(C)), power_sums(A)
    if powers is None or n == 0:
        unknown = np.inf if powers is None else 0.0
        return _Sum(total=zeros, below=zeros, above=zeros + unknown, reach=np.full(C.shape, unknown))
    forward, backward = _Walk(vstack(A, C), B.mid.T, history), _Walk(A.T, C.mid, None)
    work = forward.work_per_step + backward.work_per_step
    most_steps, steps, is_rescaled, needs_reach = min(step_limit, _WORK_LIMIT / work), 0, False, True
    with phase("Summing an impulse response") as summing:
        while True:
            more = int(min(256 + steps / 2, 1 + _WORK_PER_CALL / work))
            forward.advance(more)
            if needs_reach:
                backward.advance(more)
            steps += more
            total, slips = forward.sums[:, n:].sum(axis=0), forward.slips().sum(axis=0)
            # Whatever enters the state reaches the outputs with a gain of at most `reach` + `late_reach`.
            from_powers = (C.radius + backward.slips()) @ powers
            reach = backward.sums * (1 + backward.summing_error) + from_powers
            late_reach = np.abs(backward.vectors) @ powers
            state_slips, left = slips[:n] + B.radius.sum(axis=1), np.abs(forward.vectors).sum(axis=0)
            rounding = (reach @ state_slips + slips[n:] + total * forward.summing_error) * UPWARD
            late_rounding, tail = late_reach @ state_slips * UPWARD, (reach + late_reach) @ left * UPWARD
            wanted = np.maximum(tail_share * total, rounding / 8)
            needs_reach = bool((late_rounding > wanted / 2).any())
            if not (late_rounding + tail > wanted).any() or steps >= most_steps:
                # The bound on the powers matters only if it adds more than the rounding itself does.
                if is_rescaled or not (from_powers @ state_slips > backward.sums @ state_slips).any():
                    break
                powers, is_rescaled = _tightened(powers, A, forward.sums[:, :n].sum(axis=0)), True
            # The tail falls geometrically, so its logarithm measures the progress.
            summing.done = float(np.fmin.reduce(np.log(tail / total) / np.log(wanted / total), initial=1).clip(0))
    below, above = rounding + late_rounding, rounding + late_rounding + tail
    below, above = np.where(below >= 0, below, np.inf), np.where(above >= 0, above, np.inf)
    return _Sum(total=total, below=below, above=above, reach=(reach + late_reach) * UPWARD)


def _tightened(powers: Array, A: Ball, sizes: Array) -> Array:
    """Bound Σₖ|Aᵏ| again with more care, also with the states scaled to their own `sizes`.

    Balancing misjudges a nearly triangular A.
    """
    for scale in (np.ones(len(A)), np.where(sizes > 0, sizes, sizes.max())):
        if (scaled := power_sums(A * scale / scale[:, None], thorough=True)) is not None:
            powers = np.fmin(powers, scaled * scale[:, None] / scale * UPWARD)
    return powers


class _Walk:
    """Takes each of `vectors` through x ← A x, and sums |x| and any outputs |C x|. `matrix` is A above C."""

    def __init__(self, matrix: Ball, vectors: Array, history: list[Array] | None) -> None:
        self._history = history
        sparse = scipy.sparse.csr_array(matrix.mid)
        self._rows = sparse.indptr.astype(np.uint32), sparse.indices.astype(np.uint32), sparse.data
        self._step_error = matrix.radius + np.diff(sparse.indptr)[:, None] * (EPS / 2) * np.abs(matrix.mid)
        self._longest, self._calls = 0, 0
        self.vectors = np.array(vectors, order="C")
        self.sums = np.zeros((len(vectors), len(matrix)))
        self.work_per_step = len(vectors) * (sparse.nnz + 2 * len(matrix))

    def advance(self, steps: int) -> None:
        gained = np.zeros(self.sums.shape)
        outputs = np.empty((gained.shape[1] - self.vectors.shape[1], len(gained), steps * (self._history is not None)))
        _walk(self._rows, self.vectors, gained, np.empty(gained.shape[1]), steps, outputs)
        if self._history is not None:
            self._history.append(outputs)
        self.sums += gained
        self._longest, self._calls = max(self._longest, steps), self._calls + 1

    @property
    def summing_error(self) -> float:
        """The relative error of `sums`, also after they are added over the vectors."""
        return (self._longest + self._calls + len(self.vectors)) * EPS

    def slips(self) -> Array:
        """Bound how far the steps so far fell, in all, from those of any matrix in the ball."""
        return self.sums[:, : self.vectors.shape[1]] * (1 + self.summing_error) @ self._step_error.T


@compiled
def _walk(rows: tuple[Array, ...], vectors: Array, sums: Array, new: Array, steps: int, outputs: Array) -> None:
    starts, columns, values = rows
    n = vectors.shape[1]
    for j in range(len(vectors)):
        x, total = vectors[j], sums[j]
        for step in range(steps):
            for i in range(len(new)):
                value = 0.0
                for entry in range(starts[i], starts[i + 1]):
                    value += values[entry] * x[columns[entry]]
                new[i] = 0.0 if abs(value) < 1e-300 else value  # subnormal numbers are slow
            for i in range(n):
                total[i] += abs(x[i])
                x[i] = new[i]
            for i in range(n, len(new)):
                total[i] += abs(new[i])
                if outputs.shape[2]:
                    outputs[i - n, j, step] = new[i]
