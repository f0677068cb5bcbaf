"""A disturbance that is stated by its spectral density."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import welch

from afdr_core import Disturbance, InputError, Spectrum
from afdr_core.model.disturbance import power_parts
from afdr_core.model.spectrum import shaping_taps, validated
from pipeline import Results, load_study, run
from pipeline.formats.densities import measure_of
from pipeline.report.tables import settings
from pipeline.storage.resume import study_id
from tests.support import paper_study, write_study

HZ = np.arange(501) / 10
PSD = 1e-6 + 1 / (1 + (HZ / 2) ** 6) + 1e-2 / (1 + (HZ - 20) ** 4)


def sampler(spectrum, duration=20, **more):
    disturbance = Disturbance(spectrum=spectrum, closed_loop=False, **more)
    return paper_study(disturbance=disturbance, duration=duration, switch_on=0.1)._plan.sampler


def from_file(heading="Frequency (Hz),ASD (m/√Hz)", keys="kind: asd", columns=(HZ, PSD**0.5)):
    np.savetxt("s.csv", np.transpose(columns), delimiter=",", header=heading, comments="", encoding="utf-8")
    return load_study(write_study(("noise_std: 0.05", f"closed_loop: true\n  spectrum: {{file: s.csv, {keys}}}")))


def test_the_noise_has_that_density_over_sixty_decibels():
    records = sampler(Spectrum(HZ, PSD), duration=200).records(range(20))[..., 0]
    _, found = welch(records, fs=100, nperseg=1000, detrend=False)
    assert found.mean(axis=0)[1:-1] == pytest.approx(PSD[1:-1], rel=0.2)


def test_it_is_stationary_from_the_first_step_even_in_a_short_run():
    """Most of the power is at periods longer than the run."""
    records = sampler(Spectrum([0.01, 10], [1e2, 1e-4]), duration=0.5).records(range(4000))[:, [0, -1], 0]
    assert records.var(axis=0) == pytest.approx(1e-2 * (1 / 0.01 - 1 / 10), rel=0.08)


@pytest.mark.parametrize(
    ("hz", "psd", "power"),
    [([1, 10], [1, 0.1], np.log(10)), ([0, 4], [0, 1], 2), (HZ, HZ == 7, 0.1), ([1, 2, 8], [1, 4, 4], 7 / 3 + 24)],
    ids=["1/f", "ramp", "one line", "specification"],
)
def test_the_power_is_the_integral(hz, psd, power):
    spectrum = validated(Spectrum(hz, np.outer(psd, [1.0, 4.0])), 2, 0.01)
    assert np.sum(shaping_taps(spectrum, 100, 0.01) ** 2, axis=0) == pytest.approx([power, 4 * power])
    parts = power_parts(Disturbance(spectrum=spectrum), 2, 100, 0.01)
    assert sum(np.mean(part**2, axis=0) for part in parts) == pytest.approx([power, 4 * power])


def test_each_sample_has_its_own_noise_however_it_is_read():
    own = sampler(Spectrum(HZ, PSD), duration=1500, noise_std=0.1)  # longer than the filter
    whole = own.records(range(2))
    assert np.array_equal(np.concatenate([each.d for each in own.stretches([1], 7001)], axis=1), whole[1:])
    assert abs(np.corrcoef(whole[..., 0])[0, 1]) < 0.05
    assert len(sampler(Spectrum(HZ, PSD), shared_noise=True).records(range(2))) == 1


def test_it_is_stored_saved_and_replayed():
    study = replace(from_file(), samples=2, delta=[0], beta=[2])
    run(study, "out", progress=False)
    assert Results("out").replay(1).matches
    assert dict(settings(Results("out")._analysis.findings()).rows)["disturbance.spectrum.psd"].endswith(" …")
    study.save("saved.yaml")
    assert study_id(load_study("saved.yaml")._plan) == study_id(study._plan)


@pytest.mark.parametrize(
    ("heading", "keys", "columns"),
    [
        ("Frequency (Hz),ASD (m/√Hz)", "kind: asd", (HZ, PSD**0.5)),
        ("Hz,ASD (g^2/Hz)", "kind: psd, scale: 2", (HZ[::-1], PSD[::-1] / 4)),
        ("floor,other,omega (rad/s)", "kind: psd, columns: [floor]", (PSD, 2 * PSD, 2 * np.pi * HZ)),
        ("", "kind: psd, frequency_unit: khz", (HZ / 1000, PSD)),
    ],
)
def test_tables(heading, keys, columns):
    spectrum = from_file(heading, keys, columns).disturbance.spectrum
    assert np.c_[spectrum.hz, spectrum.psd] == pytest.approx(np.c_[HZ, PSD])


@pytest.mark.parametrize(
    ("heading", "keys", "columns", "message"),
    [
        ("Hz,m/rtHz", "kind: psd", (HZ, PSD), "write `kind: asd`"),
        ("Hz,PSD", "kind: asd", (HZ, PSD), "write `kind: psd`"),
        ("Hz,level (dB)", "kind: psd", (HZ, PSD), "in dB"),
        ("Hz,m^2/(rad/s)", "kind: psd", (HZ, PSD), "per Hz"),
        ("Hz,x", "", (HZ, PSD), "kind: is missing"),
        ("f,x", "kind: psd", (HZ, PSD), "frequency_unit"),
        ("Hz,x,y", "kind: psd", (HZ, PSD, PSD), "choose with `columns"),
        ("Hz,x", "kind: psd", (HZ - 25, PSD), "one side of the spectrum"),
        ("kHz,x", "kind: psd", (HZ + 1, PSD), "no power below the Nyquist frequency"),
    ],
)
def test_bad_tables(heading, keys, columns, message):
    with pytest.raises(InputError, match=message):
        from_file(heading, keys, columns)


def test_power_above_the_nyquist_frequency_is_pointed_out():
    with pytest.warns(UserWarning, match="50% of its power is above"):
        sampler(Spectrum([0, 100], [1, 1]))


@pytest.mark.parametrize("keys", ["", "\n  columns: [2]"])
def test_a_spectrum_is_never_read_as_a_signal_in_time(keys):
    from_file()
    Path("s.csv").rename("d.csv")
    with pytest.raises(InputError, match=r"not a signal in time\. Give a spectrum as"):
        load_study(write_study(("noise_std: 0.05", f"file: d.csv\n  repeat: true{keys}")))


UNITS = {
    "asd": "m/√Hz | V/Hz^½ | V/Hz^(1/2) | nm Hz^-0.5 | ug/rtHz | V/sqrt(Hz) | asd_m_per_rthz | V/Hz**.5 | m Hz^{-1/2}"
    r" | Upper deck (m/√Hz) | Hz/√Hz | $m/\sqrt{\mathrm{Hz}}$ | V/?Hz | LN2 pump on (m/√Hz) | ESD bench (m/√Hz)",
    "psd": "g2/Hz | um^2 Hz^-1 | µm²·Hz⁻¹ | (m/s^2)^2/Hz | PSD (V^2/Hz), RBW 10 Hz | m^2/s^4/Hz | psd_um2_per_hz"
    " | rad^2/Hz | (rad/s)^2/Hz | N^2/Hertz | Stepper rpm (rpm²/Hz) | Hz^2/Hz | psd_g2_hz | V^2/[Hz] | g^2*s"
    " | PSD (V^2/Hz) 0.1-100 Hz | PSD log avg (V^2/Hz) | 3 Oct 2026 (g²/Hz)",
    "per_hz": "W/Hz | V per Hz",
    "power": "g² | (m/s^2)^2 | m^2/s^4 | Vrms^2 | EU**2 | [m/s]^2 | m/s^2 rms^2",
    "amplitude": "N/m^2 | m/s² | ms^-2 | m*s^-2 | V | rad/s | feedback | FeedBack | Damper line PSD | log_2024_psd",
    "none": " | NONE",
}
UNKNOWN_UNITS = (
    "dBA | dB(A) | dBuV/Hz | dBm/Hz | LeveldBFS | PSDdB | SPL | log10(g^2/Hz) | log PSD | g^2*s/Hz | ESD | g^2/kHz"
    " | V/√kHz | V^2/Hz^2 | g^2/(rad/s) | m^2/(rad s^-1) | m^2/(cycles/min) | g^2/octave | V^2/third-octave | g^2/cpm"
    " | V^2/bin | V^2/10Hz | V*Hz | V/Hz^1.5 | V/√Hz/Hz | V^2 Hz^-2 | g^2 kHz^-1"
)


@pytest.mark.parametrize("measure", UNITS)
def test_what_a_spectrums_unit_says(measure):
    units = [each.strip() for each in UNITS[measure].split("|")]
    assert {unit: measure_of(unit) for unit in units} == dict.fromkeys(units, measure)


@pytest.mark.parametrize("unit", UNKNOWN_UNITS.split(" | "))
def test_a_unit_that_is_not_known_is_refused(unit):
    with pytest.raises(InputError, match=r"s\.csv: has a density that is"):
        from_file(f"Frequency (Hz),Level [{unit}]", "kind: psd")


@pytest.mark.parametrize("heading", ["Amplitude (V)", "ASD (V/Hz)"])
def test_a_unit_that_is_no_density_of_that_kind_is_pointed_out(heading):
    with pytest.warns(UserWarning, match="is not per √Hz"):
        from_file(f"Frequency (Hz),{heading}")


@pytest.mark.filterwarnings("error")
def test_a_name_in_brackets_is_no_unit():
    assert from_file("Frequency (Hz),Mic (left)").disturbance.spectrum
