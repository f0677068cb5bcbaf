import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from afdr_core import InputError
from pipeline import load_study, run
from pipeline.formats import delimited
from pipeline.study.recordings import Choices, read_recording
from tests.support import write_study

T, D = np.arange(12) * 0.01, np.round(np.sin(np.arange(12) + 0.5), 6)


def lines(form, head=""):
    return head + "".join(
        form.format(t=t, ms=1000 * t, d=d, k=k) + "\n" for k, (t, d) in enumerate(zip(T, D, strict=True))
    )


def read(text, encoding="utf-8", channels=1, **options):
    Path("d.csv").write_bytes(text.encode(encoding))
    return read_recording(Path("d.csv"), channels, 0.01, Choices(**options))


TEXTS = {
    "bare": lines("{d}"),
    "header": lines("{d}", "d\n"),
    "time": lines("{t:.2f},{d}", "time,d\n"),
    "unnamed time": lines("{t:.2f},{d}"),
    "time last": lines("{d},{t:.2f}", "d,Time [s]\n"),
    "milliseconds": lines("{ms:.0f};{d}", "t;d\nms;µm\n"),
    "decimal commas": lines("{t:.2f};{d}", "Messung 3\n\nZeit (s);Lage (µm)\n").replace(".", ","),
    "one column of decimal commas": lines("{d}", "d\n").replace(".", ","),
    "bare decimal commas": lines("{d}").replace(".", ","),
    "tabs and decimal commas": lines("{t:.2f}\t{d}").replace(".", ","),
    "quoted": lines('"{t:.2f}","{d}"', '"t","d"\n'),
    "oscilloscope": lines("{t:.4e},{d:+.6e},", "Model,X100,\nSample Interval,0.01,\nRecord Length,12,\n\nTIME,CH1,\n"),
    "settings beside the data": lines(",,,{t:.2f},{d},").replace(",,,", "Record Length,12,,", 1),
    "more headings than columns": lines("{k},{d},", "X,CH1,Start,Increment,\nSequence,Volt,0,1e-2,\n"),
    "matlab ascii": lines("   {t:.7e}  {d: .7e}"),
    "savetxt": lines("{t:.3f} {d}", "# t d\n"),
    "pandas": lines("{k},{d}", ",0\n"),
    "blank lines": lines("{d}\n", "d\n\n") + ",\n\n",
    "one row": ",".join(map(str, D)),
    "named rows": "\n".join(",".join(map(str, [name, *row])) for name, row in {"t": T, "d": D}.items()),
    "times of day": lines("2025-03-01 10:00:{t:06.3f},{d}", ",d\n"),
    "a remark after one sample": lines("{t:.2f},{d}", "t,d,Comment\n").replace(str(D[0]), f"{D[0]},start"),
    "windows": lines("{t:.2f},{d}", "sep=,\nt,d\n").replace("\n", "\r\n"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name, encoding):
    assert read(TEXTS[name], encoding).ravel().tolist() == D.tolist()


@pytest.mark.parametrize("apostrophe", "'’")
def test_thousands_grouped_by_an_apostrophe(apostrophe):
    assert read("t;d\n0;1'234,5\n0,01;-2'000,25\n".replace("'", apostrophe)).ravel().tolist() == [1234.5, -2000.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("{ms},{d}", "t,d\n"), "steps by 10 s"),
        (lines("{ms},{d}"), "steps by 10 s"),
        (lines("{t},{d}", "t,d\n").replace(f"0.05,{D[5]}\n", ""), "sample 6 is at 0.06"),
        (lines("{d}", "d\n").replace(str(D[3]), "#N/A"), "line 5 has '#N/A'"),
        (lines("{d}", "d\n").replace(str(D[0]), "NaN"), "line 2 has 'NaN'"),
        (lines("{d}").replace(str(D[0]), "0.47x"), "line 1 has '0.47x'"),
        (lines("{t},{d}").replace(f",{D[4]}", ""), "d.csv:5: has 1 cells"),
        (lines("{t},{d}", "t,d\n").replace(str(D[4]), ""), "line 6 has ''"),
        (lines("{d}", "d\n").replace(str(D[4]), '""'), "line 6 has ''"),
        (lines("{t:.2f},{d}", "t,d\n").replace("0.00", "ca. 0.00", 1), "line 2 has 'ca. 0.00'"),
        (lines("{t:.2f},{d}", "t,d\n").replace("0.00", "inf", 1), "line 2 has 'inf'"),
        (lines("{d},{d}", "a,b\n"), "2 column.*columns:"),
        (lines("{t}", "time\n"), "0 column"),
        ('d\n"1,234"\n"987"\n"2,001"\n', "thousands separator"),
        ("", "no rows"),
    ],
    ids=range(15),
)
def test_bad_text(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_blank_line_that_could_be_a_sample_is_warned_of():
    with pytest.warns(UserWarning, match=r"d\.csv:6: a blank line"):
        assert len(read(lines("{d}", "d\n").replace(str(D[4]), ""))) == 11


def test_choosing_columns_does_not_skip_the_check_of_the_time():
    with pytest.raises(InputError, match="column 1 is the time; choose among 2 a, 3 b"):
        read(lines("{t},{d},{d}", "x-axis,a,b\n"), columns=[1])
    with pytest.raises(InputError, match="steps by 10 s"):
        read(lines(",,,{ms},{d},"), columns=[5])


def test_a_scale():
    np.save("d.npy", np.ones(2001))
    assert (
        load_study(
            write_study(("noise_std: 0.05", "file: d.npy\n  closed_loop: false\n  scale: -40"))
        ).disturbance.recording
        == -40
    ).all()


def test_options_settle_what_is_ambiguous():
    assert read("d\n1,234\n2,001\n", decimal=",").ravel().tolist() == [1.234, 2.001]
    assert read("a,b\n1,234\n7,5\n", channels=2).tolist() == [[1, 234], [7, 5]]
    assert read(lines("{t},{k},{d}", "t,x,y\n"), channels=2, columns=["y", 2]).tolist() == np.c_[D, range(12)].tolist()


@pytest.mark.parametrize(
    "head",
    [
        "CH1,Start,Increment,\nVolt,0,{dt:.1e}\n",
        "LabVIEW Measurement\t\nDelta_X\t{dt:.1E}\t\nX_Value\ta\n",
        "# dt = {dt} s\n",
        "Sample rate: {khz:g} kHz\nerror\n",
        "Sampling Frequency (Hz);{hz:g}\n\nerror\n",
        "% Abtastzeit: {ms:g},0 ms\n",
    ],
)
def test_a_sample_time_in_the_header_is_checked(head):
    def text(dt):
        form = "\t{d}" if "LabVIEW" in head else "{d}," if "CH1" in head else "{d}"
        return lines(form, head.format(dt=dt, ms=1000 * dt, hz=1 / dt, khz=1e-3 / dt))

    assert read(text(0.01)).ravel().tolist() == D.tolist()
    with pytest.raises(InputError, match=r"a sample time of 0\.002 s, but the study's dt is 0\.01 s"):
        read(text(0.002))


@pytest.mark.parametrize(
    "text",
    [
        lines("{d}") + "# sample interval 0.002\n",
        lines("{d},500", "d,fs\n"),
        lines(",,,{d},").replace(",,,", "Sample Interval,2e-3,,", 1),
    ],
    ids=["footer", "column", "beside"],
)
def test_a_sample_time_elsewhere_is_checked(text):
    with pytest.raises(InputError, match=r"a sample time of 0\.002 s"):
        read(text)


@pytest.mark.filterwarnings("error")
def test_the_heading_that_pandas_numbers():
    signals = 5e-8 * np.c_[np.sin(T), np.cos(T)]
    assert read(pd.DataFrame(signals).to_csv(index=False), channels=2).tolist() == signals.tolist()
    assert read(lines("{t:g},{d}").replace(str(D[0]), "1"))[0] == 1  # the time shows that it is a sample


def test_a_numbered_row_that_could_be_a_sample():
    text = "0,1\n" + lines("{d},{d}").replace(",", "1,")
    with pytest.warns(UserWarning, match="could be a heading or a sample.*heading: true"):
        assert len(read(text, channels=2)) == 13
    with warnings.catch_warnings(action="error"):
        assert [len(read(text, channels=2, heading=said)) for said in (True, False)] == [12, 13]


def test_a_comma_in_the_only_heading_never_costs_the_decimals():
    assert read("error, nm\n3,5\n0,086\n1,25\n").ravel().tolist() == [3.5, 0.086, 1.25]
    text = "error, nm\n3,5\n7,86\n1,25\n"
    with pytest.raises(InputError, match=r'decimal: "," for one') as caught:
        read(text)
    assert "columns" not in str(caught.value)
    with pytest.warns(UserWarning, match="could be one number"):
        read(text, columns=["error"])


def test_a_number_in_columns_that_is_also_a_heading():
    text = lines("{t},7,{d}", "x-axis,1,2\nsecond,Volt,Volt\n")
    with pytest.warns(UserWarning, match='the column headed 1 / Volt.*headed 2, write "2"'):
        assert (read(text, columns=[2]) == 7).all()
    assert read(text, columns=["2"]).ravel().tolist() == D.tolist()


@pytest.mark.parametrize("head", ["elapsed_ms,tip\n", "Laufzeit [ms],tip\n", "x,tip\n", ""])
def test_a_time_is_never_the_missing_signal(head):
    with pytest.raises(InputError, match="has 1 column of signal"):
        read(lines("{ms:.0f},{d}", head), channels=2)


def test_a_ramp_that_may_be_a_time_is_pointed_out():
    with pytest.warns(UserWarning, match="column 1 rises evenly"):
        read(lines("{k},{d}", "x,tip\n"), channels=2)


def test_a_first_sample_with_a_word_before_it_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match=r"d\.csv:2: this line was read as a heading"):
        read(lines("{d}", "error\nabout 0.7\n"))
    with pytest.warns(UserWarning, match=r"d\.csv:2: this line was read as a heading"):
        read(lines("{d},{d}", "tip,tilt\nlost,0.123456\n"), channels=2)
    with pytest.warns(UserWarning, match=r"d\.csv:2: this line was read as a heading"):
        read(lines("{t:g},{d:.1f}", "t,d\nabout "))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("head", ["# Range: 10 V FS, 16 bit", "Model,DT 9837", "# ts=1700000000"])
def test_what_only_looks_like_a_sample_time(head):
    assert len(read(lines("{d}", head + "\n"))) == 12


def test_a_time_column_outweighs_a_statement():
    with pytest.warns(UserWarning, match="time column agrees with dt.*Sampling time: is 2 s"):
        read(lines("{t:.2f},{d}", "Sampling time: 2 s\nt,d\n"))


def test_a_dash_under_a_heading_is_a_unit():
    with pytest.warns(UserWarning, match="dash was read as a unit"):
        assert read(lines("{d}", "error\n-\n")).ravel().tolist() == D.tolist()


@pytest.mark.parametrize("spell", ['"{:,.2f}"'.format, lambda x: f"{x:,.2f}".translate({44: 46, 46: 44})])
@pytest.mark.parametrize("with_time", [False, True])
def test_thousands_separators(spell, with_time):
    values = np.round(2000 * D, 2)
    text = "".join(f"{10 * k};" * with_time + spell(value) + "\n" for k, value in enumerate(values))
    assert read("t (ms);" * with_time + "d\n" + text).ravel().tolist() == values.tolist()


@pytest.mark.parametrize("end", ["0.1", "0.12,", "0.12,-", "9.5,1\n", "End of record\n"])
def test_a_fault_after_the_rows_that_are_used_does_no_harm(end):
    Path("d.csv").write_text(lines("{t:.2f},{d}", "t,d\n") + end)
    assert read_recording(Path("d.csv"), 1, 0.01, Choices(), needed=12).ravel().tolist() == D.tolist()
    with pytest.raises(InputError, match=r"line 14|csv:14|sample 13"):
        read_recording(Path("d.csv"), 1, 0.01, Choices(), needed=13)


def test_a_fault_deep_in_a_long_file_has_its_line(monkeypatch):
    monkeypatch.setattr(delimited, "_PIECE", 1000)
    rows = [f"{k / 100:.2f};{k % 7}" for k in range(7000)]
    rows[6500] += ",5"
    assert read("\n".join(rows))[6500] == 4.5
    with pytest.raises(InputError, match="line 6801 has 'x'"):
        read("\n".join([*rows[:6800], "68,00;x"]).replace(".", ","))


def test_a_period_is_repeated():
    Path("d.csv").write_text(lines("{d}"))
    study = load_study(
        write_study(("noise_std: 0.05", "file: d.csv\n  repeat: true\n  heading: false\n  closed_loop: false"))
    )
    assert study._plan.sampler.disturbances[0].recording.ravel().tolist() == (D.tolist() * 167)[:2001]
    assert run(replace(study, samples=1), progress=False).replay(3).matches


def test_a_recording_is_found_beside_its_study_and_must_be_long_enough():
    Path("bench").mkdir()
    Path("bench/d.csv").write_text(lines("{d}"))
    with pytest.raises(InputError, match=r"s.yaml:17: disturbance.file: d.csv is too short: it has 12 .* 2,001"):
        load_study(write_study(("noise_std: 0.05", "file: d.csv"), path="bench/s.yaml"))


def test_a_signal_that_is_headed_like_a_time():
    text = lines("{t:.2f},{d}", "time,T\n")
    with pytest.raises(InputError, match=r"column 2 is the time.*`ignore: \[T\]`"):
        read(text, columns=["T"])
    assert read(text, columns=["T"], ignore=["T"])[:, 0] == pytest.approx(D)


def test_a_heading_with_nothing_under_it():
    with pytest.raises(InputError, match="no rows of numbers under its heading"):
        read("1\n", heading=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "head",
    [
        "Time (ms) tip tilt",
        "# Time [ms] tip tilt (µm rms)",
        "* A title of several words\n* Time / ms tip tilt",
        "time in ms   tip   tilt angle",
        "// time in ms, tip, tilt",
        '"time in ms" tip tilt',
        "Time tip tilt\n(ms) (µm) (µm)",
    ],
)
def test_spaces_in_a_heading_do_not_shift_the_names(head):
    assert read(lines("{ms:.0f} {d} 7", head + "\n"), columns=["tip"]).ravel().tolist() == D.tolist()


@pytest.mark.parametrize(("head", "form"), [("time stamp tip tilt\n", "{t} {d} 7"), ("tip,tilt\n", "{d},{d},{d}")])
def test_names_that_may_have_shifted_are_pointed_out(head, form):
    with pytest.warns(UserWarning, match="names may have shifted"):
        read(lines(form, head), columns=["tip"])
    with warnings.catch_warnings(action="error"):
        assert read(lines(form, head), columns=[2]).ravel().tolist() == D.tolist()


@pytest.mark.parametrize(
    ("form", "cell"),
    [
        *((form, "no signal") for form in ["{t:.2f},{d}", "{d},{t:.2f}", "{k},{d}", "10:00:{t:05.2f},{d}"]),
        *(("{d}", cell) for cell in ["OVLD", "Overload", "~0", ">10"]),
    ],
)
def test_a_bad_first_sample_is_no_heading(form, cell):
    head = {"{d}": "d", "{d},{t:.2f}": "d,t", "{k},{d}": "k,d"}.get(form, "t,d")
    with pytest.raises(InputError, match=f"line 2 has '{cell}'"):
        read(lines(form, head + "\n").replace(str(D[0]), cell))


@pytest.mark.parametrize(("size", "rows"), [(1e-7, 24), (1, 25)])
def test_a_heading_that_is_the_number_of_a_channel(size, rows):
    text = "2\n" + "".join(f"{size * value:.6e}\n" for value in [*D, *D])
    with pytest.warns(UserWarning, match="2 could be a heading or a sample"):
        assert len(read(text)) == rows


def test_a_short_list_keeps_its_first_number():
    with pytest.warns(UserWarning, match="was read as a sample"):
        assert read("0\n0.5\n0.2\n").ravel().tolist() == [0, 0.5, 0.2]
    with warnings.catch_warnings(action="error"):
        assert read("1\n0.5\n0.2\n").ravel().tolist() == [1, 0.5, 0.2]
        assert read("1\n0\n0\n").ravel().tolist() == [1, 0, 0]


def test_a_clock_that_is_slightly_off():
    def text(step, rows=range(5000)):
        return "t,d\n" + "".join(f"{k * step:.7f},{k % 7}\n" for k in rows)

    assert len(read(text(0.009998))) == 5000
    with pytest.raises(InputError, match=r"steps by 0\.00998 s"):
        read(text(0.00998))
    with pytest.raises(InputError, match="sample 4001 is at"):
        read(text(0.009998, [*range(4000), *range(4001, 5000)]))


def test_a_name_may_be_in_another_case_unless_that_is_ambiguous():
    assert read(lines("{d},7", "TIP,x\n"), columns=["tip"])[:, 0] == pytest.approx(D)
    assert read(lines("7,{d}", "U,u\n"), columns=["u"])[:, 0] == pytest.approx(D)
    with pytest.raises(InputError, match="2 columns called 'tip'"):
        read(lines("{d},7", "TIP,Tip\n"), columns=["tip"])


def test_a_name_may_leave_out_its_unit_unless_that_is_ambiguous():
    assert read(lines("7,{d}", "Drive (V),Tip [µm]\n"), columns=["tip"])[:, 0] == pytest.approx(D)
    with pytest.raises(InputError, match="2 columns called 'tip'"):
        read(lines("{d},7", "tip (V),tip [µm]\n"), columns=["tip"])
    with pytest.raises(InputError, match="no column 'x'"):
        read(lines("{d},7", "x(2),y\n"), columns=["x"])


@pytest.mark.parametrize(
    ("note", "encoding"),
    [("振镜位置记录", "gbk"), ("位置の記録", "shift_jis"), ("Положение", "cp1251"), ("für ü", "cp437")]
    + [("µm", each) for each in ("utf-16-le", "utf-16-be", "utf-32", "utf-32-be")],
)
@pytest.mark.parametrize("padding", [0, 64])
def test_a_comment_in_any_encoding_leaves_the_numbers_alone(note, encoding, padding):
    assert read(f"# {note}\n" + TEXTS["time"] + "\0" * padding, encoding).ravel().tolist() == D.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
def test_a_character_may_straddle_the_bytes_that_tell_the_kind_of_a_file(encoding):
    for start in (2044, 2045, 4092, 4093):
        text = "# " + ("a note " * 600)[:start] + "µµ\n" + lines("{ms:.0f}000,{d}", "t (µs),Weg (µm)\n")
        assert read(text, encoding, columns=["Weg (µm)"]).ravel().tolist() == D.tolist()


def impulse(header, dt=0.01, **options):
    Path("d.txt").write_text(lines("{d}", header))
    return read_recording(Path("d.txt"), 1, dt, Choices(**options), is_impulse=True).ravel().tolist()


@pytest.mark.filterwarnings("error")
def test_a_header_may_give_each_value_before_its_name():
    header = "* IR is not normalised\n1.0E-02 // Sample interval (seconds)\n0 // Start time (seconds)\n* Data\n"
    assert impulse(header) == D.tolist()
    with pytest.raises(InputError, match=r"Sample interval: .* a sample time of 0\.01 s"):
        impulse(header, dt=0.001)
    with pytest.warns(UserWarning, match="says that it is normalised"):
        impulse(header.replace("not ", ""))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("line", ["-0.03 // Start time (seconds)\n* Data", "# Start time: -30 [ms]", "# t0 (ms) = -30"])
def test_an_impulse_response_that_is_said_to_start_before_0_is_pointed_out(line):
    with pytest.warns(UserWarning, match=r"starts at -0\.03 s.*remove its first 3 samples"):
        impulse(f"{line}\n")
    assert impulse(f"{line}\n", ignore=["t0" if "t0" in line else "Start time"]) == D.tolist()
    others = "300 # number of time steps\n# Start time: 2026-01-02 10:30:00\n# Start time: 25 Dec\n# T0 = 293 K\n"
    assert impulse(others) == D.tolist()


def test_utf_8_is_taken_as_that_however_odd_it_looks_and_its_mark_survives_a_legacy_byte():
    assert (
        read(lines("{t:.2f},−{k}.5,−0.25", "t,a,b\n"), columns=["a"]).ravel().tolist()
        == (-0.5 - np.arange(12)).tolist()
    )
    Path("d.csv").write_bytes(TEXTS["bare"].encode("utf-8-sig") + "# 20 °C\n".encode("cp1252"))
    assert read_recording(Path("d.csv"), 1, 0.01, Choices()).ravel().tolist() == D.tolist()
