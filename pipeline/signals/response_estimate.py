"""Estimate a frequency response and its variance from time records. docs/measured.md gives the method."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from afdr_core import InputError, Measured
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array
from pipeline.signals.local_models import LINES_PER_BLOCK, LineEstimates, local_response, shortest_block

_FEWEST_LINES, _SHORTEST_SEGMENT, _LONGEST_SEGMENT = 8, 64, 2**16
_FEWEST_BLOCKS = 4
_COHERENT = 0.5
_CLEAR = 16  # times its variance, from which a value's square is clear of the noise
_FAINT, _SILENT = 1e-3, 1e-12  # of the strongest line of an excitation, in power
_TOGETHER = 1e-2  # the smallest eigenvalue of the excitations' coherency matrix, which is 1 if they are unrelated
_AT_REST, _SETTLED = 1e-3, 0.01  # of a signal's peak: an excitation that has ended, and a response that has
_FEWEST_RESIDUALS, _MOST_AVERAGES = 12, 100
_TAIL = 1e-5  # the chance at which a variance from few residuals is made to give the radius that a known one would


class Spectra(NamedTuple):
    """The DFT of a whole record, with a row for each of `bins`. D is the excitation's, and None in open loop."""

    bins: Array
    seconds: float  # the record's length, so that bin k is at k/seconds Hz
    D: Array | None
    U: Array
    Y: Array
    longest_block: float
    has_transient: bool

    def take(self, rows: Array) -> "Spectra":
        return self._replace(
            bins=self.bins[rows], D=None if self.D is None else self.D[rows], U=self.U[rows], Y=self.Y[rows]
        )


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Measured):
    """A response with its squared coherence, in a shape that broadcasts to (frequencies, outputs, inputs).

    A line with a coherence of 0 says nothing about the plant. The `spectra` are those that it was estimated from.
    """

    coherence: Array
    spectra: Spectra | None = None
    noise: Array = field(default_factory=lambda: np.zeros(0))  # at each line, the power of y - G u in one bin of those


@one_thread()
def estimated_response(
    name: str, u: Array, y: Array, excitation: Array | None, dt: float, period: int | None, segment: int | None
) -> Estimate:
    """Return G = H_y · H_u⁻¹, where H leads from the excitation, or else from u. Each signal is (samples, channels)."""
    key, d = ("inputs", u) if excitation is None else ("excitation", excitation)
    for role, signal in {key: d, "inputs": u, "outputs": y}.items():
        for channel in np.flatnonzero(np.ptp(signal, axis=0) == 0)[:1]:
            problem = "is constant, so there is no excitation" if role != "outputs" else "is constant"
            raise InputError(f"{problem}; check that it is the right column, and the wiring", role, int(channel))
    if period:
        lines = _by_periods(d, y if excitation is None else np.hstack([u, y]), period, key)
        found = _as_response(lines, period * dt, u.shape[1], excitation is not None)
    else:
        found = from_spectra(_spectra_of(excitation, u, y, dt, segment, key))
    _check_coherence(name, found.coherence[:, :, 0], key)
    return found


def from_spectra(spectra: Spectra) -> Estimate:
    """Estimate the response from all of a record's bins, or from some of them."""
    is_closed = spectra.D is not None
    D, Z = (spectra.U, spectra.Y) if spectra.D is None else (spectra.D, np.hstack([spectra.U, spectra.Y]))
    lines = local_response(spectra.bins, D, Z, spectra.longest_block, spectra.has_transient)
    return _as_response(lines, spectra.seconds, D.shape[1], is_closed, spectra)


def _as_response(
    lines: LineEstimates, seconds: float, inputs: int, is_closed: bool, spectra: Spectra | None = None
) -> Estimate:
    """In closed loop, the rows of `lines` are those of u and then of y."""
    identity, spreads = np.eye(inputs), _diagonals(lines.spread)
    H_u, H_y = np.split(lines.H, [inputs], axis=1) if is_closed else (identity, lines.H)
    to_excitation = np.linalg.pinv(H_u, rtol=0)
    G = H_y @ to_excitation
    of_y = np.broadcast_to(np.eye(G.shape[1]), (*G.shape[:2], G.shape[1]))
    to_error = np.concatenate([-G, of_y], axis=2) if is_closed else of_y  # gives y - G u
    noise = np.abs(np.einsum("fij,fij->fi", to_error @ lines.noise, to_error.conj()).real)
    by_row = noise * lines.inflation[:, -G.shape[1] :]
    by_column = np.einsum("...ij,...ij->...j", to_excitation.conj(), lines.spread @ to_excitation).real
    variance = by_row[:, :, None] * np.abs(by_column)[:, None, :]

    # How far each row of H is above its own noise. That of u tells a real response from the -1/K that noise gives.
    scatter = _diagonals(lines.noise) * lines.inflation
    clearness = np.mean(np.abs(lines.H) ** 2 / spreads[:, None], axis=2) / scatter
    coherent, of_u = clearness / (clearness + lines.averages[:, None]), slice(inputs * is_closed)
    coherence = coherent[:, of_u.stop :] * coherent[:, of_u].min(axis=1, keepdims=True, initial=1)
    is_excited = _is_excited(clearness[:, of_u.stop :].max(axis=1) > _CLEAR, spreads.max(axis=1))
    coherence *= (is_excited & (clearness[:, of_u] > _CLEAR).all(axis=1))[:, None]

    for_few_residuals = lines.freedom * (_TAIL ** (-1 / lines.freedom) - 1) / np.log(1 / _TAIL)
    variance *= for_few_residuals[:, None, None]
    return Estimate(lines.bins / seconds, G, coherence[:, :, None], spectra, noise.sum(axis=1), variance=variance)


def _diagonals(covariances: Array) -> Array:
    return np.einsum("fii->fi", covariances).real


def _is_excited(is_clear: Array, spreads: Array) -> Array:
    """Mark the lines that are clear of the noise, and those at which the plant is weak but the excitation is not."""
    return is_clear | (spreads * _FAINT < np.median(spreads[is_clear])) if is_clear.any() else is_clear


# ---- A record of any kind ----


def _spectra_of(d: Array | None, u: Array, y: Array, dt: float, segment: int | None, key: str) -> Spectra:
    count, inputs = u.shape
    if count < (least := max(2 * _FEWEST_BLOCKS * shortest_block(inputs) + 2, segment or 0)):
        fix = "record for longer" + ", or shorten `segment`" * (least == segment)
        raise InputError(f"is too short: it has {count:,} samples, and an estimate needs {least:,}; {fix}", "file")
    signals = [u, y] if d is None else [d, u, y]
    if is_transient := _is_a_step_or_pulse(signals[0]):
        _require_settled(y)
        signals = list(map(_changes, signals))
    *others, U, Y = (
        np.fft.rfft(each - (0 if is_transient else each.mean(axis=0)), axis=0)[1 : (count + 1) // 2] for each in signals
    )
    excited = others[0] if others else U
    _require_apart(excited, key)
    # Both the resolution and the number of bins behind a line grow with the record, so that bias and scatter both fall.
    segment = segment or int(np.clip(2 * count ** (2 / 3), _SHORTEST_SEGMENT, _LONGEST_SEGMENT))
    bins, longest = np.arange(1, len(U) + 1), LINES_PER_BLOCK * count / segment
    return Spectra(bins, count * dt, others[0] if others else None, U, Y, longest, has_transient=not is_transient)


def _is_a_step_or_pulse(excitation: Array) -> bool:
    """Tell whether it begins at rest, and has come to rest by the middle of the record.

    Its spectrum is then as smooth as a transient's, so the two cannot be told apart. But there is no transient, once
    the response has died out.
    """
    allowed = _AT_REST * np.ptp(excitation, axis=0)
    ends = excitation[:2], excitation[len(excitation) // 2 :]
    return all((np.ptp(each, axis=0) <= allowed).all() for each in ends)


def _require_settled(y: Array) -> None:
    end = y[-(len(y) // 10) :]
    noise = np.diff(end, 3, axis=0).std(axis=0) / np.sqrt(20)  # as if it were white
    for output in np.flatnonzero(end.std(axis=0) > np.maximum(_SETTLED * np.ptp(y, axis=0), 2 * noise))[:1]:
        problem = "has not come to rest at the end of the record, so the response to this step or pulse is cut short"
        raise InputError(
            f"{problem}; record until it has, or excite the plant with noise or a sweep", "outputs", int(output)
        )


def _changes(signal: Array) -> Array:
    """Return the differences of a signal that begins and ends at rest. They start and end at 0, and so leak nothing."""
    changes = np.diff(signal, axis=0, prepend=signal[:1])
    changes[0] = signal[0] - signal[-1] + signal[-(len(signal) // 10) :].mean(axis=0) - signal[:2].mean(axis=0)
    return changes


def _require_apart(D: Array, key: str) -> None:
    blocks = D[: len(D) - len(D) % (width := shortest_block(D.shape[1]))].reshape(-1, width, D.shape[1])
    S_dd = blocks.mT @ blocks.conj()
    powers = _diagonals(S_dd)
    _are_apart(S_dd, (powers > _FAINT * powers.max(axis=0)).any(axis=1), key)


def _are_apart(S_dd: Array, is_excited: Array, key: str) -> Array:
    """Mark the lines at which the excitations are independent enough to tell the inputs' effects apart."""
    levels = np.sqrt(np.maximum(_diagonals(S_dd), np.finfo(float).tiny))
    is_apart = np.linalg.eigvalsh(S_dd / levels[:, :, None] / levels[:, None, :])[:, 0] > _TOGETHER
    if is_apart[is_excited].mean() < 0.5:
        raise InputError(
            "these move together, so their effects cannot be told apart; drive each with its own noise. "
            "With `period`, their phases must differ from one period to another",
            key,
        )
    return is_apart


# ---- A periodic record ----


def _by_periods(d: Array, z: Array, period: int, key: str) -> LineEstimates:
    """Estimate each excited line over whole periods. The first is left out, since it holds the transient."""
    from scipy.ndimage import uniform_filter1d  # slow to import

    if (count := len(d) // period - 1) <= (inputs := d.shape[1]):
        problem = f"is too short: it has {len(d):,} samples, and needs {inputs + 2} periods of {period:,}"
        raise InputError(f"{problem}; record for longer, or correct `period`", "file")
    if inputs == 1:
        _check_period(d[:, 0], period)
    D, Z = (
        np.fft.rfft(each[-count * period :].reshape(count, period, -1), axis=1).swapaxes(0, 1)[1:] for each in (d, z)
    )
    S_dd = D.conj().mT @ D
    powers = _diagonals(S_dd)
    _require_lines(is_excited := (powers > _FAINT * powers.max(axis=0)).all(axis=1), key)
    _require_lines(is_excited := is_excited & _are_apart(S_dd, is_excited, key), key)

    D, Z, inverse = D[is_excited], Z[is_excited], np.linalg.inv(S_dd[is_excited])
    H = inverse @ D.conj().mT @ Z
    residuals, shared = Z - D @ H, min(-(-_FEWEST_RESIDUALS // (count - inputs)), len(D))
    # With few periods, a line shares its noise with its neighbours.
    noise = uniform_filter1d(residuals.mT @ residuals.conj(), shared, axis=0, mode="reflect") / (count - inputs)
    return LineEstimates(
        bins=1 + np.flatnonzero(is_excited),
        H=H.mT,
        spread=inverse.conj(),
        noise=noise + _SILENT**2 * np.diag(np.mean(np.abs(Z) ** 2, axis=(0, 1))),
        inflation=np.ones((len(D), Z.shape[2])),
        freedom=np.full(len(D), shared * (count - inputs)),
        averages=np.full(len(D), count),
    )


def _check_period(d: Array, period: int) -> None:
    """A period that is a sample off still looks nearly right for a slow signal, so its neighbours are tried too."""

    def mismatch(lag: int) -> float:
        return float(np.mean((d[period + lag :] - d[period:-lag]) ** 2) / d.var())  # it is 2 for unrelated periods

    best = min(range(period - 3, period + 4), key=mismatch)
    is_off = mismatch(best) < min(mismatch(period) / 4, mismatch(period) - _SILENT)
    if is_off or mismatch(period) > 0.5:
        fix = f"give {best:,}, which fits" if is_off else "correct or remove it"
        raise InputError(f"the excitation does not repeat every {period:,} samples; {fix}", "period")


# ---- A response from an analyser ----


def variance_from_coherence(hz: Array, response: Array, coherence: Array) -> Array:
    """Return |G|²(1 - γ²)/(γ² n), where the number of averages n is judged from the scatter of the lines.

    The response's own curvature counts as scatter too, which errs towards a larger variance. A coherence of
    exactly 1 has been rounded up, so it counts as halfway from the next highest, or from 0.99.
    """
    incoherence = np.maximum(1 - coherence, (1 - coherence[coherence < 1].max(initial=0.99)) / 2)
    with np.errstate(invalid="ignore"):
        in_one_average = np.abs(response) ** 2 * incoherence / np.maximum(coherence, _SILENT)
        # Lines are taken two apart, since a window makes neighbours share their noise.
        G, expected = (each[np.argsort(hz)][::2] for each in (response, in_one_average))
        scatter, expected = np.abs(np.diff(G, 2, axis=0)) ** 2, expected[:-2] + 4 * expected[1:-1] + expected[2:]
    averages = np.ones(response.shape[1:])
    for entry in np.ndindex(averages.shape):  # each has its own, since the coherence may be another entry's
        own, its_expected = scatter[:, *entry], expected[:, *entry]
        if (is_usable := np.isfinite(own) & (its_expected > 0)).any():
            ratio = np.median(own[is_usable] / its_expected[is_usable])
            averages[entry] = np.log(2) / max(ratio, _SILENT)  # log 2 is the median of |noise|²
    return np.nan_to_num(in_one_average) / np.clip(averages, 1, _MOST_AVERAGES)


# ---- Whether the estimate is of any use ----


def _require_lines(is_excited: Array, key: str) -> None:
    if is_excited.sum() < _FEWEST_LINES:
        raise InputError(
            f"excites too few frequencies ({is_excited.sum()}); use noise, a sweep or a multisine, "
            "with every input at every frequency",
            key,
        )


def _check_coherence(name: str, coherence: Array, key: str) -> None:
    fix = "raise the excitation, and check the columns and that they were logged together"
    for output, own in enumerate(coherence.T):
        if np.sum(own > _COHERENT) < _FEWEST_LINES:
            problem = (
                f"has a poor coherence with the excitation, over {_COHERENT} at only {np.sum(own > _COHERENT)} lines"
            )
            use = "Use noise, a sweep or a multisine that covers the band"
            raise InputError(f"{problem}, so no response can be told from the noise; {fix}. {use}", "outputs", output)
    if (share := np.mean(coherence[coherence.any(axis=1)] < _COHERENT, axis=0).max()) > 0.5:
        problem = f"the coherence is under {_COHERENT} at {share:.0%} of the lines, where noise may set the limit on β"
        warnings.warn(f"{name}: {problem}; record for longer, or {fix}", stacklevel=2)
