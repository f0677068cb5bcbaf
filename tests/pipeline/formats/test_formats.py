"""Recordings in binary formats."""

import gzip
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import matio
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile
from astropy.io import fits
from matio.utils.matclass import MatlabOpaque

from afdr_core import InputError
from pipeline.study.recordings import Choices, read_recording
from tests.support import ROOT

T, D = np.arange(12) * 0.01, np.round(np.sin(np.arange(12) + 0.5) * 128) / 128 * 0.5


def read(name, channels=1, dt=0.01, **choices):
    return read_recording(Path(name), channels, dt, Choices(**choices))


def hdf5(path, attributes=(), **datasets):
    with h5py.File(path, "w") as file:
        file.update({f"run/{name}": values for name, values in datasets.items()})
        file["run"].attrs.update(attributes)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)


def timeseries(increment=10.0, units="milliseconds"):
    numbers = {"Length": len(D), "Start_": 0, "Increment_": increment}
    info = {name: np.array([[value]], dtype=float) for name, value in numbers.items()}
    info = MatlabOpaque(info | {"Units": np.array([units]), "Time_": np.zeros((0, 0))}, "tsdata.timemetadata")
    return MatlabOpaque({"TimeInfo": info, "Data_": D.reshape(1, 1, -1)}, "timeseries")


def fits_table(path):
    columns = [fits.Column("TIME", "D", "ms", array=1000 * T), fits.Column("TILT", "D", array=D)]
    fits.BinTableHDU.from_columns(columns).writeto(path)


def with_attributes(frame, **attributes):
    frame.attrs = attributes
    return frame


WITH_TIME = [
    ("d.npy", lambda p: np.save(p, np.c_[T, D])),
    ("d.npz", lambda p: np.savez(p, t=T, d=D)),
    ("d.npz", lambda p: np.savez(p, d=D, sample_rate=100)),
    ("d.mat", lambda p: scipy.io.savemat(p, {"t": T, "d": D, "note": "bench"})),
    ("d.mat", lambda p: scipy.io.savemat(p, {"d": D, "setup": {"Fs": 100}})),
    ("d.mat", lambda p: scipy.io.savemat(p, {"ans": np.array([T, D])}, format="4")),
    ("d.mat", lambda p: scipy.io.savemat(p, {"out": {"time": T, "signals": {"values": D, "dimensions": [1, 1]}}})),
    ("d.mat", lambda p: matio.save_to_mat(p, {"d": D, "Ts": np.array([[0.01]])}, version="v7.3")),
    ("d.mat", lambda p: matio.save_to_mat(p, {"error": timeseries()}, version="v7")),
    ("d.mat", lambda p: matio.save_to_mat(p, {"log": pd.DataFrame({"t": T, "d": D})})),
    ("d.json", lambda p: pd.Series({"dt": 0.01, "d": D.tolist()}).to_json(p)),
    ("d.parquet", lambda p: pd.DataFrame({"time": T, "d": D, "note": "x"}).to_parquet(p)),
    ("d.parquet", lambda p: pd.DataFrame({"d": D}, pd.date_range("2024", periods=12, freq="10ms")).to_parquet(p)),
    ("d.parquet", lambda p: with_attributes(pd.DataFrame({"d": D}), fs=100).to_parquet(p)),
    ("d.wav", lambda p: scipy.io.wavfile.write(p, 100, (D * 2**15).astype(np.int16))),
    ("d.wav", lambda p: scipy.io.wavfile.write(p, 100, (D * 2**31).astype(np.int32))),
    ("d.WAV", lambda p: scipy.io.wavfile.write(p, 100, D.astype(np.float32))),
    ("d.dat", lambda p: scipy.io.wavfile.write(p, 100, D)),
    ("d.h5", lambda p: hdf5(p, time=T, d=D)),
    ("d.h5", lambda p: hdf5(p, {"sampling_frequency": 100}, d=D)),
    ("d.h5", lambda p: hdf5(p, {"SampleRate": "0.1 kHz"}, d=D)),
    ("d.h5", lambda p: hdf5(p, table=np.rec.fromarrays([T, D], names="t,d"))),
    ("d.fits", fits_table),
    ("d.fits", lambda p: fits.PrimaryHDU(D, fits.Header({"CTYPE1": "TIME", "CDELT1": 0.01})).writeto(p)),
    ("d.xlsx", lambda p: workbook(p, data=[["Bench run"], [], ["t (s)", "d"], *zip(T, D, strict=True)])),
    ("d.xlsx", lambda p: workbook(p, setup=[["Operator", "A"], ["Sample rate", 100, "Hz"]], data=D[:, None])),
]


@pytest.mark.parametrize(("name", "save"), WITH_TIME)
def test_each_format_is_read_and_its_sample_time_is_checked(name, save):
    save(name)
    assert read(name).ravel().tolist() == D.tolist()
    with pytest.raises(InputError, match=r"0\.01 s.*0\.02 s"):
        read(name, dt=0.02)


def test_an_array_alone():
    np.save("t.npy", D[None])
    assert read("t.npy").ravel().tolist() == D.tolist()


def test_a_stereo_wav_of_eight_bits():
    scipy.io.wavfile.write("d.wav", 100, np.array([[0, 128], [255, 192]], dtype=np.uint8))
    assert read("d.wav", 2).tolist() == [[-1, 0], [127 / 128, 0.5]]


def test_several_signals_are_listed_and_the_chosen_one_keeps_its_own_time():
    matio.save_to_mat("d.mat", {"slow": timeseries(20), "fast": timeseries()})
    with pytest.raises(InputError, match=r"fast\.Data.*slow\.Data.*`variable: \w+\.Data`"):
        read("d.mat")
    for variable in ("fast", "fast.Data"):
        assert read("d.mat", variable=variable).ravel().tolist() == D.tolist()
    with pytest.raises(InputError, match=r"steps by 0\.02 s"):
        read("d.mat", variable="slow.Data")


@pytest.mark.filterwarnings("ignore:.*positions count the time")
def test_a_dspace_log_has_names_and_a_time_for_each_rate():
    X = np.array([("", T), ("", T[::2])], dtype=[("Name", object), ("Data", object)])
    signals = [("force (N)", D[::2], 2), ("position (mm)", D, 1)]
    Y = np.array(signals, dtype=[("Name", object), ("Data", object), ("XIndex", object)])
    scipy.io.savemat("d.mat", {"run": {"X": X, "Y": Y}})
    for choice in ({"columns": ["position (mm)"]}, {"columns": [4]}, {"variable": "run.Y(2).Data", "columns": [1]}):
        assert read("d.mat", **choice).ravel().tolist() == D.tolist()
        with pytest.raises(InputError, match=r"steps by 0\.01 s"):
            read("d.mat", dt=0.02, **choice)
    assert read("d.mat", dt=0.02, columns=["force (N)"]).ravel().tolist() == D[::2].tolist()
    scipy.io.savemat("d.mat", {"stage": {"X": {"Name": "x", "Data": D}, "Y": {"Name": "y", "Data": -D}}})
    assert read("d.mat", 2).tolist() == np.c_[D, -D].tolist()


def test_datasets_and_sheets_are_chosen_by_name():
    hdf5("d.h5", {"dt": 0.01}, tip=D, tilt=-D)
    assert read("d.h5", variable="/run/tilt").ravel().tolist() == (-D).tolist()
    assert read("d.h5", 2, columns=["tip", "run.tilt"]).tolist() == np.c_[D, -D].tolist()
    workbook("d.xlsx", cold=D[:, None], hot=-D[:, None])
    with pytest.raises(InputError, match="sheets cold, hot; choose one, as in `variable: cold`"):
        read("d.xlsx")
    assert read("d.xlsx", variable="hot").ravel().tolist() == (-D).tolist()


def test_a_setting_can_be_ignored():
    scipy.io.savemat("d.mat", {"d": D, "Fs": 200})
    with pytest.raises(InputError, match=r"Fs: is 200.*ignore: \[Fs\]"):
        read("d.mat")
    assert len(read("d.mat", ignore=["Fs"])) == 12


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.flac", b"1\n2\n3\n", "is compressed audio, which afdr does not read.*WAV"),
        ("d.tdms", b"1\n2\n3\n", "not a readable TDMS file"),
        ("d.mf4", b"1\n2\n3\n", "not a readable MDF file"),
        ("d.csv", gzip.compress(b"1\n2\n3\n", mtime=0), "is an archive"),
        ("d.bin", np.arange(9.0).tobytes(), "binary file of an unknown kind"),
        ("d.txt", b"# Created by Octave\n1\n2\n", "Octave"),
        ("d.wav", b"1\n2\n3\n", "not a readable WAV file"),
        ("d.xlsx", b"", "not a readable Excel file"),
    ],
)
def test_other_kinds_are_named_and_never_parsed_as_text(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(name)


def test_hdf5_cannot_reach_other_files_or_unpack_without_limit():
    Path("private").write_bytes(bytes(96))
    with h5py.File("link.h5", "w") as file:
        file.create_dataset("d", (12,), float, external=[("private", 0, 96)])
    with h5py.File("large.h5", "w") as file:
        file.create_dataset("d", (10**10,), float, chunks=(1024,))
    with pytest.raises(InputError, match="leads to another file"):
        read("link.h5")
    with pytest.raises(InputError, match="unpacks to over the limit"):
        read("large.h5")


@pytest.mark.parametrize(
    ("library", "extra", "name"),
    [
        ("astropy.io", "fits", "d.fits"),
        ("matio", "matlab", "d.mat"),
        ("nptdms", "tdms", "d.tdms"),
        ("asammdf", "mdf", "d.mf4"),
    ],
)
def test_a_missing_extra_gets_its_install_command(monkeypatch, library, extra, name):
    Path(name).touch()
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"pipeline.formats.{extra}", raising=False)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read(name)
    assert f"\n{extra} = [" in (ROOT / "pyproject.toml").read_text()


@pytest.mark.parametrize("locking", [None, True, False])
@pytest.mark.parametrize("mode", ["r", "a"])
def test_hdf5_that_this_program_has_open(mode, locking):
    hdf5("d.h5", d=D)
    with h5py.File("d.h5", mode, locking=locking) as file:
        dataset = file["run/d"]
        assert read("d.h5").ravel().tolist() == D.tolist() == dataset[()].tolist()


def test_a_matlab_file_that_another_program_has_locked():
    matio.save_to_mat("d.mat", {"d": D}, version="v7.3")
    holding = "import h5py; file = h5py.File('d.mat', 'r+'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", holding], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(OSError, match="lock"):
            h5py.File("d.mat")
        assert read("d.mat").ravel().tolist() == D.tolist()
        holder.communicate(b"\n")


def test_a_data_set_that_needs_a_plugin_is_left_out():
    hdf5("d.h5", d=D)
    with h5py.File("d.h5", "a") as file:
        blosc = file.create_dataset("camera", (4,), "u1", chunks=(4,), compression=32001, allow_unknown_filter=True)
        blosc.id.write_direct_chunk((0,), b"data")
    with pytest.warns(UserWarning, match="camera is left out.*gzip"):
        assert read("d.h5").ravel().tolist() == D.tolist()


def test_fits_cards_without_quotes():
    fits.PrimaryHDU(D, fits.Header({"OBSERVER": "bench 12", "FS": "0.1 kHz "})).writeto("d.fits")
    raw = Path("d.fits").read_bytes()
    Path("d.fits").write_bytes(raw[:2880].replace(b"'", b" ") + raw[2880:])
    assert read("d.fits").ravel().tolist() == D.tolist()
    with pytest.raises(InputError, match=r"FS.*0\.01 s"):
        read("d.fits", dt=0.02)


def open_document(path, data):
    """Write one column, with an error cell as LibreOffice writes it."""
    error = '<table:table-cell office:value-type="string" office:string-value="" calcext:value-type="error">'
    number = '<table:table-cell office:value-type="float" office:value="{}">'
    cells = (f"{error if isinstance(x, str) else number.format(x)}<text:p>{x}</text:p>" for (x,) in data)
    rows = "".join(f"<table:table-row>{cell}</table:table-cell></table:table-row>" for cell in cells)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="data">{rows}</table:table>')


@pytest.mark.parametrize(("name", "save"), [("d.xlsx", workbook), ("d.ods", open_document)])
@pytest.mark.parametrize(("row", "error"), [(0, "#DIV/0!"), (5, "#N/A")])
def test_an_error_cell_is_no_blank_line(name, save, row, error):
    save(name, data=[[error if k == row else value] for k, value in enumerate(D)])
    with pytest.raises(InputError, match=f"line {row + 1} has '{error}'"):
        read(name)


def test_a_decimal_comma_applies_to_the_cells_that_hold_text():
    workbook("d.xlsx", data=[[0.5], ["1,250"], [0.75]])
    assert read("d.xlsx", decimal=",").ravel().tolist() == [0.5, 1.25, 0.75]
