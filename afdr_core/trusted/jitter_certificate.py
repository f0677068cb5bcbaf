"""Close the loops through the jitter, around the path norms of a weighted filter's certificate.

See "Jitter" in docs/method.md, whose symbols these are. The readings are off by n = φ a and the commands by m = ψ b,
where a is the readings' slope and b is the commands' change. With |φₖ|, |ψₖ| ≤ η, each is a gain of at most η in ℓ2.
"""

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.balls import UPWARD
from afdr_core.trusted.energy_certificate import PATHS, closed_gain

JITTER_PATHS = tuple(target + source for target in "basy" for source in "vdnm" if target + source not in PATHS)


@np.errstate(all="ignore")
def with_jitter_closed(G: Array, jitter_norms: Array, eta: float, aliased_gain: float) -> Array:
    """Return the norms of the `PATHS` under jitter. Each row of `G` and of `jitter_norms` is one loop's.

    `aliased_gain` is c, from M's input m to its input n, and from its output b to its output a.
    """
    norms = dict(zip(PATHS + JITTER_PATHS, np.c_[G, jitter_norms].T, strict=True))
    for target in "basy":
        norms[target + "m"] = (norms[target + "m"] + aliased_gain * norms[target + "n"]) * UPWARD
    for source in "vdnm":
        norms["a" + source] = (norms["a" + source] + aliased_gain * norms["b" + source]) * UPWARD
    for change, error in ("an", "bm"):
        norms = {
            path: closed_gain(direct, norms[path[0] + error] * norms[change + path[1]], norms[change + error], eta)
            * UPWARD
            for path, direct in norms.items()
        }
    return np.transpose([norms[path] for path in PATHS])
