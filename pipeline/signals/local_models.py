"""A frequency response without leakage, by local polynomial and rational models (Pintelon and Schoukens, 2012).

The DFT of a whole record obeys Z = H·D + transient + noise exactly, where D is the excitation's. Over a short block of
bins, H and the transient are nearly polynomials, over a common denominator if a mode is near. Each block takes the
number of poles that its data call for, and is halved where that fits clearly better. The residuals give the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array

LINES_PER_BLOCK = 3  # as many as a numerator has coefficients, so that their errors are nearly independent
_MOST_POLES, _PASSES = 2, 6
# What each must gain in log-likelihood, for each output. Noise alone seldom gains as much.
_PER_COEFFICIENT, _PER_POLE = 2.0, 12.0
_ROUNDING = 1e-18  # of a signal's power: residuals below this are all alike
_NEAREST = 0.5  # bins, from a line to a pole. Nearer than that, the record cannot tell a mode from a steady tone
_NUMBERS_AT_ONCE = 2**21


class LineEstimates(NamedTuple):
    """An estimate of H at some frequencies. Row i of H has the covariance noise[i, i] · spread · inflation[i]."""

    bins: Array  # (lines,), which need not be whole
    H: Array  # (lines, outputs, inputs)
    spread: Array  # (lines, inputs, inputs)
    noise: Array  # (lines, outputs, outputs): the covariance of one bin's noise
    inflation: Array  # (lines, outputs), for the error in the poles
    freedom: Array  # (lines,): the number of residuals behind `noise`
    averages: Array  # (lines,): the number of bins behind each line


def shortest_block(inputs: int) -> int:
    """Return the number of bins that leaves ten residuals."""
    return LINES_PER_BLOCK * (inputs + 1) + 10


def local_response(bins: Array, D: Array, Z: Array, longest: float, has_transient: bool) -> LineEstimates:
    """Estimate H from the DFT at some rising `bins`. D and Z have a row for each. No block is much over `longest`."""
    shortest = shortest_block(D.shape[1])
    levels = max(round(math.log2(max(min(longest, len(bins) / 2), 1) / shortest)), 0)
    counts = [len(bins) // (shortest << levels) << level for level in range(levels + 1)]
    floor = _ROUNDING * np.mean(np.abs(Z) ** 2, axis=0)
    fits = [_Level(count, bins, D, Z, floor, has_transient) for count in counts]

    # From the shortest blocks up, each is either kept whole or replaced by the best choice for its two halves.
    cost, is_whole = fits[-1].cost, [np.ones(counts[-1], bool)]
    for level in reversed(fits[:-1]):
        halves = cost.reshape(-1, 2).sum(axis=1)
        is_whole.insert(0, level.cost <= halves)
        cost = np.minimum(level.cost, halves)
    is_open, found = np.ones(counts[0], bool), []
    for level, own in zip(fits, is_whole, strict=True):
        found += [level.lines(block) for block in np.flatnonzero(is_open & own).tolist()]
        is_open = (is_open & ~own).repeat(2)
    lines = LineEstimates(*map(np.concatenate, zip(*found, strict=True)))
    return LineEstimates(*(each[np.argsort(lines.bins)] for each in lines))


class _Level:
    """The band cut into `count` blocks of one width, each with its best denominator. x runs from -1 to 1 in a block."""

    def __init__(self, count: int, bins: Array, D: Array, Z: Array, floor: Array, has_transient: bool) -> None:
        width = -(-len(bins) // count)
        rows = np.minimum(np.arange(count) * len(bins) // count, len(bins) - width)[:, None] + np.arange(width)
        self._centre, self._half = (
            (bins[rows[:, -1]] + bins[rows[:, 0]]) / 2,
            (bins[rows[:, -1]] - bins[rows[:, 0]] + 1) / 2,
        )
        self._x = (bins[rows] - self._centre[:, None]) / self._half[:, None]
        self._D, self._Z, self._floor, self._has_transient = D[rows], Z[rows], floor, has_transient
        parts = np.array_split(np.arange(count), 1 + rows.size * self._regressors([0]).shape[2] // _NUMBERS_AT_ONCE)
        costs, self._denominators = map(np.concatenate, zip(*map(self._fitted, parts), strict=True))
        self._poles = costs.argmin(axis=1)
        self.cost = costs.min(axis=1) * len(bins) / rows.size  # blocks may overlap by a bin

    def lines(self, block: int) -> LineEstimates:
        """Return the lines of one block: a few that are evenly spread, and more around any narrow mode."""
        count, x, Z = self._poles[block], self._x[block], self._Z[block]
        denominator = self._denominators[block, count, count::-1]
        poles, X = np.roots(denominator), self._regressors([block])[0] / np.polyval(denominator, x)[:, None]
        inverse = _pseudo_inverse(X)
        coefficients, at = inverse @ Z, self._places(block, poles)
        residuals, freedom = Z - X @ coefficients, len(X) - X.shape[1] - count
        inputs, basis = self._D.shape[2], _powers(at, LINES_PER_BLOCK) / np.polyval(denominator, at)[:, None]

        def on_the_lines(by_coefficient: Array) -> Array:
            return np.tensordot(
                basis, by_coefficient[: LINES_PER_BLOCK * inputs].reshape(LINES_PER_BLOCK, inputs, -1), 1
            )

        H, from_noise = on_the_lines(coefficients).mT, on_the_lines(inverse)
        inflation = np.ones(H.shape[:2])
        for output in range(Z.shape[1]) if len(poles) else ():
            # The poles are known from what a shift of them does to the data that the numerators cannot undo.
            shifts = (Z - residuals)[:, [output]] / (x[:, None] - poles)
            moved = H[:, output, :, None] / (at[:, None, None] - poles) - on_the_lines(inverse @ shifts)
            through_poles = moved @ _pseudo_inverse(shifts - X @ (inverse @ shifts))
            inflation[:, output] += _power(through_poles) / _power(from_noise)
        noise = residuals.T @ residuals.conj() / freedom + np.diag(self._floor)
        return LineEstimates(
            bins=self._centre[block] + self._half[block] * at,
            H=H,
            spread=from_noise.conj() @ from_noise.mT,
            noise=np.broadcast_to(noise, (len(at), *noise.shape)),
            inflation=inflation,
            freedom=np.full(len(at), freedom),
            averages=np.full(len(at), len(X) / LINES_PER_BLOCK),
        )

    def _places(self, block: int, poles: Array) -> Array:
        spacing, one_bin = 2 / LINES_PER_BLOCK, 1 / self._half[block]
        places = list(np.arange(-1 + spacing / 2, 1, spacing))
        if block == 0:  # on a logarithmic scale, the first block is much of the band
            places += [x for x in -1 + one_bin * 2.0 ** np.arange(20) if x < places[0] - spacing / 8]
        for pole in poles[np.abs(poles.imag) < spacing]:
            step = max(abs(pole.imag), _NEAREST * one_bin)
            offsets = [each for each in step * 2.0 ** np.arange(20) if each < 0.7 * spacing]
            own = [x for x in pole.real + np.r_[0, offsets, np.negative(offsets)] if abs(x) < 1]
            places = [x for x in places if all(abs(x - each) > step / 2 for each in own)] + own
        return np.array([x for x in places if (np.abs(x - poles) > 0.99 * _NEAREST * one_bin).all()])

    def _regressors(self, blocks: Array | list[int]) -> Array:
        powers, D = _powers(self._x[blocks], LINES_PER_BLOCK), self._D[blocks]
        through_H = (powers[..., None] * D[:, :, None, :]).reshape(*D.shape[:2], -1)
        return np.concatenate([through_H, powers], axis=2) if self._has_transient else through_H

    def _fitted(self, blocks: Array) -> tuple[Array, Array]:
        """Return the cost and the denominator, in rising powers of x, for each number of poles."""
        X, Z, powers = self._regressors(blocks), self._Z[blocks], _powers(self._x[blocks], _MOST_POLES + 1)
        (_, width, coefficients), outputs = X.shape, Z.shape[2]
        costs, denominators = np.empty((len(X), _MOST_POLES + 1)), np.zeros((len(X), *[_MOST_POLES + 1] * 2), complex)
        denominators[:, 0, 0], A = 1, np.ones((len(X), width, 1))
        for count in range(_MOST_POLES + 1):
            for passes_left in range(_PASSES if count else 0, -1, -1):
                Q = np.linalg.qr(X / A)[0]
                noise = np.sum(np.abs(_outside(Q, Z)) ** 2, axis=1) / (width - coefficients - count) + self._floor
                if passes_left:
                    denominators[:, count, : count + 1] = _better_denominator(
                        Q, Z / np.sqrt(noise)[:, None], powers[..., : count + 1] / A
                    )
                    A = powers @ denominators[:, count, :, None]
                    A = np.where(np.abs(A) > 1e-12, A, 1e-12)
            costs[:, count] = width * np.log(noise).sum(axis=1) + outputs * (
                _PER_COEFFICIENT * coefficients + _PER_POLE * count
            )
        return costs, denominators


def _better_denominator(Q: Array, Z: Array, terms: Array) -> Array:
    """Take one step of Sanathanan and Koerner's iteration. `terms` are the powers of x over the last denominator.

    The error is divided by what noise alone would give, so that noise does not pull the poles.
    """
    errors = np.stack(
        [_outside(Q, terms[..., [power]] * Z).reshape(len(Z), -1) for power in range(terms.shape[2])], axis=2
    )
    to_coefficients = np.linalg.inv(np.linalg.qr(terms, mode="r"))
    best = np.linalg.svd(np.linalg.qr(errors, mode="r") @ to_coefficients)[2][:, -1].conj()
    denominator = np.einsum("bij,bj->bi", to_coefficients, best)
    return denominator / np.linalg.norm(denominator, axis=1, keepdims=True)


def _outside(Q: Array, values: Array) -> Array:
    return values - Q @ (Q.conj().mT @ values)


def _powers(x: Array, count: int) -> Array:
    return x[..., None] ** np.arange(count)


def _power(values: Array) -> Array:
    return np.sum(np.abs(values) ** 2, axis=(1, 2))


def _pseudo_inverse(matrix: Array) -> Array:
    """Invert every singular value, however small, so that what the data do not determine gets a huge variance."""
    sizes = np.linalg.norm(matrix, axis=0) + 1e-100
    left, values, right = np.linalg.svd(matrix / sizes, full_matrices=False)
    return (right.conj().T / np.maximum(values, 1e-14)) @ left.conj().T / sizes[:, None]
