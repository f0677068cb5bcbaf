"""Measured responses, in every format."""

import json
from dataclasses import replace
from pathlib import Path

import control
import matio
import numpy as np
import pandas as pd
import pytest
import pyuff
import scipy.io
from matio.utils.matclass import MatlabOpaque

from afdr_core import EnergyFilter, InputError, Measured, certify, interconnect
from pipeline import load_study, run, tune
from pipeline.study.measured import read_measured
from pipeline.study.systems import read_system
from tests.support import CONTROLLER, PLANT, afdr, mimo_parts, paper_study, random_system, s, write_study

HZ = np.arange(1, 91) / 2
Z = np.exp(2j * np.pi * 0.01 * HZ)
HOT = control.c2d(control.ss(10 * (s**2 + 30 * s + 22500) / (s**2 * (s**2 + 3 * s + 20000))), 0.01)
G = HOT(Z)
WIDE = np.moveaxis(random_system(np.random.default_rng(0), 3, 2, 3)(Z), -1, 0)
DB, DEG = 20 * np.log10(abs(G)), np.degrees(np.unwrap(np.angle(G)))


def read(file, shape=(1, 1), **keys):
    (found,) = read_measured([{"file": file, **keys}], [shape], 0.01, Path()).values()
    return found


def assert_read(found, expected=G, rel=1e-9):
    assert found.hz == pytest.approx(HZ, rel=rel)
    assert np.reshape(found.response, np.shape(expected)) == pytest.approx(expected, rel=rel)


def table(columns, **options):
    pd.DataFrame(columns).to_csv("g.csv", index=False, **options)
    return "g.csv"


@pytest.mark.parametrize("injection", ["reference", "input"])
def test_the_limit_is_that_of_the_plant_which_gave_the_data(injection):
    (model, K), rng = mimo_parts(feedthrough=False), np.random.default_rng(1)
    plant, z = model + random_system(rng, 2, 2, 3, feedthrough=False, gain=0.1), np.exp(1j * np.linspace(0, np.pi, 999))
    loop = interconnect(model, K, injection=injection)
    weight = control.ss(0.5, np.ones((1, loop.n_r)), np.full((loop.n_r, 1), 0.1), np.triu(np.ones(loop.n_r)), 0.01)
    data = control.frd(plant(z), np.angle(z) / 0.01, dt=0.01)
    certificate = certify(loop, true_plants=[plant], measured={"a": data}, filter=EnergyFilter(weight))
    (found,) = certificate.measured
    assert certificate.beta_star < found.beta_limit < 1.004 * certificate.beta_star


def test_the_worst_frequency_and_the_bands_without_data(paper):
    kept = (HZ < 10) | (HZ > 15)
    (found,) = certify(
        paper, filter=EnergyFilter(1), measured=[Measured(HZ[kept][::-1], G[kept][::-1], unmeasured_gain=0)]
    ).measured
    K, model = (control.c2d(control.ss(each), 0.01)(Z) for each in (CONTROLLER, PLANT))
    error = abs(G * K / (1 + G * K) - model * K / (1 + model * K))
    assert (found.name, found.worst_hz) == ("unit 1", HZ[error.argmax()])
    assert found.beta_limit == pytest.approx(1 / error.max(), rel=1e-7)
    assert found.unchecked_hz == [(0, 0.5), (9.5, 15.5), (45, 50)]


def test_frequencies_that_cannot_be_used_and_other_units_are_pointed_out(paper):
    with pytest.warns(UserWarning) as caught:
        certify(paper, filter=EnergyFilter(1), measured=[Measured([0, *HZ, 46, 60], [1, *(1e3 * G), np.nan, 1])])
    said = " ".join(str(each.message) for each in caught)
    assert all(words in said for words in ("1 of 93 frequencies hold no", "above the Nyquist", "times the model's"))


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        (Measured(HZ, abs(G)), "is not complex"),
        (Measured(HZ, WIDE), r"has shape \(90, 2, 3\); give \(90, 1, 1\)"),
        (Measured(1e3 * HZ, G), "no frequency between 0 and the Nyquist"),
        (Measured(-HZ, G), "positive half"),
        (control.frd(G, 2 * np.pi * HZ, dt=0.02), "sample time 0.02"),
        (HOT, "give a Measured"),
    ],
)
def test_bad_responses(paper, measured, message):
    with pytest.raises(InputError, match=f"measured: the response 'a': .*{message}"):
        certify(paper, filter=EnergyFilter(), measured={"a": measured})


@pytest.mark.parametrize(
    "columns",
    [
        {"hz": HZ, "re": G.real, "im": G.imag},
        {"Frequency (Hz)": HZ, "Magnitude (dB)": DB, "Phase (°)": DEG, "Coherence": np.full(90, 0.9)},
        {"Phase [rad]": np.angle(G), "abs(H) [rad/V]": abs(G), "omega [rad/s]": 2 * np.pi * HZ},
        {"FreqkHz": HZ / 1e3, "MagdB": DB, "PhaseDeg": DEG},
        {"mHz": HZ * 1e3, "re": G.real, "im": G.imag},
        {"Frequency (MHz)": HZ / 1e6, "Log Mag (dB)": DB, "Phase (unwrapped, deg)": DEG},
        {"Log Frequency (Hz)": HZ, "abs(H) (m/s^2/N)": abs(G), "arg(H) (rad, -pi to pi)": np.angle(G)},
        {"2*pi*f (rad/s)": 2 * np.pi * HZ, "Real (CH2/CH1)": G.real, "Imag (CH2/CH1)": G.imag},
        {"Hz": HZ, "PI loop gain (dB)": DB, "PI loop phase (deg) (measured)": DEG},
        {"Hz": HZ, "Phase/deg": DEG, "Linear magnitude (°/V)": abs(G)},
        {"#": np.arange(90), "f/Hz": HZ, "Imag": G.imag, "Real": G.real},
        {"freq_rad_per_s": 2 * np.pi * HZ, "gain (dB re 1 m/V)": DB, "phase_deg": DEG},
    ],
)
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
@pytest.mark.filterwarnings("error")
def test_tables(columns, options):
    assert_read(read(table(columns, **options)))


@pytest.mark.parametrize(
    ("columns", "message", "keys"),
    [
        ({"f": HZ, "re": G.real, "im": G.imag}, "unit of its frequencies.*0.5 to 45", {"frequency_unit": "hz"}),
        ({"Hz": HZ, "magnitude": DB, "phase (deg)": DEG}, "add `parts:`", {"parts": "db_deg"}),
        ({"Hz": HZ, "Phase": DEG, "Magnitude": DB}, "add `parts:`", {"parts": "db_deg"}),
        ({"Hz": HZ, "dB": DB, "phase": np.angle(G)}, "add `parts:`", {"parts": "db_rad"}),
        (
            {"Hz": HZ, "re": G.real, "im": G.imag, "dB": DB, "deg": DEG},
            "choose with `columns",
            {"columns": [1, "dB", 5]},
        ),
    ],
)
def test_what_a_table_leaves_open_is_asked_for(columns, message, keys):
    with pytest.raises(InputError, match=f"g.csv: .*{message}"):
        read(table(columns))
    assert_read(read("g.csv", **keys))


@pytest.mark.parametrize("keys", [{"frequency_unit": "rad_per_s"}, {"parts": "real_imag"}])
def test_a_key_cannot_contradict_a_heading(keys):
    with pytest.raises(InputError, match="remove or correct that key"):
        read(table({"Hz": HZ, "dB": DB, "deg": DEG}), **keys)


@pytest.mark.parametrize(
    "heading", ["H{0}{1} {2}", "{2}(y{0}/u{1})", "in{1}_out{0}_{2}", "From In({1}) To Out({0}) {2} (m/s2)"]
)
def test_a_table_of_several_channels_goes_by_its_headings(heading):
    columns = {"hz": HZ}
    for j, i in np.ndindex(3, 2):
        entry = WIDE[:, i, j]
        columns |= {heading.format(i + 1, j + 1, "re"): entry.real, heading.format(i + 1, j + 1, "im"): entry.imag}
    assert_read(read(table(columns), (2, 3)), WIDE)
    unnamed = table(np.transpose(list(columns.values())), header=["hz", *["re", "im"] * 6])
    with pytest.raises(InputError, match="which columns hold which entry"):
        read(unnamed, (2, 3))


def test_headings_that_would_mislead():
    first, second = WIDE[:, 0, 0], WIDE[:, 1, 0]
    for late, early in [("H21", "H11"), ("y2", "y1")]:
        columns = {
            f"{late} re": second.real,
            f"{late} im": second.imag,
            f"{early} re": first.real,
            f"{early} im": first.imag,
        }
        assert_read(read(table({"hz": HZ} | columns), (2, 1)), WIDE[:, :, :1])
    with pytest.raises(InputError, match=r"which columns hold|not a pair"):
        read(table({"hz": HZ, "mag1": DB, "mag2": DB, "phase1": DEG, "phase2": DEG}), (2, 1), parts="db_deg")
    with pytest.raises(InputError, match="with either sign"):
        read(table({"hz": HZ, "dB": DB, "Phase lag (deg)": -DEG}))
    table({"omega": 2 * np.pi * HZ, "re": G.real, "im": G.imag})
    Path("g.csv").write_text("Sample rate 1000 Hz,,\n" + Path("g.csv").read_text())
    with pytest.raises(InputError, match="unit of its frequencies"):
        read("g.csv")
    np.savez("g.npz", noise_V_per_rtHz=abs(G), f_hz=HZ, response=G)
    assert_read(read("g.npz"))


@pytest.mark.parametrize(
    ("head", "word"),
    [
        ("log10 Frequency (Hz),dB,deg", "log10"),
        ("ln(f),gain,phase\nHz,dB,deg", "ln"),
        ("log f,H,H\nHz,re,im", "log"),
        ("Normalized,gain,phase\nHz,dB,deg", "Normalized"),
        ("Normalized f,H,H\nHz,re,im", "Normalized"),
        ("Frequency (Hz x 1000),dB,deg", "x 1000"),
        ("Frequency (100 Hz),dB,deg", "100 Hz"),
        ("Frequency (rpm),dB,deg", "rpm"),
        ("freq_mhz,dB,deg", "mhz"),
        ("Hz,dB,Phase (pi rad)", "pi"),
        ("Hz,dB,Phase/π (rad)", "π"),
        ("Hz,log10 abs(H),deg", "log10"),
    ],
)
def test_a_heading_that_changes_the_numbers_is_refused(head, word):
    Path("g.csv").write_text(head + "\n1,2,3\n2,2,3\n3,2,3\n", "utf-8")
    with pytest.raises(InputError, match=f"does not understand '{word}'"):
        read("g.csv")


@pytest.mark.parametrize(
    ("headings", "keys"),
    [
        (["Frequency (rpm)", "dB", "deg"], {"frequency_unit": "hz"}),
        (["Hz", "dB", "Phase (gon)"], {"parts": "db_deg"}),
        (["Frequency (deca Hz)", "dB", "deg"], {}),
    ],
)
def test_a_unit_that_is_not_understood_is_pointed_out(headings, keys):
    with pytest.warns(UserWarning, match="does not understand '(rpm|gon|deca)'. The column is read as"):
        assert_read(read(table(dict(zip(headings, [HZ, DB, DEG], strict=True))), **keys))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("head", "delimiter"),
    [
        ("Frequency (Hz) Real Imag Coherence", " "),
        ("* Normalized phase and coherence\n* Freq(Hz) Real Imag Coherence", " "),
        ("Normalized phase and coherence\nHz re im coherence", " "),
        ("Unit 7, port B, Normalized, averaged\nHz,re,im,coherence", ","),
        ("Response and coherence of unit 7,,,\nhz,real,imag,coherence", ","),
        ("Frequency response (log sweep in rad/s),,,\nhz,real,imag,coherence", ","),
        ("Unit 7, phase B, gain 2, real time\nhz,real,imag,coherence", ","),
    ],
)
def test_titles_and_spaces_do_not_blur_the_headings(head, delimiter):
    np.savetxt("g.txt", np.c_[HZ, G.real, G.imag, np.full(90, 0.9)], delimiter=delimiter, header=head, comments="")
    assert_read(read("g.txt"))


def test_headings_that_may_have_shifted_are_pointed_out():
    np.savetxt("g.txt", np.c_[HZ, G.real, G.imag], header="Freq Hz Real Imag")
    with pytest.warns(UserWarning, match="names may have shifted"):
        read("g.txt", parts="real_imag", frequency_unit="hz")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("line", ["0,-inf,0", "0,NaN,NaN", "0,,", "0,#NUM!,#DIV/0!"])
def test_the_line_at_0_hz_need_hold_no_number(line):
    text = Path(table({"hz": HZ, "dB": DB, "deg": DEG})).read_text().replace("\n", f"\n{line}\n", 1)
    Path("g.csv").write_text(text)
    assert_read(read("g.csv"))
    Path("g.csv").write_text(text.replace(str(DB[5]), "nan"))
    with pytest.raises(InputError, match="no number at the frequency 3 in dB"):
        read("g.csv")


@pytest.mark.parametrize("hz", [HZ, HZ + 0j])
def test_a_column_of_complex_numbers_gets_the_advice_that_helps(hz):
    with pytest.raises(InputError, match="split complex numbers") as caught:
        read(table({"hz": hz, "H": G}))
    assert "choose" not in str(caught.value)


def test_another_vector_is_not_taken_for_the_frequencies():
    for beside in ({"phase": DEG + 1000}, {"mag": abs(G)}, {"x": -abs(DEG)}):
        scipy.io.savemat("g.mat", {"session": {"w": 2 * np.pi * HZ, "P": {"frf": G} | beside}})
        assert_read(read("g.mat", frequency_unit="rad_per_s"))
    scipy.io.savemat("g.mat", {"session": {"w": 2 * np.pi * HZ, "P": {"frf": G, "m": abs(G)}}})
    with pytest.raises(InputError, match=r"variables: \{frequency: session\.w\}"):
        read("g.mat", frequency_unit="rad_per_s")


def test_arrays():
    np.savez("g.npz", hz=HZ, response=WIDE, coherence=np.ones(90))
    scipy.io.savemat("g.mat", {"w": 2 * np.pi * HZ, "H": np.moveaxis(WIDE, 0, -1) / 1e6, "other": G})
    assert_read(read("g.npz", (2, 3)), WIDE)
    with pytest.raises(InputError, match="unit of its frequencies"):
        read("g.mat", (2, 3))
    assert_read(read("g.mat", (2, 3), frequency_unit="rad_per_s", scale=1e6), WIDE)
    np.savez("g.npz", hz=HZ, cold=2 * G, hot=G)
    with pytest.raises(InputError, match=r"2 responses.*cold, hot"):
        read("g.npz")
    assert_read(read("g.npz", variable="hot"))


def frd(response, frequency, outer=(), delay=0.0, Ts=0.0, **more):
    delays = np.empty((1, 1), [(name, object) for name in ("Input", "Output", "IO")])
    delays[0, 0] = (
        np.full((response.shape[2], 1), delay),
        np.zeros((response.shape[1], 1)),
        np.zeros(response.shape[1:]),
    )
    data = {
        "Response": np.moveaxis(response, 0, -1),
        "Frequency": frequency[:, None],
        "Ts": np.array([[Ts]]),
        "Delay": delays,
    }
    texts = {name: np.array([text]) for name, text in dict(outer).items()}
    inner = MatlabOpaque(data | {name: np.array([text]) for name, text in more.items()}, "ltipack.frddata")
    matio.save_to_mat("g.mat", {"G": MatlabOpaque(texts | {"Data_": inner}, "frd")})
    return "g.mat"


def test_a_response_is_no_plant():
    with pytest.raises(InputError, match=r"`measured: \[\{file: g.mat\}\]`.*afdr fit"):
        read_system({"continuous": {"file": frd(WIDE, HZ)}}, 0.01, Path())


def test_frd_objects():
    w, early = 2 * np.pi * HZ, WIDE * Z[:, None, None] ** 2
    assert_read(read(frd(G[:, None, None], w)))
    assert_read(read(frd(WIDE, HZ, FreqUnits="Hz"), (2, 3)), WIDE)
    assert_read(read(frd(early, w, delay=2.0, Ts=0.01), (2, 3)), WIDE)
    assert_read(read(frd(early, w / 1e3, {"TimeUnit_": "milliseconds"}, delay=20.0), (2, 3)), WIDE)
    with pytest.raises(InputError, match=r"sample time 0\.02"):
        read(frd(WIDE, w, Ts=0.02), (2, 3))


def test_an_frd_stores_radians_whichever_unit_it_shows():
    frd(WIDE, 2 * np.pi * HZ, {"FrequencyUnit_": "Hz"})
    for unit in (None, "hz", "rad_per_s"):
        assert_read(read("g.mat", (2, 3), frequency_unit=unit), WIDE)
    with pytest.raises(InputError, match="in Hz, but frequency_unit is khz"):
        read("g.mat", (2, 3), frequency_unit="khz")
    with pytest.warns(UserWarning, match="`variables.frequency` has no effect"):
        read("g.mat", (2, 3), variables={"frequency": "f"})


@pytest.mark.parametrize("binary", [0, 1])
def test_universal_files(binary):
    def write(**axis):
        Path("g.uff").unlink(missing_ok=True)
        for j, i in np.ndindex(3, 2):
            places = {"rsp_node": 10 + i, "rsp_dir": 3 * (sign := -1 if j == 2 else 1), "ref_node": 1, "ref_dir": 1 + j}
            common = {"func_type": 4, "binary": binary, "abscissa_spacing": 1, "orddenom_spec_data_type": 13}
            data = pyuff.prepare_58(
                x=HZ, data=sign * WIDE[:, i, j], ordinate_spec_data_type=8, **places, **common, **axis
            )
            pyuff.UFF("g.uff").write_sets(data, "add")

    write(abscissa_spec_data_type=18)
    assert_read(read("g.uff", (2, 3)), WIDE)
    assert_read(read("g.uff", variable="set2"), WIDE[:, 1, 0])
    write(abscissa_spec_data_type=0)
    with pytest.raises(InputError, match="unit of its frequencies"):
        read("g.uff", (2, 3))


def test_a_universal_file_whose_lines_are_padded():
    places = {"rsp_node": 1, "rsp_dir": 1, "ref_node": 1, "ref_dir": 1, "abscissa_spec_data_type": 18}
    kinds = {"func_type": 4, "binary": 0, "ordinate_spec_data_type": 8, "orddenom_spec_data_type": 13}
    pyuff.UFF("g.uff").write_sets(pyuff.prepare_58(x=HZ[:5], data=G[:5], abscissa_spacing=1, **places, **kinds), "add")
    Path("g.uff").write_text("".join(f"{line:80}\n" for line in Path("g.uff").read_text().splitlines()))
    assert read("g.uff").response.ravel() == pytest.approx(G[:5], rel=1e-9)


def test_a_study_with_measured_responses():
    Path("units").mkdir()
    np.savez("units/a.npz", hz=HZ, response=G)
    np.savez("units/b.npz", hz=HZ, response=1.1 * G)
    edits = [("uncertainty:", 'measured: [{file: "units/*.npz"}]\nuncertainty:'), ("  delta:", "  # delta:")]
    with pytest.raises(InputError, match=r"filter: .*add `filter: \{kind: energy\}`"):
        load_study(write_study(*edits))
    path = write_study(
        *edits, ("uncertainty:", "filter: {kind: energy}\nuncertainty:"), ("taps: 8,", "taps: 8, effort: 1,")
    )
    found = json.loads(afdr("certify", path, "--json").stdout)
    assert [each["name"] for each in found["measured"]] == ["a", "b"]
    assert min(each["beta_limit"] for each in found["measured"]) == pytest.approx(1)  # the automatic weight covers them
    assert {each["inner_loop"] for each in found["measured"]} == {"stable"}
    assert found["certificates"][0]["beta_star"] is None
    said = " ".join(afdr("certify", path).stdout.split())
    assert all(
        words in said
        for words in (
            "0 to 0.5, 45 to 50",
            "from 45 to 50 Hz. The model's error there is ASSUMED",
            "no noise is allowed for",
            "Nyquist's test",
        )
    )

    results = run(replace(load_study(path), samples=2, beta=[3]), "out", progress=False)
    assert "with β = 3, is NOT within it" in results.report().read_text(encoding="utf-8")


@pytest.mark.slow
def test_tuning_stays_below_a_measured_limit():
    study = paper_study(filter=EnergyFilter(), measured=[Measured(HZ, 3 * G / 2)], delta=[0], beta=[50], samples=8)
    (found,) = tune(study, margin=0.99, progress=False)
    assert found.beta <= 0.01


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"response": "unit"}, "is a group of variables"),
        ({"frequency": "unit"}, "is a group of variables"),
        ({"response": "note"}, "no array of complex numbers"),
        ({"response": "empty"}, "no array of complex numbers"),
        ({"frequency": "empty"}, "holds no frequencies"),
    ],
)
def test_variables_that_hold_no_response(variables, message):
    scipy.io.savemat("g.mat", {"unit": {"hz": HZ, "H": G}, "note": "hot", "empty": np.zeros(0)})
    with pytest.raises(InputError, match=message):
        read("g.mat", variables=variables)
