"""Recordings at another rate, at uneven times, or with their time in a unit that the file does not name."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import Akima1DInterpolator

from afdr_core import InputError
from pipeline import load_study
from pipeline.signals.sample_rate import _joined
from pipeline.study.recordings import Choices, read_recording
from tests.support import write_study

DT, STEPS = 0.01, 400


def slow(t):
    return 100 + np.sin(2 * np.pi * 3 * t + 1) + 0.3 * np.sin(2 * np.pi * 11 * t)


def read(times, values, heading="time,d", needed=STEPS, resample=True, **choices):
    np.savetxt("d.csv", np.c_[times, values], delimiter=",", header=heading, comments="")
    return read_recording(Path("d.csv"), 1, DT, Choices(**choices), needed, resample=resample)[:needed, 0]


@pytest.mark.extended
@given(st.floats(30, 5000))
def test_any_rate_gives_the_same_signal(rate):
    times = np.arange(6 * rate) / rate
    error = np.abs(read(7 + times, slow(times)) - slow(DT * np.arange(STEPS)))
    assert error[100:].max() < 5e-3 and error.max() < 0.2


def test_what_is_above_the_nyquist_frequency_does_not_alias():
    times = np.arange(6000) / 1000
    with pytest.warns(UserWarning, match=r"4\d% of its power is near or above the Nyquist frequency"):
        found = read(times, slow(times) + np.sin(2 * np.pi * 53 * times))
    assert found[50:] == pytest.approx(slow(DT * np.arange(50, STEPS)), abs=3e-4)


def test_a_recording_at_dt_is_left_as_it_is():
    noise = np.random.default_rng(0).normal(size=STEPS)
    assert np.array_equal(read(DT * np.arange(STEPS), noise), noise)


def test_uneven_times_with_a_repeated_one():
    times = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.001, 0.006, 1600))]
    times = np.insert(times, 50, times[50])
    assert read(times, slow(times))[30:] == pytest.approx(slow(DT * np.arange(30, STEPS)), abs=2e-3)


def test_a_jump_between_two_close_times_does_not_overshoot():
    times = np.sort(np.r_[np.cumsum(np.random.default_rng(0).uniform(0.004, 0.012, 700)), 2, 2 + 1e-12])
    assert np.abs(read(times, times > 2) - 0.5).max() < 0.7


def test_a_gap_is_pointed_out():
    times = np.delete(np.arange(6000) / 1000, range(1000, 1100))
    with pytest.warns(UserWarning, match="no sample for 0.101 s after 0.999 s"):
        read(times, slow(times))


def test_a_period_stays_one():
    times = np.arange(333) / 333
    assert read(times, slow(times), needed=None) == pytest.approx(slow(DT * np.arange(100)), abs=1e-9)


def test_a_fault_after_the_run_does_no_harm():
    times = np.arange(1500) / 300
    values = np.where(times < 4.5, slow(times), np.nan)
    assert read(times, values)[50:] == pytest.approx(slow(DT * np.arange(50, STEPS)), abs=1e-3)
    with pytest.raises(InputError, match="line 1352"):
        read(times, values, needed=480)


def test_the_rate_that_a_file_states():
    scipy.io.wavfile.write("d.wav", 441, slow(np.arange(441 * 21) / 441))
    with pytest.raises(InputError, match="add `resample: true`"):
        load_study(write_study(("noise_std: 0.05", "file: d.wav")))
    study = load_study(write_study(("noise_std: 0.05", "file: d.wav\n  resample: true\n  closed_loop: false")))
    assert study.disturbance.recording[50:2001, 0] == pytest.approx(slow(DT * np.arange(50, 2001)), abs=1e-3)


@pytest.mark.parametrize("resample", [False, True])
def test_a_key_gives_the_unit_of_time(resample):
    times = DT * np.arange(STEPS)
    with pytest.raises(InputError, match="time_unit: "):
        read(1000 * times, slow(times), "Name,d", resample=resample)
    assert read(1000 * times, slow(times), "Name,d", resample=resample, time_unit="ms") == pytest.approx(slow(times))
    with pytest.raises(InputError, match="but time_unit is us"):
        read(1000 * times, slow(times), "t (ms),d", resample=resample, time_unit="us")


@pytest.mark.parametrize(
    ("times", "heading", "message"),
    [
        (np.r_[0:300, 0:300] / 50, "time,d", "goes back at sample 301"),
        (np.round(np.arange(600) / 100, 1), "time,d", "more digits"),
        (np.arange(600) / 1e9, "time,d", "cannot be brought to dt"),
        (np.empty((600, 0)), "d", "does not say its sample time"),
        (np.empty((600, 0)), "fs = 50 Hz\ndt = 0.5\nd", "does not state one sample time"),
    ],
)
def test_what_cannot_be_resampled(times, heading, message):
    with pytest.raises(InputError, match=message):
        read(times, np.sin(np.arange(600)), heading)


@pytest.mark.filterwarnings("error", "ignore:.*that gap is interpolated")
@pytest.mark.parametrize(("lost", "pause"), [([410], 0), ([200], 0), ([100, 101, 300], 0), ([], 0.803)])
def test_missing_rows_change_nothing_away_from_them(lost, pause):
    """The tone is at 0.35 of the rate, where cubics would lose a fifth of it."""
    times = np.delete(np.arange(600) * DT + pause * (np.arange(600) > 420), lost)
    tone = np.sin(2 * np.pi * 35 * DT * np.arange(STEPS))
    found = read(times, np.sin(2 * np.pi * 35 * times))
    assert np.delete(found - tone, [k for k in lost if k < STEPS]) == pytest.approx(0, abs=1e-9)


def test_a_jump_changes_nothing_away_from_it():
    times = np.cumsum(np.random.default_rng(0).uniform(0.3, 1.7, 420) * DT)
    smooth = read(times, values := np.sin(2 * np.pi * 10 * times))
    jumping = read(np.r_[times, times[-1] + 1e-14], np.r_[values, 5])
    assert jumping[50:300] == pytest.approx(smooth[50:300], abs=1e-6)


@given(st.integers(3, 30), st.integers(0, 1000))
def test_the_cubics_are_those_of_scipys_modified_akima_rule(count, seed):
    rng = np.random.default_rng(seed)
    times, values, at = np.cumsum(rng.uniform(0.1, 1, count)), rng.standard_normal((count, 2)), np.linspace(0, 9, 50)
    expected = Akima1DInterpolator(times, values, method="makima", extrapolate=True)(at)
    assert _joined(times, values, at) == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_a_tone_that_uneven_times_cannot_carry_is_pointed_out():
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 600) * DT)
    with pytest.warns(UserWarning, match="of its power is too fast to interpolate"):
        read(times, np.sin(2 * np.pi * 35 * times))


def test_resampling_takes_no_unknown_unit_for_seconds_and_checks_what_else_is_stated():
    times = np.arange(3000) * 0.002
    with pytest.raises(InputError, match="has its time in ticks, which afdr does not know"):
        read(times, slow(times), heading="time (ticks),d")
    with pytest.warns(UserWarning, match=r"steps by 0\.002 s on average.*Sample rate gives 0\.001 s"):
        read(times, slow(times), heading="Sample rate: 1 kHz\ntime,d")


@pytest.mark.parametrize(("rate", "keys"), [(100, ""), (250, "resample: true, ")])
def test_a_ramp_is_pointed_out_and_can_be_taken_off(rate, keys):
    def recording(more):
        edit = ("noise_std: 0.05", f"closed_loop: true\n  <<: {{{keys}{more}file: d.csv}}")
        return np.ravel(load_study(write_study(edit)).disturbance.recording)[:2001]

    times = np.arange(30 * rate) / rate
    np.savetxt(
        "d.csv", np.c_[times, 5e4 + 900 * times + np.cos(6 * np.pi * times)], "%.9f", ",", header="time,position"
    )
    with pytest.warns(UserWarning, match="signal 1 ramps by 900 a second"):
        assert recording("")[1000] == pytest.approx(59_001, abs=0.1)
    with warnings.catch_warnings(action="error"):
        assert recording("detrend: false, ")[1000] == pytest.approx(59_001, abs=0.1)
        assert recording("detrend: true, ") == pytest.approx(np.cos(6 * np.pi * DT * np.arange(2001)), abs=2e-3)


@pytest.mark.parametrize("row", range(410, 414))
@pytest.mark.parametrize("late", [0.3, 0.6, None])
def test_nor_does_a_row_that_is_lost_or_late_among_times_that_were_printed_coarsely(row, late):
    times = np.arange(600) * DT
    printed = times + DT * np.resize([0.12, -0.12, 0], 600)
    printed[row] = np.nan if late is None else times[row] + late * DT
    tone, kept = np.sin(2 * np.pi * 35 * times), np.isfinite(printed)
    assert read(printed[kept], tone[kept]) == pytest.approx(tone[:STEPS], abs=1e-9)
