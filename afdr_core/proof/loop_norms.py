"""The norms of M's rows, on which every certificate of a loop rests."""

import hashlib
import math
import warnings
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from afdr_core.model.interconnection import Interconnection, channels, wiring_of
from afdr_core.model.true_plants import Loops
from afdr_core.proof.each_plant import for_each_plant
from afdr_core.proof.norms import norm_of_series, row_norms
from afdr_core.support.checks import Array, InputError
from afdr_core.support.phases import phase
from afdr_core.systems.stability import is_proved_stable
from afdr_core.systems.state_space import lean_balls

LOOSE_BOUNDS = "the loop's norms could only be enclosed loosely"
_ADVICE = "look for a closed-loop pole very near the unit circle, or a high-order polynomial model"
_TRUE_PLANT_TAIL = 1e-8  # there may be thousands, so their sums end sooner


@dataclass(frozen=True, eq=False)
class LoopNorms:
    """Bounds on the norm of each row of M. `upper["u"]` has a row per channel, and columns q, r and d.

    For a set of loops there is a further first axis, and a loop that is not shown to be stable has infinite bounds.
    """

    lower: dict[str, Array]
    upper: dict[str, Array]


# The norms do not depend on β or δ, and can take seconds, so they are remembered.
_by_content: dict[bytes, LoopNorms] = {}
_by_set: WeakKeyDictionary[Loops, LoopNorms] = WeakKeyDictionary()
_commuted_by_set: WeakKeyDictionary[Loops, Array] = WeakKeyDictionary()
_commuted_by_loop: WeakKeyDictionary[Interconnection, float] = WeakKeyDictionary()


def loop_norms(loop: Interconnection) -> LoopNorms:
    """Enclose the norms of a loop that is known to be stable."""
    digest = hashlib.sha256(repr([loop.n_q, loop.n_r, loop.n_u, loop.M.D.shape]).encode())
    for matrix in lean_balls(loop.M):
        digest.update(matrix.fingerprint())
    if (key := digest.digest()) not in _by_content:
        with phase("Bounding the loop's norms"):
            norms = _enclose_rows(loop, tail_share=1e-14)
        if not all(np.isfinite(bounds).all() for bounds in norms.upper.values()):
            raise InputError(f"no finite bound on the loop's norms was found, so nothing can be certified; {_ADVICE}")
        _warn_if_loose(norms)
        _by_content[key] = norms
    return _by_content[key]


def norms_of_all(loops: Loops) -> LoopNorms:
    """Enclose the norms of each loop in a set."""

    def of_one(index: int) -> LoopNorms:
        loop = loops[index]
        return loop_norms(loop) if loop is loops.nominal else _enclose_rows(loop, _TRUE_PLANT_TAIL)

    if loops not in _by_set:
        each = for_each_plant(of_one, len(loops))
        _by_set[loops] = LoopNorms(
            lower={target: np.array([norms.lower[target] for norms in each]) for target in "uwy"},
            upper={target: np.array([norms.upper[target] for norms in each]) for target in "uwy"},
        )
    return _by_set[loops]


def commutes(loop: Interconnection) -> bool:
    """Tell whether q, r, u and ŵ are all scalars."""
    return loop.n_q == loop.n_r == loop.n_u == loop.n_y == 1


def commuted_norms(loops: Loops) -> Array:
    """Bound ‖M_wq · M_ur‖ for each loop in a set that `commutes`."""

    def of_one(index: int) -> float:
        loop = loops[index]
        if loop not in _commuted_by_loop:
            tail_share = 1e-14 if loop is loops.nominal else _TRUE_PLANT_TAIL
            _commuted_by_loop[loop] = norm_of_series(loop.path("r", "u"), loop.path("q", "w"), tail_share)
        return _commuted_by_loop[loop]

    if loops not in _commuted_by_set:
        _commuted_by_set[loops] = np.array(for_each_plant(of_one, len(loops)))
    return _commuted_by_set[loops]


def _enclose_rows(loop: Interconnection, tail_share: float) -> LoopNorms:
    lower, upper = np.zeros((loop.M.outputs, 3)), np.full((loop.M.outputs, 3), math.inf)
    wiring = wiring_of(loop)
    # A path of M leaves out the modes that it cannot reach, so the whole inner loop must be stable first.
    if wiring is None or is_proved_stable(wiring.closed):
        q_is_like_d = wiring is not None and wiring.q_is_like_d
        for column, source in reversed(list(enumerate("qrd"))):
            if source == "q" and q_is_like_d:
                lower[:, column], upper[:, column] = lower[:, -1], upper[:, -1]
            else:
                lower[:, column], upper[:, column] = row_norms(loop.M[:, channels(loop, source)], tail_share)
    return LoopNorms(
        lower={target: lower[channels(loop, target)] for target in "uwy"},
        upper={target: upper[channels(loop, target)] for target in "uwy"},
    )


def _warn_if_loose(norms: LoopNorms) -> None:
    is_loose = {target: norms.lower[target].max(axis=0) < 0.999 * norms.upper[target].max(axis=0) for target in "uwy"}
    is_loose["w"][1] = False  # the path from r to ŵ may be zero only because its parts cancel
    if any(blocks.any() for blocks in is_loose.values()):
        warn_of_loose_bounds()


def warn_of_loose_bounds() -> None:
    warnings.warn(f"{LOOSE_BOUNDS}, so β* is safe but too low; {_ADVICE}", stacklevel=5)
