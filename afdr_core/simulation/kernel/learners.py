"""The built-in learners in SIMD lanes. `afdr_core.controller.learners` has the same rules in plain form, and the theory."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from afdr_core.controller.learners.constrained_rls import INSIDE, ConstrainedRLS
from afdr_core.controller.learners.gradient import NLMS, OGD
from afdr_core.controller.learners.rls import RLS, WINDUP_LIMIT
from afdr_core.simulation.kernel.arrays import Arena, Block, lane_zeros, scratch, scratch_like, scratch_or
from afdr_core.simulation.kernel.lanes import Lanes, any_lane, broadcast, fma, larger, where
from afdr_core.simulation.kernel.linear import add_dot, copy, fill
from afdr_core.support.compilation import inlined

COMPILED = (RLS, OGD, NLMS, ConstrainedRLS)

_PANEL = 4  # columns of U that are updated together, in registers


class Factored(NamedTuple):
    """RLS with P = U D Uᵀ. `U` holds the entries above the diagonal, column after column."""

    U: Block
    D: Block
    spare: Block  # as large as the regressors
    growth: float
    ceiling: float


@inlined
def _rls(state: Factored, regressors: Block, w_hat: Block, zeta: Block) -> None:
    """Bierman's update, once per output. A few columns of U serve all outputs while they are in the cache."""
    D, n = state.D, len(zeta)
    if state.growth != 1:
        for j in range(n):
            D[j] = where(D[j] * state.growth < state.ceiling, D[j] * state.growth, state.ceiling)
    gains, alpha, inverse = scratch_or(state.spare), scratch_like(w_hat), scratch_like(w_hat)
    fill(alpha, 1.0)
    fill(inverse, 1.0)
    for first in range(0, n - n % _PANEL, _PANEL):
        for o in range(len(w_hat)):
            alpha[o], inverse[o] = _absorb(state, first, _PANEL, regressors[o], gains[o], alpha[o], inverse[o])
    for o in range(len(w_hat)):
        _, inverse[o] = _absorb(state, n - n % _PANEL, n % _PANEL, regressors[o], gains[o], alpha[o], inverse[o])
        step = -add_dot(w_hat[o], regressors[o], zeta, 0) * inverse[o]
        for j in range(n):
            zeta[j] = fma(gains[o, j], step, zeta[j])


@inlined
def _absorb(
    state: Factored, first: int, count: int, phi: Block, gain: Block, alpha: Lanes, inverse: Lanes
) -> tuple[Lanes, Lanes]:
    """Update `count` columns of U and D from `first` on. `gain` builds up Pφ, and `alpha` 1 + φᵀPφ."""
    U, D = state.U, state.D
    f, v, shift = scratch(_PANEL), scratch(_PANEL), scratch(_PANEL)
    for c in range(count):
        f[c] = phi[first + c]
        for i in range(c):
            f[c] = fma(U[_place(first + i, first + c)], phi[first + i], f[c])
    for i in range(first):
        for c in range(count):
            f[c] = fma(U[_place(i, first + c)], phi[i], f[c])

    for c in range(count):
        v[c], shift[c] = D[first + c] * f[c], -f[c] * inverse
        before, alpha = alpha, fma(f[c], v[c], alpha)
        inverse = 1.0 / alpha
        D[first + c] *= before * inverse

    for i in range(first):
        gain[i] = _update_row(U, i, first, 0, count, gain[i], v, shift)
    for c in range(count):
        gain[first + c] = _update_row(U, first + c, first, c + 1, count, v[c], v, shift)
    return alpha, inverse


@inlined
def _update_row(U: Block, i: int, first: int, start: int, stop: int, gain: Lanes, v: Block, shift: Block) -> Lanes:
    for c in range(start, stop):
        u = U[_place(i, first + c)]
        U[_place(i, first + c)] = fma(gain, shift[c], u)
        gain = fma(u, v[c], gain)
    return gain


@inlined
def _place(row: int, column: int) -> int:
    return (column * (column - 1) >> 1) + row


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
    threshold = broadcast(0.0)
    while True:
        total = count = broadcast(0.0)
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


def initial_state(learner: Any, shape: tuple[int, int], outputs: int, beta: float, arena: Arena) -> Any:
    """Return the state at time 0 of a learner in `COMPILED` that has all its settings."""
    n = shape[0] * shape[1]
    if isinstance(learner, OGD):
        return Gradient(*np.array([learner.step_size, 1, 0], dtype=float).tolist())
    if isinstance(learner, NLMS):
        return Gradient(*np.array([learner.step_size, learner.regularisation, 1], dtype=float).tolist())
    P0, forgetting = float(learner.initial_covariance), float(learner.forgetting)
    if isinstance(learner, RLS):
        U, D = arena.take(n * (n - 1) // 2), arena.take(n, initial=P0)
        return Factored(U, D, lane_zeros(outputs, n), 1 / forgetting, WINDUP_LIMIT * P0)
    R, g = arena.take(n, n, initial=np.eye(n) / P0), arena.take(*shape)
    return Projected(R, g, forgetting, 1 / (WINDUP_LIMIT * P0), INSIDE * float(beta), int(learner.iterations))
