"""Sum the impulse response of a large system in its modal basis, where each term is known in closed form."""

from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.systems.balls import EPS, UPWARD, Ball
from afdr_core.systems.diagonal import Diagonal

_WIDTH = 256  # lags that follow from one value of each mode's state
_NUMBERS_AT_ONCE = 2**20


class Sum(NamedTuple):
    """The computed sum of each row, and how far the true one can be below it and above it.

    `above` also bounds the distance from the computed response to the true one, and `reach` bounds Σₖ |C Aᵏ|.
    """

    total: Array
    below: Array
    above: Array
    reach: Array


class _Terms(NamedTuple):
    """The response at lag k + 1 is the real part of the sum over the modes of residue · poleᵏ, to within `error`."""

    residues: Array  # (outputs, inputs, modes)
    error: Array  # of each row, summed over all lags
    reach: Array


def sum_by_modes(
    parts: list[Diagonal], B: Ball, C: Ball, tail_share: float, step_limit: float, history: list[Array] | None
) -> Sum:
    """Enclose the row sums of Σₖ |C Aᵏ B|. The terms are added to `history`, if there is one."""
    terms = [_terms(part, B[part.states], C[:, part.states], len(B)) for part in parts]
    residues, error = np.concatenate([each.residues for each in terms], axis=2), sum(each.error for each in terms)
    poles, margins = np.concatenate([part.poles for part in parts]), np.concatenate([part.margins for part in parts])
    reach = np.empty(C.shape)
    for part, own in zip(parts, terms, strict=True):
        reach[:, part.states] = own.reach

    powers, modes = _powers(poles, _WIDTH + 1), len(poles)
    total, tail, steps = np.zeros(len(C)), np.zeros(len(C)), 0
    with phase("Summing an impulse response") as summing:
        while len(margins):
            room = _NUMBERS_AT_ONCE // (residues[..., 0].size * max(len(margins), _WIDTH))
            strides = _powers(powers[-1], 2 + min(steps // (2 * _WIDTH), room))
            starts = np.multiply(residues[:, :, None], strides[:-1], order="C").reshape(-1, len(margins))
            response = (starts.view(float) @ powers[:-1].conj().view(float).T).reshape(*residues.shape[:2], -1)
            if history is not None:
                history.append(response)
            total += np.abs(response).sum(axis=(1, 2))
            residues, steps = residues * strides[-1], steps + response.shape[2]
            # A mode that has died out is counted in the tail, and costs no more.
            tails = np.abs(residues).sum(axis=1) / margins
            wanted = np.maximum(tail_share * total, error / 8) / modes
            is_alive = (tails > wanted[:, None]).any(axis=0) & (steps < step_limit)
            tail += tails[:, ~is_alive].sum(axis=1)
            residues, margins = residues[..., is_alive], margins[is_alive]
            powers = np.ascontiguousarray(powers[:, is_alive])
            summing.done = 1 - len(margins) / modes
    rounding = (error + total * (_NUMBERS_AT_ONCE + B.shape[1] * _WIDTH + steps / _WIDTH) * EPS) * UPWARD
    return Sum(total=total, below=rounding, above=rounding + tail * UPWARD, reach=reach)


def _terms(part: Diagonal, B: Ball, C: Ball, all_states: int) -> _Terms:
    B, C = part.inverse @ B, C @ part.basis
    into, out_of = part.per_mode(B.size.sum(axis=1)), part.per_mode(C.size.T).T
    summed, onward = into / part.margins, out_of @ part.powers
    from_A = onward @ (part.drift @ summed)
    from_B = out_of @ (part.per_mode(B.radius.sum(axis=1)) / part.margins)
    from_C = part.per_mode(C.radius.T).T @ summed
    # A power is off by a rounding or two for each of its factors, and a sum over the modes by one for each term.
    from_arithmetic = out_of @ (summed * EPS * (4 / part.margins + 2 * all_states + 8))
    residues = part.as_complex(C.mid.T).T[:, None] * part.as_complex(B.mid).conj().T
    return _Terms(
        residues=residues,
        error=(from_A + from_B + from_C + from_arithmetic) * UPWARD,
        reach=onward @ part.per_mode(part.inverse.size) * UPWARD,
    )


def _powers(values: Array, count: int) -> Array:
    """Return a row for each power from 0 on. Tiny ones become 0, which is well within the allowance for rounding."""
    powers = np.cumprod(np.vstack([np.ones(len(values)), np.tile(values, (count - 1, 1))]), axis=0)
    return np.where(np.abs(powers) < 1e-100, 0, powers)
