"""A proof for one sampled Δ: 1/‖T - T̂‖, from below. See "The limit for one sample" in docs/method.md.

An FFT solves the loop around Δ as if time were a circle. How far that solution is from solving the true equations
is then bounded from the tails of the impulse responses, and small gain turns that into a bound on its error.
A stack of sequences has the shape (cases, outputs, inputs, lags).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft

from afdr_core.support.checks import Array
from afdr_core.trusted.balls import EPS, UPWARD
from afdr_core.trusted.frequency_bounds import finite_response, gain_of
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.norms import fft_error, impulse_response
from afdr_core.trusted.state_space import ImpulseResponse, System, series

_TIGHT = 0.002  # the error bound, as a share of the norm, at which the circle is long enough
_SHORTEST, _LONGEST = 2**6, 2**20
_NUMBERS_AT_ONCE = 2**16  # which keeps the work in the cache
_SMALL_GAIN = 0.9
_PATIENCE, _MOST_PATIENCE = 16, 2**15  # times the first length; and lags
_LONG = 2**11  # lags
_NEAR_THE_EDGE, _ON_THE_EDGE = 30, 1e5  # gains of the inner loop. For the second, no circle is long enough
_KEPT_BITS = 20
_POINTS_PER_TAP, _COARSER, _FEW_PLACES = 32, 8, 100
_MOST_SPECTRUM = 2**25

DeltaResponses = Callable[[Array, int], ImpulseResponse]
"""`deltas(indices, lags)` gives the first lags of those Δ, and must bound all that it leaves out or gets wrong."""


class _Operator(NamedTuple):
    """A stack of systems on a circle of lags."""

    spectrum: Array
    tails: Array  # (cases, lags): entry k bounds the norm of all that, applied to lag k, would pass the circle's end
    norm: Array

    @classmethod
    def of(cls, response: ImpulseResponse, length: int) -> "_Operator":
        values = response.values.reshape(-1, *response.values.shape[-3:])
        magnitudes = _magnitudes(values)
        beyond = magnitudes[:, length:].sum(axis=1) + response.error
        magnitudes = np.pad(magnitudes[:, :length], ((0, 0), (0, max(length - magnitudes.shape[1], 0))))
        from_the_end = np.cumsum(magnitudes[:, ::-1], axis=1)
        norm = from_the_end[:, -1] + beyond
        # What wraps round is wrong twice: it is missing at its own lag, and present at another.
        tails = 2 * (from_the_end - magnitudes[:, ::-1]) + (beyond + fft_error(length) * norm)[:, None]
        return cls(rfft(values[..., :length], length), tails, norm)

    def wrap_error(self, magnitudes: Array) -> Array:
        """Bound how far the product on the circle, with a sequence of these `magnitudes`, is from the true product."""
        return np.vecdot(self.tails, magnitudes)


@dataclass(frozen=True, eq=False)
class _Paths:
    uq: _Operator
    sq: _Operator
    ur: _Operator
    sr: _Operator


class SampleLimits:
    """Proves a limit on the peak filter's β for each Δ around one stable loop."""

    def __init__(self, loop: Loop) -> None:
        self.responses: dict[str, ImpulseResponse] = {}
        for source in "qr":
            whole = impulse_response(self._from(source, loop), _LONGEST)
            for target in "us":
                rows = loop.at(target)
                self.responses[target + source] = ImpulseResponse(whole.values[rows], whole.error[rows].max())
        self.first_length = max(map(_settling_length, self.responses.values()))
        self._entries = loop.n_q * loop.n_u
        self._paths: dict[int, _Paths] = {}

    def __call__(self, deltas: DeltaResponses, gains: Array, betas: Sequence[float] = ()) -> Array:
        """Return the limits for `gains` times the `deltas`, with a row for each of those. A gain of NaN is skipped.

        Near the edge of stability, a limit is pursued only until it is known which `betas` are below it.
        """
        norms, waiting = np.full(gains.shape, np.inf), ~np.isnan(gains)
        length = self.first_length
        while waiting.any() and length <= _LONGEST:
            rows = np.flatnonzero(waiting.any(axis=1))
            at_once = max(_NUMBERS_AT_ONCE // (length * self._entries), 1)
            for chunk in np.array_split(rows, -(-len(rows) // at_once)):
                unit = _Operator.of(deltas(chunk, length), length)
                for column in np.flatnonzero(waiting[chunk].any(axis=0)):
                    upper, is_tight = self._norms(unit, np.nan_to_num(gains[chunk, column]), length, betas)
                    is_new = waiting[chunk, column]
                    norms[chunk, column] = np.fmin(norms[chunk, column], np.where(is_new, upper, np.inf))
                    waiting[chunk, column] = is_new & ~is_tight
            length *= 2
        return _inverse_rounded_down(norms)

    @np.errstate(all="ignore")
    def _norms(self, unit: _Operator, gain: Array, length: int, betas: Sequence[float]) -> tuple[Array, Array]:
        """Bound ‖T - T̂‖ for each case, and tell whether to stop at that bound."""
        M = self._on_circle(length)
        delta, delta_norm = unit.spectrum * gain[:, None, None, None], unit.norm * gain
        loop_gain = _times(M.uq.spectrum, delta)

        def solved(forcing: Array) -> tuple[Array, Array, Array, Array]:
            """Solve u = forcing + M_uq q, q = Δ u. Return q's spectrum, the magnitudes of q and u, and e_u."""
            u = _solve(loop_gain, forcing)
            q = _times(delta, u)
            q_magnitudes, u_magnitudes = _magnitudes(irfft(q, length)), _magnitudes(irfft(u, length))
            return (
                q,
                q_magnitudes,
                u_magnitudes,
                M.uq.wrap_error(q_magnitudes) + fft_error(length) * u_magnitudes.sum(axis=1),
            )

        # First bound ‖(I - M_uq Δ)⁻¹‖, which also proves the inner loop stable.
        small_gain = M.uq.norm * delta_norm
        X_norm = np.where(small_gain < _SMALL_GAIN, 1 / (1 - small_gain), np.inf)
        X_estimate = np.zeros(len(gain))
        if np.isinf(X_norm).any():
            _, _, u_magnitudes, e_u = solved(np.eye(M.uq.spectrum.shape[1])[None, :, :, None])
            residual = e_u + M.uq.norm * gain * unit.wrap_error(u_magnitudes)
            by_residual = np.where(residual < 1, u_magnitudes.sum(axis=1) / (1 - residual), np.inf)
            X_norm = np.where(np.isinf(X_norm), by_residual, X_norm)
            X_estimate = np.nan_to_num(u_magnitudes.sum(axis=1), nan=np.inf)

        q, q_magnitudes, u_magnitudes, e_u = solved(M.ur.spectrum)
        e_q = gain * unit.wrap_error(u_magnitudes) + fft_error(length) * q_magnitudes.sum(axis=1)
        u_error = X_norm * (e_u + M.ur.tails[:, 0] + M.uq.norm * e_q)
        error = M.sr.tails[:, 0] + M.sq.wrap_error(q_magnitudes) + M.sq.norm * (e_q + delta_norm * u_error)
        s = irfft(M.sr.spectrum + _times(M.sq.spectrum, q), length)
        norm, error_factor = self._norm(s)
        # An error that a longer circle cannot lower, such as the model's own, also ends the search.
        floor = self.responses["sr"].error
        is_tight = error <= _TIGHT * norm / error_factor + 2 * floor
        upper = (norm + error_factor * error) * (1 + fft_error(length))
        is_undecided = ((np.outer(norm, betas) < 1) & ~(np.outer(upper, betas) < 1)).any(axis=1)
        is_futile = X_estimate > np.where(is_undecided, _ON_THE_EDGE, _NEAR_THE_EDGE)
        return upper, is_tight | (is_futile & (length >= min(_PATIENCE * self.first_length, _MOST_PATIENCE)))

    def _from(self, source: str, loop: Loop) -> System:
        """Return the path from q or r to (u, s)."""
        return loop.M[: loop.at("s").stop, loop.at(source)]

    def _norm(self, s: Array) -> tuple[Array, float]:
        """Bound the norms of a stack of sequences. Also return the largest ratio of that norm to the induced ℓ∞ one."""
        return np.abs(s).sum(axis=(2, 3)).max(axis=1), 1.0

    def _on_circle(self, length: int) -> _Paths:
        if length not in self._paths:
            self._paths[length] = _Paths(**{name: _Operator.of(each, length) for name, each in self.responses.items()})
        return self._paths[length]


class EnergySampleLimits(SampleLimits):
    """Does the same for the energy filter, whose norm is the H∞ norm of (T - T̂)W⁻¹."""

    def __init__(self, loop: Loop, inverse_weight: System) -> None:
        self._inverse_weight = inverse_weight
        super().__init__(loop)

    def _from(self, source: str, loop: Loop) -> System:
        path = super()._from(source, loop)
        return series(self._inverse_weight, path) if source == "r" else path

    def _norm(self, s: Array) -> tuple[Array, float]:
        return np.array([_peak_gain(each) for each in s]), math.sqrt(s.shape[1])


def _peak_gain(taps: Array) -> float:
    """Bound the H∞ norm of a finite response, from m frequencies per tap.

    Near its peak, a trigonometric polynomial falls no faster than a cosine of the same degree (Ehlich and Zeller).
    So at the nearest of those frequencies it is still cos(π/2m) of the peak.
    """
    if not np.isfinite(taps).all():
        return math.inf
    points = _POINTS_PER_TAP * taps.shape[-1]
    if points * taps[..., 0].size > _MOST_SPECTRUM:  # the triangle inequality is looser, but needs no memory
        return float(np.linalg.norm(taps, axis=(0, 1)).sum())
    response = _response_near_its_peak(taps, points)
    # The Frobenius norm is never below the gain, and is cheap, so it rules most frequencies out.
    magnitudes = np.linalg.norm(response, axis=(1, 2))
    candidates = response[magnitudes >= gain_of(response[magnitudes.argmax()]) / UPWARD]
    return float(gain_of(candidates).max() / math.cos(math.pi / (2 * _POINTS_PER_TAP)) * (1 + fft_error(points)))


def _response_near_its_peak(taps: Array, points: int) -> Array:
    """Return the response at those of the `points` that could be nearest to its peak, or else at all.

    The same bound holds on a coarser grid. So for a long response, that grid rules out all but a few places.
    """
    if taps.shape[-1] >= _LONG:
        coarse = np.moveaxis(rfft(taps, points // _COARSER), -1, 0)
        sizes, share = np.linalg.norm(coarse, axis=(1, 2)), 0.99 * math.cos(math.pi * _COARSER / (2 * _POINTS_PER_TAP))
        if len(near := np.flatnonzero(sizes >= share * gain_of(coarse[sizes.argmax()]))) <= _FEW_PLACES:
            fine = np.unique(_COARSER * near[:, None] + np.arange(-_COARSER // 2, _COARSER // 2 + 1))
            return finite_response(taps, np.exp(2j * math.pi * fine / points))
    return np.moveaxis(rfft(taps, points), -1, 0)


def _settling_length(response: ImpulseResponse) -> int:
    """Return the first power of two by which all but a ten-thousandth of a response has passed."""
    left = np.cumsum(_magnitudes(response.values[None])[0, ::-1])
    lags = np.count_nonzero(left > 1e-4 * left[-1] + response.error)
    return min(max(1 << int(lags).bit_length(), _SHORTEST), _LONGEST)


def _magnitudes(sequences: Array) -> Array:
    """Return the largest row sum of the matrix at each lag."""
    if sequences.shape[1:3] == (1, 1):
        return np.abs(sequences[:, 0, 0])
    return np.abs(sequences).sum(axis=2).max(axis=1)


def _times(left: Array, right: Array) -> Array:
    product = left[:, :, :1] * right[:, None, 0]
    for inner in range(1, left.shape[2]):
        product += left[:, :, inner : inner + 1] * right[:, None, inner]
    return product


def _solve(loop_gain: Array, given: Array) -> Array:
    """Return (I - loop_gain)⁻¹ · given at each frequency."""
    if loop_gain.shape[1] == 1:
        return given / (1 - loop_gain)
    matrices = np.eye(loop_gain.shape[1]) - np.moveaxis(loop_gain, 3, 1)
    return np.moveaxis(np.linalg.solve(matrices, np.moveaxis(given, 3, 1)), 1, 3)


def _inverse_rounded_down(norms: Array) -> Array:
    """Keep few bits, so that the last bits of a transform, which vary between machines, hardly ever show."""
    with np.errstate(divide="ignore", over="ignore"):  # a limit past the largest float holds for every finite β
        mantissas, exponents = np.frexp((1 - EPS) / norms)
    return np.ldexp(np.floor(mantissas * 2**_KEPT_BITS), exponents - _KEPT_BITS)
