"""TDMS, MDF, UFF time records and spectra, and arrays in C."""

import inspect
import logging
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import pyuff
import scipy.signal
from asammdf import MDF, Signal, Source
from nptdms import ChannelObject, GroupObject, RootObject, TdmsWriter
from nptdms.log import log_manager

from afdr_core import InputError
from pipeline.study.disturbance import read_spectrum
from pipeline.study.measured import read_measured
from pipeline.study.recordings import Choices, read_recording

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

T = np.arange(12) * 0.01
U, Y = np.round(np.sin(100 * T + 1) * 64) / 64, np.round(np.cos(170 * T) * 64) / 64


def read(name, channels=1, dt=0.01, **choices):
    return read_recording(Path(name), channels, dt, Choices(**choices)).squeeze().T.tolist()


def tdms(*channels):
    with TdmsWriter("d.tdms") as writer:
        writer.write_segment([ChannelObject("run", *each) for each in channels])
    return "d.tdms"


def mdf(*groups, version="4.10"):
    with MDF(version=version) as file:
        for signals in groups:
            file.append(signals)
        return file.save("d.mf4", overwrite=True)


def function(kind, x, data, node=1, **fields):
    places = {"rsp_node": node, "rsp_dir": 3, "ref_node": 1, "ref_dir": 3, "orddenom_spec_data_type": 0}
    kinds = {"func_type": kind, "abscissa_spec_data_type": 17 if kind == 1 else 18, "ordinate_spec_data_type": 8}
    return pyuff.prepare_58(x=x, data=data, **{"abscissa_spacing": 1} | places | kinds | fields)


def qualifiers(**fields):
    unset = dict.fromkeys(inspect.signature(pyuff.prepare_1858).parameters, 0)
    return unset | {"type": 1858, "response_direction": "+Z", "reference_direction": "+Z"} | fields


def uff(*sets):
    Path("d.uff").unlink(missing_ok=True)
    for each in sets:
        pyuff.UFF("d.uff").write_sets(each, "add")
    return "d.uff"


def in_tdms(*signals):
    return tdms(*((name, values, {"wf_increment": step}) for name, values, step in signals))


def in_mdf(*signals, version="4.10"):
    return mdf(*([Signal(values, T * step / 0.01, name=name)] for name, values, step in signals), version=version)


def in_uff(*signals, **fields):
    return uff(*(function(1, T * step / 0.01, values, id1=name, **fields) for name, values, step in signals))


@pytest.mark.parametrize(
    "save", [in_tdms, in_mdf, lambda *x: in_mdf(*x, version="3.30"), in_uff, lambda *x: in_uff(*x, binary=1)]
)
def test_channels_are_chosen_by_name_and_each_has_its_own_times(save):
    assert read(save(("tip", Y, 0.01))) == Y.tolist()
    name = save(("Dev1/ai.0", U, 0.01), ("T_oil", Y, 0.01), ("slow", -U, 0.02))
    assert read(name, 2, columns=["T_oil", "Dev1/ai.0"]) == [Y.tolist(), U.tolist()]
    assert read(name, dt=0.02, columns=["slow"]) == (-U).tolist()
    with pytest.raises(InputError, match=r"steps by 0\.02 s"):
        read(name, columns=["slow"])
    with pytest.raises(InputError, match="not sampled at the same times"):
        read(name, 2, columns=["T_oil", "slow"])
    with pytest.raises(InputError, match=r"no column 'tip'.*Dev1/ai\.0.*slow"):
        read(name, columns=["tip"])


def scaled(kind):
    slope = {"NI_Scale[0]_Linear_Slope": 0.5, "NI_Scale[0]_Linear_Y_Intercept": 1.0}
    return {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": kind, **slope}


def test_tdms_channels_are_scaled_or_refused(capfd):
    counts = np.arange(12, dtype=np.int16) % 5
    name = tdms(("a", counts, scaled("Linear")), ("b", counts, scaled("Novel")), ("note", ["x", "y"]))
    assert read(name, columns=["a"]) == (0.5 * counts + 1).tolist()
    with pytest.raises(InputError, match=r"run\.b cannot be scaled.*Novel"):
        read(name, columns=["b"])
    assert capfd.readouterr().err == ""


def test_a_tdms_time_channel_takes_the_place_of_labviews_step_of_one():
    name = tdms(("Time", 1000 * T, {"wf_increment": 1.0, "unit_string": "ms"}), ("tip", Y, {"wf_increment": 1.0}))
    assert read(name) == read(name, columns=["tip"]) == Y.tolist()
    with pytest.raises(InputError, match=r"steps by 0\.01 s"):
        read(name, dt=1, columns=["tip"])


@pytest.mark.parametrize(
    "late", [{"wf_start_offset": 0.02}, {"wf_start_time": np.datetime64("2020-01-01T12:00:00.02")}]
)
def test_tdms_channels_that_did_not_start_together_are_not_taken_as_one_record(late):
    timing = {"wf_increment": 0.01, "wf_start_time": np.datetime64("2020-01-01T12:00:00.00")}
    name = tdms(("u", U, timing), ("v", U, timing), ("y", Y, timing | late))
    assert read(name, columns=["y"]) == Y.tolist() and read(name, 2, columns=["u", "v"]) == [U.tolist()] * 2
    with pytest.raises(InputError, match="not sampled at the same times"):
        read(name, 2, columns=["u", "y"])


def test_a_tdms_file_that_was_cut_short():
    path = Path(in_tdms(("tip", Y, 0.01)))
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.warns(UserWarning, match="cut short"):
        assert read(path) == Y[:-2].tolist()


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf_conversions_are_applied_but_no_formula_is_evaluated(version):
    counts = np.arange(12, dtype=np.int16) % 5
    linear = Signal(counts, T, name="a", conversion={"a": 0.5, "b": 1.0})
    name = mdf([linear, Signal(counts, T, name="b", conversion={"formula": "X * 2"})], version=version)
    assert read(name, columns=["a"]) == (0.5 * counts + 1).tolist()
    with pytest.raises(InputError, match="b is scaled by a formula"):
        read(name, columns=["b"])


def test_an_invalid_mdf_sample_or_an_angle_for_a_time_is_refused():
    gap = Signal(Y, T, name="gap", invalidation_bits=np.arange(12) == 4)
    name = mdf([gap], [Signal(Y, T, name="crank", master_metadata=("angle", 2))])
    with pytest.raises(InputError, match="at sample 5"):
        read(name, columns=["gap"])
    with pytest.raises(InputError, match="crank was not recorded against time"):
        read(name, columns=["crank"])


def test_an_mdf_group_is_read_in_one_pass_unless_it_lacks_samples(monkeypatch):
    signals = [Signal(k * Y, T, name=f"c{k}", invalidation_bits=(T[4] == T) & (k == 3)) for k in range(6)]
    name, get, passes = mdf(signals), MDF.get, []
    monkeypatch.setattr(MDF, "get", lambda *args, **options: passes.append(1) or get(*args, **options))
    with pytest.warns(UserWarning, match="4 in `columns` is c2, since positions count the time"):
        assert read(name, columns=[4]) == (2 * Y).tolist() and len(passes) == 1
    with (
        pytest.raises(InputError, match=r"c3 has NaN or infinity at sample 5"),
        pytest.warns(UserWarning, match="5 in `columns`"),
    ):
        read(name, columns=[5])
    with MDF() as file:
        file.append(signals)
        file.groups[0].channel_group.cycles_nr += 5
        file.save("short.mf4")
    with pytest.warns(UserWarning, match="4 in `columns`"):
        assert read("short.mf4", columns=[4]) == (2 * Y).tolist()


def density(name, **keys):
    spectrum = read_spectrum({"file": name, "kind": "psd", **keys}, 1, Path())
    return np.array([spectrum.hz, np.ravel(spectrum.psd)])


def test_a_universal_file_serves_as_records_as_a_response_and_as_a_spectrum():
    hz = 100 * T + 1
    name = uff(function(1, T, U, 7), function(4, hz, U + 1j * Y), function(9, hz, Y**2), function(1, T, Y, 8))
    assert read(name, 2) == read(name, 2, columns=["7+Z", "record2"]) == [U.tolist(), Y.tolist()]
    (measured,) = read_measured([{"file": name}], [(1, 1)], 0.01, Path()).values()
    assert measured.response.ravel() == pytest.approx(U + 1j * Y)
    assert density(name) == pytest.approx(np.array([hz, Y**2]))
    with pytest.raises(InputError, match=r"only spectra.*`spectrum: "):
        read(uff(function(9, hz, Y**2)))


def test_blanks_may_end_the_lines_of_a_universal_file():
    path = Path(in_uff(("a", U, 0.01)))
    path.write_text(path.read_text().replace("\n", "  \n"))
    assert read(path) == U.tolist()


def test_a_damaged_uff_record_hides_no_other():
    path = Path(in_uff(("a", U, 0.01), ("b", Y, 0.01)))
    path.write_text(path.read_text().replace(f"{Y[1]:.11e}", "overload"))
    assert read(path, columns=["a"]) == U.tolist()
    with pytest.raises(InputError, match="record2 has a line that is not numbers"):
        read(path, columns=["b"])


@pytest.mark.parametrize(("amplitude_units", "factor"), [(None, 1), (3, 1), (2, 2), (1, 0.5)])
def test_an_auto_spectrum_becomes_a_density(amplitude_units, factor):
    noise = np.random.default_rng(0).standard_normal(4096)
    hz, power = scipy.signal.welch(noise, 128, scaling="spectrum")
    sets = [function(2, hz, factor * power, ordinate_axis_units_lab="m^2")]
    if amplitude_units:
        sets.insert(0, qualifiers(window_type=1, amplitude_units=amplitude_units, normalization_method=1))
    with nullcontext() if amplitude_units else pytest.warns(UserWarning, match="assuming squared RMS.*Hann window"):
        assert density(uff(*sets)) == pytest.approx(np.array(scipy.signal.welch(noise, 128)))


@pytest.mark.parametrize(
    ("kind", "unit", "message"), [(2, "m/s^2", "amplitude or its square"), (9, "dB", "linear PSD")]
)
def test_a_spectrum_that_gives_no_density(kind, unit, message):
    name = uff(function(kind, T, Y**2, id1="bad", ordinate_axis_units_lab=unit), function(9, 2 * T, U**2, id1="good"))
    with pytest.raises(InputError, match=f"bad is .*{message}.*`columns`"):
        density(name)
    assert density(name, columns=["good"]) == pytest.approx(np.array([2 * T, U**2]))


@pytest.mark.parametrize("name", ["d.txt", "d.h"])
@pytest.mark.parametrize(
    "text",
    [
        "{ 0.5, -1, 2e-1, 4, 5 }",
        "/* {9} */\n#include <stdint.h>\nconst float d[5] PROGMEM =\n{\n .5f, -1.F, // 7,\n 2e-1f, 4,\n 5,\n};\n",
        "#ifndef D_H\r\n#define D_H\r\n#define N 5\r\nreal32_T d[N] = {+0.5, -1, 0.2, 4u, 5L};\r\n#endif\r\n",
    ],
)
def test_an_array_in_c(name, text):
    Path(name).write_bytes(text.encode())
    assert read(name) == [0.5, -1, 0.2, 4, 5]


def test_c_arrays_have_names_rows_and_a_sample_rate():
    Path("d.c").write_text("#define FS 100.0f\nint a[3][2] = {{1, 2}, {3, 4}, {0, 6}};\nuint8_t b[] = {0x10, 0xFF};")
    assert read("d.c", 2, variable="a") == [[1, 3, 0], [2, 4, 6]]
    assert read("d.c", variable="b") == [16, 255]
    with pytest.raises(InputError, match="FS: is 100"):
        read("d.c", dt=0.02, variable="b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{1, 2,\n3 * PI}", r"'3 \* PI' on line 2"),
        ("int16_t d[] = {1, 0xFFFF};", "'0xFFFF'"),
        ("{1, 010}", "'010'"),
        ("{1, , 3}", "missing number"),
        ("{1, 2, 3", "no closing brace"),
        ("float d[4] = {1, 2, 3};", r"declared as \[4\]"),
        ("#if A\nint d[] = {1, 2};\n#else\nint d[] = {3, 4};\n#endif", "only on a condition"),
    ],
)
def test_c_that_is_not_plain_numbers(text, message):
    Path("d.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read("d.txt")


def test_a_table_may_have_braces_in_its_title():
    Path("d.csv").write_text("gains[2] = {1, 2}\nt,d\n0,5\n0.01,3\n0.02,4\n")
    assert read("d.csv") == [5, 3, 4]


@pytest.mark.parametrize("level", ["file", "group", "channel"])
@pytest.mark.parametrize("rate", [1000.0, "1 kHz"])
def test_a_tdms_rate_is_checked_at_every_level_but_not_that_of_another_channel(level, rate):
    stated = {"file": {}, "group": {}, "channel": {}} | {level: {"Sample Rate": rate}}
    with TdmsWriter("d.tdms") as writer:
        channels = [ChannelObject("run", "tip", Y, stated["channel"]), ChannelObject("run", "oil", U, {"Fs": 7.0})]
        writer.write_segment([RootObject(stated["file"]), GroupObject("run", stated["group"]), *channels])
    assert read("d.tdms", dt=0.001, columns=["tip"]) == Y.tolist()
    with pytest.raises(InputError, match=r"Sample Rate.*a sample time of 0\.001 s"):
        read("d.tdms", columns=["tip"])


@pytest.mark.parametrize("choices", [{}, {"columns": ["tip"]}, {"variable": "tip"}])
def test_a_tdms_time_channel_is_checked_beside_a_waveforms_own_step(choices):
    waveform = ("tip", Y, {"wf_increment": 10.0, "wf_xunit_string": "Milliseconds"})
    assert read(tdms(("Time", T), waveform), **choices) == Y.tolist()
    with pytest.raises(InputError, match=r"sample 7 is at 5\.06 s"):
        read(tdms(("Time", T + 5 * (T > 0.055)), waveform), **choices)


def test_a_scale_that_is_not_known_is_refused_although_the_library_was_silenced():
    name = tdms(("tip", np.arange(12, dtype=np.int16) % 5, scaled("Novel")))
    log_manager.set_level(logging.ERROR)
    try:
        with pytest.raises(InputError, match="cannot be scaled"):
            read(name)
    finally:
        log_manager.set_level(logging.WARNING)


def test_tdms_channels_that_were_cut_short_keep_their_common_samples():
    whole = Path(in_tdms(("u", U, 0.01), ("y", Y, 0.01))).read_bytes()
    Path("d.tdms").write_bytes(whole[:-24])
    with pytest.warns(UserWarning, match="cut short"):
        assert read("d.tdms", channels=2, columns=["u", "y"]) == [U[:9].tolist(), Y[:9].tolist()]


@pytest.mark.parametrize("choices", [{"columns": ["speed"]}, {"variable": "speed"}, {"variable": "group1.speed"}])
def test_an_mdf_name_that_fits_two_channels_is_refused(choices):
    buses = [Source(bus, bus, "", Source.SOURCE_BUS, Source.BUS_TYPE_CAN) for bus in ("CAN1", "CAN2")]
    name = mdf([Signal(values, T, name="speed", source=bus) for values, bus in zip((U, Y), buses, strict=True)])
    with pytest.raises(InputError, match=r"group1\.speed #1, group1\.speed #2"):
        read(name, **choices)
    assert read(name, columns=["group1.speed #2"]) == Y.tolist()


def test_an_mdf_channel_answers_to_its_short_name_and_may_be_invalid_throughout():
    with MDF(version="4.10") as file:
        file.append([Signal(U, T, name="tip\\ETKC:1"), Signal(Y, T, name="tilt"), Signal(Y, T, name="dead")])
        file.groups[0].channels[3].flags |= 1
        name = file.save("d.mf4")
    assert read(name, channels=2, columns=["tilt", "tip"]) == [Y.tolist(), U.tolist()]
    with pytest.raises(InputError, match="dead is marked as invalid throughout"):
        read(name, columns=["dead"])


def test_a_uff_record_answers_to_each_of_its_names_unless_another_does_too():
    name = uff(
        function(1, T, U, 11, id1="tip", rsp_ent_name="arm"), function(1, T, Y, 12, id1="tilt", rsp_ent_name="arm")
    )
    assert read(name, columns=["12+Z"]) == read(name, columns=["tilt"]) == Y.tolist()
    with pytest.raises(InputError, match="has 2 signals called 'arm'"):
        read(name, columns=["arm"])


@pytest.mark.parametrize(("axis", "per_hz"), [("Hz", 1), ("kHz", 1e-3), ("rad/s", 2 * np.pi)])
def test_an_auto_spectrum_is_divided_by_its_line_spacing_in_hertz(axis, per_hz):
    hz = 500 * T + 5
    name = uff(function(2, hz * per_hz, np.full(12, 15.0), abscissa_axis_units_lab=axis, ordinate_axis_units_lab="gQ"))
    Path(name).write_bytes(Path(name).read_bytes().replace(b"gQ", "g²".encode("cp1252")))
    with pytest.warns(UserWarning, match="assuming"):
        assert density(name) == pytest.approx(np.array([hz, np.full(12, 15 / (1.5 * 5))]), rel=1e-4)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("float h[] = {1,\n#ifdef LONG\n9,\n#endif\n2};", "'#ifdef LONG' among its numbers, on line 2"),
        ('float h[] = {1, 2,\n  #include "more.inc"\n};', "'#include.*on line 2"),
        ("const int\nh[] = {0.5, 1.7};", "as int, which cannot hold"),
        ("int8_t h[] = {200, 1};", "as int8_t, which cannot hold"),
        ('float h[] __attribute__((section(".ram"))) = {2, 1};\nfloat g[] = {3, 4};', r"\(1 h, 2 g\)"),
        ("__attribute__((aligned(16))) float h[] = {2, 1}; float g[2]{3, 4};", r"\(1 h, 2 g\)"),
        ("#ifdef A\nfloat h[] = {2, 1};\n#endif\n#ifndef A\nfloat h[] = {3, 4};\n#endif", r"\(1 h #1, 2 h #2\)"),
    ],
)
def test_c_whose_numbers_a_compiler_might_read_otherwise_is_refused(source, message):
    Path("d.h").write_text(source)
    with pytest.raises(InputError, match=message):
        read("d.h")


def test_a_coherence_function_goes_with_its_response():
    hz = np.arange(1.0, 41)
    file = uff(function(4, hz, 1 / (1 + 0.1j * hz)), function(6, hz, np.linspace(0.9, 0.99, 40)))
    (found,) = read_measured([{"file": file}], [(1, 1)], 0.01, Path()).values()
    assert found.coherence.ravel() == pytest.approx(np.linspace(0.9, 0.99, 40), rel=1e-4) and found.variance.min() > 0
