"""Frequency responses that are estimated from time records."""

from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from afdr_core import InputError
from pipeline.study.measured import read_measured
from tests.measurements import DT, HZ, MIRROR, at, held, logged, mode, s
from tests.support import response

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


def in_deviations(found, truth):
    """The squared error of each line that says something, over its variance. It should have a mean of 1."""
    return (np.abs(found.response - truth) ** 2 / found.variance)[found.coherence.any(axis=(1, 2))]


@pytest.mark.parametrize("segment", [None, 256])
def test_the_variance_is_that_of_the_error(segment):
    found = estimate({"u": NOISE[0], "y": lag(NOISE[0]) + 0.1 * NOISE[1]}, segment=segment, scale=2)
    deviations = in_deviations(found, 1.2 / (np.exp(2j * np.pi * found.hz * DT)[:, None, None] - 0.4))
    assert 0.75 < deviations.mean() < 1.15 and deviations.max() < np.log(100 * len(deviations))
    assert 0.6 < len(found.hz) / ((segment or 1290) / 2) < 1.5
    hz, coherence = signal.coherence(NOISE[0], lag(NOISE[0]) + 0.1 * NOISE[1], fs=1 / DT)
    assert np.median(found.coherence.ravel() - np.interp(found.hz, hz, coherence)) == pytest.approx(0, abs=0.01)


def test_in_closed_loop_the_excitation_removes_the_bias():
    log = logged(MIRROR, K, 2**16, excitation=0.3)
    plain, right = (estimate(log, **keys) for keys in ({}, {"excitation": ["d"]}))
    assert 0.75 < in_deviations(right, at(MIRROR, right.hz)).mean() < 1.15
    assert in_deviations(plain, at(MIRROR, plain.hz)).max() > 100


RINGING = held(mode(40, 0.02) * (2 * np.pi * 40) ** 2)
STEPS = np.arange(6000)


@pytest.mark.parametrize(
    "u",
    [1.0 * (STEPS >= 50), 1.0 * (STEPS == 100), signal.chirp(STEPS * DT, 1, 6, 450, "logarithmic"), NOISE[0, :2000]],
    ids=["step", "pulse", "sweep", "short noise"],
)
def test_a_resonance_has_its_true_peak_under_any_excitation(u):
    found = estimate({"u": u + 3, "y": response(RINGING, u[:, None]).ravel() + 1e-4 * NOISE[1, : len(u)] - 7})
    assert np.abs(found.response[found.coherence > 0]).max() == pytest.approx(24.94, rel=0.01)
    assert in_deviations(found, at(RINGING, found.hz)).max() < 20


def test_a_step_whose_response_is_cut_short_is_refused():
    u = 1.0 * (STEPS[:500] >= 50)
    with pytest.raises(InputError, match=r"has not come to rest.*record until it has, or excite the plant with noise"):
        estimate({"u": u, "y": response(RINGING, u[:, None]).ravel()})


def test_a_tone_in_the_disturbance_is_not_taken_for_a_mode():
    found = estimate({"u": NOISE[0], "y": lag(NOISE[0]) + 0.01 * NOISE[1] + np.sin(0.3 * np.arange(16384))})
    assert error(found).max() < 0.1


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


def test_a_period_that_is_one_sample_off_is_refused():
    u = np.tile(np.sign(NOISE[0, :127]).repeat(8), 6)
    with pytest.raises(InputError, match="does not repeat every 1,017 samples; give 1,016"):
        estimate({"u": u, "y": lag(u)}, period=1017)


def test_periods_give_a_variance_even_if_they_are_few():
    u = np.tile(NOISE[0, :1024], 3)
    found = estimate({"u": u, "y": lag(u) + 0.05 * NOISE[1, : len(u)]}, period=1024)
    assert 0.4 < in_deviations(found, 0.6 / (np.exp(2j * np.pi * found.hz * DT)[:, None, None] - 0.4)).mean() < 1


def test_a_sweep_says_nothing_beyond_its_band():
    u = signal.chirp(np.arange(40_000) * DT, 5, 40, 100) * signal.windows.tukey(40_000, 0.05)
    found = estimate({"u": u, "y": lag(u) + 1e-3 * np.resize(NOISE[0], len(u))})
    is_used = found.coherence.ravel() > 0
    assert 95 < found.hz[is_used].max() < 110 and error(found)[(found.hz > 7) & (found.hz < 95)].max() < 0.01
    assert found.variance[found.hz > 120].min() > 1


@pytest.mark.parametrize("period", [None, 512])
def test_the_variance_of_each_entry_in_a_closed_loop_with_related_excitations(period):
    white, rng = np.random.default_rng(1).normal(size=(20480, 4)), np.random.default_rng(2)
    if period:  # each pair of periods is new
        white[:, :2] = white[: len(white) // 2, :2].reshape(-1, period, 2).repeat(2, axis=0).reshape(-1, 2)
    d = np.c_[white[:, 0], 0.3 * white[:, 1] + np.roll(white[:, 0], 3)]
    G = control.ss(0.1 * np.eye(2), np.eye(2), rng.normal(size=(2, 2)) / 3, 0, DT)
    y = response(control.feedback(G, 0.5 * np.eye(2)), d) + response(
        control.feedback(control.ss([], [], [], np.eye(2), DT), 0.5 * G), white[:, 2:] * [0.03, 0.01]
    )
    signals = dict(zip("abuvyz", np.c_[d, d - 0.5 * y, y].T, strict=True))
    found = estimate(signals, excitation=["a", "b"], inputs=["u", "v"], outputs=["y", "z"], period=period)
    means = in_deviations(found, at(G, found.hz)).mean(axis=0)
    assert means.min() > 0.6 and means.max() < 1.25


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
        (
            np.sin(0.3 * np.arange(9000)),
            lag(np.sin(0.3 * np.arange(9000))),
            {},
            "poor coherence.*Use noise, a sweep or a multisine",
        ),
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


def test_a_coherence_in_percent_or_with_a_gap_is_kept_and_a_wrong_one_is_pointed_out():
    coherence = np.linspace(0.2, 1, len(HZ))

    def read(values):
        np.savez("g.npz", hz=HZ, response=at(MIRROR).ravel(), coherence=values)
        return read_measured([{"file": "g.npz"}], [(1, 1)], DT, Path())["g"]

    for values in (100 * coherence, np.where(HZ == 9, np.nan, coherence), np.r_[coherence[:-1], 1.002]):
        assert read(values).coherence.ravel() == pytest.approx(coherence)
    with pytest.warns(UserWarning, match="the coherence is -3 at 9 Hz, so it is left out"):
        assert read(np.where(HZ == 9, -3, coherence)).variance is None


@pytest.mark.parametrize("segments", [8, 40])
def test_an_analysers_coherence_gives_about_the_right_variance(segments):
    u, y = NOISE[0, : 400 * segments], (lag(NOISE[0]) + 0.2 * NOISE[1])[: 400 * segments]
    options = {"fs": 1 / DT, "nperseg": 400, "noverlap": 0}
    hz, cross = signal.csd(u, y, **options)
    np.savez(
        "g.npz", hz=hz, response=cross / signal.welch(u, **options)[1], coherence=signal.coherence(u, y, **options)[1]
    )
    found = read_measured([{"file": "g.npz"}], [(1, 1)], DT, Path())["g"]
    assert 0.5 < in_deviations(found, 0.6 / (np.exp(2j * np.pi * hz * DT)[:, None, None] - 0.4))[2:].mean() < 1.6


def test_a_delay_and_a_scale_are_applied_to_records_and_to_responses():
    u, hz = np.random.default_rng(0).standard_normal(4000), np.arange(1.0, 50)
    np.savez("records.npz", u=u, y=2 * u)
    np.savez("response.npz", hz=hz, response=np.full(len(hz), 2 + 0j))
    for entry in [{"file": "records.npz", "inputs": ["u"], "outputs": ["y"]}, {"file": "response.npz"}]:
        (found,) = read_measured([entry | {"delay": 0.015, "scale": -0.5}], [(1, 1)], 0.01, Path()).values()
        assert np.ravel(found.response) == pytest.approx(-np.exp(-2j * np.pi * 0.015 * found.hz))


def beside_two_responses(chosen, **arrays):
    np.savez("g.npz", hz=HZ, **{name: at(MIRROR).ravel() for name in ("H_a", "H_b", "H_b2")}, **arrays)
    return read_measured([{"file": "g.npz", "variable": chosen}], [(1, 1)], DT, Path())["g"]


@pytest.mark.parametrize("names", ["variance_a variance_b variance_b2", "H_a_variance H_bVariance Variance_B_2"])
def test_each_response_of_a_file_gets_its_own_variance(names):
    arrays = {name: np.full(len(HZ), 1.0 + index) for index, name in enumerate(names.split())}
    assert [beside_two_responses(each, **arrays).variance.max() for each in ("H_a", "H_b", "H_b2")] == [1, 2, 3]


@pytest.mark.parametrize("names", [["coherence_a"], ["coh_x", "coh_y"]])
def test_a_coherence_that_may_be_another_responses_is_left_out(names):
    with pytest.warns(UserWarning, match="cannot tell which of coh.* belongs to H_b"):
        assert beside_two_responses("H_b", **dict.fromkeys(names, np.full(len(HZ), 0.9))).variance is None
    assert beside_two_responses("H_b", coherence=np.full(len(HZ), 0.9)).variance.all()


@pytest.mark.parametrize(
    ("headings", "expected"), [("21 11 22 12", [[0.7, 0.9], [0.6, 0.8]]), ("a b c d", [[0.6]]), ("1 2", [[0.6]])]
)
def test_a_tables_coherences_go_with_their_entries_or_else_the_lowest_counts(headings, expected):
    columns = {f"H{entry} {part}": np.ones(len(HZ)) for entry in (11, 12, 21, 22) for part in ("re", "im")}
    columns |= {f"Coherence {each}": 0 * HZ + 0.6 + 0.1 * index for index, each in enumerate(headings.split())}
    pd.DataFrame({"hz": HZ} | columns).to_csv("g.csv", index=False)
    found = read_measured([{"file": "g.csv"}], [(2, 2)], DT, Path())["g"]
    assert found.coherence[5] == pytest.approx(np.array(expected))


def test_a_coherence_of_one_does_not_mean_that_there_is_no_noise():
    with pytest.warns(UserWarning, match="is 1 at every line, as it is after a single average"):
        assert beside_two_responses("H_a", coherence=np.ones(len(HZ), np.float32) - np.float32(1e-7)).variance is None
    rounded = beside_two_responses("H_a", coherence=np.resize([1, 0.99], len(HZ)))
    relative = rounded.variance.ravel() / np.abs(rounded.response.ravel()) ** 2
    assert relative[0] / relative[1] == pytest.approx(0.5, rel=0.02)


def test_one_coherence_for_all_entries_leaves_the_noisiest_its_variance():
    hz, rng = np.arange(1.0, 500), np.random.default_rng(0)
    deviations, averages = np.array([[0.003, 0.003], [0.003, 0.1]]), 8
    spectra = 1 + deviations * (rng.normal(size=(averages, len(hz), 2, 2, 2)) @ [1, 1j]) / np.sqrt(2)
    coherence = np.abs(spectra.mean(axis=0)) ** 2 / np.mean(np.abs(spectra) ** 2, axis=0)
    np.savez("g.npz", hz=hz, response=spectra.mean(axis=0), coherence=coherence.min(axis=(1, 2)))
    found = read_measured([{"file": "g.npz"}], [(2, 2)], DT, Path())["g"]
    assert 0.7 < found.variance[:, 1, 1].mean() / (0.1**2 / averages) < 1.4
