"""JAX: jit(vmap(scan)) in float64.

It has the savings that an expert would find: the arms share their steps before the switch-on, the baseline
has no learner, the regressors use their shift structure, and only running sums are kept. Which way of
writing the products is fastest depends on the sizes, so `Style` lists them and the benchmark tries each.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from benchmarks.peers.problem import Cases, Problem

jax.config.update("jax_enable_x64", True)


class Style(NamedTuple):
    batch: int
    fused: bool  # multiply and sum, which XLA fuses, in place of small matrix products
    banded: bool  # apply the block-diagonal A as three diagonals


def build(problem: Problem, betas: tuple[float, ...], style: Style) -> Callable[[Cases], Array]:
    """Return a function from cases to (cases, arms, 2). It compiles at its first call."""
    inner, outer, n_u, n_y = problem.inner, problem.outer, problem.n_u, problem.n_y
    n_r, size = outer.inputs, outer.inputs * n_y * problem.taps
    C_T, D_T = outer.C[-n_y:], outer.D[-n_y:]

    def times(matrix: Any, vector: Any) -> Any:
        return (matrix * vector).sum(-1) if style.fused else matrix @ vector

    def dynamics(A: Array, x: Any) -> Any:
        if not style.banded or np.triu(A, 2).any() or np.tril(A, -2).any():
            return x @ A.T
        above, below = np.append(np.diag(A, 1), 0), np.append(0, np.diag(A, -1))
        return np.diag(A) * x + above * jnp.roll(x, -1, -1) + below * jnp.roll(x, 1, -1)

    def learn(state: dict[str, Any], w: Any) -> dict[str, Any]:
        newest = jnp.einsum("os,ijs->oij", C_T, state["filters"]) + D_T[:, :, None] * w
        filters = dynamics(outer.A, state["filters"]) + outer.B.T[:, None, :] * w[:, None]
        regressors = jnp.concatenate([newest, state["regressors"][..., :-n_y]], -1)
        P, zeta = state["P"], state["zeta"]
        for phi, target in zip(regressors.reshape(n_y, size), w, strict=True):
            v = times(P, phi)
            scale = 1 / (1 + times(phi, v))
            zeta, P = zeta - v * (scale * (times(phi, zeta) + target)), P - (v[:, None] * v) * scale
        window = jnp.concatenate([w, state["window"][:-n_y]])
        return {"filters": filters, "regressors": regressors, "P": P, "zeta": zeta, "window": window}

    def step(case: Cases, beta: Any, learning: bool, state: dict[str, Any], d: Any) -> tuple[dict[str, Any], None]:
        new = dict(state)
        q_d = jnp.concatenate([times(case.C, state["delta"]), d])
        outputs = inner.C @ state["inner"] + inner.D @ q_d
        new["inner"] = dynamics(inner.A, state["inner"]) + inner.B @ q_d
        if learning:
            new |= learn(state, outputs[n_u : n_u + n_y])
        if beta is not None:
            r_max = jnp.where(jnp.isinf(beta), jnp.inf, beta * jnp.abs(new["window"]).max())
            r = jnp.clip(times(new["zeta"].reshape(n_r, -1), new["window"]), -r_max, r_max)
            outputs = outputs + outer.C @ state["outer"] + outer.D @ r
            new["outer"] = dynamics(outer.A, state["outer"]) + outer.B @ r
        y = outputs[-n_y:]
        new["delta"] = times(case.A, state["delta"]) + times(case.B, outputs[:n_u])
        new |= {"sum": state["sum"] + y, "squares": state["squares"] + y * y}
        return new | {"peak": jnp.maximum(state["peak"], jnp.abs(y).max())}, None

    def window_of(case: Cases, beta: Any, learning: bool, state: dict[str, Any], d: Any) -> tuple[Any, Any]:
        state = state | {"sum": jnp.zeros(n_y), "squares": jnp.zeros(n_y)}
        state, _ = jax.lax.scan(partial(step, case, beta, learning), state, d)
        std = jnp.sqrt((state["squares"] / len(d) - (state["sum"] / len(d)) ** 2).mean())
        return state, jnp.where(state["peak"] <= case.threshold, std, jnp.inf)

    def one_case(case: Cases) -> Any:
        shapes = {"inner": inner.states, "outer": outer.states, "delta": len(case.A), "peak": (), "zeta": size}
        shapes |= {"filters": (n_r, n_y, outer.states), "regressors": (n_y, n_r, size // n_r), "window": size // n_r}
        start = {name: jnp.zeros(shape) for name, shape in shapes.items()} | {"P": problem.P0 * jnp.eye(size)}
        state, before = window_of(case, None, True, start, case.d[: problem.switch_on])
        rest = case.d[problem.switch_on :]
        adaptive = jnp.array([beta for beta in betas if beta != BASELINE])
        after = jax.lax.map(lambda beta: window_of(case, beta, True, state, rest)[1], adaptive)
        if betas[0] == BASELINE:
            after = jnp.append(window_of(case, None, False, state, rest)[1], after)
        return jnp.stack([jnp.full_like(after, before), after], -1)

    compiled = jax.jit(jax.vmap(one_case))

    def run(cases: Cases) -> Array:
        starts = range(0, len(cases.d), style.batch)
        return np.concatenate([compiled(Cases(*(each[i : i + style.batch] for each in cases))) for i in starts])

    return run
