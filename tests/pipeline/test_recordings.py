from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from afdr_core import InputError
from pipeline import load_study
from pipeline.inputs.recordings import read_recording
from tests.support import write_study

T, D = np.arange(12) * 0.01, np.round(np.sin(np.arange(12) + 0.5), 6)


def lines(form, head=""):
    return head + "".join(
        form.format(t=t, ms=1000 * t, d=d, k=k) + "\n" for k, (t, d) in enumerate(zip(T, D, strict=True))
    )


def read(text, encoding="utf-8", channels=1, **options):
    Path("d.csv").write_bytes(text.encode(encoding))
    return read_recording(Path("d.csv"), channels, 0.01, **options)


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
    "windows": lines("{t:.2f},{d}", "sep=,\nt,d\n").replace("\n", "\r\n"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name, encoding):
    assert read(TEXTS[name], encoding).ravel().tolist() == D.tolist()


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
        (lines("{d},{d}", "a,b\n"), "2 column.*columns:"),
        (lines("{t}", "time\n"), "0 column"),
        ('d\n"1,234"\n"987"\n"2,001"\n', "thousands separator"),
        ("", "no rows"),
    ],
    ids=range(14),
)
def test_bad_text(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_blank_line_that_could_be_a_sample_is_warned_of():
    with pytest.warns(UserWarning, match=r"d\.csv:6: a blank line"):
        assert len(read(lines("{d}", "d\n").replace(str(D[4]), ""))) == 11


def test_choosing_columns_does_not_skip_the_check_of_the_time():
    with pytest.raises(InputError, match="column 1 is the time; choose among 2 a, 3 b"):
        read(lines("{t},{d},{d}", "x-axis,a,b\n"), wanted=[1])
    with pytest.raises(InputError, match="steps by 10 s"):
        read(lines(",,,{ms},{d},"), wanted=[5])


def test_a_scale():
    np.save("d.npy", np.ones(2001))
    assert (
        load_study(write_study(("noise_std: 0.05", "file: d.npy\n  scale: -40"))).disturbance.recording == -40
    ).all()


def test_options_settle_what_is_ambiguous():
    assert read("d\n1,234\n2,001\n", decimal=",").ravel().tolist() == [1.234, 2.001]
    assert read("a,b\n1,234\n7,5\n", channels=2).tolist() == [[1, 234], [7, 5]]
    assert read(lines("{t},{k},{d}", "t,x,y\n"), channels=2, wanted=["y", 2]).tolist() == np.c_[D, range(12)].tolist()


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("d.npy", lambda p: np.save(p, D)),
        ("d.npy", lambda p: np.save(p, np.c_[T, D])),
        ("t.npy", lambda p: np.save(p, D[None])),
        ("d.npz", lambda p: np.savez(p, t=T, d=D)),
        ("d.mat", lambda p: scipy.io.savemat(p, {"t": T, "d": D, "fs": 100, "note": "bench"})),
        ("d.mat", lambda p: scipy.io.savemat(p, {"ans": np.array([T, D])})),
        ("d.parquet", lambda p: pd.DataFrame({"time": T, "d": D, "note": "x"}).to_parquet(p)),
        ("d.parquet", lambda p: pd.DataFrame({"d": D}, pd.date_range("2024", periods=12, freq="10ms")).to_parquet(p)),
    ],
)
def test_binary_formats(name, save):
    save(name)
    assert read_recording(Path(name), 1, 0.01).ravel().tolist() == D.tolist()


def test_a_stated_sample_rate_is_checked():
    scipy.io.savemat("d.mat", {"d": D, "Fs": 200})
    with pytest.raises(InputError, match="Fs: is 200"):
        read_recording(Path("d.mat"), 1, 0.01)


def test_a_recording_is_found_beside_its_study_and_must_be_long_enough():
    Path("bench").mkdir()
    Path("bench/d.csv").write_text(lines("{d}"))
    with pytest.raises(InputError, match=r"s.yaml:17: disturbance.file: d.csv is too short: it has 12 .* 2,001"):
        load_study(write_study(("noise_std: 0.05", "file: d.csv"), path="bench/s.yaml"))
