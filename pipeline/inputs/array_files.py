"""Named arrays from JSON, NumPy and MATLAB files. Nothing in them is unpickled."""

import io
import json
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from afdr_core import InputError
from pipeline.inputs.text import MEGABYTE, read_bytes, read_text

DATA_LIMIT = 512 * MEGABYTE
_JSON_LIMIT = 64 * MEGABYTE
_EXPORT = "in MATLAB, run: [A,B,C,D] = ssdata(sys); dt = sys.Ts; save('model.mat','A','B','C','D','dt','-v7')"


def read_arrays(path: Path) -> dict[str, Any]:
    """Return a file's variables by name. The one array of a .npy file is called by the file's stem."""
    suffix = path.suffix.lower()
    if suffix == ".json":
        return _json(path)
    readers = {".npy": _numpy, ".npz": _numpy, ".mat": _matlab}
    if suffix not in readers:
        raise InputError(f"ends in {suffix or 'no suffix'}; give a .json, .npz or .mat file")
    raw = read_bytes(path, DATA_LIMIT)
    try:
        return readers[suffix](raw, path.stem)
    except InputError:
        raise
    except Exception as error:  # the readers report a damaged file through many types
        if "pickle" in str(error):
            raise InputError("holds Python objects or is not a NumPy file; save plain numeric arrays") from None
        raise InputError(f"is not a readable {suffix} file ({error}); save it again") from None


def _json(path: Path) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for name, value in pairs:
            if name in result:
                raise InputError("is a duplicate key; keep one of them", name)
            result[name] = value
        return result

    text = read_text(path, _JSON_LIMIT)
    try:
        data = json.loads(text, object_pairs_hook=unique, parse_int=float)
    except json.JSONDecodeError as error:
        problem = f"is not valid JSON ({error.msg}, column {error.colno}); JSON has no comments or trailing commas"
        raise InputError(problem, source=f"{path}:{error.lineno}") from None
    except RecursionError:
        raise InputError("is nested too deeply; give matrices as lists of rows") from None
    if not isinstance(data, dict):
        raise InputError('holds no names; write an object such as {"A": …, "B": …, "C": …, "D": …}')
    return data


def _numpy(raw: bytes, stem: str) -> dict[str, Any]:
    if not zipfile.is_zipfile(io.BytesIO(raw)) or raw.startswith(b"\x93NUMPY"):
        return {stem: np.load(io.BytesIO(raw), allow_pickle=False)}
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        check_unpacked(sum(entry.file_size for entry in archive.zip.infolist()))
        return dict(archive)


def _matlab(raw: bytes, stem: str) -> dict[str, Any]:
    import scipy.io
    import scipy.sparse

    if raw.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("is a version 7.3 file, which is HDF5; in MATLAB, save it again with the '-v7' option")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            listing = scipy.io.whosmat(io.BytesIO(raw))
        except TypeError:  # how scipy fails on an object, which has no shape
            listing = []
        check_unpacked(sum(8 * math.prod(shape) for _, shape, _ in listing))
        loaded = scipy.io.loadmat(io.BytesIO(raw))
    objects = scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject
    variables: dict[str, Any] = {}
    for name, value in loaded.items():
        if name.startswith("__") or isinstance(value, objects):
            continue
        is_struct = value.dtype.names and value.size == 1
        for field, content in ({n: value[n].item() for n in value.dtype.names} if is_struct else {name: value}).items():
            dense = content.toarray() if scipy.sparse.issparse(content) else content
            variables[f"{name}.{field}" if is_struct else field] = dense
    if any(isinstance(value, objects) for value in loaded.values()) and not {"A", "num"} & set(variables):
        raise InputError(f"holds a MATLAB object such as ss, tf or timeseries, which only MATLAB can read; {_EXPORT}")
    # A struct's fields go by their own names, unless that would confuse two of them.
    short = {name.rpartition(".")[2]: value for name, value in variables.items()}
    return short if len(short) == len(variables) else variables


def check_unpacked(size: int) -> None:
    """Refuse a compressed file by the size that it says it has, before unpacking it."""
    if size > DATA_LIMIT:
        raise InputError(f"unpacks to over the limit of {DATA_LIMIT // MEGABYTE} MB; save only what the study needs")
