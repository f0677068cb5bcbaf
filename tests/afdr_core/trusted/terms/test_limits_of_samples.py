"""No `beta_limit` is above 1/‖T - T̂‖. The circle is held at 64 lags, so the error terms must carry the proof."""

import numpy as np
import pytest
import scipy.signal

from afdr_core.model.interconnection import loop_of
from afdr_core.model.uncertainty_norms import responses
from afdr_core.trusted import sample_limits
from afdr_core.trusted.sample_limits import EnergySampleLimits, SampleLimits
from afdr_core.trusted.state_space import ImpulseResponse, static_gain
from tests.afdr_core.trusted.terms.truth import at_least, ball, fft_allowance, own_loop, spoil
from tests.exact_loops.arithmetic import exact

LAGS = 64


@pytest.fixture(autouse=True)
def _short_circle(monkeypatch):
    monkeypatch.setattr(sample_limits, "_LONGEST", LAGS)


def limit(paths, delta=(0, 1), *, energy=False, n_y=1):
    """Return the limit for a Δ with these taps. It is told their radii as the error of its response."""
    loop, delta = loop_of(own_loop(paths, n_y=n_y)), ball(delta)
    prover = EnergySampleLimits(loop, static_gain(1, 1)) if energy else SampleLimits(loop)
    response = ImpulseResponse(delta.mid[None, None], delta.radius.sum(axis=1))
    return prover(lambda indices, lags: response, np.ones((1, 1))).item()


def true_norm(paths, delta):
    """Filter an impulse through the top corner of each path, for far longer than it lasts."""
    uq, ur, wq, wr, delta = (
        np.ravel(each.mid + each.radius)
        for each in map(ball, [*(paths.get(name, [0]) for name in ("uq", "ur", "sq", "sr")), delta])
    )
    impulse, around = np.eye(1, 4000)[0], -np.convolve(uq, delta)
    around[0] += 1
    through = scipy.signal.lfilter(np.convolve(np.convolve(wq, delta), ur), around, impulse)
    return np.abs(through + scipy.signal.lfilter(wr, 1, impulse)).sum()


def at_lag(lag, gain=1.0):
    return gain * np.eye(1, lag + 1, lag)


SMALL_GAIN = {"uq": [0.5], "ur": [1], "sq": [1], "sr": [0, 1]}
LARGE_GAIN = SMALL_GAIN | {"uq": [1, -0.25]}  # which is stable: with a delay for Δ, both poles are at 0.5


@pytest.mark.parametrize(
    ("paths", "delta"),
    [
        (SMALL_GAIN | {"sr": ball([0, 1], [0, 0.1])}, [0, 1]),
        (SMALL_GAIN | {"sq": ball([1], 0.1)}, [0, 1]),
        (SMALL_GAIN | {"ur": ball([1], 0.1)}, [0, 1]),
        (SMALL_GAIN | {"uq": ball([0.5], 0.1)}, [0, 1]),
        (SMALL_GAIN, ball([0, 1], [0, 0.1])),
        (LARGE_GAIN | {"uq": ball([1, -0.25], [0.1, 0])}, [0, 1]),
        (SMALL_GAIN | {"uq": [0.91]}, ball([0, 1], [0, 0.05])),
        ({"sr": at_lag(100)}, [0, 1]),
        ({"sr": at_lag(1), "ur": [1], "sq": at_lag(60, -1)}, at_lag(5)),
    ],
    ids=["sr", "sq", "ur", "uq", "Δ", "uq of large gain", "Δ of large gain", "past the circle", "round it"],
)
def test_the_limit_holds_every_corner(paths, delta):
    assert 0.5 < limit(paths, delta) * true_norm(paths, delta) <= 1


@pytest.mark.parametrize(
    ("paths", "delta"),
    [
        (SMALL_GAIN | {"uq": [1.5]}, [0, 1]),
        (LARGE_GAIN | {"uq": ball([1, -0.25], [0.3, 0])}, [0, 1]),
        (LARGE_GAIN, ball([0, 1], [0, 0.4])),
    ],
    ids=["at the middle", "at a corner of uq", "at a corner of Δ"],
)
def test_an_unstable_inner_loop_has_the_limit_zero(paths, delta):
    assert limit(paths, delta) == 0


@pytest.mark.parametrize(("energy", "truth"), [(False, 4), (True, 5)], ids=["peak", "energy"])
def test_the_limit_holds_the_error_of_every_row(energy, truth):
    wr = ball(np.zeros((2, 1, 2)), [[[0, 3]], [[0, 4]]])
    assert 0.5 < limit({"sr": wr}, energy=energy, n_y=2) * truth <= 1


def lower_the_transforms(monkeypatch, share):
    """Make the FFT lower each lag by this share of its allowance."""
    rfft, error = sample_limits.rfft, share * fft_allowance(LAGS)
    monkeypatch.setattr(sample_limits, "rfft", lambda x, length: rfft(x - error * np.abs(x), length))


@pytest.mark.parametrize("solve_error", [0, 0.95])
def test_the_limit_holds_the_error_of_the_fft(solve_error, monkeypatch):
    """The two paths from r to ŵ all but cancel, and each transform errs towards making them do so."""
    lower_the_transforms(monkeypatch, 0.95)
    spoil(monkeypatch, sample_limits, "_solve", lambda u: u * (1 + solve_error * fft_allowance(LAGS)))
    paths = {"sr": [0, 1 + 2.0**-36], "sq": [-1], "ur": [-1]}
    assert 0.5 < limit(paths, [0, -1]) * 2.0**-36 <= 1


def test_the_limit_holds_the_error_of_the_last_transform(monkeypatch):
    """The true limit is just below 1, so a norm that is too low by a hair makes it 1."""
    lower_the_transforms(monkeypatch, 0.8)
    spoil(monkeypatch, sample_limits, "irfft", lambda w: w * (1 - 0.8 * fft_allowance(LAGS)))
    assert 0.99 < limit({"sr": [0, 1]}, [0, 0]) < 1


@pytest.mark.parametrize("frequency", np.pi * np.array([300.5, 511.5, 700.5]) / 1024)
def test_the_energy_limit_holds_a_peak_between_its_frequencies(frequency):
    taps = np.r_[0, np.cos(frequency * np.arange(1, 63))]
    peak = np.abs(np.polyval(taps, np.exp(1j * (frequency + np.linspace(-0.01, 0.01, 2001))))).max()
    assert 0.99 < limit({"sr": taps}, energy=True) * peak <= 1


def test_the_energy_limit_finds_the_largest_singular_value():
    """The sum of squares is largest at frequency 0, where the gain is 1, but the gain is 1.2 at the other end."""
    taps = np.array([[[1.1, -0.1], [0, 0]], [[0, 0], [0.5, 0.5]]])
    assert 1.2 <= sample_limits._peak_gain(taps) < 1.21


def test_the_energy_limit_holds_the_error_of_its_spectrum(monkeypatch):
    """The frequencies are so close that nothing is allowed for the gaps between them."""
    monkeypatch.setattr(sample_limits, "_POINTS_PER_TAP", 2**17)
    spoil(monkeypatch, sample_limits, "rfft", lambda spectrum: spectrum * (1 - fft_allowance(2**17) / 2))
    assert sample_limits._peak_gain(np.ones((1, 1, 1))) >= 1


def test_the_inverse_of_a_norm_is_rounded_down():
    norms = 1 / np.arange(1.0, 20)
    assert at_least(-sample_limits._inverse_rounded_down(norms), -1 / exact(norms))


def test_the_response_of_delta_holds_its_tail():
    values, error = responses(*np.array([0.99, 1, 1]).reshape(3, 1, 1, 1), LAGS)
    assert at_least(error, 1 / (1 - exact(0.99)) - exact(values).sum())


def test_the_response_of_delta_holds_its_rounding():
    values, error = responses(*np.array([0, 0.1, 0.3]).reshape(3, 1, 1, 1), LAGS)
    assert at_least(error, abs(exact(0.1) * exact(0.3) - exact(values).sum()))
