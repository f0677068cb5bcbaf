"""The amplification filter's certificate: a bound on the output's running RMS, over what it is without adaptation.

See "The amplification filter" in docs/method.md, whose symbols these are. A running norm is the plain ℓ2 norm of
signals that are weighted by ρ^(-k/2). So the energy filter's proofs serve, once every system is `discounted`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from afdr_core.trusted.balls import EPS, UPWARD, Ball, coupling, solve, vstack
from afdr_core.trusted.energy_certificate import EnergyProof
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.loop import GivenLoop, Loop
from afdr_core.trusted.loop_gains import BlockGains
from afdr_core.trusted.proof import margin_below
from afdr_core.trusted.state_space import System, discounted, enclosure, from_enclosure

_TOLERANCE = 0.002


def growth_for(rho: float) -> float:
    """Return 1/√ρ, rounded up. What holds on a smaller circle holds on |z| = √ρ, by the maximum principle."""
    return (1 + 4 * EPS) / math.sqrt(rho)


def error_loop(loop: Loop, growth: float) -> Loop:
    """Return the discounted loop in which s is ŵ = y - T̂r, whatever the learner's input is."""
    if isinstance(loop, FeedbackLoop):
        names = ("plant", "controller", "weight", "input_weight", "T_hat")
        parts: dict[str, Any] = {name: discounted(part, growth) for name in names if (part := getattr(loop, name))}
        return replace(loop, structure="feedback", **parts)
    given = loop.with_estimator(loop.T)
    assert isinstance(given, GivenLoop)
    return replace(given, M=discounted(given.M, growth), T_hat=discounted(loop.T, growth))


def amplification(gamma: float, beta: float, limit: float) -> float:
    """Return Γ = γ/√(1 - (β/β*)²), rounded up, where `limit` is β*. It is infinite unless β is below that."""
    margin = float(margin_below(np.square(beta / limit) * (1 + 2 * EPS))) if beta < limit else 0.0
    return gamma / math.sqrt(margin) * UPWARD if margin > 0 else math.inf


@dataclass(frozen=True, eq=False)
class AmplificationProof(EnergyProof):
    """`G` has the path norms of the `error_loop` around each plant."""

    gamma: float

    def _output_gain(self, beta: float) -> float:
        _, _, _, G_yd = self.G.T
        return float(amplification(self.gamma, beta, self.beta_star) * G_yd.max() * UPWARD)

    def excess_gain(self, beta: float) -> float:
        """Bound the gain from the excess e to y. Γ amplifies its part in ŵ, but not the modelled part y - ŵ."""
        _, G_se, _, G_ye = self.G.T
        Gamma = amplification(self.gamma, beta, self.beta_star)
        return float(((Gamma + 1) * G_se + G_ye).max() * UPWARD) if Gamma < math.inf else math.inf


def factor_gain(paths: System, F: Ball, G: Ball, ratio: float, growth: float) -> float:
    """Bound the gain of [ratio·T̂; W] V⁻¹ on the circle. It would be 1 if V were exactly the outer factor.

    `paths` leads from r to T̂r and then W r. With x for its state, V r = G (r + F x).
    """
    (A, B, C, D), n_y = enclosure(paths), paths.outputs - paths.inputs
    try:
        to_r = solve(G, np.eye(len(G)))
    except np.linalg.LinAlgError:
        return math.inf
    C, D = (vstack(each[:n_y] * ratio, each[n_y:]) for each in (C - D @ F, D @ to_r))
    N = discounted(from_enclosure(A - coupling(B, F), B @ to_r, C, D, paths.dt), growth)
    gains = BlockGains({"v": N}, {"n": slice(None)})
    return float(gains.supremum(lambda at_each: at_each["nv"][None], np.array([_TOLERANCE])).upper[0])
