"""The built-in learners in SIMD lanes. `afdr_core.learners` has the same rules in plain form, and the theory."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from afdr_core.compilation import inlined
from afdr_core.kernel.arrays import Arena, Block, scratch_like
from afdr_core.kernel.lanes import any_lane, fma, larger, where
from afdr_core.kernel.linear import add_dot, copy
from afdr_core.learners.constrained_rls import INSIDE, ConstrainedRLS
from afdr_core.learners.gradient import NLMS, OGD
from afdr_core.learners.rls import RLS, WINDUP_LIMIT

COMPILED = (RLS, OGD, NLMS, ConstrainedRLS)


class Factored(NamedTuple):
    """RLS with P = U D Uᵀ. `U` holds the entries above the diagonal, column after column."""

    U: Block
    D: Block
    growth: float
    ceiling: float


@inlined
def _rls(state: Factored, regressors: Block, w_hat: Block, zeta: Block) -> None:
    U, D, growth, ceiling = state
    if growth != 1:
        for j in range(len(D)):
            D[j] = where(D[j] * growth < ceiling, D[j] * growth, ceiling)
    f, gain = scratch_like(zeta), scratch_like(zeta)
    for o in range(len(w_hat)):
        phi = regressors[o]
        error = add_dot(w_hat[o], phi, zeta, 0)
        for j in range(len(D)):
            column, total = j * (j - 1) // 2, phi[j]
            for i in range(j):
                total = fma(U[column + i], phi[i], total)
            f[j] = total
        alpha, inverse = 1.0, 1.0
        for j in range(len(D)):
            column, v, correction = j * (j - 1) // 2, D[j] * f[j], -f[j] * inverse
            before, alpha = alpha, fma(f[j], v, alpha)
            inverse = 1.0 / alpha
            D[j] *= before * inverse
            for i in range(j):
                u = U[column + i]
                U[column + i] = fma(gain[i], correction, u)
                gain[i] = fma(u, v, gain[i])
            gain[j] = v
        step = -error * inverse
        for j in range(len(D)):
            zeta[j] = fma(gain[j], step, zeta[j])


class Gradient(NamedTuple):
    """A step of step_size / (floor + weight · ‖Φ‖²). OGD has floor 1 and weight 0; NLMS has weight 1."""

    step_size: float
    floor: float
    weight: float


@inlined
def _gradient(state: Gradient, regressors: Block, w_hat: Block, zeta: Block) -> None:
    errors, power = scratch_like(w_hat), 0.0
    for o in range(len(w_hat)):
        errors[o] = add_dot(w_hat[o], regressors[o], zeta, 0)
        power = add_dot(power, regressors[o], regressors[o], 0)
    step = -state.step_size / fma(state.weight, power, state.floor)
    for o in range(len(w_hat)):
        scaled = step * errors[o]
        for j in range(len(zeta)):
            zeta[j] = fma(regressors[o, j], scaled, zeta[j])


class Projected(NamedTuple):
    """Constrained least squares on the cost ζᵀRζ + 2gᵀζ. `g` has the shape of Θ."""

    R: Block
    g: Block
    forgetting: float
    floor: float
    radius: float
    iterations: int


@inlined
def _constrained_rls(state: Projected, regressors: Block, w_hat: Block, zeta: Block) -> None:
    R, g, forgetting, floor, radius, iterations = state
    width, curvature = len(g[0]), floor
    for i in range(len(zeta)):
        row_sum = 0.0
        for j in range(len(zeta)):
            entry = forgetting * R[i, j]
            for o in range(len(w_hat)):
                entry = fma(regressors[o, i], regressors[o, j], entry)
            R[i, j] = entry
            row_sum += abs(entry)
        curvature = larger(row_sum, curvature)
        entry = forgetting * g[i // width, i % width]
        for o in range(len(w_hat)):
            entry = fma(regressors[o, i], w_hat[o], entry)
        g[i // width, i % width] = entry

    step = -1.0 / curvature
    previous, ahead, row = scratch_like(zeta), scratch_like(zeta), scratch_like(g[0])
    copy(zeta, previous)
    for iteration in range(iterations):
        for i in range(len(zeta)):
            ahead[i] = fma(iteration / (iteration + 3), zeta[i] - previous[i], zeta[i])
            previous[i] = zeta[i]
        for r in range(len(g)):
            for j in range(width):
                row[j] = fma(step, add_dot(g[r, j], R[r * width + j], ahead, 0), ahead[r * width + j])
            _project(row, radius)
            for j in range(width):
                zeta[r * width + j] = row[j]


@inlined
def _project(row: Block, radius: float) -> None:
    """Project on the ℓ1 ball by Michelot's iteration, which needs no sort and ends within len(row) passes."""
    threshold = 0.0
    while True:
        total, count = 0.0, 0.0
        for j in range(len(row)):
            total += where(abs(row[j]) > threshold, abs(row[j]), 0.0)
            count += where(abs(row[j]) > threshold, 1.0, 0.0)
        candidate = (total - radius) / count
        if not any_lane(candidate > threshold):
            break
        threshold = larger(candidate, threshold)
    for j in range(len(row)):
        row[j] = larger(row[j] - threshold, 0.0) - larger(-row[j] - threshold, 0.0)


def learn(state: Any, regressors: Block, w_hat: Block, zeta: Block) -> None:
    """Update ζ by the rule that belongs to the type of `state`. The choice is made at compile time."""
    raise NotImplementedError


@overload(learn, jit_options={"forceinline": True})
def _choose(state: Any, regressors: Any, w_hat: Any, zeta: Any) -> Any:
    rule: Any = {Factored: _rls, Gradient: _gradient, Projected: _constrained_rls}[state.instance_class]

    def call(state: Any, regressors: Any, w_hat: Any, zeta: Any) -> Any:
        rule(state, regressors, w_hat, zeta)

    return call


def initial_state(learner: Any, shape: tuple[int, int], beta: float, arena: Arena) -> Any:
    """Return the state at time 0 of a learner in `COMPILED` that has all its settings."""
    n = shape[0] * shape[1]
    if isinstance(learner, OGD):
        return Gradient(*np.array([learner.step_size, 1, 0], dtype=float).tolist())
    if isinstance(learner, NLMS):
        return Gradient(*np.array([learner.step_size, learner.regularisation, 1], dtype=float).tolist())
    P0, forgetting = float(learner.initial_covariance), float(learner.forgetting)
    if isinstance(learner, RLS):
        return Factored(
            arena.take(n * (n - 1) // 2), arena.take(n, initial=P0), 1 / forgetting, WINDUP_LIMIT * P0
        )
    R, g = arena.take(n, n, initial=np.eye(n) / P0), arena.take(*shape)
    return Projected(R, g, forgetting, 1 / (WINDUP_LIMIT * P0), INSIDE * float(beta), int(learner.iterations))
