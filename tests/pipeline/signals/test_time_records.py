"""Frequency responses that are estimated from time records."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from afdr_core import InputError
from pipeline.study.measured import read_measured
from tests.measurements import DT, HZ, MIRROR, at, held, logged, s

K = held(60 / s)
NOISE = np.random.default_rng(0).normal(size=(3, 16384))


def estimate(signals, **keys):
    np.savez("log.npz", **signals)
    entry = {"file": "log.npz", "inputs": ["u"], "outputs": ["y"]} | keys
    return read_measured([entry], [(1, 1)], DT, Path())["log"]


def lag(u):
    return signal.lfilter([0, 0.6], [1, -0.4], u)


def error(found):
    return np.abs(found.response.ravel() * (np.exp(2j * np.pi * found.hz * DT) - 0.4) / 0.6 - 1)


def test_it_is_welchs_estimate():
    u, y = NOISE[0], lag(NOISE[0]) + 0.3 * NOISE[1]
    found, options = estimate({"u": u, "y": y}, segment=256, scale=2), {"fs": 1 / DT, "nperseg": 256, "noverlap": 192}
    hz, cross = signal.csd(u, y, **options)
    assert found.hz == pytest.approx(hz[2:])
    assert found.response.ravel() == pytest.approx(2 * (cross / signal.welch(u, **options)[1])[2:])
    assert found.coherence.ravel() == pytest.approx(signal.coherence(u, y, **options)[1][2:])


def test_in_closed_loop_the_excitation_removes_the_bias():
    log = logged(MIRROR, K, 2**17, excitation=0.3)
    plain, right = (estimate(log, **keys) for keys in ({}, {"excitation": ["d"]}))
    low = (plain.hz > 3) & (plain.hz < 10)  # lower still, the loop cancels the excitation
    plain, right = (np.mean((each.response / at(MIRROR, each.hz))[low]) for each in (plain, right))
    assert abs(right - 1) < 0.08 and abs(plain - 1) > 0.5


def test_a_poor_coherence_at_most_lines_is_pointed_out():
    with pytest.warns(UserWarning, match="coherence is under 0.5 at"):
        estimate({"u": NOISE[0], "y": lag(NOISE[0]) + 0.7 * NOISE[1]})


def test_a_multisine_is_exact_at_its_lines_alone():
    spectrum = np.zeros(257, complex)
    spectrum[3:200:4] = np.exp(2j * np.pi * NOISE[0, :50])
    u = np.tile(np.fft.irfft(spectrum), 5)[:-100]
    found = estimate({"u": u, "y": lag(u) + 7}, period=512)
    assert found.hz == pytest.approx(np.arange(3, 200, 4) / 512 / DT) and error(found).max() < 1e-10
    with pytest.raises(InputError, match="period: the excitation does not repeat every 500 samples"):
        estimate({"u": u, "y": lag(u)}, period=500)


def test_a_sweep_gives_no_lines_beyond_its_band():
    u = signal.chirp(np.arange(40_000) * DT, 5, 40, 100) * signal.windows.tukey(40_000, 0.05)
    found = estimate({"u": u, "y": lag(u) + 1e-3 * np.resize(NOISE[0], len(u))})
    assert 95 < found.hz.max() < 110 and error(found).max() < 0.05


def test_two_inputs_of_different_units_that_are_partly_related():
    a, b = NOISE[0], 1e6 * (NOISE[0] + NOISE[1])
    found = estimate({"a": a, "b": b, "y": lag(a) + 2e-6 * lag(b), "z": lag(a)}, inputs=["a", "b"], outputs=["z", "y"])
    lags = 0.6 / (np.exp(2j * np.pi * found.hz * DT)[:, None, None] - 0.4)
    assert np.abs(found.response * [1, 1e6] / lags - [[1, 0], [1, 2]]).max() < 0.02


@pytest.mark.parametrize(
    ("u", "y", "keys", "message"),
    [
        (0 * NOISE[0], NOISE[1], {}, r"inputs\[0\]: is constant, so there is no excitation"),
        (NOISE[0], NOISE[1], {}, r"outputs\[0\]: has a poor coherence"),
        (NOISE[0, :300], NOISE[1, :300], {}, "poor coherence"),
        (NOISE[0, :100], lag(NOISE[0, :100]), {}, "too short: it has 100 samples"),
        (NOISE[0], lag(NOISE[0]), {"period": 8000}, "needs 3 periods"),
        (np.sin(0.3 * np.arange(9000)), lag(np.sin(0.3 * np.arange(9000))), {}, "excites too few frequencies"),
        (NOISE[0], lag(NOISE[0]), {"inputs": ["u", "twin"]}, "inputs: these move together"),
        (NOISE[0], lag(NOISE[0]), {"excitation": ["u", "twin"]}, "one for each input"),
        (NOISE[0], lag(NOISE[0]), {"outputs": ["u"]}, "lists a signal twice"),
        (NOISE[0], lag(NOISE[0]), {"outputs": None}, "outputs: is missing"),
        (NOISE[0], lag(NOISE[0]), {"outputs": ["pos"]}, "has no column 'pos'"),
    ],
)
def test_bad_records(u, y, keys, message):
    with pytest.raises(InputError, match=message):
        estimate({"u": u, "y": y, "twin": 2 * u + 0.01 * NOISE[2, : len(u)]}, **keys)


def test_a_response_keeps_the_coherence_that_its_file_has():
    G, coherence = at(MIRROR).ravel(), np.linspace(0.2, 1, len(HZ))
    np.savez("g.npz", hz=HZ, response=G, Coherence=coherence)
    table = np.r_[np.zeros((1, 4)), np.c_[HZ, G.real, G.imag, coherence]]
    np.savetxt("h.csv", table, delimiter=",", header="hz,real,imag,coherence", comments="")
    for found in read_measured([{"file": "g.npz"}, {"file": "h.csv"}], [(1, 1)], DT, Path()).values():
        assert found.coherence.ravel() == pytest.approx(coherence)


def test_a_delay_and_a_scale_are_applied_to_records_and_to_responses():
    u, hz = np.random.default_rng(0).standard_normal(4000), np.arange(1.0, 50)
    np.savez("records.npz", u=u, y=2 * u)
    np.savez("response.npz", hz=hz, response=np.full(len(hz), 2 + 0j))
    for entry in [{"file": "records.npz", "inputs": ["u"], "outputs": ["y"]}, {"file": "response.npz"}]:
        (found,) = read_measured([entry | {"delay": 0.015, "scale": -0.5}], [(1, 1)], 0.01, Path()).values()
        assert np.ravel(found.response) == pytest.approx(-np.exp(-2j * np.pi * 0.015 * found.hz))
