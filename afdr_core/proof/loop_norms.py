"""The norms of M's rows, on which every certificate of a loop rests."""

import hashlib
import warnings
from dataclasses import dataclass

import numpy as np

from afdr_core.model.interconnection import Interconnection, channels
from afdr_core.proof.norms import row_norms
from afdr_core.support.checks import Array, InputError
from afdr_core.support.phases import phase
from afdr_core.systems.state_space import balls, series

_ADVICE = "look for a closed-loop pole very near the unit circle, or a high-order polynomial model"


@dataclass(frozen=True, eq=False)
class LoopNorms:
    """Bounds on the norm of each row of M. `upper["u"]` has a row per channel, and columns q, r and d.

    `commuted` bounds ‖M_wq · M_ur‖. It is None unless q, r, u and ŵ are all scalars.
    """

    lower: dict[str, Array]
    upper: dict[str, Array]
    commuted: float | None


_known_norms: dict[bytes, LoopNorms] = {}


def loop_norms(loop: Interconnection) -> LoopNorms:
    """Enclose the norms of M's rows. They do not depend on β or δ, and can take seconds, so they are remembered."""
    digest = hashlib.sha256(repr([loop.n_q, loop.n_r, loop.n_u, loop.M.D.shape]).encode())
    for matrix in balls(loop.M):
        digest.update(matrix.mid.tobytes())
        digest.update(matrix.radius.tobytes())
    if (key := digest.digest()) not in _known_norms:
        with phase("Bounding the loop's norms"):
            _known_norms[key] = _enclose_rows(loop)
    return _known_norms[key]


def _enclose_rows(loop: Interconnection) -> LoopNorms:
    by_input = [row_norms(loop.M[:, channels(loop, source)]) for source in "qrd"]
    all_lower = np.column_stack([norms.lower for norms in by_input])
    all_upper = np.column_stack([norms.upper for norms in by_input])
    if not np.isfinite(all_upper).all():
        raise InputError(f"no finite bound on the loop's norms was found, so nothing can be certified; {_ADVICE}")
    lower = {target: all_lower[channels(loop, target)] for target in "uwy"}
    upper = {target: all_upper[channels(loop, target)] for target in "uwy"}

    is_loose = {target: lower[target].max(axis=0) < 0.999 * upper[target].max(axis=0) for target in "uwy"}
    is_loose["w"][1] = False  # the path from r to ŵ may be zero only because its parts cancel
    if any(blocks.any() for blocks in is_loose.values()):
        problem = "the loop's norms could only be enclosed loosely, so β* is safe but too low"
        warnings.warn(f"{problem}; {_ADVICE}", stacklevel=4)

    commuted = None
    if loop.n_q == loop.n_r == loop.n_u == loop.n_y == 1:
        commuted = float(row_norms(series(loop.path("r", "u"), loop.path("q", "w"))).upper[0])
    return LoopNorms(lower=lower, upper=upper, commuted=commuted)
