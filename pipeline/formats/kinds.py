"""The kinds of data file, and which reader each one gets."""

import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from afdr_core import InputError
from afdr_core.support.phases import phase
from pipeline.formats.contents import DATA_LIMIT, Contents, Hints
from pipeline.formats.files import decoded, read_bytes


class Kind(NamedTuple):
    """`module` has `read(path, hints) -> Contents`. It is imported when needed, since some libraries load slowly."""

    name: str
    module: str | None  # None for a kind that is recognised, but not read
    suffixes: str
    signatures: tuple[bytes, ...] = ()
    extra: str = ""  # which installs its library, if that may be absent


_TEXT = Kind("text", "delimited", ".csv .tsv .txt .dat")
KINDS = (
    _TEXT,
    Kind("JSON", "json_file", ".json"),
    Kind("NumPy", "numpy_file", ".npy .npz", (b"\x93NUMPY",)),
    Kind("MATLAB", "matlab", ".mat", (b"MATLAB 5.0", b"MATLAB 7.3"), extra="matlab"),
    Kind("HDF5", "hdf5", ".h5 .hdf5 .hdf", (b"\x89HDF",)),
    Kind("FITS", "fits", ".fits .fit .fts", (b"SIMPLE  =",), extra="fits"),
    Kind("WAV", "wav", ".wav", (b"RIFF", b"RF64")),
    Kind("Parquet", "parquet", ".parquet .pq", (b"PAR1",)),
    Kind("Excel", "workbook", ".xlsx .xlsm .xlsb .xls .ods", (b"\xd0\xcf\x11\xe0",)),
    Kind("UFF", "universal", ".uff .unv .uf"),
    Kind("TDMS", "tdms", ".tdms", (b"TDSm",), extra="tdms"),
    Kind("MDF", "mdf", ".mdf .mf4 .mf3", (b"MDF     ", b"UnFinMF "), extra="mdf"),
    Kind("C", "c_array", ".c .h .hpp .inc"),
    Kind("compressed audio", None, ".mp3 .flac .ogg .m4a", (b"fLaC", b"OggS")),
    Kind("an archive", None, ".zip .gz .bz2 .xz .7z .tar", (b"PK\x03\x04", b"\x1f\x8b")),
    Kind("a Python pickle", None, ".pkl .pickle", (b"\x80\x04\x95", b"\x80\x05\x95")),
    Kind("a picture or a document", None, ".png .jpg .pdf .docx .fig", (b"\x89PNG", b"%PDF")),
    Kind("a Simulink model", None, ".slx .mdl"),
    Kind("program code or markup", None, ".m .py .yaml .yml .xml .html", (b"<?xml", b"<!DOCTYPE", b"<html")),
    Kind("a file in Octave's own format", None, "", (b"# Created by Octave",)),
)


def read_data(path: Path, hints: Hints) -> Contents:
    """Read a data file of any kind."""
    kind = _kind_of(path)
    if kind.module is None:
        readable = ", ".join(each.name for each in KINDS if each.module)
        raise InputError(f"is {kind.name}, which afdr does not read; save its numbers in one of these: {readable}")
    try:
        with warnings.catch_warnings(action="ignore"):  # what a library says as it loads is not for our users
            read: Callable[[Path, Hints], Contents] = import_module(f"{__package__}.{kind.module}").read
    except ImportError as error:
        fix = f'in the afdr checkout, run pip install "{f".[{kind.extra}]" if kind.extra else "."}"'
        raise InputError(f"needs the reader for {kind.name} files, which is not installed ({error}); {fix}") from None
    try:
        with phase(f"Reading {path.name}"):
            return read(path, hints)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries report a damaged file through many types
        raise InputError(f"is not a readable {kind.name} file ({error}); save it again") from None


def _kind_of(path: Path) -> Kind:
    """Go by the suffix, unless it says text or nothing. Then the first bytes decide."""
    start = read_bytes(path, DATA_LIMIT, first=4096)
    named = next((kind for kind in KINDS if path.suffix.lower() in kind.suffixes.split()), _TEXT)
    if named is not _TEXT:
        return named
    if signed := next((kind for kind in KINDS if start.startswith(kind.signatures)), None):
        return signed
    text = decoded(start).text.rstrip("\x1a\0")
    is_binary = any(character < " " and character not in "\t\n\r\f" for character in text)
    return Kind("a binary file of an unknown kind", None, "") if is_binary else _TEXT
